"""The forward pass: find the heading, keep false fixes out, and regain a lost marker."""

import dataclasses

import jax
import numpy as np
from jaxlie import SO3
from scipy.spatial.transform import Rotation

import estimation as est

from . import passes
from .fixes import Fixes
from .model import Inputs, MarkerModel
from .passes import Pass
from .readings import Readings, latest, pad, require_finite, step_means

MISMATCH = (
    "check that the positions are in metres, in a right-handed frame with z up, on the sensor's "
    "clock, and that the marker is fixed to the sensor's segment"
)

_HEADINGS = np.radians([0, 90, 180, 270])
_COMPASS_STEP = 0.5  # The field's errors last, so more readings would add no information.
_LONG_HIDDEN = 1.0
# The seconds for which fixes are rejected before they are believed. A reflection starts with a
# jump, whereas a wrong inertial reading makes the marker drift away.
_JUMP_PATIENCE, _DRIFT_PATIENCE = 1.0, 0.1
_RECOVERY = 0.3


def false_distance(model: MarkerModel) -> float:
    """How far from the track a fix counts as false."""
    return max(10 * float(np.abs(model.marker.scale).max()), 0.01)


def jump_distance(model: MarkerModel) -> float:
    """How far from the filter's track a fix cannot be put down to the filter's own error."""
    return max(false_distance(model), 0.05)


def misses(run: Pass, fixes: Fixes) -> np.ndarray:
    return np.nan_to_num(np.linalg.norm(fixes.position - run.rows.expected, axis=1))


def _inputs(readings: Readings, fixes: Fixes) -> Inputs:
    t = readings.t
    # Out of sight, the hand is still known to stay slow: about 1 m/s, anew each second.
    speed = np.where(readings.rest, 0.05, readings.step**-0.5)
    hidden = t - t[latest(fixes.seen)] > _LONG_HIDDEN
    fields = np.flatnonzero(readings.mag.any(axis=1))
    used = fields[np.unique((t[fields] - t[0]) // _COMPASS_STEP, return_index=True)[1]]
    mag = np.zeros_like(readings.mag)
    mag[used] = readings.mag[used]
    gyr, acc = step_means(readings.gyr), step_means(readings.acc)
    return Inputs(gyr, acc, readings.doubt, readings.rest, speed * hidden, fixes.lag, mag)


def _confirmed(t: np.ndarray, fixes: Fixes, jump: float) -> np.ndarray:
    """The fixes, less each that jumps from the one before or follows a long occlusion.

    There the filter is too unsure to tell a false fix by itself.
    """
    rows = np.flatnonzero(fixes.seen)
    steps, moves = np.diff(t[rows]), np.linalg.norm(np.diff(fixes.position[rows], axis=0), axis=1)
    agrees = np.append(False, moves < jump + 5 * steps)
    agrees[1:] &= steps < max(_LONG_HIDDEN, 3 * np.median(steps) if len(steps) else 0)
    kept = fixes.position.copy()
    kept[rows[~agrees]] = np.nan
    return kept if agrees.any() else fixes.position


def _starts(model: MarkerModel, readings: Readings, place: np.ndarray) -> list[MarkerModel]:
    """The model, started level at several headings."""
    level = Rotation.align_vectors([0, 0, 1], readings.acc[0])[0]
    field, starts = readings.mag[readings.mag.any(axis=1).argmax()], []
    for heading in _HEADINGS:
        turn = Rotation.from_rotvec([0, 0, heading]) * level
        east, north, _ = turn.apply(field)
        state = model.start._replace(orientation=SO3(turn.as_quat()[[3, 0, 1, 2]]), position=place)
        offset = np.asarray(np.arctan2(-east, north))
        starts.append(dataclasses.replace(model, start=state, heading_offset=offset))
    return starts


def _best(starts: list[MarkerModel], data: est.Data, causal: bool) -> Pass:
    """At each row, the filter that the fixes surprised least: so far, or else in all."""
    count, padded = len(data.dt), pad(data)
    runs, surprises = zip(
        *jax.device_get([passes.filtered(m, padded) for m in starts]), strict=True
    )
    totals = np.cumsum(surprises, axis=1)[:, :count]
    totals[[not run.status for run in runs]] = np.inf
    # The margin keeps noise from choosing while the hand has not yet moved.
    totals[0] -= 2
    chosen = totals.argmin(axis=0) if causal else np.full(count, totals[:, -1].argmin())
    last = runs[chosen[-1]]
    require_finite(last.status, data.t)
    rows = [run.rows for run in runs]
    return last._replace(rows=jax.tree.map(lambda *x: np.stack(x)[chosen, np.arange(count)], *rows))


def _losses(t: np.ndarray, distances: np.ndarray, model: MarkerModel) -> np.ndarray:
    """For each run of rejected fixes that outlasts the patience, when it began and did so."""
    missed = distances > false_distance(model)
    began = latest(missed & ~np.append(False, missed[:-1]))
    patience = np.where(distances[began] > jump_distance(model), _JUMP_PATIENCE, _DRIFT_PATIENCE)
    late = missed & (t - t[began] >= patience)
    first = late & ~np.append(False, late[:-1])
    return np.column_stack([t[began[first]], t[first]])


def follow(
    model: MarkerModel, readings: Readings, fixes: Fixes, causal: bool
) -> tuple[Pass, Inputs]:
    """Filter; wherever the filter loses the marker, doubt the inertial readings and run again."""
    t, u = readings.t, _inputs(readings, fixes)
    kept = _confirmed(t, fixes, jump_distance(model))
    used = np.isfinite(kept[:, 0])
    starts = _starts(model, readings, fixes.position[(fixes.seen if causal else used).argmax()])
    recovering = np.zeros(len(t), bool)
    for _ in range(8 + min(int(np.ptp(t) / 10), 30)):
        u = u._replace(doubt=np.where(recovering, 1.0, readings.doubt))
        run = _best(starts, est.Data(t, {"marker": kept}, u), causal)
        losses = _losses(t[used], (misses(run, fixes) * ~recovering)[used], model)
        if not len(losses):
            return run, u
        # Offline, the doubt can start where the trouble did.
        for begin in losses[:, 1] if causal else losses[:, 0] - 0.05:
            recovering |= (t >= begin) & (t <= begin + _RECOVERY)
        if recovering.sum() * readings.step > max(6 * _RECOVERY, 0.25 * np.ptp(t)):
            break
    raise ValueError(f"the marker and the inertial sensor keep disagreeing; {MISMATCH}")
