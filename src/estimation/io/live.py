"""Samples one line at a time, recognised by the same rules as files."""

import collections
import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import cells, limits, names, units
from .recognition import channels, choosing, clock, plausibility, scaling, statements, turning
from .recognition.channels import Columns
from .recognition.dates import dated_seconds, seconds_of_day
from .sheet import Sheet, listing
from .text.layout import COMMENT, Layout, find_layout, is_blank
from .text.unpacking import find_unpacking
from .transports import is_live, open_lines

_CHECK_AFTER_SECONDS = (4.0, 16.0)
_FEWEST_SAMPLES, _CHECKED_SAMPLES = 20, 8000


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """One row of a live stream, in the units of a `Recording`. `values` has each column as sent."""

    t: float
    gyr: np.ndarray | None = None
    acc: np.ndarray | None = None
    mag: np.ndarray | None = None
    values: dict[str, float] = dataclasses.field(default_factory=dict)


def stream(
    source: Any,
    *,
    need: Sequence[str] = (),
    sensor: str | None = None,
    columns: Columns | None = None,
    rate: float | None = None,
    time_unit: str | float | None = None,
    acc_unit: str | float | None = None,
    gyr_unit: str | float | None = None,
    mag_unit: str | float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    check: bool = True,
    report: Callable[[str], None] = warnings.warn,
) -> Iterator[Sample]:
    """Yield each sample as its line arrives, with strictly increasing `t`.

    Lines are delimited text, under a header or with `columns` given by number. Assumptions go to
    `report`, and so does each malformed line, which is skipped. The other options are `read`'s.

    Args:
        source: "-" for standard input; "udp:PORT", which listens on 127.0.0.1, or "udp:HOST:PORT";
            "serial:DEVICE" or "serial:DEVICE?baud=115200"; or any iterable of lines.
    """
    clock.check_rate(rate)
    name = str(source) if is_live(source) else "the stream"
    name = "standard input" if name == "-" else name
    given = {"acc": acc_unit, "gyr": gyr_unit, "mag": mag_unit}
    with open_lines(source, encoding, report) as lines:
        numbered = _unlabelled(enumerate(lines, 1))
        layout, first = _await_data(numbered, name, decimal, report)
        table = _describe(layout, first[1], name)
        vectors = _Vectors(table, need, sensor, columns or {}, given, check, report)
        timer = _Timer(table, (columns or {}).get("t"), rate, time_unit, report)
        for number, line in itertools.chain([first], numbered):
            if is_blank(line) or COMMENT.match(line):
                continue
            try:
                ready = timer.add(*_parse(line, layout))
            except _MalformedError as error:
                report(f"skipped line {number}: {error}: {line.strip()[:60]!r}")
                continue
            for t, held in ready:
                yield vectors.sample(t, held)
        if vectors.deadlines and len(vectors.kept) > _FEWEST_SAMPLES:
            vectors.check_units()


class _MalformedError(Exception):
    """One line is unusable; the stream goes on."""


