import json
import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import io
from estimation.io.survey import saturation


def test_every_vendor_file_reads_as_expected(shared_data):
    entries = json.loads((shared_data / "vendor/expected.json").read_text())
    assert len(entries) > 20
    for entry in entries:
        path = shared_data / "vendor" / entry["file"]
        if "rows" not in entry:
            with pytest.raises(ValueError, match="no inertial sensor"):
                io.read(path)
            continue
        if "rate_hz_median" not in entry:
            with pytest.raises(ValueError, match="--rate"):
                io.read(path)
        recording = io.read(path, rate=None if "rate_hz_median" in entry else 100)
        found = {"rows": len(recording), "rate_hz_median": recording.rate}
        found["duration_s"] = np.ptp(recording.t)
        if recording.acc is not None:
            found["first_acc_xyz_m_s2"] = recording.acc[0]
            found["median_acc_norm_m_s2"] = np.median(np.linalg.norm(recording.acc, axis=1))
        if recording.gyr is not None:
            found["first_gyr_xyz_rad_s"] = recording.gyr[0]
            found["max_gyr_norm_rad_s"] = np.linalg.norm(recording.gyr, axis=1).max()
        for key, value in entry.items():
            if key == "rows" or key.endswith(("_s", "_s2", "_median")):
                rounding = 1e-6 if "first" in key else 1e-2 if "rate" in key else 1e-3
                assert found[key] == pytest.approx(value, abs=rounding), (path.name, key)
        assert recording.gravity_removed == ("REMOVED" in entry["reading"])


def test_every_layout_reads_as_expected_without_options(shared_data):
    entries = json.loads((shared_data / "layouts/expected.json").read_text())
    refusals = {"matlab_mobile.mat": "writetimetable", "actigraph.gt3x": "ActiGraph.*ActiLife$"}
    assert len(entries) >= 19
    for entry in entries:
        path = shared_data / "layouts" / entry["file"]
        if path.name in refusals:
            with pytest.raises(ValueError, match=refusals[path.name]):
                io.read(path)
            continue
        recording = io.read(path)
        assert len(recording) == entry["rows"], path.name
        assert recording.rate == pytest.approx(entry["rate_hz_median"], rel=1e-4), path.name
        assert not recording.gravity_removed
        for key in (key for key in entry if key.startswith("first_")):
            found = getattr(recording, key[6:9])[0]
            assert found == pytest.approx(entry[key], abs=2e-5), (path.name, key)


def test_ulog(shared_data, tmp_path):
    pytest.importorskip("pyulog")
    path = shared_data / "layouts/px4_sample.ulg"
    recording = io.read(path, need=("gyr", "acc", "mag", "quat"))
    assert recording.rate == pytest.approx(205, abs=1)
    assert recording.acc[0] == pytest.approx([0.0012, -0.1543, -9.6342], abs=1e-4)
    assert np.nanmedian(np.sum(up_from(recording.quat) * recording.acc, axis=1)) > 9.5
    east, north, _ = Rotation.from_quat(recording.quat[9], scalar_first=True).apply(
        recording.mag[9]
    )
    assert 30 < north < 60 and abs(east) < 5
    (tmp_path / "cut.ulg").write_bytes(path.read_bytes()[:600_001])
    assert 100 < len(io.read(tmp_path / "cut.ulg")) < len(recording)


