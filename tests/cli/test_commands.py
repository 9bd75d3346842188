from pathlib import Path

import numpy as np
import pytest

from estimation import io
from estimation.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def invoke(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return invoke


def write_spin(path, extra="note"):
    """Two seconds of rest, then turning about the vertical clipped at 250 deg/s, with one gap."""
    t = np.delete(np.arange(600), range(400, 450)) / 100
    rate = np.clip(400 * np.sin(3 * (t - 2)), -250, 250) * (t >= 2)
    columns = {"time_s": t, "ax,ay,az": np.tile([0, 0, 1], (550, 1)), extra: ["a"] * 550}
    io.write_table(path, columns | {"gx_dps,gy_dps,gz_dps": np.outer(rate, [0, 0, 1])})


def test_convert_writes_si_and_prints_assumptions(run):
    write_spin("a.csv")
    code, out, err = run("convert a.csv --out b.csv")
    assert (code, out) == (0, "") and "assumed g" in err
    table = np.genfromtxt("b.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "acc_x", "acc_y", "acc_z", "gyr_x", "gyr_y", "gyr_z")
    assert table["acc_z"][0] == 9.80665
    assert table["gyr_z"].max() == pytest.approx(np.radians(250))


def test_reader_options_settle_a_bare_file(run):
    Path("a.txt").write_text("0 1000 0\n0 1000 0\n")
    assert "--column" in run("convert a.txt --out b.csv")[2]
    assert run("convert a.txt --out b.csv --column acc=1,3,-2 --rate 4 --acc-unit mg")[0] == 0
    assert Path("b.csv").read_text().splitlines()[-1] == "0.25,0,0,-9.80665"


def test_one_bad_file_does_not_stop_the_rest(run):
    write_spin("x/a.csv")
    write_spin("y/a.csv")
    Path("bad.csv").touch()
    code, _, err = run("convert x/a.csv bad.csv y/a.csv --out results")
    assert code == 1 and "bad.csv is empty" in err and "1 of 3 files failed" in err
    assert sorted(path.name for path in Path("results").iterdir()) == ["x_a.csv", "y_a.csv"]


@pytest.mark.parametrize("line", ["x/a.csv --out x/a.csv", "x/a.csv --out x", "x --out x/a.csv"])
def test_no_input_is_overwritten(run, line):
    write_spin("x/a.csv")
    before = Path("x/a.csv").read_bytes()
    code, _, err = run(f"convert {line}")
    assert code == 1 and "also an input" in err
    assert Path("x/a.csv").read_bytes() == before


def test_inspect_finds_gaps_rest_and_saturation(run):
    write_spin("a.csv", extra="<script>")
    code, out, _ = run("inspect a.csv --out a.html")
    facts = dict(line.split(maxsplit=1) for line in out.splitlines()[1:])
    assert code == 0 and facts["rate"].startswith("100 Hz")
    assert facts["gaps"] == "1, 0.51 s in all; the longest is 0.51 s, 3.99 s after the start"
    assert facts["rest"].startswith("1, 1.99 s in all")
    assert facts["saturation"].startswith("gyr z:") and "4.363 rad/s" in facts["saturation"]
    page = Path("a.html").read_text()
    assert "&lt;script&gt;" in page and "<script>" not in page and "data:image/png" in page
