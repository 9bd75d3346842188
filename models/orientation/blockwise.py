"""The model over the blocks: a filter under its watchdog, and a smoother that starts from it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float, Int

import estimation as est
from estimation import native

from .chunks import pack, unpack
from .expansion import NO_ANCHOR, Anchor, anchor, bridge
from .model import State, StrapdownModel
from .prepare import NOTHING, Row
from .rotations import IDENTITY, Flag
from .watchdog import Watchdog, review

# A twentieth of a standard deviation is about a hundredth of a degree.
_SOLVER = est.GaussNewton(max_iterations=30, tolerance=0.05, exact_curvature=False)
_NO_STATE = State(np.zeros(3), IDENTITY, np.zeros(2), np.zeros(()))

Packed = Float[Any, "rows n"]


class Memory(NamedTuple):
    """`frame` is the filter's latest, and `started` says whether it has seen gravity yet."""

    filter: est.FilterState
    watchdog: Watchdog
    frame: SO3
    started: Flag

    @classmethod
    def start(cls, model: StrapdownModel) -> "Memory":
        return cls(est.init_filter(model), Watchdog.start(), IDENTITY, np.False_)


class Filtered(NamedTuple):
    """The anchor and the state are packed. `cause` is that of the first failure so far."""

    anchor: Float[Any, "... n"]
    state: Float[Any, "... m"]
    searching: Bool[Any, "..."]
    cause: Int[Any, "..."]


def filter_step(model: StrapdownModel, last: Memory, row: Row) -> tuple[Memory, Filtered]:
    watchdog, u, searching = review(last.watchdog, last.frame, row.block, row.gyr)
    state, run = est.step_filter(model, last.filter, u.duration, row.measurements(), u, throw=False)
    started = last.started | u.level
    x = run.mean._replace(frame=watchdog.correction.inverse() @ run.mean.frame)
    at = anchor(model, x, run.cov, row.block, started)
    filtered = Filtered(pack(at), pack(x), searching, run.status.code)
    return Memory(state, watchdog, run.mean.frame, started), filtered


@est.cached_jit
def first_memory(model: StrapdownModel) -> Array:
    return pack(Memory.start(model))


@est.cached_jit
def filter_rows(model: StrapdownModel, memory: Array, rows: Packed) -> tuple[Array, Filtered]:
    like = Memory.start(model)

    def visit(last: Array, row: Array) -> tuple[Array, Filtered]:
        memory, filtered = filter_step(model, unpack(last, like), unpack(row, NOTHING))
        return pack(memory), filtered

    return native.scan(visit, memory, rows)


@est.cached_jit
def smooth_rows(
    model: StrapdownModel,
    rows: Packed,
    active: Bool[Any, " rows"],
    filtered: Filtered,
    hold_cov: bool = False,
) -> tuple[Packed, est.Status]:
    """The anchors of the MAP trajectory. The watchdog only shapes the first guess.

    `hold_cov` leaves out the covariance's derivative, which costs more than all the rest.
    """
    row, index = unpack(rows, NOTHING), jnp.arange(len(rows))
    data = eqx.tree_at(lambda d: d.active, est.Data(index, row.measurements(), row.block), active)
    # The rows of a search, and the fresh start before it, begin from what it found.
    early = jnp.append(filtered.searching[1:], False)
    found = jax.lax.cummin(jnp.where(early, len(rows), index), reverse=True)
    guess = unpack(filtered.state[found], _NO_STATE)
    run = est.smooth(model, data, _SOLVER, initial=guess, throw=False)

    def visit(there: tuple[Anchor, Any], here: tuple) -> tuple[tuple[Anchor, Any], Array]:
        at = anchor(model, *here)
        return (at, here[2]), pack(bridge(at, *there))

    cov = jax.lax.stop_gradient(run.cov) if hold_cov else run.cov
    columns = (run.mean, cov[:, :6, :6], row.block, jnp.cumsum(row.block.level) > 0)
    after_end = (NO_ANCHOR, NOTHING.block)
    return native.scan(visit, after_end, columns, reverse=True)[1], run.status
