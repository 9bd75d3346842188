"""A pytree as a few flat vectors, as every array that a call passes costs time."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .tracing import namespace


def pack(tree: PyTree) -> Float[Any, " n"]:
    """All the arrays of a pytree as one vector of floats."""
    xp = namespace(tree)
    return xp.concatenate([xp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def unpack(packed: Float[Array | np.ndarray, "... n"], like: PyTree) -> Any:
    """Undo `pack` along the last axis, to the shapes and dtypes of `like`."""
    leaves, tree = jax.tree.flatten(like)
    parts, start, on_host = [], 0, isinstance(packed, np.ndarray)
    for leaf in leaves:
        part = packed[..., start : start + leaf.size].reshape(packed.shape[:-1] + leaf.shape)
        dtype = leaf.dtype if on_host else jax.dtypes.canonicalize_dtype(leaf.dtype)
        parts.append(part.astype(dtype, copy=False))
        start += leaf.size
    return tree.unflatten(parts)


class Layout(NamedTuple):
    """Where each array of a pytree lies: its vector's dtype, its own, its range and its shape."""

    tree: Any
    places: tuple[tuple[str, np.dtype, int, int, tuple[int, ...]], ...]

    @classmethod
    def of(cls, value: PyTree, common: np.dtype | None = None) -> "Layout":
        """With one vector of the `common` dtype, or else one vector for each dtype."""
        leaves, tree = jax.tree.flatten(value)
        ends: dict[str, int] = {}
        places = []
        for leaf in leaves:
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
            vector = (dtype if common is None else common).name
            start = ends.get(vector, 0)
            ends[vector] = start + math.prod(leaf.shape)
            places.append((vector, dtype, start, ends[vector], leaf.shape))
        return cls(tree, tuple(places))

    def sizes(self) -> dict[str, int]:
        return {vector: stop for vector, _, _, stop, _ in self.places}

    def pack(self, value: PyTree, module: Any = jnp) -> dict[str, Any]:
        pieces: dict[str, list[Array]] = {}
        for leaf, (vector, *_) in zip(jax.tree.leaves(value), self.places, strict=True):
            pieces.setdefault(vector, []).append(module.ravel(leaf).astype(vector))
        return {vector: module.concatenate(parts) for vector, parts in pieces.items()}

    def unpack(self, vectors: Mapping[str, Any]) -> PyTree:
        leaves = []
        # A stream does this for every sample, so no call is made that would change nothing.
        for vector, dtype, start, stop, shape in self.places:
            leaf = vectors[vector][start:stop]
            leaf = leaf if len(shape) == 1 else leaf.reshape(shape)
            leaves.append(leaf if leaf.dtype is dtype else leaf.astype(dtype))
        return self.tree.unflatten(leaves)

    def positions(self) -> PyTree:
        """The pytree whose arrays hold their own indices in the vector."""
        indices = [np.arange(start, stop).reshape(shape) for *_, start, stop, shape in self.places]
        return self.tree.unflatten(indices)
