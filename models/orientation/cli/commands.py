"""`estimation orient` and `estimation demo`."""

import contextlib
import enum
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from estimation.cli import Reader, for_each_file, note, output_paths, reader_options

from ...calibration import calibration_option

if TYPE_CHECKING:
    from ..methods import Method
    from .tables import Layout

_METHODS = (
    "default, bachmann, bachmann-full, bachmann-gyro-free, bachmann-time-weighted, "
    "olarnnithipong, olarnnithipong-gravity, fixed-bias, complementary, triad or wahba."
)


class Frame(enum.StrEnum):
    ENU = "enu"
    NED = "ned"


@reader_options
@calibration_option
def orient(
    files: Annotated[
        list[str],
        typer.Argument(
            help="Recordings; or one live source: - for standard input, udp:PORT or serial:DEVICE."
        ),
    ],
    reader: Reader,
    out: Annotated[
        Path | None,
        typer.Option(
            help="The CSV to write; a folder for several inputs. Live estimates go to standard "
            "output without it."
        ),
    ] = None,
    method: Annotated[str, typer.Option(metavar="NAME", help=_METHODS)] = "default",
    causal: Annotated[
        bool, typer.Option("--causal", help="Use only past samples, instead of smoothing.")
    ] = False,
    params: Annotated[
        Path | None, typer.Option(help="The method's parameters, from `estimation tune`.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="One parameter, as in gain=2. Repeatable."
        ),
    ] = None,
    no_mag: Annotated[bool, typer.Option("--no-mag", help="Ignore the magnetometer.")] = False,
    gyr_range: Annotated[
        float | None,
        typer.Option(min=1, metavar="DEG/S", help="The gyroscope's range, to tell when it clips."),
    ] = None,
    frame: Annotated[
        Frame, typer.Option(case_sensitive=False, help="The output's earth frame.")
    ] = Frame.ENU,
    xyzw: Annotated[bool, typer.Option("--xyzw", help="Write the quaternion's w last.")] = False,
    euler: Annotated[bool, typer.Option("--euler", help="Add roll, pitch and yaw.")] = False,
    view: Annotated[
        bool,
        typer.Option(
            "--view",
            help="Show it in 3D: live at 127.0.0.1, or for a file in a page beside its CSV.",
        ),
    ] = False,
) -> None:
    """Estimate orientation from a gyroscope, an accelerometer and an optional magnetometer.

    The columns are t; qw, qx, qy, qz (sensor to earth); and, where the method has them, the
    standard deviations of tilt and heading (rad), the gyroscope's bias (rad/s), the earth-frame
    acceleration without gravity (m/s²), and flags for rest, magnetic disturbance and clipping.
    """
    from estimation.io import check_output, is_live

    live = any(map(is_live, files))
    if live and len(files) > 1:
        raise ValueError("a live source must be the only input")
    if out is None and not live:
        raise ValueError("give --out: the CSV to write, or a folder for several inputs")
    outputs = {} if live or out is None else output_paths(list(map(Path, files)), out)
    pages = {
        file: check_output(table.with_suffix(".html"), inputs=[*outputs, table])
        for file, table in outputs.items()
        if view
    }

    from .tables import Layout

    chosen, layout = _method(method, params, settings or []), Layout(frame == "ned", xyzw, euler)
    options: dict[str, Any] = {"method": chosen, "gyr_range": gyr_range and math.radians(gyr_range)}
    if live:
        _orient_live(files[0], reader, out, layout, no_mag, view, options)
        return

    def orient_one(file: Path) -> None:
        import numpy as np

        from estimation.io import write_table

        from ..estimate import estimate

        one = reader.read(file, need=_needs(chosen))
        mag = None if no_mag else one.mag
        result = estimate(one.t, one.gyr, np.asarray(one.acc), mag, causal, check=False, **options)
        if result.clipped is not None and result.clipped.any():
            note(f"warning: {file.name}: the gyroscope clips in {result.clipped.sum():,} samples")
        write_table(outputs[file], {"t": one.t, **layout.columns(result)})
        heading = "; without a magnetometer, heading is relative to the start" * (mag is None)
        note(f"wrote {outputs[file]}: {len(one):,} rows{heading}")
        if view:
            from estimation.report import write_replay

            write_replay(pages[file], one.t, result.quat, title=file.name)
            note(f"wrote {pages[file]}")

    for_each_file(list(outputs), orient_one)


def _needs(method: "Method") -> tuple[str, ...]:
    from ..methods import needs_gyr

    return ("gyr", "acc") if needs_gyr(method) else ("acc",)


def _method(name: str, params: Path | None, settings: list[str]) -> "Method":
    import estimation as est

    from ..methods import as_method, with_numbers

    method = as_method(name)
    if params is not None:
        method = est.learning.load_params(params, method)
    values = {}
    for setting in settings:
        path, _, text = setting.partition("=")
        try:
            values[path.strip()] = float(text)
        except ValueError:
            raise ValueError(f"--set takes NAME=NUMBER, as in gain=2, not {setting!r}") from None
    return with_numbers(method, values)


def _orient_live(
    source: str,
    reader: Reader,
    out: Path | None,
    layout: "Layout",
    no_mag: bool,
    view: bool,
    options: dict[str, Any],
) -> None:
    from estimation.io import RowWriter, check_output
    from estimation.report import LiveView

    from ..tracker import Tracker
    from .tables import header

    if out is not None:
        check_output(out, inputs=["/dev/stdin"] if source == "-" else [])
    # Compiled before the source opens, so that no sample waits for it.
    tracker, writer = Tracker(**options), None
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        page = stack.enter_context(LiveView(title="Orientation")) if view else None
        if page is not None:
            note(f"open {page.url}")
        for one in reader.stream(source, need=_needs(options["method"])):
            try:
                result = tracker.step(one.t, one.gyr, one.acc, None if no_mag else one.mag)
            except (ValueError, RuntimeError) as error:
                note(f"skipped the sample at t = {one.t:g} s: {error}")
                continue
            columns = {"t": one.t, **layout.columns(result)}
            if writer is None:
                # Rows are written in place as they come, so an interrupted run keeps them.
                stream = stack.enter_context(out.open("w", encoding="utf-8")) if out else sys.stdout
                writer = RowWriter(stream, header(columns))
            writer.write(*columns.values())
            if page is not None:
                page.show(one.t, result.quat)


def demo(
    out: Annotated[Path, typer.Option(help="The folder for report.html.")] = Path("demo"),
) -> None:
    """Simulate a magnetic disturbance, compare Gaussian and Student-t costs, and write a report."""
    from estimation.io import check_output

    if out.is_file():
        raise ValueError(f"--out must be a folder, but {out} is a file")
    check_output(out / "report.html")
    note("compiling the filter and the smoother; this takes a moment")
    from .demo import run_demo

    print(f"wrote {run_demo(out)}")
