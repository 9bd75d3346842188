"""What the papers' filters share: their start, their readings and their loop."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float

import estimation as est
from estimation import native
from estimation.arrays import namespace, scan_chunks, select
from estimation.inertial import is_measured, length, unit

from ..frames import Flag, Scalar, Vector, arcsin, follow, identity, near
from ..marg import aligned
from ..result import Estimate, first_failure
from ..samples import Samples
from ..strapdown import Sample

_SURVEY_SECONDS = 1.0


class Reading(NamedTuple):
    """A sample without NaN, and the earth's field as its first second showed it.

    `gyr` is the mean rate over the step. A missing `acc` or `mag` is zero. `align` marks the
    first sight of gravity and of the field, and `latest_acc` is the last that was not missing.
    """

    dt: Scalar
    gyr: Vector
    acc: Vector
    mag: Vector
    dip: Scalar
    strength: Scalar
    align: Flag
    latest_acc: Vector


class Survey(NamedTuple):
    """`surveyed` counts the samples behind `sine` (of the dip) and `strength`."""

    gyr: Vector
    acc: Vector
    age: Scalar
    surveyed: Scalar
    sine: Scalar
    strength: Scalar
    level: Flag

    @classmethod
    def start(cls) -> "Survey":
        zero, zeros = np.zeros(()), np.zeros(3)
        return cls(zeros, zeros, zero, zero, zero, zero, np.False_)


class Memory(NamedTuple):
    survey: Survey
    orientation: SO3
    own: Any


class Recursion(eqx.Module):
    """A causal method that keeps only an orientation and a little of its own."""

    needs_gyr: ClassVar[bool] = True

    def _start(self) -> Any:
        return ()

    @abc.abstractmethod
    def _step(self, orientation: SO3, own: Any, reading: Reading) -> tuple[SO3, Any]: ...

    def _report(self, own: Any) -> dict[str, Any]:
        return {}


def require_non_negative(method: Recursion, *names: str) -> None:
    for name in names:
        value = getattr(method, name)
        if not isinstance(value, jax.core.Tracer) and not 0 <= value < float("inf"):
            raise ValueError(f"{type(method).__name__}'s {name} must be 0 or more, not {value}")


def read(last: Survey, sample: Sample) -> tuple[Survey, Reading]:
    has_acc, has_mag = is_measured(sample.acc), is_measured(sample.mag)
    acc, mag = jnp.where(has_acc, sample.acc, 0), jnp.where(has_mag, sample.mag, 0)
    gyr = jnp.where(jnp.isfinite(sample.gyr).all(), sample.gyr, last.gyr)
    latest_acc, level = jnp.where(has_acc, acc, last.acc), last.level | has_acc

    surveying = has_mag & level & (last.age < _SURVEY_SECONDS)
    sine = follow(last.sine, -unit(latest_acc) @ unit(mag), surveying * 1.0, last.surveyed)
    strength = follow(last.strength, length(mag), surveying * 1.0, last.surveyed)
    reading = Reading(
        dt=sample.dt,
        gyr=(gyr + last.gyr) / 2,
        acc=acc,
        mag=mag * level,
        dip=arcsin(sine),
        strength=strength,
        align=(has_acc & ~last.level) | (surveying & (last.surveyed == 0)),
        latest_acc=latest_acc,
    )
    age = last.age + sample.dt * (last.surveyed > 0)
    return Survey(gyr, latest_acc, age, last.surveyed + surveying, sine, strength, level), reading


def begin(method: Recursion) -> Memory:
    return jax.tree.map(np.asarray, Memory(Survey.start(), identity(), method._start()))


def advance(method: Recursion, last: Memory, sample: Sample) -> tuple[Memory, Estimate]:
    survey, reading = read(last.survey, sample)
    orientation, own = method._step(last.orientation, last.own, reading)
    fresh = aligned(last.orientation, reading.latest_acc, reading.mag)
    quat = near(select(reading.align, fresh, orientation).wxyz, last.orientation.wxyz)
    return Memory(survey, SO3(quat), own), Estimate(quat, **method._report(own))


@est.cached_jit
def sweep(method: Recursion, memory: Memory, samples: Sample) -> tuple[Memory, Estimate]:
    return native.scan(lambda last, sample: advance(method, last, sample), memory, samples)


def status_of(quat: Float[Any, "n 4"]) -> est.Status:
    return first_failure(int(est.Cause.NOT_FINITE) * ~namespace(quat).isfinite(quat[:, 0]))


def run(method: Recursion, samples: Samples) -> Estimate:
    result = scan_chunks(functools.partial(sweep, method), begin(method), samples.columns(), fill=0)
    return dataclasses.replace(result, status=status_of(result.quat))
