"""The readings of sensors strapped to a moving skeleton."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from estimation import io
from estimation.inertial import (
    ROUNDED_GRAVITY,
    SensorModel,
    as_quaternions,
    quat_continuous,
    quat_inverse,
    quat_log,
    quat_multiply,
    rotate,
)

from .motion import Motion
from .stored import BodyCalibration

_GRAVITY = np.array([0.0, 0.0, ROUNDED_GRAVITY])
_FIELD = np.array([0.0, 20.0, -44.0])  # µT
_ACROSS_BONE = np.array([0.03, 0.0, 0.03])  # m
_GYR = SensorModel(noise_density=2e-4, bias_walk=1e-5)
_ACC = SensorModel(noise_density=2e-3)
_MAG = SensorModel(noise_density=0.03)


def simulate(
    calibration: BodyCalibration,
    motion: Motion,
    *,
    travel: ArrayLike = 0.0,
    gyr: SensorModel | Mapping[str, SensorModel] = _GYR,
    acc: SensorModel | Mapping[str, SensorModel] = _ACC,
    mag: SensorModel | Mapping[str, SensorModel] | None = _MAG,
    seed: int = 0,
) -> dict[str, io.Recording]:
    """What each sensor reads, from beside the middle of its bone; `quat` is its true orientation.

    Each reading is the mean over the step before its stamp. Derivatives are numerical.

    Args:
        calibration: the true mountings.
        motion: a smooth one, such as `Motion(skeleton, t, skeleton.pose(angles))`.
        travel: (N, 3), the root's displacement in m.
        gyr, acc, mag: the error model of all sensors, or of each by its segment's name.
    """
    t, rng, recordings = np.asarray(motion.t, float), np.random.default_rng(seed), {}
    skeleton = motion.skeleton
    quats = np.broadcast_to(motion.quat, (len(t), len(skeleton.segments), 4))
    origins = skeleton.positions(quats)
    edges = np.append(2 * t[0] - t[1], t)
    middles, steps = (edges[:-1] + edges[1:]) / 2, np.diff(edges)[:, None]
    for index, segment in enumerate(skeleton.segments):
        place = rotate(quats[:, index], np.array(segment.bone) / 2 + _ACROSS_BONE)
        path = CubicSpline(t, place + origins[:, index] + np.asarray(travel, float))
        true = quat_continuous(
            quat_multiply(quats[:, index], calibration.mountings[segment.name].quat)
        )
        attitude = CubicSpline(t, true)
        at_edges, to_sensor = (
            as_quaternions(attitude(edges)),
            quat_inverse(as_quaternions(attitude(middles))),
        )
        signals = {
            "gyr": (
                gyr,
                quat_log(quat_multiply(quat_inverse(at_edges[:-1]), at_edges[1:])) / steps,
            ),
            "acc": (acc, rotate(to_sensor, np.diff(path(edges, 1), axis=0) / steps + _GRAVITY)),
            "mag": (mag, rotate(to_sensor, _FIELD)),
        }
        measured: dict[str, Any] = {}
        for kind, (errors, values) in signals.items():
            if errors is not None:
                own = errors if isinstance(errors, SensorModel) else errors[segment.name]
                measured[kind] = np.asarray(own.measure(values, t=t, key=rng))
        recordings[skeleton.sensors[segment.name]] = io.Recording(t=t, quat=true, **measured)
    return recordings
