"""The whole kit in one call: clocks, conventions, frames and errors."""

import dataclasses
from typing import get_args

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from estimation.inertial import (
    ClockFit,
    angular_rate,
    as_quaternions,
    as_stamps,
    quat_inverse,
    resample,
    slerp,
    synchronize,
)

from .conventions import NEAR, Order, describe_body, describe_earth, errors_after, find_reading
from .errors import OrientationErrors, Summary, orientation_errors, summarize
from .frames import FrameAlignment, Frames, align_frames

# Below this spread of its angle, in radians, an orientation is at rest.
_LEAST_MOTION = np.radians(1.0)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """An estimate beside its reference, on the estimate's stamps and in its frames.

    Attributes:
        reference: NaN where there is none, or it was left out.
        errors: after matching the clocks and aligning the frames.
        unaligned: after matching the clocks only, so with any constant error still in them.
        clock: from the estimate's stamps to the reference's.
        order, inverted: how the reference turned out to be stored.
        notes: what was found and removed, one sentence each.
        warnings: reasons to doubt the figures.
    """

    t: Float[np.ndarray, " n"]
    estimate: Float[np.ndarray, "n 4"]
    reference: Float[np.ndarray, "n 4"]
    errors: OrientationErrors
    unaligned: OrientationErrors
    clock: ClockFit
    alignment: FrameAlignment
    order: str
    inverted: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Summary]:
        """Absolute accuracy (Ricci eq. 4.8) in radians: "total", "heading" and "inclination"."""
        return {name: summarize(values) for name, values in self.errors._asdict().items()}


