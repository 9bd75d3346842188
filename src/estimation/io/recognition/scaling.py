"""Decides each signal's unit: from an option, its header, its vendor or, last, its values."""

import re
from typing import NamedTuple

import numpy as np

from .. import units
from ..sheet import Sheet
from . import plausibility, vendors
from .channels import Signal

NAMES = {"gyr": "gyroscope", "acc": "accelerometer", "mag": "magnetometer", "quat": "quaternion"}


class Unit(NamedTuple):
    name: str
    scale: float | np.ndarray
    origin: str  # "option", "header", "vendor" or "values"


RAW = Unit("raw", 1.0, "values")


def declared_unit(
    kind: str, signal: Signal, table: Sheet, given: str | float | None, notes: list[str]
) -> Unit | None:
    if given is not None:
        return Unit(*units.given_unit(given, kind), "option")
    spelled = [table.units[header] for header in signal.headers if header]
    stated = [unit for unit in spelled if unit]
    if not stated:
        return _unit_in_preamble(kind, table, notes) or _vendor_unit(kind, table, notes)
    known = {unit: units.lookup(unit, kind) or units.lookup(unit, "raw") for unit in stated}
    found = [value for value in known.values() if value]
    if len(found) < len(known):
        strange = next(unit for unit, value in known.items() if not value)
        if kind == "mag":
            notes.append(f"the magnetometer's unit {strange!r} is unknown; left it as stored")
            return RAW
        raise ValueError(
            f"{table.source}: the {NAMES[kind]}'s unit {strange!r} is unknown; pass "
            f"{units.option(kind)} with one of {units.choices(kind)}"
        )
    if len(set(found)) > 1:
        each = [known.get(table.units.get(header, "")) or found[0] for header in signal.headers]
        return Unit(", ".join(n for n, _ in each), np.array([s for _, s in each]), "header")
    if found[0][0] == "raw":
        return _size_of_count(kind, table) or RAW._replace(origin="header")
    return Unit(*found[0], "header")


def _size_of_count(kind: str, table: Sheet) -> Unit | None:
    """Use a scalar such as gyr_rad_s_per_count, stored beside the counts."""
    for key, value in table.attributes.items():
        named = re.fullmatch(rf"{kind}[a-z]*_(.+)_per_(?:count|lsb)", key, re.I)
        if named and isinstance(value, int | float) and (unit := units.lookup(named[1], kind)):
            return Unit(f"counts of {value:g} {unit[0]}", value * unit[1], "header")
    return None


def _unit_in_preamble(kind: str, table: Sheet, notes: list[str]) -> Unit | None:
    """Use a line such as "# Gyro units: deg/s"."""
    pattern = rf"\b{kind}\w*[ _]units?\W{{1,4}}?([\w°][\w/^°]*)"
    named = re.search(pattern, table.attributes.get("preamble", ""), re.I)
    if named and (unit := units.lookup(named[1], kind)):
        notes.append(f"the {NAMES[kind]} is in {unit[0]}, as stated above the header")
        return Unit(*unit, "header")
    return None


def _vendor_unit(kind: str, table: Sheet, notes: list[str]) -> Unit | None:
    vendor = vendors.identify(table)
    if (unit := dict(vendor.units).get(kind)) is None:
        return None
    if unit != "raw":
        note_assumed(kind, unit, f"as usual for {vendor.name}", notes)
    return Unit(*units.given_unit(unit, kind), "vendor")


def note_assumed(kind: str, unit: str, reason: str, notes: list[str]) -> Unit:
    notes.append(
        f"the {NAMES[kind]} has no unit; assumed {unit}, {reason} ({units.option(kind)} sets it)"
    )
    return Unit(*units.given_unit(unit, kind), "values")


def infer_acc_unit(
    t: np.ndarray, acc: np.ndarray, gyr: np.ndarray | None, lacks_gravity: bool, notes: list[str]
) -> Unit:
    unit, median = plausibility.acc_unit(t, acc, gyr)
    if lacks_gravity or unit == "free":
        return note_assumed("acc", "m/s2", "with no gravity to tell by", notes)
    if unit in ("m/s2", "g"):
        return note_assumed("acc", unit, f"as its typical length is {median:.3g}", notes)
    return RAW  # about 1000 could be mg, cm/s² or 1024 counts to a g


def infer_gyr_unit(
    t: np.ndarray, gyr: np.ndarray, acc: np.ndarray | None, acc_unit: Unit | None, notes: list[str]
) -> Unit:
    """Return `RAW` where the values do not settle it."""
    peak = plausibility.peak_rate(gyr)
    measured = gyr[np.isfinite(gyr)]
    whole = peak > 0 and bool(np.all(measured == np.round(measured)))
    if peak > 4500 or (whole and acc_unit is not None and acc_unit.name == "raw"):
        return RAW
    factor = plausibility.gyr_factor(t, gyr, acc)
    if factor is not None and factor > 1:
        return Unit("rad/s", 1.0, "header")  # no unit fits, which the caller's check reports
    if factor is not None:
        unit = "rad/s" if factor == 1 else "deg/s"
        return note_assumed("gyr", unit, "as the accelerometer's turning confirms", notes)
    if peak > 40:
        return (
            RAW
            if whole and peak > 500
            else note_assumed("gyr", "deg/s", f"as it reaches {peak:.3g}", notes)
        )
    # Devices that write g mostly write deg/s, so SI is no safe default beside it.
    if peak > 7 and acc_unit is not None and acc_unit.name != "m/s2":
        return RAW
    return note_assumed("gyr", "rad/s", "though the motion cannot confirm it", notes)


def unknown_unit(kind: str, values: np.ndarray, source: str) -> ValueError:
    lengths = np.linalg.norm(values[np.isfinite(values).all(axis=1)], axis=1)
    size = f"typical length {np.median(lengths):.4g}" if len(lengths) else "no values"
    likely = (
        "; probably mg"
        if kind == "acc" and len(lengths) and 950 < np.median(lengths) < 1020
        else ""
    )
    return ValueError(
        f"{source}: the {NAMES[kind]} is in raw counts or an unknown unit ({size}{likely}); pass "
        f"{units.option(kind)} with one of {units.choices(kind)}, the size of one count, or raw"
    )
