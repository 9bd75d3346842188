"""Tune `Noise` so that `navigate` is right about its errors, on runs with an optical pose."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import estimation as est
from estimation import inertial

from .cli.logs import read_any_robot, read_run
from .clocks import synchronize
from .estimate import calibrate, navigate
from .noise import Noise
from .planar import mounted
from .robot import Mount, Robot
from .run import Run, interpolate

_CHECKS = 10  # poses that are scored in each piece
_LONGEST_GAP = 0.1  # s
# The reference's own error in m, m and rad, which no noise of the robot should have to explain.
_REFERENCE_STD = np.array([0.003, 0.003, 0.01])
_WHEEL_FIELDS = ("creep", "wheel_rate")
_IMU_FIELDS = ("gyr", "acc", "rocking")


class Piece(NamedTuple):
    """A stretch of a run on the stamps that all pieces share, with the chassis's true poses."""

    wheel_angle: Float[Any, "n wheels"]
    gyr: Float[Any, "n 3"] | None
    acc: Float[Any, "n 3"] | None
    pose: Float[Any, "n 3"]


def task(
    robot: Path,
    logs: list[Path],
    poses: list[Path] | None = None,
    imus: list[Path] | None = None,
    duration: float = 10.0,
) -> est.learning.Task:
    """Calibrate the robot on these runs, and then tune its noise on pieces of them.

    Args:
        robot: a description or a calibration.
        logs, poses, imus: the files of each run, as for `estimation mecanum calibrate`.
        duration: of a piece, in seconds: the time over which the covariance is to be right.
    """
    nominal = read_any_robot(robot)
    for name, files in (("poses", poses), ("imus", imus)):
        if files and len(files) != len(logs):
            raise ValueError(f"there are {len(logs)} logs but {len(files)} {name}")
    runs = [
        synchronize(read_run(log, nominal, pose=poses and poses[i], imu=imus and imus[i]), nominal)  # type: ignore[arg-type]
        for i, log in enumerate(logs)
    ]
    return task_of(runs, calibrate(runs, nominal, reference="optical", sync=False).robot, duration)


def task_of(runs: Sequence[Run], robot: Robot, duration: float = 10.0) -> est.learning.Task:
    """For synchronized runs of a calibrated robot."""
    t = piece_stamps(runs, duration)

    def loss(noise: Noise, piece: Piece) -> Float[Array, ""]:
        return scores(noise, piece, t, robot)["loss"]

    examples = [piece for run in runs for piece in pieces(run, robot, t)]
    if not examples:
        raise ValueError(f"no run has a pose for {duration:g} s; choose a shorter duration")
    names = _WHEEL_FIELDS + (() if examples[0].gyr is None else _IMU_FIELDS)
    return est.learning.Task(
        params=Noise(), examples=examples, loss=loss, free=dict.fromkeys(names, "positive")
    )


def piece_stamps(runs: Sequence[Run], duration: float) -> np.ndarray:
    """Even stamps, at the usual rate of the IMU or else of the wheels."""
    steps = [np.diff(run.t if run.gyr is None else run.imu_t) for run in runs]
    return np.arange(0, duration, np.median(np.concatenate(steps)))


def pieces(run: Run, robot: Robot, t: np.ndarray) -> list[Piece]:
    """Successive pieces. A pose is NaN where the reference has a gap; the first never is."""
    marker = robot.marker
    centre = -complex(marker.x, marker.y) * np.exp(-1j * marker.yaw)
    chassis = mounted(run.pose, Mount(x=centre.real, y=centre.imag, yaw=-marker.yaw))
    clocks = [x for x in (run.t, run.pose_t, run.imu_t) if x is not None]
    first, last = max(x[0] for x in clocks), min(x[-1] for x in clocks)
    found = []
    for begin in np.arange(first, last - t[-1], t[-1]):
        pose = inertial.resample(run.pose_t, chassis, begin + t, max_gap=_LONGEST_GAP)
        imu = [x if x is None else interpolate(run.imu_t, x, begin + t) for x in (run.gyr, run.acc)]
        if np.isfinite(pose[0]).all() and np.isfinite(pose[_checked(t)]).any():
            found.append(
                Piece(interpolate(run.t, run.wheel_angle, begin + t), imu[0], imu[1], pose)
            )
    return found


def scores(noise: Noise, piece: Piece, t: np.ndarray, robot: Robot) -> dict[str, Any]:
    """The filter against the true poses: minus their mean log density, the normalised squared
    error (1 is exact), and the mean squared error of the position."""
    run = Run(t, piece.wheel_angle, gyr=piece.gyr, acc=piece.acc)
    found = navigate(run, robot, causal=True, noise=noise, start=piece.pose[0])
    rows = _checked(t)
    seen = jnp.isfinite(piece.pose[rows, 0])
    errors = found.pose[rows] - jnp.nan_to_num(piece.pose[rows])
    # The reference errs at the start too, and its yaw there turns the whole path.
    x, y, _ = (found.pose[rows] - piece.pose[0]).T
    swing = _REFERENCE_STD[2] * jnp.stack([-y, x, jnp.ones_like(x)], axis=1)
    cov = (
        found.cov[rows]
        + swing[:, :, None] * swing[:, None]
        + np.diag(_REFERENCE_STD**2 * [2, 2, 1])
    )
    squares = jnp.sum(errors * jnp.linalg.solve(cov, errors[..., None])[..., 0], axis=1)
    each = {
        "loss": (squares + jnp.linalg.slogdet(2 * np.pi * cov)[1]) / 2,
        "nees": squares / 3,
        "squared_error": jnp.sum(errors[:, :2] ** 2, axis=1),
    }
    return {name: values.mean(where=seen) for name, values in each.items()}


def _checked(t: np.ndarray) -> np.ndarray:
    return np.linspace(0, len(t) - 1, _CHECKS + 1).astype(int)[1:]
