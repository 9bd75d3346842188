"""Restarting the filter's tilt or heading when the readings have long contradicted it.

Robust costs make a filter deaf to large errors of its own: after a start in violent motion or
beside a magnet, or a turn that the gyroscope misjudged, every true reading looks like an outlier.
No single row can tell that from a disturbance, but time can.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float

import estimation as est
from estimation.arrays import select
from estimation.inertial import length, quat_log

from .conditions import Block
from .frames import GRAVITY, NORTH, UP, Flag, Scalar, Vector, about, between, follow, identity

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


class Evidence(NamedTuple):
    """`frame` is the filter's latest."""

    tilt: Tilt
    heading: Heading
    frame: SO3

    @classmethod
    def start(cls) -> "Evidence":
        zero, gravity = np.zeros(()), GRAVITY * UP
        return cls(
            Tilt(gravity, gravity, zero, zero, zero, zero),
            Heading(np.zeros(2), zero, zero),
            identity(),
        )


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
    return select(u.level, Evidence.start().tilt, new), lost & ~u.level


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


def _review(last: Evidence, u: Block, gyr: Vector) -> tuple[Evidence, Block]:
    """The block as the filter should see it: without its force during a search for the tilt.

    `gyr` is the block's mean rate.
    """
    to_earth = last.frame.inverse().as_matrix()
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
        -(last.frame @ quat_log(nudge.wxyz)),
        tilt._replace(force=nudge @ tilt.force, gravity=nudge @ tilt.gravity),
    )
    jump, tilt = select(searching | lost, mended, (jnp.zeros(3), tilt))
    north |= u.north | afresh & (found | lost)
    heading = select(north | settling, Evidence.start().heading, heading)
    reviewed = u._replace(
        force=u.force * (found | ~searching),
        field=u.field * ~settling,
        level=u.level | found | lost,
        north=north,
        jump=jump,
    )
    return Evidence(tilt, heading, last.frame), reviewed


class GravityAndNorth(est.Watchdog):
    """Judge the tilt by the mean force, and the heading by the mean field, in the earth frame."""

    def init(self, system: est.System, u: Block) -> Evidence:
        return jax.tree.map(jnp.asarray, Evidence.start())

    def before(
        self, system: est.System, memory: Evidence, row: est.Row
    ) -> tuple[Evidence, est.System, est.Row]:
        memory, u = _review(memory, row.u, row.y["gyr"])
        return memory, system, row._replace(u=u)

    def after(
        self, system: est.System, memory: Evidence, row: est.Row, result: est.FilterResult
    ) -> tuple[Evidence, est.FilterResult]:
        return memory._replace(frame=result.mean.frame), result


FILTER = est.Recovery(watchdog=GravityAndNorth())
