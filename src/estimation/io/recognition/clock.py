"""Finds a table's time and turns it into strictly increasing seconds."""

import math
import re
from typing import NamedTuple

import numpy as np

from .. import names, units
from ..sheet import Sheet, numbers
from . import statements, vendors
from .dates import parse_dates, seconds_of_day, with_leading_zeros, without_decimal_minutes
from .plausibility import DATES

_SAMPLE_ROWS = 2000
_PAUSE = 10  # usual steps
_LARGEST_PACKET = 40  # rows
_UNBROKEN_SHARE = 0.8  # of a counter's steps; with fewer, it counts other packets as well
_MODULI = sorted(
    {2.0**bits * scale for bits in (8, 12, 15, 16, 24, 31, 32) for scale in (1, 1e-3, 1e-6)}
    | {3600.0, 86400.0, 864e5}
)
# Clocks known by the size of today's date: its range, the seconds in a unit, and the unit's name.
_CALENDARS = (
    (2e4, 8e4, 86400.0, "a spreadsheet's days"),
    (7.2e5, 7.6e5, 86400.0, "MATLAB's days"),
    (1.25e17, 1.5e17, 1e-7, "Windows ticks of 100 ns"),
    (6.3e17, 6.5e17, 1e-7, ".NET ticks of 100 ns"),
)


class NoClockError(ValueError):
    """The table has neither stamps nor a rate."""


class Clock(NamedTuple):
    t: np.ndarray
    rows: np.ndarray | slice  # the rows of the table that `t` belongs to
    column: str | None
    assumptions: list[str]
    is_certain: bool = True  # it holds dates, or its unit or rate was given
    is_guessed: bool = False


def find_clock(
    table: Sheet,
    *,
    rate: float | None = None,
    unit: str | float | None = None,
    column: str | None = None,
    t_is_seconds: bool = False,
) -> Clock:
    """`rate` stands in for stamps that are absent or unusable, or that disagree with it."""
    check_rate(rate)
    stated = statements.rate(table)
    if unit is not None:
        units.given_unit(unit, "t")
    header = table.find(column) if column else time_column(table) or _step_column(table)
    if header is None:
        return _counted(table, rate, stated)
    try:
        clock = _stamped(table, header, unit, rate or stated, t_is_seconds)
    except ValueError as error:
        if not rate and not (stated and isinstance(error, NoClockError)):
            raise
        problem = str(error).removeprefix(table.source).lstrip(": ").partition(";")[0]
    else:
        steps, expected = np.diff(clock.t), rate or stated
        if not len(steps) or (expected and abs(expected * np.median(steps) - 1) <= 0.1):
            return clock
        problem = f"the stamps in {header!r} give {1 / typical_step(clock.t):.4g} Hz"
        notes = []
        if _is_bunched(steps):
            problem += " on average, in bursts"
            notes = [f"{problem}; if the sensor sampled evenly, pass --rate HZ"]
        elif stated:
            notes = [
                f"the file states {stated:g} Hz but {problem}; used the stamps (--rate overrides)"
            ]
        if not rate:
            return clock._replace(assumptions=[*clock.assumptions, *notes])
    clock = _counted(table, rate, stated)
    return clock._replace(assumptions=[f"{problem}; ignored the stamps", *clock.assumptions])


def _stamped(
    table: Sheet, header: str, unit: str | float | None, rate: float | None, t_is_seconds: bool
) -> Clock:
    notes: list[str] = []
    stamps, scale = _stamps(table, header, notes)
    present = _is_stamp(stamps)
    if not present.any():
        raise ValueError(f"{table.source}: the time column {header!r} is empty; pass --rate HZ")
    rows: np.ndarray | slice = slice(None)
    if not present.all():
        rows = np.flatnonzero(present)
        notes.append(f"dropped {len(stamps) - len(rows):,} row(s) without a time stamp")
    stamps = with_leading_zeros(unwrap(stamps[rows], header, notes), header, notes)
    step = typical_step(stamps)
    if 0 < step < 4 * np.spacing(np.abs(stamps).max()):
        raise ValueError(
            f"{table.source}: the stamps in {header!r} have too many digits for their step, like a "
            "date without separators; pass --rate HZ, or name another with --column t=NAME"
        )
    is_dated = table.columns[header].dtype.kind not in "biuf"
    is_guessed = scale is None and unit is None
    if is_dated and unit is not None:
        notes.append(f"{header!r} holds dates or times, which have no unit; ignored --time-unit")
    elif unit is not None:
        scale = units.given_unit(unit, "t")[1]
    elif scale and step * scale < 2e-4 and DATES[0] < stamps[0] * scale * 1e3 < DATES[1]:
        larger = units.name_of(scale * 1e3, "t") or f"{scale * 1e3:g}"
        raise ValueError(
            f"{table.source}: the unit of {header!r} gives {1 / (step * scale):,.0f} Hz, and its "
            f"values look like dates in a unit 1000 times larger; pass --time-unit {larger}"
        )
    if scale is None and t_is_seconds and header == "t" and step < 1e3:
        scale = 1.0
    label = table.units[header]
    scale = scale or guess_scale(table.source, header, stamps[0], step, rate, notes, label)
    # Dividing by a whole number rounds once, so 10 ms and 0.01 s give the same float.
    t = stamps / round(1 / scale) if scale in (1e-3, 1e-4, 1e-6, 1e-9) else stamps * scale
    t, rows = _repair(table, t, rows, header, notes)
    is_certain = is_dated or unit is not None or bool(DATES[0] < t[0] < DATES[1])
    return Clock(t, rows, header, notes, is_certain, is_guessed and not is_certain)


