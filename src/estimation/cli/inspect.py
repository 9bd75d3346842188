"""`estimation inspect`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .batch import for_each_file, output_paths
from .messages import note, printable, say
from .options import Reader, reader_options

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

    from ..io import Recording

_UNITS = {"gyr": "rad/s", "acc": "m/s²", "mag": "µT"}
# Just under the narrowest ranges that sensors offer, 125 deg/s and 1.5 g.
_LEAST_RANGE = {"gyr": 2.0, "acc": 14.0}
_PICTURES = (".png", ".svg", ".pdf", ".jpg")
_SPANS_DRAWN = 300


@reader_options
def inspect(
    files: Annotated[list[Path], typer.Argument(help="Recordings: files, or one folder each.")],
    reader: Reader,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "--plot",
            help="Also write a plot (.png, .svg, .pdf) or a report (.html); a folder of reports "
            "for several inputs.",
        ),
    ] = None,
) -> None:
    """Show what recordings hold: columns, rate, gaps, saturation and rest.

    Implausible values and a missing rate are reported, not refused.
    """
    outputs = {} if out is None else output_paths(files, out, suffix=".html")
    if any(path.suffix.lower() not in (*_PICTURES, ".html") for path in outputs.values()):
        raise ValueError(f"--out must end in .html, {', '.join(_PICTURES)}, or be a folder")

    def inspect_one(file: Path) -> None:
        recording = reader.read(file, timed=False, check=False)
        facts = _facts(recording)
        say(printable(str(file)), sys.stdout)
        for name, value in facts:
            say(f"  {name:<11}{printable(value)}", sys.stdout)
        if file in outputs:
            _save(outputs[file], file.name, recording, facts)
            note(f"wrote {outputs[file]}")

    for_each_file(files, inspect_one)


def _is_timed(recording: Recording) -> bool:
    return bool(recording.t[0] == recording.t[0])


def _unit(recording: Recording, kind: str) -> str:
    return "as stored" if recording.units[kind] == "raw" else _UNITS[kind]


def _clipping(recording: Recording, kind: str) -> list:
    from ..io.survey import saturation

    values = getattr(recording, kind)
    known = kind in _LEAST_RANGE and values is not None
    return saturation(values, _LEAST_RANGE[kind]) if known else []


def _facts(recording: Recording) -> list[tuple[str, str]]:
    import numpy as np

    from ..io import survey
    from ..io.sheet import listing

    t = recording.t
    facts = [("vendor", recording.vendor)] if recording.vendor else []
    if recording.sensors:
        facts.append(("sensor", f"{recording.sensor}, of {listing(recording.sensors)}"))
    for role, headers in recording.columns.items():
        text = ", ".join(header or "0" for header in headers)
        if role in _UNITS:
            lengths = np.linalg.norm(getattr(recording, role), axis=1)
            known = lengths[np.isfinite(lengths)]
            text += "" if recording.units[role] == "raw" else f" in {recording.units[role]}"
            if len(known):
                text += f"; length median {np.median(known):.4g}, largest {known.max():.4g}"
                text += f" {_unit(recording, role)}"
            if len(known) < len(lengths):
                text += f"; {len(lengths) - len(known):,} rows missing"
        facts.append((role, text))
    used = {header for headers in recording.columns.values() for header in headers}
    if others := [header for header in recording.table if header not in used]:
        facts.append(("unused", listing(others, 8)))
    facts.append(("samples", f"{len(t):,}"))
    if not _is_timed(recording):
        facts.append(("rate", "unknown: no time stamps and no stated rate; pass --rate HZ"))
    elif len(t) > 1:
        low, high = 1e3 * np.percentile(np.diff(t), [1, 99])
        facts += [
            ("duration", f"{t[-1] - t[0]:.3f} s, from t = {t[0]:.3f} s"),
            ("rate", f"{recording.rate:.5g} Hz; 98 % of steps are {low:.4g} to {high:.4g} ms"),
            ("gaps", _spans(survey.gaps(t) - t[0])),
            ("rest", _spans(survey.rest_periods(recording) - t[0])),
        ]
    clipped = [
        f"{kind} {clip.axis}: {len(clip.rows):,} rows at {clip.level:.4g} {_unit(recording, kind)}"
        for kind in _LEAST_RANGE
        for clip in _clipping(recording, kind)
    ]
    return [*facts, ("saturation", "; ".join(clipped) or "none")]


def _spans(spans: np.ndarray) -> str:
    if not len(spans):
        return "none"
    lengths = spans[:, 1] - spans[:, 0]
    return (
        f"{len(spans):,}, {lengths.sum():.4g} s in all; the longest is {lengths.max():.4g} s, "
        f"{spans[lengths.argmax(), 0]:.2f} s after the start"
    )


def _figure(recording: Recording) -> Figure:
    import numpy as np

    from ..io import survey
    from ..report import new_figure, plot_series

    timed = _is_timed(recording)
    t = recording.t - recording.t[0] if timed else np.arange(len(recording), dtype=float)
    kinds = [kind for kind in (*_UNITS, "quat") if getattr(recording, kind) is not None]
    rest = survey.rest_periods(recording) - recording.t[0] if timed else np.empty((0, 2))
    shaded = {"rest": (rest, "0.85"), "gap": (survey.gaps(t), "#F0E442")}
    figure, panels = new_figure(len(kinds))
    for kind, axes in zip(kinds, panels, strict=True):
        values = getattr(recording, kind)
        for name, (spans, colour) in shaded.items():
            longest = spans[np.argsort(spans[:, 0] - spans[:, 1])[:_SPANS_DRAWN]]
            for index, span in enumerate(longest):
                label = name if index == 0 and axes is panels[0] else None
                axes.axvspan(*span, color=colour, lw=0, zorder=0, label=label)
        for index, clip in enumerate(_clipping(recording, kind)):
            rows = clip.rows[:: 1 + len(clip.rows) // 2000]
            peaks = values[rows, "xyz".index(clip.axis)]
            axes.plot(t[rows], peaks, "k.", ms=4, zorder=3, label=None if index else "saturated")
        ylabel = f"{kind} ({_unit(recording, kind)})" if kind in _UNITS else kind
        plot_series(axes, t, values, labels=list("wxyz"[-values.shape[1] :]), ylabel=ylabel)
    panels[-1].set_xlabel("time from the start (s)" if timed else "row")
    return figure


def _save(path: Path, title: str, recording: Recording, facts: list[tuple[str, str]]) -> None:
    from ..report import Report, save_figure

    figure = _figure(recording)
    if path.suffix.lower() in _PICTURES:
        save_figure(path, figure)
        return
    report = Report(title).table(facts).figure(figure)
    if recording.assumptions:
        report.heading("Assumptions").bullets(recording.assumptions)
    report.save(path)
