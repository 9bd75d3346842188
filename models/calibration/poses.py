"""The still poses of a recording, and the moves between them that were recorded whole."""

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from estimation import inertial
from estimation.arrays import concrete
from estimation.inertial import still_periods

from .prepare import averages, move_spans, readings

_LONGEST_MOVE = 60.0  # s
ENOUGH_POSES = 12
_LEAST_POSES = 6
_GAP_STEPS = 5
# Those of `still_periods`, from a table to a hand.
_TOLERANCES = (3, 8, 20, 50)
# Of the accelerometer's whole spread: the most within a pose, and the least between two.
_LARGEST_SCATTER, _LEAST_DISTANCE = 0.04, 0.15


def find_poses(t: ArrayLike, gyr: ArrayLike | None, acc: ArrayLike) -> Int[np.ndarray, "poses 2"]:
    """The `periods` that `calibrate_imu` uses by default. It cannot be traced.

    They are `still_periods`, judged more leniently if that finds more poses, as when held by hand.
    """
    gyr, acc = concrete((gyr, acc), "finding the poses", "pass periods=find_poses(t, gyr, acc)")
    acc, best, most = readings(acc, "acc"), np.empty((0, 2), int), 0
    steady = _LARGEST_SCATTER * _spread(acc)
    for tolerance in _TOLERANCES:
        periods = still_periods(t, gyr, acc, tolerance=tolerance)
        scatters = np.array([_spread(acc[start:stop]) for start, stop in periods])
        periods = periods[scatters < steady]
        count = distinct(averages(acc, periods).mean, acc) if len(periods) else 0
        if count > most:
            best, most = periods, count
        if most >= ENOUGH_POSES:
            break
    return best


def has_a_row_per_pose(acc: np.ndarray) -> bool:
    """Whether most rows are far from the one before, which no recording of still poses is."""
    acc = acc[inertial.is_measured(acc)]
    steps = inertial.length(np.diff(acc, axis=0))
    return len(steps) > 0 and bool(np.median(steps) > _LEAST_DISTANCE * _spread(acc))


def require_poses(poses: np.ndarray, acc: np.ndarray) -> int:
    """The number of different poses, if that is enough."""
    if (count := distinct(poses, acc) if len(poses) else 0) < _LEAST_POSES:
        raise ValueError(
            f"found {count} different still pose(s), and calibration needs at least "
            f"{_LEAST_POSES}, better {ENOUGH_POSES} or more; set the sensor down for two seconds "
            "in each"
        )
    return count


def _spread(acc: np.ndarray) -> float:
    return acc[np.isfinite(acc[:, 0])].std(axis=0).max()


def distinct(poses: np.ndarray, acc: np.ndarray) -> int:
    """How many poses are some degrees from all earlier ones."""
    least = _LEAST_DISTANCE * _spread(acc)
    return sum(
        bool((inertial.length(poses[:i] - one) > least).all()) for i, one in enumerate(poses)
    )


def usable_moves(t: np.ndarray, gyr: np.ndarray, periods: np.ndarray) -> list[int]:
    """The still periods followed by a move with no gap in its samples and no clipping."""
    step, usable = np.median(np.diff(t[np.isfinite(gyr[:, 0])])), []
    low, high = np.nanmin(gyr, axis=0), np.nanmax(gyr, axis=0)
    resting = gyr[slice(*periods[0])]
    extreme = (gyr == low) | (gyr == high)
    extreme &= np.abs(gyr - np.nanmean(resting, axis=0)) > 0.25 * (high - low).max()
    # Without noise, a steady turn would look clipped.
    extreme &= np.nanstd(resting, axis=0).max() > 1e-9 * (high - low).max()
    clipped = (extreme[2:] & extreme[1:-1] & extreme[:-2]).any(axis=1)
    for index, (start, stop) in enumerate(move_spans(periods)):
        stamps = np.r_[t[start], t[start:stop][np.isfinite(gyr[start:stop, 0])], t[stop]]
        whole = np.diff(stamps).max() <= _GAP_STEPS * step and np.ptp(stamps) < _LONGEST_MOVE
        if whole and not clipped[start:stop].any():
            usable.append(index)
    return usable
