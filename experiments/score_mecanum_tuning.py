"""Tune the Mecanum noise through `navigate` on real runs, and score it on a run left out.

Each run is left out in turn, from the calibration as from the tuning. The scores are those of
`mecanum.tuning.scores` on pieces of 10 s, against motion capture.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import estimation as est
from estimation.models import mecanum
from estimation.models.mecanum import tuning

ROOT = Path(__file__).resolve().parents[1]
DURATION = 10.0


def report(title, runs, nominal, small):
    print(f"\n{title} (real), the run left out: before -> after")
    runs = [mecanum.synchronize(run, nominal) for run in runs]
    t = tuning.piece_stamps(runs, DURATION)

    def loss(noise, example):
        return tuning.scores(noise, example[0], t, example[1])["loss"]

    score = jax.jit(lambda noise, piece, robot: tuning.scores(noise, piece, t, robot))
    for i, left_out in enumerate(runs[: 1 if small else None]):
        others = runs[:i] + runs[i + 1 :]
        robot = mecanum.calibrate(others, nominal, sync=False).robot
        examples = [(piece, robot) for run in others for piece in tuning.pieces(run, robot, t)]
        free = dict.fromkeys(["creep", "wheel_rate"], "positive")
        tuned = est.tune(
            mecanum.Noise(), loss, examples, free=free, epochs=2 if small else 30
        ).params
        rows = []
        for noise in (mecanum.Noise(), tuned):
            each = [score(noise, piece, robot) for piece in tuning.pieces(left_out, robot, t)]
            rows.append({name: np.mean([one[name] for one in each]) for name in each[0]})
        before, after = rows
        print(
            f"  run {i + 1}: loss {before['loss']:.2f} -> {after['loss']:.2f}, "
            f"NEES {before['nees']:.2f} -> {after['nees']:.2f}, RMS "
            f"{before['squared_error'] ** 0.5:.4f} -> {after['squared_error'] ** 0.5:.4f} m "
            f"(creep {tuned.creep:.3f}, wheel_rate {tuned.wheel_rate:.3f})"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--small", action="store_true", help="one run left out, and two epochs")
    arguments = parser.parse_args()
    folder = arguments.data / "mecanum"
    if not folder.is_dir():
        print(f"skipped: there are no recordings in {folder}")
        return
    jax.config.update("jax_enable_x64", True)
    robot = mecanum.load_robot(ROOT / "configs/robots/optiodom_omni4.toml")
    files = sorted((folder / "optiodom/omni4_square_080920201205").glob("run*.csv"))
    report(
        "OptiOdom squares",
        [mecanum.read_run(file, robot) for file in files],
        robot,
        arguments.small,
    )
    if arguments.small:
        return
    robot = mecanum.load_robot(ROOT / "configs/robots/polimi.toml")
    runs = [
        mecanum.read_run(
            folder / f"polimi/bag{i}_wheels.csv", robot, pose=folder / f"polimi/bag{i}_pose.csv"
        )
        for i in (1, 2, 3)
    ]
    report("Polimi", runs, robot, False)


if __name__ == "__main__":
    main()
