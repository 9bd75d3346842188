"""Measurements, inputs and states whose rounding is not small beside their noise."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxlie import SEBase
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core.data import Row
from ..core.manifolds import Manifold, State, elements, is_element, join, linearise, tangent_size
from ..core.system import Joint, System, coordinate_names
from ..core.trees import is_floating
from ..core.trouble import ROUNDED, Findings
from .evidence import Check, Epsilons, Evidence, earliest, nowhere

# The standard deviation of a rounding error, in epsilons of the number: its spacing is 3/4 of one
# on average, and the error is uniform over that.
_ROUNDING_STD = 0.75 / 12**0.5
# Rounding matters once it adds this share to a variance: about a third of a standard deviation.
_MATTERS = 0.1
# A variance that a move changes by less than this share has only been rounded.
_UNCHANGED = 1e-5
# Steady motion is rounded the same way for many steps running, so its errors add up faster.
_ALIKE_STEPS = 10
# Random patterns of rounding in the inputs. Two, as in one the errors may happen to cancel.
_PATTERNS = 2


def epsilons(tree: PyTree, dtype: np.dtype) -> PyTree:
    """The relative precision that each array has once it is used in `dtype`; zero for integers."""

    def of(leaf: Any) -> float:
        if not is_floating(leaf):
            return 0.0
        return max(float(jnp.finfo(kind).eps) for kind in (jnp.result_type(leaf), dtype))

    return jax.tree.map(of, tree)


def is_coarse(precisions: PyTree) -> bool:
    return any(value > np.finfo(np.float64).eps for value in jax.tree.leaves(precisions))


def rounding_std(value: State, precisions: PyTree) -> Float[Array, " n"]:
    """The rounding error of each tangent coordinate."""
    errors = jax.tree.map(lambda x, eps: _ROUNDING_STD * eps * jnp.abs(x), value, precisions)
    return join([_in_tangent(*pair) for pair in zip(*map(elements, (value, errors)), strict=True)])


def _in_tangent(element: Any, errors: Any) -> Float[Array, " n"]:
    flat = ravel_pytree(errors)[0]
    if isinstance(element, Manifold):
        numbers, rebuild = ravel_pytree(element)
        slopes = jax.jacfwd(lambda numbers: rebuild(numbers).minus(element))(numbers)
        return jnp.sqrt(slopes**2 @ flat**2)
    if not is_element(element):
        return flat
    # A pose's parameters end in its translation, and its tangent begins with it.
    shifts = element.space_dim if isinstance(element, SEBase) else 0
    rows = flat.reshape(-1, element.parameters_dim)
    turn, shift = jnp.split(rows, [element.parameters_dim - shifts], axis=1)
    columns = [shift.max(axis=1, initial=0)] * shifts
    return jnp.stack(columns + [turn.max(axis=1)] * (element.tangent_dim - shifts), 1).ravel()


def is_unresolved(rounding: Array, variance: Array) -> Bool[Array, "..."]:
    """Both are variances. A value that is known exactly has no noise to compare with."""
    return (variance > 0) & (rounding > _MATTERS * variance)


def effect_of_inputs(function: Callable[[PyTree], State], u: PyTree, precisions: PyTree) -> Array:
    """The variance that the rounding of `u` gives each tangent coordinate of `function(u)`."""
    dtype = next(leaf.dtype for leaf in jax.tree.leaves(u) if is_floating(leaf))

    def disturbed(amounts: Array) -> tuple[State, None]:
        rng = np.random.default_rng(0)

        def disturb(x: Array, eps: float) -> Array:
            if not is_floating(x):
                return x
            patterns = _ROUNDING_STD * eps * rng.normal(size=(*x.shape, _PATTERNS))
            return x + jnp.abs(x) * (patterns.astype(dtype) @ amounts)

        return function(jax.tree.map(disturb, u, precisions)), None

    return jnp.mean(linearise(disturbed, jnp.zeros(_PATTERNS, dtype))[1] ** 2, axis=1)


def blurs_a_sensor(system: System, state: Joint, row: Row, precisions: PyTree) -> Bool[Array, ""]:
    """Whether the rounding of a row's inputs matters to any of its readings."""

    def whitened(u: PyTree) -> Array:
        readings = system.observe(state, row._replace(u=u), state).values()
        return join([jnp.where(reading.soft, reading.whitened(), 0) for reading in readings])

    return (effect_of_inputs(whitened, row.u, precisions) > _MATTERS).any()


