"""State-space models of the robot: with an IMU (Ricci, eq. 5.33), without, and for calibration."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import estimation as est
from estimation.arrays import namespace
from estimation.inertial import GRAVITY

from .robot import pseudo_inverse, twist_map, wheel_matrix

TRAVELS = ("forward", "sideways", "turning")
_SLIP = 4.0  # standard deviations
_FEWEST_TO_BLAME = 5  # wheels
_ROCKING_DOF = 4.0
_MISSED_TURNING = (0.02, 0.02, 1.0)  # rad/s of roll, pitch and yaw while the IMU is silent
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


class Encoders(NamedTuple):
    """What the noise of one reading of the wheels' rates depends on, in (rad/s)².

    `rolling` is the median of the squared rates, so that a spinning wheel does not widen its own
    tolerance. `resolution` is the variance that the encoders' ticks cause.
    """

    rolling: Scalar
    resolution: Scalar


class InertialInput(NamedTuple):
    """Means of (gyr, acc) in the chassis's axes: over the step, and over the wheels' interval.

    `lag` is the time since the middle of that interval.
    """

    step: Float[Array, "6"]
    window: Float[Array, "6"]
    lag: Scalar
    encoders: Encoders


class WheelState(NamedTuple):
    """`twist` is the mean (vx, vy, yaw rate) over the step that ends at `pose`."""

    twist: Float[Array, "3"]
    pose: Float[Array, "3"]


class WheelInput(NamedTuple):
    """The measured rates again, or zeros: their disagreement sets the noise."""

    rates: Float[Array, " wheels"]
    encoders: Encoders


class _RobotModel(est.Model):
    """`noise` holds the fields of `Noise`. `cost` is the kind of the wheels' noise, whose scale
    multiplies that of `noise`; by default it is Student-t with `noise["dof"]`."""

    kinematics: Float[Array, "wheels 3"]
    start: Float[Array, "3"]
    noise: dict[str, Scalar]
    cost: est.Cost | None = eqx.field(default=None, kw_only=True)

    def _wheel_std(self, u: Any) -> Scalar:
        noise, (rolling, resolution) = self.noise, u.encoders
        return (noise["wheel_rate"] ** 2 + noise["creep"] ** 2 * rolling + resolution) ** 0.5

    def _slip_limit(self, u: Any) -> Scalar:
        return _SLIP * self._wheel_std(u) * (1 if self.cost is None else self.cost.scale)

    def _each_wheel(self, std: Array) -> tuple[est.Cost, ...]:
        """Each wheel has a cost of its own, so that one can slip while the others count."""
        cost = self.cost or est.StudentT(1.0, dof=self.noise["dof"])
        return tuple(map(cost.scaled, jnp.broadcast_to(std, len(self.kinematics))))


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
        forward, left, _ = self.twist(middle.velocity, rate[2])
        (sin_roll, sin_pitch, _), (cos_roll, cos_pitch, _) = _sin_cos(middle.attitude)
        level = jnp.array([cos_pitch * forward + sin_pitch * sin_roll * left, cos_roll * left])
        position = x.position + dt * _rotation(middle.attitude[2]) @ level

        noise, missed = self.noise, jnp.maximum(dt - _LONGEST_STEP, 0)
        turning = noise["gain"] ** 2 * _GAIN_MEMORY * u.step[:3] ** 2
        scales = (
            jnp.sqrt(noise["acc"] ** 2 * dt + missed**2),
            jnp.sqrt(
                (noise["gyr"] ** 2 + turning) * dt + (np.array(_MISSED_TURNING) * missed) ** 2
            ),
            noise["gyr_drift"] * jnp.sqrt(dt),
            noise["acc_drift"] * jnp.sqrt(dt),
            missed**2 / 2,
        )
        moved = advanced(middle, dt)._replace(position=position)
        return moved, InertialState._make(map(est.Gaussian, scales))

    def observe(self, x: InertialState, u: InertialInput) -> dict[str, Any]:
        rocking = est.StudentT(self.noise["rocking"], dof=_ROCKING_DOF)
        return {
            "wheels": (tuple(self._rates(x, u)), self._each_wheel(self._wheel_std(u))),
            "planar": est.Constraint(u.step[:2] - x.gyr_bias[:2], rocking),
        }

    def slipping(self, x: InertialState, u: InertialInput, rates: Array) -> Bool[Array, " wheels"]:
        """Which of one row's measured rates contradict the estimate `x`."""
        return abs(rates - self._rates(x, u)) > self._slip_limit(u)

    def twist(self, velocity: Array, yaw_rate: Scalar) -> Float[Array, "3"]:
        """The chassis's (vx, vy, yaw rate), from the IMU's."""
        forward, left = velocity
        return namespace(self.lever, velocity).array(
            [forward + yaw_rate * self.lever[1], left - yaw_rate * self.lever[0], yaw_rate]
        )

    def _rates(self, x: InertialState, u: InertialInput) -> Float[Array, " wheels"]:
        earlier = x.velocity - u.lag * _acceleration(x, u.window)
        return self.kinematics @ self.twist(earlier, u.window[2] - x.gyr_bias[2])


