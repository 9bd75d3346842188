"""Bring the encoders, the IMU and the optical system onto one clock (Ricci, section 5.2)."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy import linalg, ndimage

import estimation as est
from estimation import arrays, inertial

from .planar import as_complex
from .preprocessing import clean_pose
from .robot import Robot, as_robot
from .run import Run, check_run, interpolate, on_time
from .tracing import solved

_RATE_STEP, _RATE_SMOOTHING = 0.025, 0.1  # s
_SLOWEST_TURN = 0.05  # rad/s
_NEAR = 1.5  # s; about the most by which clocks that are meant to agree differ
# A far offset counts only if the best near one leaves this share of the variance unexplained, and
# it leaves at most that share of what the near one leaves.
_GOOD_MATCH, _CLEARLY_BETTER = 0.05, 0.2
_INDEPENDENT = 0.35  # s between smoothed rates whose errors are independent
_CLEAR_OFFSET = 25.0  # squared standard deviations
_DELAY_STEP = 0.5  # s
_FEWEST_STEPS = 20
_ON_TIME = 0.9  # of the readings; with fewer, the stamps are too rough to show delays
_CLEAR_DELAYS = 10.0  # squared standard deviations for each wheel
_LEAST_DELAY = 0.02  # of a sampling period

Signal = tuple[np.ndarray, np.ndarray]


def synchronize(run: Run, robot: Any) -> Run:
    """Return the run with all stamps on the encoders' clock, and the encoders' skew removed.

    A stream with stamps of its own gets an offset and a skew, from its yaw rate and that of the
    wheels. It keeps its stamps unless others fit clearly better, with a warning if none fit. One
    that shares the wheels' stamps is taken to be synchronous. The pose comes back cleaned by
    `clean_pose`.

    It cannot be traced, since it sets the stamps.
    """
    robot = as_robot(robot)
    check_run(run, robot)
    remedy = "call mecanum.synchronize first, and pass its result with sync=False"
    arrays.concrete((vars(run), robot), "matching the clocks", remedy)
    if (delays := wheel_delays(run, robot)).any():
        rates = _wheel_rates(run, run.t)
        run = dataclasses.replace(run, wheel_angle=run.wheel_angle - rates * delays)
    travel = run.wheel_angle @ np.linalg.pinv(robot.kinematics).T
    turning = _rate(run.t, travel[:, 2:])
    turns = turning[1].std() > _SLOWEST_TURN

    if run.gyr is not None and not np.array_equal(run.imu_t, run.t):
        if turns:
            up = np.median(run.acc, axis=0)
            signal = _rate(run.imu_t, inertial.integral(run.imu_t, run.gyr @ up[:, None]))
            run = dataclasses.replace(run, imu_t=_matched(run.imu_t, signal, turning, "IMU"))
        else:
            warnings.warn("kept the stamps of the IMU: the drive has no turns", stacklevel=2)
    if run.pose is not None and not np.array_equal(run.pose_t, run.t):
        seen = np.isfinite(run.pose[:, 0])
        t, pose = run.pose_t[seen], run.pose[seen]
        if turns:
            signal, wheels = _rate(t, np.unwrap(pose[:, 2:], axis=0)), turning
        else:
            signal, wheels = _rate(t, pose[:, :2]), _rate(run.t, travel[:, :2])
        run = dataclasses.replace(run, pose_t=_matched(run.pose_t, signal, wheels, "pose"))
    return clean_pose(run)


def _matched(t: np.ndarray, signal: Signal, wheels: Signal, name: str) -> np.ndarray:
    """In a drive that repeats, a part matches another part by chance; so the stamps get a say."""
    fits, problem = [], None
    for reach in (_NEAR, None):
        try:
            fits.append(inertial.synchronize(*signal, *wheels, max_offset=reach))
        except ValueError as error:
            problem = error
        if fits and 1 - fits[0].correlation ** 2 < _GOOD_MATCH:
            break
    if not fits:
        warnings.warn(f"kept the stamps of the {name} as they are: {problem}", stacklevel=3)
        return t
    near, far = (1 - fits[i].correlation ** 2 for i in (0, -1))
    fit = fits[-1] if far < _CLEARLY_BETTER * near else fits[0]
    kept, moved = (
        _unexplained(stamps, signal[1], wheels) for stamps in (signal[0], fit(signal[0]))
    )
    samples = min(np.ptp(signal[0]), np.ptp(wheels[0])) / _INDEPENDENT
    return fit(t) if samples * np.log(kept / moved) > _CLEAR_OFFSET else t


def _unexplained(t: np.ndarray, rate: np.ndarray, wheels: Signal) -> float:
    """The share of a rate's variance that the wheels' rate does not explain at these stamps."""
    theirs = np.interp(t, *wheels, left=np.nan, right=np.nan)
    both = np.isfinite(theirs)
    if both.sum() < min(len(t), len(wheels[0])) / 4 or not np.ptp(theirs[both]) * np.ptp(
        rate[both]
    ):
        return 1.0
    return 1 + 1e-12 - max(np.corrcoef(rate[both], theirs[both])[0, 1], 0) ** 2


def _rate(t: np.ndarray, cumulative: np.ndarray) -> Signal:
    """The smoothed rate of one column, or the speed of two, on an even grid."""
    grid = np.arange(t[0], t[-1], _RATE_STEP)
    values, width = interpolate(t, cumulative, grid), _RATE_SMOOTHING / _RATE_STEP
    rates = ndimage.gaussian_filter1d(values - values[0], width, 0, 1, mode="nearest") / _RATE_STEP
    return grid, rates[:, 0] if rates.shape[1] == 1 else np.abs(as_complex(rates))


def _wheel_rates(run: Run, t: np.ndarray) -> np.ndarray:
    """Over two usual steps, since stamps that come in bursts would give spikes."""
    step = np.ptp(run.t) / (len(run.t) - 1)
    ahead, behind = (interpolate(run.t, run.wheel_angle, t + shift) for shift in (step, -step))
    return (ahead - behind) / (2 * step)


def wheel_delays(run: Run, robot: Robot) -> Float[np.ndarray, " wheels"]:
    """How long after the mean of all wheels each one is read, in seconds.

    With more than three wheels, some combinations of their angles stay constant. A late reading
    adds its wheel's rate to them. The result is zero unless the drive shows that clearly.
    """
    count, period = len(robot.names), np.median(np.diff(run.t))
    redundant = linalg.null_space(robot.kinematics.T)
    grid = np.arange(run.t[0], run.t[-1], max(_DELAY_STEP, 2 * period))
    turns = np.diff(interpolate(run.t, run.wheel_angle, grid), axis=0)
    moving = turns.any(axis=1)
    if not redundant.size or moving.sum() < _FEWEST_STEPS or on_time(run.t).mean() < _ON_TIME:
        return np.zeros(count)
    rates = _wheel_rates(run, grid)
    turns, changes = turns[moving], np.diff(rates, axis=0)[moving]
    # A delay common to all wheels cannot be seen, and wrong radii add terms in the travel itself.
    # The prior: delays of one sampling period, and radii that are off by their own size.
    relative = linalg.null_space(np.ones((1, count)))
    late = np.einsum("tw,wr,wd->trd", changes, redundant, relative).reshape(-1, count - 1)
    travel = np.kron(turns @ np.linalg.pinv(robot.kinematics).T, np.eye(count - 3))
    samples = np.hstack([late * period, travel / robot.radius.mean()]), (turns @ redundant).ravel()
    fitted, cov, ok = solved(
        _regress, arrays.padded(samples, arrays.padded_length(len(late), 1024), np.nan)
    )
    delays = fitted[: count - 1]
    clear = (
        ok
        and delays @ np.linalg.solve(cov[: count - 1, : count - 1], delays) > _CLEAR_DELAYS * count
    )
    matters = np.abs(relative @ delays).max() > _LEAST_DELAY
    return period * relative @ delays if clear and matters else np.zeros(count)


@est.cached_jit
def _regress(samples: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """A robust linear fit with a unit normal prior. Its noise is in radians."""
    result = est.least_squares(
        lambda unknowns, sample: (sample[0] @ unknowns - sample[1])[None],
        np.zeros(samples[0].shape[1]),
        samples,
        cost=est.StudentT(1.0),
        prior=est.Gaussian(1.0),
        method=est.GaussNewton(tolerance=1e-2, exact_curvature=False),
        learn_scales={"residual": 1e-6},
        throw=False,
    )
    return result.mean, result.cov, result.status.ok
