"""`--calibration`, for any command that reads recordings."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from estimation.cli import Reader, note

if TYPE_CHECKING:
    from estimation.io import Recording, Sample

    from ..stored import Calibration

_OPTION = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[SENSOR=]FILE",
        help="A file from `estimation calibrate`, applied to what is read. Repeatable.",
        show_default=False,
    ),
]


class CalibratedReader(Reader):
    """A `Reader` whose recordings and live samples come out calibrated. Tables stay as stored."""

    def __init__(self, calibrations: Sequence[Calibration] = (), **options: Any) -> None:
        super().__init__(**options)
        self.calibrations = tuple(calibrations)

    def calibration(self, sensor: str = "") -> Calibration | None:
        """The calibrations that name this sensor or none, combined; None if there are none."""
        chosen = [c for c in self.calibrations if _key(c.sensor) in ("", _key(sensor))]
        if not sensor and len(self._names()) == 1:
            chosen = list(self.calibrations)
        return functools.reduce(lambda old, new: old.updated(new), chosen) if chosen else None

    def read(self, path: Path | str, *, need: Sequence[str] = (), **defaults: Any) -> Recording:
        if not self.calibrations:
            return super().read(path, need=need, **defaults)
        sensor = self.options.get("sensor", defaults.get("sensor")) or ""
        first = self.calibration(sensor) or self.calibrations[0]
        recording = super().read(path, need=need, **_raw_units(first) | defaults)
        chosen = self.calibration(recording.sensor or sensor)
        if chosen is None:
            if not (recording.sensor or sensor):
                raise ValueError(
                    f"the calibrations are for {', '.join(self._names())}, and {path} does not "
                    "name its sensor; pass only the one that belongs to it"
                )
            note(f"note: {Path(path).name}: no calibration is for {recording.sensor or sensor}")
        if _raw_units(chosen) != _raw_units(first):
            recording = super().read(path, need=need, **_raw_units(chosen) | defaults)
        return self._applied(chosen, recording, path)

    def read_sensors(
        self, path: Path | str, *, need: Sequence[str] = (), **defaults: Any
    ) -> dict[str, Recording]:
        raw = {name: unit for one in self.calibrations for name, unit in _raw_units(one).items()}
        recordings = super().read_sensors(path, need=need, **raw | defaults)
        if not self.calibrations:
            return recordings
        known = {_key(name) for one in recordings.values() for name in one.sensors}
        if known and (strange := [name for name in self._names() if _key(name) not in known]):
            raise ValueError(
                f"a calibration is for the sensor {strange[0]!r}, but {path} has "
                f"{', '.join(recordings)}; pass --calibration SENSOR=FILE"
            )
        if len(recordings) > 1 and any(c.corrects and not c.sensor for c in self.calibrations):
            note(
                "note: a calibration names no sensor, so it applies to all (SENSOR=FILE names one)"
            )
        for name, recording in recordings.items():
            chosen = self.calibration(name)
            if chosen is None:
                note(f"note: {Path(path).name}: no calibration is for {name or 'its sensor'}")
            if _raw_units(chosen) != raw:
                options = _raw_units(chosen) | defaults | {"sensor": name or None}
                recording = super().read(path, need=need, **options)
            recordings[name] = self._applied(chosen, recording, path)
        return recordings

    def stream(self, source: str, *, need: Sequence[str] = (), **defaults: Any) -> Iterator[Sample]:
        chosen = self.calibration(self.options.get("sensor", defaults.get("sensor")) or "")
        if self.calibrations and chosen is None:
            raise ValueError(f"the calibrations are for {', '.join(self._names())}; pass --sensor")
        samples = super().stream(source, need=need, **_raw_units(chosen) | defaults)
        return samples if chosen is None else _calibrated(samples, chosen)

    def _names(self) -> list[str]:
        return list({_key(c.sensor): c.sensor for c in self.calibrations if c.sensor}.values())

    def _applied(self, chosen: Calibration | None, read: Recording, path: Path | str) -> Recording:
        if chosen is None:
            return read
        try:
            result = chosen.apply(read, check=self.options.get("check", True))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        for text in result.assumptions[len(read.assumptions) :]:
            note(f"note: {f'{Path(path).name} {read.sensor}'.strip()}: {text}")
        return result


def calibration_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command --calibration. Its `reader` becomes a `CalibratedReader`:

    @reader_options
    @calibration_option
    def orient(file: Path, reader: Reader) -> None:
        recording = reader.read(file, need=("gyr", "acc"))  # already calibrated
    """

    @functools.wraps(command)
    def wrapper(*, reader: Reader, calibration: list[str] | None = None, **arguments: Any) -> Any:
        loaded = [_load(entry) for entry in calibration or ()]
        return command(**arguments, reader=CalibratedReader(loaded, **reader.options))

    signature = inspect.signature(command, eval_str=True)
    added = inspect.Parameter(
        "calibration", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_OPTION
    )
    parameters = [*signature.parameters.values(), added]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return wrapper


def _load(entry: str) -> Calibration:
    from ..stored import Calibration

    sensor, separator, path = entry.partition("=")
    if not separator or Path(entry).exists():
        return Calibration.load(entry)
    return dataclasses.replace(Calibration.load(path), sensor=sensor.strip())


def _key(sensor: str) -> str:
    return "".join(filter(str.isalnum, sensor.lower()))


def _raw_units(calibration: Calibration | None) -> dict[str, Any]:
    from ..stored import raw_kinds

    return {f"{kind}_unit": "raw" for kind in raw_kinds(calibration)} if calibration else {}


def _calibrated(samples: Iterator[Sample], calibration: Calibration) -> Iterator[Sample]:
    from ..stored import corrector

    correct, column, temperature = corrector(calibration), calibration.temperature_column, None
    for index, sample in enumerate(samples):
        if index == 0 and column and column not in sample.values:
            note(
                f"note: the stream has no column {column!r}, so temperature drift is not corrected"
            )
        if math.isfinite(reading := sample.values.get(column, math.nan)):
            temperature = reading
        yield dataclasses.replace(sample, **correct(vars(sample), temperature))