class WheelModel(_RobotModel):
    """Encoders alone: the twist is a random walk.

    Four wheels show that one slips, but not which, and to blame a wrong one doubles the error. So
    below five wheels they share one cost, by default Gaussian, and a slip only widens the pose's
    covariance.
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
        lost = jnp.diag(self._disagreement(u)[0] * jnp.sqrt(_SLIP_MEMORY * dt) * self._spread())
        factor = jnp.block([[change, jnp.zeros((3, 3))], [follow @ change, lost]])
        return WheelState(x.twist, x.pose + jnp.append(shift, turn)), est.Gaussian(factor)

    def observe(self, x: WheelState, u: WheelInput) -> dict[str, Any]:
        rates, std = tuple(self.kinematics @ x.twist), self._wheel_std(u)
        if len(rates) < _FEWEST_TO_BLAME:
            return {"wheels": (rates, (self.cost or est.Gaussian(1.0)).scaled(std))}
        # A filter's few rounds of reweighting would share a sudden slip among neighbouring wheels.
        return {"wheels": (rates, self._each_wheel(std + jnp.abs(self._disagreement(u)[1])))}

    def slipping(self, x: WheelState, u: WheelInput, rates: Array) -> Bool[Array, " wheels"]:
        """Which of one row's measured rates contradict the other wheels, or the estimate `x`."""
        speed, excess = self._disagreement(u)
        stray = abs(rates - self.kinematics @ x.twist) > self._slip_limit(u)
        return (speed > 0) | (excess != 0) | (stray & (len(rates) >= _FEWEST_TO_BLAME))

    def _disagreement(self, u: WheelInput) -> tuple[Scalar, Float[Array, " wheels"]]:
        """The part of the rates that no motion explains measures the slip.

        Returns the error in m/s from a slip that cannot be located, and the error in rad/s of a
        wheel that all the others contradict.
        """
        matrix, limit = self.kinematics, self._slip_limit(u) ** 2
        xp, inverse = namespace(matrix, u), pseudo_inverse(matrix)
        redundant = np.eye(len(matrix)) - matrix @ inverse
        misfit = redundant @ u.rates
        conflict = misfit @ misfit
        # A wheel is to blame if the others agree without it, and that holds for no other wheel.
        excess = misfit / xp.maximum(xp.diag(redundant), 1e-9)
        suspect = (conflict > limit) & (conflict - excess * misfit < limit)
        unlocated = (conflict > limit) & (len(matrix) < _FEWEST_TO_BLAME)
        # One of four wheels errs by twice the misfit.
        speed = 2 * xp.sqrt(xp.maximum(conflict, limit) * (inverse[:2] ** 2).mean())
        return speed * unlocated, excess * (suspect & (suspect.sum() == 1))


class Segment(NamedTuple):
    """A piece of a drive. The kinematics are linear, so they hold for integrals as for rates.

    Attributes:
        turn: each wheel's rotation while the reference saw the robot.
        travel: the integral of the reference's (vx, vy, yaw rate) over that time.
        moving: whether those two count.
        spun: each wheel's rotation in all.
        swept: that rotation's integrals along the cosine and the sine of the reference's heading.
        heading: that heading at the segment's middle.
        spread: what the errors of the travel grow in proportion to, in m, m and rad.
        rolled: the same for the wheels' disagreement, in rad.
        lost: the standard deviation of what a slip adds to the pose; usually zero.
    """

    turn: Float[Array, " wheels"]
    travel: Float[Array, "3"]
    moving: Bool[Array, ""]
    spun: Float[Array, " wheels"]
    swept: Float[Array, "2 wheels"]
    heading: Scalar
    spread: Float[Array, "3"]
    rolled: Scalar
    lost: Float[Array, "3"]


