import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from estimation import io
from estimation.cli import Reader, reader_options
from estimation.models.calibration import (
    CalibratedReader,
    Calibration,
    SensorModel,
    calibration_option,
)

SAMPLE = Path(__file__).with_name("sample_v1.json")
T = np.arange(50) / 100
COUNTS = {"acc": [32400, 33000, 38136], "gyr": [510, 500, 480]}


def write(path, **columns):
    rows = {k: np.tile(v, (50, 1)) if np.ndim(v) else np.full(50, v) for k, v in columns.items()}
    return io.write_table(path, {"t": T, **rows})


def run(*arguments):
    readers = []

    @reader_options
    @calibration_option
    def command(reader: Reader) -> None:
        readers.append(reader)

    app = typer.Typer()
    app.command()(command)
    CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return readers[0]


def test_the_option_calibrates_counts_from_files_and_streams(tmp_path):
    file, reader = write(tmp_path / "a.csv", **COUNTS, temp=30), run("--calibration", SAMPLE)
    recording, samples = reader.read(file), list(reader.stream(file.read_text().splitlines()))
    for acc, gyr in [(recording.acc[7], recording.gyr[7]), (samples[7].acc, samples[7].gyr)]:
        np.testing.assert_allclose(acc, [0, 1, 9.8])
        np.testing.assert_allclose(gyr, [0.01, 0, -0.02])
    assert recording.units == {"acc": "m/s2", "gyr": "rad/s"}
    assert reader.calibration().gyr.noise_density == 0.0002


def test_a_missing_thermometer_is_said(tmp_path, capsys):
    run("--calibration", SAMPLE).read(write(tmp_path / "a.csv", **COUNTS))
    assert "temperature drift is not corrected" in capsys.readouterr().err


def test_a_calibration_for_other_units_is_refused(tmp_path):
    with pytest.raises(ValueError, match="does not fit this recording"):
        run("--calibration", SAMPLE).read(write(tmp_path / "si.csv", acc=[0, 0, 9.8]))
    with pytest.raises(ValueError, match="--acc-unit raw"):
        run("--calibration", SAMPLE, "--acc-unit", "mg").read(
            write(tmp_path / "mg.csv", acc=[0, 0, 1000])
        )


def test_each_sensor_gets_its_own_file(tmp_path):
    file = write(tmp_path / "two.csv", trunk_acc=COUNTS["acc"], arm_acc=[0, 0, 1.0], temp=30)
    reader = run("--calibration", f"Trunk={SAMPLE}")
    both = reader.read_sensors(file)
    np.testing.assert_allclose(both["trunk"].acc[0], [0, 1, 9.8])
    for arm in (both["arm"], reader.read(file, sensor="arm")):
        np.testing.assert_allclose(arm.acc[0], [0, 0, 9.80665])
    with pytest.raises(ValueError, match="'leg'"):
        run("--calibration", f"leg={SAMPLE}").read_sensors(file)


def test_unmeasured_rows_stay_unmeasured():
    acc = np.array([[0, 0, 0], [np.nan] * 3, [0, 0, 10.0]])
    reader = CalibratedReader([Calibration(acc=SensorModel(bias=[0, 0, 0.2]))])
    result = reader.calibration().apply(io.Recording(t=T[:3], acc=acc))
    np.testing.assert_allclose(result.acc, [[0, 0, 0], [np.nan] * 3, [0, 0, 9.8]])


@pytest.mark.parametrize("name", ["all.json", "all.toml"])
def test_parts_combine_and_survive_saving(tmp_path, name):
    noise = Calibration(acc=SensorModel(noise_density=0.003), mag=SensorModel(bias=[1, 2, 3]))
    gyr = Calibration(gyr=SensorModel(bias=0.1), cov={"gyr": np.eye(12)}, warnings=("gyr: poor",))
    saved = Calibration.load(SAMPLE).updated(noise).updated(gyr).save(tmp_path / name)
    loaded = Calibration.load(saved)
    np.testing.assert_allclose(loaded.acc(COUNTS["acc"], temperature=30), [0, 1, 9.8])
    np.testing.assert_allclose(loaded.gyr([1, 1, 1]), 0.9)
    np.testing.assert_array_equal(loaded.cov["gyr"], np.eye(12))
    assert (loaded.acc.noise_density, loaded.gyr.noise_density) == (0.003, 0.0002)
    assert (loaded.raw, loaded.corrects) == (("acc",), ("acc", "gyr", "mag"))
    assert loaded.warnings == ("gyr: poor",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade"),
        ("estimation.calibration", "estimation.tuning", "its format is"),
        ('"bias_drift"', '"bias_drfit"', "did you mean bias_drift"),
        ("1000.0", "0", "gyr: scale cannot be zero"),
        ("400.0, ", "", "acc.scale"),
    ],
)
def test_a_damaged_file_names_its_fault(tmp_path, old, new, message):
    (tmp_path / "bad.json").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        Calibration.load(tmp_path / "bad.json")


def test_the_commands_import_nothing_heavy():
    code = (
        "import sys, estimation.models.calibration.cli.commands; "
        "import estimation.models.validation.cli.commands; "
        "print({'jax', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
