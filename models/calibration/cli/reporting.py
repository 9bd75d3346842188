"""What a calibration found, in words and figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from estimation import report

from ..allan import AllanDeviation
from ..stored import Calibration

UNITS = {"acc": "m/s²", "gyr": "rad/s", "mag": "µT"}
_RAW = "raw units"
_QUALITY = {
    "acc_poses": ("still poses", 1, ""),
    "acc_outliers": ("poses disregarded", 1, ""),
    "acc_norm_rms": ("RMS error of gravity's length", 1, " m/s²"),
    "gyr_moves": ("moves", 1, ""),
    "gyr_turns": ("turns", 1, ""),
    "gyr_outliers": ("moves disregarded", 1, ""),
    "gyr_move_rms": ("RMS error across a move", np.degrees(1), "°"),
    "mag_field": ("field strength", 1, " {field}"),
    "mag_spread": ("spread of the strength", 100, " %"),
    "mag_coverage": ("directions covered", 100, " %"),
    "mag_outlier_share": ("samples disregarded", 100, " %"),
    "mag_rotation": ("rotation to the accelerometer", np.degrees(1), "°"),
    "mag_dip": ("dip", np.degrees(1), "°"),
}


def units_of(recording: Any) -> dict[str, str]:
    """The unit of each sensor's values as they were read."""
    return {k: _RAW if recording.units.get(k) == "raw" else unit for k, unit in UNITS.items()}


def quality_rows(result: Calibration, field_unit: str) -> list[list[str]]:
    return [
        [name, f"{result.quality[key] * factor:.4g}{unit.format(field=field_unit)}"]
        for key, (name, factor, unit) in _QUALITY.items()
        if key in result.quality
    ]


def parameter_rows(
    result: Calibration, units: Mapping[str, str], field_unit: str = ""
) -> list[list[str]]:
    """Each fitted vector, with one standard deviation where that is known."""
    rows = [["", "x", "y", "z"]]
    for kind, cov in result.cov.items():
        model = getattr(result, kind)
        axes = model.misalignment
        blocks = np.einsum("aiaj->aij", cov[:9, :9].reshape(3, 3, 3, 3))
        scale_std = np.sqrt(np.einsum("ai,aij,aj->a", axes, blocks, axes))
        given, true = units[kind], field_unit if kind == "mag" else UNITS[kind]
        ratio = "ratio" if given == true else f"{given} per {true}"
        vectors = {
            f"scale ({ratio})": (model.scale, scale_std),
            f"bias ({given})": (model.bias, np.diag(cov)[9:] ** 0.5),
        }
        for name, pair in vectors.items():
            cells = [f"{x:.6g} ± {std:.2g}" for x, std in zip(*pair, strict=True)]
            rows.append([f"{kind} {name}", *cells])
        angles = np.degrees(np.arccos(np.clip(np.diag(axes), -1, 1)))
        rows.append([f"{kind} misalignment", *(f"{angle:.3f}°" for angle in angles)])
        if np.any(model.bias_drift):
            rows.append([f"{kind} bias per °C ({given})", *(f"{x:.3g}" for x in model.bias_drift)])
    return rows


def noise_rows(curves: Mapping[str, AllanDeviation], units: Mapping[str, str]) -> list[list[str]]:
    terms = {
        "noise_density": "/√Hz",
        "bias_instability": "",
        "random_walk": "/√s",
        "bias_walk": "/√s",
    }
    return [["", "x", "y", "z"]] + [
        [f"{kind} {name} ({units[kind]}{per})", *(f"{x:.3g}" for x in getattr(curve, name))]
        for kind, curve in curves.items()
        for name, per in terms.items()
    ]


def curve_columns(
    curves: Mapping[str, AllanDeviation], units: Mapping[str, str]
) -> dict[str, np.ndarray]:
    """One row per sensor and averaging time, since the sensors' rates may differ."""
    parts = [(np.full(len(one.tau), kind), one.tau, one.deviation) for kind, one in curves.items()]
    kinds, tau, deviation = map(np.concatenate, zip(*parts, strict=True))
    unit = np.array([units[kind] for kind in kinds])
    return {"sensor": kinds, "tau_s": tau, "deviation": deviation, "unit": unit}


