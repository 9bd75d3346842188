"""What the papers' filters share: their start, their readings and their loop."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array

import estimation as est
from estimation import native

from ..chunks import scan_chunks
from ..result import Estimate
from ..rotations import (
    IDENTITY,
    NORTH,
    UP,
    Flag,
    Scalar,
    Vector,
    about,
    between,
    choose,
    follow,
    is_measured,
    length,
    unit,
)
from ..samples import Samples
from ..strapdown import Sample

_SURVEY_SECONDS = 1.0


class Reading(NamedTuple):
    """A sample without NaN, and the earth's field as its first second showed it.

    `gyr` is the mean rate over the step. A missing `acc` or `mag` is zero.
    """

    dt: Scalar
    gyr: Vector
    acc: Vector
    mag: Vector
    dip: Scalar
    strength: Scalar


class Memory(NamedTuple):
    """`surveyed` counts the samples behind `sine` (of the dip) and `strength`."""

    orientation: SO3
    own: Any
    gyr: Vector
    acc: Vector
    age: Scalar
    surveyed: Scalar
    sine: Scalar
    strength: Scalar
    level: Flag


class Recursion(eqx.Module):
    """A causal method that keeps only an orientation and a little of its own."""

    needs_gyr: ClassVar[bool] = True

    def _start(self) -> Any:
        return ()

    @abc.abstractmethod
    def _step(self, orientation: SO3, own: Any, reading: Reading) -> tuple[SO3, Any]: ...

    def _report(self, own: Any) -> dict[str, Array]:
        return {}


def require_non_negative(method: Recursion, *names: str) -> None:
    for name in names:
        value = getattr(method, name)
        if not isinstance(value, jax.core.Tracer) and not 0 <= value < float("inf"):
            raise ValueError(f"{type(method).__name__}'s {name} must be 0 or more, not {value}")


def aligned(orientation: SO3, acc: Vector, mag: Vector) -> SO3:
    """TRIAD: turn until `acc` points up, then about the vertical until `mag` points north.

    A vector that is zero leaves its part of the orientation alone.
    """
    level = between(orientation @ acc, UP) @ orientation
    return (about(jnp.asarray(UP), level @ mag, NORTH) @ level).normalize()


def begin(method: Recursion) -> Memory:
    zero, zeros = np.zeros(()), np.zeros(3)
    return Memory(IDENTITY, method._start(), zeros, zeros, zero, zero, zero, zero, np.False_)


def advance(method: Recursion, last: Memory, sample: Sample) -> tuple[Memory, Estimate]:
    has_acc, has_mag = is_measured(sample.acc), is_measured(sample.mag)
    acc, mag = jnp.where(has_acc, sample.acc, 0), jnp.where(has_mag, sample.mag, 0)
    gyr = jnp.where(jnp.isfinite(sample.gyr).all(), sample.gyr, last.gyr)
    latest_acc, level = jnp.where(has_acc, acc, last.acc), last.level | has_acc

    surveying = has_mag & level & (last.age < _SURVEY_SECONDS)
    sine = follow(last.sine, -unit(latest_acc) @ unit(mag), surveying * 1.0, last.surveyed)
    strength = follow(last.strength, length(mag), surveying * 1.0, last.surveyed)
    dip = jnp.arcsin(jnp.clip(sine, -1, 1))
    reading = Reading(sample.dt, (gyr + last.gyr) / 2, acc, mag * level, dip, strength)
    orientation, own = method._step(last.orientation, last.own, reading)
    first = (has_acc & ~last.level) | (surveying & (last.surveyed == 0))
    orientation = choose(first, aligned(last.orientation, latest_acc, mag), orientation)

    quat = orientation.wxyz * jnp.where(orientation.wxyz @ last.orientation.wxyz < 0, -1, 1)
    age = last.age + sample.dt * (last.surveyed > 0)
    memory = Memory(
        SO3(quat), own, gyr, latest_acc, age, last.surveyed + surveying, sine, strength, level
    )
    return memory, Estimate(quat, **method._report(own))


@est.cached_jit
def sweep(method: Recursion, memory: Memory, samples: Sample) -> tuple[Memory, Estimate]:
    return native.scan(lambda last, sample: advance(method, last, sample), memory, samples)


def run(method: Recursion, samples: Samples) -> Estimate:
    memory = jax.tree.map(np.asarray, begin(method))
    return scan_chunks(lambda last, part: sweep(method, last, part), memory, samples.columns())