def _is_stamp(stamps: np.ndarray) -> np.ndarray:
    """A clock that has not been set yet writes nothing, or zeros far below its later values."""
    present = np.isfinite(stamps)
    if (zeros := stamps == 0).any() and len(others := stamps[present & ~zeros]) > 2:
        gap = others.min() / max(typical_step(others), 1e-300)
        if gap > 1e4 or (gap > 10 * zeros.sum() and zeros.sum() > 1):
            present &= ~zeros
    return present


def check_rate(rate: float | None) -> None:
    if rate is not None and not 0 < rate < math.inf:
        raise ValueError(f"--rate must be a positive number of samples per second, not {rate}")


def time_column(table: Sheet) -> str | None:
    """The most complete of the columns named like time; the vendor's, or the first, among equals.

    A column in a unit of time will do too, if it keeps rising.
    """
    vendor = vendors.identify(table)
    scores: dict[str, tuple] = {}
    for header, values in table.columns.items():
        stem, unit = units.split_unit(header)[0], table.units[header]
        is_preferred = vendor.is_clock(header)
        is_named = is_preferred or values.dtype.kind == "M" or names.is_time(stem, unit)
        if not (is_named or units.kind_of(unit) == "t" or _is_time_index(table, header)):
            continue
        if values.dtype.kind in "biuf":
            present = _is_stamp(values.astype(float, copy=False))
            advancing = np.diff(values[present][:_SAMPLE_ROWS].astype(float)) > 0
        else:
            present = (values == values) & (values != "" if values.dtype.kind == "O" else True)
            head = values[present][:_SAMPLE_ROWS]
            advancing = head[1:] != head[:-1]
        if present.any() and (advancing.any() or len(table) == 1):
            share = round(float(advancing.mean()), 1) if len(advancing) else 1.0
            if is_named or (share > 0.9 and len(advancing)):
                is_complete = present[:2].any() and present.mean() > 0.98
                scores[header] = (
                    (is_complete and (is_preferred or share > 0.4), is_preferred, is_named),
                    (share * round(present.mean(), 1), values.dtype.kind in "biufM", -len(scores)),
                )
    best = max(scores, key=scores.__getitem__, default=None)
    return next((h for h in table if best and fraction_column(table, h) == best), best)


def _is_time_index(table: Sheet, header: str) -> bool:
    """Whether an unnamed first column holds times, as a data frame's saved index may."""
    if header != "1" or not len(table):
        return False
    head = table.columns[header][:50]
    if head.dtype.kind == "f":
        return bool(np.any(head % 1 > 0)) and not all(name.isdigit() for name in table)
    return seconds_of_day(str(head[0])) is not None


def _step_column(table: Sheet) -> str | None:
    return next((h for h in table if names.is_time_step(units.split_unit(h)[0])), None)


def _stamps(table: Sheet, header: str, notes: list[str]) -> tuple[np.ndarray, float | None]:
    """Return the column as numbers, and the seconds in one of them if the file says."""
    values = table.columns[header]
    if values.dtype.kind in "mM":
        origin = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        return (values - origin) / np.timedelta64(1, "s"), 1.0
    if values.dtype.kind not in "biuf":
        return parse_dates(values, f"{table.source}: column {header!r}", notes), 1.0
    stamps = numbers(table, header)
    if names.simplify(header) in ("second", "sec") and "hour" in table and "minute" in table:
        stamps = stamps + table.stack(["hour", "minute"]) @ [3600, 60]
    if fraction := fraction_column(table, header):
        return stamps + numbers(table, fraction) * fraction_scale(fraction), 1.0
    scale = labelled_scale(table, header)
    if names.is_time_step(units.split_unit(header)[0]) and np.all(stamps[1:] > 0):
        notes.append(f"time is the running sum of {header!r}")
        return np.cumsum(np.r_[0, stamps[1:]]), scale
    return stamps if scale else without_decimal_minutes(stamps, header, notes), scale


