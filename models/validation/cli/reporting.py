"""Comparisons as tables, a report and a stored summary. Angles are shown in degrees."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from estimation import report
from estimation.inertial import angular_rate, quat_inverse, quat_log, quat_multiply, slerp

from ..comparison import Comparison
from ..errors import IDENTITY, Summary, orientation_errors, pairwise_errors, summarize

HEADER = ("error (°)", "RMS", "mean", "median", "IQR", "95 % bound", "max", "samples")


def absolute_rows(comparison: Comparison) -> list[list[Any]]:
    summaries = comparison.summary()
    if not np.allclose(comparison.errors.total, comparison.unaligned.total, equal_nan=True):
        summaries["total, frames unaligned"] = summarize(comparison.unaligned.total)
    return _rows(summaries)


def relative_rows(comparisons: Mapping[str, Comparison]) -> list[list[Any]]:
    return _rows({" against ".join(pair): one for pair, one in _relative(comparisons).items()})


def _rows(summaries: Mapping[str, Summary]) -> list[list[Any]]:
    return [[name, *np.degrees(one[:-1]).tolist(), one.samples] for name, one in summaries.items()]


def _relative(comparisons: Mapping[str, Comparison]) -> dict[tuple[str, str], Summary]:
    """Each pair's accuracy, on the first estimate's stamps and in the reference's frames."""
    first = next(iter(comparisons.values()))
    series = {
        name: slerp(
            one.clock(one.t), one.alignment.to_reference(one.estimate), first.clock(first.t)
        )
        for name, one in comparisons.items()
    }
    scored = np.isfinite(first.errors.total)
    return {
        pair: summarize(errors.total, where=scored)
        for pair, errors in pairwise_errors(series).items()
        if np.isfinite(errors.total[scored]).any()
    }


def summary_document(comparisons: Mapping[str, Comparison], reference: str) -> dict[str, Any]:
    """The figures in radians and seconds."""
    estimates = {
        name: {
            **{kind: summary._asdict() for kind, summary in one.summary().items()},
            "unaligned_total": summarize(one.unaligned.total)._asdict(),
            "clock": vars(one.clock),
            "alignment": vars(one.alignment),
            "order": one.order,
            "inverted": one.inverted,
            "warnings": one.warnings,
        }
        for name, one in comparisons.items()
    }
    pairs = [{"estimates": k, "total": v._asdict()} for k, v in _relative(comparisons).items()]
    return {"angle_unit": "rad", "reference": reference, "estimates": estimates, "pairs": pairs}


def build_report(comparisons: Mapping[str, Comparison], reference: str) -> report.Report:
    page = report.Report(f"Orientation accuracy against {reference}")
    if len(comparisons) > 1:
        totals = {name: summarize(one.errors.total) for name, one in comparisons.items()}
        page.heading("Absolute accuracy").table(_rows(totals), header=HEADER, digits=3)
        page.heading("Relative accuracy").table(
            relative_rows(comparisons),
            header=HEADER,
            digits=3,
            caption="The angle between each pair, both in the reference's clock and frames.",
        )
    for name, one in comparisons.items():
        page.heading(name)
        for text in one.warnings:
            page.warning(text)
        page.table(absolute_rows(one), header=HEADER, digits=3).bullets(one.notes)
        page.figure(_over_time(one), caption="Errors are about the estimate's earth axes.")
        page.figure(_distribution(one))
    return page


def _over_time(one: Comparison) -> Any:
    figure, axes = report.new_figure(3)
    elapsed = one.t - one.t[0]
    ours, theirs = (
        np.degrees(np.linalg.norm(angular_rate(one.t, q), axis=1))
        for q in (one.estimate, one.reference)
    )
    report.plot_series(
        axes[0], elapsed, np.c_[theirs, ours], labels=["reference", "estimate"], ylabel="rate (°/s)"
    )
    # A glitch of the markers must not flatten the rest.
    axes[0].set_ylim(0, 1.5 * np.percentile(np.nan_to_num(ours), 99.5) + 1e-3)
    tilts = [orientation_errors(q, IDENTITY).inclination for q in (one.reference, one.estimate)]
    report.plot_series(axes[1], elapsed, np.degrees(tilts).T, ylabel="tilt of z (°)")
    error = np.degrees(quat_log(quat_multiply(one.estimate, quat_inverse(one.reference))))
    labels = ["about x", "about y", "heading"]
    report.plot_series(axes[2], elapsed, error, labels=labels, ylabel="error (°)")
    return figure


def _distribution(one: Comparison) -> Any:
    figure, (axes,) = report.new_figure(size=(9, 2.8))
    shares = np.linspace(0, 99.5, 200)
    for name, values in one.errors._asdict().items():
        axes.plot(np.degrees(np.nanpercentile(values, shares)), shares, label=name)
    axes.axhline(95, color="0.4", lw=0.8, ls=":")
    axes.set(xlabel="error (°)", ylabel="samples below (%)", xlim=(0, None), ylim=(0, 100))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    return figure
