import gzip
import random
from io import StringIO

import numpy as np
import pytest

from estimation import io
from estimation.io import limits

TIMES = [
    ("Time (s)", lambda t: t + 3.5),
    ("timestamp [ms]", lambda t: t * 1e3 + 1.7e12),
    ("time_us", lambda t: (np.round(t * 1e6) + 2**32 - 2e6) % 2**32),
    ("Timestamp", lambda t: np.round(t * 1e9).astype(np.int64) + 1_700_000_000 * 10**9),
    ("millis", lambda t: np.round(t * 1e3).astype(int)),
    ("Date", lambda t: np.datetime64("2024-01-31T23:59:58") + np.round(t * 1e3).astype("m8[ms]")),
]


def restyle(motion, rng):
    """One recording, in a random mix of the ways in which programs save it."""
    time_name, stamps = rng.choice(TIMES)
    acc_unit, acc_scale = rng.choice([("m/s²", 1), ("g", 9.80665), ("mg", 9.80665e-3)])
    gyr_unit, gyr_scale = rng.choice([("rad/s", 1), ("°/s", np.pi / 180), ("dps", np.pi / 180)])
    acc_name = rng.choice(["acc_{}", "Accelerometer {}", "a{}", "Accel{}", "{}-accel"])
    gyr_name = rng.choice(["gyr_{}", "Gyroscope {}", "g{}", "Angular Velocity {}", "w{}"])
    columns = [(time_name, "", stamps(motion.t)), ("Temperature", "°C", np.full(250, 21.5))]
    for index, axis in enumerate("xyz"):
        columns.append((acc_name.format(axis), acc_unit, motion.acc[:, index] / acc_scale))
        columns.append((gyr_name.format(axis), gyr_unit, motion.gyr[:, index] / gyr_scale))
    columns += rng.sample([("Note", "", np.full(250, "left foot")), ("Spare", "", [""] * 250)], 1)
    rng.shuffle(columns)
    separator = rng.choice([",", ";", "\t", "|", ", "])
    quote = rng.choice(["", '"'])
    decimal = rng.choice(".,") if "," not in separator or quote else "."
    number = rng.choice(["{:.8f}", "{:.15E}"])
    case = rng.choice([str, str.upper, str.lower])

    def cell(value):
        return number.format(value).replace(".", decimal) if isinstance(value, float) else value

    if rng.random() < 0.5:
        rows = [[case(name) for name, _, _ in columns], [unit for _, unit, _ in columns]]
    else:
        rows = [[case(f"{name} ({unit})" if unit else name) for name, unit, _ in columns]]
    body = [list(map(cell, row)) for row in zip(*(c[2] for c in columns), strict=True)]
    end = rng.choice(["", separator])
    lines = [separator.join(f"{quote}{c}{quote}" for c in row) + end for row in rows + body]
    for filler in rng.sample(["", separator * 8, "# paused"], rng.randrange(3)):
        lines.insert(rng.randrange(2, len(lines)), filler)
    lines[:0] = rng.choice([[], ["Walk 3, left side", ""], [f"Trial{separator}7", "// v1.2"]])
    newline = rng.choice(["\n", "\r\n", "\r"])
    text = newline.join(lines) + rng.choice(["", newline, newline + lines[-9][:15]])
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


@pytest.mark.parametrize("seed", range(60))
def test_any_style_gives_the_same_recording(motion, tmp_path, seed):
    path = tmp_path / "imu.csv"
    path.write_bytes(restyle(motion, random.Random(seed)))
    motion.assert_read(io.read(path))


