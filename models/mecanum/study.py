"""A Monte Carlo study of navigation through wheel slip, in pure JAX."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import estimation as est

from .estimate import navigate
from .noise import Noise
from .planar import odometry
from .run import Run, interpolate, running_sum
from .simulate import (
    CREEP,
    IMU_RATE,
    WHEEL_RATE,
    count_moves,
    example_robot,
    figure_path,
    measured_imu,
    move_start,
    perfect_imu,
    rolling,
    spin_envelope,
)


class _Readings(NamedTuple):
    gyr: Float[Array, "n 3"]
    acc: Float[Array, "n 3"]
    wheel_angle: Float[Any, "m wheels"]


class _Path(NamedTuple):
    """The poses at the wheels' stamps, and the covariance of the last."""

    pose: Float[Any, "m 3"]
    final_cov: Float[Array, "3 3"] | None = None
    status: est.Status | None = None


def slip(duration: float = 30.0) -> est.Study:
    """Odometry, Gaussian fusion and Student-t fusion on the drive of Ricci's figure 5.9.

    The robot is calibrated and its clocks agree. In every move, one wheel chosen at random spins
    for a second, by the share `excess` of its speed.
    """
    robot, moves = example_robot(), count_moves(duration)
    path, stride = figure_path(moves), round(IMU_RATE / WHEEL_RATE)
    t = np.arange(stride * int(duration * WHEEL_RATE) + 1) / IMU_RATE
    wheel_t, wheels, tick = t[::stride], len(robot.names), robot.tick or 0.0
    rolled = rolling(robot, path(t))
    perfect = perfect_imu(robot.imu, path, lambda t: np.zeros((len(t), 3)), t)

    def simulate(key: PRNGKeyArray, excess: float) -> tuple[np.ndarray, _Readings]:
        keys = iter(jax.random.split(key, 12))

        def normal(size: tuple[int, ...]) -> Array:
            return jax.random.normal(next(keys), size)

        begins = move_start(np.arange(moves)) + jax.random.uniform(
            next(keys), (moves,), minval=0.3, maxval=1.7
        )
        chosen = jax.nn.one_hot(jax.random.randint(next(keys), (moves,), 0, wheels), wheels)
        spinning = excess * spin_envelope(t[1:, None] - begins, 1.0) @ chosen
        turned = running_sum(rolled * (1 + CREEP * normal(rolled.shape) + spinning))
        angles = tick * jnp.round(interpolate(t, turned, wheel_t) / tick)
        imu = measured_imu(t, *perfect, rolled, normal, (next(keys), next(keys)))
        return path(wheel_t), _Readings(*imu, angles)

    def reckoned(readings: _Readings) -> _Path:
        return _Path(odometry(readings.wheel_angle, robot))

    def fusion(dof: float) -> Any:
        # The defaults leave room for an imperfect calibration, which this robot does not have.
        noise = Noise(creep=CREEP / math.sqrt(stride), wheel_rate=0.005, dof=dof)

        def estimate(readings: _Readings) -> _Path:
            run = Run(wheel_t, readings.wheel_angle, gyr=readings.gyr, acc=readings.acc, imu_t=t)
            found: Any = navigate(run, robot, causal=True, noise=noise)
            # So much slip is the study's purpose, and no failure.
            code = jnp.where(found.status.code == est.Cause.MISFIT, 0, found.status.code)
            status = dataclasses.replace(found.status, code=code)
            return _Path(found.pose[::stride], found.cov[-1], status)

        return estimate

    return est.Study(
        simulate,
        {
            "odometry": reckoned,
            "Gaussian filter": fusion(math.inf),
            "Student-t filter": fusion(Noise.dof),
        },
        metrics=_metrics,
        conditions={"excess": [0.0, 1.0]},
    )


def _metrics(result: _Path, truth: np.ndarray) -> dict[str, Any]:
    errors = result.pose - truth
    squares = jnp.sum(errors[:, :2] ** 2, axis=1)
    metrics: dict[str, Any] = {"rmse": squares.mean() ** 0.5, "final_error": squares[-1] ** 0.5}
    if result.final_cov is not None:
        nees = errors[-1] @ jnp.linalg.solve(result.final_cov, errors[-1])
        metrics |= {"nees": nees / 3, "nees_dof": 3.0}
    return metrics
