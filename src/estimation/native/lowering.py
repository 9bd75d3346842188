"""Choose between the compiled kernel and `lax.scan` when JAX lowers a loop for a platform."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir

from . import runtime
from .emit import SIZES, emit
from .graph import Unsupported
from .loop import Loop, loop_p, result_types, run_with_scan, shape_of
from .scalarize import scalarize
from .schedule import Schedule, schedule

# Beyond this, the code no longer fits the caches, and XLA's matrix routines are as fast.
MAX_OPERATIONS = 150_000
# Careful code generation runs twice as fast as the quick kind, and takes ten times as long.
_ALWAYS_OPTIMISED, _STEPS_THAT_PAY = 20_000, 50_000
# Starting a thread takes about as long as this many operations.
_OPERATIONS_PER_THREAD = 400_000


def plan(loop: Loop) -> Schedule:
    """The scalar program of a loop. Raises `Unsupported` if it is left to `lax.scan`."""
    if 0 in loop.batch:
        raise Unsupported("the batch is empty")
    # With a single step there is nothing to gain from hoisting, and branches to lose.
    program = schedule(*scalarize(loop.step), loop.num_consts if loop.length > 1 else 0)
    if program.operations > MAX_OPERATIONS:
        raise Unsupported(f"the step unrolls to {program.operations:,} operations")
    return program


def pays(program: Schedule, steps: int) -> bool:
    """Whether careful code generation is worth its time."""
    return program.operations <= _ALWAYS_OPTIMISED or steps >= _STEPS_THAT_PAY


def lane_count(loop: Loop) -> int:
    if math.prod(loop.batch) == 1:
        return 1
    avals = (*loop.step.in_avals, *loop.step.out_avals)
    widest = max((aval.dtype.itemsize for aval in avals if aval.dtype.kind == "f"), default=8)
    return runtime.vector_bytes() // widest


@functools.lru_cache(maxsize=32)
def _compile(loop: Loop, varies: tuple[tuple[bool, ...], ...]) -> tuple[str, int, int]:
    """The kernel's name, its operations a step, and the number of blocks of lanes."""
    program, lanes = plan(loop), lane_count(loop)
    blocks = -(-math.prod(loop.batch) // lanes)
    kernel = emit(loop, program, varies, lanes)
    return runtime.register(kernel, pays(program, blocks * loop.length)), program.operations, blocks


def _run_on_cpu(*operands: Any, loop: Loop) -> list[Any]:
    varies = tuple(tuple(size > 1 for size in x.shape[: len(loop.batch)]) for x in operands)
    try:
        target, operations, blocks = _compile(loop, varies)
    except Unsupported:
        return run_with_scan(*operands, loop=loop)
    members = math.prod(loop.batch)
    worthwhile = 1 + blocks * loop.length * operations // _OPERATIONS_PER_THREAD
    threads = min(runtime.available_threads(), blocks, worthwhile)
    grain = max(1, blocks // (16 * threads))
    sizes = dict(blocks=blocks, threads=threads, grain=grain, length=loop.length, members=members)
    header = np.array([*(sizes[name] for name in SIZES), *loop.batch], np.int32)
    results = [shape_of(aval) for aval in result_types(loop=loop)]
    return list(jax.ffi.ffi_call(target, results)(header, *operands))


def register() -> None:
    mlir.register_lowering(loop_p, mlir.lower_fun(run_with_scan))
    mlir.register_lowering(loop_p, mlir.lower_fun(_run_on_cpu), platform="cpu")
