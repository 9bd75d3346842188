"""The posterior Cramér-Rao bound on a filter's error (Tichavský, Muravchik and Nehorai 1998)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..core import loops
from ..core.data import Data, Row, rows_of
from ..core.manifolds import join, linearise
from ..core.model import Model
from ..core.noise import Noise
from ..core.system import Joint, System
from ..core.trees import compiled, take
from ..smoothers.problem import shifted
from .simulate import simulate

_DRAWS = 20_000


def _fisher(noise: Noise, key: PRNGKeyArray) -> Float[Array, " n"]:
    """Each whitened component's information, from draws; exactly 1 for a Gaussian."""
    if not noise.robust:
        return jnp.ones(len(noise.factor), noise.factor.dtype)
    normal = jax.random.normal(key, (_DRAWS, len(noise.factor)), noise.factor.dtype)
    draws = jax.vmap(noise.sample)(jax.random.split(key, _DRAWS), normal)
    weights = jax.vmap(noise.weights)(draws**2)
    return ((weights * draws) ** 2).sum(0) / (weights * draws**2).sum(0)


@compiled
def _expectations(model: Model, key: PRNGKeyArray, blank: Data, trials: int) -> tuple[Array, ...]:
    keys = jax.random.split(key, trials + 1)
    states, data = jax.vmap(lambda key: simulate(model, key, blank.t, blank.u, throw=False))(
        keys[1:]
    )
    system, rows = System.on(model, {}, rows_of(blank)._replace(y=data.y))
    after: tuple[Any, dict] = (states, {})
    before = jax.vmap(shifted, (None, 0))(system.origin()[0], after)

    def one(row: Row, before: Joint, after: Joint) -> tuple[Array, ...]:
        def move(state: Joint) -> tuple[tuple[Joint, Array], Noise]:
            mean, noise = system.move(state, row)
            return (mean, noise.factor.ravel()), noise

        def observe(state: Joint) -> tuple[tuple[Array, Array], Array]:
            readings = system.observe(state, row).values()
            parts = (
                join([f(r) for r in readings])
                for f in (lambda r: r.whitened(), lambda r: r.log_std)
            )
            return tuple(parts), join([r.hard for r in readings])  # type: ignore[return-value]

        _, moves, noise = linearise(move, before)
        _, sensors, hard = linearise(observe, after)
        size, count = len(noise.factor), len(hard)
        irregular = (moves[size:] != 0).any() | (sensors[count:] != 0).any() | hard.any()
        return moves[:size], noise.factor, sensors[:count], irregular

    def at_row(inputs: Any) -> tuple[Array, ...]:
        row, y, before, after = inputs
        moves, factors, sensors, irregular = loops.map(
            lambda each: one(row._replace(y=each[0]), *each[1:]), (y, before, after)
        )
        first = take((before, after, y), 0)
        fisher = _fisher(system.move(first[0], row)[1], keys[0])
        readings = system.observe(first[1], row._replace(y=first[2])).values()
        sensors *= jnp.sqrt(join([_fisher(r.noise, keys[0]) for r in readings]))[None, :, None]
        factor, spread = factors[0] / jnp.sqrt(fisher)[None], moves - moves.mean(0)[None]
        whitened = jnp.linalg.pinv(factor) @ spread
        # Where a step without noise is nonlinear, the information is infinite.
        outside = jnp.abs(factor @ whitened - spread).max() > 1e-4 * jnp.abs(moves).max()
        informations = (jnp.einsum("tri,trj->ij", x, x) / trials for x in (whitened, sensors))
        return moves.mean(0), factor, *informations, irregular.any() | outside

    by_row = jax.tree.map(lambda x: x.swapaxes(0, 1), (rows.y, before, after))
    return jax.lax.map(at_row, (rows._replace(y={}), *by_row))


def cramer_rao_bound(
    model: Model, key: PRNGKeyArray, t: Any, u: PyTree = None, *, trials: int = 256
) -> Float[np.ndarray, "time n n"]:
    """At each stamp, a matrix that no causal estimator's mean squared error can be below.

    Expectations are over `trials` simulated trajectories; for a linear Gaussian model the bound is
    exact, and is the Kalman filter's covariance. On a manifold it holds for small errors.
    """
    *expected, irregular = jax.device_get(_expectations(model, key, Data(t, {}, u), trials))
    if irregular.any():
        raise ValueError(
            f"the bound does not apply at row {np.argmax(irregular)}: it needs scales that do not "
            "depend on the state, no hard constraint, and noise wherever the step is nonlinear"
        )

    def inform(cov: np.ndarray, information: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.eye(len(cov)) + cov @ information, cov)

    bounds = [np.zeros(expected[0].shape[1:])]
    for move, factor, from_move, from_sensors in zip(*expected, strict=True):
        predicted = move @ inform(bounds[-1], from_move) @ move.T + factor @ factor.T
        bounds.append(inform(predicted, from_sensors))
    return np.array(bounds[1:])
