"""Finds a table's time and turns it into strictly increasing seconds."""

import math
import re
from typing import NamedTuple

import numpy as np

from . import names, units, vendors
from .dates import parse_dates
from .table import Table, numbers

_RATE_WORDS = r"(?:sampl\w*|update|output|data|export)[ _]?(?:rate|freq\w*)|frequency|rate|fs|odr"
_RATE_IN_TEXT = re.compile(
    rf"(?<![a-z])({_RATE_WORDS})[\W_]{{0,6}}?(hz)?[\W_]{{0,6}}?(\d+(?:[.,]\d+(?=\s*k?hz|\W*$))?)"
    r"[\s,;\"]*([a-z]*)",
    re.I | re.M,
)
_MODULI = sorted(
    {2.0**bits * scale for bits in (8, 12, 15, 16, 24, 31, 32) for scale in (1, 1e-3, 1e-6)}
    | {86400.0, 864e5}
)


class NoClockError(ValueError):
    """The table has neither stamps nor a rate."""


class Clock(NamedTuple):
    t: np.ndarray
    rows: np.ndarray | slice  # the rows of the table that `t` belongs to
    column: str | None
    assumptions: list[str]


def find_clock(
    table: Table,
    *,
    rate: float | None = None,
    unit: str | float | None = None,
    column: str | None = None,
    t_is_seconds: bool = False,
) -> Clock:
    check_rate(rate)
    notes: list[str] = []
    stated = stated_rate(table)
    header = table.find(column) if column else time_column(table)
    if header is None:
        return _counted(table, rate, stated)
    stamps, known = _stamps(table, header, notes)
    present = np.isfinite(stamps)
    if not present.any():
        raise ValueError(f"{table.source}: the time column {header!r} is empty")
    rows: np.ndarray | slice = slice(None)
    if not present.all():
        rows = np.flatnonzero(present)
        notes.append(f"dropped {len(stamps) - len(rows):,} row(s) without a time stamp")
    stamps = unwrap(stamps[rows], header, notes)
    step = typical_step(stamps)
    if rate and len(stamps) > 1 and not step > 0:
        return _counted(table, rate, stated)
    if unit is not None:
        scale = units.given_unit(unit, "t")[1]
    elif known is not None:
        scale = known
        if step * scale < 2e-4 and 9e8 < stamps[0] * scale * 1e3 < 4e9:
            raise ValueError(
                f"{table.source}: the unit of {header!r} gives {1 / (step * scale):,.0f} Hz, and "
                "its values look like dates in a unit 1000 times larger; pass --time-unit"
            )
    else:
        assumed = 1.0 if t_is_seconds and header == "t" and step < 1e3 else None
        try:
            scale = assumed or guess_scale(
                table.source, header, stamps[0], step, rate or stated, notes
            )
        except NoClockError:
            if not rate and not stated:
                raise
            return _counted(table, rate, stated)
    if (expected := rate or stated) and abs(step * scale * expected - 1) > 0.1:
        found = f"the stamps in {header!r} give {1 / (step * scale):.4g} Hz"
        if rate:
            clock = _counted(table, rate, stated)
            return clock._replace(assumptions=[f"{found}; ignored them", *clock.assumptions])
        notes.append(
            f"the file states {stated:g} Hz but {found}; used the stamps (--rate overrides)"
        )
    # Dividing by a whole number rounds once, so 10 ms and 0.01 s give the same float.
    t = stamps / round(1 / scale) if scale in (1e-3, 1e-4, 1e-6, 1e-9) else stamps * scale
    t, rows = _repair(table, t, rows, header, notes)
    return Clock(t, rows, header, notes)


def check_rate(rate: float | None) -> None:
    if rate is not None and not 0 < rate < math.inf:
        raise ValueError(f"--rate must be a positive number of samples per second, not {rate}")


def stated_rate(table: Table) -> float | None:
    """The rate in a container's attributes or above a text file's header."""
    for key, value in table.attributes.items():
        name = names.simplify(key.rpartition("/")[2]).removesuffix("hz")
        if isinstance(value, int | float) and 0 < value < math.inf:
            if re.fullmatch(f"(?:imu)?(?:{_RATE_WORDS}|freq|srate|sr)?", name):
                return float(value)
            if name in ("dt", "dts", "sampletime", "sampleperiod"):
                return 1 / value
    for word, hertz, number, after in _RATE_IN_TEXT.findall(table.attributes.get("preamble", "")):
        value = float(number.replace(",", "."))
        about_samples = re.match("sampl|update|output|data|export|fs|odr", word, re.I)
        in_hertz = hertz or after.lower() in ("hz", "khz")
        if value > 0 and (about_samples and (in_hertz or not after)):
            return value * (1e3 if after.lower() == "khz" else 1)
    alone = re.search(
        r"(?:^\W*(?:rate|frequency)\W+|actigraph.* at )(\d+\.?\d*)\W*hz",
        table.attributes.get("preamble", ""),
        re.I | re.M,
    )
    return (float(alone[1]) or None) if alone else None


