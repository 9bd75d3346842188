"""The Gauss-Newton model of one row: weighted residuals that are linear in a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.alignment import noise_at, whitened_about
from ..core.data import Row
from ..core.factors import epsilon, ratio
from ..core.manifolds import has_free_basis, join, linearise, magnitude, minus, transport
from ..core.noise import Noise
from ..core.readings import Reading
from ..core.system import Joint, System
from .problem import Penalty

# The least share of its reweighted curvature that a robust cost keeps along its residual.
_LEAST_CURVATURE = 0.05


class Terms(NamedTuple):
    """Half the weighted sum of the squares of `slopes @ step + values`."""

    slopes: Float[Array, "r k"]
    values: Float[Array, " r"]
    weights: Float[Array, " r"]


def stack(*terms: Terms) -> Terms:
    return Terms(*map(jnp.concatenate, zip(*terms, strict=True)))


def robust_terms(noise: Noise, slopes: Array, whitened: Array, exactness: Array) -> Terms:
    """The terms of a cost, with its exact gradient.

    At `exactness` 0 this is reweighted least squares, which never overshoots the cost. At 1 it
    has the cost's own curvature wherever that is positive (Triggs et al. 2000), and so converges
    far faster near the optimum.
    """
    weights, values = noise.weights(whitened**2), whitened
    for block in noise.blocks:
        if block.robust:
            distance2, _ = block.measure(whitened**2)
            weight, change = block.weight_slope(whitened**2)
            bend = -2 * exactness * ratio(change, weight)
            bend /= jnp.maximum(1, bend * distance2 / (1 - _LEAST_CURVATURE))
            shrink, mask = jnp.sqrt(1 - bend * distance2), block.mask(len(whitened))
            own = jnp.where(mask, whitened, 0)
            slopes -= jnp.outer(own * (bend / (1 + shrink)), own @ slopes)
            values = jnp.where(mask, whitened * (1 / shrink), values)
    return Terms(slopes, values, weights)


def log_scale_terms(slopes: Array) -> Terms:
    """A scale that depends on the state adds its log. These terms have that log's gradient, and
    the curvature that completes the Fisher information. For a fixed scale they fold away."""
    ones = jnp.ones(len(slopes), slopes.dtype)
    return Terms(slopes, ones, ones)


class Measured(NamedTuple):
    """The first terms are the sensors' components, in order.

    `rounding` is the error of each whitened component, and `sizes` that of the numbers behind
    each hard one, in its own units; it is negative for the others.
    """

    terms: Terms
    readings: dict[str, Reading]
    weights: dict[str, Float[Array, " m"]]
    whitened: Float[Array, " m"]
    rounding: Float[Array, " m"]
    sizes: Float[Array, " m"]

    def errors(self) -> Float[Array, "2"]:
        """The squared rounding errors of the row's cost and residuals, to sum for `roundings`."""
        error = jnp.abs(self.whitened) @ self.rounding
        return jnp.stack([error**2, self.rounding @ self.rounding])

    def per_sensor(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """The residuals and the weights, with NaN where nothing was measured."""
        readings = self.readings.items()
        return (
            {name: reading.or_nan(reading.residual) for name, reading in readings},
            {name: reading.or_nan(self.weights[name]) for name, reading in readings},
        )


def roundings(errors: Float[Array, "2"]) -> tuple[Array, Array]:
    """How much of a change in cost, and of a step's predicted fall, may be rounding error."""
    return 4 * (jnp.sqrt(errors[0]) + errors[1]), 4 * errors[1]


def leeway_tally(variances: Float[Array, "... m"], sizes: Float[Array, "... m"]) -> Array:
    """The log of each hard component's variance, and a count of one, to sum for `leeway`."""
    known = (sizes >= 0) & (variances > 0)
    logs = jnp.where(known, jnp.log(jnp.where(known, variances, 1)), 0)
    return jnp.stack([logs, known.astype(logs.dtype)], axis=-1)


def leeway(tally: Float[Array, "m 2"], penalty: Penalty) -> Float[Array, " m"]:
    """The typical deviation that the soft terms allow each hard component, in its own units.

    It is zero where they say nothing. The tally is in units of the penalty's scale.
    """
    logs, counts = tally.T
    return jnp.where(counts > 0, penalty.scale * jnp.exp(logs / (2 * jnp.maximum(counts, 1))), 0)


def measure(system: System, state: Joint, row: Row, penalty: Penalty, exactness: Array) -> Measured:
    def whiten(varied: Joint) -> tuple[dict[str, Array], dict[str, Reading]]:
        readings = system.observe(varied, row)
        whitened = whitened_about(system, varied, row, readings, state)
        return {n: jnp.stack([whitened[n], r.log_std]) for n, r in readings.items()}, readings

    values, jacobian, readings = linearise(whiten, state)
    empty = jnp.zeros(0, system.dtype)
    terms = [Terms(jacobian[:0].astype(system.dtype), empty, empty)]
    scale_terms, weights, parts, start = [], {}, [(empty, empty, empty)], 0
    for name, reading in readings.items():
        whitened, own = values[name][0], slice(start, start + len(reading.residual))
        slopes, log_slopes = jnp.split(jacobian[2 * own.start : 2 * own.stop], 2)
        start = own.stop
        size = jnp.abs(slopes) @ magnitude(state) + jnp.abs(whitened)
        if name in row.y:
            size += jnp.where(reading.present, magnitude(row.y[name]) * reading.inverse_std, 0)
        hard = Penalty(penalty.scale[own], penalty.multipliers[own])
        stiffness = jnp.where(reading.hard, 1 / hard.scale, 1)
        whitened = jnp.where(reading.hard, hard.whiten(whitened), whitened)
        cost = robust_terms(reading.noise, slopes * stiffness[:, None], whitened, exactness)
        terms.append(cost)
        scale_terms.append(log_scale_terms(log_slopes))
        weights[name], root = cost.weights, jnp.sqrt(cost.weights)
        rounding = epsilon(size) * size * stiffness * root
        parts.append((whitened * root, rounding, jnp.where(reading.hard, size, -1)))
    whitened, rounding, sizes = (join(list(part)) for part in zip(*parts, strict=True))
    return Measured(stack(*terms, *scale_terms), readings, weights, whitened, rounding, sizes)


def in_basis_of(target: Joint, state: Joint, slopes: Float[Array, "k r"]) -> Float[Array, "k r"]:
    """The slopes of a state, for one near it. A seam of the tangent basis may lie between them."""
    if not has_free_basis(state):
        return slopes
    return transport(state, jnp.zeros(len(slopes), slopes.dtype), target) @ slopes


class Step(NamedTuple):
    """The next state's step is `slopes @ (noise step, state step) + gap`; `terms` is its cost."""

    slopes: Float[Array, "k n+k"]
    gap: Float[Array, " k"]
    terms: Terms


def step(
    system: System,
    before: Joint,
    whitened: Float[Array, " n"],
    after: Joint,
    row: Row,
    feasible: Bool[Array, ""],
    exactness: Array,
) -> Step:
    def advance(point: tuple[Array, Joint]) -> tuple[tuple[Joint, Array], Noise]:
        pushed = noise_at(system, point[1], row, point[0], before)
        state, noise = system.advance(point[1], pushed, row)
        return (state, noise.log_scales()), noise

    (reached, _), jacobian, noise = linearise(advance, (whitened, before))
    size = len(jacobian) - len(whitened)
    own = jnp.eye(len(whitened), jacobian.shape[1], dtype=system.dtype)
    terms = stack(robust_terms(noise, own, whitened, exactness), log_scale_terms(jacobian[size:]))
    slopes = in_basis_of(after, reached, jacobian[:size])
    return Step(slopes, jnp.where(feasible, 0, minus(reached, after)), terms)
