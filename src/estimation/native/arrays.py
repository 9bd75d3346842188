"""JAX's shape, indexing and reduction primitives, on NumPy arrays of symbolic scalars.

A rule takes the equation's first result type, its operands and its parameters.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from . import signs
from .graph import BOOL, Graph, Scalar, Unsupported

Symbols = np.ndarray
Index = tuple[int, ...]


class Result(NamedTuple):
    """What a rule must produce, and the graph to build it in."""

    graph: Graph
    shape: tuple[int, ...]
    dtype: np.dtype

    def literal(self, value: Any) -> Scalar:
        return self.graph.literal(value, self.dtype)

    def full(self, value: Any) -> Symbols:
        return np.full(self.shape, self.literal(value), dtype=object)


def each(function: Callable[..., Scalar], *arrays: Any) -> Symbols:
    """Apply a scalar function with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _broadcast(out: Result, x: Symbols, *, broadcast_dimensions: Index, **_: Any) -> Symbols:
    shape = [1] * len(out.shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        shape[axis] = size
    return np.broadcast_to(x.transpose(np.argsort(broadcast_dimensions)).reshape(shape), out.shape)


def _slice(
    _: Result, x: Symbols, *, start_indices: Index, limit_indices: Index, strides: Index | None
) -> Symbols:
    return x[tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim))]


def _pad(out: Result, x: Symbols, fill: Symbols, *, padding_config: Sequence[Index]) -> Symbols:
    padded = np.full(out.shape, fill.item(), dtype=object)
    for index in np.ndindex(x.shape):
        target = [
            low + i * (gap + 1) for i, (low, _, gap) in zip(index, padding_config, strict=True)
        ]
        if all(0 <= i < size for i, size in zip(target, out.shape, strict=True)):
            padded[tuple(target)] = x[index]
    return padded


