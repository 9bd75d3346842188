import io as streams
import json
import os
import re
import select
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import io, learning
from estimation.cli.main import main
from estimation.models import orientation, validation
from estimation.models.orientation import tuning

CONFIGS = Path(__file__).parents[3] / "configs"
ONE = orientation.simulate(np.arange(1000) / 100)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    io.write_table("imu.csv", {"t": ONE.t, "gyr": ONE.gyr, "acc": ONE.acc, "mag": ONE.mag})

    def invoke(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return stop.value.code, *capsys.readouterr()

    return invoke


def columns(source, *names):
    table = np.genfromtxt(source, delimiter=",", names=True)
    return np.column_stack([table[name] for name in names or ("qw", "qx", "qy", "qz")])


def expected(causal=False, **options):
    return orientation.estimate(ONE.t, ONE.gyr, ONE.acc, ONE.mag, causal, **options)


def test_a_real_recording_is_within_two_degrees(run, shared_data):
    file = shared_data / "orientation/broad/02_undisturbed_slow_rotation_B.npz"
    assert run("orient --out q.csv", file)[0] == 0
    trial = np.load(file)
    errors = validation.orientation_errors(columns("q.csv"), trial["quat"])
    assert np.degrees(validation.summarize(errors.total[trial["movement"] > 0]).rms) < 2


def test_the_table_has_the_estimate(run):
    assert run("orient imu.csv --out q.csv --view")[0] == 0
    assert Path("q.csv").read_text().startswith("t,qw,qx,qy,qz,std_tilt_east,")
    result = expected()
    np.testing.assert_allclose(columns("q.csv"), result.quat, atol=1e-7)
    np.testing.assert_allclose(
        columns("q.csv", "std_heading")[:, 0] ** 2, result.cov[:, 2, 2], 1e-5
    )
    assert "<canvas" in Path("q.html").read_text("utf-8")


def test_ned_xyzw_and_euler_angles(run):
    assert run("orient imu.csv --out q.csv --causal --frame NED --xyzw --euler")[0] == 0
    assert Path("q.csv").read_text().startswith("t,qx,qy,qz,qw,")
    swap, result = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), expected(True)
    ned = swap * Rotation.from_quat(np.roll(result.quat, -1, axis=1))
    angles = Rotation.from_euler("ZYX", columns("q.csv", "yaw_deg", "pitch_deg", "roll_deg"), True)
    for written in (Rotation.from_quat(columns("q.csv", "qx", "qy", "qz", "qw")), angles):
        assert (written * ned.inv()).magnitude().max() < 1e-6
    free = columns("q.csv", "free_acc_x", "free_acc_y", "free_acc_z")
    np.testing.assert_allclose(free, swap.apply(np.array(result.free_acc)), atol=1e-6)


def test_a_method_takes_a_file_of_parameters_and_single_ones(run):
    Path("p.toml").write_text('format = "estimation.parameters"\nversion = 1\n[params]\ngain = 3.0')
    line = "orient imu.csv --out q.csv --method bachmann --params p.toml --set mag_weight=0.5"
    assert run(line)[0] == 0
    quat = expected(method=orientation.Bachmann(3.0, 0.5)).quat
    np.testing.assert_allclose(columns("q.csv"), quat, atol=1e-7)


def test_one_bad_file_does_not_stop_the_rest(run):
    Path("short.csv").write_text("".join(Path("imu.csv").read_text().splitlines(True)[:701]))
    Path("bad.csv").touch()
    code, _, err = run("orient imu.csv bad.csv short.csv --out results --no-mag")
    assert code == 1 and "1 of 3 files failed" in err and "heading is relative" in err
    assert [len(columns(f"results/{name}.csv")) for name in ("imu", "short")] == [1000, 700]


