"""Finds the gaps, saturation and rest periods of a recording."""

from typing import NamedTuple

import numpy as np

from .recording import Recording

_REST_SECONDS = 1.0
_BLOCK_SECONDS = 0.25


class Saturation(NamedTuple):
    axis: str
    level: float
    rows: np.ndarray


def gaps(t: np.ndarray) -> np.ndarray:
    """The (start, end) times of each step long enough to hide a lost sample."""
    steps = np.diff(t)
    rows = np.flatnonzero(steps > 1.75 * np.median(steps)) if len(steps) else np.empty(0, int)
    return np.column_stack([t[rows], t[rows + 1]])


def saturation(values: np.ndarray, least: float) -> list[Saturation]:
    """Axes that sit at their extreme, of at least `least`, too often for a natural peak."""
    found = []
    for axis, column in zip("xyz", values.T, strict=True):
        # A bias, once removed, leaves the two limits unequal.
        limits = [_limit(sign * np.nan_to_num(column), least) for sign in (1, -1)]
        if (rows := np.flatnonzero(limits[0] | limits[1])).size:
            found.append(Saturation(axis, float(np.abs(column[rows]).max()), rows))
    return found


def _limit(values: np.ndarray, least: float) -> np.ndarray:
    level = values.max()
    # A smooth peak spends far longer within 5 % of its top than at the very top.
    near = np.count_nonzero(values >= level * 0.95)
    # A correction for misalignment lets the other axes ripple the plateau.
    for ripple, fewest, share in ((2e-4, 3, 0.4), (3e-3, 6, 0.6)):
        clipped = values >= level * (1 - ripple)
        if level >= least and clipped.sum() >= max(fewest, share * near) and clipped.mean() < 0.9:
            return clipped
    return np.zeros(len(values), bool)


def rest_periods(recording: Recording) -> np.ndarray:
    """The (start, end) times of each second or more without motion."""
    t = recording.t
    size = max(3, round(_BLOCK_SECONDS * recording.rate)) if len(t) > 1 else 3
    count = len(t) // size
    if not count or (recording.gyr is None and recording.acc is None):
        return np.empty((0, 2))
    still = np.ones(count, bool)
    # In rad/s and m/s²: above the noise and bias of consumer sensors, below a hand's tremor.
    for values, spread, level in ((recording.gyr, 0.03, 0.1), (recording.acc, 0.2, np.inf)):
        if values is not None:
            blocks = values[: count * size].reshape(count, size, 3)
            still &= np.linalg.norm(blocks.std(axis=1), axis=1) < spread
            still &= np.linalg.norm(blocks.mean(axis=1), axis=1) < level
    edges = np.flatnonzero(np.diff(np.r_[False, still, False])).reshape(-1, 2) * size
    periods = t[edges - np.array([0, 1])]
    return periods[periods[:, 1] - periods[:, 0] >= _REST_SECONDS]
