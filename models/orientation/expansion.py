"""From the model's estimates, one per block, back to one for every sample."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

import estimation as est
from estimation import native

from .chunks import flat, pack, scan_chunks, unpack
from .conditions import Block
from .model import State, StrapdownModel, bearing, squares
from .prepare import Track
from .rotations import GRAVITY, IDENTITY, UP, Flag, Scalar, Vector, is_measured, rotated, small_turn
from .samples import Samples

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


_VECTOR, _MATRIX, _FLAG = np.zeros(3), np.zeros((3, 3)), np.zeros((), bool)
NO_ANCHOR = Anchor(IDENTITY, _MATRIX, _VECTOR, _VECTOR, _MATRIX, _FLAG, _FLAG)


class Output(NamedTuple):
    quat: Float[Array, "... 4"]
    cov: Float[Array, "... 3 3"]
    gyr_bias: Float[Array, "... 3"]
    free_acc: Float[Array, "... 3"]
    rest: Bool[Array, "..."]
    mag_disturbed: Bool[Array, "..."]


class Progress(NamedTuple):
    """The time and the drift since the last anchor, and the last quaternion."""

    elapsed: Scalar
    drift: Vector
    quat: Float[Any, "4"]

    @classmethod
    def start(cls) -> "Progress":
        return cls(np.zeros(()), np.zeros(3), np.array([1.0, 0, 0, 0]))


def anchor(model: StrapdownModel, x: State, cov: Array, u: Block, started: Flag) -> Anchor:
    """A causal anchor. Its covariance includes the errors that the state cannot show."""
    # A velocity that will not go away is either real or a tilt error: allow for some of each.
    lean = squares(model.tilt_per_imbalance * u.imbalance, *model.tilt_per_velocity * x.velocity)
    lean += squares(*model.tilt_per_surge * model.forgetting(u) * x.velocity)
    tilt = model.tilt_floor**2 + lean
    heading = jnp.where(u.leverage > 0, model.heading_floor**2, 0)
    heading += u.leverage**2 * ((model.heading_per_roughness * u.roughness) ** 2 + lean)
    extra = jnp.where(started, jnp.array([tilt, tilt, heading]), jnp.pi**2 / 3)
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


def pose(
    latency: tuple[Scalar, Scalar], frame: SO3, cov: Array, attitude: SO3, rate: Vector
) -> tuple[SO3, Float[Array, "3 3"]]:
    """The orientation and its covariance, carried over the gyroscope's latency."""
    orientation = frame.inverse() @ attitude
    slip = rotated(orientation, rate) * latency[1]
    return orientation @ small_turn(rate * latency[0]), cov + jnp.outer(slip, slip)


def follow(
    latency: tuple[Scalar, Scalar],
    last: Progress,
    at: Anchor,
    track: Track,
    dt: Scalar,
    acc: Vector,
) -> tuple[Progress, Output]:
    """One sample, from the latest anchor."""
    # Padding is all zero, which would put NaN into gradients.
    attitude = SO3(track.attitude.at[0].add(~track.attitude.any()))
    elapsed = jnp.where(track.closes, 0, last.elapsed + dt)
    drift = jnp.where(
        track.closes, 0, last.drift + (at.frame_rate - rotated(attitude, at.gyr_bias)) * dt
    )
    frame = small_turn(-drift) @ at.frame
    cov = at.cov + at.cov_rate * elapsed + track.doubt * jnp.eye(3)
    orientation, cov = pose(latency, frame, cov, attitude, track.gyr - at.gyr_bias)
    quat = orientation.wxyz * jnp.where(orientation.wxyz @ last.quat < 0, -1, 1)
    has_acc = is_measured(acc)
    free_acc = rotated(frame.inverse() @ attitude, jnp.where(has_acc, acc, 0)) - GRAVITY * UP
    free_acc = jnp.where(has_acc, free_acc, jnp.nan)
    output = Output(quat, cov, at.gyr_bias, free_acc, at.rest, at.mag_disturbed)
    return Progress(elapsed, drift, quat), output


@est.cached_jit
def _follow_chunk(
    latency: tuple[Scalar, Scalar], last: Array, anchors: Array, *samples: Any
) -> tuple[Array, Output]:
    def visit(last: Array, row: tuple) -> tuple[Array, Output]:
        at = unpack(row[0], NO_ANCHOR)
        progress, output = follow(latency, unpack(last, Progress.start()), at, *row[1:])
        return pack(progress), output

    return native.scan(visit, last, (anchors, *samples))


def expand(model: StrapdownModel, anchors: Any, track: Track, samples: Samples) -> Output:
    """`anchors` are packed, one for each row of the model's data. They may be traced."""
    anchors = anchors if isinstance(anchors, jax.core.Tracer) else np.asarray(anchors)
    return scan_chunks(
        lambda last, rows: _follow_chunk(timing(model), last, anchors.take(rows[0], 0), *rows[1:]),
        flat(Progress.start()),
        (np.cumsum(track.closes), track, samples.dt, samples.acc),
    )
