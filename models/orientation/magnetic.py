"""What the magnetometer's blocks say of the sensor's delay and of how disturbed the field is."""

from typing import NamedTuple

import jax.numpy as jnp

from .rotations import Scalar, Vector, choose, follow, length, unit
from .strapdown import Sums

_DELAY_PRIOR = 0.02


class FieldHistory(NamedTuple):
    """`field` and `sweep` are the last block's; `strength` and `sine` (of the dip) the usual ones.

    `slope / weight` is the delay: the regression of the field's changes on the sweep's.
    """

    age: Scalar
    field: Vector
    sweep: Vector
    slope: Scalar
    weight: Scalar
    strength: Scalar
    sine: Scalar
    departure: Scalar
    dip: Scalar
    change: Scalar

    @classmethod
    def start(cls) -> "FieldHistory":
        return cls(**{n: jnp.zeros(3 if n in ("field", "sweep") else ()) for n in cls._fields})

    def delay(self) -> Scalar:
        return self.slope / (self.weight + 1 / _DELAY_PRIOR**2)


def watch_field(last: FieldHistory, sums: Sums, up: Vector) -> tuple[FieldHistory, Vector]:
    """The new history, and the direction of the block's field without the delay; or zero."""
    duration, count = sums.duration, jnp.maximum(sums.mag_samples, 1)
    measured, sweep = sums.field / count, sums.sweep / count
    field = measured - last.delay() * sweep
    size, sine, first = length(field), unit(field) @ up, last.strength == 0
    strength, usual_sine = jnp.where(first, size, last.strength), jnp.where(first, sine, last.sine)

    scale = jnp.where(first, 0, 1 / jnp.where(first, 1, strength))
    step, swept = (measured - last.field) * scale, (sweep - last.sweep) * scale
    change = length(step - last.delay() * swept)
    trust, kept = 1 / (0.02**2 + change**2), 1 / (1 + duration / 120)

    departure = (size - strength) / jnp.maximum(jnp.maximum(size, strength), 1e-300)
    dip = jnp.arcsin(jnp.clip(sine, -1, 1)) - jnp.arcsin(jnp.clip(usual_sine, -1, 1))
    # A disturbance moves the usual values only slowly, however large it is.
    memory = jnp.minimum(last.age, 30)
    new = FieldHistory(
        age=last.age + duration,
        field=measured,
        sweep=sweep,
        slope=kept * last.slope + trust * step @ swept,
        weight=kept * last.weight + trust * swept @ swept,
        strength=strength * follow(1.0, 1 + jnp.clip(departure, -0.2, 0.2), duration, memory),
        sine=usual_sine + follow(0.0, jnp.clip(sine - usual_sine, -0.1, 0.1), duration, memory),
        departure=jnp.maximum(jnp.abs(departure), follow(last.departure, 0.0, duration, 1.0)),
        dip=jnp.maximum(jnp.abs(dip), follow(last.dip, 0.0, duration, 1.0)),
        change=jnp.maximum(change, follow(last.change, 0.0, duration, 0.5)),
    )
    usable = (size > 0) & (up != 0).any()
    return choose(usable, new, last), unit(field) * usable
