"""Finds the separator, header, units and first data row in the opening lines of a text file."""

import dataclasses
import itertools
import re
from collections import Counter

from .. import cells, limits, names
from ..sheet import unique_headers
from ..units import kind_of, split_rate, split_unit

COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|//|%)')  # but not a spreadsheet's #DIV/0!
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[\s,;]*', re.I)
_HEADER_LABEL = re.compile(r"\W*(header|column|field|channel|format|name)s?\W*", re.I)
_SAMPLE_ROWS = 30
_PREAMBLE_KEPT = 2**14


@dataclasses.dataclass(frozen=True)
class Layout:
    separator: str | None
    decimal: str
    headers: list[str]
    units: list[str]
    textual: list[bool]
    first_row: int  # the index of the first line of data
    cell_count: int  # in a complete row, with any empty cell after a trailing separator
    preamble: str


def is_blank(line: str) -> bool:
    return not line.strip(' \t\r\n,;|"\0\x1a')


def find_layout(lines: list[str], source: str, decimal: str | None = None) -> Layout:
    """Work out the layout from `lines`, which must reach into the data."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}")
    content = [i for i, line in enumerate(lines) if not is_blank(line)]
    if not content:
        raise ValueError(f"{source} is empty")
    if _DECLARED_SEPARATOR.fullmatch(lines[content[0]]):
        content = content[1:]  # the rows themselves are better evidence: files get saved again
    plain = [i for i in content if not COMMENT.match(lines[i])]
    separator = _separator([lines[i] for i in plain[-_SAMPLE_ROWS:]])
    for i in content[:: max(1, len(content) // 20)]:
        limits.check_columns(source, len(lines[i].split(separator)) - 1)
    rows = {i: cells.split(lines[i], separator) for i in plain}
    start, textual = _first_full_row(rows)
    if start is not None and (header := _late_header(lines, content, rows, start, separator)):
        start, textual = _first_full_row({i: row for i, row in rows.items() if i > header})
    if start is None:
        where = f" in its first {len(lines):,} lines" if len(lines) > limits.HEADER_LINES else ""
        raise ValueError(f"{source} has no rows of numbers{where}")
    if start > limits.HEADER_LINES:
        raise ValueError(
            f"{source} has {start:,} lines above the data; the limit is {limits.HEADER_LINES:,}"
        )
    body = [row for i, row in rows.items() if i >= start]
    cell_count = _commonest([len(row) for row in body])
    width = _commonest([len(_trimmed(row)) for row in body])
    above = [i for i in content if i < start]
    headers, units, header_lines = _headers(lines, above, separator, width)
    if headers and len(headers) < width:
        raise ValueError(
            f"{source}: the header names {len(headers)} columns, but line {start + 1} has "
            f"{width}; name every column, and do not use the separator as the decimal mark"
        )
    if separator is None and len(headers) > cell_count:
        raise ValueError(
            f"{source}: the header has {len(headers)} words for {cell_count} columns; "
            "use a separator other than spaces, or names without spaces"
        )
    if not headers:
        headers = [""] * max(len(_trimmed(row)) for row in body if len(row) == cell_count)
    first_row = header_lines[-1] + 1 if header_lines else start
    if decimal is None and any("," in "".join(row) for row in body):
        numeric = (cell for row in body for i, cell in enumerate(row) if i not in textual)
        marked = itertools.islice((c for c in numeric if "," in c or "." in c), 3000)
        decimal = cells.decimal_mark(filter(cells.is_number, marked), source)
    elif decimal is None and separator != ",":
        cells.check_points([row for row in body if len(row) == cell_count], source)
    limits.check_columns(source, len(headers))
    headers = unique_headers(headers)
    units += [""] * len(headers)
    return Layout(
        separator=separator,
        decimal=decimal or ".",
        headers=headers,
        units=[unit or split_unit(h)[1] for h, unit in zip(headers, units, strict=False)],
        textual=[index in textual for index in range(len(headers))],
        first_row=first_row,
        cell_count=cell_count,
        preamble="".join(lines[: header_lines[0] if header_lines else start])[:_PREAMBLE_KEPT],
    )


def _commonest(values: list[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _separator(lines: list[str]) -> str | None:
    def score(separator: str | None) -> tuple[int, float]:
        """The count and the share of numeric cells, in the lines that it splits."""
        rows = [cells.split(line[:2000], separator) for line in lines]
        found = [cell for row in rows if len(row) > 1 for cell in row if cell]
        count = sum(map(cells.is_number, found))
        return count, count / max(len(found), 1)

    scores = {separator: score(separator) for separator in ("\t", ";", "|", ",", None)}
    # Commas and spaces also occur inside cells, so the unmistakable separators go first.
    # A bar only counts if it explains most cells: it also joins lists within one.
    has_bars = scores["|"][1] > scores[","][1] and 2 * sum("|" in s for s in lines) > len(lines)
    best = max("\t;|" if has_bars else "\t;", key=scores.__getitem__)
    if scores[best][0] and 2 * scores[best][0] >= scores[","][0]:
        return best
    (_, comma_share), (_, space_share) = scores[","], scores[None]
    return None if space_share > (max(comma_share, 0.5) if comma_share else 0) else ","


def _first_full_row(rows: dict[int, list[str]]) -> tuple[int | None, set[int]]:
    """Return the first line that is shaped like the last ones, and the columns of text."""
    tail = list(rows.values())[-_SAMPLE_ROWS:]
    counts = [sum(map(cells.is_number, row)) for row in tail]
    if not any(counts):
        return None, set()
    typical = [row for row, count in zip(tail, counts, strict=True) if 2 * count > max(counts)]
    texts = Counter(i for row in typical for i, cell in enumerate(row) if cells.is_text(cell))
    values = Counter(i for row in typical for i, cell in enumerate(row) if cells.is_number(cell))
    textual = {index for index, count in texts.items() if count > values[index]}
    for index, row in rows.items():
        count = sum(map(cells.is_number, row))
        strays = sum(cells.is_text(cell) for i, cell in enumerate(row) if i not in textual)
        if 2 * count > max(counts) and strays <= count // 4:
            return index, textual
    return None, textual


def _late_header(
    lines: list[str], content: list[int], rows: dict[int, list[str]], start: int, mark: str | None
) -> int | None:
    """The header's line, if rows of settings or leftover samples come before any."""

    def is_header(index: int) -> bool:
        row = rows.get(index) or cells.split(lines[index], mark)
        return 2 * sum(map(cells.is_text, row)) > len(row) and _recognised(row) >= 3

    first = next(filter(is_header, (i for i in content[:-1] if i < start + _SAMPLE_ROWS)), None)
    return first if first is not None and first > start else None