def compare(
    t: ArrayLike,
    estimate: ArrayLike,
    reference_t: ArrayLike,
    reference: ArrayLike,
    *,
    sync: bool = True,
    max_offset: float | None = None,
    frames: Frames = "both",
    order: Order = "auto",
    where: ArrayLike | None = None,
) -> Comparison:
    """Score quaternions, (N, 4), against a reference, (M, 4), with its own clock and frames.

    Matching clocks also removes an estimator's delay, and aligning frames its constant errors. For
    a benchmark whose reference is already matched, pass `sync=False, frames="none"`.

    Args:
        estimate: w, x, y, z, from the sensor to an earth frame with z vertical.
        sync: fit the clocks' offset and skew from the lengths of the angular rates.
        max_offset: the largest clock offset to consider, in seconds.
        frames: which fixed rotations to remove, as in `align_frames`.
        order: of the reference's components. Its signs never matter.
        where: (M,), true on the reference's rows that are to be scored.
    """
    if order not in get_args(Order):
        raise ValueError(f"order must be one of {', '.join(get_args(Order))}, not {order!r}")
    if max_offset is not None and not max_offset > 0:
        raise ValueError(f"max_offset must be a positive number of seconds, not {max_offset}")
    ours, theirs = _checked(estimate, "the estimate"), _checked(reference, "the reference")
    stamps, their_stamps = (
        as_stamps(t, rows=len(ours)),
        as_stamps(reference_t, "reference_t", rows=len(theirs)),
    )
    notes: list[str] = []
    warnings: list[str] = []
    clock = ClockFit(origin=float(stamps[0]))
    if sync:
        try:
            clock = _match_clocks(stamps, ours, their_stamps, theirs, max_offset)
        except ValueError as error:
            warnings.append(f"The stamps are used as they are, since {error}.")
        else:
            notes.append(
                f"The reference's clock is offset by {clock.offset:+.4f} s, with a skew of "
                f"{clock.skew * 1e6:+.0f} ppm (the rates correlate to {clock.correlation:.3f})."
            )
    if clock.ambiguous:
        warnings.append("The motion repeats, so other clock offsets fit as well.")

    stored = slerp(their_stamps, theirs, clock(stamps))
    if where is not None:
        if np.shape(where) != their_stamps.shape:
            raise ValueError(
                f"where has shape {np.shape(where)}; the reference has {len(theirs)} rows"
            )
        chosen = np.nan_to_num(np.asarray(where, float)) != 0
        stored[~(resample(their_stamps, chosen, clock(stamps)) > 0.5)] = np.nan
    both = np.isfinite(ours[:, 0] + stored[:, 0])
    if not both.any():
        raise ValueError(
            f"no sample can be scored: the estimate covers {stamps[0]:.2f} to {stamps[-1]:.2f} s "
            f"and the reference {their_stamps[0]:.2f} to {their_stamps[-1]:.2f} s"
            + ("" if where is None else ", of which only the chosen rows count")
            + "".join(f". {text.rstrip('.')}" for text in warnings)
        )
    reading, recognised = find_reading(ours[both], stored[both], order)
    if reading.order == "xyzw" and order == "auto":
        notes.append("The reference is in x, y, z, w order, and was reordered.")
    if reading.inverted:
        notes.append("The reference turns from earth to sensor, and was inverted.")
    if not recognised and (reading.inverted or (order == "auto" and reading.order == "xyzw")):
        warnings.append(
            "With frames this far apart, a wrong order and an inversion look alike, in either "
            "series; the aligned total error is the same whichever it is."
        )
    matched = reading(stored)
    alignment = align_frames(ours, matched, frames=frames)
    _describe_frames(ours, matched, alignment, frames, notes, warnings)
    aligned = alignment.to_estimate(matched)
    errors = orientation_errors(ours, aligned)
    if (typical := np.nanmedian(errors.total)) > 2 * NEAR:
        warnings.append(f"The median error is {np.degrees(typical):.0f}°; is this the same motion?")
    return Comparison(
        t=stamps,
        estimate=ours,
        reference=aligned,
        errors=errors,
        unaligned=orientation_errors(ours, matched),
        clock=clock,
        alignment=alignment,
        order=reading.order,
        inverted=reading.inverted,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _checked(quat: ArrayLike, name: str) -> np.ndarray:
    values = as_quaternions(quat, name)
    if values.ndim != 2 or not np.isfinite(values).any():
        raise ValueError(f"{name} must be (N, 4) with a measured row; its shape is {values.shape}")
    lengths = np.linalg.norm(np.asarray(quat, float)[np.isfinite(values[:, 0])], axis=1)
    low, high = np.percentile(lengths, [10, 90])
    if high > 1.1 * low:
        raise ValueError(
            f"{name} does not hold quaternions: their length varies from {low:.3g} to {high:.3g}"
        )
    return values


def _match_clocks(
    t: np.ndarray, ours: np.ndarray, their_t: np.ndarray, theirs: np.ndarray, limit: float | None
) -> ClockFit:
    """The length of the rate depends on no frame, order or direction, so this can come first."""
    known = theirs[np.isfinite(theirs[:, 0])]
    if orientation_errors(known, known[len(known) // 2]).total.std() < _LEAST_MOTION / 3:
        raise ValueError("the reference barely moves")
    rates = angular_rate(t, ours), angular_rate(their_t, theirs)
    clock = synchronize(t, rates[0], their_t, rates[1], max_offset=limit)

    def misfit(convert: ClockFit) -> float:
        rows = slice(None, None, max(1, len(t) // 2000))
        stored = slerp(their_t, theirs, convert(t[rows]))
        both = np.isfinite(ours[rows, 0] + stored[:, 0])
        if both.sum() < 10:
            return np.inf
        own, stored = ours[rows][both], stored[both]
        others = stored, quat_inverse(stored)
        return min(errors_after(align_frames(own, x), own, x).mean() for x in others)

    if misfit(clock) > 1.5 * misfit(ClockFit()) + 1e-3:
        raise ValueError(f"the offset that the rates suggest, {clock.offset:+.3f} s, fits worse")
    return clock


def _describe_frames(
    ours: np.ndarray,
    theirs: np.ndarray,
    removed: FrameAlignment,
    frames: Frames,
    notes: list[str],
    warnings: list[str],
) -> None:
    if frames in ("both", "earth", "heading"):
        notes.append(
            f"The reference's earth frame is {describe_earth(removed.earth).text}; removed."
        )
    if frames in ("both", "body"):
        notes.append(f"The reference's body frame is {describe_body(removed.body).text}; removed.")
    if not removed.determined and frames == "both":
        notes.append(
            "The motion has too few axes to tell the two frames apart, so the body frame was "
            "turned as little as possible."
        )
    if frames != "both":
        best = align_frames(ours, theirs)
        left, least = (np.nanmedian(errors_after(one, ours, theirs)) for one in (removed, best))
        if left > max(NEAR, 3 * least):
            warnings.append(
                f"The frames seem to differ: the reference's earth frame is "
                f"{describe_earth(best.earth).text}, and its body frame is "
                f"{describe_body(best.body).text}. Aligning both leaves a median error of "
                f"{np.degrees(least):.2f}°."
            )
