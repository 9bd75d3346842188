"""Orientation errors on real recordings, beside VQF's.

The shipped defaults were tuned on these recordings. With --folds, the default is tuned afresh for
each fold, and every recording is scored with parameters that never saw it.

Data: BROAD (Laidig et al. 2021), RepoIMU (Szczęsna et al. 2016), Michel et al.'s smartphone
recordings, and TUM VI (Schubert et al. 2018).
"""

import argparse
import tomllib
from pathlib import Path

import jax
import numpy as np
import optax
import vqf

import estimation as est
from estimation.models import orientation, validation
from estimation.models.orientation import scores, tuning

ROOT = Path(__file__).resolve().parents[1]


def errors(trial, quat):
    """Total and inclination RMS in degrees. Without a magnetometer there is no total."""
    found = validation.orientation_errors(quat[trial.scored], trial.reference[trial.scored])
    total, tilt = (
        np.degrees(validation.summarize(e).rms) for e in (found.total, found.inclination)
    )
    return np.nan if trial.samples.mag is None else total, tilt


def coverage(trial, result):
    """The share of samples whose reference lies in the stated 95 % region."""
    if result.cov is None or trial.samples.mag is None:
        return np.nan
    rows = np.flatnonzero(trial.scored)[::10]
    return scores.coverage(result.quat[rows], result.cov[rows], trial.reference[rows])


def run_vqf(samples, causal):
    gyr, acc, mag = (None if x is None else np.ascontiguousarray(x) for x in samples[2:])
    step = float(np.mean(samples.dt[1:]))
    out = (
        vqf.VQF(step).updateBatch(gyr, acc, mag) if causal else vqf.offlineVQF(gyr, acc, mag, step)
    )
    return out["quat6D" if mag is None else "quat9D"]


def tuned_by_fold(folder, folds):
    """One model per fold, each tuned without it as configs/tune/orientation.toml says."""
    config = tomllib.loads((ROOT / "configs/tune/orientation.toml").read_text(encoding="utf-8"))
    optimizer = getattr(optax, config["optimizer"].pop("name"))(**config["optimizer"])
    with jax.enable_x64(True):
        for fold in range(folds):
            task = tuning.default_task(folder, folds, fold)
            settings = {"free": config["free"], "optimizer": optimizer, "epochs": config["epochs"]}
            yield est.tune(task.params, task.loss, task.examples, **settings).params


def cropped(trial, rows):
    return jax.tree.map(lambda x: x if isinstance(x, str) else x[:rows], trial)


def draw(axes, groups, title):
    for name, rows in groups.items():
        total, tilt, their_total, their_tilt, _ = np.transpose(rows)
        no_total = np.isnan(total).all()
        points = (their_tilt, tilt) if no_total else (their_total, total)
        axes.loglog(*points, "o", ms=4, label=name + " (inclination)" * int(no_total))
    ticks = [0.3, 1, 3, 10]
    axes.plot([0.2, 14], [0.2, 14], color="0.5", lw=0.8)
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_yticks(ticks, map(str, ticks))
    axes.set(title=title, xlabel="VQF, RMS error (°)", ylabel="estimation, RMS error (°)")
    axes.legend(loc="upper left")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data")
    parser.add_argument("--method", default="default", choices=orientation.METHODS)
    parser.add_argument("--folds", type=int, default=0, help="cross-validate the default's tuning")
    parser.add_argument("--trials", action="store_true", help="print every trial")
    parser.add_argument("--plot", type=Path, help="a picture of each trial's error beside VQF's")
    parser.add_argument("--small", action="store_true", help="the filter, on three short pieces")
    args = parser.parse_args()
    if args.folds and (args.folds < 2 or args.method != "default" or args.small):
        parser.error("--folds takes 2 or more, and only the default method at full size")
    folder = args.data / "orientation"
    if not folder.is_dir():
        print(f"skipped: there are no recordings in {folder}")
        return

    if args.small:
        trials = [cropped(trial, 4000) for trial in tuning.read_trials(folder / "tstick")[:3]]
        trials = [trial._replace(name=f"tstick/{trial.name}") for trial in trials]
    else:
        trials = tuning.read_trials(folder)
    methods = list(tuned_by_fold(folder, args.folds)) if args.folds else [args.method]
    seen = "tuned on" if args.method == "default" and not args.folds else "left out of tuning"
    print(f"Real recordings, {seen}. Mean RMS error in degrees, method {args.method}.")
    print(" " * 50 + "  total   VQF  ratio  inclin.   VQF  ratio  in 95 %")

    def show(label, row):
        total, tilt, their_total, their_tilt, held = row
        line = (
            f"{label:50}{total:7.2f}{their_total:6.2f}{total / their_total:7.2f}"
            f"{tilt:9.2f}{their_tilt:6.2f}{tilt / their_tilt:7.2f}{100 * held:9.1f}"
        )
        print(line.replace("nan", "  -"), flush=True)

    figure, panels = est.report.new_figure(1, 2, size=(8, 3.6))
    for causal in (True,) if args.small or args.method != "default" else (True, False):
        groups = {}
        for index, trial in enumerate(trials):
            t, _, gyr, acc, mag = trial.samples
            method = methods[index % len(methods)]
            result = orientation.estimate(t, gyr, acc, mag, causal, method=method)
            theirs = errors(trial, run_vqf(trial.samples, causal))
            row = (*errors(trial, result.quat), *theirs, coverage(trial, result))
            groups.setdefault(trial.name.partition("/")[0], []).append(row)
            if args.trials:
                show("  " + trial.name.removesuffix(".npz")[:47], row)
        draw(panels[not causal], groups, "causal" if causal else "smoothed")
        for name, rows in groups.items():
            show(
                f"{name} ({len(rows)}), {'causal' if causal else 'smoothed'}", np.mean(rows, axis=0)
            )
    if args.plot:
        est.report.save_figure(args.plot, figure)


if __name__ == "__main__":
    main()
