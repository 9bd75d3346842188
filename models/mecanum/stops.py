"""The robot's travel from its IMU alone, between stops (Ricci, eq. 5.29–5.31)."""

import dataclasses
import math
from typing import Any

import numpy as np

import estimation as est
from estimation import inertial
from estimation.arrays import namespace, take

from .model import Encoders, InertialInput
from .navigation import track
from .noise import Noise
from .planar import body_steps
from .prepare import aligned, build_model, means_between, step_means
from .preprocessing import angle_noise, tilt_of
from .robot import Mount, Robot
from .run import Run, interpolate, running_sum
from .segments import Segments, last_seen, totals, window_ends
from .tracing import number, solved

_STEP = 0.08  # s; the IMU is averaged over this, since only whole moves matter
_MARGIN = 2  # steps on both sides of a stop in which the wheels must be still too
_STILL = 5.0  # standard deviations of a wheel's angle
_LONGEST_MOVE = 20.0  # s
_LEAST_TURNING = 0.1  # rad/s
_CLEAR_AXIS = 25.0  # times the variance of the rates about the other axes
_TOLERANCE = 1e-3  # standard deviations


def imu_tilt(runs: list[Run], noise: Noise) -> tuple[Mount, Any]:
    """The IMU's roll and pitch, and their standard deviation.

    By eq. 5.22 the robot turns only about its vertical. The gyroscope's main axis gives that
    without the accelerometer's bias, which only a drive without turns has to put up with.
    """
    xp = namespace([(run.gyr, run.acc) for run in runs], noise)
    own = namespace(forces := [run.acc for run in runs])  # XLA is slow to sort a constant
    up = own.median(own.concatenate(forces), axis=0)
    rates = xp.concatenate([_averaged(run, run.gyr - run.gyr.mean(axis=0))[1] for run in runs])
    scatter = rates.T @ rates / len(rates) + 1e-9 * np.eye(3)
    # Powers, since an eigenvector has no gradient where the two small variances are equal.
    axis = inertial.unit(xp.linalg.matrix_power(scatter / xp.trace(scatter), 4) @ up)
    turning = axis @ scatter @ axis
    rocking = xp.abs(xp.trace(scatter) - turning) / 2 + 1e-12
    clear = turning > xp.maximum(_LEAST_TURNING**2, _CLEAR_AXIS * rocking)
    std = xp.where(
        clear, xp.sqrt(rocking / turning / len(rates)), noise.acc_bias / inertial.GRAVITY
    )
    roll, pitch = tilt_of(xp.where(clear, axis, up))
    return Mount(roll=roll, pitch=pitch), number(std)


def inertial_segments(
    runs: list[Run], robot: Robot, tilt: Mount, noise: Noise
) -> tuple[list[Segments], est.Status]:
    """For each run, its moves from one stop to the next, in the IMU's levelled frame.

    The navigation model does the work, but hears of the wheels only when they stand still: those
    are its zero-velocity updates, and the nominal geometry has no effect but on their weight.
    """
    recordings, stills = zip(*(_stops_only(run, robot, tilt, noise) for run in runs), strict=True)
    xp, stops = namespace(stills), [last_seen(still) for still in stills]
    spans = [
        xp.diff(xp.asarray(own.t - own.t[0])[rows])
        for own, rows in zip(recordings, stops, strict=True)
    ]
    moves = (xp.concatenate([xp.diff(rows) for rows in stops]) > 1) & (
        xp.concatenate(spans) <= _LONGEST_MOVE
    )
    status = est.Status.of_check(_check_moves, moves)
    centred, gaussian = (
        dataclasses.replace(robot, imu=Mount()),
        dataclasses.replace(noise, dof=math.inf),
    )
    model = build_model(centred, gaussian, np.zeros(3), None, imu=True)
    data = est.Data.join(recordings).pad()
    path, solving = solved(track, model, data, False, np.asarray(_TOLERANCE))
    solving.announce("the IMU's path between the stops")

    found = []
    for run, own, pose, rows, span in zip(
        runs, recordings, data.split(path["pose"]), stops, spans, strict=True
    ):
        angles, xp = interpolate(run.t, run.wheel_angle, own.t), namespace(pose, rows)
        travels = xp.diff(running_sum(body_steps(pose))[rows], axis=0)
        whole = totals(angles, pose, rows, travels, span * (xp.diff(rows) > 1), _LONGEST_MOVE)
        found.append(take(whole, np.append(0, window_ends(own.t) - 1)))
    return found, status.then(solving)


def _check_moves(moves: np.ndarray) -> None:
    if not moves.any():
        raise ValueError(
            "calibration from the IMU needs stops: move for a few seconds at a time, and stand "
            "still for a second in between"
        )


def _averaged(run: Run, samples: Any) -> tuple[np.ndarray, Any]:
    stride = round(_STEP / np.median(np.diff(run.imu_t)))
    t = run.imu_t[:: np.clip(stride, 1, len(run.imu_t) - 1)]
    means = means_between(run.imu_t, step_means(run.imu_t, samples)[1], t)
    return t, namespace(means).concatenate([means[:1], means])


def _stops_only(run: Run, robot: Robot, tilt: Mount, noise: Noise) -> tuple[est.Data, Any]:
    """The rows, and in which of them the wheels stand still."""
    t, imu = _averaged(run, aligned(run, tilt))
    xp, zeros = namespace(run.wheel_angle, noise.wheel_rate), np.zeros(len(t))
    around = (np.arange(-_MARGIN, _MARGIN + 1)[:, None] + np.arange(len(t))).clip(0, len(t) - 1)
    swing = xp.ptp(interpolate(run.t, run.wheel_angle, t)[around], axis=0)
    limit = xp.maximum(_STILL * angle_noise(run, robot), noise.wheel_rate * _STEP)
    still = (swing <= limit).all(axis=1) & (t >= run.t[0]) & (t <= run.t[-1])
    rates = (xp.where(still, 0.0, np.nan),) * len(robot.names)
    inputs = InertialInput(imu, imu, zeros, Encoders(zeros, zeros))  # type: ignore[arg-type]
    return est.Data(t, {"wheels": rates}, inputs), still
