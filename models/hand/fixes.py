"""The marker's fixes: cleaned, put on the inertial sensor's rows, and their noise measured."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

import estimation as est
from estimation import arrays, inertial

from .readings import Readings, Vectors, previous

# A fix that is stamped within this share of a step after a row is that row's.
_SAME_STAMP = 0.01
# In metres: how near a path through the origin comes to it, and the least move of a moving marker.
_NEAR_ORIGIN, _LEAST_MOVE = 0.01, 1e-4

# The marker's noise in metres: where it cannot be measured yet, and the least that is believed.
_USUAL_NOISE, _LEAST_NOISE = 0.001, 0.0003
_FEWEST_FIXES, _CAUSAL_FIXES = 20, 100
# One false fix spoils five windows, so the noise comes from a low percentile. A normal's is this.
_PERCENTILE, _NORMAL_PERCENTILE = 30, 0.385


class Fixes(NamedTuple):
    """The fix of each row, or NaN, and its stamp minus the row's."""

    position: Vectors
    lag: Float[Any, " n"]

    @property
    def seen(self) -> Bool[Any, " n"]:
        return arrays.namespace(self).isfinite(self.position[:, 0])

    def only(self, rows: Bool[Any, " n"]) -> "Fixes":
        xp = arrays.namespace(self, rows)
        return self._replace(position=xp.where(rows[:, None], self.position, np.nan))

    def distances(self, others: Vectors) -> Float[Any, " n"]:
        """From each fix to another place; zero where there is none."""
        xp = arrays.namespace(self, others)
        return inertial.length(xp.nan_to_num(arrays.stop_gradient(self.position - others)))

    def earlier(self) -> Any:
        """For each row, that of the last fix before it."""
        return previous(arrays.latest(self.seen))


def _require_overlap(
    t: np.ndarray, stamps: np.ndarray, known: np.ndarray, near: np.ndarray
) -> None:
    if not known.any():
        raise ValueError("the marker is never seen: every position is NaN")
    if not (known & near).any():
        raise ValueError(
            f"the marker's stamps run from {stamps[0]:g} to {stamps[-1]:g} s and the sensor's from "
            f"{t[0]:g} to {t[-1]:g} s, with no fix in common; put them on one clock"
        )


def placed(
    readings: Readings, position: ArrayLike, position_t: ArrayLike | None
) -> tuple[Fixes, est.Status]:
    """Each row takes the newest fix since the row before it."""
    t, xp, every = readings.t, arrays.namespace(position, readings), np.arange(len(readings.t))
    stamps, rows = t, every
    if position_t is not None:
        stamps = inertial.as_stamps(position_t, "position_t", repeats=True)
        rows = np.searchsorted(t, stamps - _SAME_STAMP * readings.step).clip(max=len(t) - 1)
    points = xp.asarray(inertial.as_vectors(position, "position", len(stamps)))
    # Many trackers write zeros for a lost marker.
    reach = inertial.length(arrays.stop_gradient(points))
    nearest = xp.where(reach > 0, reach, np.inf).min()
    known = (reach > 0) | (reach == 0) & ((nearest <= _NEAR_ORIGIN) | (nearest == np.inf))
    lags = stamps - t[rows]
    near = np.abs(lags) < 2 * readings.step
    status = est.Status.of_check(_require_overlap, t, stamps, known, near)

    newest = arrays.latest(known & near)[(np.searchsorted(rows, every, "right") - 1).clip(0)]
    own = (known & near)[newest] & (xp.asarray(rows)[newest] == every)
    fixes = Fixes(points[newest], xp.where(own, xp.asarray(lags)[newest], 0)).only(own)
    # A moving marker never stops dead: such repeats are an old fix, held.
    moves = fixes.distances(fixes.position[fixes.earlier()])
    stale = (moves == 0) & (moves[arrays.latest(moves > 0)] > _LEAST_MOVE) & ~readings.rest
    return fixes.only(~stale), status


def noise(t: np.ndarray, fixes: Fixes, causal: bool) -> Float[Any, " 3"]:
    """Each axis's standard deviation, from how far a fix lies off the cubic through four others.

    If `causal`, only the first fixes count, and they may be calm ones.
    """
    xp = arrays.namespace(fixes)
    if len(t) < _FEWEST_FIXES:
        return np.full(3, _USUAL_NOISE)
    order = xp.argsort(~fixes.seen, stable=True)[: _CAUSAL_FIXES if causal else None]
    windows = order[np.arange(len(order) - 4)[:, None] + np.arange(5)]
    stamps = (t - t[0] + fixes.lag)[windows]
    usable = fixes.seen[windows].all(axis=1) & (xp.diff(stamps) > 0).all(axis=1)
    stamps = xp.where(usable[:, None], stamps, np.arange(5))
    weights = inertial.unit(1 / (stamps[:, :, None] - stamps[:, None] + np.eye(5)).prod(axis=2))
    misfits = abs(xp.einsum("nk,nkd->nd", weights, xp.nan_to_num(fixes.position)[windows]))
    enough = usable.sum() + 4 >= _FEWEST_FIXES
    misfits = xp.where((usable | ~enough)[:, None], misfits, np.nan)
    found = xp.nanpercentile(misfits, _PERCENTILE, axis=0) / _NORMAL_PERCENTILE
    return xp.where(
        enough, xp.maximum(found, _USUAL_NOISE if causal else _LEAST_NOISE), _USUAL_NOISE
    )
