"""An inertial sensor and an optical marker on one rigid body."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est

GRAVITY = np.array([0.0, 0.0, 9.81])


class State(NamedTuple):
    """The sensor in the marker's frame."""

    orientation: SO3
    velocity: Float[Any, "3"]
    position: Float[Any, "3"]
    gyr_bias: Float[Any, "3"]
    acc_bias: Float[Any, "3"]


class Inputs(NamedTuple):
    """One row of `MarkerModel`'s inputs.

    Attributes:
        gyr, acc: the mean readings over the step that ends at this row.
        unseen: the length in seconds of the stretch without readings that the step lies in.
        rest: whether the sensor is at rest.
        lag: the stamp of the marker's fix minus the row's.
        mag: the field over its usual horizontal strength, or zero where it is not to be used.
    """

    gyr: Any
    acc: Any
    unseen: Any = 0.0
    rest: Any = False
    lag: Any = 0.0
    mag: Any = None


class MarkerModel(est.Model):
    """Strapdown navigation in the marker's frame, corrected by the sensor "marker".

    Attributes:
        marker: the cost of a fix, in metres.
        lever_arm: from the sensor to the marker, in the sensor's frame.
        latency: how much later the marker stamps an instant than the sensor does, in seconds.
        north: the angle about z from the marker frame's y to magnetic north.
        gyr_noise, acc_noise: densities, per √Hz. They also cover the skin's motion.
        gyr_scale_noise: the density added per rad/s, for errors of scale and alignment.
        gyr_bias_walk, acc_bias_walk: per √s.
        compass: the cost of the field's heading, in radians.
        start: the state that the prior is centred on.
    """

    marker: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.001))
    lever_arm: Any = eqx.field(default_factory=lambda: np.zeros(3))
    latency: Any = 0.0
    north: Any = 0.0
    gyr_noise: Any = 5e-4
    gyr_scale_noise: Any = 2e-3
    acc_noise: Any = 0.02
    gyr_bias_walk: Any = 1e-4
    acc_bias_walk: Any = 2e-3
    compass: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.15))
    start: State = eqx.field(
        default_factory=lambda: State(SO3(np.array([1.0, 0, 0, 0])), *np.zeros((4, 3)))
    )

    def initial(self) -> tuple[State, est.Cost]:
        return self.start, est.Gaussian(np.repeat([1.0, 1.0, 1.0, 0.05, 0.2], 3))

    def transition(self, x: State, u: Inputs, dt: Array) -> tuple[State, est.Cost]:
        turn, force = (u.gyr - x.gyr_bias) * dt, u.acc - x.acc_bias
        # The force acts in the orientation of the step's middle.
        change = (x.orientation @ (force + jnp.cross(turn, force) / 2) - GRAVITY) * dt
        moved = x._replace(
            orientation=est.plus(x.orientation, turn),
            velocity=x.velocity + change,
            position=x.position + (x.velocity + change / 2) * dt,
        )
        # Without readings, the hand may do whatever a hand does.
        blind = jnp.minimum(u.unseen, 0.3)
        gyr = jnp.sqrt(self.gyr_noise**2 + self.gyr_scale_noise**2 * (u.gyr @ u.gyr)) + 2 * blind
        acc = self.acc_noise + 8 * blind
        densities = [gyr, acc, acc * dt / 3**0.5, self.gyr_bias_walk, self.acc_bias_walk]
        return moved, est.Gaussian(jnp.repeat(jnp.array(densities), 3) * jnp.sqrt(dt))

    def marker_position(self, x: State, u: Inputs) -> Float[Array, "3"]:
        """Where the marker is seen `u.lag` after the row."""
        ahead = u.lag - self.latency
        arm = self.lever_arm + ahead * jnp.cross(u.gyr, self.lever_arm)
        carried = x.orientation @ (arm + ahead**2 / 2 * u.acc) - ahead**2 / 2 * GRAVITY
        return x.position + ahead * x.velocity + carried

    def observe(self, x: State, u: Inputs) -> dict[str, Any]:
        sensors: dict[str, Any] = {
            "marker": (self.marker_position(x, u), self.marker),
            "rest": est.Constraint(u.gyr - x.gyr_bias, est.Gaussian(0.02), when=u.rest),
        }
        if u.mag is not None:
            field = x.orientation @ u.mag
            eastward = field[0] * jnp.cos(self.north) + field[1] * jnp.sin(self.north)
            sensors["compass"] = est.Constraint(eastward, self.compass, when=(u.mag != 0).any())
        return sensors
