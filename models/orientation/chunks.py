"""Loops in chunks of one size.

Chunks share their compiled code whatever the recording's length, and they fit the cache.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

CHUNK = 4096


def pack(tree: PyTree) -> Float[Array, " n"]:
    """One vector for a whole pytree: each array that crosses a call has its own overhead."""
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def flat(tree: PyTree) -> np.ndarray:
    """`pack`, on the host."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def unpack(packed: Array | np.ndarray, like: PyTree) -> Any:
    """Undo `pack` along the last axis."""
    leaves, tree = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        part = packed[..., start : start + leaf.size].reshape(packed.shape[:-1] + leaf.shape)
        parts.append(part.astype(leaf.dtype, copy=False))
        start += leaf.size
    return tree.unflatten(parts)


def padded(rows: Any, length: int) -> Any:
    """Filled up with zeros."""
    if len(rows) == length:
        return rows
    module = jnp if isinstance(rows, jax.core.Tracer) else np
    return module.concatenate([rows, np.zeros((length - len(rows), *rows.shape[1:]), rows.dtype)])


def chunks(rows: PyTree, size: int = CHUNK) -> Iterator[tuple[slice, PyTree]]:
    """The range and the rows of each chunk. The last is filled up with zeros."""
    leaves, tree = jax.tree.flatten(rows)
    count = len(leaves[0])
    for start in range(0, count, size):
        span = slice(start, min(start + size, count))
        yield span, tree.unflatten([padded(leaf[span], size) for leaf in leaves])


def scan_chunks(
    sweep: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: PyTree, size: int = CHUNK
) -> Any:
    """The outputs of a scan, chunk by chunk: in NumPy, unless they are traced."""
    count, parts = 0, []
    for span, part in chunks(rows, size):
        carry, output = sweep(carry, part)
        count = span.stop
        parts.append(output)

    def join(*pieces: Array) -> Array | np.ndarray:
        return (jnp if isinstance(pieces[0], jax.core.Tracer) else np).concatenate(pieces)[:count]

    return jax.tree.map(join, *parts)
