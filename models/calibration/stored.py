"""One device's calibration: saved, loaded, combined and applied to recordings."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import jax
import numpy as np
import pydantic

import estimation as est
from estimation import io
from estimation.inertial import SensorModel

FORMAT = "estimation.calibration"
KINDS = ("acc", "gyr", "mag")
SI_UNITS = {"acc": "m/s2", "gyr": "rad/s", "mag": "uT"}
_NOISE = ("noise_density", "bias_walk")

_Vector = float | tuple[float, float, float]
_Row = tuple[float, float, float]


class _SensorSection(pydantic.BaseModel, extra="forbid"):
    input: Literal["si", "raw"] = "si"
    scale: _Vector = 1.0
    misalignment: tuple[_Row, _Row, _Row] | None = None
    bias: _Vector = 0.0
    bias_drift: _Vector = 0.0
    scale_drift: _Vector = 0.0
    reference_temperature: float = 25.0
    acc_sensitivity: tuple[_Row, _Row, _Row] | None = None
    noise_density: _Vector = 0.0
    bias_walk: _Vector = 0.0
    cov: list[list[float]] | None = None


class _File(pydantic.BaseModel, extra="forbid"):
    format: str
    version: Literal[1]
    sensor: str = ""
    temperature_column: str = ""
    acc: _SensorSection | None = None
    gyr: _SensorSection | None = None
    mag: _SensorSection | None = None
    quality: dict[str, float] = {}
    warnings: list[str] = []


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """The error models of one device. `calibration.acc(raw)` corrects accelerometer samples.

    Attributes:
        acc, gyr, mag: each sensor's model; a perfect one where it was not calibrated.
        raw: which of the three take values as the file stores them, rather than in SI units. A fit
            under a trace leaves it None, which means those whose scale is far from 1.
        cov: by sensor, the 12 × 12 covariance of its `gain`, row by row, and then its `bias`.
        quality: figures of the fit, in SI units and radians.
        warnings: reasons to doubt the fit.
        sensor: the device's name in files that hold several, or "".
        temperature_column: the column of a recording that holds the temperature in °C, or "".
        status: the first of those reasons as a value, which a traced fit gives in their place.
        model, data: what `calibrate_imu` or `calibrate_mag` solved, with the noise that it learned.
            They are not saved.
    """

    acc: SensorModel = dataclasses.field(default_factory=SensorModel)
    gyr: SensorModel = dataclasses.field(default_factory=SensorModel)
    mag: SensorModel = dataclasses.field(default_factory=SensorModel)
    raw: tuple[str, ...] | None = dataclasses.field(default=(), metadata=_STATIC)
    cov: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)
    quality: dict[str, float] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    sensor: str = dataclasses.field(default="", metadata=_STATIC)
    temperature_column: str = dataclasses.field(default="", metadata=_STATIC)
    status: est.Status = dataclasses.field(default_factory=est.Status.success, repr=False)
    model: est.Model | None = dataclasses.field(default=None, repr=False)
    data: est.Data | None = dataclasses.field(default=None, repr=False)

    @property
    def corrects(self) -> tuple[str, ...]:
        """The sensors whose values it changes; the others have noise terms at most."""
        return tuple(
            kind
            for kind in KINDS
            if kind in raw_kinds(self) or set(_set_fields(getattr(self, kind))) - set(_NOISE)
        )

    def save(self, path: Path | str) -> Path:
        """Write JSON, or TOML if `path` ends in .toml."""
        content: dict[str, Any] = {
            "sensor": self.sensor,
            "temperature_column": self.temperature_column,
            "quality": {k: np.asarray(x).item() for k, x in self.quality.items() if np.isfinite(x)},
            "warnings": self.warnings or (() if self.status else (self.status.message,)),
        }
        for kind in KINDS:
            section = {"input": "raw"} if kind in raw_kinds(self) else {}
            content[kind] = section | _set_fields(getattr(self, kind))
            content[kind] |= {"cov": np.asarray(self.cov[kind])} if kind in self.cov else {}
        return io.save_document(path, {k: v for k, v in content.items() if v}, format=FORMAT)

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a file written by `save`, by `estimation calibrate` or from a data sheet."""
        io.load_document(path, format=FORMAT)  # so that another kind of file is named as such
        file = io.load_config(path, _File)
        sections = {kind: one for kind in KINDS if (one := getattr(file, kind)) is not None}
        models: dict[str, Any] = {}
        for kind, section in sections.items():
            try:
                models[kind] = SensorModel(**section.model_dump(exclude={"input", "cov"}))
                if section.cov is not None and [len(row) for row in section.cov] != [12] * 12:
                    raise ValueError("cov must be 12 × 12")
            except ValueError as error:
                raise ValueError(f"{path}: {kind}: {error}") from None
        return cls(
            **models,
            raw=tuple(kind for kind, section in sections.items() if section.input == "raw"),
            cov={kind: np.array(one.cov) for kind, one in sections.items() if one.cov is not None},
            quality=file.quality,
            warnings=tuple(file.warnings),
            sensor=file.sensor,
            temperature_column=file.temperature_column,
        )

    def updated(self, newer: "Calibration") -> Self:
        """Take each correction and each noise term from `newer`, where it has one."""
        kept = self.without(*newer.corrects)
        models: dict[str, Any] = {}
        for kind in KINDS:
            fields = _set_fields(getattr(kept, kind)) | _set_fields(getattr(newer, kind))
            models[kind] = SensorModel(**fields)
        return dataclasses.replace(
            kept,
            **models,
            raw=raw_kinds(kept) + raw_kinds(newer),
            cov=kept.cov | newer.cov,
            quality=kept.quality | newer.quality,
            warnings=tuple(dict.fromkeys(kept.warnings + newer.warnings)),
            sensor=newer.sensor or self.sensor,
            temperature_column=newer.temperature_column or self.temperature_column,
            status=kept.status.then(newer.status),
            model=newer.model,
            data=newer.data,
        )

    def without(self, *kinds: str) -> Self:
        """Drop the corrections of "acc", "gyr" or "mag", and keep their noise terms."""
        models: dict[str, Any] = {
            kind: SensorModel(**{name: getattr(getattr(self, kind), name) for name in _NOISE})
            for kind in kinds
        }
        # Figures and warnings start with the name of their sensor.
        warnings = tuple(text for text in self.warnings if not text.startswith(kinds))
        return dataclasses.replace(
            self,
            **models,
            raw=tuple(kind for kind in raw_kinds(self) if kind not in kinds),
            cov={kind: cov for kind, cov in self.cov.items() if kind not in kinds},
            quality={key: x for key, x in self.quality.items() if not key.startswith(kinds)},
            warnings=warnings,
            status=est.Status.success() if self.warnings and not warnings else self.status,
        )

    def apply(self, recording: io.Recording, *, check: bool = True) -> io.Recording:
        """Return the recording corrected, with what was done added to its `assumptions`.

        Read the sensors listed in `raw` with the unit "raw". With `check`, a result that cannot
        be in SI units raises a `ValueError`.
        """
        kinds = [kind for kind in self.corrects if getattr(recording, kind) is not None]
        for kind in kinds:
            self._check_unit(kind, recording.units.get(kind))
        notes = [f"calibrated {', '.join(kinds)}"] if kinds else []
        notes += [f"the calibration warns: {text}" for text in self.warnings]
        if self.corrects and not kinds:
            notes.append(f"the calibration is for {', '.join(self.corrects)}, which is not here")
        temperature = None
        if self.temperature_column and self.temperature_column in recording:
            temperature = read_temperature(recording, self.temperature_column)
        elif kinds and any(_drifts(getattr(self, kind)) for kind in kinds):
            column = self.temperature_column or "temperature"
            notes.append(f"no column {column!r} is used, so temperature drift is not corrected")
        values = corrector(self)(vars(recording), temperature)
        if check and {"acc", "gyr"} & set(kinds):
            self._check_result(recording, values)
        strength = self.quality.get("mag_field")
        if "mag" in kinds and strength and np.isfinite(values["mag"]).all(axis=1).any():
            ratio = np.nanmedian(np.linalg.norm(values["mag"], axis=1)) / strength
            if not 0.6 < ratio < 1.6:
                notes.append(
                    f"the corrected field is {ratio:.2g} times as strong as during calibration: "
                    "the magnetometer's unit or its surroundings differ"
                )
        # A magnetometer without a unit is only made round, and keeps its own scale.
        units = {k: SI_UNITS[k] for k in kinds if k != "mag" and k in raw_kinds(self)}
        return dataclasses.replace(
            recording,
            **values,
            units=recording.units | units,
            assumptions=(*recording.assumptions, *notes),
        )

    def _check_unit(self, kind: str, unit: str | None) -> None:
        if kind in raw_kinds(self) and unit not in (None, "raw", SI_UNITS[kind]):
            raise ValueError(
                f"the calibration takes {kind} as stored, but it was converted from {unit}; "
                f"read it with --{kind}-unit raw"
            )
        if kind not in raw_kinds(self) and kind != "mag" and unit == "raw":
            raise ValueError(
                f"the calibration takes {kind} in {SI_UNITS[kind]}, but it is in raw counts; "
                f"pass --{kind}-unit as when calibrating"
            )

    def _check_result(self, recording: io.Recording, values: dict[str, Any]) -> None:
        physical = {
            kind: values.get(kind, getattr(recording, kind))
            for kind in ("acc", "gyr")
            if kind in values or recording.units.get(kind) != "raw"
        }
        if recording.gravity_removed:
            physical.pop("acc", None)
        try:
            io.check_imu(recording.t, **physical)
        except ValueError as error:
            raise ValueError(
                f"the calibration does not fit this recording's device or units: with it, {error} "
                "(--no-check accepts it)"
            ) from None


