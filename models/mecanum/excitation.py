"""What a drive can tell, and the mistakes in it that no fit should absorb.

Row i of the matrix enters the data only through its product with the body's travel. The matrix is
therefore determined exactly when the segments' travels span all three directions of motion.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

import estimation as est
from estimation.arrays import namespace

from .model import TRAVELS
from .planar import as_complex
from .robot import Mount, Robot, pseudo_inverse

_FEWEST_SEGMENTS = 5
# Shares of the largest segments' motion.
_LEAST_MOTION, _LEAST_EXCITATION = 0.02, 0.05
_SLIPPING = 5.0  # times the wheels' usual disagreement
_MOST_UNEXPLAINED = 0.3  # of a usual segment's motion

Motion = Float[np.ndarray, "segments 3"]


class Survey(NamedTuple):
    """Which segments count, which way the sensor roughly faces, and what the drive lacks.

    `idle` projects the chassis's motion onto the directions that were not driven.
    """

    moving: Bool[Any, " segments"]
    yaw: Float[Any, ""]
    idle: Float[Any, "3 3"]


def survey(turn: np.ndarray, travel: np.ndarray, robot: Robot, mount: Mount) -> Survey:
    """Raises a ValueError if the segments are too few, or cannot be this robot's."""
    sizes = np.linalg.norm(turn, axis=1)
    moving = sizes > _LEAST_MOTION * np.percentile(sizes, 98)
    if moving.sum() < _FEWEST_SEGMENTS:
        raise ValueError(
            f"the wheels turn in {moving.sum()} usable pieces of the drive, and a calibration "
            f"needs {_FEWEST_SEGMENTS}; drive for longer"
        )
    turn, travel = turn[moving], travel[moving]
    conflict = np.linalg.norm(turn @ linalg.null_space(robot.kinematics.T), axis=1) / sizes[moving]
    motion = motion_of(turn, robot)
    _check_agreement(motion, travel * lengths_of(robot), conflict)
    # A slip would pass for motion in a direction that the robot never took.
    idle = _idle_directions(motion[conflict <= np.median(conflict) * _SLIPPING + _LEAST_MOTION])
    return Survey(moving, _rough_yaw(motion, travel, mount), idle.T @ idle)


def check_explained(errors: Float[np.ndarray, "segments 3"], moving: np.ndarray) -> None:
    """Refuse a fit by its errors, as shares of a usual segment's motion."""
    sizes = np.linalg.norm(errors[moving], axis=1)
    if len(sizes) and (unexplained := np.percentile(sizes, 70)) > _MOST_UNEXPLAINED:
        raise ValueError(
            f"no kinematics fit this drive: {unexplained:.0%} of the motion stays unexplained; "
            "check the wheels' order and signs, and that the streams share a clock"
        )


def lengths_of(robot: Robot) -> Float[np.ndarray, "3"]:
    """Factors that measure a turn by the distance that it moves the wheels."""
    return namespace(robot.size).array([1, 1, robot.size])


def motion_of(turn: np.ndarray, robot: Robot) -> Motion:
    """The chassis's travel by the wheels' account, all in metres."""
    return turn @ pseudo_inverse(robot.kinematics).T * lengths_of(robot)


def _idle_directions(motion: Motion) -> Float[np.ndarray, "idle 3"]:
    """The principal directions in which no segment moved by much."""
    directions = np.linalg.eigh(motion.T @ motion)[1].T
    reach = np.abs(motion @ directions.T).max(axis=0)
    return directions[reach < _LEAST_EXCITATION * reach.max()]


def named(idle: Float[Any, "3 3"]) -> tuple[str, ...]:
    names = (
        " ".join(f"{share:+.2f} {name}" for name, share in direction.items())
        if len(direction) > 1
        else next(iter(direction))
        for direction in est.Observability(idle, TRAVELS).directions()
    )
    return tuple(sorted(names))


def _rough_yaw(motion: Motion, travel: np.ndarray, mount: Mount) -> float:
    """The mount's own yaw, unless the drive shows the sensor to face quite another way."""
    # The lever arm mixes turning into the travel, so only the rest of it tells.
    free, turning = as_complex(motion), motion[:, 2:]
    if np.abs(turning).max() > _LEAST_EXCITATION * np.abs(motion).max():
        free = free - turning @ (np.linalg.pinv(turning) @ free)
    if np.abs(free).max() < 4 * _LEAST_EXCITATION * np.abs(motion).max():
        return mount.yaw
    yaw = float(np.angle(np.vdot(as_complex(travel), free)))
    return mount.yaw if np.cos(yaw - mount.yaw) > 0.95 else yaw


def _check_agreement(motion: Motion, travel: Motion, conflict: np.ndarray) -> None:
    """Refuse the mistakes that no calibration should absorb. Medians keep slip out of it."""
    advice = "check the wheels' order and signs, and the roller angles"
    if np.median(conflict) > 0.25:
        raise ValueError(f"the wheels contradict each other under the nominal kinematics; {advice}")
    share = np.abs(motion[:, 2]) / np.linalg.norm(motion, axis=1)
    straight, turning = share < 0.5, share > 0.2
    ratios = {
        "travels": np.abs(as_complex(travel[straight]) / as_complex(motion[straight])),
        "turns": travel[turning, 2] / motion[turning, 2],
    }
    for verb, values in ratios.items():
        if len(values) >= 3 and not 0.4 < (ratio := np.median(values)) < 2.5:
            raise ValueError(
                f"the robot {verb} {ratio:.3g} times as far as its wheels say; {advice}, the "
                "units, the radius, ticks_per_turn and gear_ratio"
            )
