"""Position and orientation from one inertial sensor and one marker."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jaxlie import SO3
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

import estimation as est

from ..validation.quaternions import continuous
from . import passes
from .fixes import Fixes, check_metres, noise, placed
from .model import Inputs, MarkerModel, State
from .passes import Pass
from .readings import Readings, Vectors, checked, latest, pad, rows_of, step_means, traced

_HEADINGS = np.radians([0, 90, 180, 270])
_FALSE_FIX = 10.0  # times the marker's noise
_PATIENCE = 1.0  # seconds for which fixes are rejected before they are believed
_RECOVERY = 0.3
_COMPASS_STEP = 0.5  # The field's errors last, so more readings would add no information.
_WINDOW = 24_576  # rows that are smoothed at once, which bounds the memory
_MISMATCH = (
    "check that the positions are in metres, in a right-handed frame with z up, on the sensor's "
    "clock, and that the marker is fixed to the sensor's segment"
)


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
        seen: whether the row has a fix.
        rejected: whether that fix was taken as false.
        lever_arm, lever_arm_cov: from the sensor to the marker, in the sensor's frame.
        latency: how much later the marker stamps an instant than the sensor does.
        heading_offset: the turn about z from the sensor's own earth frame to the marker's frame.
            That earth frame is magnetic east-north-up, or without `mag` the levelled first pose.
    """

    position: Vectors
    quat: Float[np.ndarray, "n 4"]
    velocity: Vectors
    position_cov: Float[np.ndarray, "n 3 3"]
    cov: Float[np.ndarray, "n 3 3"]
    gyr_bias: Vectors
    seen: Bool[np.ndarray, " n"]
    rejected: Bool[np.ndarray, " n"]
    lever_arm: Float[np.ndarray, " 3"]
    lever_arm_cov: Float[np.ndarray, "3 3"]
    latency: float
    heading_offset: float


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
    check: bool = True,
) -> Track:
    """Fuse an inertial sensor with a marker, bridging occlusions and rejecting false fixes.

    Args:
        t: (N,) stamps in seconds. They need not be even.
        gyr, acc: (N, 3) in rad/s and m/s², with gravity. NaN means "not measured".
        mag: (N, 3) in any unit; it holds the heading while the hand does not accelerate.
        position: (N, 3) in metres, in a frame with z up and any heading; NaN where hidden.
        position_t: the stamps of `position`, if it has its own.
        causal: whether each row may use only the samples up to its own.
        model: other noises and costs, or a known lever arm. By default the marker's noise is
            measured from the recording, or taken as 1 mm if `causal`.
        check: whether to refuse values that cannot be in these units.
    """
    readings = checked(t, gyr, acc, mag, check)
    fixes = placed(readings, position, position_t)
    if check:
        check_metres(readings.t, fixes)
    if model is None:
        scale = np.full(3, 0.001) if causal else noise(readings.t, fixes)
        model = MarkerModel(marker=est.StudentT(scale))
    scale = np.asarray(model.marker.scale)
    limit = _FALSE_FIX * np.abs(scale).max()
    if not limit > 0:
        raise ValueError("the marker's noise must be above zero")

    with jax.enable_x64(True):
        run, u = _follow(traced(model), readings, fixes, limit, causal)
        if not causal:
            far = _misses(run, fixes) > max(limit, 0.05)
            kept = np.where(far[:, None], np.nan, fixes.position)
            run = _smooth(traced(model), est.Data(readings.t, {"marker": kept}, u), run)
    rows, quat = run.rows, continuous(np.asarray(run.rows.state.orientation.wxyz))
    offset = (
        run.params["heading_offset"] if readings.mag.any() else 2 * np.arctan2(*quat[0, [3, 0]])
    )
    unknown = causal & (np.cumsum(fixes.seen) == 0)
    result = Track(
        position=np.where(unknown[:, None], np.nan, rows.position),
        quat=quat,
        velocity=rows.state.velocity,
        position_cov=rows.position_cov,
        cov=rows.cov,
        gyr_bias=rows.state.gyr_bias,
        seen=fixes.seen,
        rejected=_misses(run, fixes) > limit,
        lever_arm=run.params["lever_arm"],
        lever_arm_cov=run.params_cov[2:, 2:],
        latency=float(run.params["latency"]),
        heading_offset=float(np.angle(np.exp(1j * offset))),
    )
    _warn(result)
    return result


def _warn(result: Track) -> None:
    if (share := result.rejected.sum() / result.seen.sum()) > 0.25:
        warnings.warn(f"{share:.0%} of the fixes were rejected; {_MISMATCH}", stacklevel=3)
    if result.cov[:, 2, 2].min() > 0.2**2:
        text = "the data do not determine the heading: the hand must accelerate sideways in view"
        warnings.warn(text, est.UndeterminedWarning, stacklevel=3)


