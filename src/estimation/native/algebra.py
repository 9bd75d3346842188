"""Small dense linear algebra, unrolled over symbolic scalars."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Result, Symbols, begun_at_zero, each, swap_if
from .graph import MAX_NODES, Unsupported


def _dot_general(out: Result, a: Symbols, b: Symbols, *, dimension_numbers: Any, **_: Any) -> Any:
    def matrices(x: Symbols, summed: Any, batch: Any) -> Symbols:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        shape = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        x = x.transpose(*batch, *free, *summed).reshape(shape)
        return each(lambda value: out.graph.convert(value, out.dtype), x)

    if not (a.size and b.size):
        return out.full(0)
    summed, batch = dimension_numbers
    a, b = matrices(a, summed[0], batch[0]), matrices(b, summed[1], batch[1])
    if a.size * b.shape[1] > MAX_NODES:
        raise Unsupported(f"a matrix product in the step has over {MAX_NODES:,} terms")
    return begun_at_zero(a @ b.swapaxes(1, 2), a.shape[2]).reshape(out.shape)


def _cholesky(out: Result, a: Symbols) -> Symbols:
    factors = out.full(0)
    for batch in np.ndindex(a.shape[:-2]):
        rest, factor, pivots = a[batch].copy(), factors[batch], []
        for j in range(len(rest)):
            pivots.append(rest[j, j])
            factor[j, j] = rest[j, j].apply("sqrt")
            below = factor[j + 1 :, j] = rest[j + 1 :, j] * (out.literal(1) / factor[j, j])
            rest[j + 1 :, j + 1 :] -= np.outer(below, below)
        # Like LAPACK's route, a failure anywhere makes the whole factor NaN.
        failed = out.literal(0)
        for pivot in pivots:
            failed = out.literal(0).apply("lt", pivot).select(failed, out.literal(math.nan))
        factor += failed
    return factors


def _triangular_solve(_: Result, a: Symbols, b: Symbols, **params: Any) -> Symbols:
    lower, solution = params["lower"], b.copy()
    if params["transpose_a"] == params["left_side"]:
        a, lower = a.swapaxes(-1, -2), not lower
    x = solution if params["left_side"] else solution.swapaxes(-1, -2)
    order = list(range(a.shape[-1]))[:: 1 if lower else -1]
    for position, i in enumerate(order):
        for j in order[:position]:
            x[..., i, :] -= a[..., i, j, None] * x[..., j, :]
        if not params["unit_diagonal"]:
            x[..., i, :] /= a[..., i, i, None]
    return solution


def _lu(out: Result, a: Symbols) -> list[Symbols]:
    """Gaussian elimination with partial pivoting: the factors, the swaps and the permutation."""

    def index(i: int) -> Any:
        return out.graph.literal(i, np.dtype(np.int32))

    *batch_shape, rows, columns = a.shape
    order = np.broadcast_to(each(index, np.arange(rows)), (*batch_shape, rows))
    work = np.concatenate([a, order[..., None]], axis=-1)
    swaps = np.empty((*batch_shape, min(rows, columns)), dtype=object)
    for batch in np.ndindex(*batch_shape):
        matrix = work[batch]
        for j in range(min(rows, columns)):
            largest, pivot = matrix[j, j].apply("abs"), index(j)
            for i in range(j + 1, rows):
                size = matrix[i, j].apply("abs")
                larger = largest.apply("lt", size)
                largest, pivot = larger.select(size, largest), larger.select(index(i), pivot)
            swaps[(*batch, j)] = pivot
            for i in range(j + 1, rows):
                swap_if(pivot.apply("eq", i), matrix, i, j)
            matrix[j + 1 :, j] /= matrix[j, j].apply("eq", 0).select(out.literal(1), matrix[j, j])
            matrix[j + 1 :, j + 1 : -1] -= np.outer(matrix[j + 1 :, j], matrix[j, j + 1 : -1])
    return [work[..., :-1], swaps, work[..., -1]]


RULES: dict[str, Callable[..., Any]] = {
    "cholesky": _cholesky,
    "dot_general": _dot_general,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
