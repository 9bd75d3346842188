"""Finding the pose at the start, and again after a gap or clipping has lost it.

A linearised update cannot mend a large error. So the strapdown frame itself is turned, until
gravity and the field point where they did before, and the model is told how rough that is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3

from estimation.arrays import select
from estimation.inertial import length, unit

from .frames import GRAVITY, NORTH, UP, Flag, Scalar, Vector, about, between, follow
from .strapdown import Sums

_LOST_ANGLE = 0.25


class Bearings(NamedTuple):
    """Means in the strapdown frame: `force` is a fast one, `gravity` and `field` are slow.

    `age` is the time since the tilt was found, and `doubt` the variance of the turn lately hidden.
    """

    force: Vector
    gravity: Vector
    field: Vector
    age: Scalar
    doubt: Scalar
    started: Flag
    tilt_lost: Flag
    heading_lost: Flag

    @classmethod
    def start(cls) -> "Bearings":
        zero, gravity = np.zeros(()), GRAVITY * UP
        return cls(gravity, gravity, NORTH, zero, zero, np.False_, np.True_, np.True_)


def recover(
    last: Bearings, sums: Sums, force: Vector, calm: Flag
) -> tuple[Bearings, SO3, Flag, Flag]:
    """The new bearings, the frame's correction, and whether that sets the tilt and the heading."""
    duration, has_acc, has_mag = sums.duration, sums.acc_samples > 0, sums.mag_samples > 0
    up, imbalance = unit(last.gravity), jnp.abs(length(force) / GRAVITY - 1)
    # A calm force far from where gravity was means a turn that the gyroscope did not report.
    jumped = has_acc & calm & (imbalance < 0.1) & (unit(force) @ up < 0.8)
    doubt = follow(last.doubt, 0.0, duration, 0.5) + sums.doubt
    upset = jumped | (doubt > _LOST_ANGLE**2) & (sums.doubt > 0.01 * doubt)
    lost = last.tilt_lost | upset
    level = lost & has_acc
    north = (last.heading_lost | lost) & has_mag & (level | ~lost)

    jump = select(level, between(force, up), SO3.identity())
    jump = select(north, about(up, jump @ sums.field, last.field) @ jump, jump)
    recent = follow(last.force, force, duration * has_acc, jnp.minimum(last.age, 0.7))
    gravity = follow(
        last.gravity,
        jnp.where(last.age < 2, force, recent),
        duration * has_acc,
        jnp.minimum(last.age, 2),
    )
    field = follow(last.field, unit(sums.field), duration * (has_mag & ~lost & ~north), 3.0)
    bearings = Bearings(
        force=jnp.where(lost, last.gravity, recent),
        gravity=jnp.where(lost, last.gravity, gravity),
        field=field,
        age=jnp.where(lost, 0, last.age + duration),
        doubt=doubt,
        started=last.started | level,
        tilt_lost=upset | lost & ~level,
        heading_lost=(last.heading_lost | lost) & ~north,
    )
    return bearings, jump, level, north
