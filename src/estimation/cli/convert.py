"""`estimation convert`."""

from pathlib import Path
from typing import Annotated

import typer

from .batch import for_each_file, output_paths
from .messages import note
from .options import Reader, reader_options


@reader_options
def convert(
    files: Annotated[list[Path], typer.Argument(help="Recordings: files, or one folder each.")],
    reader: Reader,
    out: Annotated[Path, typer.Option(help="The CSV to write; a folder for several inputs.")],
    quat: Annotated[
        bool, typer.Option("--quat", help="Keep the file's own orientation, as qw, qx, qy, qz.")
    ] = False,
) -> None:
    """Rewrite recordings as plain CSV in SI units.

    The columns are t (s), then those present of acc_x..z (m/s²), gyr_x..z (rad/s) and mag_x..z
    (µT, or as stored if the file gives no physical unit).
    """
    from ..io import write_table

    outputs = output_paths(files, out)

    def convert_one(file: Path) -> None:
        recording = reader.read(file, need=["quat"] if quat else [])
        vectors = {"acc": recording.acc, "gyr": recording.gyr, "mag": recording.mag}
        present = {name: values for name, values in vectors.items() if values is not None}
        if recording.quat is not None and (quat or not present):
            present["qw,qx,qy,qz"] = recording.quat
        write_table(outputs[file], {"t": recording.t, **present})
        note(f"wrote {outputs[file]}: {len(recording):,} rows of t, {', '.join(present)}")

    for_each_file(files, convert_one)
