"""The entry points: calibration (Ricci, section 5.3), and navigation through slip (eq. 5.33)."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

import estimation as est
from estimation import inertial
from estimation.arrays import is_traced, latest, namespace, on_host, select, take

from ..costs import checked_cost
from . import excitation, prepare
from .clocks import synchronize
from .fitting import Fit, fit_geometry
from .navigation import Navigation, track
from .noise import Noise
from .preprocessing import cleaned
from .robot import Robot, as_robot
from .roughness import measure_noise
from .run import Run, check_run
from .segments import optical_segments
from .stops import imu_tilt, inertial_segments
from .stored import Calibration
from .tracing import number, solved

_BRIEF_SLIP = 1.0  # s
_ROUGH_ACC = 0.02  # m/s²/√Hz; in a second, as much speed as a slight slip adds
_MOST_SLIP = 0.25  # of the readings
_TOLERANCE = 1e-2  # standard deviations
_LEAST_SLOPE = 1e-3  # of the largest; the parameters that are held fall below it


def navigate(
    run: Run,
    robot: Any,
    *,
    causal: bool = False,
    noise: Noise | None = None,
    start: ArrayLike = (0.0, 0.0, 0.0),
    cost: est.Cost | None = None,
) -> Navigation:
    """Estimate the chassis's path from the wheels, and from the IMU if the run has one.

    The streams must share a clock: see `synchronize`. An optical pose in the run is not used, nor,
    with a warning, is an IMU that is too slow to help.
    Everything but the stamps may be traced; errors and warnings are then the result's `status`.

    Args:
        robot: a `Calibration`, a `Robot` or a kinematic matrix.
        causal: filter, so that each estimate uses only the past, instead of smoothing.
        noise: by default that of `measure_noise`, which looks at the whole run.
        start: x, y and yaw at the first stamp.
        cost: the kind of the wheels' noise, in place of Student-t with `noise.dof`. Its scale
            multiplies their own.
    """
    robot = as_robot(robot)
    status, imu = check_run(run, robot), prepare.imu_is_usable(run)
    if run.gyr is not None and not imu:
        warnings.warn(
            f"only the wheels are used: over a quarter of the IMU's steps are longer than "
            f"{prepare.SLOWEST_IMU_STEP:g} s, so it would make the path worse",
            stacklevel=2,
        )
    if imu:
        status = status.then(prepare.check_imu(run, robot.imu))
    data, read = (prepare.inertial_data if imu else prepare.wheel_data)(run, robot)
    model = prepare.build_model(robot, noise or measure_noise(run, robot), start, cost, imu=imu)
    found, solving = solved(track, model, data.pad(), causal, np.asarray(_TOLERANCE))
    solving.announce("the path")

    found = take(found, slice(len(read)))
    share = found["slip"][read].any(axis=1).mean()
    found["slip"] = found["slip"][latest(read)]
    seconds = found["slip"].any(axis=1) @ data.dt
    doubts = {
        "wheels seem to slip {share:.0%} of the time; more likely the calibration, the IMU's "
        "mount or the clocks are wrong, or the noise is set too low": share > _MOST_SLIP,
        "wheels slip for {seconds:.1f} s, and the accelerometer is too noisy to bridge that; the "
        "path may be further off than its covariance says": imu
        & (seconds > _BRIEF_SLIP)
        & (model.noise["acc"] > _ROUGH_ACC),
    }
    status = status.then(solving)
    for text, holds in doubts.items():
        status = status.flagged(holds, est.Cause.MISFIT)
        if not is_traced((holds, share)) and holds:
            warnings.warn(text.format(share=share, seconds=seconds), stacklevel=2)
    return Navigation(t=data.t, **found, model=model, data=data, status=status)


def calibrate(
    runs: Sequence[Run] | Run,
    nominal: Any,
    *,
    reference: Literal["optical", "imu"] | None = None,
    sync: bool = True,
    noise: Noise | None = None,
    cost: est.Cost | None = None,
) -> Calibration:
    """Fit the wheels' radii, roller angles and distances, and the mounts of the sensors.

    If the drives lack a direction of motion, an `est.UndeterminedWarning` names it. With
    `sync=False`, everything but the stamps may be traced; errors and warnings are then the
    result's `status`.

    Args:
        nominal: a `Robot`, or a (wheels, 3) matrix from (vx, vy, yaw rate) to wheel rates. It is
            the prior: sizes may be off by tens of percent, but the layout must be right.
        reference: by default "optical" if every run has a pose, and otherwise "imu". An optical
            calibration also locates the IMU, if every run has one.
        sync: whether to `synchronize` each run first.
        noise: the IMU's.
        cost: the kind of the errors between the wheels and the reference; by default Student-t.
            Their size is learned from the drive, and the cost's scale multiplies it in `cov`.
    """
    drives, robot = [runs] if isinstance(runs, Run) else list(runs), as_robot(nominal)
    if not drives:
        raise ValueError("there are no runs to calibrate from")
    cost = cost and checked_cost(cost)
    status, noise, cost = (
        _first([check_run(run, robot) for run in drives]),
        noise or Noise(),
        on_host(cost),
    )
    has_imu = all(run.gyr is not None for run in drives)
    reference = _chosen(reference, all(run.pose is not None for run in drives), has_imu)
    if reference == "imu":
        drives = [dataclasses.replace(run, pose=None, pose_t=None) for run in drives]
    if sync:
        drives = [synchronize(run, robot) for run in drives]
    else:
        drives, statuses = map(list, zip(*map(cleaned, drives), strict=True))
        status = _first([status, *statuses])

    if reference == "imu":
        fit, robot, parameters = _from_imu(drives, robot, noise, cost, wheels=True)
    else:
        pieces = [optical_segments(run, robot) for run in drives]
        fit = fit_geometry(pieces, robot, robot.marker, cost, optical=True, wheels=True)
        robot, mount = fit.physical(robot, robot.marker)
        robot = dataclasses.replace(robot, marker=mount)
        parameters = _parameters(fit, robot, "marker")
    status = status.then(fit.status)
    if reference == "optical" and has_imu:
        robot, located, locating = _with_imu_located(drives, robot, noise, cost)
        parameters, status = parameters | located, status.then(locating)

    unexcited = () if is_traced(fit.idle) else excitation.named(fit.idle)
    if unexcited:
        warnings.warn(
            f"the drive did not excite this motion: {'; '.join(unexcited)}. There the "
            "kinematics rest on the nominal geometry; add such moves to the drive",
            est.UndeterminedWarning,
            stacklevel=2,
        )
    return Calibration(
        robot=robot,
        reference=reference,
        cov=fit.slope @ fit.cov @ fit.slope.T,
        parameters=parameters,
        unexcited=unexcited,
        status=status.flagged(fit.idle.any(), est.Cause.UNDETERMINED),
        model=fit.model,
        data=fit.data,
    )


def _first(statuses: list[est.Status]) -> est.Status:
    return functools.reduce(est.Status.then, statuses)


def _chosen(reference: Any, has_pose: bool, has_imu: bool) -> Literal["optical", "imu"]:
    if reference not in (None, "optical", "imu"):
        raise ValueError(f'reference must be "optical" or "imu", not {reference!r}')
    if has_pose and reference != "imu":
        return "optical"
    if has_imu and reference != "optical":
        return "imu"
    needs = {"optical": "a pose", "imu": "an IMU", None: "a pose or an IMU"}
    raise ValueError(f"the calibration needs {needs[reference]} in every run")


def _from_imu(
    runs: list[Run], robot: Robot, noise: Noise, cost: Any, *, wheels: bool
) -> tuple[Fit, Robot, dict]:
    statuses = [inertial.check_units(run.imu_t, gyr=run.gyr, acc=run.acc) for run in runs]
    tilt, tilt_std = imu_tilt(runs, noise)
    mount = dataclasses.replace(robot.imu, roll=tilt.roll, pitch=tilt.pitch)
    pieces, status = inertial_segments(runs, robot, tilt, noise)
    fit = fit_geometry(pieces, robot, mount, cost, optical=False, wheels=wheels)

    # Gain errors leave no trace in the residuals. Each scales a whole column, and in every turn
    # they add the same false travel, which passes for a lever arm.
    xp, matrix, factor = (
        namespace(fit, noise),
        fit.model.kinematics(fit.changes),
        fit.model.prior.scale,
    )
    levers = [xp.outer(column, np.array([0, 0, 1])) * robot.size for column in matrix.T[:2]]
    columns = xp.stack([*(matrix * axis for axis in np.eye(3)), *levers]).reshape(5, -1).T
    shifts = factor @ xp.linalg.pinv(fit.slope @ factor, rtol=_LEAST_SLOPE) @ columns * noise.gain
    fit = fit._replace(
        cov=fit.cov + shifts @ shifts.T, status=_first([*statuses, status, fit.status])
    )

    fitted, mount = fit.physical(robot, mount)
    robot = dataclasses.replace(fitted if wheels else robot, imu=mount)
    angles = {f"imu.{name}": (getattr(tilt, name), tilt_std) for name in ("pitch", "roll")}
    return fit, robot, _parameters(fit, robot, "imu") | angles


def _with_imu_located(
    runs: list[Run], robot: Robot, noise: Noise, cost: Any
) -> tuple[Robot, dict, est.Status]:
    try:
        fit, located, parameters = _from_imu(runs, robot, noise, cost, wheels=False)
    except (ValueError, est.EstimationError) as error:
        warnings.warn(f"the IMU keeps its nominal mount: {error}", stacklevel=3)
        return robot, {}, est.Status.success().flagged(True, est.Cause.IMPLAUSIBLE)
    if is_traced(fit.status):
        located = dataclasses.replace(robot, imu=select(fit.status.ok, located.imu, robot.imu))
    return (
        located,
        {name: x for name, x in parameters.items() if name.startswith("imu.")},
        fit.status,
    )


def _parameters(fit: Fit, robot: Robot, sensor: str) -> dict[str, tuple[float, float]]:
    xp, mount = namespace(fit), getattr(robot, sensor)
    distance = xp.sqrt((robot.position**2).sum(axis=1) + 1e-30)
    names = [f"{name}.{kind}" for kind in ("radius", "roller", "distance") for name in robot.names]
    names += [f"{sensor}.{kind}" for kind in ("x", "y", "yaw")]
    values = xp.hstack([robot.radius, robot.roller, distance, mount.x, mount.y, mount.yaw])
    # Radii and distances are fitted as logarithms.
    scales = xp.hstack([robot.radius, np.ones(len(distance)), distance, np.ones(3)])
    rows = zip(names, values, scales * xp.sqrt(xp.diag(fit.cov)), strict=True)
    return {name: (number(value), number(std)) for name, value, std in rows}
