"""Bring the encoders, the IMU and the optical system onto one clock (Ricci, section 5.2)."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy import linalg, ndimage

from .. import validation
from . import solving
from .planar import as_complex
from .preprocessing import clean_pose
from .robot import Robot, as_robot
from .run import Run, check_run, integral, interpolate

_RATE_WINDOW = 0.25  # s
_SLOWEST_TURN = 0.05  # rad/s


def synchronize(run: Run, robot: Any) -> Run:
    """Return the run with all stamps on the encoders' clock, and the encoders' skew removed.

    A stream with stamps of its own gets an offset and a skew, from its yaw rate and that of the
    wheels. One that cannot be matched keeps its stamps, with a warning. One that shares the
    wheels' stamps is taken to be synchronous. The pose comes back cleaned by `clean_pose`.
    """
    robot = as_robot(robot)
    check_run(run, robot)
    if (delays := wheel_delays(run, robot)).any():
        rates = np.gradient(run.wheel_angle, run.t, axis=0)
        run = dataclasses.replace(run, wheel_angle=run.wheel_angle - rates * delays)
    travel = run.wheel_angle @ np.linalg.pinv(robot.kinematics).T
    turning = _rate(run.t, travel[:, 2:])
    turns = turning[1].std() > _SLOWEST_TURN

    def matched(t: np.ndarray, signal: tuple, wheels: tuple, name: str) -> np.ndarray:
        try:
            return validation.synchronize(*signal, *wheels)(t)
        except ValueError as error:
            warnings.warn(f"kept the stamps of the {name} as they are: {error}", stacklevel=3)
            return t

    if run.gyr is not None and not np.array_equal(run.imu_t, run.t):
        if turns:
            up = np.median(run.acc, axis=0)
            signal = _rate(run.imu_t, integral(run.imu_t, run.gyr @ up[:, None]))
            run = dataclasses.replace(run, imu_t=matched(run.imu_t, signal, turning, "IMU"))
        else:
            warnings.warn("kept the stamps of the IMU: the drive has no turns", stacklevel=2)
    if run.pose is not None and not np.array_equal(run.pose_t, run.t):
        seen = np.isfinite(run.pose[:, 0])
        t, pose = run.pose_t[seen], run.pose[seen]
        if turns:
            signal, wheels = _rate(t, np.unwrap(pose[:, 2:], axis=0)), turning
        else:
            signal, wheels = _rate(t, pose[:, :2]), _rate(run.t, travel[:, :2])
        run = dataclasses.replace(run, pose_t=matched(run.pose_t, signal, wheels, "pose"))
    return clean_pose(run)


def _rate(t: np.ndarray, cumulative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed rate of one column, or the speed of two, on an even grid."""
    step = _RATE_WINDOW / 10
    grid = np.arange(t[0], t[-1], step)
    values = interpolate(t, cumulative, grid)
    rates = ndimage.gaussian_filter1d(values - values[0], 4, axis=0, order=1, mode="nearest") / step
    return grid, rates[:, 0] if rates.shape[1] == 1 else np.abs(as_complex(rates))


def wheel_delays(run: Run, robot: Robot) -> Float[np.ndarray, " wheels"]:
    """How long after the mean of all wheels each one is read, in seconds.

    With more than three wheels, some combinations of their angles stay constant. A late reading
    adds its wheel's rate to them. The result is zero unless the drive shows that clearly.
    """
    count = len(robot.names)
    redundant = linalg.null_space(robot.kinematics.T)
    grid = np.arange(run.t[0], run.t[-1], max(2 * _RATE_WINDOW, 2 * np.median(np.diff(run.t))))
    if not redundant.size or len(grid) < 20:
        return np.zeros(count)
    rates = interpolate(run.t, np.gradient(run.wheel_angle, run.t, axis=0), grid)
    turns = np.diff(interpolate(run.t, run.wheel_angle, grid), axis=0)
    moving = turns.any(axis=1)
    if moving.sum() < 20:
        return np.zeros(count)
    turns, changes = turns[moving], np.diff(rates, axis=0)[moving]
    # A delay common to all wheels cannot be seen, and wrong radii add terms in the travel itself.
    relative = linalg.null_space(np.ones((1, count)))
    travel = turns @ np.linalg.pinv(robot.kinematics).T
    design = np.hstack(
        [
            np.einsum("tw,wr,wd->trd", changes, redundant, relative).reshape(-1, count - 1),
            np.kron(travel, np.eye(count - 3)),
        ]
    )
    misfit = (turns @ redundant).ravel()
    period, fitted = np.median(np.diff(run.t)), np.zeros(design.shape[1])
    # The prior: delays of one sampling period, and radii that are off by their own size.
    design *= np.r_[np.full(count - 1, period), np.full(3 * (count - 3), 1 / robot.radius.mean())]
    for _ in range(2):
        noise = 1.5 * np.median(np.abs(misfit - design @ fitted)) + 1e-6
        fitted, cov = solving.least_squares(
            _linear_residual, None, (design / noise, misfit / noise), unknowns=len(fitted), dof=4.0
        )
    delays = fitted[: count - 1]
    clear = delays @ np.linalg.solve(cov[: count - 1, : count - 1], delays) > 10 * count
    matters = np.abs(relative @ delays).max() > 0.02
    return period * relative @ delays if clear and matters else np.zeros(count)


def _linear_residual(_: None, unknowns: Array, sample: tuple[Array, Array]) -> Array:
    design, target = sample
    return (design @ unknowns - target)[None]