def page(
    title: str, result: Calibration, quality: list[list[str]], rows: list[list[str]], figure: Any
) -> report.Report:
    built = report.Report(title)
    for text in result.warnings:
        built.warning(text)
    if quality:
        built.table(quality)
    return built.table(rows[1:], header=rows[0]).figure(figure)


def imu_figure(
    t: np.ndarray, acc: np.ndarray, gyr: np.ndarray | None, periods: np.ndarray, gravity: float
) -> Any:
    """The corrected signals, with the still periods shaded."""
    figure, axes = report.new_figure(2 if gyr is None else 3)
    t = t - t[0]
    report.plot_series(axes[0], t, acc, labels=list("xyz"), ylabel="acc (m/s²)")
    if gyr is not None:
        report.plot_series(axes[1], t, gyr, ylabel="gyr (rad/s)")
    misses = [np.linalg.norm(np.nanmean(acc[a:b], axis=0)) - gravity for a, b in periods]
    axes[-1].plot(t[periods.sum(axis=1) // 2], misses, "o", ms=4)
    axes[-1].set(xlabel="time (s)", ylabel="|acc| − g at rest (m/s²)")
    for one in axes:
        for start, stop in periods:
            one.axvspan(t[start], t[stop - 1], color="0.9", lw=0, zorder=0)
    return figure


def pose_figure(acc: np.ndarray, gravity: float) -> Any:
    """The error of each corrected pose."""
    figure, axes = report.new_figure(1)
    axes[0].plot(np.arange(len(acc)) + 1, np.linalg.norm(acc, axis=1) - gravity, "o", ms=4)
    axes[0].set(xlabel="pose", ylabel="|acc| − g (m/s²)")
    return figure


def mag_figure(
    raw: np.ndarray, fields: np.ndarray, strength: float, unit: str, field_unit: str
) -> Any:
    """Three views of the samples before and after."""
    figure, axes = report.new_figure(1, 3, size=(9, 3.4), sharex=False)
    rows = slice(None, None, max(1, len(raw) // 3000))
    circle = strength * np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    for one, (i, j) in zip(axes, [(0, 1), (0, 2), (1, 2)], strict=True):
        one.plot(raw[rows, i], raw[rows, j], ".", ms=2, label=f"as read ({unit})")
        one.plot(fields[rows, i], fields[rows, j], ".", ms=2, label=f"corrected ({field_unit})")
        one.plot(circle.real, circle.imag, color="0.3", lw=0.8)
        one.set(xlabel="xyz"[i], ylabel="xyz"[j])
        one.set_aspect("equal", adjustable="datalim")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False, markerscale=4)
    return figure


def allan_figure(curves: Mapping[str, AllanDeviation], units: Mapping[str, str]) -> Any:
    figure, axes = report.new_figure(1, len(curves), size=(4.5 * len(curves), 3.6))
    for one, (kind, curve) in zip(axes, curves.items(), strict=True):
        series = zip("xyz", curve.deviation.T, curve.fitted(curve.tau).T, strict=True)
        for name, deviation, fitted in series:
            if not (deviation > 0).any():
                continue
            colour = one.loglog(curve.tau, deviation, ".", ms=4, label=name)[0].get_color()
            band = deviation * (1 - curve.relative_std), deviation * (1 + curve.relative_std)
            one.fill_between(curve.tau, *band, color=colour, alpha=0.15, lw=0)
            one.plot(curve.tau, fitted, color=colour, lw=0.8)
        one.set(xlabel="averaging time (s)", ylabel=f"{kind} Allan deviation ({units[kind]})")
        if one.lines:
            one.legend(frameon=False, title="lines are fits", title_fontsize=9)
    return figure
