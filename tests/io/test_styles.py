"""Layouts of loggers, apps and spreadsheets that have no description of their own."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import io

G = 9.80665
SI = "acc_*_m_s2,gyr_*_rad_s"
ROWS = np.arange(250)


def alternating(first, second):
    return np.stack([first, second], axis=1).reshape(-1, 3)


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("Timestamp", [[f"{739316.5 + k / 50 / 86400:.12f}" for k in ROWS]]),
        ("Timestamp", [638452444780000000 + 200_000 * ROWS]),
        ("UTC", [140758 + ROWS / 50 + 40 * (ROWS >= 100)]),
        ("Timestamp", [[f"20240305_1407{k / 50:06.3f}" for k in ROWS]]),
        ("tv_sec,tv_usec", [1_700_000_000 + ROWS // 50, ROWS % 50 * 20_000]),
        ("seconds,milliseconds", [ROWS / 50, ROWS * 20]),
        ("Hour,Minute,Second", [0 * ROWS + 14, 7 + (ROWS >= 100), (58 + ROWS / 50) % 60]),
        ("", [ROWS / 50]),
        ("delta_t (ms)", [0 * ROWS + 20]),
    ],
)
def test_clocks(motion, csv_lines, save, header, stamps):
    recording = io.read(save(csv_lines(f"{header},{SI}", *stamps, motion.acc, motion.gyr)))
    np.testing.assert_allclose(recording.t - recording.t[0], motion.t, atol=3e-5)


@pytest.mark.parametrize(
    ("header", "stamps"),
    [("Time (ticks)", ROWS * 655), ("Time", 20240305140700000 + ROWS * 10), ("Time", ROWS / 1e6)],
)
def test_clocks_that_cannot_be_guessed_ask(motion, csv_lines, save, header, stamps):
    path = save(csv_lines(f"{header},{SI}", stamps, motion.acc, motion.gyr))
    with pytest.raises(ValueError, match="--rate"):
        io.read(path)
    motion.assert_read(io.read(path, rate=50))


@pytest.mark.parametrize(("name", "labels"), [("I", [0, 1]), ("Placement", ["thigh", "shank"])])
def test_any_column_can_tell_interleaved_sensors_apart(motion, csv_lines, save, name, labels):
    acc, gyr = alternating(-motion.acc, motion.acc), motion.gyr.repeat(2, 0)
    lines = csv_lines(f"t,{name},{SI}", motion.t.repeat(2), labels * 250, acc, gyr)
    motion.assert_read(io.read(save(lines), sensor=str(labels[1])))
    lines[2] = lines[2].upper()
    motion.assert_read(io.read(save(lines), sensor=str(labels[1])))
    one_sensor = csv_lines(f"t,{name},{SI}", motion.t, labels * 125, motion.acc, motion.gyr)
    motion.assert_read(io.read(save(one_sensor)))


def test_one_vector_to_a_row(motion, csv_lines, save):
    t, absent = motion.t.repeat(2), np.full((250, 3), np.nan)
    acc, gyr = alternating(motion.acc, absent), alternating(absent, motion.gyr)
    motion.assert_read(io.read(save(csv_lines(f"t,{SI}", t, acc, gyr))))
    kinds, values = ["accelerometer", "gyroscope"] * 250, alternating(motion.acc, motion.gyr)
    motion.assert_read(io.read(save(csv_lines("t,source,value0,value1,value2", t, kinds, values))))


def test_each_column_under_a_clock_of_its_own(motion, csv_lines, save):
    names = [f"{kind} {axis}" for kind in ("ACC", "GYRO") for axis in "XYZ"]
    header = ",".join(f"{name} Time Series (s),{name}" for name in ["EMG", *names])
    pairs = [(motion.t, column) for column in np.c_[motion.acc, motion.gyr].T]
    lines = csv_lines(header, ROWS / 2000, ROWS, *(column for pair in pairs for column in pair))
    motion.assert_read(io.read(save(lines)))


@pytest.mark.parametrize(
    "header",
    [
        "t,ang_acc_*,acc_*,ang_vel_*",
        "t,body_acc_*,total_acc_*,body_gyro_*",
        "t,g*,a*,w*",
        "t,gyro_angle_*,acc_*,gyro_*",
    ],
)
def test_lookalikes_are_passed_over(motion, csv_lines, save, header):
    lines = csv_lines(header, motion.t, 7 * motion.gyr, motion.acc, motion.gyr)
    motion.assert_read(io.read(save(lines)))


@pytest.mark.parametrize("header", ["t,*", "t,G*"])
def test_an_unnamed_accelerometer_is_known_by_gravity(motion, csv_lines, save, header):
    recording = io.read(save(csv_lines(header, motion.t, motion.acc / G)))
    np.testing.assert_allclose(recording.acc, motion.acc, atol=1e-5)
    assert recording.gyr is None and "for an accelerometer" in recording.assumptions[0]


def test_what_is_left_in_doubt_is_said(motion, csv_lines, save):
    lines = csv_lines("t,acc_*_m_s2,p,q,r,mag_*_mT", motion.t, motion.acc, motion.gyr, motion.mag)
    field, missing = io.read(save(lines)).assumptions
    assert "--mag-unit" in field and "no gyroscope among p, q, r" in missing


def test_increments_become_rates(motion, csv_lines, save):
    turns = Rotation.from_rotvec(motion.gyr / 50).as_quat()[:, [3, 0, 1, 2]]
    header = "SampleTimeFine,dq_W,dq_*,dv[1],dv[2],dv[3]"
    recording = io.read(save(csv_lines(header, ROWS * 20_000, turns, motion.acc / 50)))
    motion.assert_read(recording)


def labelled(lines):
    names = lines[0].split(",")
    rows = (zip(names, line.split(","), strict=True) for line in lines[1:])
    return ["IMU ready", *(", ".join(f"{name}: {cell}" for name, cell in row) for row in rows)]


def records(lines):
    names = lines[0].split(",")
    return [dict(zip(names, json.loads(f"[{line}]"), strict=True)) for line in lines[1:]]


@pytest.mark.parametrize(
    "restyle",
    [
        labelled,
        lambda lines: [f'"{line}"' for line in lines],
        lambda lines: [f"{line};;" for line in lines],
        lambda lines: [f"14:07:58.{k // 9:03} -> {line}" for k, line in enumerate(lines)],
        lambda lines: ["Samples,250,250,250,250,250,250", "End of header", *lines],
        lambda lines: [json.dumps(record) for record in records(lines)],
        lambda lines: [json.dumps({"device": "a", "samples": records(lines)}, indent=1)],
    ],
)
def test_wrapped_rows(motion, plain, save, restyle):
    motion.assert_read(io.read(save(restyle(plain))))


def test_python_objects_in_other_shapes(motion, plain):
    matrix = np.c_[motion.t, motion.acc, motion.gyr]
    motion.assert_read(io.read({"data": matrix, "colheaders": plain[0].split(",")}))
    motion.assert_read(io.read(records(plain)))
    fast = {"t_acc": np.arange(500) / 100, "acc": motion.acc.repeat(2, 0)}
    motion.assert_read(io.read(fast | {"t_gyr": motion.t, "gyr": motion.gyr}))


def test_labelled_lines_stream_even_from_the_middle_of_one(motion, plain):
    lines = labelled(plain)[1:]
    samples = list(io.stream([lines[0][40:], *lines], need=["gyr", "acc"]))
    np.testing.assert_allclose([sample.gyr for sample in samples], motion.gyr, atol=1e-6)


def test_a_folder_with_its_files_deeper_down_and_the_stamps_apart(motion, csv_lines, save):
    save(["t_s", *map(str, motion.t)], "run/time.csv")
    save(csv_lines("acc_*_m_s2", motion.acc), "run/accel.csv")
    path = save(csv_lines("gyr_*_rad_s", motion.gyr), "run/gyro.csv")
    motion.assert_read(io.read(path.parents[1]))
