"""Each refusal that names an option is followed, through the command, to the right reading."""

import errno
import os
import shlex
import subprocess
import sys

import numpy as np
import pytest

from estimation import io
from estimation.cli.main import main

G = 9.80665
SI = "acc_*_m_s2,gyr_*_rad_s"
ROWS = np.arange(250)


@pytest.fixture
def follow(motion, tmp_path, capsys):
    def convert(path, *options):
        with pytest.raises(SystemExit) as stop:
            main(["convert", str(path), "--out", str(tmp_path / "out.csv"), *options])
        return stop.value.code, capsys.readouterr().err

    def run(path, advice, typed=None, tolerance=1e-5):
        """`typed` fills in what the advice leaves to the user."""
        code, message = convert(path)
        assert code == 1 and advice in message, message
        code, message = convert(path, *shlex.split(typed or advice))
        assert code == 0, message
        table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
        table[:, 0] -= table[0, 0]
        np.testing.assert_allclose(table, np.c_[motion.t, motion.acc, motion.gyr], atol=tolerance)

    return run


@pytest.mark.parametrize(
    ("header", "stamps", "advice", "typed"),
    [
        ("note", ["a"] * 250, "--rate HZ", "--rate 50"),
        ("tock", ROWS / 50, "--column t=NAME", "--column t=tock"),
        ("time", ROWS, "--rate HZ", "--rate 50"),
        ("time", ROWS, "--time-unit", "--time-unit 0.02"),
        ("time (s)", ROWS * 20, "--time-unit ms", None),
        ("time (us)", 1.7e12 + ROWS * 20, "--time-unit ms", None),
        ("time (s)", ROWS % 125 / 50, "--rate HZ", "--rate 50"),
        ("time", [f"noon+{k}" for k in ROWS], "--rate HZ", "--rate 50"),
        ("time", 20240305140700000 + ROWS * 10, "--rate HZ", "--rate 50"),
    ],
)
def test_time(follow, motion, csv_lines, save, header, stamps, advice, typed):
    follow(save(csv_lines(f"{header},{SI}", stamps, motion.acc, motion.gyr)), advice, typed)


@pytest.mark.parametrize(
    ("header", "acc_scale", "gyr_scale", "advice", "typed"),
    [
        (SI, 1 / G, 1, "--acc-unit g", None),
        (SI, 1000 / G, 1, "--acc-unit mg", None),
        ("acc_*_g,gyr_*", 1, 1, "--acc-unit m/s2", None),
        ("acc_*,gyr_*", 1000 / G, 1, "--acc-unit mg", None),
        ("acc_*,gyr_*", 1 / 0.3048, 1, "--acc-unit ft/s2", None),
        ("acc_*,gyr_*", 16384 / G, 1, "--acc-unit g/16384", None),
        ("acc_*,gyr_*", 300, 1, "size of one count in m/s2", f"--acc-unit {1 / 300}"),
        ("acc_*,gyr_* (spins)", 1, 1, "--gyr-unit", "--gyr-unit rad/s"),
        ("accelerometerAcceleration*,gyr_*", -1, 1, "--acc-unit=-m/s2", None),
        ("accelerometerAcceleration*,gyr_*", 1, 1, "--acc-unit=+m/s2", None),
        (SI, 1, 180 / np.pi, "--gyr-unit deg/s", None),
        ("acc_*,gyr_*_dps", 1, 1, "--gyr-unit rad/s", None),
        ("acc_*,gyr_*", 1, 16.4 * 180 / np.pi, "deg/s/16.4", "--gyr-unit deg/s/16.4"),
        ("acc_*,gyr_*", 1, 180e3 / np.pi, "mdps", "--gyr-unit mdps"),
        ("acc_*,gyr_*", 1, 30 / np.pi, "--gyr-unit", "--gyr-unit rpm"),
        (SI, 1, [1, 1, -1], '--column "gyr=gyr_x_rad_s,gyr_y_rad_s,-gyr_z_rad_s"', None),
        ("p*,r*", 1, 1, "--column acc=X,Y,Z", "--column acc=px,py,pz --column gyr=rx,ry,rz"),
    ],
)
def test_units_and_columns(
    follow, motion, csv_lines, save, header, acc_scale, gyr_scale, advice, typed
):
    lines = csv_lines(f"t,{header}", motion.t, motion.acc * acc_scale, motion.gyr * gyr_scale)
    follow(save(lines), advice, typed)


def test_a_clock_whose_guessed_unit_the_motion_contradicts(follow, motion, csv_lines, save):
    path = save(csv_lines(f"time,{SI}", ROWS * 4, motion.acc, motion.gyr))
    follow(path, "--time-unit", "--time-unit 0.005")


def test_a_force_in_g_that_points_down_by_the_files_own_orientation(
    follow, motion, csv_lines, save
):
    columns = motion.t, -motion.acc / G, motion.gyr, motion.quat
    follow(save(csv_lines("t,a*,g*,qw,q*", *columns)), "--acc-unit=-g")


def test_another_accelerometer_than_the_one_without_gravity(motion, csv_lines, save):
    path = save(csv_lines("t,free_acc_*,push_*", motion.t, motion.gyr / 9, motion.acc))
    with pytest.raises(ValueError, match="--column acc="):
        io.read(path, need=["acc"])
    recording = io.read(path, need=["acc"], columns={"acc": "push"})
    np.testing.assert_allclose(recording.acc, motion.acc, atol=1e-6)


def test_folders(follow, motion, plain, csv_lines, save):
    save(plain, "trials/one.csv")
    follow(save(plain, "trials/two.csv").parent, "--sensor NAME", "--sensor two")
    save(csv_lines("t,*", motion.t, motion.gyr), "halves/gyro.csv")
    t, acc = np.arange(500) / 50, np.tile(motion.acc, (2, 1))
    follow(save(csv_lines("t,*", t, acc), "halves/acc.csv").parent, "--no-check")


def test_the_decimal_mark(follow, motion, save):
    counts = np.c_[motion.t * 1e3, motion.acc * 1e6 / G, motion.gyr * 1e6].round()
    header = "t_ms;" + ";".join(
        f"{n}{a} (1e-6 {u})" for n, u in (("a", "g"), ("g", "rad/s")) for a in "xyz"
    )
    rows = [";".join([f"{row[0]:,.0f}", *(f"{cell:.0f}" for cell in row[1:])]) for row in counts]
    follow(save([header, *rows]), "--decimal .")


def test_inspect_into_a_closed_pipe_is_no_error(plain, save):
    read_end, write_end = os.pipe()
    os.close(read_end)
    command = [sys.executable, "-m", "estimation.cli", "inspect", save(plain), save(plain, "b.csv")]
    done = subprocess.run(command, stdout=write_end, stderr=subprocess.PIPE, timeout=100)
    os.close(write_end)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_full_disk_is_named_by_the_path(plain, save, tmp_path, monkeypatch, capsys):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(SystemExit):
        main(["convert", str(save(plain)), "--out", str(tmp_path / "out.csv")])
    assert f"{tmp_path / 'out.csv'}: cannot write it (No space" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["imu.csv"]
