"""What a block of samples says of the conditions: rest, agitation, a changing field, a lost pose.

All of it follows from past samples alone, and none of it from the estimate or its parameters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float

from estimation.arrays import select
from estimation.inertial import Stillness, length, unit

from .bearings import Bearings, recover
from .frames import GRAVITY, Flag, Scalar, Vector, follow, root
from .magnetic import FieldHistory, watch_field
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
        started: whether gravity has been seen yet.
        jump: a rotation vector by which the estimate is turned before this block. It is zero
            unless the filter's watchdog sets it.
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
    started: Flag
    jump: Vector

    @classmethod
    def empty(cls) -> "Block":
        shapes = {"rotation": (3, 3), "force": (3,), "field": (3,), "jump": (3,)}
        flags = ("rest", "level", "north", "started")
        return cls(
            *(np.zeros(shapes.get(n, ()), bool if n in flags else float) for n in cls._fields)
        )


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
        still, rested = Stillness.start(), Rested(zeros, zero + _LARGEST_BIAS)
        return cls(still, rested, FieldHistory.start(), Bearings.start(), *[zero] * 4)


def _follow_rms(rms: Scalar, square: Scalar, duration: Scalar, seconds: Scalar) -> Scalar:
    return root(follow(rms**2, square, duration, seconds))


def _scatter(total: Vector, squares: Scalar, duration: Scalar) -> Scalar:
    return root(squares / duration - total @ total / duration**2)


def _watch_rest(last: Stillness, sums: Sums) -> Stillness:
    span = jnp.maximum(sums.duration, 1e-12)
    block = Stillness(sums.duration, sums.gyr / span, sums.acc / span, unit(sums.mag))
    gyr_scatter = _scatter(sums.gyr, sums.gyr_squared, span)
    return last.after(block, sums.samples, gyr_scatter, _scatter(sums.acc, sums.acc_squared, span))


def _watch_bias(last: Rested, stillness: Stillness, duration: Scalar) -> tuple[Rested, Flag]:
    """Whether steady readings are a rest. A rate that has grown since the last is a steady turn."""
    slack = last.slack + _BIAS_DRIFT * duration
    plausible = (length(stillness.gyr - last.gyr) < slack) | (
        length(stillness.gyr) < length(last.gyr)
    )
    rest = plausible & (stillness.duration >= _REST_SECONDS)
    return select(rest, Rested(stillness.gyr, _BIAS_STEP), Rested(last.gyr, slack)), rest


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
        rate=root(sums.gyr_squared / span),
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
        started=bearings.started,
        jump=jnp.zeros(3),
    )
    age = last.age + duration
    return History(stillness, rested, seen, bearings, age, pace, shake, imbalance), block, jump
