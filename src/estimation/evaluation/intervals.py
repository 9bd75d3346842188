"""Confidence intervals over independent trials. All are at 95 %."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

_TAIL = 0.025


class Interval(NamedTuple):
    """An estimate and its 95 % confidence interval; NaN where there are too few trials."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return (
            "-" if math.isnan(self.value) else f"{self.value:.4g} [{self.low:.4g}, {self.high:.4g}]"
        )


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def mean(values: np.ndarray) -> Interval:
    if len(values) < 2:
        return UNKNOWN._replace(value=float(values[0])) if len(values) else UNKNOWN
    centre = float(values.mean())
    margin = float(stats.t.isf(_TAIL, len(values) - 1) * values.std(ddof=1) / len(values) ** 0.5)
    return Interval(centre, centre - margin, centre + margin)


def root_mean_square(values: np.ndarray) -> Interval:
    return Interval(*(float(np.sqrt(np.maximum(x, 0))) for x in mean(values**2)))


def quantile(values: np.ndarray, share: float) -> Interval:
    """From order statistics, for any distribution; infinite where the trials do not reach."""
    if not len(values):
        return UNKNOWN
    low, high = stats.binom.ppf([_TAIL, 1 - _TAIL], len(values), share).astype(int)
    ordered = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    return Interval(
        float(np.quantile(values, share)), float(ordered[low]), float(ordered[high + 1])
    )


def proportion(count: int, total: int) -> Interval:
    """Clopper and Pearson's, which holds for no failures too."""
    low = stats.beta.ppf(_TAIL, count, total - count + 1) if count else 0
    high = stats.beta.isf(_TAIL, count + 1, total - count) if count < total else 1
    return Interval(count / total, float(low), float(high))


def chi_square_ratio(dof: float) -> tuple[float, float]:
    """The range of a chi-square variable divided by its degrees of freedom."""
    return float(stats.chi2.ppf(_TAIL, dof) / dof), float(stats.chi2.isf(_TAIL, dof) / dof)
