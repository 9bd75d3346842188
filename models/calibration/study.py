"""Multi-pose calibration in simulation: what a bad pose costs, and the cost that guards best."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import estimation as est
from estimation.inertial import GRAVITY

from .estimate import calibrate_imu
from .simulate import ACC_NOISE, GYR_NOISE, MARGIN, MOVE, REST, Readings, schedule, simulate
from .solving import DEFAULT_COST
from .stored import Calibration

_STDS_FOR_95 = 1.96


def study() -> est.Study:
    """The default Student-t costs against Gaussian ones, on a sensor that reads in raw counts.

    The sensor is set down in `poses` random attitudes. In one of them it feels a further
    `disturbance` in m/s², in a random direction.
    """
    pose_std = ACC_NOISE / np.sqrt(REST - 2 * MARGIN) / GRAVITY
    move_std = np.sqrt(2 * pose_std**2 + GYR_NOISE**2 * (MOVE + 2 * MARGIN))
    gaussian = {"acc_cost": est.Gaussian(pose_std), "gyr_cost": est.Gaussian(move_std)}
    estimators = {
        "Gaussian": lambda data, poses: _calibrated(data, poses, **gaussian),
        "Student-t": lambda data, poses: _calibrated(data, poses),
    }
    conditions: dict[str, Any] = {"poses": [24], "disturbance": [0.0, 0.3]}
    return est.Study(simulate, estimators, metrics=_metrics, conditions=conditions)


def task(sessions: int = 8, poses: int = 16, disturbance: float = 0.05) -> est.learning.Task:
    """Tune the cost on simulated `sessions`, and validate it on as many others.

    The loss is the mean of the two gains' RMS errors, in percent.
    """

    def loss(cost: est.Cost, example: tuple[Calibration, Readings]) -> jax.Array:
        truth, readings = example
        metrics = _metrics(_calibrated(readings, poses, cost=cost), truth)
        return (metrics["acc_gain_rmse"] + metrics["gyr_gain_rmse"]) / 2

    draw = jax.jit(lambda key: simulate(key, poses, disturbance))
    examples = [draw(key) for key in jax.random.split(jax.random.key(0), 2 * sessions)]
    return est.learning.Task(
        params=DEFAULT_COST, loss=loss, examples=examples[:sessions], validation=examples[sessions:]
    )


def _calibrated(data: Readings, poses: int, **costs: Any) -> Calibration:
    t, periods = schedule(poses)
    result = calibrate_imu(t, *data, periods=periods, **costs)
    # A fit that only draws a warning is scored too: leaving it out would flatter the figures.
    doubted = (result.status.code == est.Cause.UNDETERMINED) | (
        result.status.code == est.Cause.MISFIT
    )
    status = dataclasses.replace(result.status, code=jnp.where(doubted, 0, result.status.code))
    return dataclasses.replace(result, status=status)


def _metrics(found: Calibration, truth: Calibration) -> dict[str, jax.Array]:
    """Gains are in percent and biases in SI units. `coverage` is that of the 95 % intervals."""
    metrics, covered = {}, []
    for kind in ("acc", "gyr"):
        ours, true = getattr(found, kind), getattr(truth, kind)
        gain, bias = ours.gain - true.gain, ours.bias - true.bias
        metrics[f"{kind}_gain_rmse"] = 100 * jnp.sqrt(jnp.mean(gain**2)) / true.scale.mean()
        metrics[f"{kind}_bias_rmse"] = jnp.sqrt(jnp.mean((bias / true.scale) ** 2))
        covered.append(jnp.append(gain, bias) ** 2 < _STDS_FOR_95**2 * jnp.diag(found.cov[kind]))
    return metrics | {"coverage": jnp.mean(jnp.stack(covered))}
