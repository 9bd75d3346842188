"""The MAP problem, with the whitened noise of every step as its unknowns (Ricci 2015, eq. 3.24).

States follow from the noise by running the model, so every iterate is a possible trajectory, even
where a step has no noise, and no process covariance is ever inverted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core.data import Row
from ..core.manifolds import join, plus, tangent_size
from ..core.noise import Noise
from ..core.readings import Reading
from ..core.system import Joint, System
from ..core.trees import take

T = TypeVar("T")


class Passes(NamedTuple):
    """How a problem's structure is used: see `sweeps` and `static`."""

    backward: Callable[..., Any]
    forward: Callable[..., Any]
    curvature: Callable[..., Any]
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

    def start(self, root: Float[Array, " p"], at: "Trajectory | None" = None) -> Joint:
        """The state before the first row.

        A parameter without a prior moves from where `at` has it, and not from the first guess, so
        that a far guess costs neither digits nor a good chart.
        """
        if not self.flat:
            return self.origin
        x, params = self.origin
        if at is not None:
            free = [path for path in params if self.system.priors[path] is None]
            params = params | {path: take(at.before[1][path], 0) for path in free}
        step = self.origin_noise.factor @ root
        return plus((x, params), jnp.pad(step, (tangent_size(self.origin) - len(step), 0)))

    def with_prior(self, root: Float[Array, " p"]) -> Float[Array, " p"]:
        """The part of `root` that a trajectory keeps: the rest is in its states."""
        return jnp.where(np.array(self.flat, bool), 0, root)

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
    """The objective term by term, so that two iterates can be compared without cancellation.

    Each term is a pair: the misfit, which is zero for a perfect fit, and the normaliser, beside
    which a small misfit would be lost in rounding.
    """

    root: Float[Array, "2"]
    rows: Float[Array, "time 2"]
    violations: Float[Array, "time m"]

    def total(self) -> Float[Array, ""]:
        return self.root.sum() + self.rows.sum()

    def misfit(self) -> Float[Array, ""]:
        return self.root[0] + self.rows[:, 0].sum()


class Penalty(NamedTuple):
    """The augmented Lagrangian: a hard component counts as a shifted Gaussian of small scale."""

    scale: Float[Array, " m"]
    multipliers: Float[Array, "... m"]

    def whiten(self, violations: Float[Array, "... m"]) -> Float[Array, "... m"]:
        scale = jnp.broadcast_to(self.scale, violations.shape)
        return violations * (1 / scale) + self.multipliers * scale

    def terms(self, violations: Float[Array, "... m"]) -> Float[Array, "... m"]:
        scale = jnp.broadcast_to(self.scale, violations.shape)
        return violations * (self.multipliers + violations * (0.5 / scale**2))


def _density_terms(noise: Noise, whitened: Array, log_scales: Array) -> Float[Array, "2"]:
    """Minus the log density, as a misfit and a normaliser."""
    misfit = zero = jnp.zeros((), whitened.dtype)
    for block in noise.blocks:
        distance2, dim = block.measure(whitened**2)
        penalty = block.cost.penalty(distance2, dim) - block.cost.penalty(zero, dim)
        misfit += jnp.where(dim > 0, penalty, 0).astype(zero.dtype)
    normaliser = noise.negative_log_density(jnp.zeros_like(whitened)) + log_scales.sum()
    return jnp.stack([misfit, normaliser])


def _noise_terms(noise: Noise, whitened: Array) -> Float[Array, "2"]:
    # A noise of zero scale stays at zero. A unit cost on it keeps the exact Hessian regular.
    idle = whitened
    for block in noise.blocks:
        idle = jnp.where(block.mask(len(whitened)), 0, idle)
    return _density_terms(noise, whitened, noise.log_scales()) + jnp.stack([idle @ idle / 2, 0])


def row_cost(noise: Noise, whitened: Array, readings: dict[str, Reading]) -> tuple[Array, Array]:
    """The terms of `Costs` for one row, and the residuals of its hard constraints."""
    cost, valid = _noise_terms(noise, whitened), noise.valid
    for reading in readings.values():
        cost += _density_terms(reading.noise, reading.whitened(), reading.log_std)
        valid &= reading.noise.valid
    violations = join([jnp.where(r.hard, r.whitened(), 0) for r in readings.values()])
    return jnp.where(valid, cost, jnp.inf), violations.astype(cost.dtype)


def row_merit(costs: tuple[Array, Array], penalty: Penalty) -> Float[Array, ""]:
    """What the iterations minimise, from a `row_cost`."""
    return costs[0].sum() + penalty.terms(costs[1]).sum()


def root_cost(problem: Problem, root: Float[Array, " p"]) -> Float[Array, "2"]:
    return _noise_terms(problem.origin_noise, problem.with_prior(root))


def only_if(needed: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """`change(value)` or `value`. Unlike `lax.cond`, it copies nothing, and under `vmap` it is
    still skipped when no member needs it."""
    return lax.while_loop(
        lambda last: last[0], lambda last: (jnp.array(False), change(last[1])), (needed, value)
    )[1]


def shifted(first: Joint, states: Joint) -> Joint:
    """The state before each row."""
    return jax.tree.map(lambda head, x: jnp.concatenate([head[None], x[:-1]]), first, states)
