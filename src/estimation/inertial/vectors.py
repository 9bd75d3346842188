"""Vectors along the last axis, with values and derivatives that are finite at zero."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from ..arrays import namespace

# NumPy's arrays or JAX's.
Vectors: TypeAlias = Float[Any, "... 3"]
Scalars: TypeAlias = Float[Any, "..."]


def floats(values: Any) -> Any:
    """A floating array: JAX's stay JAX's, and all else is NumPy's float64, with NaN if masked."""
    xp = namespace(values)
    if xp is np:
        return np.asarray(np.ma.filled(np.asanyarray(values, float), np.nan))
    array = xp.asarray(values)
    return array if xp.issubdtype(array.dtype, xp.floating) else array * 1.0


def dot(first: Vectors, second: Vectors) -> Scalars:
    return (first * second).sum(axis=-1)


def root(square: Scalars) -> Scalars:
    """A square root that is zero, with a zero derivative, at zero and below. NaN stays NaN."""
    xp, vanishes = namespace(square), square <= 0
    return xp.where(vanishes, 0, xp.sqrt(xp.where(vanishes, 1, square)))[()]


def length(vectors: Vectors) -> Scalars:
    """The Euclidean length along the last axis. Its derivative at zero is zero."""
    vectors = floats(vectors)
    return root(dot(vectors, vectors))


def unit(vectors: Vectors) -> Vectors:
    """The direction along the last axis. Zero stays zero, with a finite derivative."""
    vectors = floats(vectors)
    xp, square = namespace(vectors), dot(vectors, vectors)[..., None]
    return vectors / xp.sqrt(xp.where(square == 0, 1, square))


def angle_between(first: Vectors, second: Vectors) -> Scalars:
    """The angle from 0 to π, accurate at both ends. It is 0 if either vector is zero."""
    first, second, xp = floats(first), floats(second), namespace(first, second)
    sine, cosine = length(xp.cross(first, second)), dot(first, second)
    return xp.arctan2(sine, xp.where((sine == 0) & (cosine == 0), 1, cosine))
