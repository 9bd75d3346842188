import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SO3
from scipy import optimize
from scipy.spatial.transform import Rotation

import estimation as est


class Biased(est.Model):
    """An accelerometer with a bias, and zero-velocity updates."""

    bias: float
    offset: float = 0.0

    def initial(self):
        return {"position": 0.0, "speed": 0.0}, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        speed = x["speed"] + dt * (u["acc"] - self.bias - self.offset)
        moved = {"position": x["position"] + dt * x["speed"], "speed": speed}
        return moved, est.Gaussian(np.array([0.0, 0.1]))

    def observe(self, x, u):
        return {"still": est.Constraint(x["speed"], est.Gaussian(0.05), when=u["still"])}


def recording(seed, length):
    acc = 0.3 + 0.1 * np.random.default_rng(seed).normal(size=length)
    return est.Data(np.arange(length), {}, {"acc": acc, "still": np.arange(length) % 4 == 0})


def dense_bias(recordings, prior_precision):
    """The bias and its variance, by generalised least squares on the integrated accelerations."""
    information, weighted = prior_precision, 0.0
    for data in recordings:
        k = np.flatnonzero(data.u["still"])
        cov = 1 + 0.01 * np.minimum.outer(k, k) + 0.05**2 * np.eye(len(k))
        integral = (np.cumsum(data.u["acc"]) - data.u["acc"][0])[k]
        information += k @ np.linalg.solve(cov, k)
        weighted += k @ np.linalg.solve(cov, integral)
    return weighted / information, 1 / information


RECORDINGS = [recording(0, 13), recording(1, 21)]
BOTH = est.Data.join(RECORDINGS)


@pytest.mark.parametrize(("prior", "precision"), [(est.Gaussian(0.05), 400), (None, 0)])
def test_a_parameter_shared_by_two_recordings(prior, precision):
    result = est.smooth(Biased(0.0), BOTH, static={"bias": prior})
    bias, variance = dense_bias(RECORDINGS, precision)
    assert result.params["bias"] == pytest.approx(bias, abs=1e-8)
    assert result.params_cov[0, 0] == pytest.approx(variance, rel=1e-7)
    assert result.observability.undetermined() == ["position"]
    assert str(result.observability) == "The data do not determine position."


def test_the_filter_ends_at_the_same_parameter():
    result = est.filter(Biased(0.0), BOTH, static={"bias": est.Gaussian(0.05)})
    last = result.params["bias"][-1], result.params_cov[-1, 0, 0]
    np.testing.assert_allclose(last, dense_bias(RECORDINGS, 400))


def test_parameters_that_act_alike_are_named():
    static = {"bias": est.Gaussian(1.0), "offset": est.Gaussian(1.0)}
    with pytest.warns(est.UndeterminedWarning, match=r"combination \+1.00 bias -1.00 offset"):
        est.smooth(Biased(0.0), BOTH, static=static)
    with pytest.raises(ValueError, match="did you mean 'bias'"):
        est.smooth(Biased(0.0), BOTH, static=["bais"])


def decay(p, sample):
    return p["height"] * jnp.exp(-p["rate"] * sample[0]) - sample[1]


def test_least_squares_matches_scipy_from_a_far_start():
    t = np.linspace(0, 4, 40)
    y = 3 * np.exp(-1.3 * t) + 0.05 * np.random.default_rng(0).normal(size=40)
    gappy, seen = np.where(np.arange(40) == 5, np.nan, y), np.arange(40) != 5
    start, cost = {"height": -20.0, "rate": 8.0}, est.Gaussian(0.05)
    result = est.least_squares(decay, start, (t, gappy), cost=cost)
    best, cov = optimize.curve_fit(
        lambda t, a, b: a * np.exp(-b * t),
        t[seen],
        y[seen],
        (3, 1),
        np.full(39, 0.05),
        True,
        ftol=1e-14,
    )
    np.testing.assert_allclose([result.mean["height"], result.mean["rate"]], best, rtol=1e-6)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-4)
    with pytest.raises(est.EstimationError, match=r"cannot determine.*combination.*height.*rate"):
        est.least_squares(decay, {"height": 1.0, "rate": 1.0}, (np.ones(40), y), cost=cost)


def test_robust_least_squares_on_a_rotation_and_its_gradient():
    rng, truth = np.random.default_rng(0), Rotation.from_rotvec([1.5, -1.0, 0.8])
    points = rng.normal(size=(50, 3))
    seen = truth.apply(points) + 0.01 * rng.normal(size=(50, 3))
    seen[:10] = rng.normal(size=(10, 3))

    def residual(turn, pair):
        return turn @ pair[0] - pair[1]

    def fit(twist):
        data = (points, est.plus(SO3.identity(), twist * jnp.eye(3)[2]) @ seen)
        result = est.least_squares(residual, SO3.identity(), data, cost=est.StudentT(0.01))
        return result.mean.wxyz, result.weights["residual"][:, 0]

    quat, change, weights = jax.jit(lambda x: jax.jvp(fit, (x,), (1.0,), has_aux=True))(0.0)
    inliers = Rotation.align_vectors(seen[10:], points[10:])[0]
    assert (Rotation.from_quat(quat, scalar_first=True).inv() * inliers).magnitude() < 2e-3
    assert np.flatnonzero(weights < 0.05).tolist() == list(range(10))
    # Turning the data about z turns the solution with it.
    w, x, y, z = quat
    np.testing.assert_allclose(change, np.array([-z, -y, x, w]) / 2, atol=1e-6)


def test_gradient_of_a_batch_of_least_squares_covariances():
    design = np.random.default_rng(0).normal(size=(2, 12, 3))

    def ours(rows):
        return est.least_squares(lambda p, row: row @ p - 1.0, jnp.zeros(3), rows).cov

    def closed_form(rows):
        return jnp.linalg.inv(rows.T @ rows)

    found, expected = (
        jax.jit(jax.grad(lambda rows, f=f: jnp.sum(jax.vmap(f)(rows) ** 2)))(design)
        for f in (ours, closed_form)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-10)


def test_the_diagnostics_of_a_fit_have_their_derivatives():
    def diagnostics(scale):
        result = est.least_squares(
            lambda p: p - 1.0, 0.0, cost=est.Gaussian(scale), prior=est.Gaussian(1.0)
        )
        return jnp.stack([result.observability.retained[0, 0], result.cost_history[-1]])

    def closed_form(scale):
        return jnp.stack([scale**2 / (1 + scale**2), 0.5 / (1 + scale**2) + jnp.log(scale)])

    np.testing.assert_allclose(jax.jacfwd(diagnostics)(0.7), jax.jacfwd(closed_form)(0.7))
