"""Models for the tests, and a dense NumPy solution that shares no code with the framework."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import estimation as est


class Cart(est.Model):
    drive: jax.Array
    gps: est.Cost
    prior: float = 10.0

    def initial(self):
        return jnp.zeros(2), est.Gaussian(self.prior)

    def transition(self, x, u, dt):
        return jnp.array([x[0] + dt * x[1], x[1]]), est.Gaussian(self.drive * jnp.sqrt(dt))

    def observe(self, x, u):
        return {"gps": (x[:1], self.gps)}


class Linear(est.Model):
    """Its matrices are inputs, so they differ at every step."""

    start: jax.Array
    start_scale: jax.Array

    def initial(self):
        return self.start, est.Gaussian(self.start_scale)

    def transition(self, x, u, dt):
        return u["A"] @ x + dt * u["push"], est.Gaussian(u["S"] * jnp.sqrt(dt))

    def observe(self, x, u):
        return {
            "pair": (u["H"] @ x, est.Gaussian(u["R"])),
            "single": (u["h"] @ x, est.Gaussian(u["r"])),
        }


def linear_problem(seed=0, length=12, noise_mask=(1, 1, 1)):
    """Uneven steps, correlated noise, a missing channel, a missing row and a sparse sensor."""
    rng = np.random.default_rng(seed)

    def factors(*shape):
        return 0.3 * np.tril(rng.normal(size=shape), -1) + np.eye(shape[-1]) * rng.uniform(
            0.5, 1, shape
        )

    u = {
        "A": 0.8 * np.eye(3) + 0.2 * rng.normal(size=(length, 3, 3)),
        "push": rng.normal(size=(length, 3)),
        "S": factors(length, 3, 3) * np.array(noise_mask),
        "H": rng.normal(size=(length, 2, 3)),
        "R": factors(length, 2, 2),
        "h": rng.normal(size=(length, 3)),
        "r": rng.uniform(0.3, 1, length),
    }
    pair, single = rng.normal(size=(length, 2)), rng.normal(size=length)
    pair[2, 0] = pair[4, 1] = pair[5] = single[1::2] = np.nan
    t = np.cumsum(rng.uniform(0.1, 1.5, length))
    return Linear(rng.normal(size=3), 2 * factors(3, 3)), est.Data(
        t, {"pair": pair, "single": single}, u
    )


def dense(model, data, upto=None):
    """Condition the joint Gaussian of all states on the rows up to `upto`.

    Returns the means, the full covariance as (time, 3, time, 3), and the log likelihood.
    """
    u, dt = data.u, np.diff(data.t, prepend=0)
    length = len(dt)
    mean, loading = np.zeros((length, 3)), np.zeros((length, 3, length, 3))
    mean[0], loading[0, :, 0] = model.start, model.start_scale
    for k in range(1, length):
        mean[k] = u["A"][k] @ mean[k - 1] + dt[k] * u["push"][k]
        loading[k] = np.tensordot(u["A"][k], loading[k - 1], 1)
        loading[k, :, k] = u["S"][k] * np.sqrt(dt[k])
    loading = loading.reshape(3 * length, -1)
    prior = loading @ loading.T
    y = np.column_stack([data.y["pair"], data.y["single"]])
    y[length if upto is None else upto + 1 :] = np.nan
    seen = ~np.isnan(y.ravel())
    design = block_diag(*(np.vstack(pair) for pair in zip(u["H"], u["h"], strict=True)))[seen]
    noise = block_diag(*(block_diag(R @ R.T, r**2) for R, r in zip(u["R"], u["r"], strict=True)))
    spread = design @ prior @ design.T + noise[np.ix_(seen, seen)]
    error = y.ravel()[seen] - design @ mean.ravel()
    gain = np.linalg.solve(spread, design @ prior).T
    cov = (prior - gain @ design @ prior).reshape(length, 3, length, 3)
    return mean + (gain @ error).reshape(-1, 3), cov, multivariate_normal.logpdf(error, cov=spread)


def dense_filter(model, data, lag=0):
    """Each state's mean and covariance, from the rows up to `lag` after it."""
    solutions = [dense(model, data, k + lag) for k in range(len(data.t))]
    means = [mean[k] for k, (mean, _, _) in enumerate(solutions)]
    return np.array(means), np.array([cov[k, :, k] for k, (_, cov, _) in enumerate(solutions)])


def dense_smoother(model, data):
    return dense_filter(model, data, lag=len(data.t))


class Attitude(est.Model):
    """A rotation, driven by a rate and seen through two known directions."""

    drift: float
    sight: est.Cost
    start: SO3

    def initial(self):
        return self.start, est.Gaussian(0.3)

    def transition(self, x, u, dt):
        return est.plus(x, u * dt), est.Gaussian(self.drift * jnp.sqrt(dt))

    def observe(self, x, u):
        to_body = x.inverse().as_matrix()
        return {"up": (to_body[:, 2], self.sight), "north": (to_body[:, 1], self.sight)}


def finite_difference(function, x, step=1e-5):
    x = np.asarray(x, float)
    steps = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in steps]).reshape(
        x.shape
    )
