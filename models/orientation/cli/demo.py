"""A simulated magnetic disturbance, under Gaussian and Student-t costs."""

from pathlib import Path

import numpy as np

import estimation as est
from estimation import report

from ...validation import orientation_errors, summarize
from ..estimate import estimate
from ..model import StrapdownModel
from ..result import Estimate
from ..scores import error_vector
from ..simulate import Simulation, ramp, simulate

_MAGNET_SECONDS = (20.0, 32.0)
_HEADER = ("estimator", "magnetometer cost", "total (°)", "heading (°)", "inclination (°)")


def _magnet(t: np.ndarray) -> np.ndarray:
    start, end = _MAGNET_SECONDS
    return (ramp(t, start, start + 2) - ramp(t, end - 2, end))[:, None] * [25.0, -5.0, 10.0]


def _models() -> dict[str, StrapdownModel]:
    """The first two differ only in the cost: neither adapts its noise to a changing field."""
    default = StrapdownModel()
    adaptive = [name for name in vars(default) if name.endswith(("_departure", "_dip"))]
    fixed = est.set_fields(default, dict.fromkeys(adaptive, 0.0) | {"mag_cost.scale": 0.01})
    # The Gaussian is the Student-t's limit. Written so, all three share one compiled program.
    return {
        "Gaussian": est.set_fields(fixed, {"mag_cost.dof": 1e8}),
        "Student-t": est.set_fields(fixed, {"mag_cost.dof": 4.0}),
        "Student-t, adaptive (default)": default,
    }


def _page(truth: Simulation, runs: dict[tuple[str, str], Estimate], rows: list) -> report.Report:
    start, end = _MAGNET_SECONDS
    page = report.Report("Orientation through a magnetic disturbance").text(
        f"A simulated sensor rests for 3 s and is then waved about. From {start:g} to {end:g} s a "
        "magnet is near. A Gaussian cost believes the magnetometer and turns the heading; a "
        "Student-t cost treats it as an outlier and relies on the gyroscope."
    )
    page.table(rows, header=_HEADER, caption="RMS errors against the simulated truth.", digits=3)

    figure, axes = report.new_figure(3)
    readings = {"gyr (rad/s)": truth.gyr, "acc (m/s²)": truth.acc, "mag (µT)": truth.mag}
    for ax, (label, values) in zip(axes, readings.items(), strict=True):
        report.plot_series(ax, truth.t, values, labels=list("xyz"), ylabel=label)
        ax.axvspan(start, end, color="0.5", alpha=0.12, lw=0)
    page.heading("Readings").figure(figure, caption="The magnet is near in the grey span.")

    for cost in dict.fromkeys(cost for _, cost in runs):
        figure, axes = report.new_figure(2)
        pair = {name: run for (name, own), run in runs.items() if own == cost}
        errors = np.degrees(np.stack([error_vector(r.quat, truth.quat) for r in pair.values()], 1))
        stds = np.stack([np.degrees(np.einsum("nii->ni", r.cov) ** 0.5) for r in pair.values()], 1)
        for ax, axis, name in zip(axes, (2, 0), ("heading", "tilt about east"), strict=True):
            error, std = errors[..., axis], stds[..., axis]
            label = f"{name} error (°)"
            report.plot_series(ax, truth.t, error, std=std, labels=list(pair), ylabel=label)
            ax.axvspan(start, end, color="0.5", alpha=0.12, lw=0)
            limit = 1.1 * (np.abs(error) + 2 * std)[truth.t > 3].max()
            ax.set_ylim(-limit, limit)
        page.heading(cost).figure(figure, caption="An honest band holds zero 95 % of the time.")
    return page


def run_demo(folder: Path) -> Path:
    """Print the errors, and write the report into `folder`."""
    truth = simulate(np.arange(5000) / 100, disturbance=_magnet)
    print("RMS errors on a simulated recording with a magnetic disturbance")
    print("{:10}{:31}{:>10}{:>13}{:>17}".format(*_HEADER), flush=True)
    runs = {}
    rows: list[list] = []
    for name, causal in (("filter", True), ("smoother", False)):
        for cost, model in _models().items():
            run = estimate(truth.t, truth.gyr, truth.acc, truth.mag, causal, method=model)
            errors = orientation_errors(run.quat, truth.quat)
            kinds = (errors.total, errors.heading, errors.inclination)
            runs[name, cost] = run
            rows.append([name, cost, *(float(np.degrees(summarize(e).rms)) for e in kinds)])
            print("{:10}{:31}{:10.2f}{:13.2f}{:17.2f}".format(*rows[-1]), flush=True)
    return _page(truth, runs, rows).save(folder / "report.html")
