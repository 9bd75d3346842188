"""The plot of an estimator's consistency."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import chdtri

from ..report.figures import new_figure, plot_series

if TYPE_CHECKING:
    from .consistency import ChiSquare, Whiteness
    from .diagnosis import Diagnosis, SensorDiagnosis, StateDiagnosis

_WINDOWS = 60
_BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.25, "lw": 0}


def plot_diagnosis(diagnosis: Diagnosis) -> Figure:
    """Grey bands hold 95 % of the values of a consistent estimator."""
    rows = len(diagnosis.sensors) + (diagnosis.state is not None)
    if not rows:
        raise ValueError("there is nothing to plot: no measurement and no truth")
    filtered = any(sensor.nis for sensor in diagnosis.sensors.values())
    columns = 4 if filtered or diagnosis.state else 2
    figure, axes = new_figure(rows, columns, size=(3.2 * columns, 2.6 * rows), sharex=False)
    for row, (name, sensor) in enumerate(diagnosis.sensors.items()):
        _draw_sensor(axes[columns * row : columns * (row + 1)], name, sensor)
    if diagnosis.state:
        _draw_state(axes[-columns:], diagnosis.state)
    return figure


def _title(axes: Axes, text: str, xlabel: str = "time (s)") -> None:
    axes.set_title(text, fontsize=10, parse_math=False)
    axes.set_xlabel(xlabel)


def _draw_sensor(axes: list[Axes], name: str, sensor: SensorDiagnosis) -> None:
    errors, weights, *rest = axes
    plot_series(errors, sensor.t, sensor.errors)
    _title(errors, f"{name}: {'whitened innovations' if sensor.nis else 'residuals'}")
    lowest = np.nanmin(sensor.weights, axis=1)
    for chosen, colour in ((~sensor.outliers, "0.6"), (sensor.outliers, "#D55E00")):
        weights.plot(sensor.t[chosen], lowest[chosen], ".", ms=2, color=colour, rasterized=True)
    weights.set_ylim(0, 1.1 * max(lowest.max(), 1))
    _title(weights, f"weights: {sensor.outliers.mean():.1%} outliers")
    if sensor.nis and sensor.whiteness:
        errors.axhspan(-1.96, 1.96, zorder=3, **_BAND)
        _draw_windows(rest[0], sensor.t, sensor.nis)
        _draw_whiteness(rest[1], sensor.whiteness)
        return
    for unused in rest:
        unused.set_axis_off()


def _draw_windows(axes: Axes, t: np.ndarray, nis: ChiSquare) -> None:
    """NIS is independent between rows, so its sum over a window is chi-square too."""
    starts = np.unique(np.linspace(0, len(t), _WINDOWS, endpoint=False).astype(int))
    total, dof = (np.add.reduceat(np.asarray(column), starts) for column in nis)
    middle = np.add.reduceat(t, starts) / np.diff(starts, append=len(t))
    axes.fill_between(middle, chdtri(dof, 0.975) / dof, chdtri(dof, 0.025) / dof, **_BAND)
    axes.plot(middle, total / dof, ".-", lw=1)
    axes.set_ylim(bottom=0)
    _title(axes, f"NIS/dof by window: mean {nis.ratio:.3g}")


def _draw_whiteness(axes: Axes, whiteness: Whiteness) -> None:
    bound = 1.96 / np.sqrt(whiteness.count.max())
    axes.axhspan(-bound, bound, **_BAND)
    axes.plot(1 + np.arange(len(whiteness.autocorrelation)), whiteness.autocorrelation, ".-", lw=1)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    _title(axes, f"autocorrelation: p = {whiteness.p_value:.2g}", "lag")


def _draw_state(axes: list[Axes], state: StateDiagnosis) -> None:
    errors, nees, calibration, coverage = axes
    known = ~np.isnan(state.coverage)
    scores = (state.errors / np.where(state.std > 0, state.std, np.nan))[:, known]
    plot_series(errors, state.t, scores)
    errors.axhspan(-1.96, 1.96, zorder=3, **_BAND)
    _title(errors, "state: errors in standard deviations")

    dof = np.maximum(state.nees.dof, 1)
    plot_series(nees, state.t, state.nees.values / dof)
    most = dof.max()
    nees.axhspan(chdtri(most, 0.975) / most, chdtri(most, 0.025) / most, zorder=3, **_BAND)
    _title(nees, f"NEES/dof: mean {state.nees.ratio:.3g}")

    levels = np.linspace(0, 0.999, 60)
    for column in scores.T:
        squares = np.sort(column[~np.isnan(column)] ** 2)
        inside = squares.searchsorted(chdtri(1, 1 - levels))
        calibration.plot(levels, inside / (len(squares) or np.nan), lw=1.1)
    calibration.plot([0, 1], [0, 1], "--", color="0.15", lw=0.8)
    _title(calibration, "coverage at each level", "stated level")

    # The bars have the lines' colours, and so serve as their legend.
    for position, share in enumerate(state.coverage[known]):
        coverage.barh(position, share)
    names = np.array(state.names)[known]
    coverage.set_yticks(range(len(names)), names, fontsize=8, parse_math=False)
    coverage.axvline(0.95, ls="--", color="0.15", lw=0.8)
    coverage.set(xlim=(0, 1), ylim=(len(names) - 0.4, -0.6))
    _title(coverage, "coverage of 95% intervals", "fraction of rows")
