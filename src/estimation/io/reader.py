"""From any source to a `Recording`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .containers.sources import Source, open_source
from .output.atomic import protect
from .recognition import channels, choosing, plausibility, reshaping, vendors
from .recognition.channels import Columns, Signal
from .recognition.joining import Timeline
from .recognition.scaling import NAMES, Scaler, Stored
from .recording import Recording
from .sheet import listing
from .table import as_table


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
        source: a file (delimited text, .npz, .mat, HDF5, Parquet, xlsx, ROS bag, ULog); a folder,
            zip archive or list of files that hold one sensor between them; an open file; a dict of
            arrays, an array, a data frame or a `Table`.
        need: which of "gyr", "acc", "mag" and "quat" must be there. Needing "acc" also refuses an
            accelerometer with gravity removed.
        sensor: which of several sensors. The default is the first.
        columns: headers by role, as in `{"t": "clock", "acc": "ax,ay,-az"}`. A number counts the
            columns from 1, "0" stands for zeros, and one name selects the headers that contain it.
        rate: samples per second, for a source without stamps. It overrides stamps that disagree.
        time_unit, acc_unit, gyr_unit, mag_unit: a unit such as "ms", "g" or "deg/s", the size of
            one count as a number or as "g/2048", or "raw" to leave the values as stored. "-g" says
            that the accelerometer reads -1 g upward at rest, and "+g" that it does not.
        encoding: for text that does not mark its own.
        decimal: "." or ",", where the numbers leave it open.
        timed: if False, a source with neither stamps nor a rate is accepted, and `t` is NaN.
        check: if False, implausible values and raw counts are accepted, with an assumption.
    """
    options = _Options(
        tuple(need), columns or {}, rate, time_unit, acc_unit, gyr_unit, mag_unit, timed, check
    )
    opened, sensors = _open(source, encoding, decimal, options)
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
    return _recording(opened, sensors, name, options, notes)


def read_sensors(source: Any, **options: Any) -> dict[str, Recording]:
    """Read every sensor of a source, by name, with the keyword options of `read`.

    Names are the lower-case words that tell the headers apart: "trunk" for trunk_acc_x, "1" for
    acc1_x. In a folder they come from the files' names. A lone sensor is named "".
    """
    given = {key: options.pop(key, None) for key in ("encoding", "decimal", "sensor")}
    settings = _Options(**{key: value for key, value in options.items() if value is not None})
    opened, sensors = _open(source, given["encoding"], given["decimal"], settings)
    names = list(sensors)
    if given["sensor"] is not None and len(names) > 1:
        names = [channels.find_sensor(given["sensor"], names, opened.name)]
    return {name: _recording(opened, sensors, name, settings, []) for name in names}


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
    source: Any, encoding: str | None, decimal: str | None, options: _Options
) -> tuple[Source, dict[str, list[Signal]]]:
    opened = open_source(source, encoding=encoding, decimal=decimal)
    protect(*opened.files)
    parts = reshaping.reshape(opened.parts, options.rate)
    signals = choosing.with_unnamed(channels.find_signals(parts), parts, options.need)
    signals, notes = choosing.live(signals, parts)
    opened = opened._replace(parts=parts, assumptions=(*opened.assumptions, *notes))
    return opened, channels.group_sensors(signals)


def _check_only_sensor(wanted: str, source: Source, signals: list[Signal]) -> None:
    known = {"_".join(signal.label) for signal in signals} | set(source.parts)
    try:
        channels.find_sensor(wanted, ["_".join(known)], source.name)
    except ValueError:
        raise ValueError(
            f"{source.name} has one sensor, not named {wanted!r}; omit --sensor"
        ) from None


def _signals(
    source: Source, sensors: dict[str, list[Signal]], name: str, options: _Options, notes: list[str]
) -> dict[str, Signal]:
    """The sensor's signals by role: those that the user named, and the best of the others."""
    everything = [signal for signals in sensors.values() for signal in signals]
    named = channels.named_signals(source.parts, everything, options.columns)
    taken = {(signal.part, header) for signal in named.values() for header in signal.headers}
    replaced = {*named, *(("free", "gravity") if "acc" in named else ())}
    found = [
        signal
        for signal in sensors[name]
        if signal.quantity not in replaced and (signal.part, signal.headers[0]) not in taken
    ]
    chosen = choosing.choose(found, notes) | named
    chosen = choosing.with_whole_acc(chosen, source.parts, options.acc_unit, notes)
    choosing.require(options.need, list(chosen), source.name, source.parts)
    return chosen


def _recording(
    source: Source, sensors: dict[str, list[Signal]], name: str, options: _Options, notes: list[str]
) -> Recording:
    parts, need = source.parts, tuple(options.need)
    signals = _signals(source, sensors, name, options, notes)
    base = next(signals[kind].part for kind in NAMES if kind in signals)
    timeline = Timeline(
        source.name,
        parts,
        base,
        notes,
        rate=options.rate,
        unit=options.time_unit,
        column=str(options.columns["t"]) if "t" in options.columns else None,
        timed=options.timed,
        check=options.check,
    )
    clock = timeline.clock
    stored = {
        role: Stored(timeline.values(role, one, is_needed=role in need), one, parts[one.part])
        for role, one in signals.items()
    }
    given = {"acc": options.acc_unit, "gyr": options.gyr_unit, "mag": options.mag_unit}
    scaler = Scaler(source.name, clock.t, given, need, options.check, notes)
    if "gyr" in stored and not clock.is_certain and (slow := plausibility.time_problem(clock.t)):
        likely = plausibility.likely_time_unit(clock.t)
        scaler.doubt(slow, f"pass --time-unit {likely}, or --no-check to accept it")
    acc, force, is_free = None, None, False
    if "acc" in stored:
        acc, is_free = scaler.acceleration(stored)
        force = None if is_free or scaler.units["acc"].name == "raw" else acc
        if zeros := np.count_nonzero(~acc.any(axis=1)):
            notes.append(f"{zeros:,} accelerometer row(s) are all zero, so not measurements")
    gyr = scaler.angular_rate(stored, force, clock.is_guessed) if "gyr" in stored else None
    mag = scaler.field(stored["mag"]) if "mag" in stored else None
    quat = stored["quat"].values if "quat" in stored else None
    if quat is not None and signals["quat"].numbered:
        quat = choosing.scalar_first(quat, force, notes)
    notes += choosing.unrecognised(signals, parts, base)
    columns = {kind: signals[kind].headers for kind in NAMES if kind in signals}
    return Recording(
        t=clock.t,
        gyr=gyr,
        acc=acc,
        mag=mag,
        quat=quat,
        gravity_removed=is_free,
        assumptions=tuple(dict.fromkeys([*source.assumptions, *notes])),
        columns=({"t": (clock.column,)} if clock.column else {}) | columns,
        units={kind: unit.name for kind, unit in scaler.units.items()},
        sensor=name,
        sensors=tuple(filter(None, sensors)),
        vendor=vendors.identify(parts[base]).name,
        table=as_table(parts[base].take(clock.rows)),
    )
