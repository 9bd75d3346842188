"""Signals and orientations at other time stamps."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from . import quaternions

_GAP_STEPS = 3.5


def as_stamps(t: ArrayLike, values: np.ndarray, name: str = "t") -> Float[np.ndarray, " n"]:
    """Check that `t` has one increasing stamp for each of at least two rows."""
    stamps = np.asarray(t, float)
    if stamps.ndim != 1 or stamps.shape != values.shape[:1] or len(stamps) < 2:
        raise ValueError(
            f"{name} has shape {stamps.shape} and its values {values.shape}; give one row per "
            "stamp, and at least two"
        )
    if len(wrong := np.flatnonzero(~(np.diff(stamps) > 0))):
        raise ValueError(f"{name} must increase strictly, but does not at row {wrong[0] + 1}")
    return stamps


def resample(
    t: ArrayLike, values: ArrayLike, new_t: ArrayLike, *, max_gap: float | None = None
) -> Float[np.ndarray, "m ..."]:
    """Interpolate `values`, (N, ...), linearly at `new_t`. Unwrap angles first.

    The result is NaN outside `t`, and between measured samples more than `max_gap` seconds apart:
    by default 3.5 of their usual steps. Each component has its own gaps.
    """
    rows, new = np.asarray(values, float), np.asarray(new_t, float)
    stamps, columns = as_stamps(t, rows), []
    for column in rows.reshape(len(rows), -1).T:
        start, end, share = _neighbours(stamps, column, np.isfinite(column), new, max_gap)
        columns.append(start + share * (end - start))
    return np.stack(columns, axis=-1).reshape(new.shape + rows.shape[1:])


def slerp(
    t: ArrayLike, quat: ArrayLike, new_t: ArrayLike, *, max_gap: float | None = None
) -> Float[np.ndarray, "m 4"]:
    """Interpolate quaternions, (N, 4), along the shorter arc. Gaps are as in `resample`.

    The signs of the input do not matter, and the result is sign-continuous.
    """
    rows = quaternions.as_unit(quat, "quat")
    stamps, new = as_stamps(t, rows), np.asarray(new_t, float)
    known = np.isfinite(rows[:, 0])
    start, end, share = _neighbours(stamps, quaternions.continuous(rows), known, new, max_gap)
    turn = quaternions.log(quaternions.multiply(quaternions.inverse(start), end))
    return quaternions.multiply(start, quaternions.exp(share[..., None] * turn))


def angular_rate(t: ArrayLike, quat: ArrayLike) -> Float[np.ndarray, "n 3"]:
    """The sensor-frame rate in rad/s at each stamp, by central differences."""
    rows = quaternions.as_unit(quat, "quat")
    stamps = as_stamps(t, rows)
    steps = quaternions.log(quaternions.multiply(quaternions.inverse(rows[:-1]), rows[1:]))
    rates = steps / np.diff(stamps)[:, None]
    if len(rates) == 1:
        return np.repeat(rates, 2, axis=0)
    inner = resample((stamps[:-1] + stamps[1:]) / 2, rates, stamps[1:-1])
    return np.concatenate([rates[:1], inner, rates[-1:]])


def _neighbours(
    t: np.ndarray, values: np.ndarray, known: np.ndarray, new: np.ndarray, max_gap: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The measured values on both sides of each new stamp, and its share of the way, or NaN."""
    if max_gap is not None and not max_gap > 0:
        raise ValueError(f"max_gap must be a positive number of seconds, not {max_gap}")
    if known.sum() < 2:
        only = values[np.full(new.shape, known.argmax())]
        return only, only, np.where(known.any() & (new == t[known.argmax()]), 0.0, np.nan)
    t, values = t[known], values[known]
    after = np.searchsorted(t, new).clip(1, len(t) - 1)
    span = t[after] - t[after - 1]
    share = (new - t[after - 1]) / span
    longest = _GAP_STEPS * np.median(np.diff(t)) if max_gap is None else max_gap
    on_sample = np.minimum(np.abs(share), np.abs(share - 1)) < 1e-6
    valid = on_sample | ((share > 0) & (share < 1) & (span <= longest))
    return values[after - 1], values[after], np.where(valid, share.clip(0, 1), np.nan)
