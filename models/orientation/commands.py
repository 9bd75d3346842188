"""`estimation orient` and `estimation demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from estimation.cli import Reader, for_each_file, note, output_paths, reader_options

from ..calibration import calibration_option

if TYPE_CHECKING:
    from .result import Estimate


def _columns(result: "Estimate") -> dict[str, Any]:
    std = result.cov.diagonal(axis1=-2, axis2=-1) ** 0.5
    columns = {"qw,qx,qy,qz": result.quat, "std_east,std_north,std_heading": std}
    others = ("gyr_bias", "free_acc", "rest", "mag_disturbed", "clipped")
    return columns | {name: getattr(result, name) for name in others}


@reader_options
@calibration_option
def orient(
    files: Annotated[list[Path], typer.Argument(help="Recordings: files, or one folder each.")],
    reader: Reader,
    out: Annotated[Path, typer.Option(help="The CSV to write; a folder for several inputs.")],
    causal: Annotated[
        bool, typer.Option("--causal", help="Use only past samples, instead of smoothing.")
    ] = False,
    no_mag: Annotated[bool, typer.Option("--no-mag", help="Ignore the magnetometer.")] = False,
) -> None:
    """Estimate orientation from a gyroscope, an accelerometer and an optional magnetometer."""
    from estimation.io import write_table

    outputs = output_paths(files, out)

    def orient_one(file: Path) -> None:
        recording = reader.read(file, need=("gyr", "acc"))
        from .api import estimate

        mag = None if no_mag else recording.mag
        result = estimate(recording.t, recording.gyr, recording.acc, mag, causal, check=False)
        write_table(outputs[file], {"t": recording.t, **_columns(result)})
        note(f"wrote {outputs[file]}: {len(recording):,} rows")

    for_each_file(files, orient_one)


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
