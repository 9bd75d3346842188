"""Figures that touch no global matplotlib state: no pyplot, backend or rcParams."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..io.output.atomic import PathLike, open_output

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#D55E00", "#009E73", "#0072B2", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_BINS = 1500


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float] | None = None,
    sharex: bool = True,
) -> tuple[Figure, list[Axes]]:
    """Return a figure of `size` inches in the project's style, and its axes as a flat list."""
    figure = Figure(figsize=size or (9.0, 0.6 + 2.2 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex="col" if sharex else False, squeeze=False)
    for axes in grid.flat:
        axes.set_prop_cycle(color=_COLOURS)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat)


def plot_series(
    axes: Axes,
    t: ArrayLike,
    values: ArrayLike,
    *,
    std: ArrayLike | None = None,
    sigmas: float = 2.0,
    reference: ArrayLike | None = None,
    labels: str | Sequence[str] | None = None,
    ylabel: str | None = None,
) -> None:
    """Draw `values`, (N,) or (N, K), against `t` in seconds, with bands of ± `sigmas` · `std`.

    `reference`, of the same shape, is drawn dashed. `labels` name the K lines. Long series are
    thinned in a way that keeps every peak, and NaN leaves a gap.
    """
    time = np.asarray(t, float)
    shape = np.shape(values)
    if time.ndim != 1 or not time.size or shape[:1] != time.shape:
        raise ValueError(f"t has shape {time.shape} and values {shape}; give one row per stamp")

    def columns(array: ArrayLike) -> np.ndarray:
        return np.broadcast_to(np.asarray(array, float), shape).reshape(len(time), -1).T

    lines = columns(values)
    names = [labels] if isinstance(labels, str) else list(labels or ())
    if names and len(names) != len(lines):
        raise ValueError(f"{len(names)} labels were given for {len(lines)} lines")
    for index, line in enumerate(lines):
        first = index == 0
        (drawn,) = axes.plot(*_thin(time, line), lw=1.1, label=names[index] if names else None)
        if std is not None:
            margin = sigmas * columns(std)[index]
            axes.fill_between(
                *_envelope(time, line - margin, line + margin),
                color=drawn.get_color(),
                alpha=0.2,
                lw=0,
                label=f"±{sigmas:g}σ" if first else None,
            )
        if reference is not None:
            truth = _thin(time, columns(reference)[index])
            axes.plot(*truth, "--", color="0.15", lw=0.8, label="reference" if first else None)
    if axes.get_subplotspec() is None or axes.get_subplotspec().is_last_row():  # type: ignore[union-attr]
        axes.set_xlabel("time (s)")
    if ylabel is not None:
        axes.set_ylabel(ylabel, parse_math=False)
    if axes.get_legend_handles_labels()[0]:
        legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
        for text in legend.get_texts():
            text.set_parse_math(False)


def save_figure(
    path: PathLike, figure: Figure, *, dpi: float = 100, inputs: Iterable[PathLike] = ()
) -> Path:
    """Write `figure` atomically, in the format that the suffix of `path` names."""
    with open_output(path, inputs=inputs) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower() or "png", dpi=dpi)
    return Path(path)


def _envelope(t: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[Any, Any, Any]:
    if len(t) <= 4 * _BINS:
        return t, low, high
    starts = np.linspace(0, len(t) - 1, _BINS).astype(int)
    return t[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def _thin(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the lowest and highest sample of each bin, in their order."""
    if len(t) <= 4 * _BINS:
        return t, values
    width = -(-len(t) // _BINS)
    bins = np.pad(values, (0, -len(t) % width), mode="edge").reshape(-1, width)
    missing = np.isnan(bins)
    extremes = [np.where(missing, np.inf, sign * bins).argmin(axis=1) for sign in (1, -1)]
    kept = np.unique(np.minimum(np.array(extremes) + width * np.arange(len(bins)), len(t) - 1))
    return t[kept], values[kept]
