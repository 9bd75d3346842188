"""Dead reckoning that survives wheel slip (Ricci, eq. 5.33)."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

import estimation as est
from estimation import io

from .model import InertialState, WheelInput, build_model
from .noise import Noise
from .prepare import SLIP, aligned, inertial_data, wheel_input, wheel_rates
from .preprocessing import angle_noise
from .robot import Robot, as_robot
from .run import Run, check_run
from .solving import track

_MOST_SLIP = 0.25
POSE = [10, 11, 4]  # x, y and yaw among the inertial state's coordinates


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Navigation:
    """The chassis's motion at each stamp of the IMU, or without one at those of the wheels.

    From `Navigator.step` it is that of one stamp, without the first axis.

    Attributes:
        pose: x, y and unwrapped yaw.
        cov: their covariance, given the start and the calibration.
        velocity: vx, vy and yaw rate, in the chassis frame.
        slip: for each wheel, whether its last reading was over four standard deviations off.
            Four wheels without an IMU are flagged together, and three cannot show slip.
        tilt: roll and pitch; None without an IMU, as are the biases.
        gyr_bias, acc_bias: in the chassis's axes; the accelerometer's has only x and y.
        model, data: the `est.Model` and `est.Data` underneath, for other estimators.
    """

    t: Float[np.ndarray, "*n"]
    pose: Float[np.ndarray, "*n 3"]
    cov: Float[np.ndarray, "*n 3 3"]
    velocity: Float[np.ndarray, "*n 3"]
    slip: Bool[np.ndarray, "*n wheels"]
    tilt: Float[np.ndarray, "*n 2"] | None = None
    gyr_bias: Float[np.ndarray, "*n 3"] | None = None
    acc_bias: Float[np.ndarray, "*n 2"] | None = None
    model: est.Model | None = dataclasses.field(default=None, repr=False)
    data: est.Data | None = dataclasses.field(default=None, repr=False)


def navigate(
    run: Run,
    robot: Any,
    *,
    causal: bool = False,
    noise: Noise | None = None,
    start: ArrayLike = (0.0, 0.0, 0.0),
) -> Navigation:
    """Estimate the chassis's path from the wheels, and from the IMU if the run has one.

    The streams must share a clock: see `synchronize`. An optical pose in the run is not used.

    Args:
        robot: a `Calibration`, a `Robot` or a kinematic matrix.
        causal: filter, so that each estimate uses only the past, instead of smoothing.
        start: x, y and yaw at the first stamp.
    """
    robot, noise = as_robot(robot), noise or Noise()
    check_run(run, robot)
    imu = run.gyr is not None
    model = build_model(robot, noise, start, imu=imu)
    data = (_inertial_data if imu else _wheel_data)(run, robot, noise)
    mean, cov, weights = track(model, data, causal=causal, tolerance=1e-2)

    read = np.isfinite(weights[:, 0])
    slip = slipping(weights, data.u, model)
    if (share := slip[read].any(axis=1).mean()) > _MOST_SLIP:
        warnings.warn(
            f"wheels seem to slip {share:.0%} of the time; more likely the calibration, the IMU's "
            "mount or the clocks are wrong, or the noise is set too low",
            stacklevel=2,
        )
    last_read = np.maximum.accumulate(np.where(read, np.arange(len(read)), 0))
    found = described(model, data.t, mean, cov, data.u, slip[last_read])
    return dataclasses.replace(found, data=data)


def slipping(weights: np.ndarray, u: Any, model: Any) -> np.ndarray:
    """A Student-t weight tells the size of its residual. A NaN, for no reading, gives False."""
    dof = model.noise["dof"]
    flags = weights < (dof + 1) / (dof + SLIP**2)
    if isinstance(u, WheelInput):
        flags = flags | (np.asarray(u.slip_speed)[..., None] > 0) | (u.excess != 0)
    return flags


def described(model: Any, t: Any, x: Any, cov: np.ndarray, u: Any, slip: np.ndarray) -> Navigation:
    """The estimates of one row, or of all."""
    if not isinstance(x, InertialState):
        return Navigation(
            t=t, pose=x.pose, cov=cov[..., 3:, 3:], velocity=x.twist, slip=slip, model=model
        )
    x = jax.tree.map(np.asarray, x)
    yaw_rate = u.step[..., 2:3] - x.gyr_bias[..., 2:]
    return Navigation(
        t=t,
        pose=np.concatenate([x.position, x.attitude[..., 2:]], axis=-1),
        cov=cov[..., POSE, :][..., POSE],
        velocity=np.concatenate(
            [x.velocity + yaw_rate * model.lever[::-1] * [1, -1], yaw_rate], axis=-1
        ),
        slip=slip,
        tilt=x.attitude[..., :2],
        gyr_bias=x.gyr_bias,
        acc_bias=x.acc_bias,
        model=model,
    )


def check_upright(acc: np.ndarray) -> None:
    if not acc[2] > 0.85 * np.linalg.norm(acc):
        raise ValueError(
            f"turned by the robot's IMU mount, the accelerometer reads {np.round(acc, 1).tolist()} "
            "m/s² and not +g along z; correct the mount, or calibrate with the IMU to find it"
        )


def _wheel_data(run: Run, robot: Robot, noise: Noise) -> est.Data:
    rates, std = wheel_rates(run.t, run.wheel_angle, noise, angle_noise(run, robot))
    rates = np.pad(rates, ((1, 0), (0, 0)), constant_values=np.nan)
    return est.Data(
        run.t, {"wheels": tuple(rates.T)}, wheel_input(robot, rates, np.append(1.0, std))
    )


def _inertial_data(run: Run, robot: Robot, noise: Noise) -> est.Data:
    io.check_imu(run.imu_t, gyr=run.gyr, acc=run.acc)
    imu = aligned(run.gyr, run.acc, robot.imu)
    check_upright(np.median(imu[:, 3:], axis=0))
    return inertial_data(run.imu_t, imu, run.t, run.wheel_angle, noise, angle_noise(run, robot))
