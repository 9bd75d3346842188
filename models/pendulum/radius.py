"""How far an estimated radius can be trusted. A filter's own variance rests on its prior on motion.

Only the centripetal force vouches for a radius. And a steady, small sine fits two. With
x = ±Rω²/g, positive if upright, the tangential reading fixes the amplitude at T / (g (1 + x)). The
radial one then has a second harmonic in (x − ½) / (1 + x)², which is the same for the twin x' with
(x − ½)(x' − ½) = 9/4. Only its mean tells them apart, and an error in gravity can mimic that.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimation.arrays import namespace

from .geometry import GRAVITY_STD
from .model import Link
from .motion import Motion

Scalar = Float[Array, ""]

# In seconds: how long a filter's start spoils the sums, and how long a model's error lasts.
_START, _MISFIT_LASTS = 1.5, 0.25
# A sine's fourth moment over its squared variance; and the excess that part of a cycle can add.
_SINE_KURTOSIS, _STEADY = 1.5, 0.1
# Real errors are correlated, and gravity may be further off than its prior says.
_TEMPERATURE, _GRAVITY_TEMPERATURE = 20.0, 2.0
# In radians: about a larger mean angle, the radial reading shows the amplitude itself.
_LEVEL = 0.1
_TINY = 1e-12


class Sums(NamedTuple):
    """Over the rows so far. `powers` are the tangential force's, from the zeroth to the fourth."""

    seconds: Scalar
    information: Scalar
    precision: Scalar
    rate: Scalar
    acceleration: Scalar
    powers: Float[Array, " 5"]

    @classmethod
    def empty(cls, dtype: Any) -> "Sums":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero + 1, zero, zero, zero, jnp.zeros(5, dtype))

    def after(
        self, model: Link, radius: Scalar, x: Motion, dt: Scalar, variance: Scalar, misfit: Scalar
    ) -> "Sums":
        """With a radial reading `dt` after the last, whose noise has `variance`."""
        lasting = jnp.maximum(misfit, 0) * _MISFIT_LASTS / jnp.maximum(dt, _TINY)
        pull = jnp.where(model.hanging, 1, -1) * model.gravity * jnp.sin(x.angle)
        force, counts = jnp.sum(radius * x.acceleration + pull), self.seconds > _START
        rate = jnp.sum(x.rate**2)
        return Sums(
            seconds=self.seconds + dt,
            information=self.information + (radius * rate) ** 2 / (variance + lasting),
            precision=self.precision + counts / variance,
            rate=self.rate + counts * rate,
            acceleration=self.acceleration + counts * jnp.sum(x.acceleration**2),
            powers=self.powers + counts * jnp.stack([force**power for power in range(5)]),
        )


def doubts(model: Link, params: dict[str, Any], sums: Sums, gyro: bool) -> tuple[Any, Any]:
    """Variances to add to the radius, as a share of its square, and to the angle."""
    xp, gravity = namespace(model, params, sums), model.gravity
    powers = xp.moveaxis(sums.powers, -1, 0)
    mean, second, third, fourth = powers[1:] / xp.maximum(powers[0], 1)
    variance = xp.maximum(second - mean**2, _TINY)
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    unsteady = xp.maximum(kurtosis / _SINE_KURTOSIS - 1 - _STEADY, 0)

    frequency2 = (sums.acceleration + _TINY) / (sums.rate + _TINY)
    x = xp.where(model.hanging, -1, 1) * params["radius"] * frequency2 / gravity
    twin = 1 / 2 + 9 / 4 / (x - 1 / 2)

    def level(x: Any) -> Any:
        return variance / gravity * (x + 1 / 2) / (1 + x) ** 2

    gap, off = level(twin) - level(x), params["gravity"] - gravity
    # A swing that grows or fades shows its own part of the mean, whatever gravity is.
    separate = unsteady * sums.precision / (2 * _TEMPERATURE)
    nats = ((off + gap) ** 2 - off**2) / (2 * GRAVITY_STD**2 * _GRAVITY_TEMPERATURE)
    at_risk = (xp.abs(mean) < _LEVEL * gravity) & np.bool_(not gyro)
    chance = at_risk * (twin * x > 0) * (1 - xp.tanh((nats + gap**2 * separate) / 2)) / 2
    # Gravity that is further off than it can be has made up for a wrong radius.
    excess = at_risk * xp.maximum(off**2 - GRAVITY_STD**2, 0) * xp.exp(-(off**2) * separate)
    slope = variance / gravity * x**2 / (1 + x) ** 3
    share = 1 / sums.information + chance * (twin / x - 1) ** 2 + excess / (slope**2 + _TINY)
    return share, chance * variance * ((1 / (1 + twin) - 1 / (1 + x)) / gravity) ** 2
