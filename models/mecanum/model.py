"""State-space models of the robot, with an IMU (Ricci, eq. 5.33) and without."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import estimation as est

from .noise import GAUSSIAN_DOF, Noise
from .robot import Robot

GRAVITY = 9.80665
FEWEST_TO_BLAME = 5
_LONGEST_STEP = 0.1  # s; over longer ones the IMU has missed some of the motion
_START_SPEED = 1.0  # m/s
_START_TILT = 0.1  # rad
_GAIN_MEMORY = 2.0  # s for which a gain error acts in one direction
_SLIP_MEMORY = 1.0  # s, likewise

Scalar = Float[Array, ""]


class InertialState(NamedTuple):
    """In the chassis's axes, but for `position`, which is its centre in the world.

    `velocity` is the IMU's. It has no vertical part, which is the first row of eq. 5.22.
    A ground robot stays far from the singularity of `attitude`'s roll, pitch and yaw.
    """

    velocity: Float[Array, "2"]
    attitude: Float[Array, "3"]
    gyr_bias: Float[Array, "3"]
    acc_bias: Float[Array, "2"]
    position: Float[Array, "2"]


class InertialInput(NamedTuple):
    """Means of (gyr, acc) in the chassis's axes: over the step, and over the wheels' interval.

    `lag` is the time since the middle of that interval, and `wheel_std` the wheel rates' noise.
    """

    step: Float[Array, "6"]
    window: Float[Array, "6"]
    lag: Scalar
    wheel_std: Scalar


class WheelState(NamedTuple):
    """`twist` is the mean (vx, vy, yaw rate) over the step that ends at `pose`."""

    twist: Float[Array, "3"]
    pose: Float[Array, "3"]


class WheelInput(NamedTuple):
    """The wheel rates' noise, and what their disagreement shows.

    `slip_speed` is the error in m/s from a slip that cannot be located, and `excess` the error in
    rad/s of a wheel that all the others contradict.
    """

    wheel_std: Scalar
    slip_speed: Scalar
    excess: Float[Array, " wheels"]


class _RobotModel(est.Model):
    kinematics: Float[Array, "wheels 3"]
    start: Float[Array, "3"]
    noise: dict[str, Scalar]

    def _wheels(self, twist: Array, std: Array) -> tuple[tuple, tuple]:
        """Each wheel has a cost of its own, so that one can slip while the others count."""
        rates = tuple(self.kinematics @ twist)
        scales = jnp.broadcast_to(std, len(rates))
        return rates, tuple(est.StudentT(scale, dof=self.noise["dof"]) for scale in scales)


class InertialModel(_RobotModel):
    """The IMU drives the state, and the sensor "wheels", a tuple of mean rates, corrects it.

    `navigate` builds one, and returns it with its data.
    """

    lever: Float[Array, "2"]

    def initial(self) -> tuple[InertialState, Any]:
        attitude = jnp.array([0, 0, self.start[2]])
        mean = InertialState(jnp.zeros(2), attitude, jnp.zeros(3), jnp.zeros(2), self.start[:2])
        tilt = np.array([_START_TILT, _START_TILT, 0])
        scales = _START_SPEED, tilt, self.noise["gyr_bias"], self.noise["acc_bias"], 0.0
        return mean, InertialState._make(map(est.Gaussian, scales))

    def transition(
        self, x: InertialState, u: InertialInput, dt: Scalar
    ) -> tuple[InertialState, Any]:
        rate = u.step[:3] - x.gyr_bias

        def advanced(at: InertialState, time: Scalar) -> InertialState:
            return x._replace(
                velocity=x.velocity + time * _acceleration(at, u.step),
                attitude=x.attitude + time * _euler_rates(at.attitude, rate),
            )

        middle = advanced(x, dt / 2)
        forward, left, _ = self._twist(middle.velocity, rate[2])
        (sin_roll, sin_pitch, _), (cos_roll, cos_pitch, _) = _sin_cos(middle.attitude)
        level = jnp.array([cos_pitch * forward + sin_pitch * sin_roll * left, cos_roll * left])
        position = x.position + dt * _rotation(middle.attitude[2]) @ level

        noise, missed = self.noise, jnp.maximum(dt - _LONGEST_STEP, 0)
        turning = noise["gain"] ** 2 * _GAIN_MEMORY * u.step[:3] ** 2
        scales = (
            jnp.sqrt(noise["acc"] ** 2 * dt + missed**2),
            jnp.sqrt(
                (noise["gyr"] ** 2 + turning) * dt + (np.array([0.02, 0.02, 1]) * missed) ** 2
            ),
            noise["gyr_drift"] * jnp.sqrt(dt),
            noise["acc_drift"] * jnp.sqrt(dt),
            missed**2 / 2,
        )
        moved = advanced(middle, dt)._replace(position=position)
        return moved, InertialState._make(map(est.Gaussian, scales))

    def observe(self, x: InertialState, u: InertialInput) -> dict[str, Any]:
        earlier = x.velocity - u.lag * _acceleration(x, u.window)
        rocking = est.StudentT(self.noise["rocking"], dof=4.0)
        return {
            "wheels": self._wheels(self._twist(earlier, u.window[2] - x.gyr_bias[2]), u.wheel_std),
            "planar": est.Constraint(u.step[:2] - x.gyr_bias[:2], rocking),
        }

    def _twist(self, velocity: Array, yaw_rate: Scalar) -> Float[Array, "3"]:
        forward, left = velocity
        return jnp.array(
            [forward + yaw_rate * self.lever[1], left - yaw_rate * self.lever[0], yaw_rate]
        )


class WheelModel(_RobotModel):
    """Encoders alone: the twist is a random walk.

    Four wheels show that one slips, but not which, and to blame a wrong one doubles the error. So
    below five wheels the cost is Gaussian, and a slip only widens the pose's covariance.
    `size` is the wheels' distance from the centre, which relates turning to speed.
    """

    size: Scalar

    def _spread(self) -> Float[Array, "3"]:
        return jnp.array([1, 1, 1 / self.size])

    def initial(self) -> tuple[WheelState, Any]:
        scale = jnp.concatenate([_START_SPEED * self._spread(), jnp.zeros(3)])
        return WheelState(jnp.zeros(3), self.start), est.Gaussian(scale)

    def transition(self, x: WheelState, u: WheelInput, dt: Scalar) -> tuple[WheelState, Any]:
        turn = dt * x.twist[2]
        arc = _rotation(x.pose[2] + turn / 2) * (1 - turn**2 / 24)
        # How the pose follows the twist; a change of the twist acts within the same step.
        shift = dt * arc @ x.twist[:2]
        follow = dt * jnp.eye(3).at[:2, :2].set(arc).at[:2, 2].set(
            jnp.array([-shift[1], shift[0]]) / 2
        )
        change = jnp.diag(self.noise["agility"] * jnp.sqrt(dt) * self._spread())
        lost = jnp.diag(u.slip_speed * jnp.sqrt(_SLIP_MEMORY * dt) * self._spread())
        factor = jnp.block([[change, jnp.zeros((3, 3))], [follow @ change, lost]])
        return WheelState(x.twist, x.pose + jnp.append(shift, turn)), est.Gaussian(factor)

    def observe(self, x: WheelState, u: WheelInput) -> dict[str, Any]:
        # A filter's few rounds of reweighting would share a sudden slip among neighbouring wheels.
        rates, costs = self._wheels(x.twist, u.wheel_std + jnp.abs(u.excess))
        robust = len(rates) >= FEWEST_TO_BLAME
        return {"wheels": (rates, costs if robust else est.Gaussian(u.wheel_std))}


def build_model(robot: Robot, noise: Noise, start: Any, *, imu: bool) -> Any:
    origin = np.asarray(start, float)
    if origin.shape != (3,) or not np.isfinite(origin).all():
        raise ValueError(f"start must be a finite x, y and yaw, not {start}")
    levels = dataclasses.asdict(noise) | {"dof": min(noise.dof, GAUSSIAN_DOF)}
    shared = robot.kinematics, origin, {name: np.asarray(x, float) for name, x in levels.items()}
    if imu:
        return InertialModel(*shared, np.array([robot.imu.x, robot.imu.y], float))  # type: ignore[arg-type]
    return WheelModel(*shared, np.asarray(robot.size))  # type: ignore[arg-type]


def _sin_cos(angles: Array) -> tuple[Array, Array]:
    return jnp.sin(angles), jnp.cos(angles)


def _rotation(yaw: Scalar) -> Float[Array, "2 2"]:
    sin, cos = _sin_cos(yaw)
    return jnp.array([[cos, -sin], [sin, cos]])


def _acceleration(x: InertialState, imu: Float[Array, "6"]) -> Float[Array, "2"]:
    """The rate of change of the velocity's components in the turning frame."""
    (sin_roll, sin_pitch, _), (_, cos_pitch, _) = _sin_cos(x.attitude)
    up = jnp.array([-sin_pitch, sin_roll * cos_pitch])
    turning = (imu[2] - x.gyr_bias[2]) * jnp.array([x.velocity[1], -x.velocity[0]])
    return imu[3:5] - x.acc_bias - GRAVITY * up + turning


def _euler_rates(attitude: Array, rate: Array) -> Float[Array, "3"]:
    (sin_roll, sin_pitch, _), (cos_roll, cos_pitch, _) = _sin_cos(attitude)
    yaw = (sin_roll * rate[1] + cos_roll * rate[2]) / cos_pitch
    return jnp.array([rate[0] + sin_pitch * yaw, cos_roll * rate[1] - sin_roll * rate[2], yaw])
