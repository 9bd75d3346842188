"""`estimation compare`."""

import enum
import re
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from estimation.cli import Reader, for_each_file, note, reader_options


class _Frames(enum.StrEnum):
    both = enum.auto()
    earth = enum.auto()
    heading = enum.auto()
    body = enum.auto()
    none = enum.auto()


class _Order(enum.StrEnum):
    auto = "auto"
    wxyz = "wxyz"
    xyzw = "xyzw"


@reader_options
def compare(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="ESTIMATE... REFERENCE", help="Files with quaternions."),
    ],
    reader: Reader,
    out: Annotated[
        Path,
        typer.Option(
            help="A folder for report.html, summary.json and errors.csv; or an .html file."
        ),
    ] = Path("comparison"),
    sync: Annotated[bool, typer.Option(help="Fit the clocks' offset and skew.")] = True,
    max_offset: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The largest clock offset to consider.")
    ] = None,
    frames: Annotated[_Frames, typer.Option(help="The fixed rotations to remove.")] = _Frames.both,
    order: Annotated[_Order, typer.Option(help="Of the reference's components.")] = _Order.auto,
    where: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Score only where this reference column is not zero."),
    ] = None,
    reference_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="--rate, for the reference.")
    ] = None,
    reference_time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="--time-unit, for the reference.")
    ] = None,
    reference_column: Annotated[
        list[str] | None, typer.Option(metavar="ROLE=NAMES", help="--column, for the reference.")
    ] = None,
    reference_sensor: Annotated[
        str | None, typer.Option(metavar="NAME", help="--sensor, for the reference.")
    ] = None,
) -> None:
    """Score orientation estimates against a reference, and write a report.

    The reference may have its own rate, clock, frames and quaternion order. Several estimates of
    one rigid body are also scored against each other. For a benchmark whose reference is already
    matched, pass --no-sync --frames none.
    """
    if len(files) < 2:
        raise ValueError("give at least two files: an estimate, and then the reference")
    from estimation import io

    from .. import comparison

    *estimates, reference_file = files
    only_page = out.suffix.lower() in (".html", ".htm")
    if not only_page and out.is_file():
        raise ValueError(f"--out must be a folder or an .html file, but {out} is another file")
    outputs = (
        [out] if only_page else [out / n for n in ("report.html", "summary.json", "errors.csv")]
    )
    for path in outputs:
        io.check_output(path, inputs=files)
    if any("=" not in entry for entry in reference_column or ()):
        raise ValueError("--reference-column takes ROLE=NAMES, as in quat=qw,qx,qy,qz")
    reference_reader = Reader(
        rate=reference_rate,
        time_unit=reference_time_unit,
        columns=dict(entry.split("=", 1) for entry in reference_column or ()),
        sensor=reference_sensor,
        **{name: reader.options.get(name) for name in ("encoding", "decimal")},
    )
    try:
        # Only the quaternions are used, so the units of any other sensor do not matter.
        reference = reference_reader.read(reference_file, need=["quat"], check=False)
    except ValueError as error:
        message = re.sub(r"--(rate|time-unit|column|sensor)\b", r"--reference-\1", str(error))
        raise ValueError(message) from None
    distinct = len({file.name for file in estimates}) == len(estimates)
    results = {}

    def score(file: Path) -> None:
        estimate = reader.read(file, need=["quat"], check=False)
        assert estimate.quat is not None and reference.quat is not None
        results[file.name if distinct else str(file)] = comparison.compare(
            estimate.t,
            estimate.quat,
            reference.t,
            reference.quat,
            sync=sync,
            max_offset=max_offset,
            frames=cast(Any, frames.value),
            order=order.value,
            where=None if where is None else reference[where],
        )

    try:
        for_each_file(estimates, score)
    finally:  # one bad file does not cost the others their report
        if results:
            _publish(results, reference_file.name, outputs)


def _publish(results: dict[str, Any], reference: str, outputs: list[Path]) -> None:
    import numpy as np

    from estimation import io

    from . import reporting

    reporting.build_report(results, reference).save(outputs[0])
    if len(outputs) > 1:
        document = reporting.summary_document(results, reference)
        io.save_document(outputs[1], document, format="estimation.comparison")
        parts = [(np.full(len(one.t), name), one.t, *one.errors) for name, one in results.items()]
        names = ("estimate", "t", "total_rad", "heading_rad", "inclination_rad")
        scored = np.concatenate([np.isfinite(one.errors.total) for one in results.values()])
        columns = (np.concatenate(column)[scored] for column in zip(*parts, strict=True))
        io.write_table(outputs[2], dict(zip(names, columns, strict=True)))
    for name, one in results.items():
        print(name, *one.notes, sep="\n  ")
        for text in one.warnings:
            note(f"warning: {name}: {text}")
        _print_table(reporting.HEADER, reporting.absolute_rows(one))
    if pairs := reporting.relative_rows(results):
        print("relative accuracy")
        _print_table(reporting.HEADER, pairs)
    note(f"wrote {', '.join(map(str, outputs))}")


def _print_table(header: tuple[str, ...], rows: list[list[Any]]) -> None:
    cells = [header, *([row[0], *(f"{x:.3f}" for x in row[1:-1]), str(row[-1])] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for name, *numbers in cells:
        print(f"  {name:{widths[0]}}", *map(str.rjust, numbers, widths[1:]), sep="  ")
