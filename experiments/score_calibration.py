"""Calibrate public recordings, and score the results beside the peers' own."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from estimation import io
from estimation.models import calibration

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
RAW = {"acc_unit": "raw", "gyr_unit": "raw"}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def pose_scores(t, gyr, acc, periods, gravity):
    """The error of length in each pose, and of direction (degrees) across each move."""
    poses = np.array([acc[start:stop].mean(axis=0) for start, stop in periods])
    ups = poses / np.linalg.norm(poses, axis=1, keepdims=True)
    steps = (gyr[1:] + gyr[:-1]) / 2 * np.diff(t)[:, None]
    angles = []
    for index, (start, stop) in enumerate(zip(periods[:-1, 1] - 1, periods[1:, 0], strict=True)):
        up = ups[index]
        for turn in Rotation.from_rotvec(steps[start:stop]).as_matrix():
            up = up @ turn
        angles.append(np.degrees(np.arccos(min(up @ ups[index + 1], 1))))
    return np.linalg.norm(poses, axis=1) - gravity, np.array(angles)


def score_imu_tk(folder):
    peer = json.loads((folder / "peer_result.json").read_text())
    data = io.read(folder / "xsens_multiposition_raw.csv", **RAW)
    periods = calibration.still_periods(data.t, data.gyr, data.acc)

    def scores(correct_gyr, correct_acc):
        return pose_scores(data.t, correct_gyr(data.gyr), correct_acc(data.acc), periods, peer["g"])

    def fitted(**options):
        ours = calibration.calibrate_imu(data.t, data.gyr, data.acc, gravity=peer["g"], **options)
        return scores(lambda raw: ours.gyr(raw, acc=ours.acc(data.acc)), ours.acc)

    def imu_tk(kind):
        return lambda raw: (raw - peer[kind]["b"]) * peer[kind]["K"] @ np.transpose(peer[kind]["T"])

    half = len(periods) // 2
    early, late = fitted(periods=periods[:half]), fitted(periods=periods[half:])
    rows = {
        "ours": fitted(),
        "ours, with acc_sensitivity": fitted(acc_sensitivity=True),
        "ours, each half fitted on the other": [
            np.r_[a[:half], b[half:]] for a, b in zip(late, early, strict=True)
        ],
        "imu_tk's parameters": scores(imu_tk("gyr"), imu_tk("acc")),
    }
    print(f"imu_tk session (real; Tedaldi et al. 2014), {len(periods)} still periods")
    for name, (lengths, angles) in rows.items():
        print(f"  {name:36} norm {rms(lengths):.5f} m/s², moves {rms(angles):.3f}°")
    print(f"  {'target':36} norm 0.00120 m/s², moves 0.550°")


def score_imucal(folder):
    session = io.read(folder / "example_ferraris_session.csv", rate=102.4, **RAW)
    sections = json.loads((folder / "example_ferraris_session_list.json").read_text())
    labels = np.full(len(session), "", object)
    for name, rows in sections.items():
        labels[rows["start"] : rows["end"]] = name
    counts = io.read(folder / "annotated_session.csv", rate=204.8, **RAW)
    result = "example_ferraris_session_result_imucal.json"
    cases = [
        ("Ferraris session, imucal's sections", session, labels, result),
        ("Ferraris session, automatic", session, None, result),
        ("session in counts, its own labels", counts, counts["part"], "example_cal.json"),
    ]
    print("Six faces and turns (real; imucal): largest difference from imucal's result")
    for name, data, given, file in cases:
        peer = json.loads((folder / file).read_text())
        ours = calibration.calibrate_six_face(
            data.t, data.gyr, data.acc, gravity=9.81, labels=given
        )
        acc_gain = np.array(peer["K_a"]) @ peer["R_a"]
        # One of imucal's results reverses all three axes; ours keeps the gyroscope's own signs.
        gyr_gain = np.degrees(np.array(peer["K_g"]) @ peer["R_g"]) * np.sign(peer["R_g"][0][0])
        acc_bias = np.abs((ours.acc.bias - peer["b_a"]) / ours.acc.scale).max()
        gyr_bias = np.degrees(np.abs((ours.gyr.bias - peer["b_g"]) / ours.gyr.scale).max())
        print(
            f"  {name:36} acc gain {np.abs(ours.acc.gain - acc_gain).max() / acc_gain.max():.4%}, "
            f"bias {acc_bias:.5f} m/s²; gyr gain "
            f"{np.abs(ours.gyr.gain - gyr_gain).max() / gyr_gain.max():.4%}, bias {gyr_bias:.4f}°/s"
        )


def score_mag(folder):
    print("Magnetometer (real; michaelwro/mag-cal-example, nliaudat/magnetometer_calibration)")
    targets = {"fxos8700_tumble": "2.2 %, reference fit 2.17 %", "hmc5883l_partial": "a warning"}
    for name, target in targets.items():
        mag = io.read(folder / f"{name}.csv", timed=False).mag
        with warnings.catch_warnings(action="ignore", category=calibration.CalibrationWarning):
            ours = calibration.calibrate_mag(mag)
        before, after = (np.linalg.norm(x, axis=1) for x in (mag, ours.mag(mag)))
        print(
            f"  {name}: spread {before.std() / before.mean():.1%} to "
            f"{after.std() / after.mean():.3%}, coverage {ours.quality['mag_coverage']:.0%}, "
            f"warnings {list(ours.warnings)} (target: {target})"
        )


def score_allan(folder):
    data = io.read(folder / "static_100hz.npz")
    ours = calibration.allan_deviation(data.t, np.degrees(data.gyr[:, 0]), tau=[1, 10, 100])
    print("Allan deviation of gyro x (real; ADIS16405, Guerrier and Bakalli); target within 2 %")
    for tau, found, known in zip(ours.tau, ours.deviation, [0.0409, 0.0134, 0.0072], strict=True):
        print(f"  {tau:3.0f} s: {found:.5f}°/s, reference {known} ({found / known - 1:+.1%})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=SHARED)
    parser.add_argument("--small", action="store_true", help="only the magnetometer and Allan")
    arguments = parser.parse_args()
    folder = arguments.data / "calibration"
    if not folder.is_dir():
        print(f"skipped: {folder} is missing; pass --data")
        return
    score_mag(folder / "mag")
    score_allan(folder / "allan_adis16405")
    if not arguments.small:
        score_imucal(folder / "imucal")
        score_imu_tk(folder / "imu_tk")


if __name__ == "__main__":
    main()
