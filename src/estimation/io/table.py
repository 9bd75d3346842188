"""Any table of numbers, read without interpreting it."""

import dataclasses
from typing import Any

from .containers.sources import open_source
from .recognition.clock import find_clock
from .sheet import Sheet, listing


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Table(Sheet):
    """Columns of one length, as stored.

    `table["encoder"]` finds a column whatever its case, punctuation or unit: here it would find
    "encoder_rad" or "Encoder (deg)". A name that is not there raises a `ValueError` that lists
    the columns. Iterating gives the names, and `len` the number of rows.

    Attributes:
        columns: (N,) arrays by header. Numbers read from text are float64, with NaN for an empty
            cell; text is an object array. A file without a header has columns "1", "2", ...
        units: each column's unit as the file spells it, or "".
        arrays: arrays of several dimensions, whole. Their parts are also in `columns`.
        attributes: a container's scalars, such as its rate, and under "preamble" the lines above
            a text file's header.
        source: where the table came from, for messages.
        assumptions: everything that was guessed, repaired or skipped.
    """

    def timed(
        self, *, rate: float | None = None, unit: str | None = None, column: str | None = None
    ) -> "Table":
        """Return the table with a column "t" of strictly increasing seconds.

        Time is found and repaired as `read` does it, so rows may be dropped or reordered; the
        result's `assumptions` say so. `rate` in Hz serves a table without stamps.
        """
        clock = find_clock(self, rate=rate, unit=unit, column=column, t_is_seconds=True)
        table = self.take(clock.rows)
        return dataclasses.replace(
            table,
            columns={**table.columns, "t": clock.t},
            units={**table.units, "t": "s"},
            assumptions=(*table.assumptions, *clock.assumptions),
        )


def as_table(sheet: Sheet) -> Table:
    return Table(**{field.name: getattr(sheet, field.name) for field in dataclasses.fields(Sheet)})


def read_table(
    source: Any, *, part: str | None = None, encoding: str | None = None, decimal: str | None = None
) -> Table:
    """Read any table of numbers, such as a wheel log or a marker file, without interpreting it.

    It takes the sources that `read` takes, with the same tolerance for encodings, separators,
    title and unit rows and damaged lines:

        table = read_table("swing.csv").timed()
        t, angle, position = table["t"], table.si("encoder"), table.vector("pos")

    Args:
        source: a path, an open file, a dict of arrays or a data frame.
        part: a sheet of a workbook, or a file of a folder. The default is the longest.
        encoding: for text that does not mark its own.
        decimal: "." or ",", where the numbers leave it open.
    """
    opened = open_source(source, encoding=encoding, decimal=decimal)
    parts = opened.parts
    if part is not None:
        if part not in parts:
            raise ValueError(f"{opened.name} has no part {part!r}; it has {listing(parts)}")
        return as_table(parts[part])
    name = max(parts, key=lambda key: len(parts[key]))
    if len(parts) == 1:
        return as_table(parts[name])
    others = [key.strip() or listing(parts[key], 3) for key in parts if key != name]
    note = f"read the longest table, and left out {listing(others)}"
    return dataclasses.replace(as_table(parts[name]), assumptions=(*parts[name].assumptions, note))
