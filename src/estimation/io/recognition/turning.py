"""What the motion says about a gyroscope's unit and axes.

Gravity is fixed in the world, so a sensor that turns at ω sees it change at a × ω. Over each
second, that prediction is set against the change that the accelerometer shows.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..units import GRAVITY

_WINDOW_SECONDS = 1.0
_FEWEST_ROWS = 8
_UNTIMED_ROWS = 50
_MOST_WINDOWS = 400
_SLOWEST_STEP = 0.25  # s: beyond it, the rates no longer add up to the turn
_CLEAR_CHANGE = 0.02 * GRAVITY  # a tilt of about a degree, well above an accelerometer's noise
_ROUNDING = 1e-6  # the share of a signal's spread below which an axis counts as constant


class Turning(NamedTuple):
    """Statistics of windows of a second. Rates are as stored, and forces in m/s².

    Attributes:
        change: (W, 3) the force in each window's second half, less that in its first.
        terms: (W, 3, 3, 3) its prediction, by gyroscope column, by the axis which that column
            is taken to measure, and by component.
        shaking: the force's spread within a window.
        unrest: the gyroscope's spread over the accelerometer's, each along its quietest
            direction, or NaN. Where motion is planar or absent, it compares their noise.
        floor: the spread of the gyroscope's quietest live axis in its quietest windows, or NaN.
        drift: the mean rate at which the gyroscope says that the force should be turning.
        is_spatial: whether the sensor turns about more than one axis.
    """

    change: np.ndarray
    terms: np.ndarray
    shaking: float = np.nan
    unrest: float = np.nan
    floor: float = np.nan
    drift: float = 0.0
    is_spatial: bool = False

    @property
    def predicted(self) -> np.ndarray:
        return np.einsum("wjji->wi", self.terms)

    @property
    def is_still(self) -> bool:
        return len(self.change) > 0 and _rms(self.change) < _CLEAR_CHANGE / 4

    def explained(self, scale: float) -> float:
        """The share of the force's change that the rates account for, if `scale` makes rad/s."""
        return self._share(scale * self.predicted)

    def fitted_scale(self) -> float:
        predicted = self.predicted
        return float(np.sum(predicted * self.change) / max(np.sum(predicted**2), 1e-300))

    def excess(self, scale: float) -> float:
        """The predicted change, over the most that could escape the accelerometer.

        A pendulum or a quadrotor tilts under a steady force, since it accelerates sideways. But a
        sideways h still changes the force's length by h²/2g. The mean is left out, as a bias.
        """
        if not len(self.change):
            return 0.0
        predicted = scale * (self.predicted - self.predicted.mean(axis=0))
        shaking = max(self.shaking, _CLEAR_CHANGE / 10)
        return _rms(predicted) / (shaking + np.sqrt(GRAVITY * shaking))

    def best_axes(self, scale: float) -> tuple[np.ndarray, float]:
        """The signed permutation of the gyroscope's columns that explains most, and its share."""
        found = []
        for order in itertools.permutations(range(3)):
            for signs in itertools.product((1, -1), repeat=3):
                matrix = np.eye(3)[list(order)] * np.array(signs)[:, None]
                share = self._share(scale * np.einsum("mj,wjmi->wi", matrix, self.terms))
                found.append((matrix, share))
        return max(found, key=lambda pair: pair[1])

    def _share(self, predicted: np.ndarray) -> float:
        if not len(self.change) or _rms(self.change) < _CLEAR_CHANGE:
            return 0.0
        return 1 - (_rms(self.change - predicted) / _rms(self.change)) ** 2


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=-1))))


