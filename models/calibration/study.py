"""A Monte Carlo study of multi-pose calibration: the poses it needs, and what a bad one costs."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.spatial.transform import Rotation

import estimation as est

from .estimate import GRAVITY, calibrate_imu
from .sensor import SensorModel
from .solving import CalibrationWarning, unit
from .stored import Calibration

_RATE, _MOVE, _REST = 100, 1.5, 2.5  # Hz, s, s
_ACC_NOISE, _GYR_NOISE = 2e-3, 2e-4  # per √Hz
# So many degrees of freedom make a Gaussian that shares the robust fit's compiled code.
_GAUSSIAN_DOF = 1e8


class _Session(NamedTuple):
    t: Float[np.ndarray, " n"]
    gyr: Float[np.ndarray, "n 3"]
    acc: Float[np.ndarray, "n 3"]


def study() -> est.Study:
    """The default Student-t costs against Gaussian ones, on a sensor that reads in raw counts.

    The sensor is set down in `poses` random attitudes. In one of them it feels a further
    `disturbance` in m/s², in a random direction.
    """
    pose_std = _ACC_NOISE / np.sqrt(_REST - 0.5) / GRAVITY
    gaussian = {
        "acc_cost": est.StudentT(pose_std, dof=_GAUSSIAN_DOF),
        "gyr_cost": est.StudentT(
            np.hypot(2**0.5 * pose_std, _GYR_NOISE * 2**0.5), dof=_GAUSSIAN_DOF
        ),
    }
    return est.Study(
        _simulate,
        {"Gaussian": lambda data: _calibrated(data, gaussian), "Student-t": _calibrated},
        metrics=_metrics,
        conditions={"poses": [24], "disturbance": [0.0, 0.3]},
        vectorised=False,
    )


def _simulate(key: PRNGKeyArray, poses: int, disturbance: float) -> tuple[Calibration, _Session]:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    skews, biases = rng.normal(0, 0.01, (2, 3, 3)), rng.normal(0, 100, (2, 3))
    # Poses cannot show the accelerometer's rotation in its housing, so it has none.
    acc_gain, gyr_gain = 400 * (np.eye(3) + skews[0] + skews[0].T), 900 * (np.eye(3) + skews[1])
    acc = SensorModel.from_gain(acc_gain, bias=biases[0], noise_density=_ACC_NOISE)
    gyr = SensorModel.from_gain(gyr_gain, bias=biases[1], noise_density=_GYR_NOISE)

    t = np.arange(_MOVE * _RATE, poses * (_MOVE + _REST) * _RATE) / _RATE
    index, elapsed = (t // (_MOVE + _REST)).astype(int), t % (_MOVE + _REST)
    phase = 2 * np.pi * np.minimum(elapsed / _MOVE, 1)[:, None]
    attitudes = Rotation.from_quat(rng.normal(size=(poses + 1, 4)))
    turns = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec()[index]
    attitude = attitudes[index] * Rotation.from_rotvec(
        turns * (phase - np.sin(phase)) / (2 * np.pi)
    )
    rate, force = turns * (1 - np.cos(phase)) / _MOVE, attitude.inv().apply([0, 0, GRAVITY])
    force[index == rng.integers(poses)] += disturbance * unit(rng.normal(size=3))
    session = _Session(t, gyr.measure(rate, t=t, key=rng), acc.measure(force, t=t, key=rng))
    return Calibration(acc=acc, gyr=gyr), session


def _calibrated(data: _Session, costs: Any = None) -> Calibration:
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        try:
            return calibrate_imu(*data, **(costs or {}))
        except ValueError as error:  # poses that happen to be too alike fail only their own trial
            raise est.EstimationError(str(error)) from error


def _metrics(found: Calibration, truth: Calibration) -> dict[str, float]:
    """Gains are in percent and biases in SI units. `coverage` is that of the 95 % intervals."""
    metrics, covered = {}, []
    for kind in ("acc", "gyr"):
        ours, true = getattr(found, kind), getattr(truth, kind)
        gain, bias = ours.gain - true.gain, ours.bias - true.bias
        metrics[f"{kind}_gain_rmse"] = 100 * np.sqrt(np.mean(gain**2)) / true.scale.mean()
        metrics[f"{kind}_bias_rmse"] = np.sqrt(np.mean((bias / true.scale) ** 2))
        covered.append(np.r_[gain.ravel(), bias] ** 2 < 1.96**2 * np.diag(found.cov[kind]))
    return metrics | {"coverage": float(np.mean(covered))}
