"""Restarting the filter's tilt or heading when the readings have long contradicted it.

Robust costs make a filter deaf to large errors of its own: after a start in violent motion or
beside a magnet, or a turn that the gyroscope misjudged, every true reading looks like an outlier.
No single row can tell that from a disturbance, but time can.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float

from .conditions import Block
from .rotations import (
    GRAVITY,
    IDENTITY,
    NORTH,
    UP,
    Flag,
    Scalar,
    Vector,
    about,
    between,
    choose,
    follow,
    length,
)

# The disagreements, in radians, that the filter is left to mend by itself.
_TILT_SLACK, _HEADING_SLACK = 0.07, 0.15
_SLACK_PER_SHAKE = 0.02
# In seconds. Few vehicles accelerate for as long as `_PATIENCE`; an odd field gets twice that.
_PATIENCE, _SHORT_PATIENCE, _LONGEST_SEARCH = 15.0, 3.0, 2.0
# The share of the recent turning that a poor gyroscope may have got wrong.
_SCALE_ERROR = 0.1


class Tilt(NamedTuple):
    """`force` and the slower `gravity` are earth-frame means, since a fresh start `age` s ago.

    `jolt` is the largest acceleration just after it, and `turned` the recent tilting.
    """

    force: Vector
    gravity: Vector
    age: Scalar
    jolt: Scalar
    turned: Scalar
    disputed: Scalar


class Heading(NamedTuple):
    """The field's mean direction, east and north, and the seconds for and against the estimate."""

    direction: Float[Any, "2"]
    agreed: Scalar
    disputed: Scalar


class Watchdog(NamedTuple):
    """`correction` turns the strapdown frame, which mends a tilt of any size at once."""

    correction: SO3
    tilt: Tilt
    heading: Heading

    @classmethod
    def start(cls) -> "Watchdog":
        zero, gravity = np.zeros(()), GRAVITY * UP
        tilt = Tilt(gravity, gravity, zero, zero, zero, zero)
        return cls(IDENTITY, tilt, Heading(np.zeros(2), zero, zero))


def _search_time(tilt: Tilt) -> Scalar:
    """For how long after a fresh start the force must be averaged to show gravity."""
    return jnp.minimum(tilt.jolt / 6, _LONGEST_SEARCH) * (tilt.jolt > 1.5)


def _watch_tilt(last: Tilt, u: Block, force: Vector, turn: Vector) -> tuple[Tilt, Flag]:
    duration = u.duration * (u.force != 0).any()
    jolt = length(force - GRAVITY * UP) * ((duration > 0) & (last.age < _LONGEST_SEARCH))
    jolt = jnp.maximum(last.jolt, jolt)
    fast = follow(last.force, force, duration, 0.7 * (last.age >= _LONGEST_SEARCH))
    gravity = follow(last.gravity, fast, duration, jnp.minimum(last.age, _LONGEST_SEARCH))

    rate = length(turn[:2])
    turned = last.turned / (1 + u.duration / _PATIENCE) + rate * u.duration
    error = jnp.arctan2(length(gravity[:2]), gravity[2])
    disputed = jnp.where(
        error > _TILT_SLACK + _SLACK_PER_SHAKE * u.shake, last.disputed + duration, 0
    )
    lost = disputed > jnp.where(error < _SCALE_ERROR * turned, _SHORT_PATIENCE, _PATIENCE)
    new = Tilt(fast, gravity, last.age + duration, jolt, turned, jnp.where(lost, 0, disputed))
    return choose(u.level, Watchdog.start().tilt, new), lost & ~u.level


def _watch_heading(last: Heading, u: Block, field: Vector) -> tuple[Heading, Flag]:
    """At rest a parked magnet looks like the earth's field, so only motion counts against."""
    duration, size = u.duration * (u.field != 0).any(), length(field[:2])
    memory = jnp.minimum(last.agreed + last.disputed, 1.5)
    direction = follow(last.direction, field[:2] / jnp.maximum(size, 1e-9), duration, memory)
    steadiness = length(direction)
    off = direction[1] < np.cos(_HEADING_SLACK) * steadiness
    odd = (u.departure > 0.05) | (u.dip > 0.1)
    against = duration * ((steadiness > 0.9) & ~u.rest) / (1 + odd)
    disputed = jnp.where(off, last.disputed + against, 0)
    lost = (duration > 0) & (disputed > jnp.minimum(1 + 2 * last.agreed, _PATIENCE))
    return Heading(direction, last.agreed + duration * ~off, disputed), lost


def review(last: Watchdog, frame: SO3, u: Block, gyr: Vector) -> tuple[Watchdog, Block, Flag]:
    """The block as the filter should see it, and whether that is part of a search for the tilt.

    `frame` is the filter's latest, and `gyr` the block's mean rate.
    """
    to_earth = (frame.inverse() @ last.correction).as_matrix()
    turn = to_earth @ (u.rotation @ gyr) / jnp.maximum(u.duration, 1e-9)
    tilt, lost = _watch_tilt(last.tilt, u, to_earth @ u.force, turn)
    field = to_earth @ u.field
    heading, north = _watch_heading(last.heading, u, field)

    searching = last.tilt.age < _search_time(tilt)
    found = searching & (tilt.age >= _search_time(tilt))
    # A bearing is so curved in the tilt that it would lock in whatever a loose tilt happens to be.
    settling = last.tilt.age < 2.5 * _search_time(tilt)
    nudge = between(tilt.gravity, UP)
    # A heading that came from a wrong tilt is wrong too, and would drag the fresh tilt with it.
    afresh = (u.leverage > 0) & (searching | lost & (nudge.wxyz[0] < np.cos(0.1)))
    nudge = about(UP, nudge @ field * afresh, NORTH) @ nudge
    mended = (
        (frame @ nudge @ frame.inverse() @ last.correction).normalize(),
        tilt._replace(force=nudge @ tilt.force, gravity=nudge @ tilt.gravity),
    )
    correction, tilt = choose(searching | lost, mended, (last.correction, tilt))
    north |= u.north | afresh & (found | lost)
    heading = choose(north | settling, Watchdog.start().heading, heading)
    matrix = correction.as_matrix()
    reviewed = u._replace(
        rotation=matrix @ u.rotation,
        force=matrix @ u.force * (found | ~searching),
        field=matrix @ u.field * ~settling,
        level=u.level | found | lost,
        north=north,
    )
    return Watchdog(correction, tilt, heading), reviewed, searching
