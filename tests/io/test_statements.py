"""What a file says about itself is used."""

import json
from io import StringIO

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import io
from estimation.io import limits

G = 9.80665
SI = "acc_*_m_s2,gyr_*_rad_s"


@pytest.mark.parametrize(
    "title",
    [
        "Walk 3, recorded at 50 Hz",
        "Left foot 50Hz, low-pass filter 20 Hz",
        "# Sample rate: 5.0e1 Hz",
        "# fs = 5E+01",
        "Sampling rate;0,05 kHz",
        "Measurement Frequency,50 Hz",
        "# Sampling interval: 2.0e-2 s",
        "@ Date:Wed Feb 19 13:14:20 2020, Sampling Rate:20ms",
        "sample period [ms]: 20",
    ],
)
def test_a_rate_above_the_header(motion, csv_lines, save, title):
    motion.assert_read(io.read(save([title, *csv_lines(SI, motion.acc, motion.gyr)])))


@pytest.mark.parametrize(
    "title", ["20 Hz low-pass", "Shaken at 5 Hz and 9 Hz", "Sampling time: 10:15:30", "Range: 50 g"]
)
def test_other_numbers_are_no_rate(motion, csv_lines, save, title):
    with pytest.raises(ValueError, match="--rate"):
        io.read(save([title, *csv_lines(SI, motion.acc, motion.gyr)]))


@pytest.mark.parametrize(
    "header",
    [
        "ACC * (50.0000),GYRO * (50.0000)",
        "Acc * (m/s2) (50 Hz),Gyr * (rad/s) (5e1 Hz)",
        "a*@50Hz,g*@50Hz",
    ],
)
def test_a_rate_in_the_headers(motion, csv_lines, save, header):
    motion.assert_read(io.read(save(csv_lines(header, motion.acc, motion.gyr))))


def test_rates_and_units_on_lines_of_their_own(motion, csv_lines, save):
    header, *rows = csv_lines("ACC *,GYRO *", motion.acc * 1e3 / G, motion.gyr * 1e3)
    top = ["# Units: acc [mg], gyroscope in mrad/s", header, ",".join(["50 Hz"] * 6)]
    motion.assert_read(io.read(save(top + rows)))


@pytest.mark.parametrize("size", [2, 10])
def test_records_that_hold_several_samples(motion, save, size):
    def read(records):
        return io.read_sensors(save([json.dumps(records)], "a.json"))

    acc, gyr = motion.acc.tolist(), motion.gyr.tolist()
    starts = range(0, 250, size)
    (one,) = read(
        [{"t": k / 50, "acc": acc[k : k + size], "gyr": gyr[k : k + size]} for k in starts]
    ).values()
    motion.assert_read(one)
    assert len(read([{"t": k / 50, "acc": [acc[k], acc[-k]]} for k in range(250)])) == 2


def test_columns_at_different_rates(motion, csv_lines, save):
    slow = np.r_[motion.gyr, np.full((250, 3), np.nan)]
    header = "Acc * (100 Hz),Gyr * (50 Hz)"
    motion.assert_read(io.read(save(csv_lines(header, motion.acc.repeat(2, 0), slow))))


@pytest.mark.parametrize(
    "lines",
    [
        ["Accel sensitivity: 2048 LSB/g", "Gyro sensitivity: 16 LSB/dps"],
        ["# acc_scale = 4.8828125e-4 g", "# gyro_scale = 62.5 mdps/LSB"],
        ["ascale,4.8828125E-04", "gscale,1.0908308e-3"],
        ["Accelerometer resolution,0.00048828125", "Gyroscope resolution,6.25e-2"],
    ],
)
def test_scale_lines(motion, csv_lines, save, lines):
    counts = (
        np.round(one).astype(int) for one in (motion.acc * 2048 / G, np.degrees(motion.gyr) * 16)
    )
    recording = io.read(save([*lines, *csv_lines("t,a*,g*", motion.t, *counts)]))
    np.testing.assert_allclose(recording.acc, motion.acc, atol=3e-3)
    np.testing.assert_allclose(recording.gyr, motion.gyr, atol=6e-4)


def test_a_scale_line_leaves_converted_values_alone(motion, csv_lines, save):
    lines = csv_lines("t,a*,g*", motion.t, motion.acc / G, motion.gyr)
    motion.assert_read(io.read(save(["Accel sensitivity: 2048 LSB/g", *lines])))


@pytest.mark.parametrize(
    ("parts", "width"), [(10_000, 4), (1000, 4), (1000, 1), (100, 2), (10**6, 6)]
)
def test_fractions_of_a_second_after_a_colon(motion, csv_lines, save, parts, width):
    stamps = [f"10:15:{k // 50:02}:{k % 50 * parts // 50:0{width}}" for k in range(250)]
    motion.assert_read(io.read(save(csv_lines(f"time,{SI}", stamps, motion.acc, motion.gyr))))


