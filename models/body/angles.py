"""Joint angles, and the figures that sum them up."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from estimation.arrays import namespace
from estimation.inertial import (
    as_quaternions,
    length,
    quat_exp,
    quat_inverse,
    quat_multiply,
    quat_to_matrix,
    rotate,
)

from .skeleton import Joint

# Closer to gimbal lock, an error in orientation grows threefold or more in the outer angles.
_LOCK_MARGIN = np.radians(20.0)
_LOCKED = 1e-9  # rad


class Range(NamedTuple):
    low: float
    high: float
    span: float


def joint_angles(parent: ArrayLike, child: ArrayLike, joint: Joint) -> Float[np.ndarray, "... 3"]:
    """The joint's three angles in radians, from (..., 4) orientations of its two segments.

    In a sequence such as YXY the second angle is never negative. At gimbal lock the first is zero.
    """
    relative = quat_multiply(
        quat_inverse(as_quaternions(parent, "parent")), as_quaternions(child, "child")
    )
    xp, matrix = namespace(relative), quat_to_matrix(relative)
    first, second, third = joint.axes
    across, carried = np.cross(first, second), matrix @ third
    # Only the first two turns move the third axis. `start` is its direction before the first.
    cos, sin = carried @ first, length(carried @ np.stack([second, across], axis=1))
    if along := third @ first:
        middle, start = xp.arctan2(sin, along * cos), -along
    else:
        start = third @ across
        middle = xp.arctan2(start * cos, sin)
    locked = sin < _LOCKED
    opening = xp.arctan2(
        xp.where(locked, 0, -start * carried @ second),
        xp.where(locked, 1, start * carried @ across),
    )
    # Only the last turn is left between the second axis as the parent and the child carry it.
    node = xp.cos(opening)[..., None] * second + xp.sin(opening)[..., None] * across
    closing = xp.arctan2(
        -(node * (matrix @ np.cross(third, second))).sum(axis=-1),
        (node * (matrix @ second)).sum(axis=-1),
    )
    angles = xp.stack([opening, middle, closing], axis=-1)
    centre = np.radians(joint.rest) * [1, 0, 1]
    return angles - 2 * np.pi * xp.rint((angles - centre) / (2 * np.pi))


def angle_std(
    parent: np.ndarray, child: np.ndarray, joint: Joint, cov: Float[np.ndarray, "n 3 3"]
) -> Float[np.ndarray, "n 3"]:
    """`cov` is that of the turn between the two segments, in the earth frame. At most π."""
    xp = namespace(parent, child, cov)
    opening = quat_exp(joint_angles(parent, child, joint)[:, :1] * joint.axes[0])
    carriers = xp.stack([parent, quat_multiply(parent, opening), child], axis=1)
    axes = rotate(carriers, joint.axes)
    # An angle responds to a turn across the two other axes.
    normals = xp.cross(xp.roll(axes, -1, axis=1), xp.roll(axes, -2, axis=1))
    volume = xp.maximum(xp.abs((axes * normals).sum(axis=-1)), 1e-12)
    slopes = xp.where(np.array([[False], [True], [False]]), axes, normals / volume[..., None])
    return xp.minimum(xp.sqrt(((slopes @ cov) * slopes).sum(axis=-1)), np.pi)


def near_lock(angles: Float[np.ndarray, "... 3"], joint: Joint) -> Bool[np.ndarray, "..."]:
    distance = np.sin if joint.sequence[0] == joint.sequence[2] else np.cos
    return np.abs(distance(angles[..., 1])) < np.sin(_LOCK_MARGIN)


def range_of_motion(angle: ArrayLike) -> Range:
    """The extremes of one angle over time, without its NaNs. It may pass ±π."""
    values = np.asarray(angle, float)
    if values.ndim != 1:
        raise ValueError(f"angle must be one series, (N,), but has shape {values.shape}")
    if not len(values := values[np.isfinite(values)]):
        return Range(np.nan, np.nan, np.nan)
    turns = np.unwrap(values)
    turns -= 2 * np.pi * np.rint(np.median(turns - values) / (2 * np.pi))
    return Range(float(turns.min()), float(turns.max()), float(np.ptp(turns)))


def cross_talk(moved: ArrayLike, other: ArrayLike) -> float:
    """How much of the angle that was `moved` leaks into an `other`: their ratio of spreads."""
    pair = np.stack([np.asarray(moved, float), np.asarray(other, float)])
    pair = np.unwrap(pair[:, np.isfinite(pair).all(axis=0)])
    if not pair.size or not np.ptp(pair[0]):
        raise ValueError("the angle that was moved does not change")
    return float(pair[1].std() / pair[0].std())
