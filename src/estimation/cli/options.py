"""The options that settle how a file is read, shared by every command."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .messages import note

if TYPE_CHECKING:
    from ..io import Recording, Sample, Table

_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "rate": (float | None, "HZ", "Sample rate, for a file without time stamps."),
    "time_unit": (str | None, "UNIT", "Unit of the time column: s, ms, us or ns."),
    "acc_unit": (
        str | None,
        "UNIT",
        "Accelerometer unit: m/s2, g, mg, g/2048 or raw; -g for Apple's signs.",
    ),
    "gyr_unit": (str | None, "UNIT", "Gyroscope unit: rad/s, deg/s, mdps, deg/s/16.4 or raw."),
    "mag_unit": (str | None, "UNIT", "Magnetometer unit: uT, nT, mT, T, gauss, mG or raw."),
    "column": (
        list[str] | None,
        "ROLE=NAMES",
        "Columns of t, acc, gyr, mag or quat, by name or number from 1, as in acc=ax,ay,-az or "
        "t=1. Repeatable.",
    ),
    "sensor": (str | None, "NAME", "Which sensor, bag topic or sheet, in a file with several."),
    "encoding": (str | None, "NAME", "Encoding of a text file that does not mark its own."),
    "decimal": (str | None, "MARK", "Decimal mark, '.' or ',', where the numbers leave it open."),
}
_TABLE_OPTIONS = ("encoding", "decimal")
_RAW_SENSOR = re.compile("accelerometer|gyroscope|magnetometer")


class Reader:
    """Reads files as the command line asked, and prints every assumption on standard error.

    Keyword arguments of the methods go to the `estimation.io` function behind them, and serve as
    defaults: what the user typed wins. `Reader()` has no options set.
    """

    def __init__(self, **options: Any) -> None:
        self.options = {name: value for name, value in options.items() if value is not None}

    def read(self, path: Path | str, *, need: Sequence[str] = (), **defaults: Any) -> Recording:
        """Read one sensor with `estimation.io.read`; `need=("gyr", "acc")` insists on those."""
        from ..io import read

        recording = read(path, need=need, **self._merged(defaults))
        assumptions = list(recording.assumptions)
        # A caller that wants quaternions and no check of units has no use for the raw sensors.
        if list(need) == ["quat"] and not defaults.get("check", True):
            assumptions = [text for text in assumptions if not _RAW_SENSOR.search(text)]
        _print_assumptions(path, assumptions)
        return recording

    def read_sensors(
        self, path: Path | str, *, need: Sequence[str] = (), **defaults: Any
    ) -> dict[str, Recording]:
        """Read every sensor of a file with `estimation.io.read_sensors`."""
        from ..io import read_sensors

        recordings = read_sensors(path, need=need, **self._merged(defaults))
        _print_assumptions(path, [a for one in recordings.values() for a in one.assumptions])
        return recordings

    def table(self, path: Path | str, *, timed: bool = False) -> Table:
        """Read any table with `estimation.io.read_table`. With `timed`, `table["t"]` is seconds."""
        from ..io import read_table
        from ..io.output.atomic import protect

        protect(path)
        table = read_table(path, **{k: v for k, v in self.options.items() if k in _TABLE_OPTIONS})
        if timed:
            table = table.timed(
                rate=self.options.get("rate"),
                unit=self.options.get("time_unit"),
                column=self.options.get("columns", {}).get("t"),
            )
        _print_assumptions(path, table.assumptions)
        return table

    def stream(self, source: str, *, need: Sequence[str] = (), **defaults: Any) -> Iterator[Sample]:
        """Yield live samples with `estimation.io.stream`, printing each skipped line."""
        from ..io import stream

        return stream(source, need=need, report=note, **self._merged(defaults))

    def _merged(self, defaults: dict[str, Any]) -> dict[str, Any]:
        columns = {**(defaults.get("columns") or {}), **self.options.get("columns", {})}
        return {**defaults, **self.options, "columns": columns}


def reader_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command --rate, --time-unit, --acc-unit, --column, --sensor and the rest.

    The command declares a parameter `reader`, and receives a `Reader` in it:

        @reader_options
        def orient(file: Path, reader: Reader, out: Path = Path("out.csv")) -> None:
            recording = reader.read(file, need=("gyr", "acc"))

    An option that the command declares itself under one of these names stays the command's own.
    """
    signature = inspect.signature(command, eval_str=True)
    own = [p for p in signature.parameters.values() if p.name != "reader"]
    shared = {
        name: Annotated[kind, typer.Option(metavar=metavar, help=text, show_default=False)]
        for name, (kind, metavar, text) in _OPTIONS.items()
    }
    shared["no_check"] = Annotated[
        bool, typer.Option("--no-check", help="Accept physically implausible values.")
    ]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if name == "no_check" else None,
            annotation=annotation,
        )
        for name, annotation in shared.items()
        if name not in signature.parameters
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> Any:
        options = {p.name: arguments.pop(p.name, p.default) for p in added}
        options["columns"] = _parse_columns(options.pop("column", None))
        options["check"] = False if options.pop("no_check", False) else None
        return command(**arguments, reader=Reader(**options))

    wrapper.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in own + added}
    return wrapper


def _parse_columns(entries: list[str] | None) -> dict[str, str] | None:
    columns = {}
    for entry in entries or ():
        role, separator, names = entry.partition("=")
        if not separator:
            raise ValueError(f"--column takes ROLE=NAMES, as in acc=ax,ay,az, not {entry!r}")
        columns[role.strip().lower()] = names
    return columns or None


def _print_assumptions(path: Path | str, assumptions: Sequence[str]) -> None:
    for assumption in dict.fromkeys(assumptions):
        note(f"note: {Path(path).name or path}: {assumption}")