def _inputs(readings: Readings, fixes: Fixes) -> Inputs:
    t = readings.t
    # Out of sight, the hand is still known to stay slow: about 1 m/s, anew each second.
    speed = np.where(readings.rest, 0.05, readings.step**-0.5)
    hidden = t - t[latest(fixes.seen)] > _PATIENCE
    fields = np.flatnonzero(readings.mag.any(axis=1))
    used = fields[np.unique((t[fields] - t[0]) // _COMPASS_STEP, return_index=True)[1]]
    mag = np.zeros_like(readings.mag)
    mag[used] = readings.mag[used]
    gyr, acc = step_means(readings.gyr), step_means(readings.acc)
    return Inputs(gyr, acc, readings.doubt, readings.rest, speed * hidden, fixes.lag, mag)


def _starts(model: MarkerModel, readings: Readings, fixes: Fixes) -> list[MarkerModel]:
    """The model, started level at several headings."""
    level = Rotation.align_vectors([0, 0, 1], readings.acc[0])[0]
    field = readings.mag[readings.mag.any(axis=1).argmax()]
    place, zeros, starts = fixes.position[fixes.seen.argmax()], np.zeros(3), []
    for heading in _HEADINGS:
        turn = Rotation.from_rotvec([0, 0, heading]) * level
        east, north, _ = turn.apply(field)
        state = State(SO3(np.roll(turn.as_quat(), 1)), zeros, place, zeros, zeros)  # type: ignore[arg-type]
        offset = np.asarray(np.arctan2(-east, north))
        starts.append(dataclasses.replace(model, start=state, heading_offset=offset))
    return starts


def _misses(run: Pass, fixes: Fixes) -> np.ndarray:
    return np.nan_to_num(np.linalg.norm(fixes.position - run.rows.expected, axis=1))


def _require_finite(run: Pass, t: np.ndarray) -> None:
    code, row = int(run.status.code), int(run.status.row)
    if code not in (est.Cause.OK, est.Cause.NOT_CONVERGED, est.Cause.STALLED):
        when = f" at t = {t[min(row, len(t) - 1)]:.3f} s" if row >= 0 else ""
        raise est.EstimationError(f"tracking failed{when} ({run.status})")


def _best(starts: list[MarkerModel], data: est.Data, causal: bool) -> Pass:
    """At each row, the filter that the fixes surprised least: so far, or else in all."""
    count, padded = len(data.dt), pad(data)
    runs, surprises = zip(*jax.device_get([passes.filtered(m, padded) for m in starts]), strict=True)
    totals = np.cumsum(surprises, axis=1)[:, :count]
    totals[[not run.status for run in runs]] = np.inf
    # The margin keeps noise from choosing while the hand has not yet moved.
    totals[0] -= 2
    chosen = totals.argmin(axis=0) if causal else np.full(count, totals[:, -1].argmin())
    last = runs[chosen[-1]]
    _require_finite(last, data.t)
    rows = [run.rows for run in runs]
    return last._replace(rows=jax.tree.map(lambda *x: np.stack(x)[chosen, np.arange(count)], *rows))


def _lock_out(t: np.ndarray, seen: np.ndarray, missed: np.ndarray) -> tuple[float, float] | None:
    """The first stretch of `_PATIENCE` in which every fix was rejected, if there is one."""
    stamps, missed = t[seen], missed[seen]
    began = stamps[latest(missed & ~np.append(False, missed[:-1]))]
    (late,) = np.nonzero(missed & (stamps - began >= _PATIENCE))
    return (began[late[0]], stamps[late[0]]) if len(late) else None


def _follow(
    model: MarkerModel, readings: Readings, fixes: Fixes, limit: float, causal: bool
) -> tuple[Pass, Inputs]:
    """Filter; wherever the filter loses the marker, doubt the inertial readings and run again."""
    t, u, starts = readings.t, _inputs(readings, fixes), _starts(model, readings, fixes)
    settled = -np.inf
    for _ in range(4 + min(int(np.ptp(t) / 10), 30)):
        run = _best(starts, est.Data(t, {"marker": fixes.position}, u), causal)
        lost = _lock_out(t, fixes.seen & (t > settled), _misses(run, fixes) > limit)
        if lost is None:
            return run, u
        begin = lost[1] if causal else lost[0] - 0.05
        settled = begin + _RECOVERY
        u = u._replace(doubt=np.where((t > begin) & (t <= settled), 1.0, u.doubt))
    raise ValueError(
        f"the marker and the inertial sensor keep disagreeing, last at t = {settled:.1f} s; "
        f"{_MISMATCH}"
    )


def _smooth(model: MarkerModel, data: est.Data, guide: Pass) -> Pass:
    """Smooth from the filter's pass, in overlapping windows if the recording is long."""
    count, margin = len(data.dt), _WINDOW // 16
    size = count if count <= _WINDOW else _WINDOW - 2 * margin
    # These priors are so wide that centring them on the filter's values counts nothing twice.
    model, parts = est.set_fields(model, guide.params), []
    for begin in range(0, count, size):
        low = max(min(begin - margin, count - _WINDOW), 0)
        window = np.arange(low, min(low + _WINDOW, count))
        part = pad(est.Data(*rows_of((data.t, data.y, data.u), window)))
        guess = rows_of(guide.rows.state, window[np.arange(len(part.dt)).clip(max=len(window) - 1)])
        started = dataclasses.replace(model, start=rows_of(guess, 0))
        run: Any = jax.device_get(passes.smoothed(started, part, guess))
        _require_finite(run, part.t)
        if not run.status:
            warnings.warn("the smoother did not settle; this is its best estimate", stacklevel=3)
        own = slice(begin - low, min(begin + size, count) - low)
        parts.append(run._replace(rows=rows_of(run.rows, own)))
    surest = min(parts, key=lambda part: np.trace(part.params_cov[2:, 2:]))
    return surest._replace(rows=jax.tree.map(lambda *x: np.concatenate(x), *(p.rows for p in parts)))
