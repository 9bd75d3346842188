import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize

import estimation as est
from reference import dense, dense_filter, dense_smoother, finite_difference, linear_problem


@pytest.mark.parametrize("noise_mask", [(1, 1, 1), (0, 1, 1)])
def test_measurements_of_zero_scale_are_met_exactly(noise_mask):
    model, data = linear_problem(noise_mask=noise_mask)
    data = est.Data(data.t, data.y, data.u | {"r": np.zeros(12)})
    filtered = est.filter(model, data)
    for result, solution in ((filtered, dense_filter), (est.smooth(model, data), dense_smoother)):
        np.testing.assert_allclose(result.mean, solution(model, data)[0], atol=1e-8)
        np.testing.assert_allclose(result.cov, solution(model, data)[1], atol=1e-8)
    assert filtered.log_likelihood == pytest.approx(dense(model, data)[2], abs=1e-8)


class Still(est.Model):
    """A constant, whose first row already settles what the constraint repeats."""

    direction: jax.Array

    def initial(self):
        return jnp.array([0.3, -0.2]), est.Gaussian(np.array([[1.1, 0], [0.4, 0.7]]))

    def transition(self, x, u, dt):
        return x, est.Gaussian(0.0)

    def observe(self, x, u):
        return {"y": (x[1], est.Gaussian(0.5)), "line": est.Constraint(self.direction @ x - u)}


@pytest.mark.parametrize("direction", [[0.7, 0.3], [3.0, 0.0]])
@pytest.mark.parametrize("estimator", [est.filter, est.smooth])
def test_a_repeated_constraint_is_harmless_and_a_conflicting_one_is_named(estimator, direction):
    model, y, level = (
        Still(np.array(direction)),
        np.random.default_rng(0).normal(size=200),
        np.ones(200),
    )
    result = estimator(model, est.Data(np.arange(200), {"y": y}, level))
    factor = np.array([[1.1, 0], [0.4, 0.7]])
    prior, design = factor @ factor.T, np.array([direction, [0, 1]])
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + np.diag([0, 0.25 / 200]))
    mean = [0.3, -0.2] + gain @ ([1, y.mean()] - design @ [0.3, -0.2])
    np.testing.assert_allclose(result.mean[-1], mean, atol=1e-8)
    np.testing.assert_allclose(result.cov[-1], prior - gain @ design @ prior, atol=1e-8)
    with pytest.raises(est.EstimationError, match="'line' cannot be met at row 120"):
        estimator(model, est.Data(np.arange(200), {"y": y}, level + (np.arange(200) == 120)))


class OnCircle(est.Model):
    radius: float

    def initial(self):
        return jnp.array([1.0, 0.0]), est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return x, est.Gaussian(0.3)

    def observe(self, x, u):
        on_circle = est.Constraint(x @ x - self.radius**2, when=u)
        return {"y": (x, est.Gaussian(0.4)), "circle": on_circle}


def test_a_nonlinear_constraint_on_a_condition_and_its_gradient():
    when = np.arange(6) % 3 != 1
    y = 1.3 * np.column_stack([np.cos(np.arange(6) / 3), np.sin(np.arange(6) / 3)])
    data = est.Data(np.arange(6), {"y": y}, when)

    def reference(radius):
        def cost(flat):
            x = flat.reshape(6, 2)
            terms = (x[0] - [1, 0], np.diff(x, axis=0) / 0.3, (x - y) / 0.4)
            return sum(np.sum(term**2) for term in terms)

        circle = {"type": "eq", "fun": lambda x: np.sum(x.reshape(6, 2)[when] ** 2, 1) - radius**2}
        solution = optimize.minimize(cost, y.ravel(), constraints=circle, tol=1e-15, jac="3-point")
        return solution.x.reshape(6, 2)

    mean, change = jax.jit(
        lambda r: jax.jvp(lambda r: est.smooth(OnCircle(r), data).mean, (r,), (1.0,))
    )(1.0)
    np.testing.assert_allclose(mean, reference(1.0), atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(mean[when], axis=1), 1, atol=1e-9)
    assert change.sum() == pytest.approx(
        finite_difference(lambda r: reference(r).sum(), 1.0, 1e-2), rel=1e-3
    )


def nearest_on_circle(target, scale, units, p):
    return {
        "near": est.Constraint(p - target, est.Gaussian(scale)),
        "circle": est.Constraint(units * (p @ p - 1)),
    }


@pytest.mark.parametrize(("scale", "units"), [(1, 1), (1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8)])
@pytest.mark.parametrize(
    ("distance", "start"),
    [(5, [1, 0]), (50, [-1, 0]), (0.05, [0, 0]), (1, [0.6, 0.8]), (5, [-0.6, -0.8])],
)
def test_a_constraint_that_is_met_has_converged_in_any_units(scale, units, distance, start):
    """The last start is the farthest point of the circle, where the gradient is zero too."""
    nearest, along = np.array([0.6, 0.8]), np.array([-0.8, 0.6])
    residual = Partial(nearest_on_circle, distance * nearest, float(scale), float(units))
    result = est.least_squares(residual, np.array(start, float))
    np.testing.assert_allclose(result.mean, nearest, atol=1e-5)
    np.testing.assert_allclose(result.cov / scale**2, np.outer(along, along), atol=1e-5)


class Resting(est.Model):
    """Its constraint holds but for rounding, in numbers that no slope shows."""

    def initial(self):
        return 0.0, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return x, est.Gaussian(0.0)

    def observe(self, x, u):
        return {"rest": est.Constraint(x + 9.81 * (jnp.sin(u) ** 2 + jnp.cos(u) ** 2 - 1))}


def test_a_constraint_that_is_met_but_for_hidden_rounding():
    result = est.smooth(Resting(), est.Data(np.arange(50), {}, np.arange(50.0)))
    np.testing.assert_allclose(result.mean, 0, atol=1e-14)
    np.testing.assert_allclose(result.cov, 0, atol=1e-14)
