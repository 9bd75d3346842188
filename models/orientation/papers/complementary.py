"""A complementary filter that corrects the gyroscope by a Gauss-Newton step."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxlie import SO3
from jaxtyping import Array, Float

from estimation.inertial import length, unit

from ..frames import GRAVITY, Scalar, Vector
from ..marg import MargModel
from .recursion import Reading, Recursion, require_non_negative


def gauss_newton(
    model: MargModel, orientation: SO3, measured: dict[str, Vector], mag_weight: Scalar, full: bool
) -> Float[Array, "4"]:
    """Bachmann's Δq for unit vectors, of which a zero one is left out (eq. 12 or 26-29, and 30)."""
    rows, errors = [], []
    for name, (predicted, cost) in model.observe(orientation, None).items():
        weight = (measured[name] != 0).any() * (mag_weight if name == "mag" else 1) / cost.scale
        error = measured[name] - predicted
        if full:
            slope = jax.jacfwd(lambda q, n=name: model.observe(SO3(q), None)[n][0])(
                orientation.wxyz
            )
        else:
            slope = -2 * jnp.cross(predicted, jnp.eye(3))
        # A robust cost shrinks the error alone. A weight on the rows too would cancel out of the
        # heading, which only the field observes.
        distance2, three = error @ error / cost.scale**2, jnp.asarray(3.0)
        trust = cost.weight(distance2, three) / cost.weight(jnp.zeros(()), three)
        rows.append(weight * slope)
        errors.append(weight * trust * error)
    slope, error = jnp.concatenate(rows), jnp.concatenate(errors)
    normal = slope.T @ slope
    # With one vector the turn about it is undetermined; the damping leaves it alone.
    damped = normal + (1e-9 * jnp.trace(normal) + 1e-30) * jnp.eye(len(normal))
    step = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(damped), True), slope.T @ error)
    return step if full else (orientation @ SO3(jnp.append(0.0, step))).wxyz


class GatedComplementary(Recursion):
    """The complementary filter that Ricci (2015, ch. 4) validates.

    Attributes:
        gain: β, the quaternion's rate along the Gauss-Newton step, in 1/s. It never overshoots.
        acc_gate: the accelerometer is ignored when its length is this far from gravity, in m/s².
        mag_gate: likewise for the field against its first second, in the data's unit, usually µT.
    """

    gain: Any = 0.0756
    acc_gate: Any = 0.25
    mag_gate: Any = 2.0

    def __check_init__(self) -> None:
        require_non_negative(self, "gain", "acc_gate", "mag_gate")

    def _step(self, orientation: SO3, own: Any, reading: Reading) -> tuple[SO3, Any]:
        model = MargModel(dip=reading.dip)
        orientation = model.transition(orientation, reading.gyr, reading.dt)[0]
        measured = {
            "acc": unit(reading.acc) * (jnp.abs(length(reading.acc) - GRAVITY) < self.acc_gate),
            "mag": unit(reading.mag)
            * (jnp.abs(length(reading.mag) - reading.strength) < self.mag_gate),
        }
        step = gauss_newton(model, orientation, measured, jnp.ones(()), full=False)
        size = jnp.minimum(self.gain * reading.dt, length(step))
        return SO3(unit(orientation.wxyz + size * unit(step))), own