def _header_cells(line: str, separator: str | None, width: int) -> list[str]:
    # Yost's logger writes a format string: "%int(ChipTimeUS),%float(RawGyroX),...".
    if fields := re.findall(r"%(?:int|float)\((\w+)\)", line, re.I):
        return fields
    line = re.sub(r'^(\s*"?)(#+(?![,;\t"])|//|%) *', r"\1", line).replace("\ufeff", "")
    own = _trimmed(cells.split(line, separator))
    if len(own) == width + 1 and _HEADER_LABEL.fullmatch(own[0]):
        return own[1:]
    if len(own) == width or (separator and len(own) > 1):
        return own
    others = [cells.split(line, other) for other in ",;\t"]
    others.append(re.split(r"\s{2,}", line.strip()))
    others.append(re.split(r"\s+(?![(\[])(?![^(\[]{0,20}[)\]])", line.strip()))
    return next((row for row in map(_trimmed, others) if len(row) == width), own)


def _is_unit_row(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    units = sum(bool(kind_of(cell)) or cell[0] + cell[-1] in ("()", "[]") for cell in filled)
    return 2 * units >= len(filled) > 0


def _recognised(row: list[str]) -> int:
    parts = map(split_unit, row)
    return sum(bool(names.channel(*part, "acc")) or names.is_time(*part) for part in parts)


def _headers(
    lines: list[str], above: list[int], separator: str | None, width: int
) -> tuple[list[str], list[str], list[int]]:
    """Return the names, the units, and the lines that they are on."""
    rows = {i: _header_cells(lines[i], separator, width) for i in above[-30:]}
    wordy = {
        i: row
        for i, row in rows.items()
        if 2 * sum(cells.is_text(cell) and any(map(str.isalpha, cell)) for cell in row) >= width
        and (len(row) >= width or _recognised(row) > 1)
    }
    numbered = [i for i, row in rows.items() if len(row) >= width and not COMMENT.match(lines[i])]
    candidates = [i for i, row in wordy.items() if not _is_unit_row(row)] or list(wordy)
    if not candidates:
        candidates = [i for i in numbered if any(map(cells.is_text, rows[i]))][-1:]
    if not candidates:
        return [], [], []
    chosen = max(candidates, key=lambda i: (_recognised(rows[i]), i))
    headers, used = rows[chosen], [chosen]
    earlier = [i for i in rows if i < chosen]
    filled = [header for header in headers if header]
    if earlier and len(set(filled)) < len(filled) and len(groups := rows[earlier[-1]]) > 1:
        # Two levels, as in "Accelerometer,,,Gyroscope,," above "X,Y,Z,X,Y,Z".
        group = ""
        for index, header in enumerate(headers):
            group = (groups[index] if index < len(groups) else "") or group
            name, unit = split_unit(group)
            headers[index] = f"{name} {header} ({unit})" if unit else f"{group} {header}"
        used.insert(0, earlier[-1])
    units: list[str] = []
    for index in (i for i in rows if i > chosen):
        if all(split_rate(f"({cell})")[1] for cell in rows[index] if cell) and any(rows[index]):
            rates = itertools.zip_longest(headers, rows[index][: len(headers)])
            headers = [f"{header} ({rate})" if rate else header for header, rate in rates]
            used.append(index)
        elif not units and _is_unit_row(rows[index]):
            units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in rows[index]]
            units = ["" if cells.is_missing(unit) else unit for unit in units]
            used.append(index)
        elif index in wordy or (any(rows[index]) and set("".join(rows[index])) <= set("-=")):
            used.append(index)
    return headers, units, used
