"""What a drive can tell, judged from its wheels alone.

Row i of the matrix enters the data only through its product with the body's travel. The matrix is
therefore determined exactly when the segments' travels span all three directions of motion.
"""

import numpy as np
from jaxtyping import Float
from scipy import linalg

import estimation as est

from .planar import as_complex
from .robot import Mount, Robot

MOTIONS = ("forward", "sideways", "turning")
_LEAST_EXCITATION = 0.05

Motion = Float[np.ndarray, "segments 3"]


def lengths_of(robot: Robot) -> Float[np.ndarray, "3"]:
    """Factors that measure a turn by the distance that it moves the wheels."""
    return np.array([1, 1, robot.size])


def motion_of(turn: np.ndarray, robot: Robot) -> Motion:
    """The chassis's travel by the wheels' account, all in metres."""
    return turn @ np.linalg.pinv(robot.kinematics).T * lengths_of(robot)


def idle_directions(motion: Motion) -> Float[np.ndarray, "idle 3"]:
    """The principal directions in which no segment moved by much."""
    directions = np.linalg.eigh(motion.T @ motion)[1].T
    reach = np.abs(motion @ directions.T).max(axis=0)
    return directions[reach < _LEAST_EXCITATION * reach.max()]


def named(idle: Float[np.ndarray, "idle 3"]) -> tuple[str, ...]:
    names = (
        " ".join(f"{share:+.2f} {name}" for name, share in direction.items())
        if len(direction) > 1
        else next(iter(direction))
        for direction in est.Observability(idle.T @ idle, MOTIONS).directions()
    )
    return tuple(sorted(names))


def rough_yaw(motion: Motion, travel: np.ndarray, mount: Mount) -> float:
    """The mount's own yaw, unless the drive shows the sensor to face quite another way."""
    # The lever arm mixes turning into the travel, so only the rest of it tells.
    free, turning = as_complex(motion), motion[:, 2:]
    if np.abs(turning).max() > _LEAST_EXCITATION * np.abs(motion).max():
        free = free - turning @ (np.linalg.pinv(turning) @ free)
    if np.abs(free).max() < 4 * _LEAST_EXCITATION * np.abs(motion).max():
        return mount.yaw
    yaw = float(np.angle(np.vdot(as_complex(travel), free)))
    return mount.yaw if np.cos(yaw - mount.yaw) > 0.95 else yaw


def check_agreement(turn: np.ndarray, travel: np.ndarray, robot: Robot) -> None:
    """Refuse the mistakes that no calibration should absorb. Medians keep slip out of it."""
    advice = "check the wheels' order and signs, and the roller angles"
    redundant = linalg.null_space(robot.kinematics.T)
    conflict = np.linalg.norm(turn @ redundant, axis=1) / np.linalg.norm(turn, axis=1)
    if np.median(conflict) > 0.25:
        raise ValueError(f"the wheels contradict each other under the nominal kinematics; {advice}")
    motion, travel = motion_of(turn, robot), travel * lengths_of(robot)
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
