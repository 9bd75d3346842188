"""Derivatives by a value that is in no pytree, because the model closes over it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
from reference import finite_difference

Y = np.sin(np.arange(30))


def smoothed_energy(a):
    class Decay(est.Model):
        def initial(self):
            return 0.0, est.Gaussian(1.0)

        def transition(self, x, u, dt):
            return a * x, est.Gaussian(0.3)

        def observe(self, x, u):
            return {"y": (x, est.Gaussian(0.2))}

    return jnp.sum(est.smooth(Decay(), est.Data(np.arange(30), {"y": Y})).mean ** 2)


def dense_energy(a):
    moves = (np.eye(30) - a * np.eye(30, k=-1)) / np.append(1.0, np.full(29, 0.3))[:, None]
    return np.sum(np.linalg.solve(moves.T @ moves + np.eye(30) / 0.2**2, Y / 0.2**2) ** 2)


@pytest.mark.parametrize("derivative", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_a_transition_that_closes_over_the_argument(derivative):
    expected = finite_difference(dense_energy, 0.8)
    assert expected == pytest.approx(-2.580, abs=1e-3)
    assert derivative(smoothed_energy)(0.8) == pytest.approx(expected, rel=1e-6)


def test_a_residual_that_closes_over_the_argument():
    slope = jax.grad(lambda a: est.least_squares(lambda p: p - 2 * a, 0.0).mean)(1.0)
    assert slope == pytest.approx(2)
