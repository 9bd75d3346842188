"""What a block of samples says about the conditions: rest, agitation, a changing field, a lost pose.

All of it follows from past samples alone, and none of it from the estimate or its parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .magnetic import FieldHistory, watch_field
from .rotations import GRAVITY, Scalar, Vector, follow, length, unit
from .strapdown import Strapdown, Sums

Flag = Bool[Array, ""]

_REST_SECONDS = 1.2
_LARGEST_BIAS = np.radians(10.0)
# Beyond this error in radians, a linearised update may not find its way back.
_LOST_ANGLE = 0.25


class Block(NamedTuple):
    """The model's input for one block. Vectors are means in the strapdown frame.

    Attributes:
        duration: in seconds.
        rotation: the integral of the sensor-to-strapdown matrix, which carries biases over.
        force: specific force, or zero if the accelerometer was silent.
        field: the magnetic field's direction, or zero if the magnetometer was silent.
        rate, pace: the RMS angular rate in this block, and over the last second.
        shake: the RMS change of the force over the last second.
        doubt: the variance of the turn that gaps and clipping have hidden.
        leverage: the heading error per radian of error in that direction; 0 before any field.
        departure, dip: how far the field's length, as a fraction, and its dip have lately been
            from their usual values.
        change: how much it has lately changed from block to block, as a fraction.
        rest: whether the sensor is at rest.
        level, north: whether tilt, or heading, is lost and starts again from this block.
    """

    duration: Scalar
    rotation: Float[Array, "3 3"]
    force: Vector
    field: Vector
    rate: Scalar
    pace: Scalar
    shake: Scalar
    doubt: Scalar
    leverage: Scalar
    departure: Scalar
    dip: Scalar
    change: Scalar
    rest: Flag
    level: Flag
    north: Flag


class Stillness(NamedTuple):
    """The mean readings, in the sensor's frame, since they last changed."""

    duration: Scalar
    gyr: Vector
    acc: Vector
    mag: Vector


class History(NamedTuple):
    """`force` and `gravity` are a fast and a slow mean, which are `age` seconds old."""

    stillness: Stillness
    field: FieldHistory
    pace: Scalar
    shake: Scalar
    force: Vector
    gravity: Vector
    age: Scalar
    doubt: Scalar
    searching: Scalar
    tilt_lost: Flag
    heading_lost: Flag

    @classmethod
    def start(cls) -> "History":
        zero, zeros, lost = jnp.zeros(()), jnp.zeros(3), jnp.array(True)
        stillness, field = Stillness(zero, *[zeros] * 3), FieldHistory.start()
        return cls(stillness, field, zero, zero, zeros, zeros, zero, zero, zero, lost, lost)


def _follow_rms(rms: Scalar, square: Scalar, duration: Scalar, seconds: float) -> Scalar:
    return jnp.sqrt(follow(rms**2, square, duration, seconds))


def _watch_rest(last: Stillness, sums: Sums) -> Stillness:
    """Block means must stay put, to within their own noise, so vibration does not end a rest."""
    duration = jnp.maximum(sums.duration, 1e-12)
    gyr, acc, mag = sums.gyr / duration, sums.acc / duration, unit(sums.mag)
    gyr_scatter = jnp.sqrt(jnp.maximum(sums.gyr_squared / duration - gyr @ gyr, 0))
    acc_scatter = jnp.sqrt(jnp.maximum(sums.acc_squared / duration - acc @ acc, 0))
    noise = 2.5 / jnp.sqrt(sums.samples)
    steady = (gyr_scatter < 0.06) & (length(gyr - last.gyr) < 0.003 + noise * gyr_scatter)
    steady &= (acc_scatter < 1.0) & (length(acc - last.acc) < 0.04 + noise * acc_scatter)
    # Only the magnetometer can tell a large bias from a steady turn about the vertical.
    mag = jnp.where(sums.mag_samples > 0, mag, last.mag)
    turning = (length(gyr) > 0.02) & (length(mag - last.mag) > 0.015)
    steady &= ~turning & (length(gyr) < _LARGEST_BIAS)
    before = jnp.where(steady, last.duration, 0)
    pairs = zip(last[1:], (gyr, acc, mag), strict=True)
    return Stillness(before + sums.duration, *(follow(*pair, duration, before) for pair in pairs))


def assess(last: History, sums: Sums, strapdown: Strapdown) -> tuple[History, Block]:
    """Turn a block's sums into the model's input."""
    duration, has_acc = sums.duration, sums.acc_samples > 0
    span = jnp.maximum(duration, 1e-12)
    force = jnp.where((duration > 0) & ~last.tilt_lost, sums.force / span, strapdown.force)
    stillness = _watch_rest(last.stillness, sums)

    # A calm force far from where gravity was means a turn that the gyroscope did not report.
    imbalance = jnp.abs(length(force) / GRAVITY - 1)
    jumped = (
        (stillness.duration > 0.5) & (imbalance < 0.1) & (unit(force) @ unit(last.gravity) < 0.8)
    )
    doubt = follow(last.doubt, 0 * span, duration, 0.5) + sums.doubt
    upset = (jumped & has_acc) | ((doubt > _LOST_ANGLE**2) & (sums.doubt > 0.01 * doubt))
    lost = last.tilt_lost | upset
    level = lost & has_acc
    searching = jnp.where(upset | ~level, 0, last.searching + duration)
    found = level & ~upset & ((imbalance < 0.2) | (searching > 1))
    heading_lost = last.heading_lost | lost
    north = heading_lost & (sums.mag_samples > 0) & (level | ~lost)

    jolt = jnp.where(level | ~has_acc, 0, force - last.force)
    recent = jnp.where(level, force, follow(last.force, force, duration * has_acc, 0.7))
    age = jnp.where(level, 0, last.age + duration)
    gravity = jnp.where(level, force, follow(last.gravity, recent, duration, jnp.minimum(age, 2)))
    seen, field = watch_field(last.field, sums, unit(gravity))
    leverage = 1 / jnp.sqrt(jnp.maximum(1 - seen.sine**2, 0.01))
    history = History(
        stillness=stillness,
        field=seen,
        pace=_follow_rms(last.pace, sums.gyr_squared / span, duration, 1.0),
        shake=_follow_rms(last.shake, jolt @ jolt, duration, 1.0),
        force=recent,
        gravity=gravity,
        age=age,
        doubt=doubt,
        searching=searching,
        tilt_lost=lost & ~found,
        heading_lost=heading_lost & ~north,
    )
    return history, Block(
        duration=duration,
        rotation=sums.rotation,
        force=jnp.where(has_acc, force, 0),
        field=field,
        rate=jnp.sqrt(sums.gyr_squared / span),
        pace=history.pace,
        shake=history.shake,
        doubt=sums.doubt,
        leverage=jnp.where(seen.strength > 0, leverage, 0),
        departure=seen.departure,
        dip=seen.dip,
        change=seen.change,
        rest=stillness.duration >= _REST_SECONDS,
        level=level,
        north=north,
    )
