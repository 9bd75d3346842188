"""The default model: the drift of the strapdown frame, and the sensor errors behind it."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation.arrays import select
from estimation.inertial import quat_exp

from .conditions import Block
from .frames import Scalar, Vector, root

# Written by `estimation tune configs/tune/orientation.toml`.
_TUNED = tomllib.loads(Path(__file__).with_name("defaults.toml").read_text("utf-8"))["params"]
# Standard deviations after a fresh start, in rad and m/s. All are vague.
_FRESH_TILT, _FRESH_HEADING, _FRESH_SPEED = 0.2, 0.8, 1.0
# The seconds for which a shake speeds the sensor up: a fresh start may come in mid-stroke.
_STROKE = 0.3
_CALM_PACE = 0.1  # rad/s
# Each measurement's cost, and the terms that add to its scale.
_MEASUREMENT_NOISES = {
    "velocity_cost": ("velocity_per_shake", "velocity_per_pace"),
    "mag_cost": ("mag_noise_per_rate", "mag_noise_per_departure", "mag_noise_per_dip"),
    "rest_cost": ("rest_per_scatter", "rest_settling"),
}


class State(NamedTuple):
    """`frame` turns earth into strapdown coordinates, so its tangent is in the earth frame.

    `velocity` is horizontal and forgets its past. `deviation` is the local field's angle from
    north. In this order the transition's Jacobian is block-triangular, which saves work.
    """

    gyr_bias: Vector
    frame: SO3
    velocity: Float[Any, "2"]
    deviation: Scalar


def bearing(field: Vector) -> Scalar:
    """The angle of an earth-frame vector east of north; zero if it has no horizontal part."""
    east, north, _ = field
    return jnp.arctan2(east, jnp.where(east**2 + north**2 > 1e-20, north, 1))


def squares(*terms: Any) -> Scalar:
    return sum(term * term for term in terms)


def _tuned_cost(name: str) -> Any:
    scale, dof = _TUNED[f"{name}.scale"], _TUNED[f"{name}.dof"]
    return eqx.field(default_factory=lambda: est.StudentT(scale, dof=dof))


def _widened(cost: est.Cost, scale: Scalar) -> est.Cost:
    return eqx.tree_at(lambda cost: cost.scale, cost, scale)


class StrapdownModel(est.Model):
    """Orientation and gyroscope bias, from blocks of samples that `preintegrate` makes.

    The accelerometer drives a velocity that is measured weakly as zero, so motion averages out and
    gravity remains. The magnetometer gives a bearing. At rest the gyroscope reads its own bias.
    Each noise is the root sum of squares of a base value and of terms `*_per_NAME`, which scale
    with the condition NAME of the block. Units are SI, and the defaults are tuned.

    Attributes:
        gyr_noise, acc_noise: of the turn in rad/√s, and of the velocity in m/s/√s.
        heading_noise_per_rate: adds to the turn about the vertical, where scale errors pile up.
        gyr_bias_prior, gyr_bias_walk: in rad/s, and rad/s/√s.
        velocity_memory, velocity_memory_in_calm: the seconds over which it is forgotten.
        calm_shake: the shake that counts as half calm.
        deviation: the usual error of the local field's direction, in rad.
        deviation_at_start, deviation_if_moving: the same at the first reading, and what motion
            at that time adds.
        deviation_memory: the seconds of travel over which the local field changes.
        travel_shake, travel_rate: the shake and the rate that each count as half travelling.
        travel_at_rest: how fast the field changes at rest, as a share of that in travel.
        velocity_cost, mag_cost, rest_cost: of the three measurements; scales are densities.
        rest_settling: the rate that may linger a second into a rest.
        latency: the seconds by which the gyroscope lags its stamps. The output is advanced by it.
        latency_std, tilt_floor, heading_floor, tilt_per_*, heading_per_*: errors that the state
            cannot show. They widen the reported covariance, and change no estimate.
    """

    gyr_noise: Any = _TUNED["gyr_noise"]
    gyr_noise_per_rate: Any = _TUNED["gyr_noise_per_rate"]
    heading_noise_per_rate: Any = _TUNED["heading_noise_per_rate"]
    gyr_bias_prior: Any = _TUNED["gyr_bias_prior"]
    gyr_bias_walk: Any = _TUNED["gyr_bias_walk"]
    gyr_bias_walk_per_rate: Any = _TUNED["gyr_bias_walk_per_rate"]
    acc_noise: Any = _TUNED["acc_noise"]
    acc_noise_per_shake: Any = _TUNED["acc_noise_per_shake"]
    acc_noise_per_rate: Any = _TUNED["acc_noise_per_rate"]
    velocity_memory: Any = _TUNED["velocity_memory"]
    velocity_memory_in_calm: Any = _TUNED["velocity_memory_in_calm"]
    calm_shake: Any = _TUNED["calm_shake"]
    velocity_cost: est.Cost = _tuned_cost("velocity_cost")
    velocity_per_shake: Any = _TUNED["velocity_per_shake"]
    velocity_per_pace: Any = _TUNED["velocity_per_pace"]
    deviation: Any = _TUNED["deviation"]
    deviation_per_roughness: Any = _TUNED["deviation_per_roughness"]
    deviation_at_start: Any = _TUNED["deviation_at_start"]
    deviation_if_moving: Any = _TUNED["deviation_if_moving"]
    deviation_memory: Any = _TUNED["deviation_memory"]
    travel_shake: Any = _TUNED["travel_shake"]
    travel_rate: Any = _TUNED["travel_rate"]
    travel_at_rest: Any = _TUNED["travel_at_rest"]
    mag_cost: est.Cost = _tuned_cost("mag_cost")
    mag_noise_per_rate: Any = _TUNED["mag_noise_per_rate"]
    mag_noise_per_departure: Any = _TUNED["mag_noise_per_departure"]
    mag_noise_per_dip: Any = _TUNED["mag_noise_per_dip"]
    rest_cost: est.Cost = _tuned_cost("rest_cost")
    rest_per_scatter: Any = _TUNED["rest_per_scatter"]
    rest_settling: Any = _TUNED["rest_settling"]
    latency: Any = _TUNED["latency"]
    latency_std: Any = _TUNED["latency_std"]
    tilt_floor: Any = _TUNED["tilt_floor"]
    tilt_per_velocity: Any = _TUNED["tilt_per_velocity"]
    tilt_per_surge: Any = _TUNED["tilt_per_surge"]
    tilt_per_imbalance: Any = _TUNED["tilt_per_imbalance"]
    heading_floor: Any = _TUNED["heading_floor"]
    heading_per_roughness: Any = _TUNED["heading_per_roughness"]

    def _with_cost(self, cost: est.Cost) -> "StrapdownModel":
        """With this kind of noise on every measurement, and its scale as a multiplier."""
        fields: dict[str, Any] = {}
        for name, terms in _MEASUREMENT_NOISES.items():
            fields[name] = cost.scaled(getattr(self, name).scale)
            fields |= {term: cost.scale * getattr(self, term) for term in terms}
        return est.set_fields(self, fields)

    def initial(self) -> tuple[State, est.Cost]:
        state = State(jnp.zeros(3), SO3.identity(), jnp.zeros(2), jnp.zeros(()))
        return state, est.Gaussian(jnp.pad(jnp.full(3, self.gyr_bias_prior), (0, 6)))

    def transition(self, x: State, u: Block, dt: Scalar) -> tuple[State, est.Cost]:
        drift = u.rotation @ x.gyr_bias
        frame = SO3(jnp.append(1.0, drift / 2) / jnp.sqrt(1 + drift @ drift / 4))
        frame = select(u.jump.any(), frame @ SO3(quat_exp(u.jump)), frame) @ x.frame
        force = _at_end(u.force, drift) @ frame.as_matrix()
        velocity = jnp.exp(-u.duration * self.forgetting(u)) * x.velocity + force[:2] * u.duration

        # The field's error changes with place and pose, so its clock runs slowly at rest.
        travel = self._travel(u)
        kept = jnp.exp(-u.duration * (self.travel_at_rest + travel) / self.deviation_memory)
        deviation = u.leverage**2 * jnp.where(
            u.north,
            self.deviation_at_start**2 + self.deviation_if_moving**2 * travel,
            (1 - kept**2) * squares(self.deviation, self.deviation_per_roughness * u.roughness),
        )
        moved = State(x.gyr_bias, frame, jnp.where(u.level, 0, velocity), kept * x.deviation)
        return moved, est.Gaussian(root(jnp.append(self._inertial_variances(u), deviation)))

    def _travel(self, u: Block) -> Scalar:
        return 1 - 1 / (1 + squares(u.shake / self.travel_shake, u.rate / self.travel_rate))

    def forgetting(self, u: Block) -> Scalar:
        """The velocity's rate of decay. In a calm there is no motion left to average out."""
        calm = 1 / (1 + squares(u.shake / self.calm_shake, u.pace / _CALM_PACE))
        return 1 / self.velocity_memory + calm / self.velocity_memory_in_calm

    def _inertial_variances(self, u: Block) -> Float[Array, "8"]:
        bias = u.duration * squares(self.gyr_bias_walk, self.gyr_bias_walk_per_rate * u.rate)
        tilt = u.doubt + u.duration * squares(self.gyr_noise, self.gyr_noise_per_rate * u.rate)
        heading = tilt + u.duration * (self.heading_noise_per_rate * u.rate) ** 2
        speed = 10 * u.doubt + u.duration * squares(
            self.acc_noise, self.acc_noise_per_shake * u.shake, self.acc_noise_per_rate * u.rate
        )
        tilt = jnp.where(u.level, _FRESH_TILT**2, tilt)
        heading = jnp.where(u.north, _FRESH_HEADING**2, heading)
        speed = jnp.where(u.level, squares(_FRESH_SPEED, _STROKE * u.shake), speed)
        return jnp.array([bias, bias, bias, tilt, tilt, heading, speed, speed])

    def observe(self, x: State, u: Block) -> dict[str, Any]:
        per_block = 1 / jnp.sqrt(jnp.maximum(u.duration, 1e-9))
        rate = squares(
            self.rest_cost.scale * per_block,
            self.rest_per_scatter * u.scatter,
            self.rest_settling / jnp.maximum(u.stillness, 1),
        )
        speed = squares(
            self.velocity_cost.scale,
            self.velocity_per_shake * u.shake,
            self.velocity_per_pace * u.pace,
        )
        field = squares(
            self.mag_cost.scale * per_block,
            self.mag_noise_per_rate * u.rate,
            self.mag_noise_per_departure * u.departure,
            self.mag_noise_per_dip * u.dip,
        )
        north = bearing(_at_end(u.field, u.rotation @ x.gyr_bias) @ x.frame.as_matrix())
        lasts = u.duration > 0
        return {
            "gyr": (x.gyr_bias, _widened(self.rest_cost, jnp.sqrt(rate)), u.rest),
            "north": est.Constraint(
                north - x.deviation,
                _widened(self.mag_cost, jnp.sqrt(field) * jnp.maximum(u.leverage, 1)),
                lasts & (u.field != 0).any(),
            ),
            "velocity": est.Constraint(
                x.velocity,
                _widened(self.velocity_cost, jnp.sqrt(speed) * per_block),
                lasts & (u.force != 0).any(),
            ),
        }


def _at_end(mean: Vector, drift: Vector) -> Vector:
    """A block's mean belongs to its middle, half the drift before its end."""
    return mean + jnp.cross(drift / 2, mean)
