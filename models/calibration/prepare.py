"""From readings to the models' rows. All of it can be traced, given the stamps and the periods."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from estimation import inertial
from estimation.arrays import concrete, is_traced, namespace

# °C. Over a smaller range, a thermometer's noise and slow drifts pass for temperature drift.
LEAST_WARMING = 2.0
_USUAL_TEMPERATURE = 25.0
# The least scatter of a pose's samples, relative to that of the recording.
_LEAST_SCATTER = 1e-7
_STD_PER_MEDIAN_DEVIATION = 1.48


def readings(values: ArrayLike, name: str, rows: int | None = None) -> Float[Any, "n 3"]:
    """With whole rows of NaN for what was not measured. Only a gyroscope can read zero."""
    vectors = inertial.as_vectors(values, name, rows, zero_is_missing=name != "gyr")
    if not is_traced(vectors) and np.isnan(vectors).all():
        raise ValueError(f"{name} has no measured sample")
    return vectors


def as_periods(periods: ArrayLike, count: int) -> np.ndarray:
    rows = np.asarray(concrete(periods, "periods", "close over them, as over the stamps"))
    shaped = rows.ndim == 2 and rows.shape[1] == 2 and rows.dtype.kind in "iu"
    rows = rows.astype(int) if shaped else rows
    if not shaped or (np.diff(np.r_[0, rows.ravel(), count]) < 0).any() or not np.diff(rows).all():
        raise ValueError(f"periods must be pairs of start and stop rows, in order, up to {count}")
    return rows


def filled(t: np.ndarray, values: Any) -> Any:
    if not is_traced(values) and np.isfinite(values).all():
        return values
    return inertial.resample(t, values, t, max_gap=np.inf, extend=True)


def zeroed(values: Any) -> Any:
    """Zero for NaN, before any step whose derivative a NaN would spoil."""
    xp = namespace(values)
    return xp.where(xp.isnan(values), 0, values)


def _rows_of(spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of all spans, none of which is empty, and the span that each is in."""
    rows = np.concatenate([np.arange(*span) for span in spans])
    return rows, np.repeat(np.arange(len(spans)), np.diff(spans)[:, 0])


def _sums(labels: np.ndarray, values: Any) -> Any:
    if is_traced(values):
        return jax.ops.segment_sum(values, labels, labels[-1] + 1, indices_are_sorted=True)
    return np.add.reduceat(values, np.flatnonzero(np.diff(labels, prepend=-1)))


class Averages(NamedTuple):
    """The mean over each period, and its standard error."""

    mean: Float[Any, "periods k"]
    std: Float[Any, "periods k"]


def averages(values: Float[Any, "n k"], periods: np.ndarray) -> Averages:
    xp, (rows, labels) = namespace(values), _rows_of(periods)
    values, sums = values[rows], functools.partial(_sums, labels)
    known, values = xp.isfinite(values[:, :1]), zeroed(values)
    counts = sums(known * 1.0)
    if xp is np and not counts.all():
        raise ValueError("a sensor has no measured sample in one of the still periods")
    # The second pass restores the digits that the sum of large counts loses in float32.
    rough = sums(values) / counts
    offsets = known * (values - rough[labels])
    variance = xp.median(sums(offsets**2) / counts, axis=0)
    variance = xp.maximum(variance, _LEAST_SCATTER**2 * rough.var() + 1e-30)
    return Averages(rough + sums(offsets) / counts, xp.sqrt(variance / counts))


class Warming(NamedTuple):
    """Degrees above `reference` at each row and in each period: zero if drift cannot be fitted.

    It is `refused` unless there are `least` periods or more, over a `span` of some degrees.
    """

    reference: Float[Any, ""]
    rows: Float[Any, " n"]
    periods: Float[Any, " periods"]
    least: int
    span: Float[Any, ""] = 0.0
    refused: Bool[Any, ""] = False


