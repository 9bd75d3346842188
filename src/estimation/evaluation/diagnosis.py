"""All consistency checks of one result, in words and as a figure."""

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..core.data import Data
from ..core.manifolds import State, tangent_names
from ..core.results import FilterResult, SmoothResult
from ..core.trees import take
from . import consistency
from .consistency import ChiSquare, Whiteness

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A finding must be both unlikely by chance and large enough to matter.
_SIGNIFICANCE = 1e-3
_VARIANCE_MARGIN = 1.2
_CORRELATION_MARGIN = 0.05
_OUTLIER_SHARE = 0.25


class SensorDiagnosis(NamedTuple):
    """One sensor at the rows where it was measured.

    `errors` are a filter's whitened innovations, or a smoother's residuals. `nis` and `whiteness`
    are None for a smoother. They count each squared innovation times its robust weight, so that
    the outliers that a cost expects do not fail them.
    """

    t: Float[np.ndarray, " rows"]
    errors: Float[np.ndarray, "rows m"]
    weights: Float[np.ndarray, "rows m"]
    outliers: Bool[np.ndarray, " rows"]
    nis: ChiSquare | None
    whiteness: Whiteness | None


class StateDiagnosis(NamedTuple):
    """The estimate against the truth. `coverage` is that of each coordinate's 95 % interval."""

    t: Float[np.ndarray, " rows"]
    names: tuple[str, ...]
    errors: Float[np.ndarray, "rows n"]
    std: Float[np.ndarray, "rows n"]
    nees: ChiSquare
    coverage: Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `diagnose` found. `problems` holds one sentence each; print it for a summary."""

    sensors: dict[str, SensorDiagnosis]
    state: StateDiagnosis | None
    problems: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        lines = []
        for name, sensor in self.sensors.items():
            line = f"{name}: {len(sensor.t)} rows, {sensor.outliers.mean():.1%} outliers"
            if sensor.nis and sensor.whiteness:
                line += f", NIS/dof {sensor.nis.ratio:.3g}"
                line += f", whiteness p = {sensor.whiteness.p_value:.2g}"
            lines.append(line)
        if self.state:
            pairs = zip(self.state.names, self.state.coverage, strict=True)
            covered = ", ".join(f"{n} {share:.1%}" for n, share in pairs if not np.isnan(share))
            lines.append(f"state: NEES/dof {self.state.nees.ratio:.3g}, 95% coverage {covered}")
        return "\n".join([*lines, *(self.problems or ["no inconsistency found"])])

    def plot(self) -> "Figure":
        """A row of panels for each sensor, and one for the state if there is a truth."""
        from .diagnosis_plot import plot_diagnosis

        return plot_diagnosis(self)


def diagnose(result: FilterResult | SmoothResult, data: Data, *, truth: State = None) -> Diagnosis:
    """Test a filter's or smoother's `result` on `data`, and against `truth` if there is one.

    A problem is reported if its chance under a right model is below 0.1 %, and a variance is off
    by more than 20 % or an autocorrelation exceeds 0.05. Padding is left out, and `truth` may
    have NaN or lack the padding's rows.
    """
    if not isinstance(result, FilterResult | SmoothResult) or not isinstance(data, Data):
        raise TypeError("diagnose takes the result of est.filter or est.smooth, then its est.Data")
    if np.shape(data.dt) != result.cov.shape[:-2] or np.ndim(data.dt) != 1:
        raise ValueError(
            f"diagnose takes one recording and its own result, but the data have rows "
            f"{np.shape(data.dt)} and the result {result.cov.shape[:-2]}"
        )
    result, t = jax.device_get(result), _elapsed(data)
    problems = [] if result.status else [f"the estimator failed: {result.status}"]
    if result.trouble:
        problems += result.trouble.message.splitlines()
    sensors = {}
    for name, weights in result.weights.items():
        if (measured := ~np.asarray(np.isnan(weights).all(1))).any():
            sensors[name] = _sensor(result, name, t, measured)
            problems += [f"{name}: {problem}" for problem in _sensor_problems(sensors[name])]
    state = None if truth is None else _state(result, truth, t, np.asarray(data.active))
    if state and (verdict := _verdict(state.nees)):
        sizes = np.nan_to_num(np.abs(state.coverage - 0.95))
        problems.append(
            f"state: the errors are {verdict} than the covariance says; the coverage of "
            f"{state.names[sizes.argmax()]} is furthest from 95%"
        )
    if not sensors and not state:
        problems.append("nothing could be tested: there is no measurement and no truth")
    return Diagnosis(sensors, state, tuple(problems))


def _elapsed(data: Data) -> np.ndarray:
    """Time from the start, with joined recordings one after another."""
    return np.cumsum(np.where(data.first | ~data.active, 0, np.asarray(data.dt, float)))


def _sensor(
    result: FilterResult | SmoothResult, name: str, t: np.ndarray, rows: np.ndarray
) -> SensorDiagnosis:
    weights = np.asarray(result.weights[name])[rows]
    outliers = np.asarray(consistency.outliers(result)[name])[rows]
    if isinstance(result, SmoothResult):
        residuals = np.asarray(result.residuals[name])[rows]
        return SensorDiagnosis(t[rows], residuals, weights, outliers, None, None)
    whitened = np.asarray(result.whitened_innovations[name])[rows]
    tamed = whitened * np.sqrt(weights)
    nis, whiteness = consistency.sum_of_squares(tamed), consistency.whiteness(tamed)
    return SensorDiagnosis(t[rows], whitened, weights, outliers, nis, whiteness)


def _sensor_problems(sensor: SensorDiagnosis) -> list[str]:
    from scipy.stats import binom

    problems = []
    if sensor.nis and (verdict := _verdict(sensor.nis)):
        problems.append(
            f"the innovations are {verdict} than the filter expects; est.fit can find the scales"
        )
    if sensor.whiteness and sensor.whiteness.p_value < _SIGNIFICANCE:
        correlation = np.nan_to_num(sensor.whiteness.autocorrelation)
        lag, component = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
        if abs(worst := correlation[lag, component]) > _CORRELATION_MARGIN:
            cause = "too little process noise, a bias or missing dynamics"
            problems.append(
                f"the innovations are not white ({worst:+.2f} at lag {lag + 1}); "
                f"look for {cause if worst > 0 else 'too much process noise, or an oscillation'}"
            )
    if binom.sf(sensor.outliers.sum() - 1, len(sensor.t), _OUTLIER_SHARE) < _SIGNIFICANCE:
        problems.append(
            f"{sensor.outliers.mean():.0%} of the rows were treated as outliers; "
            "the scale may be too small, or the estimate may have lost track"
        )
    return problems


def _state(
    result: FilterResult | SmoothResult, truth: State, t: np.ndarray, active: np.ndarray
) -> StateDiagnosis:
    estimate = consistency.Moments(*take((result.mean, result.cov), active))
    truth = jax.tree.map(lambda x: x[active] if np.shape(x)[:1] == active.shape else x, truth)
    errors = np.asarray(consistency.errors(estimate.mean, truth))
    if np.isnan(errors).all() and result.status:
        raise ValueError("truth is NaN at every row")
    return StateDiagnosis(
        t[active],
        tangent_names(take(estimate.mean, 0)),
        errors,
        np.sqrt(np.diagonal(estimate.cov, 0, 1, 2)),
        consistency.nees(estimate, truth),
        np.asarray(consistency.coverage(estimate, truth)),
    )


def _verdict(statistic: ChiSquare) -> str:
    """How far off the standard deviation is, or "" if not clearly."""
    from scipy.stats import chi2

    ratio, dof = float(statistic.ratio), np.asarray(statistic.dof)
    if math.isnan(ratio) or 1 / _VARIANCE_MARGIN <= ratio <= _VARIANCE_MARGIN:
        return ""
    series = np.asarray(statistic.values)[dof > 0] / dof[dof > 0]
    effective = dof.sum() / _correlation_time(series / (ratio or 1) - 1)
    low, high = chi2.interval(1 - _SIGNIFICANCE, effective)
    if low <= ratio * effective <= high:
        return ""
    if ratio > 1:
        return f"{math.sqrt(ratio):.3g} times larger"
    return f"{ratio**-0.5:.3g} times smaller" if ratio else "zero, and so smaller"


def _correlation_time(centred: np.ndarray) -> float:
    """The rows per independent sample: autocorrelations, summed until one is negative."""
    power = np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2
    covariance = np.fft.irfft(power)[: len(centred)]
    if not covariance[0] > 1e-12 * len(centred):
        # A constant error is one sample, however many rows repeat it.
        return max(len(centred), 1)
    end = int(np.argmax(covariance < 0))
    return max(2 * covariance[:end].sum() / covariance[0] - 1, 1)
