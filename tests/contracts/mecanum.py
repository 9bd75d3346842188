import dataclasses

import numpy as np

import estimation as est
from contract import Case, Fields
from estimation.models import mecanum


def offsets(run, *names):
    """Two sets of small changes to the readings. Finite differences take their step from these."""
    rng = np.random.default_rng(0)
    return tuple(
        {name: rng.normal(0.1, 1e-3, getattr(run, name).shape) for name in names} for _ in range(2)
    )


def changed(run, offsets):
    return dataclasses.replace(run, **{k: getattr(run, k) + x for k, x in offsets.items()})


def navigate():
    drive = mecanum.simulate(duration=6, seed=1, slips=1)
    run = dataclasses.replace(drive.run, pose=None, pose_t=None)

    def call(readings, cost):
        noise = mecanum.Noise(creep=0.05)
        moved = changed(run, readings)
        return mecanum.navigate(moved, drive.robot, causal=True, noise=noise, cost=cost)

    return Case(
        call=call,
        readings=offsets(run, "wheel_angle", "gyr", "acc"),
        value=lambda found: found.pose[:, :2],
        again=lambda found: est.filter(found.model, found.data, watch=False).mean.position,
    )


def calibrate():
    around = np.arange(3) * 2 * np.pi / 3
    position = 0.3 * np.column_stack([np.cos(around), np.sin(around)])
    nominal = mecanum.Robot(position=position, radius=0.05, heading=around + np.pi / 2)
    run = mecanum.simulate(nominal, duration=30, seed=1).run
    run = dataclasses.replace(run, gyr=None, acc=None, imu_t=None)

    def value(found, matrix):
        """The noise is learned, so the cost's scale shows only in the deviations."""
        return matrix + found.kinematics_std

    def again(found):
        solver = est.GaussNewton(exact_curvature=False)
        result = est.smooth(found.model, found.data, solver, static=found.model.priors)
        return value(found, found.model.kinematics(result.params["changes"]))

    return Case(
        call=lambda x, cost: mecanum.calibrate(changed(run, x), nominal, sync=False, cost=cost),
        readings=offsets(run, "wheel_angle", "pose"),
        value=lambda found: value(found, found.kinematics),
        again=again,
        tolerance=1e-5,
    )


def navigation_fields(imu):
    drive = mecanum.simulate(duration=6, slips=1)
    run = drive.run if imu else mecanum.Run(drive.run.t, drive.run.wheel_angle)
    found = mecanum.navigate(run, drive.robot, causal=True)
    if imu:
        return Fields(found.model, found.data, {"noise.agility": "the IMU measures the motion"})
    idle = dict.fromkeys(["noise.gyr", "noise.acc", "noise.gain", "noise.rocking"], "no IMU")
    return Fields(found.model, found.data, idle | {"noise.dof": "four wheels blame no one"})


def calibration_fields():
    drive = mecanum.simulate(duration=30)
    run = dataclasses.replace(drive.run, gyr=None, acc=None, imu_t=None)
    found = mecanum.calibrate(run, drive.nominal, sync=False)
    return Fields(found.model, found.data, {"prior": "it is passed to the smoother as `static`"})


CASES = {"mecanum.navigate": navigate, "mecanum.calibrate": calibrate}
MODELS = {
    "mecanum.InertialModel": lambda: navigation_fields(imu=True),
    "mecanum.WheelModel": lambda: navigation_fields(imu=False),
    "mecanum.CalibrationModel": calibration_fields,
}
