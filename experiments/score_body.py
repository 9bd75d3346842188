"""Joint angles and relative orientations against optical references.

The arm recordings are Bonfiglio's. The mechanical joints are Lehmann's, as published with dfjimu.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from estimation import io
from estimation.models import body, validation

ROOT = Path(__file__).resolve().parents[1]
# dfjimu 0.4.1's smoother, given the lever arms: on equal rows, and as its own script scores it.
DFJIMU = {"1D_01": (6.64, 4.12), "2D_01": (4.31, 3.05), "3D_01": (4.38, 3.55)}
TASKS = {
    "11_elbow_flexion": "elbow_flexion",
    "12_elbow_pronation": "elbow_pronation",
    "13_shoulder_flexion": "shoulder_elevation",
    "14_shoulder_abduction": "shoulder_elevation",
    "16_wrist_flexion": "wrist_flexion",
    "18_drinking": "elbow_flexion",
}
LEAKS = [
    ("11_elbow_flexion", "elbow_flexion", "elbow_carrying"),
    ("12_elbow_pronation", "elbow_pronation", "elbow_flexion"),
    ("12_elbow_pronation", "elbow_pronation", "elbow_carrying"),
    ("16_wrist_flexion", "wrist_flexion", "wrist_deviation"),
]


def rms(values):
    return np.degrees(np.sqrt(np.nanmean(np.square(values))))


def joint_errors(folder, name):
    """RMS in degrees on equal rows, and with the estimate one row later, as dfjimu is scored."""
    first, second = io.read_sensors(folder / f"{name}.csv").values()
    found = Rotation.from_quat(body.link(first, second).relative, scalar_first=True)
    parent, child = (Rotation.from_quat(one.quat, scalar_first=True) for one in (first, second))
    truth = parent.inv() * child
    return rms((found * truth.inv()).magnitude()), rms((found[1:] * truth[:-1].inv()).magnitude())


def frame(up, right):
    y = up / np.linalg.norm(up, axis=1, keepdims=True)
    x = np.cross(y, right)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    return Rotation.from_matrix(np.stack([x, y, np.cross(x, y)], axis=-1))


def marker_angles(folder, task, t):
    """The ISB's angles (Wu et al. 2005) from the landmarks, by SciPy and not by the product."""
    table = io.read_table(folder / f"{task}_markers.csv")
    names = ["C7", "T8", "PX", "IJ", "GHJC", "EL", "EM", "US", "RS", "MCP2", "MCP3", "MCP5"]
    at = {name: np.column_stack([table[f"{name}_{axis}_m"] for axis in "xyz"]) for name in names}
    elbow, low = (at["EL"] + at["EM"]) / 2, (at["PX"] + at["T8"]) / 2
    trunk = frame((at["IJ"] + at["C7"]) / 2 - low, np.cross(at["IJ"] - low, at["C7"] - low))
    upperarm = frame(at["GHJC"] - elbow, at["EL"] - at["EM"])
    forearm = frame(elbow - at["US"], at["RS"] - at["US"])
    hand = frame((at["RS"] + at["US"]) / 2 - at["MCP3"], at["MCP2"] - at["MCP5"])
    shoulder = (trunk.inv() * upperarm).as_euler("YXY") + np.array([np.pi, 0, np.pi])
    pairs = ((upperarm, forearm), (forearm, hand))
    angles = np.hstack([shoulder, *((a.inv() * b).as_euler("ZXY") for a, b in pairs)])
    angles = validation.resample(table["t_s"], np.unwrap(angles, axis=0), t)
    # With the arm nearly hanging, the plane and the rotation cannot be told apart.
    angles[angles[:, 1] < np.radians(30), 0:3:2] = np.nan
    return angles


def errors(motion, reference):
    """For each angle, in degrees: the RMS as it is, the constant offset, and the RMS without it."""
    found = {}
    for (name, angle), truth in zip(motion.angles.items(), reference.T, strict=True):
        turns = np.exp(1j * (angle - truth))[np.isfinite(truth)]
        if len(turns) > 100:
            offset = np.angle(turns.mean())
            centred = np.angle(turns * np.exp(-1j * offset))
            found[name] = rms(np.angle(turns)), np.degrees(offset), rms(centred)
    return found


def read_steps(folder, protocol):
    return {
        step.name: [io.read_sensors(file) for file in sorted(folder.glob(step.pattern))]
        for step in protocol.steps
    }


def by_eye(calibration):
    """No calibration: each sensor's axes are taken for the nearest axes of its segment."""
    square = Rotation.create_group("O").as_quat(scalar_first=True)
    mountings = {
        name: body.Mounting(square[np.argmax(np.abs(square @ one.quat))])
        for name, one in calibration.mountings.items()
    }
    return body.BodyCalibration(calibration.skeleton, mountings)


