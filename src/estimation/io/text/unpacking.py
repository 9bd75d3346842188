"""Lines that wrap or label their cells, rewritten as plain rows."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from .layout import is_blank

_SAMPLE_LINES = 30
_MONITOR_STAMP = re.compile(r"(\d\d:\d\d:\d\d\.\d{3}) -> ")
_LABELLED = re.compile(
    r"(?<![^\s,;|])([^\W\d][\w.()\[\]/^°]{0,40}) ?[:=] {0,8}([-+]?[\d.]+(?:[eE][-+]?\d+)?|nan)"
)
_QUOTED_ROW = re.compile(r'\s*"((?:[^"]|"")*+)"[;,]*\s*')


class Unpacking(NamedTuple):
    """`header` is the line to put above the rewritten ones, if they name their own cells."""

    rewrite: Callable[[str], str]
    header: str | None = None


def find_unpacking(lines: list[str]) -> Unpacking | None:
    """Judge by the last of the opening lines, which lie among the data."""
    sample = [line[:4000] for line in lines if not is_blank(line)][-_SAMPLE_LINES:]

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(line)) for line in sample) > len(sample)

    if mostly(lambda line: len(_LABELLED.findall(line)) >= 3):
        return _labelled(sample, stamped=mostly(_MONITOR_STAMP.match))
    if mostly(_MONITOR_STAMP.match):
        return Unpacking(_monitor_stamp_as_cell)
    # A spreadsheet that expects semicolons takes a whole comma-separated row for one cell.
    if mostly(
        lambda line: len(re.findall("[,;\t]", _unquoted(line))) > 2 and _unquoted(line) != line
    ):
        return Unpacking(_unquoted)
    if mostly(lambda line: "," in line and line.count(";") and ";" not in line.rstrip("; \n")):
        return Unpacking(lambda line: re.sub(r"(?<!;);+ *$", "", line))
    return None


def _labelled(sample: list[str], *, stamped: bool) -> Unpacking | None:
    """Lines such as "ax:0.1 ay:0.2 az:9.8", as sketches print them for a serial plotter."""
    found = (tuple(name for name, _ in _LABELLED.findall(line)) for line in sample)
    names = Counter(labels for labels in found if len(labels) >= 3).most_common(1)[0][0]

    def rewrite(line: str) -> str:
        pairs, stamp = _LABELLED.findall(line), _MONITOR_STAMP.match(line)
        if tuple(name for name, _ in pairs) != names or (stamped and not stamp):
            return line.replace("\t", " ")  # one cell, to be reported as not a row
        values = [*([stamp[1]] if stamp and stamped else []), *(value for _, value in pairs)]
        return "\t".join(values) + "\n" * line.endswith("\n")

    if any(re.search(r"\d,\d", _MONITOR_STAMP.sub("", line)) for line in sample):
        return None  # decimal commas, or several values to a label
    return Unpacking(rewrite, "\t".join(["monitor time"] * stamped + list(names)) + "\n")


def _monitor_stamp_as_cell(line: str) -> str:
    """The Arduino serial monitor puts its own clock before every line, the header included."""
    if not (stamp := _MONITOR_STAMP.match(line)):
        return line
    rest = line[stamp.end() :]
    separator = next((mark for mark in "\t;," if mark in rest), " ")
    return ("monitor_time" if rest[:1].isalpha() else stamp[1]) + separator + rest


def _unquoted(line: str) -> str:
    inner = _QUOTED_ROW.fullmatch(line)
    return inner[1].replace('""', '"') + "\n" * line.endswith("\n") if inner else line
