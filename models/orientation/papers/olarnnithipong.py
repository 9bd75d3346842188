"""The drift correction of O-larnnithipong (2018, ch. 4)."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation.inertial import length

from ..frames import GRAVITY, UP, Flag, Scalar, Vector, between, follow
from .recursion import Reading, Recursion, require_non_negative

_FORMS = ("full", "gravity", "fixed_bias")


class Drift(NamedTuple):
    """`moments` sums 1, t and t² over the present rest, and `products` sums ω and t·ω."""

    seconds: Scalar
    moments: Float[Any, "3"]
    products: Float[Any, "2 3"]
    bias: Vector
    rest: Flag
    has_rested: Flag
    stillness: Scalar
    alpha: Scalar


class Olarnnithipong(Recursion):
    """Correct the gyroscope fully by gravity and fully by the field, and slerp by stillness.

    Attributes:
        rest_rate: the sensor is at rest while its rate stays below this, in rad/s.
        rest_seconds: how long a rest must last before the bias is taken from it.
        still_rate, still_acc: the rate, and the difference of the force's length from gravity,
            that each lower the stillness to 1/e. The thesis reads stillness from its sensor.
        smoothing_seconds: the time constant of the gamma filter on the stillness (eq. 4.26).
        form: "full"; "gravity", without the field; or "fixed_bias", the baseline that only
            subtracts the first rest's mean rate.
    """

    rest_rate: Any = 0.04
    rest_seconds: Any = 0.5
    still_rate: Any = 0.5
    still_acc: Any = 0.5
    smoothing_seconds: Any = 0.04
    form: Literal["full", "gravity", "fixed_bias"] = eqx.field(static=True, default="full")

    def __check_init__(self) -> None:
        require_non_negative(self, *(name for name in vars(self) if name != "form"))
        if self.form not in _FORMS:
            raise ValueError(f"form must be one of {_FORMS}, not {self.form!r}")

    def _start(self) -> Drift:
        zero, zeros, no = np.zeros(()), np.zeros(3), np.False_
        return Drift(zero, zeros, np.zeros((2, 3)), zeros, no, no, zero + 1, zero + 1)

    def _report(self, own: Drift) -> dict[str, Array]:
        return {"gyr_bias": own.bias, "rest": own.rest}

    def _regress(self, last: Drift, reading: Reading) -> Drift:
        """A line through the present rest's rates (eq. 4.1-4.3). Its last value holds in motion."""
        slow = length(reading.gyr) < self.rest_rate
        t = jnp.where(slow, last.seconds + reading.dt, 0)
        counts = slow & (reading.dt > 0)
        moments = jnp.where(counts, last.moments + jnp.array([1, t, t * t]), 0)
        products = jnp.where(counts, last.products + jnp.array([reading.gyr, t * reading.gyr]), 0)
        rest = (t >= self.rest_seconds) & (moments[0] >= 3)
        _, mean_t, mean_t2 = moments / jnp.maximum(moments[0], 1)
        mean, mean_product = products / jnp.maximum(moments[0], 1)
        slope = (mean_product - mean_t * mean) / jnp.where(rest, mean_t2 - mean_t**2, 1)
        if self.form == "fixed_bias":
            bias = jnp.where(rest & ~last.has_rested, mean, last.bias)
        else:
            bias = jnp.where(rest, mean + slope * (t - mean_t), last.bias)
        has_rested = last.has_rested | last.rest & ~rest
        return Drift(t, moments, products, bias, rest, has_rested, last.stillness, last.alpha)

    def _step(self, orientation: SO3, own: Drift, reading: Reading) -> tuple[SO3, Drift]:
        own = self._regress(own, reading)
        rate = reading.gyr - own.bias
        turned = est.plus(orientation, rate * reading.dt)
        if self.form == "fixed_bias":
            return turned, own

        def corrected(measured: Vector, reference: Vector) -> SO3:
            return turned @ between(measured, turned.inverse() @ reference)

        north = jnp.array([0, jnp.cos(reading.dip), -jnp.sin(reading.dip)])
        by_field = corrected(reading.mag, north) if self.form == "full" else turned
        by_gravity = corrected(reading.acc, jnp.asarray(UP))
        alpha = follow(own.alpha, own.stillness**2, reading.dt, self.smoothing_seconds)
        imbalance = (length(reading.acc) - GRAVITY) / self.still_acc
        stillness = jnp.exp(-(rate @ rate) / self.still_rate**2 - imbalance**2)
        stillness = jnp.where((reading.acc != 0).any(), stillness, own.stillness)
        # Slerp, in a form that also holds for equal quaternions.
        blend = est.plus(by_field, alpha * est.minus(by_gravity, by_field))
        return blend, own._replace(stillness=stillness, alpha=alpha)
