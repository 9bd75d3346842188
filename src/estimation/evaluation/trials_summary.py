"""A Monte Carlo study's summary, as text and as a page."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..report.page import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .trials import Trials

_CONSISTENCY = ("nees", "nis")


def _label(condition: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in condition.items())


def _shown(trials: "Trials") -> list[str]:
    """The metrics, with errors first and without the degrees of freedom."""
    names = [name for name in trials.metrics if not name.endswith("_dof")]
    return sorted(names, key=lambda name: (name in (*_CONSISTENCY, "coverage"), name))


def _warnings(trials: "Trials") -> Iterator[str]:
    for condition, estimator in itertools.product(trials.conditions, trials.estimators):
        who = estimator + (f" at {_label(condition)}" if condition else "")
        if len(failed := trials.failed(estimator, condition)):
            yield f"{who} failed in {len(failed):,} trials, the first being {failed[:5].tolist()}."
        for metric in _CONSISTENCY:
            if {metric, f"{metric}_dof"} <= trials.metrics.keys():
                ratio, low, high, verdict = trials.consistency(estimator, metric, condition)
                if verdict in ("overconfident", "underconfident"):
                    yield (
                        f"{who} is {verdict}: its {metric.upper()} per degree of freedom is "
                        f"{ratio:.4g}, outside [{low:.4g}, {high:.4g}]."
                    )


def _means(trials: "Trials", condition: dict[str, Any]) -> list[list[str]]:
    """A row for each metric and a column for each estimator, headed."""
    names = trials.estimators
    rows = [[m, *(str(trials.mean(m, name, condition)) for name in names)] for m in _shown(trials)]
    rows.append(["failure rate", *(str(trials.failure_rate(name, condition)) for name in names)])
    return [["", *names], *rows]


def _bound(trials: "Trials", condition: dict[str, Any]) -> list[str]:
    bound = trials.bound(condition)
    return [] if bound is None else [f"The Cramér-Rao bound on a filter's rmse is {bound:.4g}."]


def _opening(trials: "Trials") -> str:
    count, seed = trials.description["trials"], trials.description["seed"]
    shown = "means with 95 % intervals, failures left out"
    return f"{count:,} simulated trials from seed {seed}; {shown}."


def trials_text(trials: "Trials") -> str:
    lines = [_opening(trials)]
    for condition in trials.conditions:
        rows = _means(trials, condition)
        rows[0][0] = _label(condition)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
        lines += _bound(trials, condition)
    return "\n".join([*lines, "", *_warnings(trials)]).rstrip()


def _figure(trials: "Trials", metric: str) -> "Figure":
    from ..report.figures import new_figure

    figure, (means, spread) = new_figure(1, 2, size=(9.5, 3.4), sharex=False)
    places, count = np.arange(len(trials.conditions)), len(trials.estimators)
    for number, name in enumerate(trials.estimators):
        value, low, high = np.transpose([trials.mean(metric, name, c) for c in trials.conditions])
        shift = 0.4 * ((number + 0.5) / count - 0.5)
        means.errorbar(places + shift, value, [value - low, high - value], fmt="o", ms=4, capsize=3)
        values, shares = (
            trials.values(metric, name, trials.conditions[-1]),
            np.linspace(0, 1, 401)[1:-1],
        )
        spread.plot(
            np.quantile(values, shares) if len(values) else shares * np.nan, shares, label=name
        )
    if metric == "rmse" and trials.bound(trials.conditions[0]) is not None:
        bounds = [trials.bound(condition) for condition in trials.conditions]
        means.hlines(bounds, places - 0.3, places + 0.3, "0.2", "--", lw=1, label="bound")  # type: ignore[arg-type]
        means.legend(frameon=False)
    if metric in (*_CONSISTENCY, "coverage"):
        means.axhline(0.95 if metric == "coverage" else 1, color="0.2", ls="--", lw=1)
    labels = [_label(condition).replace(", ", "\n") for condition in trials.conditions]
    means.set_xticks(places, labels, fontsize=8, rotation=90 * (len(places) > 6), parse_math=False)
    means.set_xlim(-0.5, len(places) - 0.5)
    means.set_ylabel(metric, parse_math=False)
    where = f" at {_label(trials.conditions[-1])}" if len(places) > 1 else ""
    spread.set_xlabel(metric + where, parse_math=False)
    spread.set_ylabel("share of trials below")
    for text in spread.legend(loc="best", frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def trials_report(trials: "Trials") -> Report:
    report, names, metrics = Report("Monte Carlo study"), trials.estimators, _shown(trials)
    report.text(_opening(trials))
    for warning in _warnings(trials):
        report.warning(warning)
    for metric in metrics:
        report.figure(_figure(trials, metric), caption=f"{metric}: its mean, and its distribution.")
    errors = [metric for metric in metrics if metric not in (*_CONSISTENCY, "coverage")]
    for condition in trials.conditions:
        header, *rows = _means(trials, condition)
        for metric, (label, share) in itertools.product(errors, (("median", 0.5), ("95 %", 0.95))):
            quantiles = (trials.quantile(metric, name, share, condition) for name in names)
            rows.append([f"{metric}, {label}", *map(str, quantiles)])
        report.heading(_label(condition) or "Results")
        report.table(rows, header=header, caption=" ".join(_bound(trials, condition)))
        for metric in errors if len(names) > 1 else ():
            pairs = [
                (a, b, trials.difference(metric, a, b, condition))
                for a, b in itertools.combinations(names, 2)
            ]
            report.table(
                [(f"{a} − {b}", str(found.mean), found.p_value) for a, b, found in pairs],
                header=(f"Paired {metric}", "mean difference", "Wilcoxon's p"),
                caption=f"That all do alike: p = {trials.rank_test(metric, condition):.2g}.",
                digits=2,
            )
    facts = {key: trials.description[key] for key in ("dtype", "versions", "config")}
    return report.heading("Provenance").table([(key, str(value)) for key, value in facts.items()])
