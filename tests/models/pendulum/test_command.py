import io as streams
import json
import os
import re
import socket
import urllib.request
from pathlib import Path

import numpy as np
import pytest

from estimation import io
from estimation.cli import options
from estimation.cli.main import main
from estimation.models import pendulum


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def invoke(line):
        with pytest.raises(SystemExit) as stop:
            main(["pendulum", *line.split()])
        return stop.value.code, *capsys.readouterr()

    return invoke


def write(path, truth, **extra):
    """The sensor's y is tangential, and its z points away from the pivot."""
    acc = np.c_[0.01 * np.sin(50 * truth.t), truth.acc[:, 0], -truth.acc[:, 1]]
    io.write_table(path, {"t": truth.t, "acc": acc, **extra})
    return Path(path).read_text().splitlines(keepends=True)


def read(source):
    return np.genfromtxt(source, delimiter=",", names=True)


def test_a_file_alone_gives_a_table_and_plots(run, swing):
    truth = swing()
    write("a.csv", truth)
    code, _, err = run("a.csv --view")
    assert code == 0 and "--axes=y,-z" in err and re.search(r"radius 0\.(29|30)\d ±", err)
    table = read("pendulum/a.csv")
    assert table.dtype.names == ("t", "angle", "angle_std", "rate", "rate_std")
    assert truth.error(table["angle"]) < 0.3
    assert re.search("(?s)<img.*<iframe", Path("pendulum/a.html").read_text("utf-8"))


def test_two_axes_in_g_and_a_bad_file_among_good_ones(run, swing):
    truth = swing()
    columns = {"time_ms": 1000 * truth.t, "radial (g),tangential (g)": truth.acc[:, ::-1] / 9.80665}
    io.write_table("two.csv", columns)
    Path("bad.csv").write_text("t,x\n0,1\n0.01,2\n")
    code, _, err = run("bad.csv two.csv --radius 0.3 --predict 0.05 --no-plots --out results")
    assert code == 1 and "1 of 2 files failed" in err
    table = read("results/two.csv")
    assert truth.error(table["angle"]) < 0.2
    assert np.abs(table["predicted_angle"][100:-5] - truth.angle[105:]).mean() < 0.01
    assert os.listdir("results") == ["two.csv"]


def test_a_hanging_link_is_not_taken_for_an_upright_one(run, swing):
    write("a.csv", swing(20, 1.6, hanging=True))
    code, _, err = run("a.csv --radius 0.3")
    assert code == 1 and "pass --hanging" in err


def test_turn_calibrates_raw_counts_for_keirs_method(run, swing):
    truth, turn = (
        swing(8, 0.5, centre=40, noise=0, t=np.arange(801) / 200),
        swing(0, spin=1.3, radius=0, noise=0),
    )
    for name, one in {"a.csv": truth, "turn.csv": turn}.items():
        io.write_table(name, {"t": one.t, "u,v": [500, 520] + one.acc * [30, 31]})
    line = "a.csv --axes u,v --turn turn.csv --method generalised --radius 0.3 --out b.csv"
    code, _, err = run(f"{line} --no-plots")
    assert code == 0 and "to 100 Hz" in err
    assert truth.error(read("b.csv")["angle"]) < 0.1


def test_second_sensor_on_the_pivot(run, swing):
    truth, base = swing(), 2 * np.sin(5 * swing().t)
    acc = truth.acc + base[:, None] * np.c_[np.cos(truth.angle), -np.sin(truth.angle)]
    columns = {"link_acc": np.c_[acc, 0 * base], "cart_acc": np.c_[base, 0 * base, 9.81 + 0 * base]}
    io.write_table("a.csv", {"t": truth.t} | columns)
    assert run("a.csv --sensor link --pivot cart --radius 0.3 --out b.csv --no-plots")[0] == 0
    assert truth.error(read("b.csv")["angle"]) < 0.1


