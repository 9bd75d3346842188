"""Recordings of many lengths on a few compiled shapes: padded, or cut into chunks of one size."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .tracing import namespace
from .trees import is_traced, take

T = TypeVar("T")

# Rows. Shorter runs cost too little to be worth a compilation of their own.
_SHORTEST = 256
# Rows, whose results for a small model still fit the processor's cache.
_CHUNK = 4096


def padded_length(count: int, least: int = _SHORTEST) -> int:
    """The next of two lengths per doubling, in multiples of `least`."""
    granule = least << max(((count - 1) // least).bit_length() - 2, 0)
    return max(-(-count // granule), 1) * granule


def padded(rows: T, length: int, fill: float | None = None) -> T:
    """Every array extended to `length` rows: with `fill`, or else by repeating its last row."""

    def extended(x: Any) -> Any:
        if len(x) > length:
            raise ValueError(f"cannot pad {len(x)} rows to {length}")
        if len(x) == length:
            return x
        xp, shape = namespace(x), (length - len(x), *x.shape[1:])
        more = xp.broadcast_to(x[-1:], shape) if fill is None else np.full(shape, fill, x.dtype)
        return xp.concatenate([x, more])

    return jax.tree.map(extended, rows)


def chunks(rows: T, size: int = _CHUNK, fill: float | None = None) -> Iterator[tuple[slice, T]]:
    """The range and the rows of each chunk. The last one is `padded` to the same size."""
    leaves, tree = jax.tree.flatten(rows)
    count = len(leaves[0])
    for start in range(0, count, size):
        span = slice(start, min(start + size, count))
        yield span, padded(tree.unflatten([leaf[span] for leaf in leaves]), size, fill)


def scan_chunks(
    sweep: Callable[[Any, Any], tuple[Any, PyTree]],
    carry: Any,
    rows: PyTree,
    size: int = _CHUNK,
    fill: float | None = None,
) -> PyTree:
    """The outputs of `carry, outputs = sweep(carry, chunk)` for all `chunks`, one for each row.

    `sweep` is compiled once for all lengths. The outputs are NumPy arrays unless they are traced.
    """
    count, outputs = len(jax.tree.leaves(rows)[0]), []
    for span, chunk in chunks(rows, size, fill):
        if is_traced((carry, chunk)):
            # A trace would repeat the sweep's code for every chunk, so the rest goes as one.
            outputs.append(sweep(carry, take(rows, slice(span.start, None)))[1])
            break
        carry, output = sweep(carry, chunk)
        outputs.append(output)
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts)[:count], *outputs)
