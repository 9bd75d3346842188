"""Ricci's figures 5.10 and 5.13 in simulation: IMU-only calibration, and repeatability.

The thesis's recording is not available, and it gives these results only as plots.
"""

import dataclasses

import numpy as np
from timing import is_small

from estimation.models import mecanum

DURATION = 120.0


def drive(seed, duration=DURATION):
    return mecanum.simulate(duration=duration, seed=seed, slips=2, bumps=3, clock_errors=True)


def distance(matrix, truth):
    return np.linalg.norm(matrix - truth) / np.linalg.norm(truth)


def accuracy(count, duration):
    nominal, fitted, covered, covered_radii = [], [], [], []
    for seed in range(100, 100 + count):
        run, robot, guess, *_ = drive(seed, duration)
        found = mecanum.calibrate([run], guess, reference="imu")
        truth = robot.kinematics_at(robot.imu)
        nominal.append(distance(guess.kinematics_at(guess.imu), truth))
        fitted.append(distance(found.kinematics, truth))
        covered.append(np.abs(found.kinematics - truth) < 1.96 * found.kinematics_std)
        radius, std = np.transpose([found.parameters[f"{name}.radius"] for name in robot.names])
        covered_radii.append(np.abs(radius - robot.radius) < 1.96 * std)
    print(f"IMU alone, {count} simulated drives of {duration:g} s with slip, bumps, clock errors")
    print(f"  error of the matrix, median: {np.median(fitted):.2%} (target 1 %)")
    print(f"  95th percentile {np.percentile(fitted, 95):.2%}; nominal {np.median(nominal):.2%}")
    print(f"  95 % intervals cover {np.mean(covered):.1%} of the entries (target 90-99 %)")
    by_entry = np.mean(covered, axis=0)
    print(f"  by entry {by_entry.min():.1%} to {by_entry.max():.1%}")
    print(f"  and {np.mean(covered_radii):.1%} of the radii")


def random_start(nominal, rng):
    mount = mecanum.Mount(
        x=rng.uniform(-0.3, 0.3), y=rng.uniform(-0.3, 0.3), yaw=rng.uniform(-np.pi, np.pi)
    )
    return dataclasses.replace(
        nominal,
        radius=nominal.radius * rng.uniform(0.7, 1.3),
        position=nominal.position * rng.uniform(0.7, 1.3),
        roller=nominal.roller * rng.uniform(0.9, 1.1),
        imu=mount,
        marker=mount,
    )


def repeatability(count):
    run, robot, nominal, *_ = drive(0)
    run, rng = mecanum.synchronize(run, nominal), np.random.default_rng(0)
    starts = [random_start(nominal, rng) for _ in range(count)]
    truth = robot.kinematics_at(robot.imu)
    spread = max(distance(start.kinematics_at(start.imu), truth) for start in starts)
    print(f"{count} random starts, simulated; they are up to {spread:.0%} off")

    found = [mecanum.calibrate([run], start, reference="imu", sync=False) for start in starts]
    centre = np.mean([one.kinematics for one in found], axis=0)
    print(
        f"  IMU, one drive: all within {max(distance(f.kinematics, centre) for f in found):.3%} of "
        f"their mean, which is {distance(centre, truth):.2%} from the truth"
    )
    errors = []
    for start in starts:
        rows = np.abs(run.t - rng.uniform(30, DURATION - 30)) < 30
        window = mecanum.Run(run.t[rows], run.wheel_angle[rows], pose=run.pose, pose_t=run.pose_t)
        matrix = mecanum.calibrate([window], start, sync=False).kinematics
        errors.append(distance(matrix, robot.kinematics_at(robot.marker)))
    print(f"  optical, a random 60 s each (figure 5.10): all within {max(errors):.2%} of the truth")


if __name__ == "__main__":
    small = is_small(__doc__)
    for duration in [DURATION] if small else [400.0, DURATION]:
        accuracy(2 if small else 200, duration)
    repeatability(2 if small else 50)
