"""Every experiment runs at its small size, and says whether its figures are simulated or real."""

import re
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
SCRIPTS = [
    path for kind in ("bench", "paper", "score") for path in sorted(FOLDER.glob(f"{kind}_*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_small_run(script, request, monkeypatch, tmp_path, capsys):
    arguments = [str(script), "--small"]
    if '"--data"' in script.read_text("utf-8"):
        arguments += ["--data", str(request.getfixturevalue("shared_data"))]
    monkeypatch.setattr(sys, "argv", arguments)
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert re.search(r"(?i)simulat|\breal\b", printed)
