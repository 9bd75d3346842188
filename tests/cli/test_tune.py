import tomllib
from pathlib import Path

import pytest

from estimation.cli.main import main

TASK = """
from pathlib import Path
import numpy as np
import estimation as est

def squares(params, y):
    return (params["fit"]["mean"] - y) ** 2

def task(data: Path, times: float = 1.0):
    values = times * np.loadtxt(data)
    return est.learning.Task(params={"fit": {"mean": 1.0}}, loss=squares, examples=[values])
"""
CONFIG = 'version = 1\ntask = "mean.py:task"\n{}\n[options]\ndata = "values.txt"\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "study"
    folder.mkdir()
    (folder / "mean.py").write_text(TASK)
    (folder / "values.txt").write_text("2\n3\n7\n")
    monkeypatch.chdir(tmp_path)

    def run(*arguments, config="study/mean.toml", extra=""):
        (folder / "mean.toml").write_text(CONFIG.format(extra))
        with pytest.raises(SystemExit) as exit:
            main(["tune", str(config), *arguments])
        return exit.value.code, *capsys.readouterr()

    return run


def stored(path):
    return tomllib.loads(Path(path).read_text())["params"]


def test_the_shipped_config_recovers_its_simulation(run):
    code, out, _ = run(config=Path(__file__).parents[2] / "configs/tune/cart.toml")
    assert not code
    assert "validation loss" in out
    expected = {"drive": 0.5, "gps.scale": 2, "gps.dof": 4}
    assert stored("cart.tuned.toml") == pytest.approx(expected, rel=0.1)
    assert Path("cart.tuned.png").read_bytes().startswith(b"\x89PNG")


def test_paths_follow_the_config_and_options_override_it(run):
    extra = 'out = "best.toml"\noptimizer = {name = "sgd", learning_rate = 0.25}'
    assert not run("--option", "times=2", extra=extra)[0]
    assert stored("study/best.toml")["fit.mean"] == pytest.approx(8, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "extra", "message"),
    [
        ((), "epoch = 3", "did you mean epochs"),
        ((), "free.fit.mean = [2, 3]", "'fit.mean' must start strictly between"),
        ((), "start.fit.men = 3", "did you mean 'fit.mean'"),
        ((), 'optimizer.name = "adm"', "no optimizer 'adm'"),
        ((), 'optimizer.name = "adam"', "learning_rate"),
        (("--option", "time=2"), "", "did you mean 'times'"),
        (("--option", "times=many"), "", "option times: Input should be a valid number"),
        (("--option", "data=absent.txt"), "", "absent.txt"),
        (("--out", "study/mean.toml"), "", "also an input"),
        (("--out", "best.csv"), "", ".toml or .json"),
    ],
)
def test_mistakes_get_one_line_and_no_output(run, arguments, extra, message):
    code, _, error = run(*arguments, extra=extra)
    assert code == 1
    assert message in error
    assert len(error.splitlines()) == 1
    assert not list(Path().glob("*.*"))
