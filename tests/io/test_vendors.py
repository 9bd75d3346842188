import numpy as np
import pytest

from estimation import io
from estimation.io.recognition import vendors

G = 9.80665
APPLE = "t,accelerometerAcceleration*(G),gyroRotation*(rad/s)"
HEAD = ['format = "estimation.vendors"', "version = 1", "[[vendor]]"]


def test_every_row_has_a_source():
    assert all(len(vendor.source) > 5 for vendor in vendors.rows())


@pytest.mark.parametrize(
    "options",
    [{}, {"acc_unit": "g"}, {"acc_unit": "-g"}, {"columns": {"acc": "-2,-3,-4"}}],
)
def test_apples_signs_are_reversed_once(motion, csv_lines, save, options):
    lines = csv_lines(APPLE, motion.t, -motion.acc / G, motion.gyr)
    motion.assert_read(io.read(save(lines), **options))
    live = [sample.acc for sample in io.stream(lines, report=print, **options)]
    np.testing.assert_allclose(live, motion.acc, atol=1e-5)


def test_a_plus_keeps_the_signs(motion, csv_lines, save):
    lines = csv_lines(APPLE, motion.t, motion.acc / G, motion.gyr)
    motion.assert_read(io.read(save(lines), acc_unit="+g"))


@pytest.mark.parametrize(
    ("metadata", "name", "scale"),
    [
        ("ios,false", "AccelerometerUncalibrated", -1 / G),
        ("ios,true", "AccelerometerUncalibrated", 1),
        ("android,false", "TotalAcceleration", 1),
        ("ios,false", "Gravity", -1),
        ("ios,true", "Gravity", 1),
        ("android,false", "Gravity", 1),
    ],
)
def test_sensor_logger_on_each_platform(motion, csv_lines, save, metadata, name, scale):
    def write(name, values):
        stamps = 1_700_000_000 * 10**9 + np.arange(250) * 20_000_000
        return save(csv_lines("time,seconds_elapsed,*", stamps, motion.t, values), f"a/{name}.csv")

    gravity = G * motion.acc / np.linalg.norm(motion.acc, axis=1, keepdims=True)
    write(name, scale * (gravity if name == "Gravity" else motion.acc))
    write("Accelerometer", np.sign(scale) * (motion.acc - gravity))
    save(["version,platform,standardisation", f"3,{metadata}"], "a/Metadata.csv")
    motion.assert_read(io.read(write("Gyroscope", motion.gyr).parent))


def test_physics_overturns_a_vendors_convention(motion, csv_lines, save):
    header = "t,linear_acceleration.*,angular_velocity.*,magnetic_field.*"
    for mag in (motion.mag, motion.mag * 1e-6):
        lines = csv_lines(header, motion.t, motion.acc / G, np.degrees(motion.gyr), mag)
        recording = io.read(save(lines))
        motion.assert_read(recording)
        assert recording.vendor == "ROS"
        np.testing.assert_allclose(recording.mag, motion.mag, atol=0.06)


def test_a_user_adds_a_vendor(motion, csv_lines, save, monkeypatch):
    row = ['name = "Rig"', "columns = ['^tock$']", "time = '^tock$'", "tick = 0.02"]
    row += ['acc = "-g/1000"', 'gyr = "rpm"', "renames = { '^spin' = 'gyr', '^push' = 'acc' }"]
    monkeypatch.setenv("ESTIMATION_VENDORS", str(save(HEAD + row, "mine.toml")))
    columns = np.arange(250), motion.acc * -1000 / G, motion.gyr * 30 / np.pi
    recording = io.read(save(csv_lines("tock,push_*,spin_*", *columns)))
    motion.assert_read(recording)
    assert recording.vendor == "Rig"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "signature"),
        ("text = '('", "missing \\)"),
        ("text = 'a'\ngyro = 'rpm'", "unknown key 'gyro'"),
        ("text = 'a'\nacc = 'stone'", "'stone' is not a unit"),
        ("text = 'a'\nlike = 'Nobody'", "'Nobody'"),
    ],
)
def test_a_mistake_in_a_row_is_named(plain, save, monkeypatch, line, cause):
    monkeypatch.setenv("ESTIMATION_VENDORS", str(save([*HEAD, 'name = "Rig"', line], "mine.toml")))
    with pytest.raises(ValueError, match=rf"mine\.toml, vendor 1: .*{cause}"):
        io.read(save(plain))