def raw_kinds(calibration: Calibration) -> tuple[str, ...]:
    """Its `raw`, or else the sensors whose gain shows that their input was not in SI units."""
    if calibration.raw is not None:
        return calibration.raw
    octaves = {kind: np.abs(np.log2(getattr(calibration, kind).scale)) for kind in ("acc", "gyr")}
    return tuple(kind for kind, off in octaves.items() if off.max() > 0.5)


def corrector(calibration: Calibration) -> Callable[[Mapping[str, Any], Any], dict[str, Any]]:
    """A function of vectors by name and a temperature, which gives those that it changes."""
    models = {kind: getattr(calibration, kind) for kind in calibration.corrects}

    def correct(vectors: Mapping[str, Any], temperature: Any) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for kind, model in models.items():
            if (raw := vectors.get(kind)) is not None:
                acc = result.get("acc", vectors.get("acc")) if kind == "gyr" else None
                acc = None if acc is None else np.nan_to_num(acc)
                # Devices write zeros for what they did not measure; a gyroscope may read zero.
                unmeasured = ~np.any(raw, axis=-1, keepdims=True) & (kind != "gyr")
                result[kind] = np.where(unmeasured, 0, model(raw, temperature=temperature, acc=acc))
        return result

    return correct


def read_temperature(recording: io.Recording, column: str) -> np.ndarray:
    """The column with its gaps filled, as thermometers are often sampled more slowly."""
    values = recording.table.si(column)
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        raise ValueError(f"the temperature column {column!r} is empty")
    return np.interp(np.arange(len(values)), known, values[known])


def _drifts(model: SensorModel) -> bool:
    return bool(np.any(model.bias_drift) or np.any(model.scale_drift))


def _set_fields(model: SensorModel) -> dict[str, Any]:
    """The fields that differ from a perfect sensor's."""
    perfect = vars(SensorModel())
    return {
        name: value
        for name, value in vars(jax.tree.map(np.asarray, model)).items()
        if value is not None and np.any(value != perfect[name])
    }
