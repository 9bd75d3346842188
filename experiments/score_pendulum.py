"""Score the pendulum on real swings, against an encoder and against motion capture.

The seesaw is from Fabs3007/Masterarbeit_Abgabe. The link and the chain are from RepoIMU (Szczęsna
et al. 2016).
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import optax
from scipy.integrate import cumulative_trapezoid
from scipy.signal import savgol_filter

import estimation as est
from estimation.models import pendulum
from estimation.models.pendulum import keir, tuning

ROOT = Path(__file__).resolve().parents[1]


def rms(angle, reference):
    return np.degrees(np.sqrt(np.nanmean(np.angle(np.exp(1j * (angle - reference))) ** 2)))


def read_seesaw(folder, name):
    return tuning.read_example(folder / "seesaw" / f"{name}.csv", [0, 2], "encoder_rad", True)


def read_single(folder, name):
    """The reference is the gyro's integral, less the line by which it leaves the static tilt."""
    table = np.loadtxt(folder / "link" / f"{name}.csv", delimiter=",", skiprows=1)
    t, acc = table[:, 0], table[:, [5, 4]]
    turned = cumulative_trapezoid(-table[:, 3], t, initial=0)
    drift = np.polyfit(t, turned - keir.static_tilt(acc, hanging=True), 1)
    return tuning.Example(t, acc, turned - np.polyval(drift, t))


# Each rig's reader and radius, and its recordings: those to tune on, and those left out.
RIGS = {
    "Seesaw": (read_seesaw, 0.24, ["swing1", "slow_ramp"], ["swing2", "rest"]),
    "Link": (read_single, 0.163, ["test3"], ["test4"]),
}


def score_rig(folder, rig, small):
    read, known, tuned, unseen = RIGS[rig]
    print(f"\n{rig} (real), no gyro: RMS error in degrees, and the share within three deviations")
    print(
        f"  {'':<10}  static       filter     smoother"
        + "   radius unknown: the same" * (not small)
    )
    for name in tuned[:1] if small else sorted(tuned + unseen):
        t, acc, reference = read(folder, name)
        line = f"  {name:<10}{rms(keir.static_tilt(acc, hanging=True), reference):8.2f}"
        for radius in [known] if small else [known, None]:
            for causal in (True, False):
                with warnings.catch_warnings(action="ignore", category=est.UndeterminedWarning):
                    result = pendulum.estimate(t, acc, radius, hanging=True, causal=causal)
                covered = np.mean(np.abs(result.angle - reference) < 3 * result.angle_std)
                line += f"{rms(result.angle, reference):8.3f}{covered:5.0%}"
        if not small:
            found = f"{result.radius:.3f} ± {result.params_std['radius']:.3f} m of {known}"
            line += "  undetermined" if result.undetermined else f"  {found}"
        print(line)


def tune_rig(folder, rig):
    """As configs/tune/pendulum.toml does, for the filter."""
    read, radius, tuned, unseen = RIGS[rig]
    task = tuning.task_for([read(folder, name) for name in tuned], radius, True, causal=True)
    adam = optax.adam(0.15, b1=0.7, b2=0.95)
    with est.arrays.float64():
        found = est.tune(
            task.params, task.loss, task.examples, free=task.free, optimizer=adam, epochs=30
        ).params
    print(f"\n{rig} (real), tuned:", *(f"{name} {x:.3g}" for name, x in vars(found).items()))
    for name in tuned + unseen:
        t, acc, reference = read(folder, name)
        line = f"  {name:<10}{'tuned on' if name in tuned else 'left out'}"
        for label, causal in {"filter": True, "smoother": False}.items():
            runs = [pendulum.estimate(t, acc, radius, True, causal, noise=n) for n in (None, found)]
            line += "   {} {:.3f} -> {:.3f}".format(label, *(rms(x.angle, reference) for x in runs))
        print(line, flush=True)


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
    parser.add_argument("--tune", action="store_true", help="tune the noise to each rig instead")
    arguments = parser.parse_args()
    folder = arguments.data / "pendulum"
    if not folder.is_dir():
        print(f"skipped: there are no recordings in {folder}")
        return
    for rig in ["Seesaw"] if arguments.small else RIGS:
        if arguments.tune:
            tune_rig(folder, rig)
        else:
            score_rig(folder, rig, arguments.small)
    if not (arguments.small or arguments.tune):
        score_chain(folder / "chain")


if __name__ == "__main__":
    main()
