"""How the loop behaves under `vmap`, differentiation and the removal of unused results.

Each rule answers with other loops, so the transformations nest to any depth. The derivative of a
loop is the loop itself, recording its carry, and a second, linear loop that reads the record.
Reverse mode transposes that second loop into a sweep in the other direction.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax._src import checkify
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxprs_in_params
from jax.interpreters import ad, batching
from jax.interpreters import partial_eval as pe

from .loop import Loop, loop_p, run_with_scan, shape_of
from .masks import is_inexact, merge, pick


def _batch(axis: Any, operands: Any, dims: Any, *, loop: Loop) -> tuple[list[Any], list[Any]]:
    if all(dim is None for dim in dims):
        results = loop(*operands)
        return results, [None] * len(results)
    operands = [
        jnp.expand_dims(x, 0) if dim is None else jnp.moveaxis(x, dim, 0)
        for x, dim in zip(operands, dims, strict=True)
    ]
    results = dataclasses.replace(loop, batch=(axis.size, *loop.batch))(*operands)
    return results, [0] * len(results)


def prune(loop: Loop, wanted: Sequence[bool]) -> tuple[Loop, list[bool], list[bool]]:
    """The smallest loop with the wanted results, and masks of the operands and results it keeps."""
    carry, rows = list(wanted[: loop.num_carry]), list(wanted[loop.num_carry :])
    if loop.pruned and all(wanted):
        return loop, [True] * len(loop.step.in_avals), carry + rows
    while True:
        forced = [False] * loop.num_consts + carry
        forced += [False] * (len(loop.step.in_avals) - len(forced))
        jaxpr, used = pe.dce_jaxpr(loop.step.jaxpr, carry + rows, instantiate=forced)
        used_consts, used_carry, _ = loop.split_inputs(used)
        if used_carry == carry:
            break
        carry = used_carry
    step = ClosedJaxpr(jaxpr, loop.step.consts)
    smaller = Loop(step, sum(used_consts), sum(carry), loop.length, loop.reverse, loop.batch, True)
    return smaller, list(used), carry + rows


def run(loop: Loop, *operands: Any) -> list[Any]:
    """Bind a new loop without its dead code, which JAX would keep inside a `while_loop`."""
    loop, used, _ = prune(loop, [True] * len(loop.step.out_avals))
    return loop(*pick(operands, used))


def _drop_unused(wanted: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    eqn = rest[-1]  # Newer versions of JAX pass another argument before it.
    if not any(wanted):
        return [False] * len(eqn.invars), None
    loop, used, kept = prune(eqn.params["loop"], wanted)
    operands, results = pick(eqn.invars, used), pick(eqn.outvars, kept)
    return used, eqn.replace(invars=operands, outvars=results, params={"loop": loop})


def _spread(loop: Loop, moving: list[bool]) -> tuple[list[bool], list[bool]]:
    """The operands and results that may have a tangent, once it has gone round the loop."""
    jaxpr = loop.step.jaxpr
    while True:
        reached = set(pick(jaxpr.invars, moving))
        for eqn in jaxpr.eqns:
            if any(isinstance(var, Var) and var in reached for var in eqn.invars):
                reached.update(var for var in eqn.outvars if is_inexact(var.aval))
        results = [isinstance(var, Var) and var in reached for var in jaxpr.outvars]
        consts, carry, rows = loop.split_inputs(moving)
        new_carry = [old or new for old, new in zip(carry, results, strict=False)]
        if new_carry == carry:
            return moving, carry + results[loop.num_carry :]
        moving = consts + new_carry + rows


def _holds_custom_vjp(jaxpr: Any) -> bool:
    def inner(eqn: JaxprEqn) -> Any:
        is_loop = eqn.primitive is loop_p
        return [eqn.params["loop"].step.jaxpr] if is_loop else jaxprs_in_params(eqn.params)

    return any(
        eqn.primitive.name == "custom_vjp_call" or any(map(_holds_custom_vjp, inner(eqn)))
        for eqn in jaxpr.eqns
    )


def _jvp(operands: Any, tangents: Any, *, loop: Loop) -> tuple[list[Any], list[Any]]:
    moving = [type(dx) is not ad.Zero and is_inexact(dx) for dx in tangents]
    moving, moved = _spread(loop, moving)
    avals = loop.split_inputs(loop.step.in_avals)
    d_avals = [pick(*pair) for pair in zip(avals, loop.split_inputs(moving), strict=True)]

    def recording_step(consts: list[Any], carry: list[Any], rows: list[Any]) -> list[Any]:
        at = consts + carry + rows
        if not _holds_custom_vjp(loop.step.jaxpr):
            return loop.call_step(*at) + carry
        # Its forward rule takes the function's place, and that can be differentiated again.
        results, _ = jax.linearize(
            lambda *args: loop.call_step(*merge(at, moving, args)), *pick(at, moving)
        )
        return results + carry

    recording = loop.with_step(recording_step, *avals)
    recorded = run(recording, *operands)
    results, history = recorded[: len(moved)], recorded[len(moved) :]

    def tangent_step(consts: list[Any], d_carry: list[Any], rows: list[Any]) -> list[Any]:
        count = len(moving) - loop.num_consts
        at = consts[: loop.num_consts] + rows[:count]
        direction = consts[loop.num_consts :] + d_carry + rows[count:]

        def step(*args: Any) -> list[Any]:
            return pick(loop.call_step(*merge(at, moving, args)), moved)

        return jax.jvp(step, pick(at, moving), direction)[1]

    linear = loop.with_step(
        tangent_step, avals[0] + d_avals[0], d_avals[1], avals[1] + avals[2] + d_avals[2]
    )
    consts, _, rows = loop.split_inputs(operands)
    d_consts, d_carry, d_rows = (
        [ad.instantiate_zeros(dx) for dx in pick(*pair)]
        for pair in zip(loop.split_inputs(tangents), loop.split_inputs(moving), strict=True)
    )
    d_results = run(linear, *consts, *d_consts, *d_carry, *history, *rows, *d_rows)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, merge(zeros, moved, d_results)


def _transpose(cotangents: Any, *all_operands: Any, loop: Loop) -> list[Any]:
    loop, used, kept = prune(loop, [type(ct) is not ad.Zero for ct in cotangents])
    if not any(kept):
        return [None] * len(all_operands)
    operands = pick(all_operands, used)
    cotangents = [ad.instantiate_zeros(ct) for ct in pick(cotangents, kept)]
    # The carry of a linear loop is linear even where it starts from a known zero.
    const_mask, _, row_mask = loop.split_inputs([ad.is_undefined_primal(x) for x in operands])
    linear = const_mask + [True] * loop.num_carry + row_mask
    fixed = [not marked for marked in linear]
    fixed_consts, _, fixed_rows = loop.split_inputs(fixed)
    avals = loop.step.in_avals
    const_avals, carry_avals, row_avals = loop.split_inputs(avals)
    sums, num_fixed_rows = pick(const_avals, const_mask), sum(fixed_rows)

    def backward_step(consts: list[Any], carry: list[Any], rows: list[Any]) -> list[Any]:
        known = merge(avals, fixed, consts + rows[:num_fixed_rows])
        transposed = jax.linear_transpose(
            lambda *args: loop.call_step(*merge(known, linear, args)),
            *map(shape_of, pick(avals, linear)),
        )
        pulled = transposed(carry[len(sums) :] + rows[num_fixed_rows:])
        totals = [total + part for total, part in zip(carry, pulled[: len(sums)], strict=False)]
        return totals + list(pulled[len(sums) :])

    sweep = dataclasses.replace(loop, reverse=not loop.reverse).with_step(
        backward_step,
        pick(const_avals, fixed_consts),
        sums + carry_avals,
        pick(row_avals, fixed_rows) + list(loop.step.out_avals[loop.num_carry :]),
    )
    consts, _, rows = loop.split_inputs(operands)
    pulled = run(
        sweep,
        *pick(consts, fixed_consts),
        *(jnp.zeros((1,) * len(loop.batch) + aval.shape, aval.dtype) for aval in sums),
        *cotangents[: loop.num_carry],
        *pick(rows, fixed_rows),
        *cotangents[loop.num_carry :],
    )

    def sum_over_sharers(operand: Any, cotangent: Any) -> Any:
        if not ad.is_undefined_primal(operand):
            return None
        shared = [axis for axis, size in enumerate(loop.batch) if operand.aval.shape[axis] != size]
        return cotangent.sum(shared, keepdims=True) if shared else cotangent

    pulled = list(map(sum_over_sharers, pick(operands, linear), pulled))
    return merge([None] * len(used), used, merge([None] * len(linear), linear, pulled))


def _checkify(error: Any, enabled: Any, *operands: Any, loop: Loop) -> Any:
    """A kernel makes no checks, so a checked loop is a `lax.scan`."""
    jaxpr = jax.make_jaxpr(functools.partial(run_with_scan, loop=loop))(*operands)
    return checkify.checkify_jaxpr(jaxpr, enabled, error, *operands)


batching.fancy_primitive_batchers[loop_p] = _batch
ad.primitive_jvps[loop_p] = _jvp
ad.primitive_transposes[loop_p] = _transpose
pe.dce_rules[loop_p] = _drop_unused
checkify.error_checks[loop_p] = _checkify
