"""The plain MARG model: a gyroscope turns the sensor, and two directions show where it points."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation.arrays import select

from .frames import NORTH, UP, Flag, Scalar, Vector, about, between


class Surveyed(NamedTuple):
    """An input of `MargModel` for a sensor that finds the dip and its own first pose as it goes.

    `dip` replaces the model's. Where `align` is set, the state is `aligned` to `acc` and `mag`.
    """

    gyr: Vector
    dip: Scalar
    align: Flag
    acc: Vector
    mag: Vector


def aligned(orientation: SO3, acc: Vector, mag: Vector) -> SO3:
    """TRIAD: turn until `acc` points up, then about the vertical until `mag` points north.

    A vector that is zero leaves its part of the orientation alone.
    """
    level = between(orientation @ acc, UP) @ orientation
    return (about(UP, level @ mag, NORTH) @ level).normalize()


class MargModel(est.Model):
    """The state is the sensor-to-earth `SO3` and the input is the angular rate, or `Surveyed`.
    The sensors "acc" and "mag" measure unit vectors.

    Attributes:
        gyr_noise: in rad/√s.
        dip: the angle of the field below the horizon, in radians.
        start: the prior's centre, as w, x, y, z.
    """

    gyr_noise: Any = 0.002
    acc_cost: est.Cost = eqx.field(default_factory=lambda: est.Gaussian(0.05))
    mag_cost: est.Cost = eqx.field(default_factory=lambda: est.Gaussian(0.05))
    dip: Any = 1.1
    start: Float[Array, "4"] | tuple[float, ...] = (1.0, 0.0, 0.0, 0.0)

    def initial(self) -> tuple[SO3, est.Cost]:
        return SO3(jnp.asarray(self.start)), est.Gaussian(0.5)

    def transition(self, x: SO3, u: Vector | Surveyed, dt: Scalar) -> tuple[SO3, est.Cost]:
        if isinstance(u, Surveyed):
            moved = select(u.align, aligned(x, u.acc, u.mag), est.plus(x, u.gyr * dt))
        else:
            moved = est.plus(x, u * dt)
        return moved, est.Gaussian(self.gyr_noise * jnp.sqrt(dt))

    def observe(self, x: SO3, u: Any) -> dict[str, tuple[Vector, est.Cost]]:
        dip = u.dip if isinstance(u, Surveyed) else self.dip
        field = jnp.array([0, jnp.cos(dip), -jnp.sin(dip)])
        return {
            "acc": (x.inverse() @ jnp.asarray(UP), self.acc_cost),
            "mag": (x.inverse() @ field, self.mag_cost),
        }