def warming(temperature: ArrayLike | None, periods: np.ndarray, count: int, least: int) -> Warming:
    if temperature is None:
        return Warming(_USUAL_TEMPERATURE, np.zeros(count), np.zeros(len(periods)), least)
    values, xp = inertial.as_readings(temperature, "temperature", (count,)), namespace(temperature)
    if xp is np and np.isnan(values).all():
        raise ValueError("temperature has no measured value")
    values = filled(np.arange(count), values)
    means = averages(values[:, None], periods).mean[:, 0]
    refused = ~(xp.ptp(means) >= LEAST_WARMING) | (len(periods) < least)
    rows, during = (xp.where(refused, 0, x - means.mean()) for x in (values, means))
    reference = xp.where(refused, _USUAL_TEMPERATURE, means.mean())
    return Warming(reference, rows, during, least, xp.ptp(means), refused)


def regress(
    inputs: Float[Any, "n 5"], outputs: Float[Any, "n 3"], std: Float[Any, "n 3"]
) -> tuple[Float[Any, "3 5"], Float[Any, "3 5 3 5"]]:
    """The coefficients of outputs = coefficients · inputs, and their covariance.

    An input that is always zero gets a zero.
    """
    xp = namespace(inputs, outputs, std)
    solvers = xp.linalg.pinv(inputs / std.T[:, :, None])
    mean = xp.einsum("ain,na->ai", solvers, outputs / std)
    return mean * inputs.any(axis=0), xp.einsum("ain,ajn,ab->aibj", solvers, solvers, np.eye(3))


def fit_gyr_bias(
    still: Averages, acc: Float[Any, "periods 3"] | None, heat: Warming
) -> tuple[inertial.SensorModel, Float[Any, "3 3"]]:
    """A gyroscope of unit gain that explains the output at rest, and its bias's covariance."""
    xp, count = namespace(still, acc, heat), len(still.mean)
    forces = np.zeros((count, 3)) if acc is None else acc
    inputs = xp.column_stack([forces, np.ones(count), heat.periods])
    level = still.mean.mean(axis=0)
    outputs = still.mean - level
    # The bias wanders between periods, usually by more than the noise of their means.
    left = outputs - inputs @ namespace(inputs).linalg.pinv(inputs) @ outputs
    std = xp.hypot(still.std, _STD_PER_MEDIAN_DEVIATION * xp.median(abs(left), axis=0))
    coefficients, cov = regress(inputs, outputs, std)
    model = inertial.SensorModel(
        bias=level + coefficients[:, 3],
        bias_drift=coefficients[:, 4],
        reference_temperature=heat.reference,
        acc_sensitivity=None if acc is None else coefficients[:, :3],
    )
    return model, cov[:, 3, :, 3]


def move_spans(periods: np.ndarray) -> np.ndarray:
    """The last row of each period, and the first of the next."""
    return np.c_[periods[:-1, 1] - 1, periods[1:, 0]]


def preintegrated(
    t: np.ndarray, rates: Float[Any, "n 3"], spans: np.ndarray
) -> tuple[Float[Any, "moves 4"], Float[Any, "moves 3 3 3"]]:
    """Each move's turn, and its derivative by a matrix that multiplies the rates.

    Both are in the frame in which the move starts.
    """
    steps, labels = _rows_of(spans)
    rows = np.union1d(steps, steps + 1)
    quat, places = inertial.integrate_gyr(t[rows], rates[rows]), rows.searchsorted(steps)
    first, last = (quat[rows.searchsorted(ends)] for ends in spans.T)
    midway = inertial.quat_to_matrix(inertial.unit(quat[places] + quat[places + 1]))
    turns = inertial.turn_between(rates[steps], rates[steps + 1], np.diff(t)[steps])
    slopes = _sums(labels, (midway[..., None] * turns[:, None, None]).reshape(-1, 27))
    slopes = inertial.quat_to_matrix(first).mT @ slopes.reshape(-1, 3, 9)
    return inertial.quat_multiply(inertial.quat_inverse(first), last), slopes.reshape(-1, 3, 3, 3)
