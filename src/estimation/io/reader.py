"""From any source to a `Recording`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import units
from .containers.sources import Source, open_source
from .output.atomic import protect
from .recognition import channels, plausibility, scaling, vendors
from .recognition.channels import Columns, Signal
from .recognition.clock import Clock, NoClockError, find_clock, time_column
from .recognition.increments import with_rates
from .recognition.scaling import NAMES, Unit
from .recognition.splitting import split_by_clock, split_by_rows, split_by_sensor
from .recording import Recording
from .sheet import Sheet, listing
from .table import as_table

_SHARED_SPAN = 0.8


def read(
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
    timed: bool = True,
    check: bool = True,
) -> Recording:
    """Read one inertial sensor, in SI units. What had to be assumed is in `.assumptions`.

    Anything that cannot be settled raises a `ValueError` that names the option to pass. Messages
    use the command line's spelling: --gyr-unit is `gyr_unit` here.

    Args:
        source: a file (delimited text, .npz, .mat, HDF5, Parquet, xlsx, ROS bag); a folder, zip
            archive or list of files that hold one sensor between them; an open file; a dict of
            arrays, an array, a data frame or a `Table`.
        need: which of "gyr", "acc", "mag" and "quat" must be there. Needing "acc" also refuses an
            accelerometer with gravity removed.
        sensor: which of several sensors. The default is the first.
        columns: headers by role, as in `{"t": "clock", "acc": "ax,ay,-az"}`. A number counts the
            columns from 1, "0" stands for zeros, and one name selects the headers that contain it.
        rate: samples per second, for a source without stamps. It overrides stamps that disagree.
        time_unit, acc_unit, gyr_unit, mag_unit: a unit such as "ms", "g" or "deg/s", the size of
            one count as a number, or "raw" to leave the values as stored.
        encoding: for text that does not mark its own.
        decimal: "." or ",", where the numbers leave it open.
        timed: if False, a source with neither stamps nor a rate is accepted, and `t` is NaN.
        check: if False, implausible values and raw counts are accepted, with an assumption.
    """
    options = _Options(
        tuple(need), columns or {}, rate, time_unit, acc_unit, gyr_unit, mag_unit, timed, check
    )
    opened, sensors = _open(source, encoding, decimal, rate)
    notes = []
    if sensor is not None and len(sensors) > 1:
        name = channels.find_sensor(sensor, list(sensors), opened.name)
    else:
        name = next(iter(sensors))
        if sensor is not None:
            _check_only_sensor(sensor, opened, sensors[name])
        elif len(sensors) > 1 and not {"gyr", "acc"} <= set(options.columns):
            several = f"several sensors or recordings ({listing(sensors)})"
            if opened.is_folder:
                raise ValueError(f"{opened.name} holds {several}; pass --sensor NAME or one file")
            notes.append(f"it holds {several}; read {name} (--sensor chooses)")
    return _Assembly(opened, sensors, name, options, notes).recording()


def read_sensors(source: Any, **options: Any) -> dict[str, Recording]:
    """Read every sensor of a source, by name, with the keyword options of `read`.

    Names are the lower-case words that tell the headers apart: "trunk" for trunk_acc_x, "1" for
    acc1_x. In a folder they come from the files' names. A lone sensor is named "".
    """
    given = {key: options.pop(key, None) for key in ("encoding", "decimal", "sensor")}
    opened, sensors = _open(source, given["encoding"], given["decimal"], options.get("rate"))
    names = list(sensors)
    if given["sensor"] is not None and len(names) > 1:
        names = [channels.find_sensor(given["sensor"], names, opened.name)]
    settings = _Options(**{key: value for key, value in options.items() if value is not None})
    return {name: _Assembly(opened, sensors, name, settings, []).recording() for name in names}


@dataclasses.dataclass(frozen=True)
class _Options:
    need: Sequence[str] = ()
    columns: Columns = dataclasses.field(default_factory=dict)
    rate: float | None = None
    time_unit: str | float | None = None
    acc_unit: str | float | None = None
    gyr_unit: str | float | None = None
    mag_unit: str | float | None = None
    timed: bool = True
    check: bool = True


def _open(
    source: Any, encoding: str | None, decimal: str | None, rate: float | None
) -> tuple[Source, dict[str, list[Signal]]]:
    opened = open_source(source, encoding=encoding, decimal=decimal)
    protect(*opened.files)
    parts = split_by_rows(split_by_clock(split_by_sensor(opened.parts)))
    parts = {name: with_rates(table, rate) for name, table in parts.items()}
    signals = channels.with_unnamed_acc(channels.find_signals(parts), parts)
    return opened._replace(parts=parts), channels.group_sensors(signals)


def _check_only_sensor(wanted: str, source: Source, signals: list[Signal]) -> None:
    known = {"_".join(signal.label) for signal in signals} | set(source.parts)
    try:
        channels.find_sensor(wanted, ["_".join(known)], source.name)
    except ValueError:
        raise ValueError(
            f"{source.name} has one sensor, not named {wanted!r}; omit --sensor"
        ) from None


def require(
    need: Sequence[str], present: Sequence[str], name: str, parts: dict[str, Sheet]
) -> None:
    """Raise unless the quantities in `need`, and at least one, are `present`."""
    if unknown := set(need) - set(NAMES):
        raise ValueError(f"need takes {listing(NAMES)}, not {unknown.pop()!r}")
    absent = [kind for kind in need if kind not in present]
    if present and not absent:
        return
    what = " or ".join(NAMES[kind] for kind in absent) or "inertial sensor"
    headers = [header for table in parts.values() for header in table]
    found = channels.incomplete_groups(parts)[:1] or [f"its columns are {listing(headers)}"]
    example = " ".join(f"--column {kind}=X,Y,Z" for kind in absent or ["acc", "gyr"])
    if all(header.isdigit() for header in headers):
        found = [f"it has {len(headers)} columns and no header"]
    raise ValueError(
        f"{name} has no {what} that was recognised: {found[0]}; if it is there, give its names or "
        f"numbers with {example}"
    )


class _Assembly:
    """Brings one sensor's signals onto one clock and into SI units."""

    def __init__(
        self,
        source: Source,
        sensors: dict[str, list[Signal]],
        name: str,
        options: _Options,
        notes: list[str],
    ) -> None:
        self.source, self.options, self.notes = source, options, notes
        self.name, self.sensors = name, tuple(filter(None, sensors))
        everything = [signal for signals in sensors.values() for signal in signals]
        named = channels.named_signals(source.parts, everything, options.columns)
        taken = {(signal.part, header) for signal in named.values() for header in signal.headers}
        replaced = {*named, *(("free", "gravity") if "acc" in named else ())}
        found = [
            signal
            for signal in sensors[name]
            if signal.quantity not in replaced
            and (signal.part, signal.headers[0]) not in taken
            and self._has_values(signal)
        ]
        self.signals = channels.choose(found, notes) | named
        self._settle_acceleration()
        require(options.need, list(self.signals), source.name, source.parts)
        self.base = next(self.signals[kind].part for kind in NAMES if kind in self.signals)
        self.clocks: dict[str, Clock] = {}
        self.t = self._clock(self.base).t
        self.units: dict[str, Unit] = {}

    def _has_values(self, signal: Signal) -> bool:
        columns = [self.source.parts[signal.part].columns[header] for header in signal.headers]
        if any(column.dtype.kind not in "biuf" for column in columns):
            if signal.quantity == "quat":
                self.notes.append(f"left out the quaternion {signal}, which holds text")
            return signal.quantity != "quat"  # reported later, with an example of the text
        filled = [np.isfinite(column) for column in columns]
        if signal.quantity in ("quat", "mag"):  # devices write zeros for what they do not measure
            filled = [mask & (column != 0) for mask, column in zip(filled, columns, strict=True)]
        return any(mask.any() for mask in filled)

    def _settle_acceleration(self) -> None:
        """Leave "acc", and "gravity" only if it is to be added to it."""
        signals = self.signals
        free, gravity = signals.pop("free", None), signals.pop("gravity", None)
        if free and gravity and ("acc" not in signals or signals["acc"].variant):
            signals |= {"acc": free, "gravity": gravity}
            self.notes.append("the accelerometer lacks gravity; added the recorded gravity back")
        elif "acc" not in signals and (only := free or gravity):
            signals["acc"] = only
            if only is gravity:
                self.notes.append("acc is the device's estimate of gravity, without the motion")

    def _clock(self, part: str) -> Clock:
        if part not in self.clocks:
            table, options = self.source.parts[part], self.options
            column = options.columns.get("t")
            try:
                clock = find_clock(
                    table,
                    rate=options.rate if part == self.base else None,
                    unit=options.time_unit,
                    column=None if column is None else str(column),
                )
            except NoClockError:
                clock = self._borrowed_clock(part)
            prefix = f"{part.strip()}: " if part.strip() and len(self.source.parts) > 1 else ""
            self.notes += [prefix + note for note in (*table.assumptions, *clock.assumptions)]
            self.clocks[part] = clock
        return self.clocks[part]

    def _borrowed_clock(self, part: str) -> Clock:
        table, base = self.source.parts[part], self.source.parts[self.base]
        if part != self.base and len(table) == len(base):
            return self.clocks[self.base]._replace(assumptions=["matched its rows one to one"])
        if part != self.base:
            raise ValueError(
                f"{self.source.name}: {listing(table, 3)} have {len(table):,} rows and "
                f"{listing(base, 3)} have {len(base):,}, with no time stamps to match them by"
            )
        for name, other in self.source.parts.items():
            if len(other.columns) == 1 and len(other) == len(table) and time_column(other):
                self.notes.append(f"took the stamps from {name}")
                return find_clock(other, unit=self.options.time_unit)
        if self.options.timed:
            raise  # the NoClockError being handled
        return Clock(np.full(len(table), np.nan), slice(None), None, [])

    def _values(self, role: str) -> np.ndarray:
        signal = self.signals[role]
        clock = self._clock(signal.part)
        values = signal.values(self.source.parts[signal.part])[clock.rows]
        if (absurd := np.abs(values) > 1e30).any():
            self.notes.append(f"took {absurd.sum():,} infinite value(s) of {role} as missing")
            values[absurd] = np.nan
        if role == "quat":
            values[~values.any(axis=1)] = np.nan
            flips = np.cumsum(np.einsum("ij,ij->i", values[1:], values[:-1]) < 0) % 2
            values[1:][flips == 1] *= -1
        elif (empty := np.isnan(values).all(axis=0)).any():
            problem = f"the column {signal.headers[empty.argmax()]!r} is empty"
            if role in self.options.need:
                raise ValueError(f"{self.source.name}: {problem}")
            self.notes.append(problem)
        if signal.part == self.base or np.array_equal(clock.t, self.t, equal_nan=True):
            return values
        shared = min(clock.t[-1], self.t[-1]) - max(clock.t[0], self.t[0])
        longest = max(np.ptp(clock.t), np.ptp(self.t))
        place = signal.part.strip() or signal.headers[0]
        if shared <= _SHARED_SPAN * longest:
            spans = (
                f"{place} covers {clock.t[0]:.2f} to {clock.t[-1]:.2f} s and "
                f"{self.base.strip() or 'the rest'} {self.t[0]:.2f} to {self.t[-1]:.2f} s"
            )
            if role in ("acc", "gravity") and (self.options.check or shared <= 0):
                raise ValueError(
                    f"{self.source.name}: {spans}, so they do not look like one recording; read "
                    "the files one by one, or pass --no-check to join them"
                )
            self.notes.append(f"{spans}; the rest of {role} is missing")
        self.notes.append(
            f"interpolated {place} onto the stamps of {self.base.strip() or 'the rest'}"
        )
        return _resample(clock.t, values, self.t, role == "quat")

    def _declared(self, kind: str, role: str | None = None) -> Unit | None:
        signal = self.signals[role or kind]
        given = getattr(self.options, f"{kind}_unit")
        table = self.source.parts[signal.part]
        return scaling.declared_unit(kind, signal, table, given, self.notes)

    def _implausible(self, kind: str, problem: str | None, *, fatal: bool) -> None:
        if problem is None:
            return
        advice = "" if "removed" in problem else f"{units.option(kind)} sets the unit"
        if fatal and self.options.check:
            ways = "; ".join(filter(None, [advice, "--no-check accepts it"]))
            raise ValueError(f"{self.source.name}: {problem} ({ways})")
        self.notes.append(f"{problem} ({advice})" if advice else problem)

    def _converted(self, kind: str, values: np.ndarray, unit: Unit) -> np.ndarray:
        self.units[kind] = unit
        if unit.name == "raw" and unit.origin != "option" and kind != "mag":
            if self.options.check:
                raise scaling.unknown_unit(kind, values, self.source.name)
            self.notes.append(f"the {NAMES[kind]}'s unit is unknown; left it as stored")
        values *= unit.scale
        return values

    def _acceleration(self, gyr: np.ndarray | None) -> tuple[np.ndarray, bool]:
        acc, unit = self._values("acc"), self._declared("acc")
        free = self.signals["acc"].quantity == "free"
        if "gravity" in self.signals:
            other = self._declared("acc", "gravity")
            acc += self._values("gravity") * (other.scale / unit.scale if other and unit else 1)
            free = False
        # Some programs call the whole specific force "linear acceleration".
        free = free and plausibility.acc_unit(self.t, acc, gyr)[0] != "m/s2"
        acc = self._converted(
            "acc", acc, unit or scaling.infer_acc_unit(self.t, acc, gyr, free, self.notes)
        )
        if vendors.reports_reversed_force(self.source.parts):
            acc = -acc
            self.notes.append("iOS reverses the sign of acceleration; reversed it back")
        elif self.options.acc_unit is None:
            table = self.source.parts[self.signals["acc"].part]
            self.notes += filter(None, [vendors.identify(table).caution])
        if self.units["acc"].name == "raw":
            return acc, free
        problem = plausibility.acc_problem(self.t, acc, gyr)
        if free:
            problem = (
                f"gravity has been removed from the accelerometer ({self.signals['acc']}); "
                "use the raw or total acceleration, or the folder that also holds the gravity"
            )
        removed = problem is not None and "removed" in problem
        self._implausible("acc", problem, fatal=not removed or "acc" in self.options.need)
        return acc, removed

    def _angular_rate(self, gyr: np.ndarray, acc: np.ndarray | None) -> np.ndarray:
        unit = self._declared("gyr") or scaling.infer_gyr_unit(
            self.t, gyr, acc, self.units.get("acc"), self.notes
        )
        gyr = self._converted("gyr", gyr, unit)
        self._implausible("t", plausibility.time_problem(self.t), fatal=True)
        if unit.name != "raw" and unit.origin != "values":
            fatal = unit.origin != "vendor" or "gyr" in self.options.need
            self._implausible("gyr", plausibility.gyr_problem(self.t, gyr, acc), fatal=fatal)
        return gyr

    def _field(self) -> np.ndarray:
        unit = self._declared("mag")
        if unit is None:
            self.notes.append(
                "the magnetometer has no unit; left it as stored (--mag-unit sets it)"
            )
        mag = self._converted("mag", self._values("mag"), unit or scaling.RAW)
        if self.units["mag"].name != "raw":
            self._implausible("mag", plausibility.mag_problem(mag), fatal=False)
        return mag

    def _unrecognised(self) -> list[str]:
        """Say so if the other half of an IMU may be among the unused columns."""
        absent = [kind for kind in ("gyr", "acc") if kind not in self.signals]
        table = self.source.parts[self.base]
        known = {h for signal in channels.find_signals({"": table}) for h in signal.headers}
        known |= {h for signal in self.signals.values() for h in signal.headers}
        unused = [
            header
            for header, values in table.columns.items()
            if header not in known
            and values.dtype.kind in "iuf"
            and np.any(values[1:] < values[:-1])
        ]
        if len(absent) != 1 or len(unused) < 3:
            return []
        (kind,) = absent
        return [f"found no {NAMES[kind]} among {listing(unused, 6)} (--column {kind}= names it)"]

    def recording(self) -> Recording:
        signals = self.signals
        gyr = self._values("gyr") if "gyr" in signals else None
        acc, removed = self._acceleration(gyr) if "acc" in signals else (None, False)
        usable = acc is not None and not removed and self.units["acc"].name != "raw"
        gyr = None if gyr is None else self._angular_rate(gyr, acc if usable else None)
        mag = self._field() if "mag" in signals else None
        quat = self._values("quat") if "quat" in signals else None
        if quat is not None and signals["quat"].numbered:
            self.notes.append(
                "assumed the quaternion's order is w, x, y, z (--column quat= sets it)"
            )
        if acc is not None and (zeros := np.count_nonzero(~acc.any(axis=1))):
            self.notes.append(f"{zeros:,} accelerometer row(s) are all zero, so not measurements")
        if not {"gyr", "acc", "mag"} <= set(signals):
            self.notes += channels.incomplete_groups(self.source.parts) or self._unrecognised()
        clock, table = self.clocks[self.base], self.source.parts[self.base]
        columns = {kind: signals[kind].headers for kind in NAMES if kind in signals}
        return Recording(
            t=self.t,
            gyr=gyr,
            acc=acc,
            mag=mag,
            quat=quat,
            gravity_removed=removed,
            assumptions=tuple(dict.fromkeys([*self.source.assumptions, *self.notes])),
            columns=({"t": (clock.column,)} if clock.column else {}) | columns,
            units={kind: unit.name for kind, unit in self.units.items()},
            sensor=self.name,
            sensors=self.sensors,
            vendor=vendors.identify(table).name,
            table=as_table(table.take(clock.rows)),
        )


def _resample(own: np.ndarray, values: np.ndarray, t: np.ndarray, is_quat: bool) -> np.ndarray:
    """Interpolate linearly, leaving NaN across gaps and more than a step past the ends."""
    if len(own) < 2:
        return np.full((len(t), values.shape[1]), np.nan)
    after = np.searchsorted(own, t).clip(1, len(own) - 1)
    start, end = values[after - 1], values[after]
    if is_quat:
        end = np.where(np.sum(start * end, axis=1, keepdims=True) < 0, -end, end)
    span = own[after] - own[after - 1]
    result = start + ((t - own[after - 1]) / span).clip(0, 1)[:, None] * (end - start)
    step = np.median(np.diff(own))
    nearest = np.minimum(np.abs(t - own[after - 1]), np.abs(t - own[after]))
    result[nearest > 1.5 * step] = np.nan
    return result / np.linalg.norm(result, axis=1, keepdims=True) if is_quat else result
