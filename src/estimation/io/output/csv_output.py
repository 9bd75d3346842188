"""Tables and live rows as CSV, in which text stays text."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .atomic import PathLike, open_output

_ROWS_PER_BLOCK = 8192


def write_table(
    path: PathLike,
    columns: Mapping[str, Any],
    *,
    inputs: Iterable[PathLike] = (),
    digits: int | None = 10,
) -> Path:
    """Write named columns of one length as CSV, atomically, unless `path` is one of `inputs`.

    An (N, 3) array named `acc` becomes `acc_x, acc_y, acc_z`. For other widths or names, list them
    in the key: `{"t": t, "qw,qx,qy,qz": quat}`. Floats get `digits` significant digits, or all
    with `digits=None`; the column `t` and columns of large values always get all. Text that a
    spreadsheet would run as a formula gets a leading apostrophe.
    """
    flat = _flatten(columns)
    row_format = ",".join(_cell_format(name, values, digits) for name, values in flat) + "\n"
    length = len(flat[0][1])
    with open_output(path, inputs=inputs) as file:
        file.write((",".join(_cell(name) for name, _ in flat) + "\n").encode(errors="replace"))
        for start in range(0, length, _ROWS_PER_BLOCK):
            block = np.empty((min(_ROWS_PER_BLOCK, length - start), len(flat)), dtype=object)
            for index, (_, values) in enumerate(flat):
                part = values[start : start + len(block)]
                block[:, index] = part if part.dtype.kind in "biuf" else list(map(_cell, part))
            text = (row_format * len(block)) % tuple(block.ravel().tolist())
            file.write(text.encode(errors="replace"))
    return Path(path)


class RowWriter:
    """Writes CSV to an open text stream, flushing each row so that a reader sees it at once."""

    def __init__(self, stream: TextIO, names: Sequence[str]) -> None:
        self._stream = stream
        self._width = len(names)
        self.write(*names)

    def write(self, *values: Any) -> None:
        """Write one row. Arrays are spread over cells: `write(t, quat)` fills five."""
        cells = [_cell(cell) for value in values for cell in np.ravel(value).tolist()]
        if len(cells) != self._width:
            raise ValueError(f"a row has {len(cells)} values for {self._width} columns")
        self._stream.write(",".join(cells) + "\n")
        self._stream.flush()


def _flatten(columns: Mapping[str, Any]) -> list[tuple[str, np.ndarray]]:
    flat: list[tuple[str, np.ndarray]] = []
    for key, column in columns.items():
        values = np.asarray(column)
        if values.ndim == 1:
            flat.append((key, values))
            continue
        names = key.split(",") if "," in key else [f"{key}_{axis}" for axis in "xyz"]
        if values.ndim != 2 or values.shape[1] != len(names):
            raise ValueError(
                f"column {key!r} has shape {values.shape}; give (N,), (N, 3), or a key that "
                "lists one name per column, such as 'qw,qx,qy,qz'"
            )
        flat.extend(zip(map(str.strip, names), values.T, strict=True))
    if len({len(values) for _, values in flat}) != 1:
        lengths = {name: len(values) for name, values in flat}
        raise ValueError(f"a table needs columns of one length, got {lengths}")
    return flat


def _cell_format(name: str, values: np.ndarray, digits: int | None) -> str:
    if values.dtype.kind != "f":
        return "%d" if values.dtype.kind in "biu" else "%s"
    # Large values are usually clocks or counters, whose information is in the last digits.
    exact = digits is None or name == "t" or bool(np.any(np.abs(values) > 6e4))
    return "%r" if exact else f"%.{digits}g"


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, int | float | np.number):
        return str(value)
    text = str(value)
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = "'" + text
    # Spreadsheets in other locales split on semicolons and tabs, so those are quoted as well.
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\t\r\n') else text