class RoundedMeasurements(Check):
    rows: dict[str, Int[Array, ""]]

    @classmethod
    def start(cls, given: Epsilons, live: bool) -> Self | None:
        # The next sample of a live run may come in any precision.
        rows = {name: nowhere() for name, own in given.y.items() if live or is_coarse(own)}
        return cls(rows=rows) if rows else None

    def update(self, evidence: Evidence) -> Self:
        rows = dict(self.rows)
        for name in sorted(rows.keys() & evidence.row.y.keys()):
            reading, precisions = evidence.readings[name], evidence.epsilons.y[name]
            rounding = rounding_std(evidence.row.y[name], precisions)
            # A wild outlier is rounded coarsely too, but only what the model predicts counts.
            coarsest = jnp.max(jnp.array(jax.tree.leaves(precisions), rounding.dtype))
            rounding -= _ROUNDING_STD * coarsest * jnp.abs(reading.residual)
            matters = reading.soft & (rounding * reading.inverse_std > _MATTERS**0.5)
            rows[name] = earliest(rows[name], matters.any(), evidence.row_index)
        return dataclasses.replace(self, rows=rows)

    def findings(self) -> Findings:
        return {(ROUNDED, f"y[{name!r}]"): row for name, row in self.rows.items()}


class RoundedState(Check):
    """Every move rounds the state, and the errors add up until measurements remove them.

    `error` is their variance. `variance` is the state's own, except that only measurements shrink
    it: one that noise-free dynamics take to zero says nothing of the accuracy that is needed.
    `input_row` is None if the inputs are not checked.
    """

    error: Float[Array, " k"]
    variance: Float[Array, " k"]
    rows: Int[Array, " k"]
    input_row: Int[Array, ""] | None
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def start(cls, system: System, given: Epsilons) -> Self | None:
        if system.dtype == np.float64 and not is_coarse(given.u):
            return None
        state = system.origin()[0]
        zeros = jnp.zeros(tangent_size(state), system.dtype)
        return cls(
            error=zeros,
            variance=zeros,
            rows=nowhere(len(zeros)),
            input_row=nowhere() if is_coarse(given.u) else None,
            names=coordinate_names(state),
        )

    def update(self, evidence: Evidence) -> Self:
        (before, after, added), kept = evidence.variances, evidence.variances.kept()
        row, state = evidence.row, evidence.state
        once = rounding_std(state, epsilons(state, evidence.system.dtype)) ** 2
        last = jnp.where(row.first, 0, self.variance)
        # A constant is rounded only by its corrections, and loses no more than those.
        new = jnp.where(added > 0, once, jnp.minimum(once, jnp.abs(before - after)))
        driven = jnp.abs(before - added - last) > _UNCHANGED * before
        new = jnp.where(driven, _ALIKE_STEPS * once, new)
        decay = jnp.where(before - added < last, jnp.maximum(before - added, 0) / last, 1)
        error = jnp.where(row.first, 0, (self.error * decay + new) * kept)
        error = jnp.where(row.active, error, self.error)
        variance = jnp.maximum(last * kept, after)
        unresolved = row.active & is_unresolved(error + once, variance)
        return dataclasses.replace(
            self,
            error=error,
            variance=variance,
            rows=earliest(self.rows, unresolved, evidence.row_index),
            input_row=self._input_row(evidence, jnp.maximum(last, before)),
        )

    def _input_row(self, evidence: Evidence, variance: Float[Array, " k"]) -> Array | None:
        if self.input_row is None:
            return None
        system, state, row = evidence.system, evidence.state, evidence.row

        def matters() -> Array:
            precisions = evidence.epsilons.u
            moved = effect_of_inputs(
                lambda u: system.transition(state, u, row.dt)[0], row.u, precisions
            )
            blurs_the_move = is_unresolved(moved, variance[: len(moved)]).any() & ~row.first
            return row.active & (blurs_the_move | blurs_a_sensor(system, state, row, precisions))

        # The first move is always tried, for a run without any measurement.
        due = (sum(evidence.stands_for.values()) > 0) | (evidence.row_index == 1)
        found = lax.cond(due, matters, lambda: jnp.array(False))
        return earliest(self.input_row, found, evidence.row_index)

    def findings(self) -> Findings:
        inputs = {} if self.input_row is None else {(ROUNDED, "the inputs u"): self.input_row}
        return inputs | {(ROUNDED, name): self.rows[i] for i, name in enumerate(self.names)}
