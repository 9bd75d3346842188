"""The offset and skew between two clocks, from signals that both recorded (Ricci 4.2)."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from ..arrays import concrete
from .checks import as_stamps
from .resampling import resample, stamps_of
from .vectors import floats

_WINDOWS = 16
_SHORTEST_WINDOW = 150  # samples
_LONGEST_GRID = 400_000
_LARGEST_SKEW = 0.03
_LEAST_CORRELATION = 0.5
# Peaks this close in Fisher's z, which is half the log of a signal-to-noise ratio, are a tie.
_TIE = 0.15


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClockFit:
    """reference time = t + offset + skew · (t − origin). Call it to convert stamps.

    Attributes:
        offset: seconds to add at `origin`, the first stamp of the clock being converted.
        skew: how much faster the reference's clock runs; 1e-6 is one part per million. It is zero
            unless the signals show it to differ from zero.
        correlation: of the two signals once matched.
        ambiguous: whether the motion repeats, so that another offset fits about as well.
    """

    offset: float = 0.0
    skew: float = 0.0
    origin: float = 0.0
    correlation: float = float("nan")
    ambiguous: bool = False

    def __call__(self, t: ArrayLike) -> Float[np.ndarray, "..."]:
        stamps = floats(t)
        return stamps + self.offset + self.skew * (stamps - self.origin)

    def inverse(self, reference_t: ArrayLike) -> Float[np.ndarray, "..."]:
        """Convert the reference's stamps to the other clock."""
        elapsed = floats(reference_t) - self.offset - self.origin
        return self.origin + elapsed / (1 + self.skew)


class _Line(NamedTuple):
    """Sample k of the signal's grid is sample k + lag + slope · k of the reference's."""

    lag: float
    slope: float = 0.0


def synchronize(
    t: ArrayLike,
    signal: ArrayLike,
    reference_t: ArrayLike,
    reference_signal: ArrayLike,
    *,
    skew: bool = True,
    max_offset: float | None = None,
) -> ClockFit:
    """Find the map from `t` to `reference_t` under which two signals agree best.

    The signals need only rise and fall together: units, rates, epochs and lengths may differ, and
    NaN marks a gap. At least half of the shorter one must overlap the other. Spikes of one or two
    samples are ignored. The delays of separate windows are fitted with a robust line. It
    cannot be traced.

    Args:
        signal, reference_signal: (N,) and (M,); of a vector signal, (N, K), the length is used.
        skew: if False, only an offset is fitted. Skews up to 3 % are found.
        max_offset: the largest offset to consider, in seconds; by default any.

    Raises:
        ValueError: if the signals do not vary, or no offset makes them correlate.
    """
    if max_offset is not None and not max_offset > 0:
        raise ValueError(f"max_offset must be a positive number of seconds, not {max_offset}")
    series = [
        _cleaned(t, signal, "t", "signal"),
        _cleaned(reference_t, reference_signal, "reference_t", "reference_signal"),
    ]
    steps = [float(np.median(np.diff(stamps))) for stamps, _ in series]
    step = max(*steps, *(np.ptp(stamps) / _LONGEST_GRID for stamps, _ in series))
    ours, theirs = (_on_grid(stamps, values, step) for stamps, values in series)
    start, reference_start = (float(stamps[0]) for stamps, _ in series)
    unshifted = (start - reference_start) / step
    reach = np.inf if max_offset is None else max_offset / step + 1

    line, ambiguous = _search(ours, theirs, unshifted, reach, skew)
    for _ in range(4):
        line = _refine(ours, theirs, line, skew)
    correlation = _agreement(ours, theirs, line)
    if not correlation >= _LEAST_CORRELATION:
        raise ValueError(
            f"the signals do not match at any offset (the best correlation is {correlation:.2f}); "
            "they must record the same motion, with changes of speed"
        )
    origin = float(as_stamps(t)[0])
    return ClockFit(
        offset=float((line.lag - unshifted) * step + line.slope * (origin - start)),
        skew=float(line.slope),
        origin=origin,
        correlation=correlation,
        ambiguous=ambiguous,
    )


