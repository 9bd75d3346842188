import dataclasses

import numpy as np

import estimation as est
from contract import Case, Fields
from estimation.models import mecanum


def drives(duration, **faults):
    """Two recordings on the same stamps."""
    drive = mecanum.simulate(duration=duration, seed=1, **faults)
    run, rng = drive.run, np.random.default_rng(0)
    first = {name: getattr(run, name) for name in ("wheel_angle", "pose", "gyr", "acc")}
    return drive, (first, {name: rng.normal(x * 1.001, 1e-3) for name, x in first.items()})


def only(readings, *names):
    return tuple({name: one[name] for name in names} for one in readings)


def navigate():
    drive, readings = drives(6, slips=1)
    run = dataclasses.replace(drive.run, pose=None, pose_t=None)

    def call(readings, cost):
        noise = mecanum.Noise(creep=0.05)
        moved = dataclasses.replace(run, **readings)
        return mecanum.navigate(moved, drive.robot, causal=True, noise=noise, cost=cost)

    return Case(
        call=call,
        readings=only(readings, "wheel_angle", "gyr", "acc"),
        value=lambda found: found.pose[:, :2],
        again=lambda found: est.filter(found.model, found.data, watch=False).mean.position,
    )


def calibrate():
    drive, readings = drives(30)
    run = dataclasses.replace(drive.run, gyr=None, acc=None, imu_t=None)

    def call(readings, cost):
        moved = dataclasses.replace(run, **readings)
        return mecanum.calibrate(moved, drive.nominal, sync=False, cost=cost)

    def again(found):
        result = est.smooth(found.model, found.data, static=found.model.priors)
        return found.model.kinematics(result.params["changes"])

    return Case(call, only(readings, "wheel_angle", "pose"), lambda x: x.kinematics, again, 1e-5)


def navigation_fields(imu):
    drive = mecanum.simulate(duration=6, slips=1)
    run = drive.run if imu else mecanum.Run(drive.run.t, drive.run.wheel_angle)
    found = mecanum.navigate(run, drive.robot, causal=True)
    if imu:
        return Fields(found.model, found.data, {"noise.agility": "the IMU measures the motion"})
    idle = dict.fromkeys(["noise.gyr", "noise.acc", "noise.gain", "noise.rocking"], "no IMU")
    return Fields(found.model, found.data, idle | {"noise.dof": "four wheels blame no one"})


def calibration_fields():
    case = calibrate()
    found = case.call(case.readings[0], None)
    return Fields(found.model, found.data, {"prior": "it is passed to the smoother as `static`"})


CASES = {"mecanum.navigate": navigate, "mecanum.calibrate": calibrate}
MODELS = {
    "mecanum.InertialModel": lambda: navigation_fields(imu=True),
    "mecanum.WheelModel": lambda: navigation_fields(imu=False),
    "mecanum.CalibrationModel": calibration_fields,
}