class CalibrationModel(est.Model):
    """The wheels drive the pose of a reference sensor, through a geometry that is to be found.

    A row is a segment of the drive. Soft constraints tie the wheels' travel over it to the
    reference's: "forward", "sideways" and "turning". With more than three wheels, another holds
    their "disagreement" near zero. The reference may also measure the "pose" at its end.

    `calibrate` builds one, and returns it with its
    data: `est.smooth(model, data, static=model.priors)` solves it.

    Attributes:
        position, radius, heading, roller: the nominal wheels, as in `Robot`.
        mount: the nominal x, y and yaw of the reference sensor.
        changes: the static parameter. It holds the changes of the wheels' log radii, of their
            roller angles and of their log distances, and then those of the mount.
        prior: the cost of those changes.
        redundant: an orthonormal basis of the rotations that no motion causes, nominally.
        noise: each sensor's scale: that of the pose in metres, the others relative to the segment.
        cost: the kind of the segments' noise.
    """

    position: Float[Any, "wheels 2"]
    radius: Float[Array, " wheels"]
    heading: Float[Array, " wheels"]
    roller: Float[Array, " wheels"]
    mount: Float[Array, "3"]
    changes: Float[Array, " changes"]
    prior: est.Cost
    redundant: Float[Array, "wheels wheels-3"]
    noise: dict[str, Scalar]
    cost: est.Cost

    @property
    def priors(self) -> dict[str, est.Cost]:
        """What to pass as `static`."""
        return {"changes": self.prior}

    def geometry(self, changes: Array) -> tuple[Any, Array, Array, Array]:
        """The wheels' positions, radii and roller angles, and the mount, after the changes."""
        xp, (size, twist, reach) = namespace(changes), changes[:-3].reshape(3, -1)
        position, radius = self.position * xp.exp(reach)[:, None], self.radius * xp.exp(size)
        return position, radius, self.roller + twist, self.mount + changes[-3:]

    def kinematics(self, changes: Array) -> Float[Array, "wheels 3"]:
        """The matrix in the reference sensor's frame."""
        position, radius, roller, mount = self.geometry(changes)
        return wheel_matrix(position, radius, self.heading, roller) @ twist_map(*mount)

    def initial(self) -> tuple[Array, est.Cost]:
        return jnp.zeros(3), est.Gaussian(0.0)

    def transition(self, x: Array, u: Segment, dt: Scalar) -> tuple[Array, est.Cost]:
        inverse = pseudo_inverse(self.kinematics(self.changes))
        turn, (along, across) = inverse[2] @ u.spun, u.swept @ inverse[:2].T
        # The displacement if the heading were the reference's, which leaves the difference to add.
        shift = jnp.array([along[0] - across[1], along[1] + across[0]])
        shift = _rotation(x[2] + turn / 2 - u.heading) @ shift
        return x + jnp.append(shift, turn), est.Gaussian(u.lost)

    def observe(self, x: Array, u: Segment) -> dict[str, Any]:
        matrix, noise = self.kinematics(self.changes), self.noise
        # The wheels predict the reference: the other way round, its noise would shrink the matrix.
        travel = pseudo_inverse(matrix) @ u.turn
        errors = {name: (u.travel[i] - travel[i], u.spread[i]) for i, name in enumerate(TRAVELS)}
        if len(matrix) > 3:
            errors["disagreement"] = (u.turn - matrix @ travel) @ self.redundant, u.rolled
        sensors = {
            name: est.Constraint(error, self.cost.scaled(noise[name] * spread), u.moving)
            for name, (error, spread) in errors.items()
        }
        size = jnp.sqrt(jnp.sum(self.position**2) / len(matrix))
        return sensors | {"pose": (x, est.Gaussian(noise["pose"] / jnp.array([1, 1, size])))}


def _sin_cos(angles: Array) -> tuple[Array, Array]:
    xp = namespace(angles)
    return xp.sin(angles), xp.cos(angles)


def _rotation(yaw: Scalar) -> Float[Array, "2 2"]:
    sin, cos = _sin_cos(yaw)
    return jnp.array([[cos, -sin], [sin, cos]])


def _acceleration(x: InertialState, imu: Float[Array, "6"]) -> Float[Array, "2"]:
    """The rate of change of the velocity's components in the turning frame."""
    (sin_roll, sin_pitch, _), (_, cos_pitch, _) = _sin_cos(x.attitude)
    xp = namespace(x, imu)
    up = xp.array([-sin_pitch, sin_roll * cos_pitch])
    turning = (imu[2] - x.gyr_bias[2]) * xp.array([x.velocity[1], -x.velocity[0]])
    return imu[3:5] - x.acc_bias - GRAVITY * up + turning


def _euler_rates(attitude: Array, rate: Array) -> Float[Array, "3"]:
    (sin_roll, sin_pitch, _), (cos_roll, cos_pitch, _) = _sin_cos(attitude)
    yaw = (sin_roll * rate[1] + cos_roll * rate[2]) / cos_pitch
    return jnp.array([rate[0] + sin_pitch * yaw, cos_roll * rate[1] - sin_roll * rate[2], yaw])
