"""An inertial sensor and an optical marker on one rigid body."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation import arrays, inertial

UP = np.array([0.0, 0.0, 1.0])
GRAVITY = inertial.ROUNDED_GRAVITY * UP
# The densities of the turn, the velocity and the place, where the readings are wholly in doubt.
LOST_GYR, LOST_ACC, LOST_SLIP = 0.3, 3.0, 0.2
# The prior's deviations of each part of `State` but the latency.
_PRIOR = np.repeat([0.6, 1.0, 1.0, 0.05, 0.2], 3)
_SLOW = 0.05  # m/s
_GATE = 7.0  # scales
# The slope that a gated cost keeps, so that its weight is never zero.
_GATE_LEAK = 1e-12


class State(NamedTuple):
    """The sensor's orientation and velocity, and the marker's position, in the marker's frame.

    `latency` is how much later the marker stamps an instant than the sensor does, in seconds.
    """

    orientation: SO3
    velocity: Float[Any, "3"]
    position: Float[Any, "3"]
    gyr_bias: Float[Any, "3"]
    acc_bias: Float[Any, "3"]
    latency: Float[Any, ""]


class Inputs(NamedTuple):
    """One row of `MarkerModel`'s inputs.

    Attributes:
        gyr, acc: the mean readings over the step that ends at this row.
        doubt: from 0, where the readings hold, to 1, where the hand may have done anything.
        rest: whether the sensor is at rest.
        speed: the standard deviation of the velocity about zero, or 0 to assume nothing.
        lag: the stamp of the marker's fix minus the row's.
        mag: the field's direction, or zero where it is not to be used.
    """

    gyr: Any
    acc: Any
    doubt: Any
    rest: Any
    speed: Any
    lag: Any
    mag: Any


def _level_at_origin() -> State:
    identity: Any = np.array([1.0, 0, 0, 0])
    zeros = np.zeros(3)
    return State(SO3(identity), zeros, zeros, zeros, zeros, np.zeros(()))


class Gated(est.Cost):
    """Another cost, levelled off beyond `_GATE` standard deviations.

    Under a Student-t alone, the many fixes of a lasting reflection add up and draw a filter over.
    Its normaliser is the inner cost's, so a likelihood under it serves only to compare hypotheses.
    """

    inner: est.Cost

    def penalty(self, distance2: Array, dim: Array) -> Array:
        levelled = distance2 / jnp.sqrt(jnp.hypot(1, (distance2 / _GATE**2) ** 2))
        return self.inner.penalty(levelled + _GATE_LEAK * distance2, dim)

    def log_normaliser(self, dim: int) -> Any:
        return self.inner.log_normaliser(dim)


class MarkerModel(est.Model):
    """Strapdown navigation in the marker's frame, corrected by the sensor "marker".

    Attributes:
        marker: the cost of a fix, in metres.
        lever_arm: from the sensor to the marker, in the sensor's frame.
        heading_offset: the turn about z from magnetic east-north-up to the marker's frame.
        lever_arm_std, latency_std: how well the lever arm and the latency are known beforehand.
        gyr_noise, acc_noise: densities, per √Hz. They also cover the skin's motion.
        gyr_motion_noise, acc_motion_noise: the densities added per rad/s of turning, for errors
            of scale and alignment.
        slip: the marker's motion against the sensor, in m/√s.
        gyr_bias_walk, acc_bias_walk, latency_walk: per √s.
        compass: the cost of the field's heading, in radians.
        start: the state that the prior is centred on.
        rest: the cost of the gyroscope's reading less its bias at rest, in rad/s.
    """

    marker: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.001))
    lever_arm: Any = eqx.field(default_factory=lambda: np.zeros(3))
    heading_offset: Any = 0.0
    lever_arm_std: Any = 0.1
    latency_std: Any = 0.02
    gyr_noise: Any = 5e-4
    gyr_motion_noise: Any = 2e-3
    acc_noise: Any = 0.02
    acc_motion_noise: Any = 0.01
    slip: Any = 4e-3
    gyr_bias_walk: Any = 1e-4
    acc_bias_walk: Any = 2e-3
    latency_walk: Any = 1e-3
    compass: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.15))
    start: State = eqx.field(default_factory=_level_at_origin)
    rest: est.Cost = eqx.field(default_factory=lambda: est.Gaussian(0.02))

    def initial(self) -> tuple[State, est.Cost]:
        scales = jnp.append(_PRIOR, self.latency_std)
        return self.start, est.Gaussian(scales)

    def transition(self, x: State, u: Inputs, dt: Array) -> tuple[State, est.Cost]:
        rate = u.gyr - x.gyr_bias
        sensor = inertial.strapdown(x, rate, u.acc - x.acc_bias, dt, gravity=GRAVITY[2])  # type: ignore[arg-type]
        swing = jnp.cross(rate * dt, self.lever_arm)
        swing = x.orientation @ (swing + jnp.cross(rate * dt, swing) / 2)
        moved = x._replace(
            orientation=sensor.orientation,
            velocity=sensor.velocity,
            position=sensor.position + swing,
        )
        rate2 = u.gyr @ u.gyr
        densities = [
            jnp.sqrt(self.gyr_noise**2 + self.gyr_motion_noise**2 * rate2) + LOST_GYR * u.doubt,
            jnp.sqrt(self.acc_noise**2 + self.acc_motion_noise**2 * rate2) + LOST_ACC * u.doubt,
            self.slip + LOST_SLIP * u.doubt**2,
            self.gyr_bias_walk,
            self.acc_bias_walk,
        ]
        scales = jnp.append(jnp.repeat(jnp.array(densities), 3), self.latency_walk)
        return moved, est.Gaussian(scales * jnp.sqrt(dt))

    def marker_position(self, x: State, u: Inputs) -> Float[Any, "... 3"]:
        """Where the marker is seen `u.lag` after the row; or after each of many."""
        xp, quat = arrays.namespace(self, x, u), x.orientation.wxyz
        lag, latency = xp.asarray(u.lag)[..., None], xp.asarray(x.latency)[..., None]
        velocity = x.velocity + inertial.rotate(quat, xp.cross(u.gyr, self.lever_arm))
        # At rest the velocity is only noise, and a latency would grow to fit the marker's with it.
        speed2 = xp.sum(velocity**2, axis=-1, keepdims=True)
        moving = speed2 / (speed2 + _SLOW**2)
        curve = (lag - latency) ** 2 / 2 * (inertial.rotate(quat, u.acc) - GRAVITY)
        return x.position + (lag - moving * latency) * velocity + curve

    def observe(self, x: State, u: Inputs) -> dict[str, Any]:
        has_field = (u.mag != 0).any()
        east, north, _ = SO3.from_z_radians(-self.heading_offset) @ (x.orientation @ u.mag)
        bearing = jnp.arctan2(east, jnp.where(has_field, north, 1))
        slowness = est.Gaussian(jnp.where(u.speed > 0, u.speed, 1))
        return {
            "marker": (self.marker_position(x, u), self.marker),
            "rest": est.Constraint(u.gyr - x.gyr_bias, self.rest, when=u.rest),
            "speed": est.Constraint(x.velocity, slowness, when=u.speed > 0),
            "compass": est.Constraint(bearing, self.compass, when=has_field),
        }
