"""The truth here comes from SciPy's rotations and plain matrices, not from the package."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

import estimation as est
from estimation import io
from estimation.cli.main import main
from estimation.models import calibration
from estimation.models.calibration import Calibration, CalibrationWarning

G, RATE = 9.80665, 100
ACC_GAIN = np.array([[410, 3, -5], [3, 420, 6], [-5, 6, 400.0]])
# Two axes are swapped and one is reversed.
GYR_GAIN = np.array([[20, 900, -9], [930, 14, 11], [8, -25, -880.0]])
ACC_BIAS, GYR_BIAS = np.array([33000, 32500, 32900.0]), np.array([32800, 32700, 32750.0])
SOFT_IRON, HARD_IRON = np.array([[1.2, 0.1, 0], [0.1, 0.9, -0.05], [0, -0.05, 1]]), [80, -30, 200]
FIELD = np.array([0, 20, -45.0])
FACES = Rotation.from_euler("xy", [[0, 0], [180, 0], [90, 0], [-90, 0], [0, 90], [0, -90]], True)


def motion(steps, wobble=0.0):
    """Rest, then make each turn (a rotation vector) and rest again. Returns t, rate, rotations."""
    phase = np.r_[np.linspace(0, 1, 3 * RATE), np.ones(3 * RATE)]
    share = (phase - np.sin(2 * np.pi * phase) / (2 * np.pi))[:, None]
    sway = Rotation.from_rotvec(wobble * np.sin(np.pi * share) ** 2 * [1, -1, 0.5])
    parts = [Rotation.identity(2 * RATE)]
    for step in steps:
        parts.append(parts[-1][-1] * Rotation.from_rotvec(share * step) * sway)
    turns = Rotation.concatenate(parts)
    rate = np.pad((turns[:-2].inv() * turns[2:]).as_rotvec() * RATE / 2, [(1, 1), (0, 0)])
    return np.arange(len(rate)) / RATE, rate, turns


def through(poses):
    poses = Rotation.concatenate([Rotation.identity(), poses])
    return (poses[:-1].inv() * poses[1:]).as_rotvec()


def counts(rate, turns, seed=0, noise=1.0, gyr_gain=GYR_GAIN):
    errors = noise * np.random.default_rng(seed).normal(size=(2, *rate.shape))
    acc = turns.inv().apply([0, 0, G]) @ ACC_GAIN.T + ACC_BIAS + 4 * errors[0]
    return rate @ gyr_gain.T + GYR_BIAS + 3 * errors[1], acc


@pytest.fixture(scope="module")
def session():
    return motion(through(Rotation.random(24, rng=0)), wobble=0.3)


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["calibrate", *map(str, arguments)])
    return stopped.value.code


def assert_true_gains(found, gyr_gain=GYR_GAIN):
    np.testing.assert_allclose(found.acc.gain, ACC_GAIN, atol=0.15)
    np.testing.assert_allclose(found.acc.bias, ACC_BIAS, atol=1)
    np.testing.assert_allclose(found.gyr.gain, gyr_gain, atol=1)
    np.testing.assert_allclose(found.gyr.bias, GYR_BIAS, atol=0.3)


@pytest.mark.parametrize("noise", [0, 1])
def test_raw_counts_need_no_guess(session, noise):
    t, rate, turns = session
    with jax.enable_x64(False):
        found = calibration.calibrate_imu(t + 1.7e9, *counts(rate, turns, noise=noise))
    assert_true_gains(found)
    assert (found.raw, found.warnings, found.quality["acc_poses"]) == (("acc", "gyr"), (), 25)


def test_the_covariance_describes_the_errors(session):
    t, rate, turns = session
    scores = []
    for seed in range(8):
        found = calibration.calibrate_imu(t, *counts(rate, turns, seed))
        for kind, gain, bias in [("acc", ACC_GAIN, ACC_BIAS), ("gyr", GYR_GAIN, GYR_BIAS)]:
            model = getattr(found, kind)
            errors = np.r_[(model.gain - gain).ravel(), model.bias - bias]
            scores.append(errors / np.sqrt(np.diag(found.cov[kind])))
    for one in (scores[::2], scores[1::2]):
        assert 0.6 < np.sqrt(np.mean(np.square(one))) < 1.6


def test_a_bad_pose_gaps_and_clipping_do_no_harm(session):
    t, rate, turns = session
    gyr, acc = counts(rate, turns)
    acc[2900:3200] = ACC_BIAS + 1.03 * (acc[2900:3200] - ACC_BIAS)
    gyr[4500:4560], acc[::7], acc[0] = np.nan, np.nan, 0
    gyr[:, 0] = np.minimum(gyr[:, 0], gyr[:, 0][np.isfinite(gyr[:, 0])].max() - 150)
    with pytest.warns(CalibrationWarning, match="left out [23] move"):
        found = calibration.calibrate_imu(t, gyr, acc)
    assert_true_gains(found)
    assert found.quality["acc_outliers"] == 1


def test_temperature_drift_and_acc_sensitivity_through_the_command(session, tmp_path):
    t, rate, turns = session
    gyr, acc = counts(rate, turns)
    temperature, true = np.linspace(20, 40, len(t)), turns.inv().apply([0, 0, G])
    acc += np.outer(temperature - 25, [1, -2, 3])
    gyr += np.outer(temperature - 25, [0.5, 0, -0.4]) + true * [0.3, 0.2, -0.1]
    columns = {"t": t, "gyr": gyr.round(), "acc": acc.round(), "temp": temperature}
    file, out = io.write_table(tmp_path / "raw.csv", columns), tmp_path / "imu.toml"
    assert command("imu", file, "--temperature", "temp", "--out", out) == 0
    found = Calibration.load(out)
    np.testing.assert_allclose(found.acc.bias_drift, [1, -2, 3], atol=0.1)
    np.testing.assert_allclose(found.gyr.acc_sensitivity, np.diag([0.3, 0.2, -0.1]), atol=0.03)
    recording = calibration.CalibratedReader([found]).read(file)
    assert np.std(recording.acc - true) < 0.011
    assert np.std(recording.gyr - rate) < 0.0035
    assert "gyr bias per °C" in out.with_suffix(".html").read_text()


def test_a_fast_and_shaken_hand_does_not_bias_the_gyroscope():
    t, rate, turns = motion(through(Rotation.random(24, rng=1)), wobble=1.0)
    gyr, acc = counts(rate, turns)
    acc += 0.2 * np.cross(rate, np.cross(rate, [0.6, 0.8, 0])) @ ACC_GAIN.T  # 20 cm from the wrist
    assert_true_gains(calibration.calibrate_imu(t, gyr, acc))


def test_one_bumped_pose_among_sixteen_is_mostly_set_aside():
    turns, errors = Rotation.random(16, rng=0), []
    for bumped in range(16):
        _, acc = counts(np.zeros((16, 3)), turns, seed=bumped, noise=0.02)
        acc[bumped] = ACC_BIAS + 1.01 * (acc[bumped] - ACC_BIAS)
        fits = (
            calibration.calibrate_imu(None, None, acc, cost=c)
            for c in (None, est.StudentT(1.0, 8.0))
        )
        errors.append([np.abs(fit.acc.gain - ACC_GAIN).max() for fit in fits])
    default, lighter = np.median(errors, axis=0)
    assert default < lighter / 2


def test_a_move_carries_gravity():
    rng = np.random.default_rng(0)
    steps, correction = rng.normal(0, 0.05, (20, 3)), np.eye(3) + rng.normal(0, 0.1, (3, 3))
    after = np.prod(list(Rotation.from_rotvec(steps @ correction.T))).inv().apply([0, 0, 1])
    move = calibration.Move(np.array([0, 0, 1.0]), after, steps)
    np.testing.assert_allclose(jax.jit(move.error)(correction, move), 0, atol=1e-8)


def test_a_file_with_one_row_for_each_pose(tmp_path, capsys):
    turns = Rotation.random(30, rng=0)
    _, acc = counts(np.zeros((30, 3)), turns, noise=0.05)
    file, out = io.write_table(tmp_path / "poses.csv", {"acc": acc}), tmp_path / "imu.json"
    assert command("imu", file, "--out", out) == 0
    assert "acc scale (raw units per m/s²)" in capsys.readouterr().out
    np.testing.assert_allclose(Calibration.load(out).acc.gain, ACC_GAIN, atol=0.15)
    with pytest.warns(CalibrationWarning) as seen:
        assert not calibration.calibrate_imu(None, None, acc[:9]).status
    assert "do not show their own noise" in str(seen[-1].message)


def test_under_a_trace_the_concrete_step_is_named(session):
    t, rate, turns = session
    with pytest.raises(TypeError, match="periods=find_poses"):
        jax.eval_shape(lambda acc: calibration.calibrate_imu(t, None, acc), counts(rate, turns)[1])


def test_too_few_or_too_similar_poses_are_refused():
    t, rate, turns = motion(through(FACES[1:4]))
    with pytest.raises(ValueError, match="found 4 different still pose"):
        calibration.calibrate_imu(t, *counts(rate, turns))
    t, rate, turns = motion([[0.5, 0, 0]] * 12)
    with pytest.raises(ValueError, match="do not determine the accelerometer"):
        calibration.calibrate_imu(t, *counts(rate, turns))


def test_a_steady_turn_about_the_vertical_is_not_rest():
    t, noise = np.arange(900) / RATE, np.random.default_rng(0).normal(0, 0.01, (2, 900, 3))
    gyr = noise[0] + np.outer((t > 3) & (t < 6), [0, 0, 1])
    periods = calibration.still_periods(t, gyr, noise[1] + [0, 0, G])
    np.testing.assert_allclose(periods, [[0, 275], [625, 900]], atol=2)


@pytest.mark.parametrize("angle", [2 * np.pi, -np.pi / 2])
def test_six_faces_and_known_turns(angle):
    steps = []
    for index, step in enumerate(through(FACES)):
        spin = angle * FACES[index].inv().apply([0, 0, 1])
        steps += [step, spin, -spin] if index % 2 else [step]
    t, rate, turns = motion(steps)
    gain = np.array([[900, 20, -9], [14, 930, 11], [8, -25, 880.0]])
    gyr, acc = counts(rate, turns, gyr_gain=gain)
    assert_true_gains(calibration.calibrate_six_face(t, gyr, acc, turn_angle=angle), gain)
    with pytest.raises(ValueError, match=r"no still period with [+-]x up"):
        calibration.calibrate_six_face(t[:-1800], gyr[:-1800], acc[:-1800])
    with pytest.raises(ValueError, match="turn about x"):
        calibration.calibrate_six_face(t[:-1200], gyr[:-1200], acc[:-1200], turn_angle=angle)


def test_six_faces_take_a_robust_cost():
    ups = np.tile(np.r_[np.eye(3), -np.eye(3)], (3, 1))
    labels = np.repeat(["+x", "+y", "+z", "-x", "-y", "-z"] * 3, 10)
    acc = np.repeat(G * ups @ ACC_GAIN.T + ACC_BIAS, 10, axis=0)
    acc[:10, 1] += 200
    plain, robust = (
        calibration.calibrate_six_face(np.arange(180.0), None, acc, labels=labels, cost=cost)
        for cost in (None, est.StudentT(0.05))
    )
    assert np.abs(robust.acc.gain - ACC_GAIN).max() < 0.1 < np.abs(plain.acc.gain - ACC_GAIN).max()


def tumble(turns, mount=None):
    fields = turns.inv().apply(FIELD)
    sensed = fields if mount is None else mount.apply(fields)
    noise = np.random.default_rng(0).normal(0, 0.3, fields.shape)
    return fields, sensed @ SOFT_IRON + HARD_IRON + noise


def test_iron_is_found_despite_a_passing_magnet_and_a_long_rest():
    turns = Rotation.concatenate([Rotation.identity(20_000), Rotation.random(800, rng=0)])
    _, mag = tumble(turns)
    mag[-80:] += np.linspace(0, 300, 80)[:, None]
    found = calibration.calibrate_mag(mag, field=np.linalg.norm(FIELD))
    np.testing.assert_allclose(found.mag.gain, SOFT_IRON, atol=0.003)
    np.testing.assert_allclose(found.mag.bias, HARD_IRON, atol=0.1)
    assert not found.warnings


@pytest.mark.parametrize("mount", [[0.03, -0.05, 0.04], [2.2214, 2.2214, 0]])
def test_the_magnetometer_is_turned_into_the_accelerometers_frame(mount):
    turns = Rotation.random(900, rng=1)
    fields, mag = tumble(turns, Rotation.from_rotvec(mount))
    acc = turns.inv().apply([0, 0, G]) + np.random.default_rng(1).normal(0, 0.2, mag.shape)
    found = calibration.calibrate_mag(mag, acc=acc, field=np.linalg.norm(FIELD))
    assert np.std(found.mag(mag) - fields) < 0.33
    assert found.quality["mag_dip"] == pytest.approx(np.arctan2(45, 20), abs=0.005)


def test_a_level_circle_warns_and_keeps_the_vertical():
    _, mag = tumble(Rotation.from_rotvec(np.outer(np.linspace(0, 7, 300), [0, 0, 1])))
    with pytest.warns(CalibrationWarning, match="poor coverage.*z axis"):
        found = calibration.calibrate_mag(mag - [0, 0, 200])
    np.testing.assert_allclose(found.mag(mag - [0, 0, 200])[:, 2].mean(), -45, atol=6)
    with pytest.raises(ValueError, match="do not change"):
        calibration.calibrate_mag(np.ones((50, 3)))


def test_the_fit_is_differentiable():
    points = Rotation.random(30, rng=0).apply([1.0, 0, 0])
    start = calibration.Ellipsoid(np.r_[np.ones(3), np.zeros(3)], np.zeros(3), np.zeros(3))

    def centre(shift):
        rows = points + shift, np.linspace(-1, 1, 30)
        return est.least_squares(calibration.Ellipsoid.distance, start, rows).mean.centre[1]

    np.testing.assert_allclose(jax.grad(centre)(np.full(3, 0.1)), [0, 1, 0], atol=1e-6)


def test_allan_deviation_matches_its_definition():
    values = np.random.default_rng(0).normal(size=500)
    means = np.convolve(values, np.ones(7) / 7, "valid")
    found = calibration.allan_deviation(np.arange(500) / 10, values + 1e4, tau=[0.7])
    assert found.deviation == pytest.approx([np.sqrt(np.mean((means[7:] - means[:-7]) ** 2) / 2)])


def test_noise_terms_are_recovered_across_gaps():
    t, noise = np.arange(200_000) / 20, np.random.default_rng(0).normal(size=(2, 200_000, 3))
    values = 0.01 * np.sqrt(20) * noise[0] + 0.002 / np.sqrt(20) * noise[1].cumsum(axis=0)
    values[::50], kept = np.nan, (t < 3000) | (t > 3400)
    found = calibration.allan_deviation(t[kept], values[kept])
    np.testing.assert_allclose(found.noise_density, 0.01, rtol=0.04)
    np.testing.assert_allclose(found.bias_walk, 0.002, rtol=0.12)
    values[1000:1100] += 3
    with pytest.warns(CalibrationWarning, match="seems to move after (49|50) s"):
        calibration.allan_deviation(t[:5000], values[:5000])


@pytest.mark.parametrize(
    ("seconds", "sway", "turn", "message"),
    [(2.4, 0, 0, "only 2.4 s"), (60, 0.005, 0, "hump"), (60, 1, 0, "move"), (60, 0, 1, "turns at")],
)
def test_noise_terms_need_a_long_rest(seconds, sway, turn, message, tmp_path, capsys):
    t, rng = np.arange(seconds * RATE) / RATE, np.random.default_rng(0)
    gyr = rng.normal(turn, 0.002, (len(t), 3)) + sway * np.sin(np.outer(t, [3, 4, 5]))
    columns = {"t": t} | {f"gyr_{axis}_rad_s": gyr[:, i] for i, axis in enumerate("xyz")}
    file, out = io.write_table(tmp_path / "rest.csv", columns), tmp_path / "noise.json"
    assert command("allan", file, "--out", out) == 1
    assert message in capsys.readouterr().err
    assert not out.exists()


def test_commands_add_to_an_earlier_file(tmp_path):
    configs, out = Path(__file__).parents[3] / "configs" / "sensors", tmp_path / "all.json"
    assert all(Calibration.load(path).gyr.gain.shape == (3, 3) for path in configs.glob("*.toml"))
    noise = np.random.default_rng(0).normal(0, 18.77, (2, 4000, 3))
    columns = {"t": np.arange(4000) / RATE, "gyr": noise[0], "acc": noise[1] + [0, 0, 8192]}
    rest = io.write_table(tmp_path / "rest.csv", columns)
    nominal, curve = configs / "counts_16bit.toml", tmp_path / "curve.csv"
    assert command("allan", rest, "--calibration", nominal, "--out", out, "--curve", curve) == 0
    assert io.read_table(curve)["tau_s"][0] == pytest.approx(0.01)
    spin = io.write_table(tmp_path / "spin.csv", {"mag": tumble(Rotation.random(300, rng=0))[1]})
    assert command("mag", spin, "--calibration", out, "--out", out) == 1
    assert command("mag", spin, "--calibration", out, "--out", tmp_path / "more.json") == 0
    found = Calibration.load(tmp_path / "more.json")
    assert found.raw == ("acc", "gyr", "mag")
    np.testing.assert_allclose(found.gyr.noise_density, 0.001, rtol=0.15)
    np.testing.assert_allclose(found.mag.bias, HARD_IRON, atol=0.2)


def test_real_poses(shared_data):
    file = shared_data / "calibration/imu_tk/xsens_multiposition_raw.csv"
    data = io.read(file, acc_unit="raw", gyr_unit="raw")
    found = calibration.calibrate_imu(data.t, data.gyr, data.acc, gravity=9.81744)
    assert found.quality["acc_norm_rms"] <= 0.0012
    assert np.degrees(found.quality["gyr_move_rms"]) <= 0.55
    sensitive = calibration.calibrate_imu(data.t, data.gyr, data.acc, acc_sensitivity=True)
    assert np.degrees(sensitive.quality["gyr_move_rms"]) <= 1.05 * 0.124
    periods = calibration.still_periods(data.t, data.gyr, data.acc)
    halves, misfits = np.array_split(periods, 2), []
    for fitted, scored in (halves, halves[::-1]):
        with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
            half = calibration.calibrate_imu(
                data.t, None, data.acc, gravity=9.81744, periods=fitted
            )
        poses = half.acc([data.acc[start:stop].mean(axis=0) for start, stop in scored])
        misfits += list(np.linalg.norm(poses, axis=1) - 9.81744)
    assert np.sqrt(np.mean(np.square(misfits))) <= 1.05 * 0.00188
    peer = json.loads(file.with_name("peer_result.json").read_text())
    acc, gyr = (np.array(peer[kind]["T"]) * peer[kind]["K"] for kind in ("acc", "gyr"))
    frame = polar(acc)[0]
    np.testing.assert_allclose(acc @ found.acc.gain, frame, atol=5e-4)
    np.testing.assert_allclose(gyr @ found.gyr.gain, frame, atol=4e-3)


def test_real_faces_agree_with_imucal(shared_data):
    folder = shared_data / "calibration/imucal"
    peer = json.loads((folder / "example_cal.json").read_text())
    data = io.read(folder / "annotated_session.csv", rate=204.8, acc_unit="raw", gyr_unit="raw")
    found = calibration.calibrate_six_face(
        data.t, data.gyr, data.acc, gravity=9.81, labels=data["part"]
    )
    np.testing.assert_allclose(found.acc.gain, np.array(peer["K_a"]) @ peer["R_a"], atol=1e-3)
    np.testing.assert_allclose(found.acc.bias, peer["b_a"], atol=0.02)
    np.testing.assert_allclose(found.gyr.scale, np.degrees(np.diag(peer["K_g"])), rtol=1e-4)
    # imucal weighs the faces alike, and this fit by their samples.
    np.testing.assert_allclose(found.gyr.acc_sensitivity, peer["K_ga"], atol=1e-3)


def test_real_magnetometers(shared_data):
    full, planar = (
        io.read(shared_data / f"calibration/mag/{name}.csv", timed=False).mag
        for name in ("fxos8700_tumble", "hmc5883l_partial")
    )
    lengths = np.linalg.norm(calibration.calibrate_mag(full).mag(full), axis=1)
    assert lengths.std() / lengths.mean() <= 0.022
    with pytest.warns(CalibrationWarning, match="poor coverage"):
        calibration.calibrate_mag(planar)


def test_a_hand_does_not_misalign_a_calibrated_magnetometer(shared_data):
    slow, fast = (
        io.read(shared_data / f"orientation/broad/{name}_rotation_A.npz")
        for name in ("01_undisturbed_slow", "06_undisturbed_fast")
    )
    assert calibration.calibrate_mag(slow.mag, acc=slow.acc).quality["mag_rotation"] < 0.025
    with pytest.warns(CalibrationWarning, match="not aligned"):
        calibration.calibrate_mag(fast.mag, acc=fast.acc)
