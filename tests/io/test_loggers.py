"""Habits of real loggers, each in a made-up file of the same layout."""

import numpy as np
import pytest

from estimation import io

G = 9.80665
SI = "acc_*_m_s2,gyr_*_rad_s"
ROWS = np.arange(250)


@pytest.mark.parametrize("rows", [250, 203])
@pytest.mark.parametrize("start", ["13:16:1", "170000000"])
@pytest.mark.parametrize(("parts", "offset"), [(1000, 0), (1000, 1), (10**6, 1234)])
def test_fractions_without_leading_zeros(motion, csv_lines, save, rows, start, parts, offset):
    stamps = [f"{start}{k // 50}.{k % 50 * parts // 50 + offset}" for k in ROWS]
    lines = csv_lines(f"time,{SI}", stamps, motion.acc, motion.gyr)
    motion.assert_read(io.read(save(lines[: rows + 1])), slice(rows))


def test_late_rows_in_every_second_are_still_sorted(motion, plain, save):
    for row in range(20, 250, 50):
        plain[row : row + 2] = plain[row + 1], plain[row]
    motion.assert_read(io.read(save(plain)))


def test_stamps_of_arrival_in_bursts(motion, csv_lines, save):
    millis = ROWS // 10 * 200 + ROWS % 10 * 0.3
    path = save(csv_lines(f"time,{SI}", millis, motion.acc, motion.gyr))
    recording = io.read(path)
    np.testing.assert_allclose(recording.t, millis / 1e3)
    assert any("bursts" in note and "--rate" in note for note in recording.assumptions)
    motion.assert_read(io.read(path, rate=50))


def test_a_rate_that_agrees_with_the_stamps_leaves_their_gaps(motion, plain, save):
    kept = np.flatnonzero(ROWS % 40 < 25)
    motion.assert_read(io.read(save([plain[0], *(plain[k + 1] for k in kept)]), rate=50), kept)


def test_a_counter_of_other_packets_too_shows_no_losses(motion, csv_lines, save):
    lines = csv_lines(f"Packet number,{SI}", ROWS + ROWS // 3, motion.acc, motion.gyr)
    motion.assert_read(io.read(save(lines), rate=50))


def test_a_header_padded_with_zeros_above_unnamed_columns(motion, csv_lines, save):
    head = ["Device Type,GENEActiv  ", "Subject Notes," + "\0" * 250, "", "Units,g", "Range,0 to 7"]
    stamps = [f"2019-08-06 10:25:1{k // 50}:{k % 50 * 20:03}" for k in ROWS]
    rows = csv_lines("", stamps, motion.acc / G, 0 * ROWS, 0 * ROWS, 31.6 + 0 * ROWS)[1:]
    recording = io.read(save(head + rows))
    np.testing.assert_allclose(recording.t - recording.t[0], motion.t, atol=1e-6)
    np.testing.assert_allclose(recording.acc, motion.acc, atol=1e-5)


def test_a_word_that_introduces_the_header_is_no_column(motion, plain, save):
    motion.assert_read(io.read(save([f";Headers, {plain[0]}", *plain[1:]])))


def test_sensors_told_apart_by_address(motion, csv_lines, save):
    address, t = np.repeat(["d4:ca:8c", "d4:ca:58"], 250), np.r_[motion.t, motion.t + 0.001]
    lines = csv_lines("t,Address,acc_*", t, address, np.r_[motion.acc, -motion.acc])
    first, second = io.read_sensors(save(lines)).values()
    np.testing.assert_allclose([first.acc, -second.acc], [motion.acc] * 2, atol=1e-6)


@pytest.mark.parametrize("header", ["acc_*_m_s2", "gyr_*_rad_s"])
def test_a_rows_label_outranks_the_header(motion, csv_lines, save, header):
    values = np.c_[motion.acc, motion.gyr].reshape(-1, 3)
    lines = csv_lines(f"t,{header},record", motion.t.repeat(2), values, ["Accel", "Gyro"] * 250)
    motion.assert_read(io.read(save(lines)))


@pytest.mark.parametrize("name", ["gravityAcc_*", "Gravitational acceleration *"])
def test_the_acceleration_of_gravity_is_gravity(motion, csv_lines, save, name):
    free = 0.5 * np.sin(np.outer(motion.t, [5.0, 7.0, 9.0]))
    columns = motion.t, motion.acc - free, free, motion.gyr
    motion.assert_read(io.read(save(csv_lines(f"t,{name},bodyAcc_*,RotRate*", *columns))))


def test_a_field_named_b(motion, csv_lines, save):
    lines = csv_lines("time,a*,w*,B*", motion.t, motion.acc, motion.gyr, motion.mag)
    np.testing.assert_allclose(io.read(save(lines)).mag, motion.mag, atol=1e-6)


def test_converts_own_output_opens_where_physics_leaves_the_unit_open(csv_lines, save, tmp_path):
    rng = np.random.default_rng(0)
    t, gyr = ROWS / 50, rng.normal(0, 0.02, (250, 3))
    acc = rng.normal([0, 0, G], 0.02, (250, 3))
    path = io.write_table(tmp_path / "si.csv", {"t": t, "acc": acc, "gyr": gyr})
    np.testing.assert_allclose(io.read(path).gyr, gyr)
    for digits in (6, None):
        io.write_table(path, {"t": t, "acc": acc, "gyr": gyr}, digits=digits)
        with pytest.raises(ValueError, match="--gyr-unit"):
            io.read(path)
    with pytest.raises(ValueError, match="--gyr-unit"):
        io.read(save(csv_lines("t,acc_*,gyr_*", t, acc, gyr)))


@pytest.mark.parametrize("counts", [65.536, 1e6])
def test_a_ros_driver_that_publishes_degrees(csv_lines, save, counts):
    rng = np.random.default_rng(0)
    t, header = ROWS / 50, "t,linear_acceleration.*,angular_velocity.*"
    acc = rng.normal([0, 0, G], 0.02, (250, 3)) + np.outer(np.sin(t), [0.3, 0, 0])
    gyr = np.round(rng.normal(0, 0.2, (250, 3)) * counts) / counts
    path = save(lines := csv_lines(header, t, acc, gyr))
    with pytest.raises(ValueError, match="--gyr-unit deg/s"):
        io.read(path, need=["gyr"])
    with pytest.raises(ValueError, match="--gyr-unit deg/s"):
        list(io.stream(lines, report=print))
    np.testing.assert_allclose(io.read(path, gyr_unit="deg/s").gyr, np.radians(gyr), atol=1e-8)


def test_values_and_elements_are_named_by_their_label(motion, csv_lines, save):
    values = np.c_[motion.acc, motion.gyr].reshape(-1, 3)
    lines = csv_lines("sensor_type,t,val_*", ["ACCEL", "GYRO"] * 250, motion.t.repeat(2), values)
    motion.assert_read(io.read(save(lines)))
    path = save(csv_lines("t,w Element,* Element", motion.t, motion.quat), "Quaternion.csv")
    np.testing.assert_allclose(np.abs(np.sum(io.read(path).quat * motion.quat, axis=1)), 1, 1e-6)
