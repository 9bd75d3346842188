"""Position and orientation from one inertial sensor and one marker."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

import estimation as est
from estimation import arrays, inertial

from ..costs import checked_cost
from ..tracing import with_arrays
from . import prepare, wrist
from .fixes import Fixes, noise, placed
from .model import MarkerModel
from .plausibility import check_frame
from .readings import Readings, Vectors, checked

_MISMATCH = (
    "check that the positions are in metres, in a right-handed frame with z up, on the sensor's "
    "clock, and that the marker is fixed to the sensor's segment"
)
_LONGEST_LATENCY = 0.07  # s. Beyond it, the model's extrapolation is poor.
# The marker and the sensor disagree beyond this share of the fixes or of the time. A few seconds
# of a short recording are allowed.
_MOST_DISAGREEMENT, _ALLOWED_SECONDS = 0.25, 3.0
_UNKNOWN_HEADING = 0.2  # rad


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Track:
    """One row per inertial sample, in the marker's frame.

    Attributes:
        position: the marker's, as the camera would have given it at that stamp. A causal one is
            NaN before the first fix.
        quat: w, x, y, z, from the sensor to the marker's frame.
        velocity: the sensor's.
        position_cov, cov: of the position, and of the orientation error's rotation vector.
        gyr_bias: to subtract from the readings.
        latency: how much later the marker stamps an instant than the sensor does.
        seen: whether the row has a fix.
        rejected: whether that fix was taken as false.
        lever_arm, lever_arm_cov: from the sensor to the marker, in the sensor's frame.
        heading_offset: the turn about z from the sensor's own earth frame to the marker's frame.
            That earth frame is magnetic east-north-up, or without `mag` the levelled first pose.
        status: under a trace, what a plain call would raise or warn of.
        model, data: the problem at its solution, for `est.smooth` or, if causal, `est.filter`. If
            the track starts afresh after lost readings, the part that knows the lever arm best.
    """

    position: Vectors
    quat: Float[Any, "n 4"]
    velocity: Vectors
    position_cov: Float[Any, "n 3 3"]
    cov: Float[Any, "n 3 3"]
    gyr_bias: Vectors
    latency: Float[Any, " n"]
    seen: Bool[Any, " n"]
    rejected: Bool[Any, " n"]
    lever_arm: Float[Any, " 3"]
    lever_arm_cov: Float[Any, "3 3"]
    heading_offset: Any
    status: est.Status = dataclasses.field(default_factory=est.Status.success)
    model: MarkerModel | None = None
    data: est.Data | None = None


def track(
    t: ArrayLike,
    gyr: ArrayLike,
    acc: ArrayLike,
    mag: ArrayLike | None = None,
    *,
    position: ArrayLike,
    position_t: ArrayLike | None = None,
    causal: bool = False,
    model: MarkerModel | None = None,
    cost: est.Cost | None = None,
    check: bool = True,
) -> Track:
    """Fuse an inertial sensor with a marker, bridging occlusions and rejecting false fixes.

    It works under `jit`, `vmap` and `grad`, in all but the stamps.

    Args:
        t: (N,) stamps in seconds. They need not be even.
        gyr, acc: (N, 3) in rad/s and m/s², with gravity. NaN means "not measured".
        mag: (N, 3) in any unit; it holds the heading while the hand does not accelerate.
        position: (N, 3) in metres, in a frame with z up and any heading; NaN where hidden.
        position_t: the stamps of `position`, if it has its own.
        causal: whether each row may use only the samples up to its own.
        model: other noises and costs, or a known lever arm. By default the marker's noise is
            measured from the recording; if `causal`, from its first 100 fixes.
        cost: the kind of the fixes' noise; its scale multiplies the model's.
        check: whether to refuse values that cannot be in these units.
    """
    readings, status = checked(t, gyr, acc, mag, check)
    fixes, placing = placed(readings, position, position_t)
    status = status.then(placing)
    if check:
        status = status.then(est.Status.of_check(check_frame, readings, fixes))
    if model is None:
        model = MarkerModel(marker=est.StudentT(noise(readings.t, fixes, causal)))
    marker = model.marker if cost is None else checked_cost(cost).scaled(model.marker.scale)
    # A scale for each axis, so that models share their compiled code.
    model = dataclasses.replace(model, marker=marker.scaled(np.ones(3)))
    status = status.then(est.Status.of_check(_require_noise, model.marker.scale))

    pieces, cutting = prepare.pieces(readings, fixes)
    with arrays.float64():
        model = with_arrays(model)
        parts = [wrist.solve(model, *arrays.take((readings, fixes), p), causal) for p in pieces]
    for piece, part in zip(pieces, parts, strict=True):
        part.status.announce(f"the track from t = {readings.t[piece.start]:g} s")
        status = status.then(part.status)
    lost = sum(part.lost for part in parts)
    agreement = est.Status.of_check(_require_agreement, readings.t, lost, cause=est.Cause.MISFIT)
    result = _described(readings, fixes, parts, causal)
    return _judged(result, status.then(cutting).then(agreement))


def _require_noise(scale: np.ndarray) -> None:
    if not np.any(scale):
        raise ValueError("the marker's noise must be above zero")


def _require_agreement(t: np.ndarray, lost: float) -> None:
    if lost > max(_ALLOWED_SECONDS, _MOST_DISAGREEMENT * np.ptp(t)):
        raise ValueError(f"the marker and the inertial sensor keep disagreeing; {_MISMATCH}")


def _described(
    readings: Readings, fixes: Fixes, parts: list[wrist.Solution], causal: bool
) -> Track:
    xp = arrays.namespace(parts)
    rows = [(part.states, part.cov, part.params, part.data.u) for part in parts]
    states, cov, params, u = jax.tree.map(lambda *each: xp.concatenate(each), *rows)
    # The parts differ in length, so a trace cannot choose between them by their covariances.
    surest = max(parts, key=lambda part: len(part.cov))
    if not arrays.is_traced(parts):
        surest = min(parts, key=lambda part: np.trace(part.params_cov[1:, 1:]))
    by_row = est.set_fields(surest.model, params)
    quat = inertial.quat_continuous(states.orientation.wxyz)
    turn = inertial.quat_to_matrix(quat)
    has_field, levelled = (
        inertial.is_measured(readings.mag).any(),
        2 * xp.arctan2(quat[0, 3], quat[0, 0]),
    )
    offset = xp.where(has_field, surest.model.heading_offset, levelled)
    unknown = causal & (xp.cumsum(fixes.seen) == 0)
    misses = fixes.distances(by_row.marker_position(states, u))
    return Track(
        position=xp.where(
            unknown[:, None], np.nan, by_row.marker_position(states, u._replace(lag=0.0))
        ),
        quat=quat,
        velocity=states.velocity,
        position_cov=cov[:, 6:9, 6:9],
        cov=turn @ cov[:, :3, :3] @ turn.mT,
        gyr_bias=states.gyr_bias,
        seen=fixes.seen,
        rejected=misses > wrist.false_distance(surest.model),
        lever_arm=surest.model.lever_arm,
        lever_arm_cov=surest.params_cov[1:, 1:],
        latency=states.latency,
        heading_offset=xp.arctan2(xp.sin(offset), xp.cos(offset)),
        model=surest.model,
        data=surest.data,
    )


def _judged(result: Track, status: est.Status) -> Track:
    share, latency = result.rejected.sum() / result.seen.sum(), abs(result.latency).max()
    misfit, late = share > _MOST_DISAGREEMENT, latency > _LONGEST_LATENCY
    if not arrays.is_traced(result):
        if misfit:
            warnings.warn(f"{share:.0%} of the fixes were rejected; {_MISMATCH}", stacklevel=3)
        if late:
            text = f"the marker seems {1e3 * latency:.0f} ms or more out of step; {_MISMATCH}"
            warnings.warn(text, stacklevel=3)
        if result.cov[:, 2, 2].min() > _UNKNOWN_HEADING**2:
            text = (
                "the data do not determine the heading: the hand must accelerate sideways in view"
            )
            warnings.warn(text, est.UndeterminedWarning, stacklevel=3)
    return dataclasses.replace(result, status=status.flagged(misfit | late, est.Cause.MISFIT))