def _cleaned(t: ArrayLike, signal: ArrayLike, t_name: str, name: str) -> tuple[np.ndarray, ...]:
    """The measured samples, without spikes, at zero mean and unit variance."""
    values = floats(concrete(signal, "synchronize", "match the clocks first, and pass the stamps"))
    stamps = stamps_of(t, values, t_name)
    if values.ndim > 1:
        values = np.linalg.norm(values.reshape(len(values), -1), axis=1)
    known = np.isfinite(values)
    if known.sum() < 20:
        raise ValueError(f"{name} has {known.sum()} measured samples; matching clocks needs 20")
    stamps, values = stamps[known], values[known]
    medians = ndimage.median_filter(values, 5, mode="mirror")
    # Only spikes are replaced: the median would also flatten the crests of a fast signal.
    values = np.where(np.abs(values - medians) > 2 * medians.std(), medians, values)
    if values.std() <= 1e-9 * np.abs(values).max():
        raise ValueError(f"{name} is constant, so it cannot tell the time")
    return stamps, (values - values.mean()) / values.std()


def _on_grid(t: np.ndarray, values: np.ndarray, step: float) -> np.ndarray:
    """Smoothed alike for both signals, so that interpolation favours no fraction of a step."""
    elapsed = t - t[0]
    parts = max(1, round(step / np.median(np.diff(t))))
    fine = resample(elapsed, values, np.arange(0, elapsed[-1], step / parts))
    known = np.isfinite(fine)
    total, weight = (
        ndimage.gaussian_filter1d(x, 1.5 * parts, mode="constant")[::parts]
        for x in (np.nan_to_num(fine), known * 1.0)
    )
    return total / np.where(weight > 0.9, weight, np.nan)


