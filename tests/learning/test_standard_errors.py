"""`fit` on a local level of the size of the Nile's flow, and on samples with closed forms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SO2
from scipy import optimize, stats

import estimation as est

ROWS = 100
T = np.arange(ROWS)


class Level(est.Model):
    drift: float
    sensor: est.Cost

    def initial(self):
        return 1000.0, est.Gaussian(1e3)

    def transition(self, x, u, dt):
        return x, est.Gaussian(self.drift)

    def observe(self, x, u):
        return {"flow": (x, self.sensor)}


rng = np.random.default_rng(0)
FLOW = 1100 + np.cumsum(38 * rng.normal(size=ROWS)) + 123 * rng.normal(size=ROWS)
NOISE = rng.normal(size=(ROWS, 2))


def fit_level(drift, scale, flow=FLOW, **options):
    return est.fit(Level(drift, est.Gaussian(scale)), est.Data(T, {"flow": flow}), **options)


def dense_loss(scales):
    cov = 1e6 + scales[0] ** 2 * np.minimum.outer(T, T) + scales[1] ** 2 * np.eye(ROWS)
    return -stats.multivariate_normal(np.full(ROWS, 1000.0), cov).logpdf(FLOW)


@pytest.fixture(scope="module")
def dense():
    best = optimize.minimize(dense_loss, [38, 123], method="Nelder-Mead", tol=1e-6).x

    def mixed(a, b):
        corners = (i * j * dense_loss(best + i * a + j * b) for i in (1, -1) for j in (1, -1))
        return sum(corners) / (4 * a.sum() * b.sum())

    steps = 0.05 * np.eye(2)
    return best, np.linalg.inv([[mixed(a, b) for a in steps] for b in steps])


@pytest.mark.parametrize(
    "start", [(1.0, 0.01), (100.0, 0.01), (1e-4, 1e-12), (1e-100, 1e12), (1e9, 1.0), (38.0, 123.0)]
)
def test_any_start_gives_the_dense_maximum_and_its_information(dense, start):
    result, (best, covariance) = fit_level(*start), dense
    assert (result.stop, result.caveats) == ("converged", {})
    np.testing.assert_allclose(list(result.values.values()), best, rtol=1e-3)
    np.testing.assert_allclose(result.covariance, covariance, rtol=2e-3)
    assert f"+/- {np.sqrt(covariance[1, 1]):.3g}" in str(result).splitlines()[-1]


def test_float32_leaves_a_flat_start_too(dense):
    with jax.enable_x64(False):
        result = fit_level(100.0, 0.01)
    assert result.stop == "converged"
    np.testing.assert_allclose(list(result.values.values()), dense[0], rtol=0.02)
    np.testing.assert_allclose(result.covariance, dense[1], rtol=0.05)


def test_a_scale_whose_optimum_is_zero_converges_and_has_no_standard_error():
    result = fit_level(10.0, 10.0, 1000 + 50.0 * (-1) ** T)
    assert result.stop == "converged"
    assert result.params.drift < 0.01
    assert np.isnan(result.standard_errors["drift"])
    assert list(result.caveats) == ["drift"] and "at its bound" in str(result)
    scale = result.params.sensor.scale
    assert result.standard_errors["sensor.scale"] == pytest.approx(scale / np.sqrt(198), rel=1e-3)


@pytest.mark.parametrize(("start", "epochs"), [((5.0, 20.0), 1), ((190.0, 1e-6), 3)])
def test_a_fit_that_ends_short_of_the_maximum_has_none(start, epochs):
    result = fit_level(*start, epochs=epochs)
    assert np.isnan(result.covariance).all()
    assert "not at a maximum" in result.caveats["drift"]


class Samples(est.Model):
    """Independent samples, whose mean and cost are a function of the fields."""

    fields: dict
    law: callable

    def initial(self):
        return 0.0, est.Gaussian(0.0)

    def transition(self, x, u, dt):
        return x, est.Gaussian(0.0)

    def observe(self, x, u):
        return {"y": self.law(u, **self.fields)}


def fit_samples(law, y, free=None, **fields):
    halves = [est.Data(T[rows], {"y": y[rows]}, u=1.0 * T[rows]) for rows in np.split(T, [30])]
    return est.fit(Samples(fields, law), halves, free=free)


def trend(t, offset, slope, scale):
    return offset + slope * (2000 + t), est.Gaussian(scale)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e7])
def test_a_regression_has_the_closed_form_in_any_units(unit):
    design = np.c_[np.ones(ROWS), 2000 + T]
    y = unit * (design @ [30, 0.2] + NOISE[:, 0])
    best, squares = np.linalg.lstsq(design, y)[:2]
    variance = squares[0] / ROWS
    result = fit_samples(trend, y, offset=0.0, slope=1.0, scale=1.0)
    assert result.free == ("fields.offset", "fields.scale", "fields.slope")
    np.testing.assert_allclose(result.params.fields["slope"], best[1], rtol=1e-4)
    expected = variance * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(result.covariance[::2, ::2], expected, rtol=1e-3)
    np.testing.assert_allclose(result.covariance[1, 1], variance / (2 * ROWS), rtol=1e-3)


def test_a_factor_and_a_rotation_have_their_closed_forms():
    def law(t, factor, turn):
        return jnp.append(turn.as_radians(), 0.0), est.Gaussian(factor)

    y = NOISE @ np.array([[0.2, 0.1], [0, 0.3]]) + [1, 0]
    y[:, 1] -= y[:, 1].mean()
    result = fit_samples(law, y, factor=np.eye(2), turn=SO2.from_radians(0.5))
    (a, _), (b, c) = np.linalg.cholesky(np.cov(y.T, bias=True))
    expected = np.sqrt(np.array([[a**2 / 2, 0], [c**2 + b**2 / 2, c**2 / 2]]) / ROWS)
    np.testing.assert_allclose(result.standard_errors["fields.factor"], expected, rtol=1e-3)
    conditional = a * c / np.hypot(b, c) / np.sqrt(ROWS)
    np.testing.assert_allclose(result.standard_errors["fields.turn"], [conditional], rtol=1e-3)


@pytest.fixture(scope="module")
def confounded():
    def law(t, a, b, first, second, slope, unused):
        return a * b + slope * (t - T.mean()), est.Gaussian(jnp.hypot(first, second))

    start = dict(a=1.0, b=2.0, first=1.0, second=3.0, slope=0.0, unused=1.0)
    with pytest.warns(UserWarning, match=r"no gradient by \['fields.unused'\]"):
        return fit_samples(law, 5 + NOISE[:, 0], **start)


def test_fields_that_the_data_cannot_tell_apart_have_infinite_errors(confounded):
    errors = dict(confounded.standard_errors)
    scale = np.hypot(confounded.params.fields["first"], confounded.params.fields["second"])
    assert errors.pop("fields.slope") == pytest.approx(scale / np.sqrt(ROWS * T.var()), rel=1e-3)
    assert set(errors.values()) == {np.inf} and set(confounded.caveats) == set(errors)
    assert "cannot determine" in confounded.caveats["fields.a"]
    assert "does not depend" in confounded.caveats["fields.unused"]
    assert confounded.stop == "flat"


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_standard_errors_are_saved_and_loaded(tmp_path, confounded, suffix):
    for result in (confounded, fit_level(5.0, 20.0, epochs=1)):
        loaded = est.learning.Tuned.load(result.save(tmp_path / f"fit{suffix}"), result.params)
        assert (str(loaded), loaded.flat) == (str(result), result.flat)
        np.testing.assert_array_equal(loaded.covariance, result.covariance, strict=True)


def test_version_2_opens():
    sample = Path(__file__).parents[1] / "samples" / "parameters-v2.toml"
    result = est.learning.Tuned.load(sample, Level(1.0, est.Gaussian(1.0)))
    assert result.standard_errors["sensor.scale"] == 3.5 == np.sqrt(result.covariance[1, 1])
    assert "drift = 0.001 +/- nan (it is at its bound)" in str(result)