def remounted(motion, old, new):
    """The same sensor orientations under other mountings, so that nothing else differs."""
    quats = []
    for index, name in enumerate(motion.skeleton.names):
        parts = motion.quat[:, index], old.mountings[name].quat, new.mountings[name].quat
        segment, before, after = (Rotation.from_quat(q, scalar_first=True) for q in parts)
        quats.append((segment * before * after.inv()).as_quat(scalar_first=True))
    return body.Motion(motion.skeleton, motion.t, np.stack(quats, axis=1))


def print_errors(title, found):
    print(f"\n{title}\n{'':20}" + "".join(f"{task[:17]:>19}" for task in found))
    for name in dict.fromkeys(name for one in found.values() for name in one):
        cells = (
            "{:5.1f} {:+6.1f} {:4.1f}".format(*one[name]) if name in one else "-"
            for one in found.values()
        )
        print(f"{name:20}" + "".join(f"{cell:>19}" for cell in cells))


def draw(path, motion, reference):
    from estimation.report import new_figure, plot_series, save_figure

    figure, (axes,) = new_figure(size=(8, 2.8))
    angles = np.degrees([motion.angles["elbow_flexion"], motion.angles["elbow_carrying"]]).T
    labels = ["elbow flexion", "carrying angle"]
    truth = np.degrees(reference[:, 3:5])
    plot_series(axes, motion.t, angles, reference=truth, labels=labels, ylabel="degrees")
    save_figure(path, figure)


def score_arm(folder, figure):
    protocol = body.Protocol.load(ROOT / "configs/protocols/arm.toml")
    steps = read_steps(folder, protocol)
    robust = body.calibrate(protocol, steps)
    print(f"\nThe arm's calibration (real)\n{robust}")
    sensors = {task: io.read_sensors(folder / f"{task}_imu.csv") for task in TASKS}
    motions = {task: body.track(robust, one) for task, one in sensors.items()}
    truth = {task: marker_angles(folder, task, one.t) for task, one in motions.items()}
    print_errors(
        "Against the markers (real), in degrees: RMS, constant offset, RMS without it. "
        "Target: 5 for elbow_flexion in trial 11",
        {task: errors(motions[task], truth[task]) for task in TASKS},
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the heading across")
        blind = {task: body.track(robust, one, use_mag=False) for task, one in sensors.items()}
    print_errors(
        "The same, tracked without magnetometers",
        {task: errors(blind[task], truth[task]) for task in TASKS},
    )
    calibrations = {
        "by eye": by_eye(robust),
        "one pose": body.calibrate_pose(
            protocol.skeleton, steps["npose"][0], forward={"trunk": "z"}
        ),
        "triad": body.calibrate(protocol, steps, method="triad"),
        "weighted": body.calibrate(protocol, steps, method="weighted"),
        "robust": robust,
    }
    angles = {
        label: {task: remounted(motions[task], robust, one) for task in TASKS}
        for label, one in calibrations.items()
    }
    print(f"\n{'RMS of the main angle, as it is / without offset':52}", end="")
    print("".join(f"{label:>12}" for label in angles))
    for task, name in TASKS.items():
        found = (errors(one[task], truth[task])[name] for one in angles.values())
        print(f"{f'{task}: {name}':52}" + "".join(f"{a:6.1f} /{c:4.1f}" for a, _, c in found))
    print(f"\n{'Cross-talk: ratio of standard deviations, %':52}", end="")
    print("".join(f"{label:>12}" for label in [*angles, "markers"]))
    for task, moved, other in LEAKS:
        markers = dict(zip(protocol.skeleton.columns, truth[task].T, strict=True))
        rows = [*(one[task].angles for one in angles.values()), markers]
        cells = "".join(f"{100 * body.cross_talk(row[moved], row[other]):12.1f}" for row in rows)
        print(f"{f'{task[:2]}: {moved} into {other}':52}{cells}")
    if figure:
        draw(figure, motions["11_elbow_flexion"], truth["11_elbow_flexion"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--small", action="store_true", help="one mechanical joint")
    parser.add_argument("--figure", type=Path, help="where to save a plot of trial 11")
    arguments = parser.parse_args()
    folder = arguments.data / "body"
    if not folder.is_dir():
        print(f"skipped: there are no recordings in {folder}")
        return
    print("Mechanical joints without magnetometers (real): RMS of relative orientation, degrees")
    for name, peer in list(DFJIMU.items())[: 1 if arguments.small else None]:
        equal, later = joint_errors(folder / "two_segment_joint", name)
        print(
            f"  {name}: on equal rows {equal:.2f} (dfjimu {peer[0]}); "
            f"one row later {later:.2f} (dfjimu {peer[1]}, the target)"
        )
    if not arguments.small:
        score_arm(folder / "arm", arguments.figure)


if __name__ == "__main__":
    main()
