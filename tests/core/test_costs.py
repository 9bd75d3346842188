import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import estimation as est

FACTOR, RESIDUAL = np.array([[2.0, 0.0], [0.7, 0.5]]), np.array([1.5, -2.0])


def test_densities_match_scipy():
    cov = FACTOR @ FACTOR.T
    gaussian, student = stats.multivariate_normal(cov=cov), stats.multivariate_t(shape=cov, df=3)
    assert est.Gaussian(FACTOR).log_density(RESIDUAL) == pytest.approx(gaussian.logpdf(RESIDUAL))
    assert est.StudentT(FACTOR, 3).log_density(RESIDUAL) == pytest.approx(student.logpdf(RESIDUAL))


def radial_density(radius, dim, threshold):
    sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    penalty = radius**2 / 2 if radius < threshold else threshold * (radius - threshold / 2)
    return sphere * radius ** (dim - 1) * math.exp(-penalty)


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_huber_is_normalised(dim):
    total, _ = integrate.quad(radial_density, 0, 200, (dim, 0.9), points=[0.9])
    assert est.Huber(1.0, 0.9).log_normaliser(dim) == pytest.approx(math.log(total))


class Logistic(est.Cost):
    """A user's own cost, for one dimension."""

    def penalty(self, distance2, dim):
        return 2 * jnp.log(jnp.cosh(jnp.sqrt(distance2 + 1e-12) / 2))

    def log_normaliser(self, dim):
        return math.log(4)


class Noisy(est.Model):
    def initial(self):
        return {"a": 0.0, "b": jnp.zeros(2)}, est.Gaussian(0.0)

    def transition(self, x, u, dt):
        return jax.tree.map(jnp.zeros_like, x), {
            "a": est.StudentT(2.0, 3.0),
            "b": est.Gaussian(FACTOR),
        }

    def observe(self, x, u):
        return {"own": (0.0, Logistic(3.0)), "huber": (jnp.zeros(2), est.Huber(1.0, 0.9), u)}


def test_simulated_noise_follows_each_cost():
    when = np.arange(20_000) % 2 == 0
    states, data = est.simulate(Noisy(), jax.random.key(0), np.arange(20_000), when)
    assert stats.kstest(states["a"][1:], stats.t(3, scale=2).cdf).pvalue > 1e-3
    assert stats.kstest(data.y["own"], stats.logistic(scale=3).cdf).pvalue > 1e-3
    np.testing.assert_allclose(np.cov(states["b"].T), FACTOR @ FACTOR.T, rtol=0.05)
    assert np.isnan(data.y["huber"][~when]).all()
    inside, total = (integrate.quad(radial_density, 0, r, (2, 0.9))[0] for r in (2, 100))
    share = np.mean(np.linalg.norm(data.y["huber"][when], axis=1) < 2)
    assert share == pytest.approx(inside / total, abs=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: est.Gaussian(-1.0), "negative"),
        (lambda: est.Huber([1.0, np.nan]), "finite"),
        (lambda: est.Gaussian(FACTOR @ FACTOR.T), "Cholesky"),
        (lambda: est.Gaussian(np.ones((2, 3))), "shape"),
        (lambda: est.StudentT(1.0, dof=0), "dof"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
