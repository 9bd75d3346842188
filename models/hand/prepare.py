"""Readings and fixes as `MarkerModel`'s data, and the headings at which it may start."""

import itertools
from typing import Any

import numpy as np
from jaxlie import SO3
from jaxtyping import Bool

import estimation as est
from estimation import arrays, inertial

from .fixes import Fixes
from .model import UP, Inputs, MarkerModel
from .readings import Readings, previous, step_means

_HEADINGS = np.radians([0, 90, 180, 270])
_COMPASS_STEP = 0.5  # s. The field's errors last, so more readings would add no information.
_LONG_HIDDEN = 1.0  # s
# In m/s: the most that a fix may move without a jump, and the speed of a hand at rest.
_BRISK, _RESTING = 5.0, 0.05
_LONGEST_BLIND = 0.25  # seconds without inertial readings, after which the orientation is lost
_LONGEST_BLIND_STEPS = 5


def inputs(readings: Readings, fixes: Fixes) -> Inputs:
    xp, t = arrays.namespace(readings, fixes), readings.t - readings.t[0]
    # Out of sight, the hand is still known to stay slow: about 1 m/s, anew each second.
    speed = xp.where(readings.rest, _RESTING, readings.step**-0.5)
    hidden = t - xp.asarray(t)[arrays.latest(fixes.seen)] > _LONG_HIDDEN
    has_field, bins = inertial.is_measured(readings.mag), xp.asarray(t // _COMPASS_STEP)
    fresh = (bins != bins[previous(arrays.latest(has_field))]) | (xp.cumsum(has_field) == 1)
    return Inputs(
        gyr=step_means(readings.gyr),
        acc=step_means(readings.acc),
        doubt=readings.doubt,
        rest=readings.rest,
        speed=speed * hidden,
        lag=fixes.lag,
        mag=readings.mag * fresh[:, None],
    )


def confirmed(t: np.ndarray, fixes: Fixes, jump: Any) -> Fixes:
    """The fixes, less each that jumps from the one before or follows a long occlusion.

    There the filter is too unsure to tell a false fix by itself.
    """
    xp, earlier = arrays.namespace(fixes, jump), fixes.earlier()
    steps = t - t[0] - xp.asarray(t - t[0])[earlier]
    follows = fixes.seen & (xp.cumsum(fixes.seen) > 1)
    usual = xp.nanmedian(xp.where(follows | ~follows.any(), steps, np.nan))
    agrees = follows & (fixes.distances(fixes.position[earlier]) < jump + _BRISK * steps)
    agrees &= steps < xp.maximum(_LONG_HIDDEN, 3 * usual)
    return fixes.only(agrees | ~agrees.any())


def starts(model: MarkerModel, readings: Readings, fixes: Fixes) -> list[dict[str, Any]]:
    """The model's fields for a level start at the first fix, at several headings."""
    xp, level = arrays.namespace(readings, fixes), inertial.quat_between(readings.acc[0], UP)
    place = xp.asarray(fixes.position)[fixes.seen.argmax()]
    field, fields = readings.mag[inertial.is_measured(readings.mag).argmax()], []
    for heading in _HEADINGS:
        turn = inertial.quat_multiply(inertial.quat_exp(heading * UP), level)
        east, north, _ = inertial.rotate(turn, field)
        offset = xp.arctan2(-east, xp.where(inertial.is_measured(field), north, 1))
        start = model.start._replace(orientation=SO3(turn), position=place)
        fields.append({"start": start, "heading_offset": offset})
    return fields


def _resumes(readings: Readings, measured: Bool[Any, " n"]) -> Bool[Any, " n"]:
    """The rows that end a long loss of inertial readings."""
    xp, t = arrays.namespace(measured), readings.t - readings.t[0]
    blind = t - xp.asarray(t)[previous(arrays.latest(measured))]
    longest = max(_LONGEST_BLIND, _LONGEST_BLIND_STEPS * readings.step)
    return measured & (xp.cumsum(measured) > 1) & (blind > longest)


def pieces(readings: Readings, fixes: Fixes) -> tuple[list[slice], est.Status]:
    """Start afresh after each long loss of inertial readings, where there are fixes to do so.

    A trace can cut only where the stamps show the loss, and its status says if that is not all.
    """
    count, status, seen = len(readings.t), est.Status.success(), fixes.seen
    resumes = _resumes(readings, readings.measured)
    if arrays.is_traced((readings, fixes)):
        known, seen = _resumes(readings, np.ones(count, bool)), np.ones(count, bool)
        uncut = resumes & ~known
        status, resumes = (
            status.flagged(uncut.any(), est.Cause.INPUT_NOT_FINITE, uncut.argmax()),
            known,
        )
    cuts = [0]
    for row in np.flatnonzero(resumes):
        if seen[cuts[-1] : row].sum() > 1 and seen[row:].sum() > 1:
            cuts.append(int(row))
    return [slice(*ends) for ends in itertools.pairwise([*cuts, count])], status
