"""Named columns with their units: what every file format is reduced to."""

import dataclasses
import difflib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from . import units as unit_tables
from .cells import is_text
from .names import simplify


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Sheet:
    """A `Table` without the recognition of time, so that every stage can use it."""

    columns: dict[str, np.ndarray]
    units: dict[str, str]
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)
    source: str = "the data"
    assumptions: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __contains__(self, name: str) -> bool:
        return name in self.arrays or bool(_matches(name, self.columns))

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name] if name in self.arrays else self.columns[self.find(name)]

    def find(self, name: str) -> str:
        """Return the header that `name` means. A number counts the columns from 1."""
        found = _matches(name, self.columns)
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{self.source}: {name!r} could be any of {listing(found)}")
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return list(self.columns)[int(name) - 1]
        nearest = difflib.get_close_matches(name, self.columns, n=1)
        advice = f" (did you mean {nearest[0]!r}?)" if nearest else ""
        raise ValueError(
            f"{self.source} has no column {name!r}{advice}; it has {listing(self.columns)}"
        )

    def si(self, name: str) -> np.ndarray:
        """Return a column as float64 in SI units (radians; µT), going by its header's unit.

        A column without a known unit is returned as stored: see `units`.
        """
        header = self.find(name)
        unit = self.units[header]
        kind = unit_tables.kind_of(unit)
        known = unit_tables.lookup(unit, kind) if kind else None
        return numbers(self, header) * (known[1] if known else 1.0)

    def stack(self, names: Sequence[str]) -> np.ndarray:
        """Return `si` of several columns side by side, as (N, len(names))."""
        return np.stack([self.si(name) for name in names], axis=1)

    def vector(self, name: str, *, axes: str = "xyz") -> np.ndarray:
        """Return the columns `name`_x, _y, _z in SI units, or others: `axes="wxyz"`."""
        return self.stack([f"{name}_{axis}" if name else axis for axis in axes])

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return the table of these rows: indices, a mask or a slice."""
        return dataclasses.replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            arrays={name: values[rows] for name, values in self.arrays.items()},
        )


def _matches(name: str, headers: Iterable[str]) -> list[str]:
    if name in headers:
        return [name]
    wanted = simplify(name)
    return [header for header in headers if simplify(header) == wanted] or [
        header for header in headers if simplify(unit_tables.split_unit(header)[0]) == wanted
    ]


def numbers(table: Sheet, header: str) -> np.ndarray:
    values = table.columns[header]
    if values.dtype.kind not in "biuf":
        example = next((value for value in values if is_text(str(value))), "")
        raise ValueError(
            f"{table.source}: column {header!r} holds text such as {str(example)[:40]!r}, "
            "where numbers are needed"
        )
    return values.astype(float, copy=False)


def listing(names: Iterable[str], most: int = 16) -> str:
    shown = [name[:60] for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def unique_headers(headers: Iterable[str]) -> list[str]:
    """Name unnamed columns by their number, and number the repeats of a name."""
    seen: dict[str, int] = {}
    result = []
    for number, header in enumerate(headers, 1):
        name = " ".join(header.split()) or str(number)
        seen[name] = seen.get(name, 0) + 1
        result.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return result
