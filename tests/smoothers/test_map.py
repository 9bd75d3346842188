import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SO3
from scipy import optimize, stats

import estimation as est
from reference import (
    Attitude,
    Cart,
    dense,
    dense_filter,
    dense_smoother,
    finite_difference,
    linear_problem,
)

NOISE_MASKS = [(1, 1, 1), (0, 1, 0), (0, 0, 0)]


@pytest.mark.parametrize("noise_mask", NOISE_MASKS)
def test_linear_model_equals_the_dense_solution(noise_mask):
    model, data = linear_problem(noise_mask=noise_mask)
    result, (means, covs) = est.smooth(model, data), dense_smoother(model, data)
    np.testing.assert_allclose(result.mean, means, atol=1e-8, rtol=0)
    np.testing.assert_allclose(result.cov, covs, atol=1e-8, rtol=0)


def test_padding_changes_nothing():
    model, data = linear_problem(length=8)
    result, (means, covs) = est.smooth(model, data.pad(12)), dense_smoother(model, data)
    np.testing.assert_allclose(result.mean[:8], means, atol=1e-8)
    np.testing.assert_allclose(result.cov[:8], covs, atol=1e-8)


@pytest.mark.parametrize("noise_mask", NOISE_MASKS)
def test_fixed_lag_uses_exactly_the_rows_within_its_lag(noise_mask):
    model, data = linear_problem(noise_mask=noise_mask)
    result, (means, covs) = (
        est.smooth(model, data, est.FixedLag(3)),
        dense_filter(model, data, lag=3),
    )
    np.testing.assert_allclose(result.mean, means, atol=1e-8, rtol=0)
    np.testing.assert_allclose(result.cov, covs, atol=1e-8, rtol=0)


@pytest.mark.parametrize("noise_mask", NOISE_MASKS)
def test_samples_have_the_joint_posterior(noise_mask):
    model, data = linear_problem(noise_mask=noise_mask)
    draws = np.reshape(
        est.sample_posterior(model, data, jax.random.key(0), 20_000).states, (-1, 36)
    )
    mean, cov, _ = dense(model, data)
    cov = cov.reshape(36, 36)
    std = np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(axis=0) - mean.ravel()) / std).max() < 0.04
    assert np.abs((np.cov(draws.T) - cov) / np.outer(std, std)).max() < 0.05


def test_student_t_has_under_a_third_of_the_gaussian_error_with_outliers():
    rng, t = np.random.default_rng(0), np.arange(2000) / 10
    speed = np.cumsum(0.5 * np.sqrt(0.1) * rng.normal(size=2000))
    position, outlier = np.cumsum(speed) * 0.1, rng.random(2000) < 0.05
    data = est.Data(t, {"gps": position + np.where(outlier, 50, 1) * rng.normal(size=2000)})
    errors = {}
    for cost in (est.Gaussian(1.0), est.StudentT(1.0), est.Huber(1.0)):
        result = est.smooth(Cart(np.array([0.01, 0.5]), cost), data)
        errors[type(cost)] = np.sqrt(np.mean((result.mean[:, 0] - position) ** 2))
    assert max(errors[est.StudentT], errors[est.Huber]) < errors[est.Gaussian] / 3


class Growth(est.Model):
    """Heavy tails in every slot, and scales that depend on the state."""

    def initial(self):
        return 1.0, est.StudentT(0.5, 5)

    def transition(self, x, u, dt):
        return x + 0.3 * jnp.sin(x), est.StudentT(0.1 + 0.02 * x**2, 6)

    def observe(self, x, u):
        return {"y": (jnp.exp(x / 2), est.StudentT(0.2 + 0.03 * x**2, 4))}


GROWTH = est.Data(np.arange(8), {"y": np.array([1.7, 1.9, 2.2, 9.0, 2.9, 3.3, 3.6, 4.1])})


def growth_cost(x):
    before = x[:-1]
    return -(
        stats.t.logpdf(x[0], 5, 1.0, 0.5)
        + stats.t.logpdf(x[1:], 6, before + 0.3 * np.sin(before), 0.1 + 0.02 * before**2).sum()
        + stats.t.logpdf(GROWTH.y["y"], 4, np.exp(x / 2), 0.2 + 0.03 * x**2).sum()
    )


def test_the_optimum_is_that_of_the_joint_density():
    result = est.smooth(Growth(), GROWTH, initial=np.full(8, 2.0))
    reference = optimize.minimize(growth_cost, np.full(8, 2.0), tol=1e-10)
    np.testing.assert_allclose(result.mean, reference.x, atol=1e-5)
    assert result.cost == pytest.approx(reference.fun, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_from_a_poor_guess_the_cost_never_rises(seed):
    guess = 5 * np.random.default_rng(seed).normal(size=8)
    result = est.smooth(Growth(), GROWTH, initial=guess)
    assert result.cost_history[0] == pytest.approx(growth_cost(guess))
    assert result.cost_history[-1] == pytest.approx(growth_cost(np.asarray(result.mean)))
    assert (np.diff(result.cost_history) <= 0).all()
    assert np.abs(finite_difference(growth_cost, result.mean)).max() < 1e-3


def test_running_out_of_iterations_is_reported():
    guess = np.full(8, -4.0)
    with pytest.raises(est.EstimationError, match="did not converge") as caught:
        est.smooth(Growth(), GROWTH, est.GaussNewton(max_iterations=2), initial=guess)
    costs = [growth_cost(np.asarray(x)) for x in (guess, caught.value.result.mean)]
    assert costs[1] < costs[0]


def test_implicit_gradients_on_a_manifold_with_student_t_costs():
    rng, t = np.random.default_rng(0), np.arange(15) / 5
    rates, start = rng.normal(size=(15, 3)), SO3.from_x_radians(0.4)
    y = {"up": [0, 0.4, 0.9] + 0.3 * rng.normal(size=(15, 3)), "north": np.full((15, 3), np.nan)}
    y["north"][::3] = [0, 0.9, -0.4] + 0.3 * rng.normal(size=(5, 3))
    y["up"][7] += 3

    def loss(p):
        model = Attitude(p[0], est.StudentT(p[1], p[2]), est.plus(start, p[3] * jnp.ones(3)))
        data = est.Data(t, y | {"up": y["up"] + p[4] * rates}, 0.3 * p[5] * rates)
        result = est.smooth(model, data)
        return jnp.sin(result.mean.wxyz).sum() + 10 * result.cov[:, 0, 1].sum() + result.cost / 10

    point = np.array([0.3, 0.2, 4.0, 0.1, 0.05, 1.0])
    expected = finite_difference(jax.jit(loss), point, 1e-4)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), expected, rtol=1e-4)


def test_second_derivatives_of_the_optimum_in_a_batch():
    class Cubic(est.Model):
        def initial(self):
            return 0.5, est.Gaussian(1.0)

        def transition(self, x, u, dt):
            return x, est.Gaussian(1.0)

        def observe(self, x, u):
            return {"y": (x**3, est.Gaussian(1.0))}

    def mode(y):
        return est.smooth(Cubic(), est.Data([0], {"y": y[None]}), throw=False).mean[0]

    def exact(y):
        return optimize.brentq(lambda x: x - 0.5 + 3 * x**2 * (x**3 - y), 0.5, 3, xtol=1e-15)

    points = np.array([2.0, 3.0])
    expected = [(exact(y + 1e-3) - 2 * exact(y) + exact(y - 1e-3)) / 1e-6 for y in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(mode)))(points), expected, rtol=1e-4)
