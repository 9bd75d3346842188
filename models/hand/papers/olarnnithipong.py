"""The thesis's system: each of the glove's sensors is oriented by itself."""

from typing import Any

import numpy as np
from jaxtyping import Float

import estimation as est
from estimation import arrays, inertial

from ... import orientation
from ..model import UP
from ..readings import Readings, Vectors

# Seconds over which the first heading is taken. One sample's would carry its noise into every row.
_FIRST_HEADING = 0.2
_ALONG = np.array([1.0, 0.0, 0.0])


def one_by_one(
    sensors: list[Readings], method: Any, causal: bool
) -> tuple[Float[Any, "n 4"], Vectors, est.Status]:
    """The hand's orientation and the joint angles. Every segment starts pointing along x."""
    xp, turns, status = arrays.namespace(sensors, method), [], est.Status.success()
    for one in sensors:
        gyr, acc = (xp.where(one.measured[:, None], x, np.nan) for x in (one.gyr, one.acc))
        mag = one.mag if arrays.is_traced(one.mag) or one.mag.any() else None
        found = orientation.estimate(one.t, gyr, acc, mag, causal, method=method, check=False)
        along = inertial.rotate(found.quat[one.t <= one.t[0] + _FIRST_HEADING], _ALONG).mean(axis=0)
        turns.append(inertial.quat_multiply(inertial.quat_about(UP, along, _ALONG), found.quat))
        status = status if found.status is None else status.then(found.status)
    knuckle, middle = (
        inertial.quat_to_matrix(inertial.quat_multiply(inertial.quat_inverse(near), far))
        for near, far in (turns[:2], turns[1:])
    )
    abduction = xp.arctan2(-knuckle[:, 0, 1], knuckle[:, 1, 1])
    flexion, bend = (xp.arctan2(-m[:, 2, 0], m[:, 2, 2]) for m in (knuckle, middle))
    return turns[0], xp.column_stack([flexion, abduction, bend]), status
