"""Choose between the compiled kernel and `lax.scan` when JAX lowers a loop for a platform."""

import functools
import inspect
import math
import traceback
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir

from . import health, runtime
from .emit import emit
from .graph import NotUnderstood, Unsupported
from .handler import SIZES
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
    try:
        # With a single step there is nothing to gain from hoisting, and branches to lose.
        program = schedule(*scalarize(loop.step), loop.num_consts if loop.length > 1 else 0)
    except Unsupported:
        raise
    except Exception as error:
        raise NotUnderstood(health.describe(error)) from error
    if program.operations > MAX_OPERATIONS:
        raise Unsupported(f"the step unrolls to {program.operations:,} operations")
    return program


def pays(program: Schedule, steps: int) -> bool:
    """Whether careful code generation is worth its time."""
    return steps >= _STEPS_THAT_PAY or (program.operations <= _ALWAYS_OPTIMISED and not _hurried())


def _hurried() -> bool:
    return bool(jax.config.values.get("jax_disable_most_optimizations"))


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


def _run_kernel(*operands: Any, loop: Loop) -> list[Any]:
    varies = tuple(tuple(size > 1 for size in x.shape[: len(loop.batch)]) for x in operands)
    target, operations, blocks = _compile(loop, varies)
    members = math.prod(loop.batch)
    worthwhile = 1 + blocks * loop.length * operations // _OPERATIONS_PER_THREAD
    threads = min(runtime.available_threads(), blocks, worthwhile)
    grain = max(1, blocks // (16 * threads))
    sizes = dict(blocks=blocks, threads=threads, grain=grain, length=loop.length, members=members)
    header = np.array([*(sizes[name] for name in SIZES), *loop.batch], np.int32)
    results = [shape_of(aval) for aval in result_types(loop=loop)]
    return list(jax.ffi.ffi_call(target, results)(header, *operands))


def _export_allows_kernels() -> bool:
    """Whether the export under way was told to allow kernels, which exist in this process only.

    JAX does not tell a lowering rule, so the answer is read from the arguments of the export.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        in_export = frame.f_globals.get("__name__", "").startswith("jax._src.export")
        if in_export and "disabled_checks" in frame.f_locals:
            names = (check.is_custom_call() for check in frame.f_locals["disabled_checks"])
            return any(name and name.startswith(runtime.PREFIX) for name in names)
    return False


def _lower_for_cpu(ctx: Any, *operands: Any, loop: Loop) -> Any:
    try:
        exporting = ctx.module_context.lowering_parameters.for_export
        if not health.obstacle() and (not exporting or _export_allows_kernels()):
            return mlir.lower_fun(_run_kernel)(ctx, *operands, loop=loop)
    except health.FallbackWarning:
        raise
    except Exception as error:
        give_way(error)
    return mlir.lower_fun(run_with_scan)(ctx, *operands, loop=loop)


def give_way(error: Exception) -> None:
    """Tell why a loop is left to `lax.scan`, unless its step is simply not one that is compiled."""
    if isinstance(error, NotUnderstood) or health.is_testing():
        health.warn(error, "a step could not be translated")
    elif not isinstance(error, Unsupported):
        health.turn_off(error, "a kernel could not be built")


mlir.register_lowering(loop_p, mlir.lower_fun(run_with_scan))
mlir.register_lowering(loop_p, _lower_for_cpu, platform="cpu")
