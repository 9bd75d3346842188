"""Problems on which plain Gauss-Newton crawls, or stops short of an optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SO3
from scipy import optimize

import estimation as est
from estimation.core.data import rows_of
from estimation.core.system import System
from estimation.smoothers.problem import Penalty, Problem, Trajectory
from estimation.smoothers.sweeps import IN_TIME
from reference import Attitude


def grow(m, x, k):
    return x / 2 + 25 * x / (1 + x**2) + 8 * m.cos(1.2 * k)


class Growth(est.Model):
    def initial(self):
        return 0.0, est.Gaussian(np.sqrt(5))

    def transition(self, x, u, dt):
        return grow(jnp, x, u), est.Gaussian(np.sqrt(10))

    def observe(self, x, u):
        return {"y": (x**2 / 20, est.Gaussian(1.0))}


def test_the_growth_model_converges_from_the_truth():
    rng, k = np.random.default_rng(0), np.arange(100.0)
    truth = np.sqrt(5) * rng.normal(size=(200, 100))
    for i in range(1, 100):
        truth[:, i] = grow(np, truth[:, i - 1], i) + np.sqrt(10) * rng.normal(size=200)
    y = truth**2 / 20 + rng.normal(size=truth.shape)

    def smooth(y, truth):
        return est.smooth(Growth(), est.Data(k, {"y": y}, k), initial=truth, throw=False)

    def cost(x, y):
        moves = x[1:] - grow(jnp, x[:-1], k[1:])
        return (x[0] ** 2 / 5 + moves @ moves / 10 + jnp.sum((y - x**2 / 20) ** 2)) / 2

    result = jax.vmap(smooth)(y, truth)
    ok = np.asarray(result.status.ok)
    assert ok.sum() >= 196
    assert np.median(result.iterations) < 40
    assert (np.diff(result.cost_history) <= 0).all()
    derivatives = jax.vmap(lambda *point: (jax.grad(cost)(*point), jax.hessian(cost)(*point)))
    gradients, hessians = jax.jit(derivatives)(result.mean[ok], y[ok])
    assert np.linalg.eigvalsh(hessians).min() > 0
    assert np.abs(np.linalg.solve(hessians, gradients[..., None])).max() < 1e-3


def brown_dennis(_, x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def freudenstein_roth(m, x):
    return x[0] + m.stack(
        [((5 - x[1]) * x[1] - 2) * x[1] - 13, ((x[1] + 1) * x[1] - 14) * x[1] - 29]
    )


@pytest.mark.parametrize(
    ("residual", "start", "least"),
    [(brown_dennis, [25.0, 5, -5, -1], 85822.2), (freudenstein_roth, [0.5, -2], 48.9842)],
)
def test_large_residuals_reach_the_published_minimum(residual, start, least):
    """Moré, Garbow and Hillstrom (1981). At the second's minimum the Jacobian is singular."""
    result = est.least_squares(lambda x: residual(jnp, x), np.array(start), throw=False)
    assert result.status.code in (est.Cause.OK, est.Cause.UNDETERMINED)
    assert np.sum(residual(np, np.asarray(result.mean)) ** 2) == pytest.approx(least, rel=2e-6)
    assert result.iterations < 60


class Squared(est.Model):
    """Even in its second coordinate, so that zero is a stationary point whatever the data."""

    bend: float

    def initial(self):
        return jnp.zeros(2), est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return 0.9 * x, est.Gaussian(0.3)

    def observe(self, x, u):
        return {"y": (jnp.stack([x[0] + self.bend * x[0] ** 3, x[1] ** 2]), est.Gaussian(0.1))}


@pytest.mark.parametrize("bend", [0.0, 1.0])
def test_a_start_in_line_with_a_saddle_does_not_end_on_it(bend):
    y = np.column_stack([2 * np.sin(np.arange(20)), np.ones(20)])
    result = est.smooth(Squared(bend), est.Data(np.arange(20), {"y": y}))

    def cost(flat):
        x = flat.reshape(20, 2)
        seen = jnp.column_stack([x[:, 0] + bend * x[:, 0] ** 3, x[:, 1] ** 2])
        terms = (x[0], (x[1:] - 0.9 * x[:-1]) / 0.3, (seen - y) / 0.1)
        return sum(jnp.sum(term**2) for term in terms)

    assert np.abs(result.mean[:, 1]).min() > 0.9
    assert np.linalg.eigvalsh(jax.jit(jax.hessian(cost))(result.mean.ravel())).min() > 0


def test_a_start_on_a_maximum_is_left():
    assert abs(est.least_squares(lambda p: p**2 - 4, 0.0).mean) == pytest.approx(2)


def test_a_far_guess_costs_no_digits():
    result = est.least_squares(lambda p: 1e15 * p - 1.234567891, 1.0)
    assert result.mean == pytest.approx(1.234567891e-15, rel=1e-12, abs=0)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6, 1e8, 1e12])
def test_a_cliff_or_a_plateau_is_not_an_optimum(scale):
    cost = est.Gaussian(scale)
    assert est.least_squares(cliff, 0.0, cost=cost, throw=False).status.code == est.Cause.STALLED
    assert not est.least_squares(plateau, 0.0, cost=cost, throw=False).status


def cliff(p):
    return jnp.where(p < 1, p - 2, 5 + p)


def plateau(p):
    return 1 + jnp.exp(-p)


class Iterated(est.Model):
    """Its sensor takes a root by a loop of unknown length, which has no reverse derivative."""

    def initial(self):
        return 4.0, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return x, est.Gaussian(1.0)

    def observe(self, x, u):
        root = jax.lax.while_loop(
            lambda r: jnp.abs(r * r - x) > 1e-13, lambda r: (r + x / r) / 2, x
        )
        return {"y": (root, est.Gaussian(0.1))}


def test_a_model_with_only_forward_derivatives_is_still_solved():
    result = est.smooth(Iterated(), est.Data([0], {"y": [2.5]}))
    expected = optimize.brentq(lambda x: x - 4 + 50 * (1 - 2.5 / np.sqrt(x)), 4, 7)
    assert result.mean[0] == pytest.approx(expected, abs=1e-6)


def test_the_exact_curvature_is_that_of_the_cost():
    rng, t = np.random.default_rng(0), np.arange(6) / 5
    model = Attitude(0.3, est.StudentT(0.2), SO3.from_x_radians(0.4))
    y = {name: rng.normal(size=(6, 3)) for name in ("up", "north")}
    system, rows = System.on(
        model, {"start": est.StudentT(0.5)}, rows_of(est.Data(t, y, rng.normal(size=(6, 3))))
    )
    problem = Problem.of(system, rows, IN_TIME)
    feedback, penalty = rng.normal(size=(6, 3, 6)), Penalty(jnp.ones(6), jnp.zeros((6, 6)))
    away, along = ((rng.normal(size=3), rng.normal(size=(6, 3))) for _ in range(2))
    states = jax.tree.map(lambda x: jnp.stack([x] * 6), problem.origin)
    start = Trajectory(jnp.zeros(3), jnp.zeros((6, 3)), states, states, jnp.array(True))
    at = IN_TIME.forward(problem, start, 0 * feedback, *away)[0]

    def cost(length):
        steps = (length * step for step in along)
        return IN_TIME.forward(problem, at, feedback, *steps)[1].total()

    product = IN_TIME.curvature(problem, at, feedback, penalty, along)
    expected = float(cost(1e-5) - 2 * cost(0.0) + cost(-1e-5)) / 1e-10
    assert sum(map(np.vdot, along, product)) == pytest.approx(expected, rel=1e-4)