@pytest.mark.parametrize("unit", [None, "ms"])
def test_dates_have_no_unit_to_doubt(motion, csv_lines, save, unit):
    stamps = np.datetime64("2020-01-01T10:00:00") + 10 * np.arange(250)
    path = save(csv_lines(f"time,{SI}", stamps, motion.acc, motion.gyr))
    assert io.read(path, time_unit=unit).rate == pytest.approx(0.1)


def test_an_order_of_axes_in_a_name(motion, plain, save):
    acc, gyr = motion.acc[:, [2, 0, 1]], motion.gyr[:, [1, 0, 2]] * [1, -1, 1]
    motion.assert_read(io.read({"t": motion.t, "acc_zxy": acc, "gyr (y,-x,z)": gyr}))
    streams = {
        key: {
            "name": name,
            "samples": [
                {"value": v, "t": t} for v, t in zip(values.tolist(), motion.t, strict=True)
            ],
        }
        for key, name, values in (
            ("ACCL", "Accelerometer (z,x,y)", acc),
            ("GYRO", "Gyroscope (y,-x,z)", gyr),
        )
    }
    motion.assert_read(io.read(save([json.dumps({"streams": streams})], "a.json")))
    header = 't_s,"Accelerometer (z,x,y) [m/s2]",1,2,gyr_x,gyr_y,gyr_z'
    rows = (",".join(map(str, row)) for row in np.c_[motion.t, acc, motion.gyr])
    motion.assert_read(io.read(save([header, *rows])))
    quat = io.read({"t": motion.t, "quat_xyzw": motion.quat[:, [1, 2, 3, 0]]}).quat
    np.testing.assert_allclose(np.abs(np.sum(quat * motion.quat, axis=1)), 1)


def test_xsens_increments_with_lettered_axes(motion, csv_lines, save):
    turns = Rotation.from_rotvec(motion.gyr / 50).as_quat(scalar_first=True)
    header = "SampleTimeFine,OriInc_w,OriInc_*,VelInc_*"
    motion.assert_read(
        io.read(save(csv_lines(header, np.arange(250) * 200, turns, motion.acc / 50)))
    )


@pytest.mark.parametrize(
    "head",
    [
        ["# Fix,Provider,Latitude", "# ACC,TimeUS,AccX,AccY,AccZ", "# GYR,TimeUS,GyrX,GyrY,GyrZ"],
        ["ACC,TimeUS,x,y,z", "GYR,TimeUS,x,y,z"],
        [
            "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns",
            "FMT, 1, 23, ACC, Qfff, TimeUS,AccX,AccY,AccZ",
            "FMT, 2, 23, GYR, Qfff, TimeUS,GyrX,GyrY,GyrZ",
        ],
        ["kind of reading,TimeUS,x,y,z"],
    ],
)
def test_kinds_of_record_are_joined(motion, csv_lines, save, head):
    acc, gyr = (
        csv_lines("", [tag] * 250, np.arange(250) * 20_000, values)[1:]
        for tag, values in (("ACC", motion.acc), ("GYR", motion.gyr))
    )
    mixed = [line for k in range(0, 250, 50) for line in acc[k : k + 50] + gyr[k : k + 50]]
    motion.assert_read(io.read(save(head + mixed), need=("gyr", "acc")))


@pytest.mark.parametrize("rows", [6, 250])
@pytest.mark.parametrize("gap", ["", ",,,,,,"])
@pytest.mark.parametrize(
    "notes",
    [
        [f"Note {k}: the strap slipped at {k}.5 s" for k in range(80)],
        [",12.5,3.1,900.2,0.1,0.2,0.3"],
        ["622.5,12.5,3.1,900.2,0.1,0.2,0.3"],
        ["Checked by AB,,,,,,", "", "Peak,12.5,3.1,9.2,0.1,0.2,0.3", "n,250"],
        ["trial,score", *(f"{k},{k / 7}" for k in range(3))],
    ],
)
def test_notes_under_a_table_are_reported_and_left(motion, plain, save, rows, gap, notes):
    recording = io.read(save([*plain[: rows + 1], gap, *notes]))
    motion.assert_read(recording, slice(rows))
    assert f"under the table, first line {rows + 3}" in recording.assumptions[0]


def test_an_empty_row_does_not_end_a_table_that_goes_on(motion, plain, save):
    for place in (249, 200, 5):
        plain.insert(place, "")
    motion.assert_read(io.read(save(plain)))


def test_the_limits_are_exact(motion, plain, save):
    def table(columns):
        return StringIO((",".join("1" * columns) + "\n") * 2)

    assert len(io.read_table(table(limits.COLUMNS)).columns) == limits.COLUMNS
    with pytest.raises(ValueError, match="10,001 columns"):
        io.read_table(table(limits.COLUMNS + 1))
    motion.assert_read(io.read(save(["# a"] * (limits.HEADER_LINES - 1) + plain)))
    with pytest.raises(ValueError, match="1,001 lines above"):
        io.read(save(["# a"] * limits.HEADER_LINES + plain))
