"""Logs whose lines start with the kind of record, each kind under a header of its own."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable

from .. import cells
from .layout import COMMENT, is_blank

_TAGGED = re.compile(r'[\s#/%"]*([A-Za-z$][\w$]{0,39})"? ?([,;\t])(.*)')
_DECLARED = re.compile(r"FMT, *\d+, *\d+, *(\w+), *\w+, *(.*)")  # as ArduPilot lists its kinds


def tag_of(line: str) -> str:
    found = _TAGGED.match(line)
    return found[1] if found and not COMMENT.match(line) else ""


def header_of(line: str) -> tuple[str, str] | None:
    """The kind that a line describes, and the header for its rows."""
    if declared := _DECLARED.match(line):
        return declared[1], f"record,{declared[2].strip()}\n"
    if not (found := _TAGGED.match(line[:4000])):
        return None
    names = [name for name in cells.split(found[3], found[2]) if name]
    if len(names) < 2 or not all(map(cells.is_text, names)):
        return None
    return found[1], f"record{found[2]}{found[3].strip()}\n"


def is_log_of_records(lines: list[str]) -> bool:
    """Whether several kinds are described, and most of the other lines are of those kinds."""
    if not any(map(tag_of, lines[-3:])):
        return False
    described = [header_of(line) for line in lines]
    kinds = {found[0] for found in described if found}
    rows = [line for line, found in zip(lines, described, strict=True) if not found]
    tags = Counter(tag_of(line) for line in rows if line.strip() and not COMMENT.match(line))
    return len(kinds) > 1 and 2 * sum(tags[kind] for kind in kinds) > tags.total() > 0


def by_kind(blocks: Iterable[list[str]], notes: list[str]) -> dict[str, list[str]]:
    """Each kind's lines, under its header."""
    kinds: dict[str, list[str]] = {}
    strays = 0
    for line in itertools.chain.from_iterable(blocks):
        if (tag := tag_of(line)) in kinds and tag != "FMT":
            kinds[tag].append(line)
        elif found := header_of(line):
            kinds.setdefault(found[0], [found[1]])
        else:
            strays += not (is_blank(line) or COMMENT.match(line))
    if strays:
        notes.append(f"skipped {strays:,} line(s) of kinds that have no header")
    return {kind: lines for kind, lines in kinds.items() if len(lines) > 1}
