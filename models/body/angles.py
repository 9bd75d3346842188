"""Joint angles, and the figures that sum them up."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ..validation.quaternions import as_unit, exp, inverse, multiply
from .sensors import rotate
from .skeleton import Joint

# Closer to gimbal lock, an error in orientation grows threefold or more in the outer angles.
_LOCK_MARGIN = np.radians(20.0)


class Range(NamedTuple):
    low: float
    high: float
    span: float


def joint_angles(parent: ArrayLike, child: ArrayLike, joint: Joint) -> Float[np.ndarray, "... 3"]:
    """The joint's three angles in radians, from (..., 4) orientations of its two segments.

    In a sequence such as YXY the second angle is never negative. At gimbal lock the first is zero.
    """
    relative = multiply(inverse(as_unit(parent, "parent")), as_unit(child, "child"))
    known = np.isfinite(relative[..., 0])
    matrix = np.full((*known.shape, 3, 3), np.nan)
    if known.any():
        matrix[known] = Rotation.from_quat(relative[known], scalar_first=True).as_matrix()
    first, second, third = joint.axes
    across, carried = np.cross(first, second), matrix @ third
    # Only the first two turns move the third axis. `start` is its direction before the first.
    cos, sin = carried @ first, np.hypot(carried @ second, carried @ across)
    if along := third @ first:
        middle, start = np.arctan2(sin, along * cos), -along
    else:
        start = third @ across
        middle = np.arctan2(start * cos, sin)
    opening = np.where(
        sin < 1e-9, 0, np.arctan2(-start * carried @ second, start * carried @ across)
    )
    # Only the last turn is left between the second axis as the parent and the child carry it.
    node = np.cos(opening)[..., None] * second + np.sin(opening)[..., None] * across
    closing = np.arctan2(
        -(node * (matrix @ np.cross(third, second))).sum(axis=-1),
        (node * (matrix @ second)).sum(axis=-1),
    )
    angles = np.stack([opening, middle, closing], axis=-1)
    centre = np.radians(joint.rest) * [1, 0, 1]
    return angles - 2 * np.pi * np.rint((angles - centre) / (2 * np.pi))


def angle_std(
    parent: np.ndarray, child: np.ndarray, joint: Joint, cov: Float[np.ndarray, "n 3 3"]
) -> Float[np.ndarray, "n 3"]:
    """`cov` is that of the turn between the two segments, in the earth frame. At most π."""
    opening = exp(joint_angles(parent, child, joint)[:, :1] * joint.axes[0])
    carriers = np.stack([parent, multiply(parent, opening), child], axis=1)
    axes = rotate(carriers, joint.axes)
    # An angle responds to a turn across the two other axes.
    normals = np.cross(np.roll(axes, -1, axis=1), np.roll(axes, -2, axis=1))
    volume = np.maximum(np.abs((axes * normals).sum(axis=-1)), 1e-12)
    std = np.sqrt(((normals @ cov) * normals).sum(axis=-1)) / volume
    std[:, 1] = np.sqrt(np.einsum("ni,nij,nj->n", axes[:, 1], cov, axes[:, 1]))
    return np.minimum(std, np.pi)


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