def fraction_column(table: Sheet, header: str) -> str | None:
    """The fractions that go with whole seconds, as ROS and POSIX split their stamps."""
    whole = re.fullmatch(r"(.*?)sec(ond)?s?", header, re.I)
    if not whole or table.columns[header].dtype.kind not in "iuf":
        return None
    for other, values in table.columns.items():
        pattern = re.escape(whole[1]) + "(n|nano|u|micro|m|milli)sec(ond)?s?"
        if re.fullmatch(pattern, other, re.I) and values.dtype.kind in "iuf":
            # Otherwise they are one time in two units, which a first row of zeros cannot show.
            scale = fraction_scale(other)
            is_part = not (np.any(values * scale >= 1) or np.any(table.columns[header] % 1 > 0))
            is_shown = len(table) > 1 or scale == 1e-9 or table.columns[header].any()
            return other if is_part and is_shown else None
    return None


def fraction_scale(header: str) -> float:
    prefix = header.lower().rpartition("sec")[0]
    if prefix.endswith(("n", "nano")):
        return 1e-9
    return 1e-6 if prefix.endswith(("u", "micro")) else 1e-3


def labelled_scale(table: Sheet, header: str) -> float | None:
    vendor = vendors.identify(table)
    stem = units.split_unit(header)[0]
    ending = re.search(r"(?:time|stamp)(ms|us|ns)$", names.simplify(stem))
    for unit in (table.units[header], *names.words(stem), ending[1] if ending else ""):
        is_label = unit == table.units[header] or (len(unit) > 1 and unit != "hr")
        if is_label and (found := units.lookup(unit, "t")):
            return found[1]
    if stated := statements.unit(table, "t"):
        return stated[1]
    if vendor.tick and vendor.is_clock(header):
        return vendor.tick * (statements.multiplier(table, "t") or 1)
    return statements.multiplier(table, "t")


def typical_step(stamps: np.ndarray) -> float:
    steps = np.diff(stamps)
    if not len(steps):
        return math.nan
    median = float(np.median(steps))
    in_bursts = np.mean(steps == 0) > 0.1 or _is_bunched(steps)
    return float(np.mean(steps)) if in_bursts or median <= 0 else median


def _is_bunched(steps: np.ndarray) -> bool:
    """Whether rows were stamped as they arrived, a packet at a time."""
    is_long = steps > _PAUSE * np.median(steps)
    return bool(is_long.sum() > 1 and is_long.mean() > 1 / _LARGEST_PACKET)


def guess_scale(
    source: str,
    header: str,
    first: float,
    step: float,
    rate: float | None,
    notes: list[str],
    label: str = "",
) -> float:
    """Choose the unit of stamps from the rate, their size as a date, or their step.

    `label` is what the header has in place of a known unit.
    """
    scales = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
    by_rate = [u for u, scale in scales.items() if rate and abs(step * scale * rate - 1) < 0.2]
    by_date = [
        u
        for u, scale in scales.items()
        if DATES[0] < first * scale < DATES[1] and not step * scale > 3600
    ]
    # Units lie a factor of 1000 apart, so only one puts the rate between 2 and 670 Hz. A step near
    # 1 or 1000 is left out: it could as well be 1 Hz, 1 kHz or a counter.
    by_step = [u for u, scale in scales.items() if 1.5e-3 < step * scale <= 0.5]
    if 1e-5 < step < 0.01 or math.isnan(step):
        by_step = ["s"]
    if re.search("tick|count|cycle|sample|frame|lsb", label, re.I):
        by_step = []
    for low, high, scale, name in _CALENDARS:
        if low < first < high and 5e-4 < step * scale < (4 if scale > 1 else 0.15):
            notes.append(f"{header!r} has no unit; assumed {name} (--time-unit sets it)")
            return scale
    found = by_rate or by_date or by_step
    if not found:
        raise NoClockError(
            f"{source}: {header!r} has no unit and advances by {step:g} a row; pass --time-unit "
            "(s, ms, us, ns or the seconds in one tick), or --rate HZ if it counts samples"
        )
    scale = scales[found[0]]
    if not (header == "t" and scale == 1):  # the project's own name for seconds
        gives = f", which gives {1 / (step * scale):.4g} Hz" if step > 0 else ""
        notes.append(f"{header!r} has no unit; assumed {found[0]}{gives} (--time-unit sets it)")
    return scale


