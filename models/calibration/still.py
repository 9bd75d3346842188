"""Finds when a sensor lay still, in any units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import ndimage

from .fitting import as_stamps, as_vectors, require_positive

_WINDOW_SECONDS = 0.5
GAP_STEPS = 5
# Over a smaller range, a thermometer's noise and slow drifts pass for temperature drift.
_LEAST_WARMING = 2.0


def still_periods(
    t: ArrayLike, gyr: ArrayLike | None, acc: ArrayLike, *, tolerance: float = 3.0
) -> Int[np.ndarray, "periods 2"]:
    """The first row, and the row after the last, of each stillness of about a second or more.

    A row is still if, over the half second around it, each sensor scatters by less than `tolerance`
    times its scatter in the quietest twentieth of the recording, and the gyroscope reads its bias.
    """
    require_positive("tolerance", tolerance)
    stamps = as_stamps(t)
    step = np.median(np.diff(stamps))
    width = max(5, round(_WINDOW_SECONDS / step)) | 1
    _, scatter, floor = _rolling(as_vectors(acc, "acc", len(stamps)), width)
    still = scatter < tolerance * floor
    if gyr is not None:
        mean, scatter, floor = _rolling(as_vectors(gyr, "gyr", len(stamps)), width)
        still &= scatter < tolerance * floor
        if still.any():
            # A steady turn about the vertical scatters no more than rest does.
            rate = np.linalg.norm(mean - np.median(mean[still], axis=0), axis=1)
            still &= rate < max(tolerance * floor, 0.02 * np.nanpercentile(rate, 98))
    still[1:] &= np.diff(stamps) < max(_WINDOW_SECONDS, GAP_STEPS * step)
    periods = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2)
    return periods[np.diff(periods)[:, 0] >= width - 1]


def _rolling(values: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Each window's mean and scatter, and the scatter of rest."""
    known = np.isfinite(values[:, :1])
    centred = np.nan_to_num(values - np.nanmedian(values, axis=0))
    share, mean, square = (
        ndimage.uniform_filter1d(x, width, axis=0) for x in (known * 1.0, centred, centred**2)
    )
    share = np.where(share > 1.5 / width, share, np.nan)
    mean = mean / share
    scatter = np.sqrt(np.maximum(square / share - mean**2, 0).sum(axis=1))
    if np.isnan(scatter).all():
        return mean, scatter, 0.0
    # A coarse or noiseless sensor can rest with no scatter at all.
    size = np.sqrt(centred.var(axis=0).sum())
    levels = np.diff(np.unique(values[known[:, 0], 0]))
    resolution = min(levels.min(initial=size), 0.02 * size)
    return mean, scatter, max(np.nanpercentile(scatter, 5), resolution / 2, 1e-5 * size, 1e-300)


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
