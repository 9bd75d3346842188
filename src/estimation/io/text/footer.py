"""Finds where a table ends, if an empty row and someone's notes or sums follow it."""

import itertools
import math
import re

from .. import cells
from .layout import COMMENT, Layout, is_blank

_CELL = re.compile(r"[^\s,;|\"]+")
_LAST_LINES = 1000
_MOST_SUMMARY_ROWS = 10
_MOST_STEPS = 20  # by which a clock may advance across the empty row


def table_lines(lines: list[str]) -> list[str]:
    """Leave out what follows the paragraph that holds most of the numbers."""
    runs = [(blank, list(run)) for blank, run in itertools.groupby(lines, is_blank)]
    if len(runs) < 3:
        return lines
    counts = [sum(map(_weight, run)) for _, run in runs]
    best = counts.index(max(counts))
    if len(runs[best][1]) < 3 or 2 * counts[best] <= sum(counts):
        return lines
    return lines[: sum(len(run) for _, run in runs[: best + 1])]


def _weight(line: str) -> int:
    """The count of a line's numbers, unless it is prose."""
    found = _CELL.findall(line[:2000])
    count = sum(map(cells.is_number, found))
    return count if 2 * count >= len(found) else 0


def footer_start(lines: list[str], layout: Layout) -> int:
    """Of a file's last lines of data, the index of the empty one that ends the table."""
    first = max(0, len(lines) - _LAST_LINES)
    gaps = [
        index
        for index in range(first + 1, len(lines))
        if is_blank(lines[index]) and not is_blank(lines[index - 1])
    ]
    gaps = [gap for gap in gaps if not all(map(is_blank, lines[gap:]))]
    if not gaps:
        return len(lines)
    rows = {index: _numbers(lines[index], layout) for index in range(first, len(lines))}
    full = [(index, row) for index, row in rows.items() if row]
    for gap in gaps:
        above = [row for index, row in full if index < gap][-_MOST_SUMMARY_ROWS:]
        below = [row for index, row in full if index > gap]
        if len(above) > 1 and not _continues(above, below, is_only_gap=gap == gaps[0]):
            return gap
    return len(lines)


def _numbers(line: str, layout: Layout) -> list[float] | None:
    """The numbers of a line that has the shape of a row."""
    row = cells.split(line, layout.separator)
    width = len(layout.headers)
    if COMMENT.match(line) or len(row) < min(width, layout.cell_count) or any(row[width:]):
        return None
    values = [
        cells.to_number(cell, layout.decimal) if not is_text else _digits(cell)
        for cell, is_text in zip(row, layout.textual, strict=False)
    ]
    found = [value for value in values if value is not None]
    return found if len(found) == len(values) and not all(map(math.isnan, found)) else None


def _digits(cell: str) -> float:
    return math.inf if re.search(r"\d:\d", cell) else math.nan


def _continues(above: list[list[float]], below: list[list[float]], *, is_only_gap: bool) -> bool:
    if not below or len(below) > _MOST_SUMMARY_ROWS:
        return bool(below)
    clocks = []
    for *earlier, after in zip(*above, below[0], strict=False):
        steps = [b - a for a, b in itertools.pairwise(earlier)]
        if earlier[-1] == math.inf:  # a time of day
            clocks.append(after == math.inf)
        elif min(steps) >= 0 and 0 < max(steps) < 20 * sum(steps) / len(steps):
            clocks.append(0 <= after - earlier[-1] <= _MOST_STEPS * max(steps))
    # The first column that keeps rising is most likely the clock.
    return clocks[0] if clocks else not is_only_gap or len(below) > 3