def time_column(table: Table) -> str | None:
    """Of the columns named like time, the one that advances most often; the first among equals."""
    preferred = vendors.identify(table).time
    scores: dict[str, tuple] = {}
    for header, values in table.columns.items():
        stem = units.split_unit(header)[0]
        if values.dtype.kind != "M" and not names.is_time(stem, table.units[header]):
            continue
        head = values[:2000]
        if values.dtype.kind in "biuf":
            head = head.astype(float)[np.isfinite(head.astype(float))]
            advancing = np.diff(head) > 0
        else:
            advancing = head[1:] != head[:-1]
        if len(head) and (advancing.any() or len(table) == 1):
            share = round(float(advancing.mean()), 1) if len(advancing) else 1.0
            is_preferred = bool(preferred and re.search(preferred, header, re.I))
            is_number = values.dtype.kind in "biufM"
            scores[header] = (is_preferred, share, is_number, -len(scores))
    return max(scores, key=scores.__getitem__, default=None)


def _stamps(table: Table, header: str, notes: list[str]) -> tuple[np.ndarray, float | None]:
    """Return the column as numbers, and the seconds in one of them if the file says."""
    values = table.columns[header]
    if values.dtype.kind in "mM":
        origin = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        return (values - origin) / np.timedelta64(1, "s"), 1.0
    if values.dtype.kind not in "biuf":
        return parse_dates(values, f"{table.source}: column {header!r}", notes), 1.0
    stamps = numbers(table, header)
    if fraction := fraction_column(table, header):
        return stamps + numbers(table, fraction) / 1e9, 1.0
    return stamps, labelled_scale(table, header)


def fraction_column(table: Table, header: str) -> str | None:
    """The nanoseconds that go with whole seconds, as ROS splits its stamps."""
    if whole := re.fullmatch(r"(.*?)secs?", header, re.I):
        pattern = re.escape(whole[1]) + "(nsecs?|nanosecs?)"
        return next((h for h in table.columns if re.fullmatch(pattern, h, re.I)), None)
    return None


def labelled_scale(table: Table, header: str) -> float | None:
    vendor = vendors.identify(table)
    stem = units.split_unit(header)[0]
    ending = re.search(r"(?:time|stamp)(ms|us|ns)$", names.simplify(stem))
    for unit in (table.units[header], *names.words(stem), ending[1] if ending else ""):
        is_label = unit == table.units[header] or len(unit) > 1
        if is_label and (found := units.lookup(unit, "t")):
            return found[1]
    if vendor.tick and vendor.time and re.search(vendor.time, header, re.I):
        return vendor.tick
    return None


def typical_step(stamps: np.ndarray) -> float:
    steps = np.diff(stamps)
    if not len(steps):
        return math.nan
    median = float(np.median(steps))
    in_bursts = np.mean(steps == 0) > 0.1
    return float(np.mean(steps)) if in_bursts or median <= 0 else median


def guess_scale(
    source: str, header: str, first: float, step: float, rate: float | None, notes: list[str]
) -> float:
    """Choose the unit of unlabelled stamps from the rate, their size as a date, or their step."""
    scales = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
    by_rate = [u for u, scale in scales.items() if rate and abs(step * scale * rate - 1) < 0.2]
    by_date = [
        u for u, scale in scales.items() if 9e8 < first * scale < 4e9 and not step * scale > 60
    ]
    # Units lie a factor of 1000 apart, so only one puts the rate between 2 and 670 Hz. A step near
    # 1 or 1000 is left out: it could as well be 1 Hz, 1 kHz or a counter.
    by_step = [u for u, scale in scales.items() if 1.5e-3 < step * scale <= 0.5]
    if step < 0.01 or math.isnan(step):
        by_step = ["s"]
    if 20000 < first < 80000 and step < 5e-5:
        notes.append(f"{header!r} has no unit; assumed a spreadsheet's days (--time-unit sets it)")
        return 86400.0
    found = by_rate or by_date or by_step
    if not found:
        raise NoClockError(
            f"{source}: {header!r} has no unit and advances by {step:g} a row; "
            "pass --time-unit (s, ms, us or ns), or --rate HZ if it counts samples"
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


def counter_column(table: Table) -> str | None:
    numeric = (h for h, values in table.columns.items() if values.dtype.kind in "iuf")
    return next((header for header in numeric if names.is_counter(header)), None)


def missing_rate(source: str) -> NoClockError:
    return NoClockError(
        f"{source} has no time stamps and states no sample rate; pass --rate HZ (rate= in "
        "Python), or name the time column with --column t=NAME"
    )


def _counted(table: Table, given: float | None, stated: float | None) -> Clock:
    """Time from a rate, and from a packet counter if there is one: it shows lost samples."""
    rate = given or stated
    if rate is None:
        raise missing_rate(table.source)
    origin = "given" if given else "stated in the file"
    if header := counter_column(table):
        notes = [f"time is {header!r} at the {rate:g} Hz {origin}"]
        counts = unwrap(numbers(table, header), header, notes)
        steps = np.diff(counts)
        if len(steps) and np.all(steps >= 0) and np.median(steps) == 1:
            t, rows = _repair(table, counts / rate, slice(None), header, notes)
            return Clock(t, rows, header, notes)
    notes = [f"assumed evenly spaced rows at the {rate:g} Hz {origin}"]
    return Clock(np.arange(len(table)) / rate, slice(None), None, notes)


def _repair(
    table: Table, t: np.ndarray, rows: np.ndarray | slice, header: str, notes: list[str]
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
                f"row {index[row] + 1:,}; split the file there, or pass --rate to ignore the stamps"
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
