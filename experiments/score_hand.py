"""Hide and throw a real hand's marker, and score the track against the marker as recorded.

The recordings are Bonfiglio's (alexbonf/Biomechanics-joint-angle-analysis, MIT). The default
noises were chosen on hand/dot_optical; the arm trials were not used for that.
"""

import argparse
from pathlib import Path

import numpy as np

from estimation import io
from estimation.models import hand, validation

ROOT = Path(__file__).resolve().parents[1]
TUNED = ["18_drinking", "19_box_off_shelf", "20_drawing_circles"]
UNSEEN = ["11_elbow_flexion", "14_shoulder_abduction", "16_wrist_flexion"]


def load(data, name):
    """The hand's sensor, and the centroid of its three markers on the same stamps."""
    if name in TUNED:
        imu = io.read(data / f"hand/dot_optical/{name}_imu.csv")
        optical = io.read_table(data / f"hand/dot_optical/{name}_optical.csv").timed()
    else:
        imu = io.read(data / f"body/arm/{name}_imu.csv", sensor="hand")
        optical = io.read_table(data / f"body/arm/{name}_markers.csv").timed()
    centroid = np.mean([optical.vector(f"HA{i}") for i in (1, 2, 3)], axis=0)
    return imu, validation.resample(optical["t"], centroid, imu.t)


def score(imu, truth, phases, causal, throw=True):
    """RMS errors in mm, pooled over the phases of the gaps."""
    known, rng, errors = np.isfinite(truth[:, 0]), np.random.default_rng(0), {}
    for phase in phases:
        gaps = (imu.t - phase) % 3 < 0.5
        seen = known & ~gaps
        # A gap at either end has nothing to interpolate to.
        gaps &= known & (imu.t > imu.t[seen][0]) & (imu.t < imu.t[seen][-1])
        clean = np.where(seen[:, None], truth, np.nan)
        throws = rng.normal(size=truth.shape)
        throws *= 0.2 / np.linalg.norm(throws, axis=1, keepdims=True)
        thrown = clean + throws * (rng.random((len(truth), 1)) < 0.02)
        paths = {"linear": validation.resample(imu.t, clean, imu.t, max_gap=np.inf)}
        for label, fixes in [("fused", clean), ("thrown", thrown)][: 1 + throw]:
            paths[label] = hand.track(
                imu.t, imu.gyr, imu.acc, position=fixes, causal=causal
            ).position
        for label, path in paths.items():
            squares = np.sum((path - truth) ** 2, axis=1)
            errors.setdefault(label, []).append(squares[gaps])
            errors.setdefault(f"{label}, all rows", []).append(squares[gaps | seen])
    return {label: 1e3 * np.sqrt(np.concatenate(parts).mean()) for label, parts in errors.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--small", action="store_true", help="one trial, causal only")
    arguments = parser.parse_args()
    if not (arguments.data / "hand").is_dir():
        print(f"skipped: there are no recordings in {arguments.data / 'hand'}")
        return
    small = arguments.small
    print("Real; the marker is hidden for 0.5 s in every 3 s. RMS error in the gaps, mm.")
    print("Targets, smoothed: under 10 and half of linear; under 50 % more with 2 % thrown 20 cm.")
    for name in TUNED[-1:] if small else TUNED + UNSEEN:
        imu, truth = load(arguments.data, name)
        for causal in (True,) if small else (False, True):
            rms = score(imu, truth, [1.5] if small else [0.5, 1.5, 2.5], causal)
            growth = [rms[f"thrown{x}"] / rms[f"fused{x}"] - 1 for x in ("", ", all rows")]
            print(
                f"  {name:22} {'tuned on' if name in TUNED else 'unseen':9}"
                f"{'causal' if causal else 'smoothed':9}{rms['fused']:5.1f}   "
                f"linear {rms['linear']:5.1f}   thrown {rms['thrown']:5.1f} "
                f"({growth[0]:+.0%}; all rows {growth[1]:+.0%})"
            )


if __name__ == "__main__":
    main()
