"""Looks a table up in vendors.toml, and in the user's own file of such rows."""

import dataclasses
import functools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .. import units
from ..output.documents import load_document
from ..sheet import Sheet, listing

_FORMAT = "estimation.vendors"
_SIGNATURE = ("columns", "text", "file", "longest_step")
_KINDS = {"acc": "acc", "gravity": "acc", "gyr": "gyr", "mag": "mag"}
_SAMPLE_ROWS = 50


@dataclasses.dataclass(frozen=True)
class Vendor:
    """One row. Patterns ignore case. A quantity lists the units that it may come in."""

    name: str = ""
    source: str = ""
    columns: tuple[str, ...] = ()  # each matches some header
    text: str = ""  # matches the lines above the header, or the metadata beside the file
    file: str = ""  # matches the name of the file, sheet or topic
    longest_step: float = 0.0  # of the time column, as stored
    time: str = ""  # matches the best time column
    tick: float = 0.0  # its unit, in seconds
    acc: tuple[str, ...] = ()
    gravity: tuple[str, ...] = ()  # where it differs from the accelerometer's
    gyr: tuple[str, ...] = ()
    mag: tuple[str, ...] = ()
    renames: tuple[tuple[str, str], ...] = ()  # substitutions that let the general rules apply

    def fits(self, table: Sheet) -> bool:
        text = "\n".join(str(table.attributes.get(key, "")) for key in ("preamble", "metadata"))
        return bool(
            re.search(self.text, text, re.I | re.M)
            and re.search(self.file, str(table.attributes.get("part", "")), re.I)
            and all(any(map(re.compile(p, re.I).search, table.columns)) for p in self.columns)
            and (not self.longest_step or self._step(table) <= self.longest_step)
        )

    def _step(self, table: Sheet) -> float:
        for header, values in table.columns.items():
            if self.is_clock(header) and values.dtype.kind in "iuf" and len(values) > 1:
                return float(np.nan_to_num(np.median(np.diff(values[:_SAMPLE_ROWS]))))
        return np.inf

    def is_clock(self, header: str) -> bool:
        return bool(self.time and re.search(self.time, header, re.I))

    def rename(self, name: str) -> str:
        for pattern, replacement in self.renames:
            name = re.sub(pattern, replacement, name, flags=re.I)
        return name


def identify(table: Sheet) -> Vendor:
    """The first row that fits, or an empty one."""
    return next((vendor for vendor in rows() if vendor.fits(table)), Vendor())


def rows() -> tuple[Vendor, ...]:
    own = os.environ.get("ESTIMATION_VENDORS")
    return _rows(own, os.stat(own).st_mtime_ns) if own else _rows(None, 0)


@functools.lru_cache(maxsize=4)
def _rows(own: str | None, _modified: int) -> tuple[Vendor, ...]:
    shipped = _load(Path(__file__).with_suffix(".toml"), [])
    return (*(_load(Path(own), shipped) if own else ()), *shipped)


def _load(path: Path, known: list[Vendor]) -> list[Vendor]:
    entries = load_document(path, format=_FORMAT).get("vendor")
    if not isinstance(entries, list):
        raise ValueError(f"{path} has no [[vendor]] rows")
    found: list[Vendor] = []
    for number, entry in enumerate(entries, 1):
        try:
            found.append(_row(dict(entry), [*found, *known]))
        except (ValueError, TypeError, re.error) as error:
            raise ValueError(f"{path}, vendor {number}: {error}") from None
    return found


def _row(entry: dict[str, Any], earlier: list[Vendor]) -> Vendor:
    """`like` takes over another row's conventions, but not its signature."""
    blank = dataclasses.asdict(Vendor())
    like = entry.pop("like", None)
    base = Vendor() if like is None else next((v for v in earlier if v.name == like), None)
    if base is None:
        raise ValueError(f"'like' names {like!r}, and no earlier row has that name")
    if not entry.get("name") or not any(entry.get(key) for key in ("columns", "text", "file")):
        raise ValueError("a row needs a name, and a signature: columns, text or file")
    for key, value in entry.items():
        if key not in blank:
            raise ValueError(f"unknown key {key!r}; a row takes like, {listing(blank)}")
        if key == "renames":
            entry[key] = tuple(dict(value).items())
        elif isinstance(blank[key], tuple):
            entry[key] = tuple(map(str, value if isinstance(value, list) else [value]))
        else:
            entry[key] = type(blank[key])(value)
    vendor = dataclasses.replace(base, **{key: blank[key] for key in _SIGNATURE} | entry)
    for pattern in (*vendor.columns, vendor.text, vendor.file, vendor.time):
        re.compile(pattern)
    vendor.rename("")
    for key, kind in _KINDS.items():
        for unit in getattr(vendor, key):
            units.given_unit(unit, kind)
    if not 0 <= vendor.tick < np.inf:
        raise ValueError(f"tick must be a positive number of seconds, not {vendor.tick}")
    return vendor
