"""Finds when a sensor lay still, in any units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from estimation.inertial import still_periods as still_periods

GAP_STEPS = 5
# Over a smaller range, a thermometer's noise and slow drifts pass for temperature drift.
_LEAST_WARMING = 2.0


class Averages(NamedTuple):
    """The mean over each period, and its standard error."""

    mean: Float[np.ndarray, "periods 3"]
    std: Float[np.ndarray, "periods 3"]


def averages(values: np.ndarray, periods: np.ndarray) -> Averages:
    parts = [values[start:stop] for start, stop in periods]
    parts = [part[np.isfinite(part[:, 0])] for part in parts]
    if not all(len(part) for part in parts):
        raise ValueError("a sensor has no measured sample in one of the still periods")
    scatter = np.median([part.std(axis=0) for part in parts], axis=0)
    scatter = np.maximum(scatter, 1e-7 * np.nanstd(values) + 1e-30)
    counts = np.array([[len(part)] for part in parts])
    return Averages(np.array([part.mean(axis=0) for part in parts]), scatter / np.sqrt(counts))


class Warming(NamedTuple):
    """Degrees above `reference` at each row and in each period: zero if drift cannot be fitted."""

    reference: float
    rows: Float[np.ndarray, " n"]
    periods: Float[np.ndarray, " periods"]
    warnings: tuple[str, ...] = ()


def warming(temperature: ArrayLike | None, periods: np.ndarray, count: int, least: int) -> Warming:
    """Drift is fitted only from `least` periods or more, over a range of temperature."""
    constant = Warming(25.0, np.zeros(count), np.zeros(len(periods)))
    if temperature is None:
        return constant
    values = np.asarray(temperature, float)
    if values.shape != (count,) or not np.isfinite(values).any():
        raise ValueError(f"temperature must have shape ({count},) and a measured value")
    known = np.flatnonzero(np.isfinite(values))
    values = np.interp(np.arange(count), known, values[known])
    means = np.array([values[start:stop].mean() for start, stop in periods])
    if np.ptp(means) < _LEAST_WARMING or len(periods) < least:
        text = (
            f"acc and gyr: temperature drift was not fitted; it needs {least} still periods over "
            f"{_LEAST_WARMING:g} °C, and there are {len(periods)} over {np.ptp(means):.1f} °C"
        )
        return constant._replace(warnings=(text,))
    return Warming(float(means.mean()), values - means.mean(), means - means.mean())
