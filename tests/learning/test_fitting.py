"""Learning through the filter, on data that NumPy simulates."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.autoguide import AutoMultivariateNormal
from scipy import optimize, stats

import estimation as est
from reference import Cart


class Walk(est.Model):
    drift: float
    sensor: est.Cost
    push: float = 0.0

    def initial(self):
        return jnp.zeros(()), est.Gaussian(3.0)

    def transition(self, x, u, dt):
        return x + self.push * dt, est.Gaussian(self.drift * jnp.sqrt(dt))

    def observe(self, x, u):
        return {"level": (x, self.sensor)}


def walk(length, seed, push=0.0):
    rng = np.random.default_rng(seed)
    states = np.cumsum(push + 0.5 * rng.normal(size=length))
    y = states + rng.normal(size=length)
    y[3] = np.nan
    return est.Data(np.arange(length), {"level": y}), states


def dense_log_likelihood(data, drift, scale, push=0.0):
    """From the joint Gaussian of all measurements. `drift` and `scale` may be grids."""
    seen = ~np.isnan(data.y["level"])
    t = data.t[seen]
    drift, scale = (np.asarray(x)[..., None, None] for x in (drift, scale))
    cov = 9 + drift**2 * np.minimum.outer(t, t) + scale**2 * np.eye(len(t))
    error = data.y["level"][seen] - push * t
    distance = np.linalg.solve(cov, error) @ error
    return -(distance + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2


def cart_data(dof, length=40_000, dt=0.1):
    rng = np.random.default_rng(0)
    speed = np.cumsum(0.5 * np.sqrt(dt) * rng.normal(size=length))
    position = dt * (np.cumsum(speed) - speed)
    return est.Data(dt * np.arange(length), {"gps": position + 2 * rng.standard_t(dof, length)})


@pytest.mark.parametrize(("dof", "low", "high"), [(4, 3.4, 4.8), (30, 18, 60)])
@pytest.mark.parametrize(("drive", "scale"), [(5, 20), (0.05, 0.2), (5, 0.2), (0.05, 20)])
def test_fit_recovers_scales_and_tails_from_ten_times_off(dof, low, high, drive, scale):
    start = Cart(np.array([0, drive]), est.StudentT(scale, dof=10.0))
    model = est.fit(start, cart_data(dof), free=["drive", "gps"]).params
    np.testing.assert_allclose(model.drive, [0, 0.5], rtol=0.1)
    assert model.gps.scale == pytest.approx(2, rel=0.1)
    assert low < model.gps.dof < high


RECORDINGS = [walk(length, seed, push=-0.2)[0] for seed, length in enumerate((40, 90, 25))]


def test_fit_finds_the_dense_maximum_of_unequal_recordings():
    def loss(x):
        return -sum(dense_log_likelihood(data, *x) for data in RECORDINGS)

    best = optimize.minimize(loss, [0.5, 1, 0], method="Nelder-Mead", tol=1e-7)
    # `drift` is found to be a scale and stays positive, while `push` changes its sign.
    result = est.fit(Walk(5.0, est.Gaussian(0.1), push=0.3), RECORDINGS)
    model = result.params
    np.testing.assert_allclose([model.drift, model.sensor.scale, model.push], best.x, rtol=1e-4)
    assert result.loss == pytest.approx(best.fun / 155)


def test_fit_reports_the_filters_own_failure():
    data = RECORDINGS[2]
    broken = est.Data(data.t, {"level": np.where(data.t == 7, np.inf, data.y["level"])})
    with pytest.raises(est.EstimationError, match=r"for recording 2: .* not finite at row 7"):
        est.fit(Walk(5.0, est.Gaussian(0.1), push=0.3), [*RECORDINGS[:2], broken])


def test_tuning_a_filters_gain_finds_the_steady_kalman_gain():
    model = Walk(0.5, est.Gaussian(1.0))

    def loss(method, example):
        data, truth = example
        mean = est.filter(model, data, method).mean
        return est.learning.mean_squared_error(mean, truth, where=data.active)

    examples = [walk(length, seed) for seed, length in enumerate((3000, 5000))]
    examples[0][1][100:200] = np.nan
    result = est.tune(est.FixedGain(0.03), loss, examples, free="gain")
    predicted = (0.25 + np.sqrt(0.25**2 + 4 * 0.25)) / 2
    steady = predicted / (predicted + 1)
    assert result.params.gain == pytest.approx(steady, rel=0.05)
    assert result.loss == pytest.approx(steady, rel=0.05)

    examples[1][0].y["level"][9] = np.inf
    with pytest.raises(
        est.EstimationError, match="starting parameters: the estimate is not finite"
    ):
        est.tune(est.FixedGain(0.03), loss, examples, free="gain")


PRIORS = {"drift": dist.LogNormal(0.0, 1.0), "sensor.scale": dist.HalfNormal(2.0)}
SHORT = [walk(40, 0)[0], walk(25, 1)[0]]


@pytest.fixture(scope="module")
def grid_marginals():
    drifts, scales = np.linspace(0.05, 1.6, 70), np.linspace(0.2, 1.9, 70)
    drift, scale = np.meshgrid(drifts, scales, indexing="ij")
    log_density = sum(dense_log_likelihood(data, drift, scale) for data in SHORT)
    log_density += stats.lognorm(1).logpdf(drift) + stats.halfnorm(scale=2).logpdf(scale)
    mass = np.exp(log_density - log_density.max())
    mass /= mass.sum()
    return {"drift": (drifts, mass.sum(1)), "sensor.scale": (scales, mass.sum(0))}


def largest_cdf_gap(samples, grid, mass):
    below = np.mean(np.ravel(samples)[:, None] < grid, axis=0)
    return np.abs(below - (np.cumsum(mass) - mass / 2)).max()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_nuts_agrees_with_a_grid_posterior_and_opens_in_arviz(grid_marginals):
    model = Walk(1.0, est.Gaussian(1.0))
    mcmc = est.learning.sample_params(model, SHORT, PRIORS, jax.random.key(0), num_samples=2000)
    for path, (grid, mass) in grid_marginals.items():
        assert largest_cdf_gap(mcmc.get_samples()[path], grid, mass) < 0.03
    arviz = pytest.importorskip("arviz")
    posterior = arviz.from_numpyro(mcmc).posterior
    assert posterior["sensor.scale"].shape == (4, 2000)


def test_svi_is_close_to_the_grid_posterior(grid_marginals):
    program = est.learning.numpyro_model(Walk(1.0, est.Gaussian(1.0)), SHORT, PRIORS)
    guide = AutoMultivariateNormal(program, init_loc_fn=numpyro.infer.init_to_mean)
    optimizer = numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 100))
    svi = numpyro.infer.SVI(program, guide, optimizer, numpyro.infer.Trace_ELBO())
    medians = guide.median(svi.run(jax.random.key(0), 4000, progress_bar=False).params)
    for path, (grid, mass) in grid_marginals.items():
        assert 0.35 < np.interp(medians[path], grid, np.cumsum(mass) - mass / 2) < 0.65


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"drif": dist.Normal()}, "did you mean 'drift'"),
        ({"sensor": dist.Normal()}, "not an array"),
        ({"drift": dist.Normal(np.zeros(2))}, r"has shape \(2,\)"),
        ({"drift": est.Gaussian(1.0)}, "must be a NumPyro distribution"),
        ({}, "must name fields"),
    ],
)
def test_mistaken_priors_are_named(priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        est.learning.numpyro_model(Walk(1.0, est.Gaussian(1.0)), SHORT, priors)


def test_a_fit_tells_of_a_sensor_that_its_model_keeps_rejecting():
    y = np.random.default_rng(0).normal(size=300) + 500 * (np.arange(300) // 40 == 4)
    data = est.Data(np.arange(300), {"level": y})
    with pytest.warns(est.TroubleWarning, match="rejecting sensor 'level'.*row 160"):
        est.fit(Walk(0.01, est.StudentT(2.0)), data, free="sensor.scale")
