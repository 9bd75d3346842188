"""Score the pendulum on real swings, against an encoder and against motion capture.

The seesaw is from Fabs3007/Masterarbeit_Abgabe. The chain is from RepoIMU (Szczęsna et al. 2016).
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import savgol_filter

import estimation as est
from estimation import io
from estimation.models import pendulum
from estimation.models.pendulum import keir

ROOT = Path(__file__).resolve().parents[1]
SEESAW_RADIUS = 0.24


def rms(angle, reference):
    return np.degrees(np.sqrt(np.nanmean(np.angle(np.exp(1j * (angle - reference))) ** 2)))


def read_seesaw(file):
    """The encoder starts at zero, so it is aligned with the static tilt of the first 2 s."""
    recording = io.read(file)
    acc, encoder = recording.acc[:, [0, 2]], recording["encoder_rad"]
    offset = (keir.static_tilt(acc, hanging=True) - encoder)[recording.t < 2].mean()
    return recording.t, acc, encoder + offset


def score_seesaw(folder, small):
    print("Seesaw (real), accelerometer only: RMS error in degrees; targets 1.0 and 0.5")
    print(f"  {'':<10}  static  filter  smoother" + "   radius unknown: the same" * (not small))
    for file in [folder / "swing1.csv"] if small else sorted(folder.glob("*.csv")):
        t, acc, reference = read_seesaw(file)
        line = f"  {file.stem:<10}{rms(keir.static_tilt(acc, hanging=True), reference):8.2f}"
        for radius in [SEESAW_RADIUS] if small else [SEESAW_RADIUS, None]:
            for causal in (True, False):
                with warnings.catch_warnings(action="ignore", category=est.UndeterminedWarning):
                    result = pendulum.estimate(t, acc, radius, hanging=True, causal=causal)
                line += f"{rms(result.angle, reference):8.2f}"
            line += " " * 10
        if not small:
            found = f"{result.radius:.3f} m ({result.radius / SEESAW_RADIUS - 1:+.0%}; target 10%)"
            line += "radius undetermined" if result.undetermined else found
        print(line)


def read_link(file):
    """The links swing about sensor z, and x points to the pivot."""
    with np.load(file) as link:
        t, acc, gyr, quat = (link[name].astype(float) for name in ("t", "acc", "gyr", "quat"))
    w, x, y, z = quat.T
    return t, acc[:, [1, 0]], -gyr[:, 2], np.arctan2(2 * (y * z + w * x), 2 * (x * z - w * y))


def fit_geometry(t, acc, rates, angles):
    """Both radii and the first link's length, fitted to the reference and the gyros."""
    accelerations = savgol_filter(rates, 7, 3, deriv=1, delta=t[1] - t[0])
    # As complex numbers, tangential + i radial, per metre.
    per_metre = accelerations + 1j * rates**2
    left = acc @ [1, 1j] - 9.81j * np.exp(-1j * angles)
    carried = per_metre[0] * np.exp(1j * (angles[0] - angles[1]))
    seen = np.isfinite(angles).all(axis=0)

    def fit(target, *columns):
        return np.linalg.lstsq(np.stack(columns, 1)[seen], target[seen])[0].real

    (first,), (second, length) = fit(left[0], per_metre[0]), fit(left[1], per_metre[1], carried)
    return [first, second], length


def score_chain(folder):
    for trial in ("Test02a_Trial1", "Test02b_Trial1"):
        links = [read_link(folder / f"{trial}_Segment_{number}.npz") for number in (1, 2)]
        (t, _), acc, rates, angles = map(np.array, zip(*links, strict=True))
        radii, length = fit_geometry(t, acc, rates, angles)
        print(
            f"\nChain {trial} (real): RMS error in degrees. Fitted to its reference: radii "
            f"{radii[0]:.3f} and {radii[1]:.3f} m, length {length:.3f} m"
        )
        rows = {"static tilt": keir.static_tilt(acc, hanging=True)}
        for name, causal in {"filter": True, "smoother": False}.items():
            options = {"hanging": True, "causal": causal}
            results = {
                "each as one link": [
                    pendulum.estimate(t, one, radius, **options)
                    for one, radius in zip(acc, [radii[0], length + radii[1]], strict=True)
                ],
                "nested": pendulum.estimate_chain(t, acc, radii, [length], **options),
                "nested, with gyros": pendulum.estimate_chain(
                    t, acc, radii, [length], gyr=rates, **options
                ),
            }
            rows |= {f"{name}, {way}": [x.angle for x in both] for way, both in results.items()}
        print(f"  {'':<30}  link 1  link 2")
        for name, found in rows.items():
            print(f"  {name:<30}" + "".join(f"{x:8.2f}" for x in map(rms, found, angles)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--small", action="store_true", help="one swing of the seesaw")
    arguments = parser.parse_args()
    folder = arguments.data / "pendulum"
    if not folder.is_dir():
        print(f"skipped: there are no recordings in {folder}")
        return
    score_seesaw(folder / "seesaw", arguments.small)
    if not arguments.small:
        score_chain(folder / "chain")


if __name__ == "__main__":
    main()
