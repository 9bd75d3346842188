"""Hard numerical cases, for the filters and the smoother alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
from reference import Cart


def unscented(model, data):
    return est.filter(model, data, "unscented")


@pytest.mark.parametrize("estimator", [est.filter, unscented, est.smooth])
def test_float32_with_a_precise_sensor_and_a_vague_prior(estimator):
    t = np.arange(10_000) / 100
    y = (np.sin(t / 3) + 1e-4 * np.random.default_rng(0).normal(size=len(t))).astype(np.float32)
    y[1:4] = np.nan
    model = Cart(np.array([0.0, 0.01]), est.Gaussian(1e-4), prior=1e3)
    single, double = (estimator(model, est.Data(t, {"gps": v})) for v in (y, y.astype(float)))
    assert single.mean.dtype == single.cov.dtype == np.float32
    cov, exact = np.asarray(single.cov, float), np.asarray(double.cov)
    np.testing.assert_array_equal(cov, cov.swapaxes(1, 2))
    assert (cov[:, 0, 0] > 0).all()
    assert (cov[:, 0, 0] * cov[:, 1, 1] > cov[:, 0, 1] ** 2).all()
    std = np.sqrt(np.einsum("tii->ti", exact))
    assert np.abs((single.mean - double.mean) / std).max() < 0.2
    np.testing.assert_allclose(np.sqrt(np.einsum("tii->ti", cov))[10:], std[10:], rtol=0.02)


class Rescaled(est.Model):
    units: jax.Array

    def initial(self):
        return jnp.zeros(2), est.Gaussian(self.units)

    def transition(self, x, u, dt):
        mixed = jnp.array([[0.9, 0.2], [-0.3, 0.8]]) @ (x / self.units)
        return mixed * self.units, est.Gaussian(0.3 * self.units)

    def observe(self, x, u):
        return {"both": (x, est.StudentT(0.5 * self.units))}


@pytest.mark.parametrize("estimator", [est.filter, est.smooth])
def test_variances_sixteen_decades_apart_give_the_rescaled_answer(estimator):
    y, units = np.random.default_rng(1).normal(size=(30, 2)), np.array([1e-6, 1e2])
    plain, scaled = (
        estimator(Rescaled(s), est.Data(np.arange(30), {"both": y * s}))
        for s in (np.ones(2), units)
    )
    np.testing.assert_allclose(np.asarray(scaled.mean) / units, plain.mean, atol=1e-8)
    np.testing.assert_allclose(
        np.asarray(scaled.cov) / np.outer(units, units), plain.cov, atol=1e-8
    )


def test_strict_promotion_changes_nothing():
    model = Cart(np.array([0.1, 0.2]), est.Gaussian(1.0))
    data = est.Data(np.arange(5.0), {"gps": np.arange(5.0)})
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = est.filter(model, data)
    np.testing.assert_array_equal(strict.mean, est.filter(model, data).mean)
