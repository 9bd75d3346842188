"""What the magnetometer's blocks say of its own errors, and of how disturbed the field is.

In the strapdown frame the true field barely moves. So a change that follows the sensor's rate is
delay, and one that follows its attitude is hard iron. Both are running regressions: as states of
the model they would multiply its cost.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimation.arrays import select
from estimation.inertial import length, unit

from .frames import Scalar, Vector, arcsin, follow
from .strapdown import Sums

# In seconds.
_DELAY_PRIOR, _DELAY_MEMORY = 0.02, 120.0
_IRON_BASELINE, _IRON_MEMORY, _IRON_RIDGE = 8.0, 25.0, 1.5
_USUAL_MEMORY, _SETTLING = 60.0, 3.0
# As fractions of the field's strength. Indoors, the field's slope in space mimics a small offset.
_STEP_NOISE, _IRON_NOISE, _SMALLEST_IRON = 0.02, 0.12, 0.06
# In rad/s. At a slower rate, a gyroscope's bias would make the whole field look like hard iron.
_TURNING = 0.2


class Delay(NamedTuple):
    """The last block's field and sweep, and the sums of the regression of their changes."""

    field: Vector
    sweep: Vector
    slope: Scalar
    weight: Scalar

    def seconds(self) -> Scalar:
        return self.slope / (self.weight + 1 / _DELAY_PRIOR**2)


class Iron(NamedTuple):
    """`mean` is a slow mean of [rotation | field], and `normal` the regression's equations."""

    mean: Float[Any, "3 4"]
    normal: Float[Any, "3 4"]
    offset: Vector


class FieldHistory(NamedTuple):
    """`strength` and `sine` (of the dip) are the usual values; the rest are as in `Block`."""

    delay: Delay
    iron: Iron
    age: Scalar
    strength: Scalar
    sine: Scalar
    departure: Scalar
    dip: Scalar
    roughness: Scalar

    @classmethod
    def start(cls) -> "FieldHistory":
        zero, zeros, matrix = np.zeros(()), np.zeros(3), np.zeros((3, 4))
        return cls(Delay(zeros, zeros, zero, zero), Iron(matrix, matrix, zeros), *[zero] * 6)


def _fit_delay(last: Delay, field: Vector, sweep: Vector, scale: Scalar, duration: Scalar) -> Delay:
    step, swept = (field - last.field) * scale, (sweep - last.sweep) * scale
    change = length(step - last.seconds() * swept)
    weighted, kept = swept / (_STEP_NOISE**2 + change**2), 1 / (1 + duration / _DELAY_MEMORY)
    slope, weight = kept * last.slope + weighted @ step, kept * last.weight + weighted @ swept
    return Delay(field, sweep, slope, weight)


def _fit_iron(last: Iron, now: Float[Array, "3 4"], scale: Scalar, sums: Sums) -> Iron:
    mean = jnp.where(last.mean.any(), follow(last.mean, now, sums.duration, _IRON_BASELINE), now)
    step = now - mean
    seconds = sums.duration * (sums.gyr_squared > _TURNING**2 * sums.duration)
    misfit = length(step @ jnp.append(last.offset, -1)) * scale / _IRON_NOISE
    normal = last.normal / (1 + seconds / _IRON_MEMORY)
    normal += seconds / (1 + misfit**2) * step[:, :3].T @ step
    # Cramer's rule.
    a, b, c = normal[:, :3] + _IRON_RIDGE * jnp.eye(3)
    adjugate = jnp.array([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)])
    offset = normal[:, 3] @ adjugate / (a @ adjugate[0])
    size = (offset @ offset * (scale / _SMALLEST_IRON) ** 2) ** 2
    return Iron(mean, normal, offset * size / (1 + size))


def watch_field(last: FieldHistory, sums: Sums, up: Vector) -> tuple[FieldHistory, Vector]:
    """The new history, and the direction of the block's corrected field; or zero."""
    duration, count, first = sums.duration, jnp.maximum(sums.mag_samples, 1), last.strength == 0
    field, sweep = sums.field / count, sums.sweep / count
    strength = jnp.where(first, length(field), last.strength)
    scale = jnp.where(first, 0, 1 / jnp.where(first, 1, strength))

    delay = _fit_delay(last.delay, field, sweep, scale, duration)
    field -= delay.seconds() * sweep
    rotation = sums.rotation / jnp.maximum(duration, 1e-12)
    iron = _fit_iron(last.iron, jnp.column_stack([rotation, field]), scale, sums)
    iron = select(duration > 0, iron, last.iron)
    field -= rotation @ iron.offset

    size, sine = length(field), unit(field) @ up
    usual_sine = jnp.where(first, sine, last.sine)
    departure = (size - strength) / jnp.where(size > 0, jnp.maximum(size, strength), 1)
    dip = arcsin(sine) - arcsin(usual_sine)
    # A disturbance moves the usual values only slowly, however large it is. But the first dips are
    # soon forgotten: in motion, `up` takes a while to settle.
    memory, young = jnp.minimum(last.age, _USUAL_MEMORY), last.age < _SETTLING
    rise = follow(0.0, jnp.clip(sine - usual_sine, -0.1, 0.1), duration, memory)
    rise = jnp.where(young, follow(0.0, sine - usual_sine, duration, memory / 3), rise)
    new = FieldHistory(
        delay=delay,
        iron=iron,
        age=last.age + duration,
        strength=strength * follow(1.0, 1 + jnp.clip(departure, -0.2, 0.2), duration, memory),
        sine=usual_sine + rise,
        departure=jnp.maximum(jnp.abs(departure), follow(last.departure, 0.0, duration, 1.0)),
        dip=jnp.maximum(jnp.abs(dip), follow(last.dip, 0.0, duration, 1.0)),
        roughness=follow(last.roughness, jnp.minimum(jnp.abs(departure), 0.1), duration, memory),
    )
    usable = (sums.mag_samples > 0) & (up != 0).any()
    return select(usable, new, last), unit(field) * usable
