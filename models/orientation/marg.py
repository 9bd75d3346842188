"""The plain MARG model: a gyroscope turns the sensor, and two directions show where it points."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est

from .rotations import UP, Scalar, Vector


class MargModel(est.Model):
    """The state is the sensor-to-earth `SO3` and the input is the angular rate. The sensors "acc"
    and "mag" measure unit vectors.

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

    def transition(self, x: SO3, u: Vector, dt: Scalar) -> tuple[SO3, est.Cost]:
        return est.plus(x, u * dt), est.Gaussian(self.gyr_noise * jnp.sqrt(dt))

    def observe(self, x: SO3, u: Any) -> dict[str, tuple[Vector, est.Cost]]:
        field = jnp.array([0, jnp.cos(self.dip), -jnp.sin(self.dip)])
        return {
            "acc": (x.inverse() @ jnp.asarray(UP), self.acc_cost),
            "mag": (x.inverse() @ field, self.mag_cost),
        }
