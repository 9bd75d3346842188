"""`estimation calibrate imu|mag|allan`."""

import dataclasses
import enum
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from estimation.cli import Reader, note, reader_options

from .option import CalibratedReader, calibration_option

app = typer.Typer(
    help="Calibrate an IMU or a magnetometer, or measure their noise.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_File = Annotated[Path, typer.Argument(help="The recording: a file or a folder.")]
_Out = Annotated[
    Path,
    typer.Option(help="The .json or .toml to write. It includes what --calibration gave."),
]
_Report = Annotated[
    Path | None,
    typer.Option(
        help="An .html report, or only its plot as .png, .svg or .pdf. [default: OUT as .html]",
        show_default=False,
    ),
]


class _Method(enum.StrEnum):
    poses = "poses"
    six_face = "six-face"


@app.command()
@reader_options
@calibration_option
def imu(
    file: _File,
    reader: Reader,
    out: _Out = Path("imu.json"),
    report: _Report = None,
    method: Annotated[_Method, typer.Option(help="How the sensor was moved.")] = _Method.poses,
    gravity: Annotated[float, typer.Option(help="Local gravity in m/s².")] = 9.80665,
    temperature: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="In °C; fits the drift of the biases.")
    ] = None,
    turn_angle: Annotated[
        float,
        typer.Option(metavar="DEGREES", help="For six-face: each turn; 0 if there were none."),
    ] = 360.0,
    labels: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="For six-face: +x, -x, turn_x and so on, by row."),
    ] = None,
) -> None:
    """Find the scale, misalignment and bias of the accelerometer and the gyroscope.

    For "poses", set the sensor down in a dozen or more different poses, two seconds each. For
    "six-face", lay it on each face, and give it a full turn on the table about each axis. Raw
    counts need no unit and no guess. A file with one row for each pose calibrates the
    accelerometer.

    """
    if method is _Method.poses and (labels is not None or turn_angle != 360):
        raise ValueError("--labels and --turn-angle are for --method six-face")
    job = _Job(file, reader, out, report, fits=("acc", "gyr"))
    from ..estimate import calibrate_imu
    from ..papers.six_face import calibrate_six_face
    from ..poses import find_poses, has_a_row_per_pose
    from ..stored import read_temperature
    from . import reporting

    data = job.read(need=["acc"], timed=False, check=False)
    single_rows = method is _Method.poses and has_a_row_per_pose(data.acc)
    if single_rows:
        note(
            "note: each row is taken for one pose"
            + ("" if data.gyr is None else "; the gyroscope needs the moves, and is left out")
        )
    elif math.isnan(data.t[0]):
        data = job.read(need=["acc"], check=False)  # The reader says what gives it a time.
    if data.gravity_removed:
        raise ValueError(
            f"{file}: gravity has been removed from the accelerometer; use the raw one"
        )
    degrees = None if temperature is None else read_temperature(data, temperature)

    def fit(data: Any) -> Any:
        signals = (None, None, data.acc) if single_rows else (data.t, data.gyr, data.acc)
        shared: dict[str, Any] = {"gravity": gravity, "temperature": degrees}
        if method is _Method.poses:
            return calibrate_imu(*signals, acc_sensitivity=True, **shared)
        names = None if labels is None else data[labels]
        angle = math.radians(turn_angle) or None
        return calibrate_six_face(*signals, turn_angle=angle, labels=names, **shared)

    result = fit(data)
    # A gain far from 1 shows the unit to be wrong, and the next file's guess might differ.
    if wrong := [kind for kind in result.raw if data.units[kind] != "raw"]:
        note(f"note: the unit of {' and '.join(wrong)} does not fit; calibrating the stored values")
        job.reader.options |= {f"{kind}_unit": "raw" for kind in wrong}
        data = job.read(need=["acc"], timed=False, check=False)
        result = fit(data)
    if data.units.get("gyr") == "raw" and method is _Method.six_face and not turn_angle:
        raise ValueError("without turns the gyroscope's gain stays unknown; pass --gyr-unit")
    raw = tuple(kind for kind in result.corrects if data.units[kind] == "raw")
    result = dataclasses.replace(result, raw=raw, temperature_column=temperature or "")

    def figure() -> Any:
        done = result.apply(data, check=False)
        if single_rows:
            return reporting.pose_figure(done.acc, gravity)
        periods = find_poses(data.t, data.gyr, data.acc)
        return reporting.imu_figure(done.t, done.acc, done.gyr, periods, gravity)

    job.finish(
        "IMU calibration",
        data,
        result,
        reporting.parameter_rows(result, reporting.units_of(data)),
        figure,
    )


@app.command()
@reader_options
@calibration_option
def mag(
    file: _File,
    reader: Reader,
    out: _Out = Path("mag.json"),
    report: _Report = None,
    field: Annotated[
        float | None,
        typer.Option(metavar="MICROTESLA", help="Local strength; by default the scale is kept."),
    ] = None,
    align: Annotated[
        bool, typer.Option(help="Align to the accelerometer, if the file has one.")
    ] = True,
) -> None:
    """Find the magnetometer's hard and soft iron, from a slow tumble through all directions."""
    job = _Job(file, reader, out, report, fits=("mag",))
    from ..estimate import calibrate_mag
    from . import reporting

    data = job.read(need=["mag"], timed=False, check=False)
    acc = data.acc if align else None
    if acc is not None and (data.units["acc"] == "raw" or data.gravity_removed):
        note("note: not aligned: the accelerometer lacks gravity, or a unit or --calibration")
        acc = None
    result = calibrate_mag(data.mag, acc=acc, field=field)
    result = dataclasses.replace(result, raw=("mag",) if data.units["mag"] == "raw" else ())

    units = reporting.units_of(data)
    field_unit = units["mag"] if field is None else reporting.UNITS["mag"]

    def figure() -> Any:
        return reporting.mag_figure(
            data.mag, result.mag(data.mag), result.quality["mag_field"], units["mag"], field_unit
        )

    rows = reporting.parameter_rows(result, units, field_unit)
    job.finish("Magnetometer calibration", data, result, rows, figure, field_unit)