def wrap_modulus(before: float, after: float, step: float) -> float | None:
    """The range of a counter that would go from `before` to `after` in a few steps."""
    whole = float(before).is_integer() and float(after).is_integer() and before > 99
    moduli = [*_MODULI, *(10.0**power for power in range(3, 10) if whole)]
    for modulus in sorted(moduli):
        advance = after + modulus - before
        if max(before, 30 * step) < modulus and 0 < advance <= min(200 * step, modulus / 8):
            return modulus
    return None


def unwrap(stamps: np.ndarray, header: str, notes: list[str]) -> np.ndarray:
    steps = np.diff(stamps)
    falls = np.flatnonzero(steps < 0)
    if not len(falls) or not (steps > 0).any():
        return stamps
    deepest = falls[np.argmin(steps[falls])]
    step = float(np.median(steps[steps > 0]))
    modulus = wrap_modulus(stamps[deepest], stamps[deepest + 1], step)
    if modulus is None or np.ptp(stamps) > modulus:
        return stamps
    notes.append(f"{header!r} wraps around at {modulus:.10g}; unwrapped it")
    turns: np.ndarray = np.cumsum(steps < -modulus / 2) - np.cumsum(steps > modulus * 7 / 8)
    return stamps + modulus * np.r_[0, turns]


def counter_column(table: Sheet) -> str | None:
    numeric = (h for h, values in table.columns.items() if values.dtype.kind in "iuf")
    return next((header for header in numeric if names.is_counter(header)), None)


def missing_rate(source: str) -> NoClockError:
    return NoClockError(
        f"{source} has no time stamps and states no sample rate; pass --rate HZ (rate= in "
        "Python), or name the time column with --column t=NAME"
    )


def _counted(table: Sheet, given: float | None, stated: float | None) -> Clock:
    """Time from a rate, and from a packet counter if there is one: it shows lost samples."""
    rate = given or stated
    if rate is None:
        raise missing_rate(table.source)
    origin = "given" if given else "stated in the file"
    if header := counter_column(table):
        notes = [f"time is {header!r} at the {rate:g} Hz {origin}"]
        counts = unwrap(numbers(table, header), header, notes)
        steps = np.diff(counts)
        if np.all(steps >= 0) and np.sum(steps == 1) > _UNBROKEN_SHARE * np.sum(steps > 0):
            t, rows = _repair(table, counts / rate, slice(None), header, notes)
            return Clock(t, rows, header, notes)
        origin += f", as {header!r} does not count them one by one"
    notes = [f"assumed evenly spaced rows at the {rate:g} Hz {origin}"]
    return Clock(np.arange(len(table)) / rate, slice(None), None, notes)


def _repair(
    table: Sheet, t: np.ndarray, rows: np.ndarray | slice, header: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | slice]:
    """Sort late rows, drop copies and spread repeated stamps."""
    steps = np.diff(t)
    if np.all(steps > 0):
        return t, rows
    index = np.arange(len(table))[rows]
    if np.all(steps <= 0) and np.any(steps < 0):
        notes.append("the rows run backward in time; reversed them")
        t, index = t[::-1], index[::-1]
    elif np.any(steps < 0):
        lateness = np.maximum.accumulate(t) - t
        allowed = min(50 * np.median(steps[steps > 0]), np.ptp(t) / 4)
        if lateness.max() > allowed:
            row = int(np.argmax(lateness > allowed))
            raise ValueError(
                f"{table.source}: time in {header!r} goes back by {lateness[row]:.6g} s at data "
                f"row {index[row] + 1:,}; split the file there, or pass --rate HZ to ignore it"
            )
        notes.append(f"sorted {np.count_nonzero(steps < 0):,} row(s) that were out of time order")
        order = np.argsort(t, kind="stable")
        t, index = t[order], index[order]
    copies = np.flatnonzero(np.diff(t) == 0) + 1
    for values in table.columns.values():
        this, last = values[index[copies]], values[index[copies - 1]]
        copies = copies[(this == last) | ((this != this) & (last != last))]
    if len(copies):
        notes.append(f"dropped {len(copies):,} row(s) that repeat the row before")
        t, index = np.delete(t, copies), np.delete(index, copies)
    starts = np.flatnonzero(np.r_[True, np.diff(t) > 0])
    if len(starts) == len(t):
        return t, index
    if len(starts) == 1:
        raise ValueError(f"{table.source}: time in {header!r} never advances; pass --rate HZ")
    sizes = np.diff(np.r_[starts, len(t)])
    spacing = np.diff(t[starts]) / sizes[:-1]
    usual = np.median(spacing)
    spacing = np.r_[np.where(spacing > 3 * usual, usual, spacing), usual]  # gaps stay gaps
    notes.append(
        f"{len(t) - len(starts):,} row(s) repeat a time stamp; spread them evenly up to the next"
    )
    return t + (np.arange(len(t)) - np.repeat(starts, sizes)) * np.repeat(spacing, sizes), index