def _unlabelled(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Once two lines in a row label their values alike, go on under a header of those labels."""
    held: list[tuple[int, str]] = []
    header = None
    for number, line in itertools.islice(lines, limits.HEADER_LINES):
        unpacking = find_unpacking([line])
        if unpacking and header and unpacking.header == header:
            yield number, header
            rest = itertools.chain(held, [(number, line)], lines)
            yield from ((at, unpacking.rewrite(text)) for at, text in rest)
            return
        header = unpacking.header if unpacking else None
        held = [(number, line)]
        # The first line of a serial port may be the tail of one; it serves as a title.
        yield number, f"# {line}" if header else line
    yield from lines


def _await_data(
    lines: Iterator[tuple[int, str]], name: str, decimal: str | None, report: Callable[[str], None]
) -> tuple[Layout, tuple[int, str]]:
    """Read up to the first row of numbers that fits the lines above it."""
    above: collections.deque[tuple[int, str]] = collections.deque(maxlen=limits.HEADER_LINES)
    refusals = 0
    for number, line in lines:
        rows = [[c for c in cells.split(line[:4000], s) if c] for s in ("\t", ";", ",", None)]
        counts = [(sum(map(cells.is_number, row)), len(row)) for row in rows]
        if COMMENT.match(line) or not any(2 * n > size and n > 1 for n, size in counts):
            above.append((number, line))
            continue
        try:
            layout = find_layout([*(text for _, text in above), line], name, decimal)
            for header, text in _parse(line, layout)[0].items():
                parts = units.split_unit(header)
                is_bad_time = names.is_time(*parts) and not re.search(r"\d[-:/.]\d+[-:/.]\d", text)
                if names.channel(*parts) or is_bad_time or header.isdigit():
                    raise _MalformedError(f"{header} is not a number")
        except (ValueError, _MalformedError) as error:
            refusals += 1
            if refusals > 20:
                raise ValueError(f"{name}: the rows do not fit the header: {error}") from None
            report(f"skipped line {number}: {error}: {line.strip()[:60]!r}")
            continue
        for earlier, text in list(above)[layout.first_row :]:
            if not is_blank(text) and not COMMENT.match(text):
                report(f"skipped line {earlier}: not a row of data: {text.strip()[:60]!r}")
        return layout, (number, line)
    raise ValueError(f"{name} ended before any complete row of numbers")


def _parse(line: str, layout: Layout) -> tuple[dict[str, str], dict[str, float]]:
    """Return a line's text cells and its numbers, by header."""
    row, width = cells.split(line, layout.separator), len(layout.headers)
    if len(row) < width or any(row[width:]):
        raise _MalformedError(f"{len(row)} cell(s) where {width} are expected")
    texts, values = {}, {}
    for header, is_text, cell in zip(layout.headers, layout.textual, row, strict=False):
        if is_text:
            texts[header] = cell
        elif (value := cells.to_number(cell, layout.decimal)) is None or abs(value) > 1e30:
            raise _MalformedError(f"{header} is not a usable number")
        else:
            values[header] = value
    return texts, values


def _describe(layout: Layout, line: str, name: str) -> Sheet:
    """The first row as a table, for the rules that recognise columns."""
    texts, values = _parse(line, layout)
    return Sheet(
        columns={
            h: np.array([texts[h]], object) if h in texts else np.array([values[h]])
            for h in layout.headers
        },
        units=dict(zip(layout.headers, layout.units, strict=True)),
        attributes={"preamble": layout.preamble},
        source=name,
    )


class _Vectors:
    """Turns rows into samples. The first seconds are kept, to check the units against physics."""

    def __init__(
        self,
        table: Sheet,
        need: Sequence[str],
        sensor: str | None,
        columns: Columns,
        given: dict[str, Any],
        check: bool,
        report: Callable[[str], None],
    ) -> None:
        self.source, self.need, self.check, self.report = table.source, need, check, report
        parts, notes = {"": table}, []
        found = channels.find_signals(parts)
        sensors = channels.group_sensors(found)
        name = next(iter(sensors))
        if len(sensors) > 1 and sensor is not None:
            name = channels.find_sensor(sensor, list(sensors), table.source)
        elif len(sensors) > 1:
            notes.append(f"it holds several sensors ({listing(sensors)}); read {name} (--sensor)")
        others = [signal for signal in sensors[name] if signal.quantity not in columns]
        chosen = choosing.choose(others, notes) | channels.named_signals(parts, found, columns)
        if "free" in chosen:  # the check below says so if it really lacks gravity
            chosen.setdefault("acc", chosen["free"])
        self.signals = {kind: chosen[kind] for kind in given if kind in chosen}
        if need:
            choosing.require(need, list(self.signals), table.source, parts)
        self.scaler = scaling.Scaler(table.source, np.zeros(1), given, tuple(need), check, notes)
        self.scales = {kind: self._scale(kind, one, table) for kind, one in self.signals.items()}
        for note in notes:
            report(note)
        self.kept: list[Sample] = []
        self.deadlines = list(_CHECK_AFTER_SECONDS) if check else []

    def _scale(self, kind: str, signal: channels.Signal, table: Sheet) -> np.ndarray:
        """Go by the first row. A guess stands until `check_units` knows better."""
        scaler, first = self.scaler, signal.values(table)
        stored, factor = scaling.Stored(first, signal, table), 1.0
        if scaler.given[kind] is None and (multiplier := statements.multiplier(table, kind)):
            stored, factor = stored._replace(values=first * multiplier), multiplier
        unit, usual = scaler.declared(kind, stored), getattr(stored.vendor, kind)
        if kind == "acc":
            # One row in motion, or of zeros, has no length to go by.
            sizes = [*usual, "m/s2", "g"]
            fit = next((size for size in sizes if scaling.fits_gravity(stored.values, size)), None)
            unit = unit or scaler.assume(kind, fit or sizes[0], "until more has arrived")
            factor *= scaler.acc_sign(stored, unit, is_part=signal.quantity == "free")
        elif unit is None and (usual or kind == "gyr"):
            origin = "vendor" if usual else "values"
            unit = scaler.assume(kind, (*usual, "rad/s")[0], "until more has arrived", origin)
        unit = scaler.units[kind] = unit or scaling.RAW
        if unit.name == "raw" and kind != "mag" and unit.origin != "option":
            scaler.doubt(*scaling.unknown_unit(kind, first))
        return factor * unit.scale * np.array(signal.signs[:3])

    def sample(self, t: float, values: dict[str, float]) -> Sample:
        vectors: dict[str, Any] = {
            kind: self.scales[kind] * [values[h] if h else 0.0 for h in signal.headers]
            for kind, signal in self.signals.items()
        }
        sample = Sample(t=t, values=values, **vectors)
        if self.deadlines:
            self.kept.append(sample)
            is_due = t - self.kept[0].t >= self.deadlines[0] and len(self.kept) > _FEWEST_SAMPLES
            if is_due or len(self.kept) >= _CHECKED_SAMPLES:
                self.deadlines.pop(0)
                self.check_units()
        return sample

    def check_units(self) -> None:
        known = self.scaler.units
        t = np.array([sample.t for sample in self.kept])
        gyr, acc = (
            np.array([getattr(sample, kind) for sample in self.kept])
            if kind in known and known[kind].name != "raw"
            else None
            for kind in ("gyr", "acc")
        )
        try:
            plausibility.check_imu(t, gyr=gyr, acc=acc)
        except ValueError as error:
            if "removed" in str(error) and "acc" not in self.need:
                self.report(str(error))
                return
            advice = "--time-unit, --acc-unit and --gyr-unit set the units; --no-check accepts it"
            raise ValueError(f"{self.source}: {error} ({advice})") from None
        origin = known["gyr"].origin if gyr is not None and known["gyr"].name == "rad/s" else ""
        if gyr is not None and origin in ("values", "vendor"):
            found = plausibility.gyr_unit(t, gyr, acc, turning.measure(t, gyr, acc))
            if found.name == "deg/s":
                raise ValueError(
                    f"{self.source}: the gyroscope is probably in deg/s, {found.reason}; pass "
                    "--gyr-unit deg/s"
                )
            if found.name is None and origin == "values" and not self.deadlines:
                self.scaler.doubt(*scaling.unknown_unit("gyr", gyr))


class _Timer:
    """Gives each row its time. A row waits for the next only if the unit needs two stamps."""

    def __init__(
        self,
        table: Sheet,
        column: Any,
        rate: float | None,
        unit: str | float | None,
        report: Callable[[str], None],
    ) -> None:
        self.source, self.report = table.source, report
        self.header = clock.time_column(table) if column is None else table.find(str(column))
        self.stated = statements.rate(table)
        self.scale: float | None
        self.fraction = None
        if rate or self.header is None:
            if not (rate := rate or self.stated):
                raise clock.missing_rate(table.source)
            self.header, self.scale = clock.counter_column(table), 1 / rate
            report(f"time is {self.header or 'the count of rows'} at {rate:g} Hz")
        elif unit is not None:
            self.scale = units.given_unit(unit, "t")[1]
        else:
            self.fraction = clock.fraction_column(table, self.header)
            in_seconds = self.fraction or table.columns[self.header].dtype == object
            self.scale = 1.0 if in_seconds else clock.labelled_scale(table, self.header)
        self.rows = 0
        self.offset = 0.0
        self.last = self.step = self.doubtful = math.nan
        self.waiting: list[tuple[float, dict[str, float]]] = []

    def add(self, texts: dict[str, str], values: dict[str, float]) -> list[tuple[float, dict]]:
        stamp = self._stamp(texts, values)
        if not math.isnan(self.last):
            self._advance(stamp)
        self.last = stamp
        self.rows += 1
        self.waiting.append((stamp + self.offset, values))
        scale = self.scale or self._guess_scale(stamp)
        if scale is None:
            return []
        ready, self.waiting = [(at * scale, row) for at, row in self.waiting], []
        return ready

    def _guess_scale(self, stamp: float) -> float | None:
        if self.rows == 1:
            return 1.0 if stamp == 0 or (self.header == "t" and stamp < 4e9) else None
        notes: list[str] = []
        self.scale = clock.guess_scale(
            self.source, str(self.header), stamp, self.step, self.stated, notes
        )
        if self.scale != 1 and len(self.waiting) == 1 and stamp != self.step:
            raise ValueError(f"{self.source}: t advances by {self.step:g} a row; pass --time-unit")
        for note in notes:
            self.report(note)
        return self.scale

    def _stamp(self, texts: dict[str, str], values: dict[str, float]) -> float:
        stamp: float | None
        if self.header is None:
            stamp = self.rows
        elif self.header in texts:
            stamp = dated_seconds(texts[self.header]) or seconds_of_day(texts[self.header])
        else:
            stamp = values[self.header]
            if self.fraction:
                stamp += values[self.fraction] * clock.fraction_scale(self.fraction)
        if stamp is None or math.isnan(stamp):
            raise _MalformedError("no time stamp")
        return stamp

    def _advance(self, stamp: float) -> None:
        """Accept a stamp, or raise. One wild stamp is noise; two that agree are the new time."""
        change, doubtful, self.doubtful = stamp - self.last, self.doubtful, math.nan
        if change < 0 and (modulus := clock.wrap_modulus(self.last, stamp, self.step)):
            self.offset += modulus
            return
        if change > 0 and not change > 1000 * self.step:
            self.step = change if math.isnan(self.step) else 0.9 * self.step + 0.1 * change
            return
        if not 0 < stamp - doubtful < 10 * self.step or abs(change) < 50 * self.step:
            self.doubtful = stamp
            raise _MalformedError("time jumps ahead" if change > 0 else "time does not advance")
        if change < 0:
            self.offset += 2 * self.step - change
            self.report("the clock started again; continued from the last time")
