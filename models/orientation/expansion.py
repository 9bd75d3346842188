"""From the model's estimates, one per block, back to one for every sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

import estimation as est
from estimation import native
from estimation.arrays import namespace, on_host, pack, scan_chunks, take, unpack
from estimation.inertial import is_measured, rotate

from .conditions import Block
from .frames import GRAVITY, UP, Flag, Scalar, Vector, identity, near, small_turn
from .model import State, StrapdownModel, bearing, squares
from .prepare import Blocks, Track
from .result import Estimate

# The share of the usual strength by which the field must be off to be flagged.
_DISTURBED = 0.1


class Anchor(NamedTuple):
    """The estimate at a block's end. Until the next, `frame` and `cov` change at these rates."""

    frame: SO3
    cov: Float[Any, "3 3"]
    gyr_bias: Vector
    frame_rate: Vector
    cov_rate: Float[Any, "3 3"]
    rest: Flag
    mag_disturbed: Flag

    def packed(self) -> "PackedAnchor":
        return pack(self._replace(cov=None, cov_rate=None)), pack((self.cov, self.cov_rate))

    @classmethod
    def of(cls, packed: "PackedAnchor") -> "Anchor":
        cov, cov_rate = unpack(packed[1], (_MATRIX, _MATRIX))
        rest = unpack(packed[0], NO_ANCHOR._replace(cov=None, cov_rate=None))
        return rest._replace(cov=cov, cov_rate=cov_rate)


# The covariance has a vector of its own, so that a gradient that does not need it can drop it.
PackedAnchor = tuple[Float[Any, "... n"], Float[Any, "... 18"]]

_VECTOR, _MATRIX, _FLAG = np.zeros(3), np.zeros((3, 3)), np.zeros((), bool)
NO_ANCHOR = Anchor(identity(), _MATRIX, _VECTOR, _VECTOR, _MATRIX, _FLAG, _FLAG)


class Progress(NamedTuple):
    """The time and the drift since the last anchor, and the last quaternion."""

    elapsed: Scalar
    drift: Vector
    quat: Float[Any, "4"]

    @classmethod
    def start(cls) -> "Progress":
        return cls(np.zeros(()), np.zeros(3), np.array([1.0, 0, 0, 0]))


def anchor(model: StrapdownModel, x: State, cov: Array, u: Block) -> Anchor:
    """A causal anchor. Its covariance includes the errors that the state cannot show."""
    # A velocity that will not go away is either real or a tilt error: allow for some of each.
    lean = squares(model.tilt_per_imbalance * u.imbalance, *model.tilt_per_velocity * x.velocity)
    lean += squares(*model.tilt_per_surge * model.forgetting(u) * x.velocity)
    tilt = model.tilt_floor**2 + lean
    heading = jnp.where(u.leverage > 0, model.heading_floor**2, 0)
    heading += u.leverage**2 * ((model.heading_per_roughness * u.roughness) ** 2 + lean)
    extra = jnp.where(u.started, jnp.array([tilt, tilt, heading]), jnp.pi**2 / 3)
    veer = jnp.abs(bearing(x.frame.inverse() @ u.field)) / jnp.maximum(u.leverage, 1)
    off = (u.departure > _DISTURBED) | (u.dip > 2 * _DISTURBED) | (veer > _DISTURBED)
    growth = jnp.eye(3) * (model.gyr_noise**2 + (model.gyr_noise_per_rate * u.pace) ** 2)
    cov = cov[3:6, 3:6] + jnp.diag(extra)
    return Anchor(x.frame, cov, x.gyr_bias, jnp.zeros(3), growth, u.rest, off)


def bridge(here: Anchor, there: Anchor, u: Block) -> Anchor:
    """A smoothed anchor, which arrives at the next one over that one's block `u`."""
    per_second = jnp.where(u.duration > 0, 1 / jnp.maximum(u.duration, 1e-9), 0)
    gap = est.minus(there.frame.inverse(), here.frame.inverse()) + u.rotation @ here.gyr_bias
    return here._replace(frame_rate=gap * per_second, cov_rate=(there.cov - here.cov) * per_second)


def timing(model: StrapdownModel) -> tuple[Scalar, Scalar]:
    return model.latency, model.latency_std


def follow(
    latency: tuple[Scalar, Scalar],
    last: Progress,
    at: Anchor,
    track: Track,
    dt: Scalar,
    acc: Vector,
) -> tuple[Progress, Estimate]:
    """One sample, from the latest anchor."""
    # Padding is all zero, which would put NaN into gradients.
    attitude = SO3(track.attitude.at[0].add(~track.attitude.any()))
    elapsed = jnp.where(track.closes, 0, last.elapsed + dt)
    drift = jnp.where(
        track.closes, 0, last.drift + (at.frame_rate - rotate(attitude.wxyz, at.gyr_bias)) * dt
    )
    orientation = ((small_turn(-drift) @ at.frame).inverse() @ attitude).wxyz
    # The output is carried over the gyroscope's latency.
    rate = track.gyr - at.gyr_bias
    quat = near((SO3(orientation) @ small_turn(rate * latency[0])).wxyz, last.quat)
    slip = rotate(orientation, rate) * latency[1]
    cov = at.cov + at.cov_rate * elapsed + track.doubt * jnp.eye(3) + jnp.outer(slip, slip)
    has_acc = is_measured(acc)
    free_acc = rotate(orientation, jnp.where(has_acc, acc, 0)) - GRAVITY * UP
    free_acc = jnp.where(has_acc, free_acc, jnp.nan)
    output = Estimate(quat, cov, at.gyr_bias, free_acc, at.rest, at.mag_disturbed, track.clipped)
    return Progress(elapsed, drift, quat), output


@est.cached_jit
def _follow_chunk(
    latency: tuple[Scalar, Scalar], last: Array, anchors: PackedAnchor, *samples: Any
) -> tuple[Array, Estimate]:
    def visit(last: Array, row: tuple) -> tuple[Array, Estimate]:
        at = Anchor.of(row[0])
        progress, output = follow(latency, unpack(last, Progress.start()), at, *row[1:])
        return pack(progress), output

    return native.scan(visit, last, (anchors, *samples))


def expand(model: StrapdownModel, anchors: PackedAnchor, blocks: Blocks) -> Estimate:
    """There is one anchor for each row of the blocks."""
    anchors, track = on_host(anchors), blocks.track
    return scan_chunks(
        lambda last, rows: _follow_chunk(timing(model), last, take(anchors, rows[0]), *rows[1:]),
        pack(Progress.start()),
        (namespace(track.closes).cumsum(track.closes), track, blocks.dt, blocks.acc),
        fill=0,
    )
