"""The robot's travel from its IMU alone, between stops (Ricci, eq. 5.29–5.31)."""

import dataclasses
import math

import numpy as np
from scipy import ndimage

import estimation as est
from estimation import io

from .model import GRAVITY, InertialInput, build_model
from .noise import Noise
from .planar import body_travel
from .prepare import aligned, means_between
from .preprocessing import angle_noise, tilt_of
from .robot import Mount, Robot
from .run import Run, integral, interpolate
from .segments import Segments
from .solving import track

_STEP = 0.08  # s; the IMU is averaged over this, since only whole moves matter
_MARGIN = 2  # steps on both sides of a stop in which the wheels must be still too
_LONGEST_MOVE = 20.0  # s
_LEAST_TURNING = 0.1  # rad/s


def imu_tilt(runs: list[Run], noise: Noise) -> tuple[Mount, float]:
    """The IMU's roll and pitch, and their standard deviation.

    By eq. 5.22 the robot turns only about its vertical. The gyroscope's main axis gives that
    without the accelerometer's bias, which only a drive without turns has to put up with.
    """
    for run in runs:
        io.check_imu(run.imu_t, gyr=run.gyr, acc=run.acc)
    up = np.median(np.concatenate([run.acc for run in runs]), axis=0)
    rates = np.concatenate([_averaged(run, run.gyr - run.gyr.mean(axis=0))[1] for run in runs])
    spreads, axes = np.linalg.eigh(rates.T @ rates / len(rates))
    std = noise.acc_bias / GRAVITY
    if spreads[2] > max(_LEAST_TURNING**2, 25 * spreads[1]):
        up = axes[:, 2] * np.sign(axes[:, 2] @ up)
        std = math.sqrt(max(spreads[1], 0) / spreads[2] / len(rates))
    roll, pitch = tilt_of(up)
    return Mount(roll=roll, pitch=pitch), std


def inertial_segments(runs: list[Run], robot: Robot, tilt: Mount, noise: Noise) -> list[Segments]:
    """For each run, its moves from one stop to the next, in the IMU's levelled frame.

    The navigation model does the work, but hears of the wheels only when they stand still: those
    are its zero-velocity updates, and the nominal geometry has no effect but on their weight.
    """
    recordings = [_stops_only(run, robot, tilt, noise) for run in runs]
    moves = [_moves(data) for data in recordings]
    if not any(map(len, moves)):
        raise ValueError(
            "calibration from the IMU needs stops: move for a few seconds at a time, and stand "
            "still for a second in between"
        )
    centred = dataclasses.replace(robot, imu=Mount())
    model = build_model(centred, dataclasses.replace(noise, dof=math.inf), np.zeros(3), imu=True)
    data = est.Data.join(recordings)
    states = track(model, data, causal=False, tolerance=1e-3)[0]
    found = []
    for run, own, x, rows in zip(runs, recordings, data.split(states), moves, strict=True):
        travel = body_travel(np.column_stack([x.position, x.attitude[:, 2]]))
        angles = interpolate(run.t, run.wheel_angle, own.t)
        turn, travel = (total[rows[:, 1]] - total[rows[:, 0]] for total in (angles, travel))
        found.append(Segments(turn, travel, own.t[rows]))
    return found


def _averaged(run: Run, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    stride = round(_STEP / np.median(np.diff(run.imu_t)))
    t = run.imu_t[:: np.clip(stride, 1, len(run.imu_t) - 1)]
    means = means_between(run.imu_t, integral(run.imu_t, samples), t)
    return t, np.concatenate([means[:1], means])


def _stops_only(run: Run, robot: Robot, tilt: Mount, noise: Noise) -> est.Data:
    t, imu = _averaged(run, aligned(run.gyr, run.acc, tilt))
    angles, width = interpolate(run.t, run.wheel_angle, t), 2 * _MARGIN + 1
    swing = ndimage.maximum_filter1d(angles, width, 0) - ndimage.minimum_filter1d(angles, width, 0)
    limit = max(5 * angle_noise(run, robot), noise.wheel_rate * _STEP)
    still = (swing <= limit).all(axis=1) & (t >= run.t[0]) & (t <= run.t[-1])
    rates = (np.where(still, 0.0, np.nan),) * len(robot.names)
    inputs = InertialInput(imu, imu, np.zeros(len(t)), np.full(len(t), noise.wheel_rate))  # type: ignore[arg-type]
    return est.Data(t, {"wheels": rates}, inputs)


def _moves(data: est.Data) -> np.ndarray:
    """The last row of a stop and the first of the next, for each move that is short enough."""
    still = np.flatnonzero(np.isfinite(data.y["wheels"][0]))
    pairs = np.column_stack([still[:-1], still[1:]])[np.diff(still) > 1]
    return pairs[np.diff(data.t[pairs])[:, 0] <= _LONGEST_MOVE]
