from pathlib import Path

import numpy as np
import pytest

from estimation import io
from estimation.cli.main import main
from estimation.models import hand


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def invoke(line):
        with pytest.raises(SystemExit) as stop:
            main(["hand", *line.split()])
        return stop.value.code, *capsys.readouterr()

    return invoke


@pytest.fixture(scope="module")
def glove():
    return hand.simulate(seed=5)


def write_sensor(path, glove, index, order=(0, 1, 2)):
    gyr, acc = (x[:, index][:, order] for x in (glove.gyr, glove.acc))
    io.write_table(path, {"t": glove.t, "gyr": gyr, "acc": acc})


def test_a_simulated_glove_goes_to_angles_events_and_a_replay(run):
    assert run("simulate --out glove.csv")[0] == 0
    code, out, _ = run("track glove.csv --out hand.csv --events e.csv --replay r.html --causal")
    assert code == 0 and "lever arm" in out
    truth, found = io.read_table("glove.csv"), io.read_table("hand.csv")
    assert np.abs(found.vector("pos") - truth.vector("true_wrist")).mean() < 0.001
    assert np.abs(found["dip_flexion"] - truth["true_dip_flexion"]).max() < np.radians(3)
    assert len(io.read_table("e.csv")) == 10 and '"distal"' in Path("r.html").read_text()


def test_separate_files_with_other_axes_units_and_clocks(run, glove):
    for index, name in enumerate("abc"):
        write_sensor(f"{name}.csv", glove, index, order=(1, 2, 0))
    y_up = 1000 * glove.position[::2, [0, 2, 1]] * [1, 1, -1]
    io.write_table("m.csv", {"t": glove.t[::2] + 40, "X (mm),Y (mm),Z (mm)": y_up})
    line = "track a.csv --finger b.csv c.csv --axes z,y --marker m.csv --up y --out o.csv --causal"
    assert "one clock" in run(line)[2]
    code, _, err = run(f"{line} --sync")
    assert code == 0 and float(err.split("added ")[1].split()[0]) == pytest.approx(-40, abs=0.03)
    found = io.read_table("o.csv")
    assert np.nanmean(np.abs(found.vector("tip") - glove.joints[:, -1])) < 0.008


def test_one_bad_file_does_not_stop_the_rest(run, glove):
    write_sensor("bare.csv", glove, 0)
    columns = {"t": glove.t, "gyr": glove.gyr[:, 0], "acc": glove.acc[:, 0]}
    io.write_table("good.csv", columns | {"marker": 100 * glove.position})
    code, _, err = run("track bare.csv good.csv --out results --position-unit cm --causal")
    assert code == 1 and "bare.csv has no pos_x" in err
    found = io.read_table("results/good.csv")
    assert np.abs(found.vector("pos") - glove.joints[:, 0]).mean() < 0.002
    assert found["rejected"][glove.reflected].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--marker m.csv --out m.csv", "input"),
        ("--out o.csv --replay o.csv", "different files"),
        ("--out o.csv --events e.csv", "--finger"),
        ("--out o.csv --finger one two", "no one sensor"),
        ("--out o.csv --axes x,-x", "two different axes"),
        ("--out o.csv --sync", "--marker"),
        ("--out o.csv --position a,b", "three columns"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(run, glove, options, message):
    write_sensor("a.csv", glove, 0)
    Path("m.csv").write_text("kept")
    code, _, err = run(f"track a.csv {options}")
    assert code == 1 and message in err.splitlines()[-1]
    assert Path("m.csv").read_text() == "kept" and not Path("o.csv").exists()
