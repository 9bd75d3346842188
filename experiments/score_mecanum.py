"""Calibrate real robots against motion capture, and score their odometry.

OptiOdom is by Sousa, Petry, Costa and Moreira (2022). Polimi is from the robotics course of the
Politecnico di Milano, 2021/22. Each path is dead-reckoned from the first optical pose.
"""

import argparse
from pathlib import Path

import numpy as np

from estimation import io
from estimation.models import mecanum

ROOT = Path(__file__).resolve().parents[1]


def errors(run, kinematics):
    """Against the reference as recorded, stale poses and all."""
    reference = np.column_stack([np.interp(run.t, run.pose_t, x) for x in run.pose.T])
    path = mecanum.odometry(run.wheel_angle, kinematics, start=reference[0])
    return np.linalg.norm((path - reference)[:, :2], axis=1)


def report(title, runs, robot, score, peer, small):
    print(f"\n{title}")
    fitted = mecanum.calibrate(runs, robot)
    rows = {"nominal": [robot] * len(runs), "fitted on all": [fitted] * len(runs)}
    if not small:
        others = [runs[:i] + runs[i + 1 :] for i in range(len(runs))]
        rows["run left out"] = [mecanum.calibrate(rest, robot) for rest in others]
    for label, models in rows.items():
        scores = [score(errors(run, model)) for run, model in zip(runs, models, strict=True)]
        cells = " ".join(f"{value:.4f}" for value in scores)
        print(f"  {label:<14} {cells}   worst {max(scores):.4f}   {peer.get(label, '')}")


def score_optiodom(folder, small):
    table = io.read_table(folder / "published_results_omni4.csv")
    published = dict(zip(table["set"], table["cal_max_pos_m"], strict=True))
    for name in sorted(folder.glob("omni4*"))[: 1 if small else None] + (
        [] if small else sorted(folder.glob("omni3*"))
    ):
        robot = mecanum.load_robot(ROOT / f"configs/robots/optiodom_{name.name[:5]}.toml")
        runs = [mecanum.read_run(file, robot) for file in sorted(name.glob("run*.csv"))]
        peer = f"published {published[name.name]:.4f}" if name.name in published else ""
        title = f"OptiOdom {name.name} (real): largest position error of each run, m"
        report(title, runs, robot, np.max, {"fitted on all": peer}, small)


def score_polimi(folder, small):
    robot = mecanum.load_robot(ROOT / "configs/robots/polimi.toml")
    runs = [
        mecanum.read_run(
            folder / f"bag{number}_wheels.csv", robot, pose=folder / f"bag{number}_pose.csv"
        )
        for number in (1, 2, 3)
    ]
    targets = {"fitted on all": "target 0.10", "run left out": "target 0.15"}
    title = "Polimi (real): RMS position error of each run, m"
    report(title, runs, robot, lambda e: np.sqrt(np.mean(e**2)), targets, small)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--small", action="store_true", help="two sets, and no run left out")
    arguments = parser.parse_args()
    folder = arguments.data / "mecanum"
    if not folder.is_dir():
        print(f"skipped: there are no recordings in {folder}")
        return
    score_optiodom(folder / "optiodom", arguments.small)
    score_polimi(folder / "polimi", arguments.small)


if __name__ == "__main__":
    main()
