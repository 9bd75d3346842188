"""Orientation from one sample of gravity and the field, without a gyroscope."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxlie import SO3

from estimation.arrays import select
from estimation.inertial import length, quat_exp

from ..marg import aligned
from .recursion import Reading, Recursion, require_non_negative


class Triad(Recursion):
    """Gravity sets the tilt exactly, and the field sets only the heading."""

    needs_gyr: ClassVar[bool] = False

    def _step(self, orientation: SO3, own: Any, reading: Reading) -> tuple[SO3, Any]:
        return aligned(orientation, reading.acc, reading.mag), own


class Wahba(Recursion):
    """The rotation that minimises |acc error|² + `mag_weight`² |mag error|², for unit vectors."""

    needs_gyr: ClassVar[bool] = False
    mag_weight: Any = 1.0

    def __check_init__(self) -> None:
        require_non_negative(self, "mag_weight")

    def _step(self, orientation: SO3, own: Any, reading: Reading) -> tuple[SO3, Any]:
        # With two vectors, the optimum is TRIAD tipped about east by a share of the dip's error.
        triad = aligned(orientation, reading.acc, reading.mag)
        both = (reading.acc != 0).any() & (reading.mag != 0).any()
        field = jnp.where(both, triad @ reading.mag, 1)
        error, weight = jnp.arctan2(-field[2], length(field[:2])) - reading.dip, self.mag_weight**2
        tip = jnp.arctan2(weight * jnp.sin(error), 1 + weight * jnp.cos(error))
        return select(both, SO3(quat_exp(jnp.array([tip, 0, 0]))) @ triad, triad), own
