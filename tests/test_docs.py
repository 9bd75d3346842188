"""Every ```python block of the manual runs. The blocks of one page share a namespace."""

import importlib
import inspect
import re
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["arrays", "inertial", "learning", "evaluation", "io", "report", "cli", "native"]
CORE = ["estimation", *(f"estimation.{layer}" for layer in LAYERS)]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    module = types.ModuleType(f"example_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.chdir(tmp_path)
    for example in examples(page):
        exec(compile(example, page.name, "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:)([^)#\s]+)[^)]*\)", re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("package", CORE)
def test_the_reference_has_every_public_name_with_its_real_arguments(package):
    text, module = (ROOT / "docs" / "api.md").read_text("utf-8"), importlib.import_module(package)
    section = text.split(f"## `{package}`\n")[1].split("\n## ")[0]
    listed = re.findall(r"`(\w+)[(`]", section)
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            continue
        assert name in listed
        if arguments := re.search(rf"`{name}\(([^)]+)\)`", section):
            assert set(arguments[1].split(", ")) <= set(inspect.signature(value).parameters), name
