"""Calibration from one known pose (Bachmann eq. 34–36)."""

from collections.abc import Mapping

import numpy as np

import estimation as est
from estimation import io
from estimation.inertial import angle_between, quat_exp, quat_inverse, rotate, unit

from .alignment import align
from .axes import as_samples, functional_axis
from .evidence import LEAST_RELIABILITY
from .mounting import TOLERANCE
from .protocol import Direction, as_direction
from .sensors import Sensors, by_segment, has_field, readings
from .skeleton import Skeleton
from .stored import AxisCheck, BodyCalibration

_NORTH, _UP = np.eye(3)[1:]
_STEEPEST = np.radians(80.0)
# Gravity fixes the tilt; a second direction, less well known, only the turn about the vertical.
_WEIGHTS = (1.0, 0.25)


def _level(vector: np.ndarray, up: np.ndarray, what: str) -> np.ndarray:
    if abs(angle_between(vector, up) - np.pi / 2) > _STEEPEST:
        raise ValueError(f"{what} is nearly vertical, so it gives no heading")
    return np.asarray(unit(vector - up * (vector @ up)))


def _typical(name: str, recording: io.Recording, kind: str) -> np.ndarray:
    rows = as_samples(readings(name, recording, kind), f"{kind} of {name}")
    return np.median(rows[rows.any(axis=1)], axis=0)


def calibrate_pose(
    skeleton: Skeleton,
    sensors: Sensors,
    *,
    angles: Mapping[str, float] | None = None,
    facing: float | None = None,
    forward: Mapping[str, Direction] | None = None,
    use_mag: bool = True,
) -> BodyCalibration:
    """Find the mountings from a few seconds in which the person stands upright and still.

    Gravity leaves each sensor's turn about the vertical open. Give `facing` or `forward` for that.

    Args:
        sensors: as `io.read_sensors` gives them. A segment without one is left out.
        angles: of the pose, in radians by name. The others are at rest: arms hang, palms inward.
        facing: the person's compass bearing, in radians clockwise from magnetic north.
        forward: by segment, the axis of its sensor that points most nearly forward, such as "-z".
            One is enough if the sensors have magnetometers.
        use_mag: whether magnetometers count.
    """
    own = by_segment(skeleton.sensors, sensors)
    poses = dict(zip(skeleton.names, skeleton.pose(angles), strict=True))
    if strange := set(forward or ()) - set(own):
        raise ValueError(f"forward names {strange.pop()!r}, which is not among {', '.join(own)}")
    up = {name: np.asarray(unit(_typical(name, one, "acc"))) for name, one in own.items()}
    ahead = {
        name: _level(as_direction(axis), up[name], f"the forward axis of {name}")
        for name, axis in (forward or {}).items()
    }
    north = {
        name: _level(_typical(name, one, "mag"), up[name], f"the magnetic field at {name}")
        for name, one in own.items()
        if use_mag and has_field(one) and len(ahead) < len(own)
    }
    if facing is None and (guide := next((name for name in ahead if name in north), None)):
        east = np.cross(north[guide], up[guide])
        facing = np.arctan2(ahead[guide] @ east, ahead[guide] @ north[guide])
    mountings, checks, advice = {}, [], []
    for name, one in own.items():
        if name not in ahead:
            if name not in north:
                raise ValueError(f"without a magnetometer, give the forward axis of {name}")
            if facing is None or not np.isfinite(facing):
                raise ValueError("give the bearing that the person is facing, or a forward axis")
            ahead[name] = rotate(quat_exp(-facing * up[name]), north[name])
        wanted = rotate(quat_inverse(poses[name]), np.array([_UP, _NORTH]))
        mountings[name] = align(
            [up[name], ahead[name]], wanted, _WEIGHTS, cost=est.Gaussian(TOLERANCE)
        )
        reliability = float(functional_axis(readings(name, one, "acc"))[1])
        checks.append(AxisCheck(recording="pose", segment=name, reliability=reliability, misfit=0))
        if reliability < LEAST_RELIABILITY["up"]:
            advice.append(f"repeat the pose: {name} did not keep still")
    return BodyCalibration(skeleton.only(own), mountings, "pose", tuple(checks), tuple(advice))
