import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import estimation as est
from reference import dense, finite_difference, linear_problem

NOISES = {"pair": "R", "single": "r", "transition": "S"}


def line(coefficients, sample):
    return coefficients[0] + coefficients[1] * sample[0] - sample[1]


def fit_line(y, cost, least=0.0):
    samples = (np.linspace(0, 1, len(y)), y)
    return est.least_squares(
        line, np.zeros(2), samples, cost=cost, learn_scales={"residual": least}
    )


def points(count=40):
    return 1 + np.linspace(0, 2, count) + 0.1 * np.random.default_rng(0).normal(size=count)


@pytest.mark.parametrize("stated", [1e-6, 1.0, 1e4])
def test_a_line_gets_the_textbook_standard_errors(stated):
    y = points()
    result, textbook = fit_line(y, est.Gaussian(stated)), stats.linregress(np.linspace(0, 1, 40), y)
    errors = [textbook.intercept_stderr, textbook.stderr]
    np.testing.assert_allclose(np.sqrt(np.diag(result.cov)), errors, rtol=1e-4)


def test_a_scale_stays_above_its_floor_and_without_redundancy():
    assert fit_line(points(), est.Gaussian(1.0), least=0.5).scales["residual"] == pytest.approx(0.5)
    three = np.where(np.arange(40) % 15 == 0, points(), np.nan)
    assert fit_line(three, est.Gaussian(1.0)).scales["residual"] == pytest.approx(1.0)
    assert fit_line(np.linspace(1, 3, 40), est.Gaussian(1.0)).scales["residual"] < 1e-10


def test_a_robust_scale_ignores_outliers_and_has_the_right_slopes():
    y = points()
    y[[5, 22]] += 30

    def scale(y, dof):
        return fit_line(y, est.StudentT(1.0, dof)).scales["residual"]

    assert 0.06 < scale(y, 4.0) < 0.12
    by_y, by_dof = jax.grad(scale, (0, 1))(y, 4.0)
    np.testing.assert_allclose(by_y, finite_difference(lambda y: scale(y, 4.0), y, 1e-3), atol=1e-4)
    assert by_dof == pytest.approx(finite_difference(lambda d: scale(y, d), 4.0, 1e-2), rel=1e-2)


def rescaled(data, multipliers):
    u = data.u | {NOISES[name]: data.u[NOISES[name]] * m for name, m in multipliers.items()}
    return est.Data(data.t, data.y, u)


@pytest.mark.parametrize(("window", "tolerance"), [(None, 1e-4), (56, 2e-3)])
def test_smoothed_scales_maximise_the_dense_likelihood(window, tolerance):
    model, data = linear_problem(length=100)
    truth = rescaled(data, {"pair": 0.3, "single": 3.0, "transition": 0.5})
    rng, x, y = np.random.default_rng(1), model.start, {"pair": [], "single": []}
    for u, dt in ((est.arrays.take(truth.u, k), truth.dt[k]) for k in range(100)):
        x = u["A"] @ x + dt * u["push"] + np.sqrt(dt) * u["S"] @ rng.normal(size=3)
        y["pair"].append(u["H"] @ x + u["R"] @ rng.normal(size=2))
        y["single"].append(u["h"] @ x + u["r"] * rng.normal())
    data = est.Data(data.t, {name: y[name] + 0 * data.y[name] for name in y}, data.u)

    def at(logs):
        return dense(model, rescaled(data, dict(zip(NOISES, np.exp(logs), strict=True))))

    best = optimize.minimize(lambda logs: -at(logs)[2], np.zeros(3), jac="3-point").x
    result = est.smooth(model, data, window=window, learn_scales=list(NOISES))
    np.testing.assert_allclose([result.scales[name] for name in NOISES], np.exp(best), tolerance)
    np.testing.assert_allclose(result.cov[-1], at(best)[1][-1, :, -1], 10 * tolerance)


def test_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match="no sensor 'par'; did you mean 'pair'"):
        est.smooth(*linear_problem(), learn_scales="par")
    with pytest.raises(ValueError, match="no sensor 'transition'"):
        est.least_squares(lambda x: x - 1, jnp.zeros(2), learn_scales="transition")
