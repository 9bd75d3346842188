"""Steps of any optax optimiser on an objective that is evaluated from the host.

A line search calls its objective from inside compiled code, which would compile the estimator's
gradient again at each place. Here it reads a table instead. When it asks for a point that the
table lacks, the host evaluates that point and runs the update, which is cheap, again.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .objective import Evaluation, Objective

_HALVINGS = 12
_TABLE_ROWS = 32


@functools.cache
def _lbfgs(size: int) -> optax.GradientTransformation:
    # One long step can take a scale so near zero that no gradient brings it back.
    cautious = optax.clip_by_global_norm(max(1.5, math.sqrt(size)))
    search = optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one")
    return optax.lbfgs(linesearch=optax.chain(cautious, search))


def default_adam(updates: int) -> optax.GradientTransformation:
    # The short memory forgets the huge gradients of a poor start.
    return optax.adam(optax.cosine_decay_schedule(0.1, max(updates, 1), 0.01), b2=0.9, eps=1e-30)


class _Table(NamedTuple):
    """The first row is the current point. Unused rows are NaN."""

    points: Float[Any, "rows n"]
    values: Float[Any, " rows"]
    gradients: Float[Any, "rows n"]


@eqx.filter_jit
def _update(optimizer: Any, state: Any, table: _Table) -> tuple[Array, Any, Array]:
    """The update, the next state, and the first point asked for in vain, or else NaN."""
    wanted = jax.new_ref(jnp.full_like(table.points[0], jnp.nan))

    def look_up(point: Array) -> Array:
        fixed = jax.lax.stop_gradient(point)
        matches = jnp.all(table.points == fixed, axis=1)
        wanted[...] = jnp.where(~matches.any() & jnp.isnan(wanted[...]), fixed, wanted[...])
        row = jnp.argmax(matches)
        return table.values[row] + table.gradients[row] @ (point - fixed)

    point, value, gradient = (column[0] for column in table)
    update, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=look_up
    )
    return update, state, wanted[...]


@eqx.filter_jit
def _init(optimizer: Any, offsets: Array | np.ndarray) -> Any:
    # Weak types would compile the first update separately.
    return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), optimizer.init(offsets))


class Stepper:
    """An optimiser and its state. The default is L-BFGS, whatever the units of the loss."""

    def __init__(
        self, optimizer: optax.GradientTransformation | None, offsets: np.ndarray, at: Evaluation
    ) -> None:
        # On a plateau the gradient may be so small that the loss would overflow in its units.
        least = float(np.finfo(offsets.dtype).eps) * abs(at.value)
        self._unit = 1.0 if optimizer else max(math.hypot(*at.gradient), least) or 1.0
        self._optimizer = optimizer or _lbfgs(offsets.size)
        self._state = _init(self._optimizer, offsets)
        self.blocked = False  # whether the last step met a loss that is not finite

    def step(self, objective: Objective, offsets: np.ndarray) -> np.ndarray | None:
        """The next point, or None if the loss is not finite anywhere along the step."""
        if not objective(offsets).finite:
            return None
        rows, wanted, self.blocked = [], offsets, False
        while np.isfinite(wanted).all():
            at = objective(wanted)
            self.blocked |= not at.finite
            rows.append((wanted, at.value / self._unit, at.gradient / self._unit))
            update, state, point = _update(self._optimizer, self._state, _table(rows))
            wanted = np.asarray(point)
        self._state = state
        for halvings in range(_HALVINGS):
            moved = offsets + np.asarray(update, offsets.dtype) / 2**halvings
            # The search's last trial is this point but for rounding, and is already evaluated.
            rounding = 4 * np.finfo(moved.dtype).eps * (np.abs(offsets) + np.abs(moved))
            if (np.abs(moved - rows[-1][0]) <= rounding).all():
                moved = rows[-1][0]
            if objective(moved).finite:
                return moved
            self.blocked = True
        return None


def _table(rows: list[tuple[np.ndarray, float, np.ndarray]]) -> _Table:
    blank = tuple(np.full_like(cell, np.nan) for cell in rows[0])
    filled = rows + [blank] * (-len(rows) % _TABLE_ROWS)
    return _Table(*(np.array(column, rows[0][0].dtype) for column in zip(*filled, strict=True)))
