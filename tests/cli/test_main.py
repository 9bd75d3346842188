import subprocess
import sys
from importlib import metadata
from types import SimpleNamespace

import pytest
import typer

from estimation.cli.main import main


@pytest.fixture
def run(monkeypatch, capsys):
    def fail():
        raise ValueError("two\nlines \x1b[31m")

    def broken():
        raise ImportError("no such module")

    group = typer.Typer()
    group.command("fit")(lambda: print("fitted"))
    loaders = {"fail": lambda: fail, "group": lambda: group, "broken": broken}
    entries = [SimpleNamespace(name=name, load=load) for name, load in loaders.items()]
    monkeypatch.setattr(metadata, "entry_points", lambda group: entries)

    def invoke(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return stop.value.code, *capsys.readouterr()

    return invoke


def test_a_mistake_is_one_clean_line(run, monkeypatch):
    assert run("fail") == (1, "", "error: two lines ?[31m\n")
    monkeypatch.setenv("ESTIMATION_TRACEBACK", "1")
    with pytest.raises(ValueError, match="two"):
        main(["fail"])


def test_a_broken_command_spoils_no_other(run):
    code, out, _ = run("--help")
    assert code == 0 and "Unavailable" in out and "group" in out
    assert run("group", "fit") == (0, "fitted\n", "")
    code, _, err = run("broken", "file", "--flag")
    assert code == 1 and "failed to load: no such module" in err


def test_help_inspect_and_convert_never_import_jax(tmp_path):
    (tmp_path / "a.csv").write_text("t,ax,ay,az\n0,0,0,9.8\n0.01,0,0,9.8\n")
    script = """
import sys
from estimation.cli.main import main
for line in ("--help", "inspect a.csv", "convert a.csv --out b.csv"):
    try:
        main(line.split())
    except SystemExit as stop:
        assert stop.code == 0
assert not {"jax", "scipy", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "b.csv").read_text().startswith("t,acc_x,acc_y,acc_z\n0.0,0,0,9.8\n")
