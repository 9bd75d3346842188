"""The default model: the drift of the strapdown frame, and the sensor errors behind it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est

from .conditions import Block
from .rotations import Scalar, Vector, root

# Standard deviations after a fresh start, in rad and m/s. All are vague.
_FRESH_TILT, _FRESH_HEADING, _FRESH_SPEED = 0.3, 0.8, 1.0


class State(NamedTuple):
    """`frame` turns earth into strapdown coordinates, so its tangent is in the earth frame.

    `velocity` is horizontal and forgets its past. `deviation` is the local field's angle from
    north. In this order the transition's Jacobian is block-triangular, which saves work.
    """

    gyr_bias: Vector
    frame: SO3
    velocity: Float[Array, "2"]
    deviation: Scalar


def bearing(field: Vector) -> Scalar:
    """The angle of an earth-frame vector east of north; zero if it has no horizontal part."""
    east, north, _ = field
    return jnp.arctan2(east, jnp.where(east**2 + north**2 > 1e-20, north, 1))


def _squares(*terms: Any) -> Scalar:
    return sum(term * term for term in terms)


def _scaled(cost: est.Cost, scale: Scalar) -> est.Cost:
    return eqx.tree_at(lambda cost: cost.scale, cost, scale)


class StrapdownModel(est.Model):
    gyr_noise: Any = 5e-4
    gyr_noise_per_rate: Any = 1.5e-3
    gyr_noise_per_shake: Any = 1e-4
    gyr_bias_prior: Any = 0.015
    gyr_bias_walk: Any = 2e-5
    gyr_bias_walk_per_rate: Any = 2e-5
    acc_noise: Any = 0.01
    acc_noise_per_shake: Any = 0.005
    acc_noise_per_rate: Any = 0.005
    velocity_memory: Any = 8.0
    velocity_per_shake: Any = 0.08
    velocity_per_pace: Any = 0.03
    deviation: Any = 0.01
    deviation_memory: Any = 10.0
    deviation_per_departure: Any = 0.05
    deviation_per_dip: Any = 0.02
    deviation_per_change: Any = 0.02
    travel_shake: Any = 0.3
    travel_at_rest: Any = 0.05
    mag_noise_per_rate: Any = 0.003
    mag_noise_per_departure: Any = 0.3
    mag_noise_per_dip: Any = 0.1
    mag_noise_per_change: Any = 0.1
    mag_noise_per_roughness: Any = 0.1
    mag_noise_per_dip2: Any = 2.0
    velocity_cost: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.03, dof=4.0))
    rest_cost: est.Cost = eqx.field(default_factory=lambda: est.StudentT(3e-4, dof=4.0))
    mag_cost: est.Cost = eqx.field(default_factory=lambda: est.StudentT(0.005, dof=4.0))
    latency: Any = 0.003
    latency_std: Any = 0.002
    tilt_floor: Any = 0.003
    heading_floor: Any = 0.01
    heading_per_roughness: Any = 0.2
    tilt_per_velocity: Any = 0.003

    def initial(self) -> tuple[State, est.Cost]:
        state = State(jnp.zeros(3), SO3.identity(), jnp.zeros(2), jnp.zeros(()))
        return state, est.Gaussian(jnp.pad(jnp.full(3, self.gyr_bias_prior), (0, 6)))

    def transition(self, x: State, u: Block, dt: Scalar) -> tuple[State, est.Cost]:
        drift = u.rotation @ x.gyr_bias
        frame = SO3(jnp.append(1.0, drift / 2) / jnp.sqrt(1 + drift @ drift / 4)) @ x.frame
        force = _at_end(u.force, drift) @ frame.as_matrix()
        velocity = jnp.exp(-u.duration / self.velocity_memory) * x.velocity + force[:2] * u.duration

        # The local field changes with place, so its clock runs slowly while the sensor stays put.
        travel = self.travel_at_rest + u.shake**2 / _squares(u.shake, self.travel_shake)
        kept = jnp.exp(-u.duration * travel / self.deviation_memory)
        moved = State(x.gyr_bias, frame, jnp.where(u.level, 0, velocity), kept * x.deviation)
        return moved, est.Gaussian(root(self._process_variances(u, kept)))

    def _process_variances(self, u: Block, kept: Scalar) -> Float[Array, "9"]:
        bias = u.duration * _squares(self.gyr_bias_walk, self.gyr_bias_walk_per_rate * u.rate)
        turn = u.doubt + u.duration * _squares(
            self.gyr_noise, self.gyr_noise_per_rate * u.rate, self.gyr_noise_per_shake * u.shake
        )
        speed = 10 * u.doubt + u.duration * _squares(
            self.acc_noise, self.acc_noise_per_shake * u.shake, self.acc_noise_per_rate * u.rate
        )
        deviation = self.deviation**2 * jnp.where(u.north, 1, 1 - kept**2) + u.duration * _squares(
            self.deviation_per_departure * u.departure,
            self.deviation_per_dip * u.dip,
            self.deviation_per_change * u.change,
        )
        tilt = jnp.where(u.level, _FRESH_TILT**2, turn)
        heading = jnp.where(u.north, _FRESH_HEADING**2, turn)
        speed = jnp.where(u.level, _FRESH_SPEED**2, speed)
        deviation *= u.leverage**2
        return jnp.array([bias, bias, bias, tilt, tilt, heading, speed, speed, deviation])

    def observe(self, x: State, u: Block) -> dict[str, Any]:
        per_block = 1 / jnp.sqrt(jnp.maximum(u.duration, 1e-9))
        speed = _squares(
            self.velocity_cost.scale,
            self.velocity_per_shake * u.shake,
            self.velocity_per_pace * u.pace,
        )
        field = _squares(
            self.mag_cost.scale * per_block,
            self.mag_noise_per_rate * u.rate,
            self.mag_noise_per_departure * u.departure,
            self.mag_noise_per_dip * u.dip,
            self.mag_noise_per_change * u.change,
            self.mag_noise_per_roughness * u.roughness,
            self.mag_noise_per_dip2 * u.dip**2,
        )
        north = bearing(_at_end(u.field, u.rotation @ x.gyr_bias) @ x.frame.as_matrix())
        lasts = u.duration > 0
        return {
            "gyr": (x.gyr_bias, _scaled(self.rest_cost, self.rest_cost.scale * per_block), u.rest),
            "north": est.Constraint(
                north - x.deviation,
                _scaled(self.mag_cost, jnp.sqrt(field) * jnp.maximum(u.leverage, 1)),
                lasts & (u.field != 0).any(),
            ),
            "velocity": est.Constraint(
                x.velocity,
                _scaled(self.velocity_cost, jnp.sqrt(speed) * per_block),
                lasts & (u.force != 0).any(),
            ),
        }


def _at_end(mean: Vector, drift: Vector) -> Vector:
    """A block's mean belongs to its middle, half the drift before its end."""
    return mean + jnp.cross(drift / 2, mean)
