"""Kinematic calibration against an optical reference or the IMU (Ricci, section 5.3)."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

import estimation as est

from . import drift
from .clocks import synchronize
from .fitting import Fit, fit_segments
from .noise import Noise
from .preprocessing import clean_pose
from .robot import Robot, as_robot
from .run import Run, check_run
from .segments import joined, optical_segments
from .stops import imu_tilt, inertial_segments
from .stored import Calibration


def calibrate(
    runs: Sequence[Run] | Run,
    nominal: Any,
    *,
    reference: Literal["optical", "imu"] | None = None,
    sync: bool = True,
    noise: Noise | None = None,
) -> Calibration:
    """Fit the wheels' radii, roller angles and distances, and the mounts of the sensors.

    If the drives lack a direction of motion, an `est.UndeterminedWarning` names it.

    Args:
        nominal: a `Robot`, or a (wheels, 3) matrix from (vx, vy, yaw rate) to wheel rates. It is
            the prior: sizes may be off by tens of percent, but the layout must be right.
        reference: by default "optical" if every run has a pose, and otherwise "imu". An optical
            calibration also locates the IMU, if every run has one.
        sync: whether to `synchronize` each run first.
        noise: the IMU's.
    """
    drives, robot = [runs] if isinstance(runs, Run) else list(runs), as_robot(nominal)
    if not drives:
        raise ValueError("there are no runs to calibrate from")
    for run in drives:
        check_run(run, robot)
    has_imu = all(run.gyr is not None for run in drives)
    reference = _chosen(reference, all(run.pose is not None for run in drives), has_imu)
    if reference == "imu":
        drives = [dataclasses.replace(run, pose=None, pose_t=None) for run in drives]
    drives = [synchronize(run, robot) if sync else clean_pose(run) for run in drives]

    if reference == "imu":
        fit, tilt = _inertial_fit(drives, robot, noise or Noise(), wheels=True)
        robot, mount = fit.parameters.physical(fit.unknowns)
        robot, parameters = dataclasses.replace(robot, imu=mount), _parameters(fit, "imu") | tilt
    else:
        fit = _optical_fit(drives, robot)
        robot, mount = fit.parameters.physical(fit.unknowns)
        robot, parameters = dataclasses.replace(robot, marker=mount), _parameters(fit, "marker")
        if has_imu:
            robot, located = _with_imu_located(drives, robot, noise or Noise())
            parameters |= located
    if fit.unexcited:
        warnings.warn(
            f"the drive did not excite this motion: {'; '.join(fit.unexcited)}. There the "
            "kinematics rest on the nominal geometry; add such moves to the drive",
            est.UndeterminedWarning,
            stacklevel=2,
        )
    slope = fit.parameters.slope(fit.unknowns)
    return Calibration(
        robot=robot,
        reference=reference,
        cov=slope @ fit.cov @ slope.T,
        parameters=parameters,
        unexcited=fit.unexcited,
    )


def _chosen(reference: Any, has_pose: bool, has_imu: bool) -> Literal["optical", "imu"]:
    if reference not in (None, "optical", "imu"):
        raise ValueError(f'reference must be "optical" or "imu", not {reference!r}')
    if has_pose and reference != "imu":
        return "optical"
    if has_imu and reference != "optical":
        return "imu"
    needs = {"optical": "a pose", "imu": "an IMU", None: "a pose or an IMU"}
    raise ValueError(f"the calibration needs {needs[reference]} in every run")


def _optical_fit(runs: list[Run], robot: Robot) -> Fit:
    pieces = [optical_segments(run) for run in runs]
    fit = fit_segments(joined(pieces), robot, robot.marker)
    slipped = np.split(fit.slipped, np.cumsum([len(piece.span) for piece in pieces])[:-1])
    paths = [
        path
        for run, piece, rows in zip(runs, pieces, slipped, strict=True)
        for path in drift.paths_of(run, piece.span[rows])
    ]
    return drift.refine(fit, paths)


def _inertial_fit(runs: list[Run], robot: Robot, noise: Noise, *, wheels: bool) -> tuple[Fit, dict]:
    tilt, tilt_std = imu_tilt(runs, noise)
    mount = dataclasses.replace(robot.imu, roll=tilt.roll, pitch=tilt.pitch)
    segments = joined(inertial_segments(runs, robot, tilt, noise))
    fit = fit_segments(segments, robot, mount, wheels=wheels)
    # Gain errors leave no trace in the residuals. Each scales a whole column, and in every turn
    # they add the same false travel, which passes for a lever arm.
    matrix = fit.parameters.matrix(fit.unknowns)
    levers = [np.outer(column, [0, 0, robot.size]) for column in matrix.T[:2]]
    columns = np.reshape([*(matrix * axis for axis in np.eye(3)), *levers], (5, -1)).T
    shifts = np.linalg.pinv(fit.parameters.slope(fit.unknowns)) @ columns * noise.gain
    angles = {f"imu.{name}": (getattr(tilt, name), tilt_std) for name in ("pitch", "roll")}
    return fit._replace(cov=fit.cov + shifts @ shifts.T), angles


def _with_imu_located(runs: list[Run], robot: Robot, noise: Noise) -> tuple[Robot, dict]:
    try:
        fit, tilt = _inertial_fit(runs, robot, noise, wheels=False)
    except (ValueError, est.EstimationError) as error:
        warnings.warn(f"the IMU keeps its nominal mount: {error}", stacklevel=3)
        return robot, {}
    mount = {name: x for name, x in _parameters(fit, "imu").items() if name.startswith("imu.")}
    return dataclasses.replace(robot, imu=fit.parameters.physical(fit.unknowns)[1]), mount | tilt


def _parameters(fit: Fit, sensor: str) -> dict[str, tuple[float, float]]:
    robot, mount = fit.parameters.physical(fit.unknowns)
    distance = np.linalg.norm(robot.position, axis=1)
    names = [f"{name}.{kind}" for kind in ("radius", "roller", "distance") for name in robot.names]
    names += [f"{sensor}.{kind}" for kind in ("x", "y", "yaw")]
    values = np.concatenate([robot.radius, robot.roller, distance, [mount.x, mount.y, mount.yaw]])
    # Radii and distances are fitted as logarithms.
    scales = np.concatenate([robot.radius, np.ones_like(distance), distance, np.ones(3)])
    factor = fit.parameters.factor
    std = scales * np.sqrt(np.diag(factor @ fit.cov @ factor.T))
    return dict(zip(names, zip(values.tolist(), std.tolist(), strict=True), strict=True))
