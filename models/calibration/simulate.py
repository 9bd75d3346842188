"""A simulated sensor in raw counts, which is set down in random poses. It is traceable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from estimation import inertial

from .stored import Calibration

RATE, MOVE, REST = 100, 1.5, 2.5  # Hz, s, s
ACC_NOISE, GYR_NOISE = 2e-3, 2e-4  # per √Hz
# Seconds left out at each end of a rest, as `find_poses` would.
MARGIN = 0.25
_ACC_SCALE, _GYR_SCALE = 400, 900  # counts per SI unit
_GAIN_STD, _BIAS_STD = 0.01, 100  # a share, and counts


class Readings(NamedTuple):
    gyr: Float[Array, "n 3"]
    acc: Float[Array, "n 3"]


def schedule(poses: int) -> tuple[np.ndarray, np.ndarray]:
    """The stamps of a session, and its still periods."""
    t = np.arange(MOVE * RATE, poses * (MOVE + REST) * RATE) / RATE
    seconds = (MOVE + REST) * np.arange(poses)[:, None] + np.array([MARGIN, REST - MARGIN])
    return t, np.round(RATE * seconds).astype(int)


def simulate(key: PRNGKeyArray, poses: int, disturbance: Any) -> tuple[Calibration, Readings]:
    """In one of the `poses`, the sensor feels a further `disturbance` in m/s², in any direction."""
    keys = jax.random.split(key, 4)
    draws = jax.random.normal(keys[0], (poses + 10, 4))
    skews, biases = _GAIN_STD * draws[:6, :3].reshape(2, 3, 3), _BIAS_STD * draws[6:8, :3]
    push, attitudes = disturbance * inertial.unit(draws[8, :3]), inertial.unit(draws[9:])
    # Poses cannot show the accelerometer's rotation in its housing, so it has none.
    acc_gain = _ACC_SCALE * (np.eye(3) + skews[0] + skews[0].T)
    gyr_gain = _GYR_SCALE * (np.eye(3) + skews[1])
    acc = inertial.SensorModel.from_gain(acc_gain, bias=biases[0], noise_density=ACC_NOISE)
    gyr = inertial.SensorModel.from_gain(gyr_gain, bias=biases[1], noise_density=GYR_NOISE)

    t, _ = schedule(poses)
    index, elapsed = (t // (MOVE + REST)).astype(int), t % (MOVE + REST)
    phase = 2 * np.pi * np.minimum(elapsed / MOVE, 1)[:, None]
    changes = inertial.quat_multiply(inertial.quat_inverse(attitudes[:-1]), attitudes[1:])
    turns = inertial.quat_log(changes)[index]
    turned = inertial.quat_exp(turns * (phase - np.sin(phase)) / (2 * np.pi))
    to_sensor = inertial.quat_inverse(inertial.quat_multiply(attitudes[index], turned))
    force = inertial.rotate(to_sensor, np.array([0, 0, inertial.GRAVITY]))
    force += jnp.outer(index == jax.random.randint(keys[1], (), 0, poses), push)
    rate = turns * (1 - np.cos(phase)) / MOVE
    readings = Readings(gyr.measure(rate, t=t, key=keys[2]), acc.measure(force, t=t, key=keys[3]))
    return Calibration(acc=acc, gyr=gyr), readings
