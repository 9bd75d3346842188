"""The model over the blocks: a filter under its watchdog, and a smoother that starts from it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

import estimation as est
from estimation import native
from estimation.arrays import (
    is_traced,
    on_host,
    pack,
    padded,
    padded_length,
    scan_chunks,
    stop_gradient,
    unpack,
)

from .conditions import Block
from .expansion import NO_ANCHOR, Anchor, PackedAnchor, anchor, bridge, expand
from .frames import identity
from .model import State, StrapdownModel
from .prepare import NOTHING, Blocks
from .result import SUCCESS, Estimate, first_failure
from .watchdog import FILTER

# In standard deviations. At five times this, the gradient can be 7 % from the result's own slope.
_SOLVER = est.GaussNewton(max_iterations=30, tolerance=0.01, exact_curvature=False)
_FILTER_CHUNK, _SHORTEST_SMOOTH = 512, 512  # blocks
NO_STATE = State(np.zeros(3), identity(), np.zeros(2), np.zeros(()))

Packed = Float[Any, "rows n"]


class Filtered(NamedTuple):
    """The anchor and the state are packed. `cause` is that of the first failure so far."""

    anchor: Any
    state: Float[Any, "... m"]
    searching: Bool[Any, "..."]
    cause: Int[Any, "..."]


def _start(model: StrapdownModel) -> est.FilterState:
    return est.init_filter(model, FILTER, u=Block.empty())


@est.cached_jit
def _first_memory(model: StrapdownModel) -> Array:
    return pack(_start(model))


@est.cached_jit
def _filter_rows(model: StrapdownModel, memory: Array, rows: Packed) -> tuple[Array, Filtered]:
    like = _start(model)

    def visit(last: Array, packed: Array) -> tuple[Array, Filtered]:
        row = unpack(packed, NOTHING)
        u, y = row.block, row.measurements()
        state, run = est.step_filter(model, unpack(last, like), u.duration, y, u, throw=False)
        # During a search for the tilt, the watchdog keeps the force from the filter.
        searching = u.force.any() & (u.duration > 0) & jnp.isnan(run.innovations["velocity"][0])
        at = anchor(model, run.mean, run.cov, u)
        return pack(state), Filtered(at.packed(), pack(run.mean), searching, run.status.code)

    return native.scan(visit, memory, rows)


@est.cached_jit
def _smooth_rows(
    model: StrapdownModel,
    rows: Packed,
    active: Bool[Any, " rows"],
    filtered: Filtered,
    solver: est.GaussNewton,
    hold_cov: bool,
) -> tuple[PackedAnchor, est.Status]:
    """The anchors of the MAP trajectory. The watchdog only shapes the first guess."""
    row, index = unpack(rows, NOTHING), jnp.arange(len(rows))
    data = eqx.tree_at(lambda d: d.active, est.Data(index, row.measurements(), row.block), active)
    # The rows of a search, and the fresh start before it, begin from what it found.
    early = filtered.searching | jnp.append(filtered.searching[1:], False)
    found = jax.lax.cummin(jnp.where(early, len(rows) - 1, index), reverse=True)
    guess = unpack(filtered.state[found], NO_STATE)
    run = est.smooth(model, data, solver, initial=guess, throw=False)

    def visit(there: tuple[Anchor, Any], here: tuple) -> tuple[tuple[Anchor, Any], PackedAnchor]:
        at = anchor(model, *here)
        return (at, here[2]), bridge(at, *there).packed()

    cov = jax.lax.stop_gradient(run.cov) if hold_cov else run.cov
    columns, after_end = (
        (run.mean, cov[:, :6, :6], row.block),
        (jax.tree.map(np.array, NO_ANCHOR), Block.empty()),
    )
    return native.scan(visit, after_end, columns, reverse=True)[1], run.status


def run(model: StrapdownModel, blocks: Blocks, causal: bool, hold_cov: bool = False) -> Estimate:
    """`hold_cov` leaves out the derivative of the smoother's covariance, which costs the most."""
    # The smoother's derivative does not depend on where it starts.
    first, rows = (model, blocks.rows) if causal else _constant((model, blocks.rows))
    sweep = functools.partial(_filter_rows, first)
    filtered = scan_chunks(sweep, _first_memory(first), rows, _FILTER_CHUNK, fill=0)
    anchors, status = filtered.anchor, first_failure(filtered.cause)
    if not causal:
        length = padded_length(len(rows), _SHORTEST_SMOOTH)
        rows, active = padded((blocks.rows, blocks.active), length, fill=0)
        guide = padded(filtered._replace(anchor=None), length)
        anchors, solved = _smooth_rows(model, rows, active, guide, _SOLVER, hold_cov)
        status = on_host(solved) if status is SUCCESS else status.then(on_host(solved))
    return dataclasses.replace(
        expand(model, anchors, blocks),
        status=status,
        model=model,
        data=blocks.data(),
        method=FILTER if causal else _SOLVER,
    )


def _constant(tree: Any) -> Any:
    return (
        tree
        if not is_traced(tree)
        else jax.tree.map(lambda x: stop_gradient(x) if is_traced(x) else x, tree)
    )