def measure(t: np.ndarray, gyr: np.ndarray, acc: np.ndarray | None) -> Turning:
    """Gather the statistics. Without `acc`, or without stamps, only some can be known."""
    nothing = Turning(np.empty((0, 3)), np.empty((0, 3, 3, 3)))
    if len(t) < _FEWEST_ROWS or gyr.shape[1] != 3:
        return nothing
    step = float(np.median(np.diff(t)))
    wanted = _WINDOW_SECONDS / step if step > 0 else _UNTIMED_ROWS
    size = max(int(min(wanted, len(t) / 2)), _FEWEST_ROWS) // 2 * 2
    stride = max(size // 4, len(t) // _MOST_WINDOWS)
    rows = np.arange(0, len(t) - size + 1, stride)[:, None] + np.arange(size)
    rows = rows[np.isfinite(gyr[rows]).all(axis=(1, 2))]
    if not len(rows):
        return nothing
    spreads = gyr[rows].std(axis=1)
    quietest = np.where(spreads > _ROUNDING * spreads.max(), spreads, np.inf).min(axis=1)
    if (live := quietest[np.isfinite(quietest)]).size:
        nothing = nothing._replace(floor=float(np.percentile(live, 10)))
    if acc is None or acc.shape[1] != 3:
        return nothing
    rows = rows[(np.abs(acc[rows]).sum(axis=2) > 0).all(axis=1)]
    if not len(rows):
        return nothing
    rates, forces = gyr[rows], acc[rows]
    with np.errstate(invalid="ignore"):
        ratios = _least_spread(rates) / _least_spread(forces)
    if np.isfinite(ratios).mean() > 0.2:
        nothing = nothing._replace(unrest=float(np.nanmedian(ratios)))
    whole = t[rows[:, -1]] - t[rows[:, 0]] < 1.5 * size * step
    if not (0 < step <= _SLOWEST_STEP and whole.any()):
        return nothing
    rates, forces, times = rates[whole], forces[whole], t[rows[whole]]
    halves = np.repeat([-2 / size, 2 / size], size // 2)
    # The difference of two halves' means weights the derivative by a triangle.
    weights = (np.cumsum(halves[::-1])[::-1] - halves / 2) * np.gradient(times, axis=1)
    moments = np.swapaxes(rates * weights[..., None], 1, 2) @ forces
    samples = rates.reshape(-1, 3)
    energies = np.linalg.eigvalsh(samples.T @ samples)
    terms = np.cross(moments[:, :, None], np.eye(3))
    mean = np.einsum("wjji->i", terms) / weights.sum()
    # Vibration hides no tilt, so the force is averaged over eighths of a window.
    eighths = np.stack([part.mean(axis=1) for part in np.array_split(forces, 8, axis=1)], axis=1)
    return nothing._replace(
        change=halves @ forces,
        terms=terms,
        shaking=_rms(eighths - eighths.mean(axis=1, keepdims=True)),
        drift=float(np.linalg.norm(mean)) / GRAVITY,
        is_spatial=bool(energies[1] > energies[2] / 10),
    )


def scale_by_orientation(t: np.ndarray, gyr: np.ndarray, quat: np.ndarray) -> float:
    """The angle that a recorded orientation turns by, over the gyroscope's; NaN if unrelated.

    Angles depend neither on the quaternion's order nor on its frames.
    """
    step = float(np.median(np.diff(t))) if len(t) > 1 else np.nan
    if not 0 < step <= _SLOWEST_STEP or len(t) < _FEWEST_ROWS * (
        size := round(_SLOWEST_STEP / step)
    ):
        return np.nan
    starts = np.arange(0, len(t) - size, max(size, len(t) // _MOST_WINDOWS))
    rows = starts[:, None] + np.arange(size + 1)
    turns = np.linalg.norm(np.trapezoid(gyr[rows], t[rows, None], axis=1), axis=1)
    first, last = quat[starts], quat[starts + size]
    sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(last, axis=1)
    angles = 2 * np.arccos(np.minimum(np.abs(np.sum(first * last, axis=1)) / sizes, 1))
    known = np.isfinite(angles) & (turns > 0)
    if known.sum() < _FEWEST_ROWS - 1:
        return np.nan
    busy = known & (turns >= np.median(turns[known]))
    low, median, high = np.percentile(angles[busy] / turns[busy], [25, 50, 75])
    is_clear = np.median(angles[busy]) > _CLEAR_CHANGE / GRAVITY and high < 2 * low
    return float(median) if is_clear else np.nan


def _least_spread(windows: np.ndarray) -> np.ndarray:
    """Each window's deviation along its quietest direction; NaN if it has none there."""
    centred = windows - windows.mean(axis=1, keepdims=True)
    variances = np.linalg.eigvalsh(np.swapaxes(centred, 1, 2) @ centred) / windows.shape[1]
    is_live = variances[:, 0] > _ROUNDING**2 * (variances[:, 2] + np.abs(windows).max() ** 2)
    return np.sqrt(np.where(is_live, variances[:, 0], np.nan))
