"""Motion in the plane: from steps in the body's frame to poses, and back."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from estimation.arrays import namespace

from .robot import Mount, Robot, pseudo_inverse
from .run import running_sum


def odometry(
    wheel_angle: ArrayLike, kinematics: Any, *, start: ArrayLike = (0.0, 0.0, 0.0)
) -> Float[np.ndarray, "n 3"]:
    """Dead-reckon x, y and unwrapped yaw from cumulative wheel angles, (N, wheels).

    `kinematics` is a (wheels, 3) matrix, or a `Robot` or `Calibration` for its own.
    """
    matrix = getattr(kinematics, "kinematics", kinematics)
    xp = namespace(wheel_angle, matrix, start)
    angles, matrix, origin = (xp.asarray(x, float) for x in (wheel_angle, matrix, start))
    Robot.from_kinematics(matrix)
    if angles.ndim != 2 or angles.shape[1] != len(matrix) or len(angles) < 2:
        raise ValueError(f"wheel_angle has shape {angles.shape}, but needs (N ≥ 2, {len(matrix)})")
    if origin.shape != (3,) or (xp is np and not np.isfinite(np.append(angles, origin)).all()):
        raise ValueError("odometry needs finite wheel angles, and a finite start of x, y and yaw")
    return reckon(xp.diff(angles, axis=0) @ pseudo_inverse(matrix).T, origin)


def reckon(steps: Float[Any, "steps 3"], start: np.ndarray) -> Float[Any, "n 3"]:
    """Chain steps of body-frame travel, each along an arc."""
    yaw = start[2] + running_sum(steps[:, 2])
    place = as_complex(start) + running_sum(as_complex(steps) * chords(yaw))
    return namespace(steps).column_stack([place.real, place.imag, yaw])


def body_steps(pose: Float[Any, "n 3"]) -> Float[Any, "n-1 3"]:
    """The body-frame travel between poses with unwrapped yaw: what the wheels count."""
    xp = namespace(pose)
    travel = xp.diff(as_complex(pose)) / chords(pose[:, 2])
    return xp.column_stack([travel.real, travel.imag, xp.diff(pose[:, 2])])


def mounted(pose: Float[np.ndarray, "... 3"], mount: Mount) -> Float[np.ndarray, "... 3"]:
    """The pose of a sensor, from that of the chassis."""
    place = as_complex(pose) + np.exp(1j * pose[..., 2]) * complex(mount.x, mount.y)
    return np.stack([place.real, place.imag, pose[..., 2] + mount.yaw], axis=-1)


def as_complex(rows: np.ndarray) -> np.ndarray:
    return rows[..., 0] + 1j * rows[..., 1]


def chords(yaw: np.ndarray) -> np.ndarray:
    """The displacement per unit of body-frame travel along each step's arc."""
    xp, turns = namespace(yaw), yaw[1:] - yaw[:-1]
    return xp.exp(1j * (yaw[:-1] + turns / 2)) * xp.sinc(turns / (2 * np.pi))