def test_roll_and_pitch_of_a_planar_swing(run, swing):
    truth = swing()
    write("a.csv", truth)
    assert run("a.csv --spherical --radius 0.3 --out b.csv --view")[0] == 0
    assert truth.error(-read("b.csv")["roll"]) < 0.1
    assert np.abs(read("b.csv")["pitch"][50:-50]).max() < 0.003


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.csv --axes x,x", "--axes takes 2 of x, y and z"),
        ("a.csv --radius 30", "in metres"),
        ("a.csv --mounting much", "degrees"),
        ("a.csv --method piecewise", "needs --radius"),
        ("a.csv --method static --gyro y", "cannot be combined with --gyro"),
        ("a.csv --out a.csv", "also an input"),
        ("a.csv --gyro y", "no gyroscope"),
        ("a.csv --view --no-plots", "cannot be combined"),
        ("a.csv", "which axes lie in its plane"),
        ("-", "cannot be guessed"),
        ("- a.csv", "only input"),
    ],
)
def test_mistakes_get_one_line(run, swing, line, message):
    write("a.csv", swing(0, noise=0.005))
    code, _, err = run(line)
    errors = [text for text in err.splitlines() if not text.startswith("note:")]
    assert code == 1 and len(errors) == 1 and message in errors[0]


LIVE = "--axes y,-z --radius 0.3"


@pytest.fixture
def live(run, swing):
    """Lines of a recording, and the angles that they should give."""
    truth = swing(t=np.arange(60) / 100)
    return write("a.csv", truth), pendulum.estimate(truth.t, truth.acc, causal=True).angle


def test_standard_input_answers_each_line_and_feeds_the_view(run, live, monkeypatch, capsys):
    (lines, expected), seen = live, {}

    def typed():
        url = re.search(r"http://127\.0\.0\.1:\d+/", capsys.readouterr().err)[0]
        yield from lines[:31]
        seen["rows"] = len(read("b.csv"))
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{url}state"
        ) as page:
            seen["state"] = json.load(page)
        yield from ["0.295,oops,0,9\n", "0.296,0,1e9,9\n", *lines[31:]]

    monkeypatch.setattr("sys.stdin", typed())
    code, _, err = run(f"- {LIVE} --view --no-check --out b.csv")
    assert code == 0 and "skipped line 32" in err and "skipped the sample at t = 0.296" in err
    np.testing.assert_allclose(read("b.csv")["angle"], expected, atol=1e-6)
    assert seen["rows"] == 30
    assert 2 * np.arcsin(seen["state"]["quat"][0][2]) == pytest.approx(expected[29], abs=1e-6)


@pytest.fixture
def interrupt_after_the_rows(monkeypatch):
    """As if by Ctrl-C, since neither UDP nor a serial port ever ends."""
    write_row = io.RowWriter.write

    def write_then_stop(self, *values):
        write_row(self, *values)
        if values[0] == 0.59:
            raise KeyboardInterrupt

    monkeypatch.setattr(io.RowWriter, "write", write_then_stop)


@pytest.mark.usefixtures("interrupt_after_the_rows")
def test_udp(run, live, monkeypatch):
    def send_when_listening(message):
        if message.startswith("listening on udp:127.0.0.1:"):
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
                port = int(message.rpartition(":")[2])
                sender.sendto("".join(live[0]).encode(), ("127.0.0.1", port))

    monkeypatch.setattr(options, "note", send_when_listening)
    code, out, _ = run(f"udp:0 {LIVE}")
    assert code == 0
    np.testing.assert_allclose(read(streams.StringIO(out))["angle"], live[1], atol=1e-6)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
@pytest.mark.usefixtures("interrupt_after_the_rows")
def test_serial(run, live, monkeypatch):
    serial, (device, port) = pytest.importorskip("serial"), os.openpty()
    open_port = serial.Serial

    def open_then_send(name, baud):
        opened = open_port(name, baud, timeout=5)
        os.write(device, "".join(live[0]).encode())
        return opened

    monkeypatch.setattr(serial, "Serial", open_then_send)
    code, out, _ = run(f"serial:{os.ttyname(port)} {LIVE}")
    os.close(device)
    os.close(port)
    assert code == 0
    np.testing.assert_allclose(read(streams.StringIO(out))["angle"], live[1], atol=1e-6)