@pytest.mark.parametrize(
    "line, message",
    [
        ("imu.csv", "give --out"),
        ("imu.csv --out imu.csv", "also an input"),
        ("imu.csv - --out q.csv", "only input"),
        ("imu.csv --out q.csv --set gain=2", "no parameter 'gain'"),
        ("imu.csv --out q.csv --set latency", "NAME=NUMBER"),
        ("imu.csv --out q.csv --acc-unit g", "m/s"),
        ("untimed.csv --out q.csv", "--rate"),
    ],
)
def test_mistakes_give_one_line(run, line, message):
    io.write_table("untimed.csv", {"gyr": ONE.gyr, "acc": ONE.acc})
    code, _, err = run(f"orient {line}")
    assert code == 1 and message in err.splitlines()[-1] and not Path("q.csv").exists()


def test_standard_input_skips_a_malformed_line(run, monkeypatch):
    lines = Path("imu.csv").read_text().splitlines(True)
    monkeypatch.setattr(
        sys, "stdin", streams.StringIO("".join([*lines[:50], "1,x\n", *lines[50:]]))
    )
    code, out, err = run("orient -")
    assert code == 0 and "skipped line 51" in err
    np.testing.assert_allclose(columns(streams.StringIO(out)), expected(True).quat, atol=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("transport", ["udp", "serial"])
def test_live_estimates_arrive_row_by_row_and_reach_the_view(run, transport):
    header, *rows = Path("imu.csv").read_bytes().splitlines(True)[:6]
    master, slave = os.openpty()
    source = "udp:0" if transport == "udp" else f"serial:{os.ttyname(slave)}"
    command = [sys.executable, "-m", "estimation.cli", "orient", source, "--view"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([*command, "--method", "triad"], **pipes) as child,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
    ):
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+/", child.stderr.readline())[0]
            listening = child.stderr.readline() if transport == "udp" else ""

            def send(line):
                if transport == "udp":
                    sender.sendto(line, ("127.0.0.1", int(listening.rpartition(":")[2])))
                else:
                    os.write(master, line)

            # A serial port drops what came before it opened.
            while not select.select([child.stdout], [], [], 0.2)[0]:
                send(header + rows[0])
            assert child.stdout.readline().strip() == "t,qw,qx,qy,qz"
            written = [child.stdout.readline()]
            for row in rows[1:]:
                send(row)
                written.append(child.stdout.readline())
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(url + "state", timeout=30) as reply:
                state = json.load(reply)
        finally:
            child.kill()
            os.close(master)
            os.close(slave)
    quat = expected(method="triad").quat[:5]
    np.testing.assert_allclose(np.loadtxt(written, delimiter=",")[:, 1:], quat, atol=1e-6)
    np.testing.assert_allclose(state["quat"][0], quat[round(100 * state["t"])], atol=1e-6)


def test_the_demo_shows_the_student_t_ahead(run):
    code, out, _ = run("demo --out shown")
    totals = [float(line.split()[-3]) for line in out.splitlines()[2:8]]
    assert code == 0 and max(totals[1:3]) < totals[0] / 5 and max(totals[4:]) < totals[3] / 5
    assert Path("shown/report.html").read_text("utf-8").count("data:image/png") == 4


def test_the_study_ranks_the_default_first(run):
    assert run("montecarlo --trials 3 --out study", CONFIGS / "montecarlo/orientation.toml")[0] == 0
    table = np.genfromtxt(
        "study/trials.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    rmse = {name: table["rmse"][table["estimator"] == name].mean() for name in table["estimator"]}
    assert sorted(rmse, key=rmse.get)[:2] == ["smoother", "filter"] and rmse["filter"] < 2


def test_tuning_improves_bachmann_on_real_trials_it_has_not_seen(run, shared_data):
    line = "tune --out tuned.toml --epochs 4 --option seconds=55"
    assert run(line, CONFIGS / "tune/orientation_bachmann.toml")[0] == 0
    tuned = learning.load_params("tuned.toml", orientation.Bachmann())
    unseen = tuning.read_trials(shared_data / "orientation/broad")[1::2]

    def mean_rms(method):
        figures = []
        for _, (t, _, gyr, acc, mag), reference, scored in unseen:
            quat = orientation.estimate(t, gyr, acc, mag, method=method, check=False).quat
            errors = validation.orientation_errors(quat[scored], reference[scored])
            figures.append(validation.summarize(errors.total).rms)
        return np.mean(figures)

    assert mean_rms(tuned) < 0.7 * mean_rms("bachmann")
