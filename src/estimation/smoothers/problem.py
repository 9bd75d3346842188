"""The MAP problem, with the whitened noise of every step as its unknowns (Ricci 2015, eq. 3.24).

States follow from the noise by running the model, so every iterate is a possible trajectory, even
where a step has no noise, and no process covariance is ever inverted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..data import Row
from ..manifolds import join, plus, tangent_size
from ..noise import Noise
from ..readings import Reading
from ..system import Joint, System
from ..trees import take


class Passes(NamedTuple):
    """How a problem's structure is used: see `sweeps` and `static`."""

    backward: Callable[..., Any]
    forward: Callable[..., Any]
    covariances: Callable[..., Any]


class Problem(eqx.Module):
    """`origin_noise` moves the last coordinates of `origin`, the joint state before the first row.

    `flat` marks those of them that have no prior.
    """

    system: System
    rows: Row
    origin: Joint
    origin_noise: Noise
    flat: tuple[bool, ...] = eqx.field(static=True)
    passes: Passes = eqx.field(static=True)

    @classmethod
    def of(cls, system: System, rows: Row, passes: Passes) -> "Problem":
        return cls(system, rows, *system.origin(), tuple(system.flat().tolist()), passes)

    def start(self, root: Float[Array, " p"]) -> Joint:
        if not self.flat:
            return self.origin
        step = self.origin_noise.factor @ root
        return plus(self.origin, jnp.pad(step, (tangent_size(self.origin) - len(step), 0)))

    def sensor_sizes(self) -> dict[str, int]:
        readings = jax.eval_shape(lambda: self.system.observe(self.origin, take(self.rows, 0)))
        return {name: len(reading.residual) for name, reading in readings.items()}


class Trajectory(NamedTuple):
    """An iterate. Unless it is `feasible`, a state need not follow from the one before it."""

    root: Float[Array, " p"]
    noise: Float[Array, "time n"]
    before: Joint
    after: Joint
    feasible: Bool[Array, ""]


class Costs(NamedTuple):
    """The objective term by term, so that two iterates can be compared without cancellation."""

    root: Float[Array, ""]
    rows: Float[Array, " time"]
    violations: Float[Array, "time m"]

    def total(self) -> Float[Array, ""]:
        return self.root + self.rows.sum()


class Penalty(NamedTuple):
    """The augmented Lagrangian: a hard component counts as a shifted Gaussian of small scale."""

    scale: Float[Array, " m"]
    multipliers: Float[Array, "... m"]

    def whiten(self, violations: Float[Array, "... m"]) -> Float[Array, "... m"]:
        scale = jnp.broadcast_to(self.scale, violations.shape)
        return violations * (1 / scale) + self.multipliers * scale

    def terms(self, violations: Float[Array, "time m"]) -> Float[Array, "time m"]:
        scale = jnp.broadcast_to(self.scale, violations.shape)
        return violations * (self.multipliers + violations * (0.5 / scale**2))


def row_cost(noise: Noise, whitened: Array, readings: dict[str, Reading]) -> tuple[Array, Array]:
    """Minus the log density of one row, and the residuals of its hard constraints."""
    cost, valid = noise.negative_log_density(whitened) + noise.log_scales().sum(), noise.valid
    for reading in readings.values():
        cost, valid = cost + reading.negative_log_density(), valid & reading.noise.valid
    violations = join([jnp.where(r.hard, r.whitened(), 0) for r in readings.values()])
    return jnp.where(valid, cost, jnp.inf), violations.astype(cost.dtype)


def root_cost(problem: Problem, root: Float[Array, " p"]) -> Float[Array, ""]:
    noise = problem.origin_noise
    return noise.negative_log_density(root) + noise.log_scales().sum()


def shifted(first: Joint, states: Joint) -> Joint:
    """The state before each row."""
    return jax.tree.map(lambda head, x: jnp.concatenate([head[None], x[:-1]]), first, states)
