"""Calibration with no equipment: an IMU from still poses, and a magnetometer from a tumble."""

from typing import Any

from numpy.typing import ArrayLike

import estimation as est
from estimation.inertial import GRAVITY

from . import imu, magnetometer
from .solving import concluded, require_positive
from .stored import Calibration


def calibrate_imu(
    t: ArrayLike | None,
    gyr: ArrayLike | None,
    acc: ArrayLike,
    *,
    gravity: Any = GRAVITY,
    temperature: ArrayLike | None = None,
    acc_sensitivity: bool = False,
    periods: ArrayLike | None = None,
    cost: est.Cost | None = None,
    acc_cost: est.Cost | None = None,
    gyr_cost: est.Cost | None = None,
) -> Calibration:
    """Calibrate from a recording in which the sensor is set down in a dozen or more poses.

    At rest the accelerometer must read `gravity`, and the gyroscope must carry that direction from
    each pose to the next. The result's `acc(raw)` and `gyr(raw)` give m/s² and rad/s in one
    frame: the square one nearest to the accelerometer's axes.

    Given `periods`, it works under `jit`, `vmap` and `grad`. Its warnings and refusals are then
    the result's `status`, and a refused result is NaN.

    Args:
        t: (N,) seconds; or None if each row of `acc` is the mean of one pose.
        gyr, acc: (N, 3) in any units, raw counts included. `gyr` may be None.
        temperature: (N,) in °C, to fit the drift of both biases.
        acc_sensitivity: also fit how the gyroscope's bias depends on acceleration.
        periods: the rows of the still periods, if not those of `find_poses`.
        cost: the kind of noise of poses and moves; by default a Student-t. Its scale multiplies
            the noise that the scatter within the poses implies. More is learned if it shows.
        acc_cost: in its place, a fixed cost for a pose's error of length, in units of gravity.
        gyr_cost: likewise for a move's error of direction, in radians.
    """
    require_positive("gravity", gravity)
    session = imu.Session.of(t, gyr, acc, temperature, periods)
    costs = imu.Costs(cost, acc_cost, gyr_cost)
    return concluded(*imu.calibrated(session, costs, gravity, acc_sensitivity))


def calibrate_mag(
    mag: ArrayLike,
    *,
    acc: ArrayLike | None = None,
    field: Any = None,
    cost: est.Cost | None = None,
    alignment_cost: est.Cost | None = None,
) -> Calibration:
    """Calibrate from a tumble through all directions, away from iron. `result.mag(raw)` applies it.

    A `CalibrationWarning` says if the directions cover too little. The soft iron then stays near
    none, and so does the hard iron along any direction in which the samples do not spread. It
    works under `jit`, `vmap` and `grad`, where warnings and refusals are the result's `status`.

    Args:
        mag: (N, 3) in any unit.
        acc: (N, 3) calibrated samples on the same rows. The magnetometer is then turned into the
            accelerometer's frame, by the rotation under which the field's dip is constant.
        field: the local strength in µT; by default the samples keep their own scale.
        cost: for a sample's error of length, as a fraction of the field.
        alignment_cost: for a sample's error of dip, in radians. Each cost is by default a
            Student-t whose scale is learned.
    """
    if field is not None:
        require_positive("field", field)
    return concluded(*magnetometer.calibrated(mag, acc, field, cost, alignment_cost))