@pytest.mark.parametrize("seed", range(60))
def test_damage_gives_a_recording_or_a_message(motion, tmp_path, seed):
    rng = random.Random(seed)
    content = bytearray(restyle(motion, rng)[: rng.choice([60, 400, 4000])])
    for _ in range(rng.randrange(1, 12)):
        at = rng.randrange(len(content))
        content[at : at + rng.randrange(9)] = rng.choice([b'"', b"\n", b",", rng.randbytes(4)])
    path = tmp_path / "imu.csv"
    path.write_bytes(content)
    try:
        recording = io.read(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert np.all(np.diff(recording.t) > 0)


@pytest.mark.parametrize("cut", [1, 4, 9, 12, 40])
def test_a_cut_off_last_line_is_dropped(motion, plain, cut):
    recording = io.read(StringIO("\n".join(plain)[:-cut]))
    motion.assert_read(recording, slice(-1))
    assert "cut off" in recording.assumptions[0]


def test_damaged_lines_are_named_and_the_rest_kept(motion, plain, save):
    plain[10] = plain[10][:25]
    plain[20] += ",7"
    plain[30] = plain[0]
    plain.append("Total,1,2,3,4,5,6")
    recording = io.read(save(plain))
    motion.assert_read(recording, np.delete(np.arange(250), [9, 19, 29]))
    assert "3 line(s)" in recording.assumptions[0] and "line 21" in recording.assumptions[0]
    assert "line 11" in recording.assumptions[1]


def test_cells_in_many_spellings():
    table = io.read_table(StringIO('a;b;c\n1.234,5;−2;"x;\ny"\n#DIV/0!;n/a;z\n;１,５;\n0,5;2;w\n'))
    np.testing.assert_array_equal(table["b"], [-2, 1.5, 2])
    np.testing.assert_array_equal(table["a"], [1234.5, np.nan, 0.5])
    assert table["c"].tolist() == ["x; y", "", "w"]


def test_negative_numbers_and_brackets_as_spreadsheets_format_them():
    table = io.read_table(StringIO("a（ms）,b\n(1.5),2\n3,4.25-\n"))
    assert table.stack(["a", "b"]).tolist() == [[-0.0015, 2], [0.003, -4.25]]


def test_an_ambiguous_comma_asks():
    text = "a;b\n1,234;5\n2,500;6\n"
    with pytest.raises(ValueError, match="--decimal"):
        io.read_table(StringIO(text))
    assert io.read_table(StringIO(text), decimal=",")["a"][0] == 1.234
    assert io.read_table(StringIO(text), decimal=".")["a"][0] == 1234


def test_an_ambiguous_point_asks():
    text = "a;b\n987;5\n1.012;6\n"
    with pytest.raises(ValueError, match="--decimal"):
        io.read_table(StringIO(text))
    assert io.read_table(StringIO(text), decimal=",")["a"][1] == 1012


def test_decimal_commas_between_commas_are_refused(plain, save):
    with pytest.raises(ValueError, match="header names 7 columns"):
        io.read(save([line.replace(".", ",") for line in plain]))


def test_spaces_and_compression(motion, plain, tmp_path):
    path = tmp_path / "imu.txt.gz"
    path.write_bytes(gzip.compress("\n".join(x.replace(",", "   ") for x in plain).encode()))
    motion.assert_read(io.read(path))


def test_a_file_of_many_blocks_keeps_its_line_numbers():
    rows = [f"{k},{k / 8},0.123456789012345" for k in range(60_000)]
    rows[50_000] = "50000,oops,1"
    table = io.read_table(StringIO("\n".join(["k,v,w", *rows, ""])))
    np.testing.assert_array_equal(table["k"], np.arange(60_000))
    assert np.isnan(table["v"]).sum() == 1
    assert "line 50002: 'oops'" in table.assumptions[0]


def test_table_lookup_units_and_time():
    text = (
        "Time (ms),Encoder (deg),pos_x_mm,pos_y_mm,pos_z_mm,v_m_s\n0,180,1,2,3,4\n20,90,4,5,6,7\n"
    )
    table = io.read_table(StringIO(text)).timed()
    assert table["t"].tolist() == [0, 0.02]
    assert table["encoder"][0] == 180
    assert table.si("encoder") == pytest.approx([np.pi, np.pi / 2])
    assert table.si("v").tolist() == [4, 7]
    assert table.vector("pos")[1] == pytest.approx([0.004, 0.005, 0.006])
    with pytest.raises(ValueError, match="did you mean 'pos_x_mm'"):
        table["pos_xx_mm"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"t,ax,ay,az\n", "no rows of numbers"),
        (bytes(range(32)) * 99, "binary file"),
        (b"\x80\x04K\x01.", "pickle"),
        (b"PK\x03\x04broken", "not a readable zip"),
        (b"\x1f\x8bbroken", "not a readable"),
        (b"1" * (2 * limits.LINE_CHARACTERS), "line above the limit"),
        (b"1," * (2 * limits.COLUMNS), "columns, above the limit"),
    ],
    ids=range(8),
)
def test_refusals_name_the_cause(tmp_path, content, cause):
    (tmp_path / "f.csv").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        io.read(tmp_path / "f.csv")


def test_the_size_limit_holds_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    (tmp_path / "f.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 10_000))
    with pytest.raises(ValueError, match="more than the limit"):
        io.read_table(tmp_path / "f.csv.gz")
