"""Ricci's figure 5.14 in simulation: navigation through wheel slip.

The thesis reports no position errors, and its recording is not available.
"""

import math

import numpy as np
from timing import is_small

from estimation.models import mecanum

COSTS = {"Gaussian": mecanum.Noise(dof=math.inf), "Student-t": mecanum.Noise()}
KINDS = {"smoother": False, "filter": True}


def calibrated(seed):
    """A seed fixes the robot, so this is the same one on another drive."""
    drive = mecanum.simulate(duration=120, seed=seed)
    return mecanum.calibrate([drive.run], drive.nominal, sync=False)


def trial(drive, robot):
    """Each method's final position error, and for Student-t its consistency and its flags."""
    run, truth = drive.run, drive.pose[-1]
    reckoned = mecanum.odometry(run.wheel_angle, robot.robot)
    alone = mecanum.navigate(mecanum.Run(run.t, run.wheel_angle), robot)
    poses, checks = {"calibrated odometry": reckoned[-1], "encoders only": alone.pose[-1]}, {}
    for kind, causal in KINDS.items():
        for cost, noise in COSTS.items():
            found = mecanum.navigate(run, robot, causal=causal, noise=noise)
            poses[f"{cost} {kind}"] = found.pose[-1]
        error, flags = found.pose[-1] - truth, found.slip[np.searchsorted(found.t, run.t)]
        counts = [(flags & drive.slip).sum(), drive.slip.sum(), (flags & ~drive.slip).sum()]
        checks[kind] = [error @ np.linalg.solve(found.cov[-1], error), *counts, (~drive.slip).sum()]
    return {name: np.linalg.norm((pose - truth)[:2]) for name, pose in poses.items()}, checks


def study(robots, duration, slips):
    drives = (mecanum.simulate(duration=duration, seed=s, slips=slips, bumps=2) for s in robots)
    errors, checks = zip(*map(trial, drives, robots.values()), strict=True)
    mean = {name: np.mean([one[name] for one in errors]) for name in errors[0]}
    print(f"\n{len(robots)} simulated drives of {duration} s with {slips} slips and 2 bumps each")
    for name, value in mean.items():
        worst = max(one[name] for one in errors)
        print(f"  {name:<20} mean final error {value:.4f} m, worst {worst:.4f} m")
    for kind in KINDS:
        ours = mean[f"Student-t {kind}"]
        nees, hits, slipping, false, gripping = np.mean([one[kind] for one in checks], axis=0)
        target = "below 0.5" if slips else "within 10 %"
        print(f"  Student-t {kind}: {ours / mean[f'Gaussian {kind}']:.3f} of Gaussian ({target})")
        if slips:
            print(f"    {ours / mean['calibrated odometry']:.3f} of odometry (below 0.2)")
            print(f"    flags {hits / slipping:.1%} of the slipping readings")
        print(f"    flags {false / gripping:.2%} of the others; final NEES {nees:.1f} (3 is exact)")


if __name__ == "__main__":
    small = is_small(__doc__)
    robots = {seed: calibrated(seed) for seed in range(100, 101 if small else 120)}
    for slips in (1 if small else 3, 0):
        study(robots, 15 if small else 60, slips)
