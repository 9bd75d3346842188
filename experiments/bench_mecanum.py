"""The time to calibrate from, and to navigate, a simulated drive of the thesis's length."""

import dataclasses
import time

from timing import is_small

from estimation.models import mecanum


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    function()
    return time.perf_counter() - wall, time.process_time() - cpu


def main():
    small = is_small(__doc__)
    duration = 40 if small else 400
    drive = mecanum.simulate(duration=duration, slips=2, bumps=2, clock_errors=True)
    optical = dataclasses.replace(drive.run, gyr=None, acc=None, imu_t=None)
    inertial = dataclasses.replace(drive.run, pose=None, pose_t=None)
    synchronous = mecanum.synchronize(inertial, drive.nominal)
    tasks = {
        "calibrate, optical (target 5 s)": lambda: mecanum.calibrate([optical], drive.nominal),
        "calibrate, IMU (target 5 s)": lambda: mecanum.calibrate([inertial], drive.nominal),
        "navigate, filter": lambda: mecanum.navigate(synchronous, drive.robot, causal=True),
    }
    if not small:
        tasks["navigate, smoother"] = lambda: mecanum.navigate(synchronous, drive.robot)
    print(f"A simulated drive of {duration} s; calibration includes matching the clocks")
    for name, task in tasks.items():
        (first, _), (warm, cpu) = timed(task), timed(task)
        print(
            f"  {name:<32} first {first:5.1f} s, warm {warm:5.2f} s ({cpu:.2f} s of CPU), "
            f"{duration / warm:.0f} times real time"
        )


if __name__ == "__main__":
    main()