def _rows(x: Symbols, axes: Index) -> Symbols:
    """One row for each element of a reduction over `axes`."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    count = int(np.prod([x.shape[axis] for axis in kept]))
    return x.transpose(*kept, *axes).reshape(count, x.size // max(count, 1))


def _reduce(op: str, empty: Any, out: Result, x: Symbols, *, axes: Index, **_: Any) -> Symbols:
    if not x.size:
        return out.full(empty if out.dtype.kind == "f" else _integer_identity(op, out.dtype))
    rows = _rows(x, axes)
    totals = np.array([functools.reduce(lambda a, b: a.apply(op, b), row) for row in rows], object)
    return (begun_at_zero(totals, rows.shape[1]) if op == "add" else totals).reshape(out.shape)


def _integer_identity(op: str, dtype: np.dtype) -> int:
    low, high = (0, 1) if dtype == BOOL else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return {"add": 0, "mul": 1, "max": low, "min": high, "and": low | high, "or": 0}[op]


def begun_at_zero(sums: Symbols, terms: int) -> Symbols:
    """XLA adds several terms to +0, so their sum is never -0."""

    def begin(total: Scalar) -> Scalar:
        total = total + 0
        # Adding it now costs one operation; later, all that follows might be needed twice.
        is_real_sum = total.node.op in ("add", "sub")
        return Scalar(signs.exact(total), total.taint) if is_real_sum else total

    return each(begin, sums) if terms > 1 else sums


def _accumulate(op: str, _: Result, x: Symbols, *, axis: int, reverse: bool) -> Symbols:
    flip = functools.partial(np.flip, axis=axis) if reverse else lambda x: x
    totals = flip(np.frompyfunc(lambda a, b: a.apply(op, b), 2, 1).accumulate(flip(x), axis))
    return begun_at_zero(totals, x.shape[axis]) if op == "add" else totals


def _precedes(a: Scalar, b: Scalar) -> Scalar:
    """The order of sorting: ascending, with NaN last."""
    return a.apply("lt", b).apply("or", b.apply("ne", b).apply("and", a.apply("eq", a)))


def _arg_extreme(sign: int, out: Result, x: Symbols, *, axes: Index, **_: Any) -> Symbols:
    found = []
    for row in _rows(x, axes):
        best, where = row[0], out.literal(0)
        for position, value in enumerate(row[1:], 1):
            better = best.apply("lt", value) if sign > 0 else value.apply("lt", best)
            first_nan = value.apply("ne", value).apply("and", best.apply("eq", best))
            better = better.apply("or", first_nan)
            best, where = better.select(value, best), better.select(out.literal(position), where)
        found.append(where)
    return np.array(found, dtype=object).reshape(out.shape)


def swap_if(condition: Any, rows: Symbols, i: int, j: int) -> None:
    """Exchange two rows in place where `condition` holds."""
    rows[i], rows[j] = (
        each(Scalar.select, condition, rows[a], rows[b]) for a, b in ((j, i), (i, j))
    )


def _sort(_: Result, *xs: Symbols, dimension: int, num_keys: int, **__: Any) -> list[Symbols]:
    if num_keys != 1:
        raise Unsupported("the step sorts by several keys")
    rows = np.stack([np.moveaxis(x, dimension, 0) for x in xs], axis=1)
    for end in range(1, len(rows)):
        for i in range(end, 0, -1):
            swap_if(each(_precedes, rows[i, 0], rows[i - 1, 0]), rows, i, i - 1)
    return [np.moveaxis(rows[:, k], 0, dimension) for k in range(len(xs))]


def _placements(
    graph: Graph, starts: Sequence[Scalar], limits: Sequence[int], clip: bool
) -> Iterator[tuple[Index, Scalar]]:
    """Every position that a window may start at, with the condition that it does."""
    always: Scalar = graph.literal(True, BOOL)
    options = []
    for start, limit in zip(starts, limits, strict=True):
        # A small integer cannot reach, or even name, every position.
        limit = min(limit, np.iinfo(start.node.dtype).max)
        if clip:
            start = start.apply("max", 0).apply("min", limit)
        if start.known is None:
            options.append([(i, start.apply("eq", i)) for i in range(limit + 1)])
        else:
            options.append([(int(start.known), always)] if 0 <= start.known <= limit else [])
    for choice in itertools.product(*options):
        conditions = (condition for _, condition in choice)
        chosen = functools.reduce(lambda a, b: a.apply("and", b), conditions, always)
        yield tuple(i for i, _ in choice), chosen


def _windows(
    graph: Graph, shape: Index, sizes: Index, starts: Sequence[Scalar], clip: bool = True
) -> Iterator[tuple[Any, Scalar]]:
    limits = [whole - size for whole, size in zip(shape, sizes, strict=True)]
    for corner, chosen in _placements(graph, starts, limits, clip):
        yield (*(slice(i, i + size) for i, size in zip(corner, sizes, strict=True)), ...), chosen


def _read(
    graph: Graph, x: Symbols, sizes: Index, starts: Sequence[Scalar], fill: Scalar | None = None
) -> Symbols:
    """A window of `x`. Out of bounds it is moved inside, or is `fill` if that is given."""
    value = None if fill is None else np.full(sizes, fill, dtype=object)
    for window, chosen in _windows(graph, x.shape, sizes, starts, clip=fill is None):
        value = x[window] if value is None else each(chosen.select, x[window], value)
    assert value is not None
    return value


def _update_slice(out: Result, x: Symbols, update: Symbols, *starts: Symbols) -> Symbols:
    x = x.copy()
    for window, chosen in _windows(out.graph, x.shape, update.shape, [s.item() for s in starts]):
        x[window] = each(chosen.select, update, x[window])
    return x


def _starts(
    graph: Graph, rank: int, indices: Symbols, indexed: Index, batched: Index, sources: Index
) -> Iterator[tuple[Index, list[Scalar]]]:
    """The corner in the operand of each window of a gather or scatter."""
    integer = np.dtype(np.int32)
    for position in np.ndindex(indices.shape[:-1]):
        corner: list[Scalar] = [graph.literal(0, integer)] * rank
        for axis, start in zip(indexed, indices[position], strict=True):
            corner[axis] = start
        for axis, source in zip(batched, sources, strict=True):
            corner[axis] = graph.literal(position[source], integer)
        yield position, corner


def _gather(out: Result, x: Symbols, indices: Symbols, **params: Any) -> Symbols:
    dims, fill = params["dimension_numbers"], None
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        fill = out.literal(params["fill_value"])
    gathered = np.empty(out.shape, dtype=object)
    by_window = np.moveaxis(gathered, dims.offset_dims, range(-len(dims.offset_dims), 0))
    axes = (dims.start_index_map, dims.operand_batching_dims, dims.start_indices_batching_dims)
    for position, corner in _starts(out.graph, x.ndim, indices, *axes):
        target = by_window[_whole(position)]
        target[...] = _read(out.graph, x, params["slice_sizes"], corner, fill).reshape(target.shape)
    return gathered


def _whole(position: tuple[int, ...]) -> Any:
    """An index that gives a view, even where it leaves no axis."""
    return (*position, ...)


def _scatter(
    op: str | None, out: Result, x: Symbols, indices: Symbols, updates: Symbols, **params: Any
) -> Symbols:
    dims, x = params["dimension_numbers"], x.copy()
    if op is None and params["update_jaxpr"] is not None:
        raise Unsupported("the step scatters with a function of its own")
    clip = params["mode"] == lax.GatherScatterMode.CLIP
    window_dims = dims.update_window_dims
    by_window = np.moveaxis(updates, window_dims, range(-len(window_dims), 0))
    batched = (dims.operand_batching_dims, dims.scatter_indices_batching_dims)
    indexed = dims.scatter_dims_to_operand_dims
    for position, corner in _starts(out.graph, x.ndim, indices, indexed, *batched):
        update = by_window[_whole(position)]
        update = np.expand_dims(update, (*dims.inserted_window_dims, *batched[0]))
        for window, chosen in _windows(out.graph, x.shape, update.shape, corner, clip):
            new = update if op is None else each(lambda a, b: a.apply(op, b), x[window], update)
            x[window] = each(chosen.select, new, x[window])
    return x


def _reshape(out: Result, x: Symbols, *, dimensions: Index | None, **_: Any) -> Symbols:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(out.shape)


_REDUCTIONS = {
    "sum": ("add", 0),
    "prod": ("mul", 1),
    "max": ("max", -np.inf),
    "min": ("min", np.inf),
    "and": ("and", True),
    "or": ("or", False),
}

RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": functools.partial(_reduce, *how) for name, how in _REDUCTIONS.items()},
    **{
        f"cum{name}": functools.partial(_accumulate, _REDUCTIONS[name][0])
        for name in ("sum", "prod", "max", "min")
    },
    **{
        f"scatter{separator}{op}": functools.partial(_scatter, op)
        for op in ("add", "sub", "mul", "min", "max")
        for separator in "-_"
    },
    **dict.fromkeys(("copy", "stop_gradient", "name", "real", "conj"), lambda _, x, **__: x),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda _, *xs, **__: list(xs)),
    "argmax": functools.partial(_arg_extreme, 1),
    "argmin": functools.partial(_arg_extreme, -1),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, *xs, dimension: np.concatenate(xs, dimension),
    "dynamic_slice": lambda out, x, *at, **_: _read(
        out.graph, x, out.shape, [i.item() for i in at]
    ),
    "dynamic_update_slice": _update_slice,
    **dict.fromkeys(("empty", "empty2"), lambda out, **_: out.full(0)),
    "gather": _gather,
    "iota": lambda out, dimension, **_: each(out.literal, np.indices(out.shape)[dimension]),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda _, x, dimensions: np.flip(x, tuple(dimensions)),
    "scatter": functools.partial(_scatter, None),
    "slice": _slice,
    "sort": _sort,
    "split": lambda _, x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda out, x, **_: x.reshape(out.shape),
    "stack": lambda _, *xs, axis: np.stack(xs, axis),
    "tile": lambda _, x, reps: np.tile(x, reps),
    "transpose": lambda _, x, permutation: x.transpose(permutation),
    "unstack": lambda _, x, axis: list(np.moveaxis(x, axis, 0)),
}
