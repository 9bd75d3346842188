"""The marker's fixes: cleaned, put on the inertial sensor's rows, and their noise measured."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage, signal

from ..validation import resample
from .model import GRAVITY
from .readings import Readings, Vectors, as_rows, as_seconds, latest

_FASTEST_HAND = 15.0


class Fixes(NamedTuple):
    """The fix of each row, or NaN, and its stamp minus the row's."""

    position: Vectors
    lag: Float[np.ndarray, " n"]

    @property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.position[:, 0])


def placed(readings: Readings, position: ArrayLike, position_t: ArrayLike | None) -> Fixes:
    """Each row takes the newest fix since the row before it."""
    t = readings.t
    stamps = t if position_t is None else as_seconds(position_t, "position_t")
    points = as_rows(position, "position", (len(stamps), 3))
    # Many trackers write zeros for a lost marker; a path through the origin also comes near it.
    reach = np.linalg.norm(points, axis=1)
    if (reach > 0).any() and reach[reach > 0].min() > 0.01:
        points[reach == 0] = np.nan
    if np.isnan(points).all():
        raise ValueError("the marker is never seen: every position is NaN")

    rows = np.searchsorted(t, stamps - 0.01 * readings.step).clip(max=len(t) - 1)
    usable = np.isfinite(points[:, 0]) & (np.abs(stamps - t[rows]) < 2 * readings.step)
    if position_t is None:
        rows = np.arange(len(t))
    if not usable.any():
        raise ValueError(
            f"the marker's stamps run from {stamps[0]:g} to {stamps[-1]:g} s and the sensor's from "
            f"{t[0]:g} to {t[-1]:g} s, with no fix in common; put them on one clock"
        )
    fixes = Fixes(np.full((len(t), 3), np.nan), np.zeros(len(t)))
    fixes.position[rows[usable]] = points[usable]
    fixes.lag[rows[usable]] = (stamps - t[rows])[usable]

    seen = np.flatnonzero(fixes.seen)
    moves = np.linalg.norm(np.diff(fixes.position[seen], axis=0), axis=1)
    # A moving marker never stops dead: such repeats are an old fix, held.
    stale = (moves == 0) & (moves[latest(moves > 0)] > 1e-4) & ~readings.rest[seen[1:]]
    fixes.position[seen[1:][stale]] = np.nan
    return fixes


def check_metres(t: np.ndarray, fixes: Fixes) -> None:
    stamps, points = t[fixes.seen], fixes.position[fixes.seen]
    later = np.searchsorted(stamps, stamps + 0.25)
    pairs = np.flatnonzero(later < len(stamps))
    moves = np.linalg.norm(points[later[pairs]] - points[pairs], axis=1)
    if len(pairs) and (speed := np.percentile(moves / 0.25, 75)) > _FASTEST_HAND:
        raise ValueError(
            f"the marker often moves at {speed:.0f} m/s, so its positions are probably in mm or "
            "cm; they must be in metres"
        )


def marker_acceleration(t: np.ndarray, position: Vectors) -> tuple[np.ndarray, Vectors]:
    """Even stamps, and the acceleration over a quarter of a second; NaN near an occlusion."""
    step = float(np.median(np.diff(t)))
    grid = np.arange(t[0], t[-1], step)
    path = resample(t, position, grid)
    despiked = np.where(np.isnan(path), np.nan, ndimage.median_filter(path, (5, 1)))
    curvature = signal.savgol_coeffs(max(round(0.25 / step), 5) | 1, 2, deriv=2, delta=step)
    return grid, ndimage.convolve1d(despiked, curvature, axis=0)


def felt_force(t: np.ndarray, acc: Vectors) -> Float[np.ndarray, " n"]:
    """The specific force's strength, smoothed as much as `marker_acceleration`."""
    return ndimage.gaussian_filter1d(np.linalg.norm(acc, axis=1), 0.047 / np.median(np.diff(t)))


def check_up(readings: Readings, fixes: Fixes) -> None:
    """The force's strength needs no orientation, and shows along which axis gravity adds to it."""
    stamps, first = np.unique((readings.t + fixes.lag)[fixes.seen], return_index=True)
    if len(stamps) < 50:
        return
    grid, acceleration = marker_acceleration(stamps, fixes.position[fixes.seen][first])
    moving = np.linalg.norm(acceleration, axis=1) > 0.5
    if moving.sum() < 50:
        return
    felt = np.interp(grid[moving], readings.t, felt_force(readings.t, readings.acc))
    ups = GRAVITY[2] * np.vstack([np.eye(3), -np.eye(3)])
    misfits = np.abs(np.linalg.norm(acceleration[moving] + ups[:, None], axis=2) - felt).mean(1)
    if misfits.min() < 0.4 * min(misfits[2], np.abs(felt - GRAVITY[2]).mean()):
        axis = ("x", "y", "z", "-x", "-y", "-z")[misfits.argmin()]
        raise ValueError(f"the marker's frame seems to have {axis} up, but must have z up")


def noise(t: np.ndarray, fixes: Fixes, causal: bool) -> Float[np.ndarray, " 3"]:
    """Each axis's standard deviation, from how far a fix lies off the cubic through four others.

    If `causal`, only the first fixes count, and a millimetre is the least: they may be calm ones.
    """
    stamps, first = np.unique((t + fixes.lag)[fixes.seen], return_index=True)
    stamps = stamps[: 100 if causal else None]
    if len(stamps) < 20:
        return np.full(3, 0.001)
    windows = np.arange(len(stamps) - 4)[:, None] + np.arange(5)
    gaps = stamps[windows][:, :, None] - stamps[windows][:, None] + np.eye(5)
    weights = 1 / gaps.prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    misfits = np.einsum("nk,nkd->nd", weights, fixes.position[fixes.seen][first][windows])
    # A low quantile, since one false fix spoils five windows; 0.385 is a normal's.
    return np.maximum(
        np.percentile(np.abs(misfits), 30, axis=0) / 0.385, 0.001 if causal else 0.0003
    )