def test_an_iphone_is_never_upside_down_without_a_word(shared_data, tmp_path, csv_lines, save):
    right = io.read(shared_data / "vendor/sensor_logger")
    folder = shutil.copytree(shared_data / "vendor/sensor_logger", tmp_path / "run")
    folder.chmod(0o700)
    metadata = (folder / "Metadata.csv").read_bytes()
    (folder / "Metadata.csv").unlink()
    with pytest.raises(ValueError, match="--acc-unit=-m/s2"):
        io.read(folder)
    np.testing.assert_allclose(io.read(folder, acc_unit="-m/s2").acc, right.acc)
    stamps = right["time"].astype(np.int64), right["seconds_elapsed"]
    lines = csv_lines("time,seconds_elapsed,*", *stamps, -right.acc / 9.80665)
    save(lines, "run/AccelerometerUncalibrated.csv")
    np.testing.assert_allclose(io.read(folder).acc, right.acc, atol=1e-5)
    (folder / "Metadata.csv").write_bytes(metadata)
    for _ in ("beside the calibrated files", "alone"):
        for unit in (None, "-g", "g"):
            np.testing.assert_allclose(io.read(folder, acc_unit=unit).acc, right.acc, atol=1e-5)
        for name in ("Accelerometer.csv", "Gravity.csv"):
            (folder / name).unlink(missing_ok=True)


def up_from(quat):
    w, x, y, z = quat.T
    return np.c_[2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)]


@pytest.mark.parametrize("name", ["xsens_mtw_100hz.txt", "ximu3"])
def test_orientation_agrees_with_gravity(shared_data, name):
    recording = io.read(shared_data / "vendor" / name)
    assert np.nanmedian(np.sum(up_from(recording.quat) * recording.acc, axis=1)) > 9.5


def test_ios_folder_gets_gravity_back_with_the_right_sign(shared_data):
    recording = io.read(shared_data / "vendor/sensor_logger", need=("gyr", "acc"))
    assert recording.acc[0] == pytest.approx([0.997185, -0.534356, 9.723301], abs=1e-5)


def test_clipping_shows_through_a_devices_own_calibration(shared_data):
    clipped = io.read(shared_data / "vendor/shimmer3_consensys.csv")
    assert "x" in [found.axis for found in saturation(clipped.gyr, 2.0)]
    assert not saturation(io.read(shared_data / "vendor/xsens_mt_legacy.txt").gyr, 2.0)


def test_files_of_different_spans_are_not_joined(shared_data):
    with pytest.raises(ValueError, match="do not look like one recording"):
        io.read(shared_data / "vendor/phyphox_ios")


def test_ros_gyroscope_in_the_wrong_unit_is_caught(shared_data):
    with pytest.raises(ValueError, match="probably in deg/s"):
        io.read(shared_data / "vendor/rostopic_imu.csv", need=("gyr", "acc"))


@pytest.mark.parametrize("suffix", ["mat", "hdf5"])
def test_published_containers_match_the_converted_trial(shared_data, suffix):
    name = "35_disturbed_attached_magnet_4cm"
    converted = np.load(shared_data / f"orientation/broad/{name}.npz")
    recording = io.read(shared_data / f"orientation/native/broad_{name}.{suffix}")
    for key in ("t", "gyr", "acc", "mag"):
        np.testing.assert_allclose(getattr(recording, key), converted[key], atol=1e-4)
    np.testing.assert_allclose(np.abs(recording.quat), np.abs(converted["quat"]), atol=1e-6)
    np.testing.assert_array_equal(recording["movement"], converted["movement"])


def test_a_phone_in_a_running_hand_is_plausible(shared_data):
    trial = np.load(shared_data / "orientation/phone/NoDist_RunningHand.npz")
    io.check_imu(trial["t"], gyr=trial["gyr"], acc=trial["acc"])
    with pytest.raises(ValueError, match="deg/s"):
        io.check_imu(trial["t"], gyr=np.degrees(trial["gyr"]), acc=trial["acc"])


def test_four_sensors_in_one_file(shared_data):
    sensors = io.read_sensors(shared_data / "body/arm/01_npose_imu.csv")
    assert list(sensors) == ["trunk", "upperarm", "forearm", "hand"]
    assert sensors["forearm"].acc[0].tolist() == [9.454, -2.914, -0.288]
    assert sensors["hand"].quat[0].tolist() == [0.0171, 0.7452, 0.0973, 0.6595]
