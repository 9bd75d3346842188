"""`estimation pendulum`."""

import enum
import math
from pathlib import Path
from typing import Annotated

import typer

from estimation.cli import Reader, for_each_file, output_paths, reader_options

from ...calibration import calibration_option


class Method(enum.StrEnum):
    DEFAULT = "default"
    STATIC = "static"
    FOURIER = "fourier"
    SINGLE_SECTION = "single-section"
    PIECEWISE = "piecewise"
    GENERALISED = "generalised"
    EXTENDED = "extended"


@reader_options
@calibration_option
def pendulum(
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
            help="The CSV to write, or a folder. The default is the folder pendulum, or standard "
            "output for a live source."
        ),
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="From the pivot to the sensor. Estimated if left out."),
    ] = None,
    hanging: Annotated[
        bool,
        typer.Option("--hanging", help="Measure the angle from straight down, not from upright."),
    ] = False,
    axes: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The accelerometer's axes along increasing angle and toward the pivot, as in "
            "x,-z; or two column names. Guessed for a file if left out.",
        ),
    ] = None,
    gyro: Annotated[
        str | None,
        typer.Option(metavar="AXIS", help="Also use this axis of a gyroscope, as in --gyro=-y."),
    ] = None,
    pivot: Annotated[
        str | None,
        typer.Option(metavar="SENSOR", help="The file's second accelerometer, on a moving pivot."),
    ] = None,
    pivot_axes: Annotated[
        str, typer.Option(metavar="A,B", help="That sensor's horizontal and upward axes.")
    ] = "x,z",
    spherical: Annotated[
        bool,
        typer.Option(
            "--spherical",
            help="Estimate roll and pitch. --axes then lists three; the last points up at rest.",
        ),
    ] = False,
    mounting: Annotated[
        str,
        typer.Option(
            metavar="DEGREES|auto", help="How far the sensor's axes are turned from the link's."
        ),
    ] = "0",
    estimate_bias: Annotated[
        bool, typer.Option("--estimate-bias", help="Estimate the accelerometer's bias.")
    ] = False,
    turn: Annotated[
        Path | None,
        typer.Option(help="A recording of one slow, full turn, for the ±1 g calibration."),
    ] = None,
    method: Annotated[
        Method, typer.Option(case_sensitive=False, help="The default, or one of Keir's.")
    ] = Method.DEFAULT,
    causal: Annotated[
        bool, typer.Option("--causal", help="Use only past samples, instead of smoothing.")
    ] = False,
    predict: Annotated[
        float | None,
        typer.Option(
            min=0, max=1, metavar="SECONDS", help="Add the angle this far ahead. Implies --causal."
        ),
    ] = None,
    no_plots: Annotated[
        bool, typer.Option("--no-plots", help="Write no HTML report beside the CSV.")
    ] = False,
    view: Annotated[
        bool,
        typer.Option("--view", help="Show it in 3D: live at 127.0.0.1, or in a file's report."),
    ] = False,
) -> None:
    """Estimate the angle of a swinging link from an accelerometer alone.

    The columns are t, angle, angle_std, rate and rate_std, in s, rad and rad/s. Keir's methods
    give the angle only.
    """
    from estimation.io import is_live

    live, papers = any(map(is_live, files)), method != Method.DEFAULT
    used = {
        "a live source": live,
        f"--method {method}": papers,
        "--spherical": spherical,
        "--pivot": pivot is not None,
        "--gyro": gyro is not None,
        "--mounting": mounting != "0",
        "--mounting auto": mounting == "auto",
        "--estimate-bias": estimate_bias,
        "--predict": predict is not None,
        "--turn": turn is not None,
        "--view": view and not live,
        "--no-plots": no_plots,
    }
    clashes = {
        "--view": ["--no-plots"],
        "a live source": [f"--method {method}", "--spherical", "--pivot"],
        "--spherical": ["--pivot", "--gyro", "--mounting", "--estimate-bias", "--turn"],
        f"--method {method}": [
            *("--spherical", "--gyro", "--mounting auto", "--estimate-bias", "--predict"),
            *["--pivot"] * (method != Method.EXTENDED),
        ],
    }
    for first, others in clashes.items():
        for second in others:
            if used[first] and used[second]:
                raise ValueError(f"{first} cannot be combined with {second}")
    if live and len(files) > 1:
        raise ValueError("a live source must be the only input")
    if method == Method.EXTENDED and pivot is None:
        raise ValueError("--method extended needs --pivot")
    if papers and method != Method.STATIC and radius is None:
        raise ValueError(f"--method {method} needs --radius")
    if radius is not None and not 0 < radius < 20:
        raise ValueError(f"--radius is in metres, above 0 and below 20, not {radius:g}")

    from .channels import Channels
    from .jobs import Job, run_file, run_live

    job = Job(
        Channels(reader, axes, gyro, pivot, pivot_axes, spherical=spherical, turn=turn),
        method=str(method),
        radius=radius,
        hanging=hanging,
        mounting=_radians(mounting),
        bias=None if estimate_bias else 0.0,
        causal=causal or predict is not None,
        predict=predict,
        view=view,
    )
    if live:
        run_live(job, files[0], out)
        return
    paths = list(map(Path, files))
    if out is None:
        out = Path("pendulum") / (f"{paths[0].stem}.csv" if len(paths) == 1 else "")
    outputs = output_paths(paths, out)
    for_each_file(list(outputs), lambda file: run_file(job, file, outputs[file], not no_plots))


def _radians(mounting: str) -> float | None:
    try:
        if mounting != "auto" and not abs(float(mounting)) <= 360:
            raise ValueError
    except ValueError:
        raise ValueError(f"--mounting takes degrees within ±360, or auto, not {mounting}") from None
    return None if mounting == "auto" else math.radians(float(mounting))
