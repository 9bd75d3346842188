"""From raw counters and markers to wheel angles and planar poses."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial.transform import Rotation

import estimation as est
from estimation.arrays import namespace

from ..tracing import decided
from .robot import Robot
from .run import Run, interpolate, running_sum
from .tracing import number

_SPIKE_WINDOW = 0.3  # s
_SMALLEST_SPIKE = np.array([0.02, 0.02, 0.05, 0.05])  # x, y, cos yaw, sin yaw
_WHOLE_TURN = np.array([0, 0, 2 * np.pi])


def wheel_angles(ticks: ArrayLike, robot: Robot) -> Float[np.ndarray, "n wheels"]:
    """Turn encoder counts, (N, wheels), into cumulative radians, undoing any wrap-around.

    Without `robot.counter_bits`, a counter of 8 or more bits is recognised by its jumps.
    """
    counts = np.array(ticks, float)
    if robot.tick is None:
        raise ValueError("the wheels are in encoder counts, but the robot has no ticks_per_turn")
    if counts.ndim != 2 or counts.shape[1] != len(robot.names):
        raise ValueError(f"ticks has shape {counts.shape}, but needs (N, {len(robot.names)})")
    for column in counts.T:
        known = np.isfinite(column)
        if known.sum() < 2:
            continue
        steps = np.diff(column[known])
        if period := 2.0**robot.counter_bits if robot.counter_bits else _period(column[known]):
            column[known] -= period * running_sum(np.round(steps / period))
    return counts * robot.tick


def _period(counts: np.ndarray) -> float | None:
    """The power of two that the counts span, if their steps are either small or nearly that."""
    period = 2.0 ** np.ceil(np.log2(np.ptp(counts) + 1))
    shares = np.abs(np.diff(counts)) / period
    return period if period >= 256 and (np.abs(shares - 0.5) > 0.25).all() else None


def cluster_pose(markers: ArrayLike) -> Float[np.ndarray, "n 3"]:
    """The x, y and yaw of three markers on the chassis, (N, 3 markers, 3), with z up.

    The frame is that of Ricci's eq. 5.9–5.10: its origin is the centroid, and its x axis points
    from the first marker to the second. The cluster may be tilted, as in `planar_pose`. A row
    with a hidden marker, or whose triangle is out of shape, gives NaN.
    """
    points = np.asarray(markers, float)
    if points.ndim != 3 or points.shape[1:] != (3, 3):
        raise ValueError(f"markers has shape {points.shape}, but needs (N, 3 markers, 3)")
    edges = np.roll(points, -1, axis=1) - points
    sides, normal = np.linalg.norm(edges, axis=2), np.cross(edges[:, 0], edges[:, 1])
    area = np.linalg.norm(normal, axis=1)
    seen = area > 0.02 * sides.max(axis=1) ** 2
    if seen.any():
        seen &= (np.abs(sides / np.median(sides[seen], axis=0) - 1) < 0.1).all(axis=1)
    if not seen.any():
        raise ValueError("the three markers never form a triangle: they are hidden or in line")
    x, z = edges[seen, 0] / sides[seen, :1], normal[seen] / area[seen, None]
    quat = np.full((len(points), 4), np.nan)
    frames = Rotation.from_matrix(np.stack([x, np.cross(z, x), z], axis=2))
    quat[seen] = np.roll(frames.as_quat(), 1, axis=1)
    return planar_pose(points.mean(axis=1), quat)


def planar_pose(position: ArrayLike, quat: ArrayLike) -> Float[np.ndarray, "n 3"]:
    """Reduce positions, (N, 2 or 3) with z up, and w, x, y, z quaternions to x, y and yaw.

    The frame's constant tilt on the chassis is removed first, so it may be mounted in any way.
    """
    places, turns = np.asarray(position, float), np.asarray(quat, float)
    if places.ndim != 2 or places.shape[1] not in (2, 3) or turns.shape != (len(places), 4):
        raise ValueError(
            f"position and quat need shapes (N, 3) and (N, 4), not {places.shape} and {turns.shape}"
        )
    seen = np.isfinite(np.hstack([places, turns])).all(axis=1) & turns.any(axis=1)
    pose = np.full((len(places), 3), np.nan)
    if not seen.any():
        return pose
    frames = Rotation.from_quat(np.roll(turns[seen], -1, axis=1)).as_matrix()
    up = np.median(frames[:, 2], axis=0)
    if np.median(np.linalg.norm(frames[:, 2] - up, axis=1)) > 0.25:
        raise ValueError(
            "the poses do not turn about the z axis; the world's z must point up, and the "
            "quaternions' order must be w, x, y, z"
        )
    forward = frames @ Rotation.from_euler("xy", tilt_of(up)).as_matrix()[0]
    pose[seen, :2] = places[seen, :2]
    pose[seen, 2] = np.unwrap(np.arctan2(forward[:, 1], forward[:, 0]))
    return pose


def tilt_of(up: np.ndarray) -> tuple[float, float]:
    """The roll and pitch of a frame in which `up` is the vertical."""
    xp = namespace(up)
    return number(xp.arctan2(up[1], up[2])), number(xp.arctan2(-up[0], xp.hypot(up[1], up[2])))


def clean_pose(run: Run) -> Run:
    """Blank the poses that are stale or that jump away and back, and unwrap the yaw.

    A pose is stale if it repeats the last exactly although the wheels have turned since.
    """
    return cleaned(run)[0]


def cleaned(run: Run) -> tuple[Run, est.Status]:
    """`clean_pose`, and whether any poses are left."""
    if run.pose is None:
        return run, est.Status.success()
    wheels = interpolate(run.t, run.wheel_angle, run.pose_t)
    turns, status = decided(
        lambda *readings: _whole_turns(run.pose_t, *readings),
        np.zeros(len(run.pose_t)),
        run.pose,
        wheels,
    )
    return dataclasses.replace(run, pose=run.pose + turns[:, None] * _WHOLE_TURN), status


def _whole_turns(t: np.ndarray, pose: np.ndarray, wheels: np.ndarray) -> np.ndarray:
    """How many turns unwrap each pose's yaw, or NaN for a pose to blank."""
    rows = np.flatnonzero(np.isfinite(pose[:, 0]))
    fresh = np.diff(pose[rows], axis=0, prepend=np.nan).any(axis=1)
    last_fresh = np.maximum.accumulate(np.where(fresh, rows, 0))
    rows = rows[(wheels[rows] == wheels[last_fresh]).all(axis=1)]
    if len(rows) < 2:
        raise ValueError("the pose never changes although the wheels turn")

    x, y, yaw = pose[rows].T
    values = np.column_stack([x, y, np.cos(yaw), np.sin(yaw)])
    half = max(2, round(_SPIKE_WINDOW / 2 / np.median(np.diff(t[rows]))))
    offsets = np.abs(values - ndimage.median_filter(values, (2 * half + 1, 1), mode="nearest"))
    # The usual step holds both the noise and the motion between samples.
    usual = np.percentile(np.abs(np.diff(values, axis=0)), 75, axis=0)
    kept = (offsets <= np.maximum(4 * usual, _SMALLEST_SPIKE)).all(axis=1)

    turns = np.full(len(t), np.nan)
    turns[rows[kept]] = np.round((np.unwrap(yaw[kept]) - yaw[kept]) / _WHOLE_TURN[2])
    return turns


def angle_noise(run: Run, robot: Robot) -> Any:
    """The standard deviation of one wheel reading: from the tick, or else from its roughness."""
    if robot.tick is not None:
        return robot.tick / np.sqrt(12)
    angles, xp = run.wheel_angle, namespace(run.wheel_angle)
    if len(angles) <= 3:
        return 0.0
    roughness, moved = xp.abs(xp.diff(angles, 3, axis=0)), angles[3:] != angles[:-3]
    # Three quarters of |N(0, 20 σ²)| lie below 5.1 σ. The median of whole ticks can be zero.
    return xp.nanpercentile(xp.where(moved | ~moved.any(), roughness, np.nan), 75) / 5.1
