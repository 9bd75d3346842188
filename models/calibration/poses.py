"""A gyroscope's gain, from how it carries gravity from one still pose to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage
from scipy.spatial.transform import Rotation

import estimation as est

from .prepare import GAP_STEPS
from .solving import bucket, propagated, solve, unit

_STEPS = 128
_USUAL_STEP = 0.1  # rad
_LONGEST_SECONDS = 60.0


class Move(NamedTuple):
    """Up, as a unit vector, `before` and `after` a move, and the gyroscope's output in between.

    `steps` are the output less its bias, times each time step. For a fit that can be batched and
    differentiated, call `est.least_squares(Move.error, start, moves)` with a row per move.
    """

    before: Float[Any, "... 3"]
    after: Float[Any, "... 3"]
    steps: Float[Any, "... steps 3"]

    @staticmethod
    def error(correction: Float[Array, "3 3"], move: "Move") -> Float[Array, " 3"]:
        """Where up ends, less where it should, if `correction` turns the steps into radians."""

        def turn(up: Array, step: Array) -> tuple[Array, None]:
            # Cayley's form, with tan(θ/2)/θ as a series, is smooth through the zeros that pad.
            square = step @ step
            gibbs = -step * (1 / 2 + square / 24 + square**2 / 240)
            across = jnp.cross(gibbs, up)
            return up + 2 * (across + jnp.cross(gibbs, across)) / (1 + gibbs @ gibbs), None

        return jax.lax.scan(turn, move.before, move.steps @ correction.T)[0] - move.after


class GainFit(NamedTuple):
    """`errors` are in radians, and `outliers` marks those that the fit disregarded."""

    gain: Float[np.ndarray, "3 3"]
    cov: Float[np.ndarray, "9 9"]
    errors: Float[np.ndarray, " moves"]
    outliers: np.ndarray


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
    for index, (start, stop) in enumerate(zip(periods[:-1, 1] - 1, periods[1:, 0], strict=True)):
        stamps = np.r_[t[start], t[start:stop][np.isfinite(gyr[start:stop, 0])], t[stop]]
        whole = np.diff(stamps).max() <= GAP_STEPS * step and np.ptp(stamps) < _LONGEST_SECONDS
        if whole and not clipped[start:stop].any():
            usable.append(index)
    return usable


def filled(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values[:, 0])
    return np.stack([np.interp(t, t[known], column[known]) for column in values.T], axis=1)


def fit_gain(
    t: np.ndarray,
    rates: Float[np.ndarray, "n 3"],
    acc: Float[np.ndarray, "n 3"],
    spans: list[tuple[int, int]],
    ups: Float[np.ndarray, "moves 2 3"],
    cost: est.Cost | None,
) -> GainFit:
    """Fit the gain, from `rates` without their bias, over the rows of each move."""
    rates = filled(t, rates)
    steps = (rates[1:] + rates[:-1]) / 2 * np.diff(t)[:, None]
    width = max(1, round(0.1 / np.median(np.diff(t))))
    rough_up = unit(ndimage.uniform_filter1d(filled(t, acc), width, axis=0))
    first = _linear_correction(steps, rough_up, spans, ups)
    pieces = [steps[start:stop] @ first.T for start, stop in spans]
    longest = max(np.linalg.norm(piece, axis=1).sum() for piece in pieces)
    count = bucket(int(longest / _USUAL_STEP) + 1, _STEPS)
    moves = Move(ups[:, 0], ups[:, 1], np.stack([_regrouped(piece, count) for piece in pieces]))
    fit = solve(
        Move.error,
        np.eye(3),
        moves,
        prior_std=np.ones(9),
        noise=0.02,
        cost=cost,
        dimensions=2,
        unknowns=9,
    )

    def gain(step: np.ndarray) -> np.ndarray:
        return np.linalg.inv((fit.mean + step.reshape(3, 3)) @ first).ravel()

    errors = 2 * np.arcsin(np.minimum(fit.lengths / 2, 1))
    return GainFit(gain(np.zeros(9)).reshape(3, 3), propagated(gain, fit.cov), errors, fit.outliers)


def _linear_correction(
    steps: np.ndarray, up: np.ndarray, spans: list[tuple[int, int]], ups: np.ndarray
) -> np.ndarray:
    """A start for any unit, order and sign of the axes.

    Up changes by up × C · step, which is linear in C if the accelerometer stands in for up.
    """
    blocks = []
    for start, stop in spans:
        moment = (up[start:stop] + up[start + 1 : stop + 1]).T @ steps[start:stop] / 2
        blocks.append(np.cross(moment.T[None], np.eye(3)[:, None]).reshape(9, 3).T)
    design, changes = np.array(blocks), ups[:, 1] - ups[:, 0]
    weights = np.ones(len(spans))
    for _ in range(5):
        rows, sides = design * weights[:, None, None], changes * weights[:, None]
        solution, _, _, spreads = np.linalg.lstsq(rows.reshape(-1, 9), sides.ravel())
        misses = np.linalg.norm(design @ solution - changes, axis=1)
        weights = 1 / np.hypot(1, misses / (2 * np.median(misses) + 0.02))
    correction = solution.reshape(3, 3)
    if not spreads[-1] > 2e-3 * spreads[0] or np.linalg.cond(correction) > 10:
        raise ValueError(
            "the moves do not determine the gyroscope's gain; between poses, tilt the sensor about "
            "each of its axes in turn, from several starting poses"
        )
    return correction


def _regrouped(steps: Float[np.ndarray, "n 3"], count: int) -> Float[np.ndarray, "count 3"]:
    """The same turn in `count` steps of like size, within which the axis barely changes."""
    quat, span = Rotation.from_rotvec(np.r_[np.zeros((1, 3)), steps]).as_quat(), 1
    while span < len(quat):  # the running product, by doubling
        quat[span:] = (Rotation(quat[:-span]) * Rotation(quat[span:])).as_quat()
        span *= 2
    path = np.r_[0, np.linalg.norm(steps, axis=1).cumsum()]
    attitudes = Rotation(quat[np.searchsorted(path, np.linspace(0, path[-1], count + 1))])
    return (attitudes[:-1].inv() * attitudes[1:]).as_rotvec()
