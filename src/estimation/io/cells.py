"""Cells of text as numbers, in the spellings of different programs and locales."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "-nan(ind)", "<na>"]
)
_TIDY = str.maketrans({"−": "-", "–": "-", "’": "'"})
_PLAIN_NUMBER = re.compile(r"[-+]?\d{1,30}([.,]\d{1,60})?([eE][-+]?\d{1,3})?")
_NUMBER = re.compile(
    r"[-+]?(\d[\d.,']*( \d{3}[\d.,]*)*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.I
)
_NEGATIVE = re.compile(r"\((\d[\d.,eE+-]*)\)|(\d[\d.,eE+-]*)-")  # as spreadsheets can format them
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


def split(line: str, separator: str | None) -> list[str]:
    """Split a line into trimmed cells. A `separator` of None means any run of spaces."""
    if '"' in line:
        try:
            reader = csv.reader(
                [line.strip(" \r\n")], delimiter=separator or " ", skipinitialspace=True
            )
            return [cell.strip() for cell in next(reader)]
        except csv.Error:
            pass
    return [cell.strip() for cell in line.split(separator)]


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TIDY)
    cell = cell.lstrip("'=").strip('"')
    if cell.endswith((")", "-")) and (negative := _NEGATIVE.fullmatch(cell)):
        return "-" + (negative[1] or negative[2])
    return cell


def is_number(cell: str) -> bool:
    if _PLAIN_NUMBER.fullmatch(cell):
        return True
    if len(cell) > 100 or cell.endswith(",") or not _NUMBER.fullmatch(_tidy(cell)):
        return False
    return any(to_number(cell, mark) is not None for mark in ".,")


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def to_number(cell: str, decimal: str) -> float | None:
    """The value of a cell: NaN if it is marked as missing, None if it is unreadable."""
    if is_missing(cell):
        return math.nan
    cell = _tidy(cell)
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(r"[^-+\d" + decimal + "]", "", cell)
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return None


def check_points(rows: list[list[str]], source: str) -> None:
    """Raise if every point could group thousands, in counts that run from 987 to 1.012."""
    pointed = (cell for row in rows for cell in row if "." in cell and is_number(cell))
    if not all(map(_GROUPED[","].fullmatch, pointed)):
        return
    for column in zip(*rows, strict=False):
        grouped = next(filter(_GROUPED[","].fullmatch, column), None)
        if grouped and any(re.fullmatch(r"-?\d{3}", cell) for cell in column):
            raise ValueError(
                f"{source}: the point in {grouped!r} could mark decimals or thousands; "
                "pass --decimal . or --decimal ,"
            )


def decimal_mark(cells: Iterable[str], source: str) -> str:
    """Decide the decimal mark from numeric cells, or raise if 1,234 could be read both ways."""
    votes = {".": 0, ",": 0}
    doubtful = ""
    for cell in map(_tidy, cells):
        for mark, other in (".,", ",."):
            if mark in cell and not _GROUPED[other].fullmatch(cell):
                votes[mark] += 1
            elif cell.count(mark) > 1:
                votes[other] += 1
            elif mark == "," and mark in cell:
                doubtful = cell
    if doubtful and not any(votes.values()):
        raise ValueError(
            f"{source}: the comma in {doubtful!r} could mark decimals or thousands; "
            "pass --decimal , or --decimal ."
        )
    return "," if votes[","] > votes["."] else "."
