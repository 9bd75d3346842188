"""Signals and orientations at other stamps. The values and the new stamps may be traced."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..arrays import namespace
from .checks import as_quaternions, as_stamps
from .rotations import quat_continuous, quat_exp, quat_inverse, quat_log, quat_multiply
from .vectors import floats

# Usual steps. Two dropped samples are bridged, and three are a gap.
_GAP_STEPS = 3.5
# A new stamp within this share of a step is the sample's own, even beside a gap.
_SAME_STAMP = 1e-6


class Neighbours(NamedTuple):
    """The measured rows around each new stamp, or the nearest two if it lies beyond them.

    `share` is the stamp's share of the way between them, `span` their distance in seconds, and
    `usual` the median of all such distances. With fewer than two measured rows, both are one row.
    """

    before: Int[Any, "..."]
    after: Int[Any, "..."]
    share: Float[Any, "..."]
    span: Float[Any, "..."]
    usual: Float[Any, ""]

    @classmethod
    def of(cls, t: Float[np.ndarray, " n"], known: Bool[Any, " n"], new: Any) -> "Neighbours":
        # Seconds since 1970 would not survive a trace in float32.
        xp, t, new = namespace(known, new), t - t[0], new - t[0]
        count, rows = known.sum(), xp.argsort(~known, stable=True)
        stamps, measured = xp.asarray(t)[rows], np.arange(len(t)) < count
        place = xp.searchsorted(xp.where(measured, stamps, np.inf), new)
        place = xp.minimum(xp.maximum(place, 1), xp.maximum(count - 1, 0))
        earlier = xp.maximum(place - 1, 0)
        steps = xp.where(measured[1:] | (count < 2), xp.diff(stamps), np.nan)
        span = xp.where(count < 2, t[1], stamps[place] - stamps[earlier])
        share = (new - stamps[earlier]) / span
        return cls(rows[earlier], rows[place], share, span, xp.nanmedian(steps))

    def bridged(self, max_gap: float | None, extend: bool = False) -> Bool[Any, "..."]:
        """Whether each new stamp gets a value."""
        if max_gap is not None and not max_gap > 0:
            raise ValueError(f"max_gap must be a positive number of seconds, not {max_gap}")
        longest = _GAP_STEPS * self.usual if max_gap is None else max_gap
        share, two = self.share, self.before != self.after
        on_sample = (abs(share) < _SAME_STAMP) | (two & (abs(share - 1) < _SAME_STAMP))
        inside = two & (share > 0) & (share < 1)
        beyond = ~inside & namespace(share).isfinite(share)
        return on_sample | (inside & (self.span <= longest)) | (beyond & extend)

    def clipped_share(self) -> Float[Any, "..."]:
        xp = namespace(self)
        return xp.clip(xp.nan_to_num(self.share), 0, 1)


def stamps_of(t: ArrayLike, values: Any, name: str = "t") -> Float[np.ndarray, " n"]:
    return as_stamps(t, name, rows=len(values) if values.ndim else 0)


def resample(
    t: ArrayLike,
    values: ArrayLike,
    new_t: ArrayLike,
    *,
    max_gap: float | None = None,
    extend: bool = False,
) -> Float[Any, "m ..."]:
    """Interpolate `values`, (N, ...), linearly at `new_t`. Unwrap angles first.

    The result is NaN between measured samples more than `max_gap` seconds apart: by default 3.5
    of their usual steps. It is NaN beyond the first and the last too, unless `extend` holds
    those on. Each component has its own gaps.
    """
    rows, new, xp = floats(values), floats(new_t), namespace(values, new_t)
    stamps, flat = stamps_of(t, rows), rows.reshape(len(rows), -1)
    known = namespace(flat).isfinite(flat)
    flat = xp.where(known, flat, 0)

    def interpolated(columns: Any, known: Any) -> Any:
        near = Neighbours.of(stamps, known, new)
        start, end = columns[near.before], columns[near.after]
        valid = near.bridged(max_gap, extend) & known.any()
        between = start + near.clipped_share()[..., None] * (end - start)
        return xp.where(valid[..., None], between, np.nan)

    if xp is not np:
        found = jax.vmap(interpolated, 1, -1)(flat[..., None], known)
    elif (known == known[:, :1]).all():
        found = interpolated(flat, known[:, 0])
    else:
        parts = [interpolated(flat[:, i : i + 1], known[:, i]) for i in range(flat.shape[1])]
        found = xp.concatenate(parts, axis=-1)
    return found.reshape(new.shape + rows.shape[1:])


def slerp(
    t: ArrayLike, quat: ArrayLike, new_t: ArrayLike, *, max_gap: float | None = None
) -> Float[Any, "m 4"]:
    """Interpolate quaternions, (N, 4), along the shorter arc. Gaps are as in `resample`.

    The signs of the input do not matter, and the result is sign-continuous.
    """
    rows, xp = as_quaternions(quat), namespace(quat, new_t)
    known = namespace(rows).isfinite(rows[..., 0])
    near = Neighbours.of(stamps_of(t, rows), known, floats(new_t))
    rows = xp.where(known[:, None], quat_continuous(rows), 0.5)
    start, end = rows[near.before], rows[near.after]
    turn = near.clipped_share()[..., None] * quat_log(quat_multiply(quat_inverse(start), end))
    valid = near.bridged(max_gap) & known.any()
    return xp.where(valid[..., None], quat_multiply(start, quat_exp(turn)), np.nan)


def angular_rate(t: ArrayLike, quat: ArrayLike) -> Float[Any, "n 3"]:
    """The sensor-frame rate in rad/s of (N, 4) quaternions, by central differences."""
    rows, xp = as_quaternions(quat), namespace(quat)
    stamps, known = stamps_of(t, rows), xp.isfinite(rows[:, :1])
    rows = xp.where(known, rows, 0.5)
    steps = quat_log(quat_multiply(quat_inverse(rows[:-1]), rows[1:]))
    rates = xp.where(known[:-1] & known[1:], steps / np.diff(stamps)[:, None], np.nan)
    if len(rates) == 1:
        return xp.repeat(rates, 2, axis=0)
    inner = resample((stamps[:-1] + stamps[1:]) / 2, rates, stamps[1:-1])
    return xp.concatenate([rates[:1], inner, rates[-1:]])
