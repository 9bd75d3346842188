"""Whether a marker's positions are in metres, with z up. These checks need concrete values."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage, signal

from estimation import inertial

from .fixes import Fixes
from .model import GRAVITY
from .readings import Readings, Vectors

_FASTEST_HAND = 15.0  # m/s
# Seconds over which speeds and accelerations are taken, and the Gaussian that smooths as much.
_SPAN, _LIKE_SPAN = 0.25, 0.047
# The up axis is judged from at least this many rows with at least this acceleration, in m/s².
_FEWEST_ROWS, _LEAST_ACCELERATION = 50, 0.5
# Another axis is up if it leaves less than this share of the misfit.
_CLEARLY_BETTER = 0.4


def marker_acceleration(t: np.ndarray, position: Vectors) -> tuple[np.ndarray, Vectors]:
    """Even stamps, and the acceleration over a quarter of a second; NaN near an occlusion."""
    step = float(np.median(np.diff(t)))
    grid = np.arange(t[0], t[-1], step)
    path = inertial.resample(t, position, grid)
    despiked = np.where(np.isnan(path), np.nan, ndimage.median_filter(path, (5, 1)))
    curvature = signal.savgol_coeffs(max(round(_SPAN / step), 5) | 1, 2, deriv=2, delta=step)
    return grid, ndimage.convolve1d(despiked, curvature, axis=0)


def felt_force(t: np.ndarray, acc: Vectors) -> Float[np.ndarray, " n"]:
    """The specific force's strength, smoothed as much as `marker_acceleration`."""
    return ndimage.gaussian_filter1d(inertial.length(acc), _LIKE_SPAN / np.median(np.diff(t)))


def check_frame(readings: Readings, fixes: Fixes) -> None:
    stamps, first = np.unique((readings.t + fixes.lag)[fixes.seen], return_index=True)
    points = fixes.position[fixes.seen][first]
    _check_metres(stamps, points)
    if len(stamps) >= _FEWEST_ROWS:
        _check_up(readings, stamps, points)


def _check_metres(stamps: np.ndarray, points: Vectors) -> None:
    later = np.searchsorted(stamps, stamps + _SPAN)
    pairs = np.flatnonzero(later < len(stamps))
    moves = inertial.length(points[later[pairs]] - points[pairs])
    if len(pairs) and (speed := np.percentile(moves / _SPAN, 75)) > _FASTEST_HAND:
        raise ValueError(
            f"the marker often moves at {speed:.0f} m/s, so its positions are probably in mm or "
            "cm; they must be in metres"
        )


def _check_up(readings: Readings, stamps: np.ndarray, points: Vectors) -> None:
    """The force's strength needs no orientation, and shows along which axis gravity adds to it."""
    grid, acceleration = marker_acceleration(stamps, points)
    moving = inertial.length(acceleration) > _LEAST_ACCELERATION
    if moving.sum() < _FEWEST_ROWS:
        return
    felt = np.interp(grid[moving], readings.t, felt_force(readings.t, readings.acc))
    ups = GRAVITY[2] * np.vstack([np.eye(3), -np.eye(3)])
    misfits = np.abs(inertial.length(acceleration[moving] + ups[:, None]) - felt).mean(axis=1)
    if misfits.min() < _CLEARLY_BETTER * min(misfits[2], np.abs(felt - GRAVITY[2]).mean()):
        axis = ("x", "y", "z", "-x", "-y", "-z")[misfits.argmin()]
        raise ValueError(f"the marker's frame seems to have {axis} up, but must have z up")