@app.command()
@reader_options
@calibration_option
def allan(
    file: _File,
    reader: Reader,
    out: _Out = Path("noise.json"),
    report: _Report = None,
    curve: Annotated[Path | None, typer.Option(help="A CSV for the deviations themselves.")] = None,
) -> None:
    """Measure white noise and bias drift, from a long recording at rest: an hour or more.

    One that moves, or is shorter than 30 s, is refused unless --no-check is given.
    """
    job = _Job(file, reader, out, report, fits=(), extra=curve)
    from estimation.inertial import SensorModel
    from estimation.io import write_table

    from ..allan import allan_deviation, beyond_noise
    from ..solving import CalibrationWarning
    from ..stored import KINDS, Calibration
    from . import reporting

    data = job.read()
    if counts := [kind for kind in ("acc", "gyr") if data.units.get(kind) == "raw"]:
        raise ValueError(
            f"noise terms are stored in SI units; pass --{counts[0]}-unit with the size of one "
            "count, or --calibration"
        )
    present = {kind: values for kind in KINDS if (values := getattr(data, kind)) is not None}
    if not present:
        raise ValueError(f"{file} has no accelerometer, gyroscope or magnetometer")
    curves, doubts = {}, {}
    for kind, values in present.items():
        with warnings.catch_warnings(
            record=True, action="always", category=CalibrationWarning
        ) as seen:
            curves[kind] = allan_deviation(data.t, values)
        if seen:
            doubts[kind] = f"{kind}: {seen[-1].message}"
    if motion := beyond_noise(curves, data.gyr):
        doubts["motion"] = motion
    # Where the other sensors show rest, it is the field that has changed.
    refused = [text for kind, text in doubts.items() if kind != "mag" or len(present) == 1]
    if refused and reader.options.get("check", True):
        raise ValueError(f"{file}: {refused[0]} (--no-check accepts it)")
    for text in doubts.values():
        warnings.warn(text, CalibrationWarning, stacklevel=1)
    units = reporting.units_of(data)
    models: dict[str, Any] = {
        kind: SensorModel(noise_density=one.noise_density, bias_walk=one.bias_walk)
        for kind, one in curves.items()
    }
    rows = reporting.noise_rows(curves, units)
    job.finish(
        "Allan deviation",
        data,
        Calibration(**models, warnings=tuple(doubts.values())),
        rows,
        lambda: reporting.allan_figure(curves, units),
    )
    if curve is not None:
        write_table(curve, reporting.curve_columns(curves, units))
        note(f"wrote {curve}")


class _Job:
    """Checks the outputs before the work, and writes them after it."""

    def __init__(
        self,
        file: Path,
        reader: Reader,
        out: Path,
        report: Path | None,
        *,
        fits: tuple[str, ...],
        extra: Path | None = None,
    ) -> None:
        from estimation.io import check_output

        self.file, self.out, self.report = file, out, report or out.with_suffix(".html")
        if out.suffix.lower() not in (".json", ".toml"):
            raise ValueError(f"--out must end in .json or .toml, not {out.name!r}")
        if self.report.suffix.lower() not in (".html", ".png", ".svg", ".pdf"):
            raise ValueError(
                f"--report must end in .html, .png, .svg or .pdf: {self.report.name!r}"
            )
        if extra is not None and extra.resolve() in (out.resolve(), self.report.resolve()):
            raise ValueError(f"{extra} is named for two outputs")
        for path in filter(None, (out, self.report, extra)):
            check_output(path, inputs=[file])
        # What is being fitted must be read as it is, whatever an earlier file says of it.
        earlier = [one.without(*fits) for one in cast(CalibratedReader, reader).calibrations]
        self.reader = CalibratedReader(earlier, **reader.options)
        if "acc" in fits and any("mag_rotation" in one.quality for one in earlier):
            note("note: the magnetometer was aligned to the old accelerometer; calibrate it again")

    def read(self, **options: Any) -> Any:
        return self.reader.read(self.file, **options)

    def finish(
        self,
        title: str,
        data: Any,
        result: Any,
        rows: list[list[str]],
        figure: Callable[[], Any],
        field_unit: str = "",
    ) -> None:
        from estimation.report import save_figure

        from . import reporting

        result = dataclasses.replace(result, sensor=data.sensor if len(data.sensors) > 1 else "")
        earlier = self.reader.calibration(data.sensor)
        (result if earlier is None else earlier.updated(result)).save(self.out)
        quality = reporting.quality_rows(result, field_unit)
        for name, value in quality:
            print(f"{name}: {value}")
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
        if self.report.suffix.lower() == ".html":
            reporting.page(f"{title}: {self.file.name}", result, quality, rows, figure()).save(
                self.report
            )
        else:
            save_figure(self.report, figure())
        note(f"wrote {self.out} and {self.report}")
