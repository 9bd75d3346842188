"""Reads delimited text a block at a time: NumPy's parser for clean blocks, Python for the rest."""

import contextlib
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from .. import cells, limits
from ..sheet import Sheet
from . import footer, records
from .decoding import LEGACY, detect_encoding
from .layout import COMMENT, Layout, find_layout, is_blank
from .unpacking import find_unpacking

_BLOCK_CHARACTERS = 2**19
_BAD_SHARE = 0.2
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|summe|mean|average|avg|min|max|std)s?:?", re.I)


def read_delimited(
    file: IO[bytes], source: str, *, encoding: str | None = None, decimal: str | None = None
) -> dict[str, Sheet]:
    """One table, named "", or one for each kind of record."""
    head = file.read(2**16)
    detected = detect_encoding(head, source, encoding)
    file.seek(0)
    notes = []
    if detected == LEGACY and encoding is None:
        notes.append(f"the text is not UTF-8; assumed {LEGACY} (--encoding sets it)")
    with io.TextIOWrapper(file, encoding=detected, errors="replace") as text:
        blocks = _blocks(text, source)
        first = next(blocks, [])
        blocks = itertools.chain([first], blocks)
        if not records.is_log_of_records(first[: 2 * limits.HEADER_LINES]):
            return {"": parse_blocks(blocks, source, decimal, notes)}
        tables = {}
        for kind, lines in records.by_kind(blocks, notes).items():
            with contextlib.suppress(ValueError):  # some kinds hold only text, or lists
                tables[kind] = parse_blocks(iter([lines]), source, decimal, list(notes))
    if not tables:
        raise ValueError(f"{source} has no kind of record with rows of numbers")
    return tables


def _blocks(text: IO[str], source: str) -> Iterator[list[str]]:
    size = 0
    while block := text.read(_BLOCK_CHARACTERS):
        rest = text.readline(limits.LINE_CHARACTERS)
        block += rest
        size += len(block)
        limits.check_size(source, size, limits.FILE_BYTES)
        block = block.replace("\0", "")
        lines = block.splitlines(keepends=True)
        if len(lines) != block.count("\n"):  # it also splits at form feeds and the like
            lines = io.StringIO(block).readlines()
        if max(map(len, lines), default=0) > limits.LINE_CHARACTERS:
            raise ValueError(
                f"{source} has a line above the limit of {limits.LINE_CHARACTERS:,} characters"
            )
        yield lines


def parse_blocks(
    blocks: Iterator[list[str]], source: str, decimal: str | None, notes: list[str]
) -> Sheet:
    head: list[str] = []
    for block in blocks:
        head += block
        if len(head) > limits.HEADER_LINES or sum(map(len, head)) > 8 * limits.LINE_CHARACTERS:
            break
    added = []
    if unpacking := find_unpacking(head[: limits.HEADER_LINES + 100]):
        added = [unpacking.header] if unpacking.header else []
        head = [*added, *map(unpacking.rewrite, head)]
        blocks = (list(map(unpacking.rewrite, block)) for block in blocks)
    layout = find_layout(footer.table_lines(head[: limits.HEADER_LINES + 100]), source, decimal)
    parser = _Parser(layout)
    parser.line -= len(added)
    held = head[layout.first_row :]
    for block in blocks:  # the last lines wait, since notes may be among them
        cut = max(0, len(held) + min(0, len(block) - limits.HEADER_LINES))
        parser.add(held[:cut])
        held = held[cut:] + block
    end = footer.footer_start(held, layout)
    parser.add(held[:end])
    if rest := [(n, line) for n, line in enumerate(held[end:], parser.line) if not is_blank(line)]:
        example = f"line {rest[0][0]}: {rest[0][1].strip()[:50]!r}"
        notes.append(f"left out {len(rest):,} line(s) under the table, first {example}")
    return parser.table(source, notes)


def _join_quoted(lines: list[str], first: int) -> Iterator[tuple[int, str]]:
    """Number the rows, joining the few lines of a quoted cell with line breaks in it."""
    start = 0
    while start < len(lines):
        end = start + 1
        if lines[start].count('"') % 2:
            closing = (i for i in range(end, min(end + 5, len(lines))) if lines[i].count('"') % 2)
            end = next(closing, start) + 1
        yield first + start, "".join(lines[start:end]).rstrip("\n").replace("\n", " ")
        start = end


class _Problems:
    """Counts one kind of problem and remembers its first example."""

    def __init__(self) -> None:
        self.count = 0
        self.first = ""

    def add(self, line: int, text: str) -> None:
        self.count += 1
        self.first = self.first or f"line {line}: {text.strip()[:50]!r}"


