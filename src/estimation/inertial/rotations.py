"""Rotations as arrays of unit quaternions, (..., 4), in the order w, x, y, z of `SO3.wxyz`.

Unlike SciPy's and jaxlie's, these carry NaN rows through, and serve NumPy and tracers alike.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float

from ..arrays import namespace
from ..core.groups import GROUPS
from .vectors import Scalars, Vectors, dot, floats, length, unit

Quaternions: TypeAlias = Float[Any, "... 4"]

# Directions this many roundings from opposite no longer define the axis between them.
_OPPOSITE_ROUNDINGS = 8


def _components(values: Any) -> list[Scalars]:
    return [values[..., i] for i in range(values.shape[-1])]


def _joined(w: Scalars, vector: Vectors) -> Quaternions:
    return namespace(w, vector).concatenate([w[..., None], vector], axis=-1)


def quat_multiply(first: Quaternions, second: Quaternions) -> Quaternions:
    """The product that rotates a vector by `second`, and then by `first`."""
    (a, b, c, d), (w, x, y, z) = _components(floats(first)), _components(floats(second))
    parts = [
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    ]
    return namespace(parts).stack(parts, axis=-1)


def quat_inverse(quat: Quaternions) -> Quaternions:
    """The opposite rotation."""
    quat = floats(quat)
    return _joined(quat[..., 0], -quat[..., 1:])


def rotate(quat: Quaternions, vectors: Vectors) -> Vectors:
    """Turn vectors: from the sensor's frame into the world's, if `quat` is its orientation."""
    quat, vectors, xp = floats(quat), floats(vectors), namespace(quat, vectors)
    across = 2 * xp.cross(quat[..., 1:], vectors)
    return vectors + quat[..., :1] * across + xp.cross(quat[..., 1:], across)


def quat_exp(turn: Vectors) -> Quaternions:
    """The rotation about a vector, by its length in radians."""
    turn = floats(turn)
    if namespace(turn) is jnp:
        return jnp.vectorize(lambda one: GROUPS[SO3].exp(one).wxyz, signature="(3)->(4)")(turn)
    half = length(turn) / 2
    return _joined(np.cos(half), np.sinc(half / np.pi)[..., None] * turn / 2)


def quat_log(quat: Quaternions) -> Vectors:
    """The rotation vector of the shorter way round: the inverse of `quat_exp`."""
    quat = floats(quat)
    if namespace(quat) is jnp:
        return jnp.vectorize(lambda one: GROUPS[SO3].log(SO3(one)), signature="(4)->(3)")(quat)
    factor = np.where(quat[..., 0] < 0, -2, 2) / np.sinc(quat_angle(quat) / (2 * np.pi))
    return factor[..., None] * quat[..., 1:]


def quat_angle(quat: Quaternions) -> Scalars:
    """The angle of a rotation, from 0 to π, in a form that keeps its digits near zero."""
    quat = floats(quat)
    return 2 * namespace(quat).arctan2(length(quat[..., 1:]), abs(quat[..., 0]))


def quat_to_matrix(quat: Quaternions) -> Float[Any, "... 3 3"]:
    """The matrix that does what `rotate` does."""
    xp, (w, x, y, z) = namespace(quat), _components(floats(quat))
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]
    return xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-2)


def quat_from_matrix(matrix: Float[Any, "... 3 3"]) -> Quaternions:
    """The quaternion of a rotation matrix, with w ≥ 0."""
    matrix, xp = floats(matrix), namespace(matrix)
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = (_components(matrix[..., i, :]) for i in range(3))
    # Each row is the quaternion times one of its own components. The largest is the most accurate.
    rows = [
        [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
        [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
        [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
        [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
    ]
    best, largest = xp.stack(rows[0], axis=-1), rows[0][0]
    for i in (1, 2, 3):
        best = xp.where((rows[i][i] > largest)[..., None], xp.stack(rows[i], axis=-1), best)
        largest = xp.maximum(largest, rows[i][i])
    return unit(xp.where(best[..., :1] < 0, -best, best))


def quat_between(start: Vectors, end: Vectors) -> Quaternions:
    """The shortest rotation from one direction to another.

    It is a half turn if they are opposite, and the identity if either is zero.
    """
    start, end, xp = unit(start), unit(end), namespace(start, end)
    x, y, z = _components(start)
    zero = xp.zeros_like(x)
    off_x, off_y = xp.stack([zero, -z, y], axis=-1), xp.stack([z, zero, -x], axis=-1)
    return _arc(start, end, half_turn_axis=xp.where(abs(start[..., :1]) < 0.9, off_x, off_y))


def quat_about(axis: Vectors, start: Vectors, end: Vectors) -> Quaternions:
    """The turn about a unit axis that brings one vector closest to another."""
    axis, xp = floats(axis), namespace(axis, start, end)
    start, end = (unit(xp.cross(axis, floats(vector))) for vector in (start, end))
    return _arc(start, end, half_turn_axis=axis, about=axis)


def _arc(start: Vectors, end: Vectors, half_turn_axis: Vectors, about: Any = None) -> Quaternions:
    xp, middle, cosine = namespace(start, end), start + end, dot(start, end)
    # Near a half turn, 1 + cosine and start × end would lose their digits; these forms do not.
    w = xp.where(cosine < 0, dot(middle, middle) / 2, 1 + cosine)
    normal = xp.cross(start, middle)
    if about is not None:
        normal = about * dot(about, normal)[..., None]
    opposite = w < (_OPPOSITE_ROUNDINGS * xp.finfo(w.dtype).eps) ** 2
    normal = xp.where(opposite[..., None], half_turn_axis, normal)
    return unit(_joined(xp.where(opposite, 0, w), normal))


def quat_continuous(quat: Float[Any, "n ... 4"]) -> Float[Any, "n ... 4"]:
    """Choose signs so that each measured row is near the one before."""
    quat, xp = floats(quat), namespace(quat)
    known = xp.isfinite(quat).all(axis=-1)
    rows = xp.arange(len(quat)).reshape(-1, *[1] * (quat.ndim - 2))
    latest = xp.maximum.accumulate(xp.where(known, rows, 0), axis=0)
    before = xp.take_along_axis(quat, xp.concatenate([latest[:1], latest[:-1]])[..., None], axis=0)
    flipped = xp.cumsum(dot(quat, before) < 0, axis=0) % 2 == 1
    return xp.where(flipped[..., None], -quat, quat)