def _correlations(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pearson's r and the overlap at each lag from 1 − len(ours); r is -1 where undefined."""
    count = len(ours) + len(theirs) - 1
    size = fft.next_fast_len(count, real=True)
    a, b = (
        fft.rfft([np.isfinite(x), np.nan_to_num(x), np.nan_to_num(x) ** 2], size)
        for x in (ours[::-1], theirs)
    )
    products = a[[0, 1, 2, 0, 0, 1]] * b[[0, 0, 0, 1, 2, 1]]
    overlap, x, xx, y, yy, xy = fft.irfft(products, size)[:, :count]
    overlap = np.maximum(overlap.round(), 1)
    x_spread, y_spread = xx - x * x / overlap, yy - y * y / overlap
    valid = (overlap >= overlap.max() / 2) & (np.minimum(x_spread, y_spread) > 1e-6 * overlap)
    r = (xy - x * y / overlap) / np.sqrt(np.where(valid, x_spread * y_spread, 1))
    return np.where(valid, r, -1), overlap


def _windows(length: int) -> list[slice]:
    count = int(np.clip(length // _SHORTEST_WINDOW, 1, _WINDOWS))
    edges = np.linspace(0, length, count + 1).astype(int)
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def _matched(theirs: np.ndarray, line: _Line, rows: np.ndarray) -> np.ndarray:
    places = rows + line.lag + line.slope * rows
    return np.interp(places, np.arange(len(theirs)), theirs, left=np.nan, right=np.nan)


def _agreement(ours: np.ndarray, theirs: np.ndarray, line: _Line) -> float:
    other = _matched(theirs, line, np.arange(len(ours)))
    both = np.isfinite(ours + other)
    shorter = min(np.isfinite(ours).sum(), np.isfinite(theirs).sum())
    if both.sum() < max(10, shorter / 4) or not ours[both].std() * other[both].std() > 0:
        return -1.0
    return float(np.corrcoef(ours[both], other[both])[0, 1])


def _fisher(r: ArrayLike) -> np.ndarray:
    return np.arctanh(np.clip(r, -0.999, 0.999))


def _search(
    ours: np.ndarray, theirs: np.ndarray, unshifted: float, reach: float, skew: bool
) -> tuple[_Line, bool]:
    """The best line to a sample or so, and whether it was one of several."""
    r, overlap = _correlations(ours, theirs)
    lags = np.arange(len(r)) + 1.0 - len(ours)
    r[np.abs(lags - unshifted) > reach] = -1
    if r.max() <= 0:
        raise ValueError(
            "the signals do not overlap and correlate at any offset"
            + ("" if np.isinf(reach) else " within max_offset")
        )
    tied, count = ndimage.label(_fisher(r) >= _fisher(r.max()) - _TIE)
    peaks = np.ravel(ndimage.maximum_position(r, tied, np.arange(1, count + 1)))
    # Among equals, trust the stamps if they agree with one, and otherwise overlap the most.
    nearest = peaks[np.argmin(np.abs(lags[peaks] - unshifted))]
    plausible = lags[peaks].min() - 5 <= unshifted <= lags[peaks].max() + 5
    best = _Line(lags[nearest if plausible else peaks[np.argmax((r * overlap)[peaks])]])
    if skew and r.max() < 0.98:
        sloped = _sloped(ours, theirs)
        if sloped is not None and abs(sloped.lag - unshifted) <= reach:
            gain = _fisher(_agreement(ours, theirs, sloped)) - _fisher(r.max())
            if gain > _TIE:
                return sloped, False
    return best, count > 1


def _sloped(ours: np.ndarray, theirs: np.ndarray) -> _Line | None:
    """A large skew smears the overall peak, so each window looks for its own."""
    places, lags = [], []
    for window in _windows(len(ours)):
        r, _ = _correlations(ours[window], theirs)
        if r.max() > _LEAST_CORRELATION:
            places.append((window.start + window.stop) / 2)
            lags.append(r.argmax() + 1 - window.stop)
    tolerance = 3 + _LARGEST_SKEW * len(ours) / _WINDOWS / 2
    agree = _consensus(np.array(places), np.array(lags), tolerance)
    if agree.sum() < 3:
        return None
    slope, lag = np.polyfit(np.array(places)[agree], np.array(lags)[agree], 1)
    return _Line(lag, slope)


def _consensus(places: np.ndarray, lags: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """The points near the best line through two of them: RANSAC, with every pair tried."""
    best, least = np.zeros(len(places), bool), np.inf
    for i, j in itertools.combinations(range(len(places)), 2):
        slope = (lags[j] - lags[i]) / (places[j] - places[i])
        misses = np.abs(lags - lags[i] - slope * (places - places[i])) / tolerance
        if abs(slope) <= _LARGEST_SKEW and (cost := np.minimum(misses, 1).sum()) < least:
            best, least = misses < 1, cost
    return best


def _delay(ours: np.ndarray, theirs: np.ndarray, line: _Line, rows: np.ndarray) -> tuple | None:
    """Where a window's information lies, its delay from the line there, and that delay's std."""
    other = _matched(theirs, line, rows)
    change = (_matched(theirs, line, rows + 1) - _matched(theirs, line, rows - 1)) / 2
    own_change = np.gradient(ours[rows])
    both = np.isfinite(other + change + own_change + ours[rows])
    if both.sum() < 15:
        return None
    # Each signal's slope is the other's instrument, so that noise does not shorten the step.
    design, instruments = (
        np.stack([np.ones(both.sum()), other[both], x[both]], axis=1) for x in (change, own_change)
    )
    solver = np.linalg.pinv(instruments.T @ design) @ instruments.T
    level, gain, shift = solver @ ours[rows][both]
    misfit = np.std(ours[rows][both] - design @ [level, gain, shift])
    if not (gain > 0 and misfit < 0.8 * ours[rows][both].std() and change[both].any()):
        return None
    # Smoothing leaves about one independent sample in five.
    std = np.sqrt(5) * misfit * np.linalg.norm(solver[2]) / gain
    return np.average(rows[both], weights=change[both] ** 2), shift / gain, std + 1e-3


def _refine(ours: np.ndarray, theirs: np.ndarray, line: _Line, skew: bool) -> _Line:
    rows = np.arange(len(ours))
    rows = rows[np.isfinite(_matched(theirs, line, rows))]
    if len(rows) < 15:
        return line
    rows = np.arange(rows[0], rows[-1] + 1)
    found = [one for w in _windows(len(rows)) if (one := _delay(ours, theirs, line, rows[w]))]
    if not found:
        return line
    places, delays, stds = np.array(found).T
    lags = line.lag + line.slope * places + delays
    agree = _consensus(places, lags, 0.5 + 4 * stds)
    if agree.sum() >= 3:
        places, lags, stds = places[agree], lags[agree], stds[agree]
    if skew and agree.sum() >= 4:
        (slope, lag), cov = np.polyfit(places, lags, 1, w=1 / stds, cov=True)
        if abs(slope) > 3 * np.sqrt(cov[0, 0]):
            return _Line(lag, slope)
    level = _Line(float(np.average(lags, weights=stds**-2)))
    # Too few windows to test a slope that the search needed: keep it.
    kept = _Line(float(np.average(lags - line.slope * places, weights=stds**-2)), line.slope)
    gain = _fisher(_agreement(ours, theirs, kept)) - _fisher(_agreement(ours, theirs, level))
    return kept if gain > _TIE else level