class _Parser:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.numeric = [i for i, is_text in enumerate(layout.textual) if not is_text]
        self.textual = [i for i, is_text in enumerate(layout.textual) if is_text]
        self.numbers: list[np.ndarray] = []
        self.texts: list[np.ndarray] = []
        self.line = layout.first_row + 1
        self.skipped, self.unreadable, self.short = _Problems(), _Problems(), _Problems()
        self.short_rows: list[int] = []
        self.rows = 0
        self.cut_off = ""

    def add(self, lines: list[str]) -> None:
        if lines and not lines[-1].endswith("\n") and self._is_cut_off(lines):
            self.cut_off = f"dropped line {self.line + len(lines) - 1}, the last: it is cut off"
            lines = lines[:-1]
        if not lines:
            return
        try:
            numbers, texts = self._parse_clean(lines)
        except ValueError:
            numbers, texts = self._parse_any(lines)
        self.numbers.append(numbers)
        self.texts.append(texts)
        self.rows += len(numbers)
        self.line += len(lines)

    def _is_cut_off(self, lines: list[str]) -> bool:
        *before, last = (cells.split(line, self.layout.separator) for line in lines[-40:])
        before = [row for row in before if len(row) == self.layout.cell_count]
        if is_blank(lines[-1]) or not before:
            return False
        if len(last) < self.layout.cell_count:
            return True
        others = [row[-1] for row in before]
        if not all(map(cells.is_number, others)):
            return False

        def tail(cell: str) -> int:
            return len(re.sub(r"^[^.,]*", "", cell))

        shortened = len(others) >= 5 and tail(last[-1]) < min(map(tail, others))
        return shortened or not cells.is_number(last[-1])

    def _parse_clean(self, lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
        separator, count = self.layout.separator, self.layout.cell_count
        if len(self.numeric) == count and self.layout.decimal == "." and not is_blank(lines[0]):
            with contextlib.suppress(ValueError):  # the commonest case needs no look at the lines
                numbers = np.loadtxt(lines, float, None, separator, ndmin=2)
                if numbers.shape[1] == count:
                    return numbers, np.empty((len(numbers), 0), object)
        widths = {line.count(separator) + 1 if separator else len(line.split()) for line in lines}
        width = len(self.layout.headers)
        text = "".join(lines).rstrip("\n") + "\n"
        # Cells past the header must all be empty, and some column must hold numbers.
        spare = count > width and not all(
            line.rstrip(" \n").endswith((separator or "") * (count - width)) for line in lines
        )
        if widths != {count} or count < width or spare or not self.numeric or not text.strip():
            raise ValueError("uneven rows")

        def load(source: Iterable[str], columns: list[int], dtype: type) -> np.ndarray:
            return np.loadtxt(
                source, dtype, None, separator, usecols=columns, ndmin=2, quotechar='"'
            )

        if self.layout.decimal == ",":
            text = text.replace(".", "!").replace(",", ".")  # a point may group thousands
        try:
            numbers = load(io.StringIO(text), self.numeric, float)
        except ValueError:
            if separator is None:
                raise
            for empty in (separator * 2, separator * 2, separator + "\n", "\n" + separator):
                text = text.replace(empty, f"{empty[0]}nan{empty[1]}")
            numbers = load(io.StringIO(text), self.numeric, float)
        if len(numbers) != len(lines) or np.isnan(numbers).all(axis=1).any():
            raise ValueError("empty rows")
        if not self.textual:
            return numbers, np.empty((len(numbers), 0), object)
        return numbers, np.frompyfunc(str.strip, 1, 1)(load(lines, self.textual, object))

    def _parse_any(self, lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
        layout, width = self.layout, len(self.layout.headers)
        numbers: list[list[float]] = []
        texts = []
        for number, line in _join_quoted(lines, self.line):
            if is_blank(line) or COMMENT.match(line):
                continue
            row = cells.split(line, layout.separator)
            is_short = len(row) < min(width, layout.cell_count)
            row += [""] * (width - len(row))
            values = [self._number(row[index]) for index in self.numeric]
            unreadable = values.count(None)
            is_summary = unreadable and _SUMMARY.fullmatch(row[0])
            if (
                any(row[width:])
                or is_summary
                or (unreadable and not any(v is not None and v == v for v in values))
            ):
                self.skipped.add(number, line)
                continue
            if is_short:
                self.short.add(number, line)
                self.short_rows.append(self.rows + len(numbers))
            for index, value in zip(self.numeric, values, strict=True) if unreadable else ():
                if value is None:
                    self.unreadable.add(number, row[index])
            numbers.append([math.nan if value is None else value for value in values])
            texts.append([row[index] for index in self.textual])
        return (
            np.array(numbers, float).reshape(len(numbers), len(self.numeric)),
            np.array(texts, object).reshape(len(numbers), len(self.textual)),
        )

    def _number(self, cell: str) -> float | None:
        if self.layout.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return cells.to_number(cell, self.layout.decimal)

    def table(self, source: str, notes: list[str]) -> Sheet:
        layout = self.layout
        if not self.rows:
            raise ValueError(f"{source} has no complete row of numbers")
        if self.skipped.count > max(5, _BAD_SHARE * self.rows):
            raise ValueError(
                f"{source}: {self.skipped.count:,} lines do not fit the {len(layout.headers)} "
                f"columns, first {self.skipped.first}"
            )
        # A few short rows have lost cells, anywhere. Many are a program's habit of leaving out
        # empty cells at the end.
        ragged = self.short.count > max(2, _BAD_SHARE * self.rows)
        kept = np.delete(np.arange(self.rows), self.short_rows) if self.short_rows else slice(None)
        columns = {}
        for indices, blocks in ((self.numeric, self.numbers), (self.textual, self.texts)):
            for place, index in enumerate(indices):
                column = np.concatenate([block[:, place] for block in blocks])
                columns[index] = column if ragged else column[kept]
        for problems, action in (
            (self.skipped, "skipped {:,} line(s) that are not rows of data"),
            (self.short, "padded {:,} short rows" if ragged else "skipped {:,} incomplete row(s)"),
            (self.unreadable, "took {:,} unreadable cell(s) as missing"),
        ):
            if problems.count:
                notes.append(f"{action.format(problems.count)}, first {problems.first}")
        if layout.cell_count < len(layout.headers):
            notes.append(
                f"the header names {len(layout.headers)} columns and the rows have "
                f"{layout.cell_count}; assumed that the last ones are empty"
            )
        return Sheet(
            columns={header: columns[index] for index, header in enumerate(layout.headers)},
            units=dict(zip(layout.headers, layout.units, strict=True)),
            attributes={"preamble": layout.preamble},
            source=source,
            assumptions=tuple(filter(None, [*notes, self.cut_off])),
        )
