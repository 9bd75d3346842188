"""From a recording's or a live sample's three axes to the two of a link."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from estimation.cli import Reader, note
from estimation.io import Recording

from ...calibration import CalibratedReader
from ..calibration import TwoPoint

Matrix = Float[np.ndarray, "3 axes"]
_AXIS = re.compile(r"[+-]?[xyz]", re.IGNORECASE)
_ACC_HEADER = re.compile(r"acc|a_?[xyztr](?![a-z])|tangential|radial", re.IGNORECASE)
_HOW = "--axes names the one along increasing angle and the one toward the pivot, as in x,-z"


class Readings(NamedTuple):
    """The arguments of `estimate`. `guessed` is the axes, if they were guessed."""

    t: Any
    acc: np.ndarray
    gyr: Any = None
    pivot_acc: np.ndarray | None = None
    guessed: str | None = None


def _selection(option: str, text: str, count: int) -> Matrix:
    """The matrix that picks axes such as "x,-z"."""
    names = [name.strip().lower() for name in text.split(",")]
    if not (
        all(map(_AXIS.fullmatch, names)) and len(names) == count == len({n[-1] for n in names})
    ):
        example = ["-y", "x,-z", "x,y,z"][count - 1]
        raise ValueError(f"{option} takes {count} of x, y and z, as in {example}, not {text!r}")
    return np.stack([np.eye(3)["xyz".index(n[-1])] * (-1 if n[0] == "-" else 1) for n in names], 1)


def _pick(values: Any, selection: Matrix) -> np.ndarray:
    """`values @ selection`, in which a NaN stays on its own axis."""
    return values[..., np.abs(selection).argmax(axis=0)] * selection.sum(axis=0)


def _guess_axes(acc: Float[np.ndarray, "time 3"], hanging: bool) -> str:
    """Gravity shows the link's axis, and the swing the one across it."""
    if not np.nan_to_num(acc[:, 2]).any():
        return "x,y"
    mean, variance = np.nanmean(acc, axis=0), np.nanvar(acc, axis=0)
    along = int(np.abs(mean).argmax())
    axle, across = sorted({0, 1, 2} - {along}, key=lambda axis: variance[axis])
    clear = abs(mean[along]) > 0.85 * np.linalg.norm(mean) and variance[across] > 3 * variance[axle]
    if not clear:
        raise ValueError(f"the motion does not show which axes lie in its plane: {_HOW}")
    return f"{'xyz'[across]},{'' if (mean[along] > 0) == hanging else '-'}{'xyz'[along]}"


class Channels:
    """Reads the axes that the options of `estimation pendulum` name."""

    def __init__(
        self,
        reader: Reader,
        axes: str | None,
        gyro: str | None,
        pivot: str | None,
        pivot_axes: str,
        *,
        spherical: bool,
        turn: Path | None,
    ) -> None:
        self.spherical, self.has_gyro = spherical, gyro is not None
        self._reader, self._pivot = reader, pivot
        self._need = ["acc", "gyr"] if self.has_gyro else ["acc"]
        self._columns: dict[str, str] = {}
        self._units: dict[str, Any] = {}
        if axes is None and spherical:
            axes = "x,y,z"
        elif axes and axes.count(",") == 1 and not _AXIS.fullmatch(axes.split(",")[0].strip()):
            self._columns, axes = {"acc": f"{axes},0"}, "x,y"
        self._axes = None if axes is None else _selection("--axes", axes, 2 + spherical)
        self._gyro = None if gyro is None else _selection("--gyro", gyro, 1)
        self._pivot_axes = _selection("--pivot-axes", pivot_axes, 2)
        self._two_point = None if turn is None else self._calibrate(turn)

    def read(self, file: Path, hanging: bool) -> Readings:
        recording, selection, guessed = self._recording(file, self._need), self._axes, None
        if selection is None:
            guessed = _guess_axes(np.asarray(recording.acc), hanging)
            selection = _selection("--axes", guessed, 2)
            kind = "a hanging" if hanging else "an upright"
            note(f"note: {file.name}: assumed {kind} link with --axes={guessed}")
        readings = self._readings(recording, selection)
        return readings._replace(pivot_acc=self._read_pivot(file, recording), guessed=guessed)

    def stream(self, source: str) -> Iterator[Readings]:
        """Checks the options at once, but opens `source` only for the first sample."""
        if (selection := self._axes) is None:
            raise ValueError(f"the axes of a live source cannot be guessed: {_HOW}")
        samples = self._reader.stream(source, need=self._need, columns=self._columns, **self._units)
        return (self._readings(sample, selection) for sample in samples)

    def _readings(self, sensor: Any, selection: Matrix) -> Readings:
        acc = _pick(sensor.acc, selection)
        gyr = None if self._gyro is None else _pick(sensor.gyr, self._gyro)[..., 0]
        return Readings(sensor.t, self._two_point.acc(acc) if self._two_point else acc, gyr)

    def _recording(self, file: Path, need: list[str]) -> Recording:
        try:
            return self._reader.read(file, need=need, columns=self._columns, **self._units)
        except ValueError as error:
            if self._columns or "no accelerometer" not in str(error):
                raise
            # The reader recognises only sensors with three axes.
            headers = list(filter(_ACC_HEADER.match, self._reader.table(file)))
            if len(headers) != 2:
                raise ValueError(f"{error}, or two columns with --axes") from None
        headers.sort(key=lambda name: (not re.match(r"(?i)tang|a(cc)?_?t", name), name.lower()))
        note(f"note: {file.name}: took {headers[0]} as x and {headers[1]} as y")
        columns = {"acc": [*headers, "0"]}
        return self._reader.read(file, need=need, columns=columns, **self._units)

    def _calibrate(self, turn: Path) -> TwoPoint:
        if self._axes is None:
            raise ValueError(f"--turn needs the axes: {_HOW}")
        self._units = {"acc_unit": "raw", "check": False}
        try:
            result = TwoPoint.from_turn(_pick(self._recording(turn, ["acc"]).acc, self._axes))
        except ValueError as error:
            raise ValueError(f"--turn: {error}") from None
        zero, sensitivity = (" and ".join(f"{x:.5g}" for x in pair) for pair in result)
        note(f"{turn.name}: the outputs at 0 g are {zero}, and change by {sensitivity} per g")
        return result

    def _read_pivot(self, file: Path, link: Recording) -> np.ndarray | None:
        if self._pivot is None:
            return None
        options: dict[str, Any] = self._reader.options | {"sensor": self._pivot}
        options["columns"] = {k: v for k, v in options.get("columns", {}).items() if k == "t"}
        reader = CalibratedReader(getattr(self._reader, "calibrations", ()), **options)
        base = reader.read(file, need=["acc"])
        if (base.sensor, base.columns["acc"]) == (link.sensor, link.columns["acc"]):
            raise ValueError("--pivot must name a second sensor; --sensor names the link's")
        forces = _pick(base.acc, self._pivot_axes).T
        return np.stack([np.interp(link.t, base.t, x, np.nan, np.nan) for x in forces], axis=1)
