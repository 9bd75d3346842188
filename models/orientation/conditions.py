"""What a block of samples says of the conditions: rest, agitation, a changing field, a lost pose.

All of it follows from past samples alone, and none of it from the estimate or its parameters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float

from .bearings import Bearings, recover
from .magnetic import FieldHistory, watch_field
from .rotations import GRAVITY, Flag, Scalar, Vector, choose, follow, length, unit
from .strapdown import Strapdown, Sums

_REST_SECONDS = 1.2
_LARGEST_BIAS = np.radians(10.0)
# How far the bias may seem to move from one rest to the next: at once, and with each second.
_BIAS_STEP, _BIAS_DRIFT = 0.006, 3e-5


class Block(NamedTuple):
    """The model's input for one block. Vectors are means in the strapdown frame.

    Attributes:
        duration: in seconds.
        rotation: the integral of the sensor-to-strapdown matrix, which carries biases over.
        force: specific force, or zero if the accelerometer was silent.
        field: the magnetic field's direction, or zero if the magnetometer was silent.
        rate, pace: the RMS angular rate in this block, and over the last second.
        shake: the RMS change of the force over the last second.
        imbalance: by what fraction the force's long mean differs from gravity.
        scatter: the standard error of the block's mean rate.
        stillness: for how many seconds the readings have been steady.
        doubt: the variance of the turn that gaps and clipping have hidden.
        leverage: the heading error per radian of error in that direction; 0 before any field.
        departure, dip: how far the field's length, as a fraction, and its dip have lately been
            from their usual values.
        roughness: the mean of the departure over the last minute.
        rest: whether the sensor is at rest.
        level, north: whether tilt, or heading, is lost and starts again from this block.
    """

    duration: Scalar
    rotation: Float[Any, "3 3"]
    force: Vector
    field: Vector
    rate: Scalar
    pace: Scalar
    shake: Scalar
    imbalance: Scalar
    scatter: Scalar
    stillness: Scalar
    doubt: Scalar
    leverage: Scalar
    departure: Scalar
    dip: Scalar
    roughness: Scalar
    rest: Flag
    level: Flag
    north: Flag

    @classmethod
    def empty(cls) -> "Block":
        shapes = {"rotation": (3, 3), "force": (3,), "field": (3,)}
        flags = ("rest", "level", "north")
        return cls(
            *(np.zeros(shapes.get(n, ()), bool if n in flags else float) for n in cls._fields)
        )


class Stillness(NamedTuple):
    """The mean readings, in the sensor's frame, since they last changed."""

    duration: Scalar
    gyr: Vector
    acc: Vector
    mag: Vector


class Rested(NamedTuple):
    """The mean rate of the last rest, and how far the bias may be from it by now."""

    gyr: Vector
    slack: Scalar


class History(NamedTuple):
    stillness: Stillness
    rested: Rested
    field: FieldHistory
    bearings: Bearings
    age: Scalar
    pace: Scalar
    shake: Scalar
    imbalance: Scalar

    @classmethod
    def start(cls) -> "History":
        zero, zeros = np.zeros(()), np.zeros(3)
        still, rested = Stillness(zero, *[zeros] * 3), Rested(zeros, zero + _LARGEST_BIAS)
        return cls(still, rested, FieldHistory.start(), Bearings.start(), *[zero] * 4)


def _follow_rms(rms: Scalar, square: Scalar, duration: Scalar, seconds: Scalar) -> Scalar:
    return jnp.sqrt(follow(rms**2, square, duration, seconds))


def _scatter(total: Vector, squares: Scalar, duration: Scalar) -> Scalar:
    return jnp.sqrt(jnp.maximum(squares / duration - total @ total / duration**2, 0))


def _watch_rest(last: Stillness, sums: Sums) -> Stillness:
    """Block means must stay put, to within their own noise, so vibration does not end a rest."""
    duration = jnp.maximum(sums.duration, 1e-12)
    gyr, acc, mag = sums.gyr / duration, sums.acc / duration, unit(sums.mag)
    gyr_scatter = _scatter(sums.gyr, sums.gyr_squared, duration)
    acc_scatter = _scatter(sums.acc, sums.acc_squared, duration)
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


def _watch_bias(last: Rested, stillness: Stillness, duration: Scalar) -> tuple[Rested, Flag]:
    """Whether steady readings are a rest. A rate that has grown since the last is a steady turn."""
    slack = last.slack + _BIAS_DRIFT * duration
    plausible = (length(stillness.gyr - last.gyr) < slack) | (
        length(stillness.gyr) < length(last.gyr)
    )
    rest = plausible & (stillness.duration >= _REST_SECONDS)
    return choose(rest, Rested(stillness.gyr, _BIAS_STEP), Rested(last.gyr, slack)), rest


def assess(last: History, sums: Sums, strapdown: Strapdown) -> tuple[History, Block, SO3]:
    """Turn a block's sums into the model's input. The rotation corrects the strapdown frame."""
    duration, has_acc = sums.duration, sums.acc_samples > 0
    span = jnp.maximum(duration, 1e-12)
    force = jnp.where((duration > 0) & ~last.bearings.tilt_lost, sums.force / span, strapdown.force)
    stillness = _watch_rest(last.stillness, sums)
    bearings, jump, level, north = recover(last.bearings, sums, force, stillness.duration > 0.5)
    turn = jump.as_matrix()
    sums = sums._replace(field=turn @ sums.field, sweep=turn @ sums.sweep)
    seen, field = watch_field(last.field, sums, unit(bearings.gravity) * bearings.started)
    jolt = jnp.where(level | ~has_acc, 0, force - last.bearings.force)
    second = jnp.minimum(last.age, 1.0)
    pace = _follow_rms(last.pace, sums.gyr_squared / span, duration, second)
    shake = _follow_rms(last.shake, jolt @ jolt, duration, second)
    rested, rest = _watch_bias(last.rested, stillness, duration)
    excess, memory = length(bearings.gravity) / GRAVITY - 1, jnp.minimum(bearings.age, 30.0)
    imbalance = follow(last.imbalance, excess, duration, memory)
    block = Block(
        duration=duration,
        rotation=sums.rotation,
        force=jnp.where(has_acc, turn @ force, 0),
        field=field,
        rate=jnp.sqrt(sums.gyr_squared / span),
        pace=pace,
        shake=shake,
        imbalance=imbalance,
        scatter=_scatter(sums.gyr, sums.gyr_squared, span) / jnp.sqrt(sums.samples),
        stillness=stillness.duration,
        doubt=sums.doubt,
        leverage=(seen.strength > 0) / jnp.sqrt(jnp.maximum(1 - seen.sine**2, 0.01)),
        departure=seen.departure,
        dip=seen.dip,
        roughness=seen.roughness,
        rest=rest,
        level=level,
        north=north,
    )
    age = last.age + duration
    return History(stillness, rested, seen, bearings, age, pace, shake, imbalance), block, jump
