"""The work at the sample rate: integrate the gyroscope, and sum the other sensors in its frame.

The strapdown frame is the sensor's frame at the first sample, carried along by the raw gyroscope.
It drifts only slowly against the earth, so sums over a block of samples lose almost nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

import estimation as est
from estimation.inertial import is_measured, turn_between

from .frames import Scalar, Vector, identity

# A longer gap is integrated as if it were this long: its end points say nothing of its middle.
_LONGEST_STEP = 2.0
# The lowest common range is 245 deg/s. A flat top below it is taken to be a steady turn.
_LOWEST_RANGE = np.radians(240.0)


class Sample(NamedTuple):
    dt: Scalar
    gyr: Vector
    acc: Vector
    mag: Vector


class Sums(NamedTuple):
    """Integrals over time since the block began, and sums over its magnetometer samples.

    `force`, `field` and `sweep` (rate × field) are in the strapdown frame; `gyr`, `acc` and `mag`
    in the sensor's. `doubt` is the variance of the turn that gaps and clipping have hidden.
    """

    duration: Scalar
    samples: Scalar
    rotation: Float[Any, "3 3"]
    gyr: Vector
    gyr_squared: Scalar
    acc: Vector
    acc_squared: Scalar
    acc_samples: Scalar
    force: Vector
    mag: Vector
    mag_samples: Scalar
    field: Vector
    sweep: Vector
    doubt: Scalar

    @classmethod
    def empty(cls) -> "Sums":
        shapes = dict.fromkeys(("gyr", "acc", "force", "mag", "field", "sweep"), (3,))
        return cls(**{n: np.zeros({**shapes, "rotation": (3, 3)}.get(n, ())) for n in cls._fields})


class Clipping(NamedTuple):
    """Each axis's largest reading, and how many samples in a row have sat on it."""

    peak: Vector
    repeats: Vector
    duration: Scalar


class Strapdown(NamedTuple):
    """`gyr`, `acc` and `force` are the latest readings; `silence` is the age of `gyr`."""

    attitude: SO3
    gyr: Vector
    acc: Vector
    force: Vector
    silence: Scalar
    clipping: Clipping

    @classmethod
    def start(cls) -> "Strapdown":
        zero, zeros = np.zeros(()), np.zeros(3)
        return cls(identity(), zeros, zeros, zeros, zero, Clipping(zeros, zeros, zero))


def _watch_clipping(
    last: Clipping, previous: Vector, gyr: Vector, dt: Scalar, gyr_range: Scalar
) -> tuple[Clipping, Bool[Array, ""]]:
    """Three equal readings at an axis's record reveal its range, until a larger one comes."""
    size = jnp.abs(gyr)
    flat = (gyr == previous) & (size >= 0.999 * last.peak) & (size > _LOWEST_RANGE)
    known = (last.repeats >= 2) & (size <= 1.001 * last.peak)
    repeats = jnp.where(known, 2, jnp.where(flat, last.repeats + 1, 0))
    peak = jnp.maximum(last.peak, size)
    found = (repeats >= 2) & (size >= 0.999 * peak)
    clipped = jnp.where(gyr_range > 0, size >= 0.98 * gyr_range, found).any()
    return Clipping(peak, repeats, jnp.where(clipped, last.duration + dt, 0)), clipped


def _gap_error(gap: Scalar, speed: Scalar) -> Scalar:
    """The error of bridging a gap by a straight line, for motion of about 2 Hz."""
    return jnp.minimum(speed * gap * jnp.minimum(12 * gap**2, 1), jnp.pi)


def integrate(
    last: Strapdown, sums: Sums, sample: Sample, pace: Scalar, gyr_range: Scalar
) -> tuple[Strapdown, Sums, Bool[Array, ""]]:
    """Take in one sample, and say whether it is clipped. `pace` is the recent RMS rate."""
    dt = jnp.minimum(sample.dt, _LONGEST_STEP)
    has_gyr = jnp.isfinite(sample.gyr).all()
    gyr, silence = jnp.where(has_gyr, sample.gyr, last.gyr), last.silence + sample.dt
    span = jnp.minimum(silence, _LONGEST_STEP)
    # A reading that ends a silence also mends the steps for which the last one was held.
    turn = turn_between(last.gyr, gyr, dt) + (gyr - last.gyr) * ((span - dt) / 2)
    attitude = est.plus(last.attitude, turn)
    matrix = attitude.as_matrix()

    previous = jnp.where(has_gyr, last.gyr, jnp.nan)  # a held reading is no flat top
    clipping, clipped = _watch_clipping(last.clipping, previous, gyr, dt, gyr_range)
    speed = 0.1 + pace
    doubt = _gap_error(silence, speed) ** 2 - _gap_error(last.silence, speed) ** 2
    # The hidden rate is about half the range, and keeps its sign while the clipping lasts.
    hidden = (gyr @ gyr) / 4 * (clipping.duration**2 - last.clipping.duration**2)
    doubt += jnp.where(clipped, hidden, 0)

    has_acc, has_mag = is_measured(sample.acc), is_measured(sample.mag)
    acc, mag = jnp.where(has_acc, sample.acc, last.acc), jnp.where(has_mag, sample.mag, 0)
    force = jnp.where(has_acc, matrix @ acc, last.force)
    sums = Sums(
        duration=sums.duration + dt,
        samples=sums.samples + 1,
        rotation=sums.rotation + matrix * dt,
        gyr=sums.gyr + gyr * dt,
        gyr_squared=sums.gyr_squared + gyr @ gyr * dt,
        acc=sums.acc + acc * dt,
        acc_squared=sums.acc_squared + acc @ acc * dt,
        acc_samples=sums.acc_samples + has_acc,
        force=sums.force + force * dt,
        mag=sums.mag + mag,
        mag_samples=sums.mag_samples + has_mag,
        field=sums.field + matrix @ mag,
        sweep=sums.sweep + matrix @ jnp.cross(gyr, mag),
        doubt=sums.doubt + doubt,
    )
    silence = jnp.where(has_gyr, 0, silence)
    return Strapdown(attitude, gyr, acc, force, silence, clipping), sums, clipped
