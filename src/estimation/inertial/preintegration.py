"""Many IMU samples as one step between keyframes, with its covariance and bias Jacobians."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..arrays import is_traced, namespace
from ..core.costs import Gaussian
from ..core.factors import factorise
from .checks import as_stamps, as_vectors
from .gravity import GRAVITY
from .integration import IDENTITY, UP, NavState, running, turn_between
from .resampling import Neighbours, stamps_of
from .rotations import quat_exp, quat_multiply, quat_to_matrix, rotate
from .vectors import Vectors, floats

# Usual steps. Samples further apart have lost one in between.
_DROPOUT_STEPS = 1.5
# Seconds: a straight line misses by (gap / this)² of the motion's size, if that is at about 2 Hz.
_BLIND_GAP = 0.29
# rad/s and m/s²: what a gap may hide even in a recording that shows no motion at all.
_LEAST_HIDDEN = {"gyr": 0.1, "acc": 0.5}
# Seconds by which rounding may put a keyframe outside the samples.
_STAMP_ROUNDING = 1e-6


class Preintegrated(NamedTuple):
    """The motion that an IMU felt over an interval, in its frame at the start and without gravity.

    `preintegrate` gives one row for each keyframe, to be a model's input `u`. The methods take one.

    Attributes:
        duration: in seconds.
        change: the `NavState` that the readings lead to from `NavState.identity()`.
        cov: of `change`, in the order of `est.minus`: orientation, velocity, position.
        bias_jacobian: the derivative of `change` by the gyroscope's bias, then the accelerometer's.
        gyr_bias, acc_bias: what was taken off the readings.
    """

    duration: Float[Any, "..."]
    change: NavState
    cov: Float[Any, "... 9 9"]
    bias_jacobian: Float[Any, "... 9 6"]
    gyr_bias: Float[Any, "... 3"]
    acc_bias: Float[Any, "... 3"]

    def corrected(self, gyr_bias: Any = None, acc_bias: Any = None) -> NavState:
        """`change` for other biases, to first order in their difference."""
        xp, pairs = namespace(self, gyr_bias, acc_bias), zip((gyr_bias, acc_bias), self[-2:])  # noqa: B905
        shifts = [xp.zeros_like(old) if new is None else floats(new) - old for new, old in pairs]
        step = (self.bias_jacobian * xp.concatenate(shifts, axis=-1)[..., None, :]).sum(axis=-1)
        turn, velocity, position = self.change
        turn = SO3(quat_multiply(turn.wxyz, quat_exp(step[..., :3])))
        return NavState(turn, velocity + step[..., 3:6], position + step[..., 6:])

    def predict(
        self, start: NavState, gyr_bias: Any = None, acc_bias: Any = None, *, gravity: Any = GRAVITY
    ) -> tuple[NavState, Gaussian]:
        """The state at the interval's end and its noise, as a model's `transition` returns them."""
        change, quat = self.corrected(gyr_bias, acc_bias), start.orientation.wxyz
        fall = -gravity * UP * self.duration
        drift = (start.velocity + fall / 2) * self.duration
        end = NavState(
            SO3(quat_multiply(quat, change.orientation.wxyz)),
            start.velocity + fall + rotate(quat, change.velocity),
            start.position + drift + rotate(quat, change.position),
        )
        matrix = quat_to_matrix(quat)
        to_world = jax.scipy.linalg.block_diag(jnp.eye(3, dtype=matrix.dtype), matrix, matrix)
        return end, Gaussian(factorise(to_world @ self.cov @ to_world.T).root())


def preintegrate(
    t: ArrayLike,
    gyr: ArrayLike,
    acc: ArrayLike,
    keyframes: ArrayLike,
    *,
    gyr_noise: Any,
    acc_noise: Any,
    gyr_bias: Any = 0.0,
    acc_bias: Any = 0.0,
) -> Preintegrated:
    """Sum an IMU's samples from each keyframe to the next, so that a smoother needs fewer rows.

    Row k of the result covers the time that ends at `keyframes[k]`, as an input of `est.Data`
    does; row 0 is empty. Everything but the stamps may be traced.

        u = inertial.preintegrate(t, gyr, acc, fix_t, gyr_noise=2e-4, acc_noise=2e-3)
        data = est.Data(fix_t, {"fix": fixes}, u)    # and in transition: u.predict(x.nav, ...)

    Args:
        t: (N,) seconds.
        gyr, acc: (N, 3) samples in rad/s and m/s², which are joined by straight lines. Dropped
            and NaN rows widen the covariance by the motion that they may hide.
        keyframes: (K,) seconds, within `t` but not necessarily among them.
        gyr_noise, acc_noise: densities per √Hz: one number, or one for each axis.
        gyr_bias, acc_bias: the best guess so far: (3,), or (K, 3) for each row of the result.
    """
    gyr = as_vectors(gyr, "gyr")
    acc = as_vectors(acc, "acc", len(gyr))
    stamps, keys = stamps_of(t, gyr), as_stamps(keyframes, "keyframes")
    if keys[0] < stamps[0] - _STAMP_ROUNDING or keys[-1] > stamps[-1] + _STAMP_ROUNDING:
        raise ValueError(
            f"the keyframes cover {keys[0]:.3f} to {keys[-1]:.3f} s, but the samples only "
            f"{stamps[0]:.3f} to {stamps[-1]:.3f} s; leave out the keyframes beyond them"
        )
    xp = namespace(gyr, acc, gyr_noise, acc_noise, gyr_bias, acc_bias)
    gyr_bias, acc_bias = (
        _per_row(bias, name, len(keys))
        for bias, name in ((gyr_bias, "gyr_bias"), (acc_bias, "acc_bias"))
    )
    steps = _Steps.between(stamps, keys)
    rate, gyr_power = _ends_and_power("gyr", stamps, gyr, steps, gyr_bias, gyr_noise)
    force, acc_power = _ends_and_power("acc", stamps, acc, steps, acc_bias, acc_noise)
    dt = steps.dt[:, None]

    turns = turn_between(*rate, steps.dt)
    quat = running(quat_multiply, quat_exp(turns), steps.place)
    middle = quat_multiply(quat, quat_exp(-turns / 2))
    kick = rotate(middle, (force[0] + force[1]) / 2) * dt
    velocity = running(operator.add, xp.asarray(kick), steps.place)
    position = running(operator.add, (velocity - kick / 2) * dt, steps.place)

    # How an error in the middle of each step moves the end of its interval, per second of it.
    last, left = steps.last[steps.row], steps.left[:, None]
    to_start, midway = quat_to_matrix(middle), velocity - kick / 2
    gained = velocity[last] - midway
    travelled = position[last] - (position - midway * dt / 2) - midway * left
    to_end = quat_to_matrix(quat[last]).mT @ to_start
    by_gyr = xp.concatenate([to_end, _crossed(to_start, gained), _crossed(to_start, travelled)], 1)
    by_acc = xp.concatenate([xp.zeros_like(to_start), to_start, left[..., None] * to_start], 1)
    slopes = xp.concatenate([by_gyr, by_acc], axis=2)
    power = xp.concatenate([gyr_power, acc_power], axis=1) * dt
    cov = steps.totals((slopes * power[:, None]) @ slopes.mT)
    # Noise within a step moves the position too, which gives even a single step full rank.
    within = steps.totals((to_start * (acc_power * dt**3 / 12)[:, None]) @ to_start.mT)
    cov = cov + xp.pad(within, ((0, 0), (6, 0), (6, 0)))

    def at_keyframes(values: Any, first: Any = 0.0) -> Any:
        return xp.where(np.arange(len(keys))[:, None] > 0, values[steps.last], first)

    return Preintegrated(
        duration=np.diff(keys, prepend=keys[0]),
        change=NavState(
            SO3(at_keyframes(quat, IDENTITY)), at_keyframes(velocity), at_keyframes(position)
        ),
        cov=(cov + cov.mT) / 2,
        bias_jacobian=-steps.totals(slopes * dt[..., None]),
        gyr_bias=gyr_bias,
        acc_bias=acc_bias,
    )


class _Steps(NamedTuple):
    """The steps between the stamps of samples and keyframes together.

    `row` is the keyframe that each leads to, `place` its rank on the way there, and `left` the
    time from its middle. `last` is each keyframe's last step.
    """

    edges: np.ndarray
    dt: np.ndarray
    row: np.ndarray
    place: np.ndarray
    left: np.ndarray
    last: np.ndarray

    @classmethod
    def between(cls, t: np.ndarray, keys: np.ndarray) -> "_Steps":
        edges = np.union1d(t[(t > keys[0]) & (t < keys[-1])], keys)
        dt, row, starts = np.diff(edges), keys.searchsorted(edges[1:]), edges.searchsorted(keys)
        place = np.arange(len(dt)) - starts[row - 1]
        return cls(edges, dt, row, place, keys[row] - edges[1:] + dt / 2, starts - 1)

    def totals(self, values: Any) -> Any:
        if is_traced(values):
            return jax.ops.segment_sum(values, self.row, len(self.last), indices_are_sorted=True)
        sums = np.add.reduceat(values, self.last[:-1] + 1)
        return np.concatenate([np.zeros_like(sums[:1]), sums])


def _per_row(bias: Any, name: str, rows: int) -> Vectors:
    bias = floats(bias)
    if bias.shape not in ((), (3,), (rows, 3)):
        raise ValueError(f"{name} has shape {bias.shape}, but needs (3,) or ({rows}, 3)")
    if not is_traced(bias) and not np.isfinite(bias).all():
        raise ValueError(f"{name} must be finite")
    return bias + np.zeros((rows, 3), bias.dtype)


def _ends_and_power(
    name: str, t: np.ndarray, readings: Vectors, steps: _Steps, bias: Vectors, noise: Any
) -> tuple[tuple[Vectors, Vectors], Vectors]:
    """A sensor's values at both ends of each step, and the square of its noise density there."""
    xp, noise = namespace(readings), floats(noise)
    if noise.shape not in ((), (3,)) or not (
        is_traced(noise) or ((noise >= 0) & (noise < np.inf)).all()
    ):
        raise ValueError(f"{name}_noise must be one density or three, finite and not negative")
    known = xp.isfinite(readings[:, 0])
    if xp is np and known.sum() < 2:
        raise ValueError(f"{name} has fewer than two measured samples")
    values = xp.where(known[:, None], readings, 0)
    near = Neighbours.of(t, known, steps.edges[:-1] + steps.dt / 2)
    start, change = values[near.before], values[near.after] - values[near.before]
    start = xp.where(known.sum() < 2, np.nan, start) - bias[steps.row]
    half = steps.dt / 2 / near.span
    first, second = (
        start + xp.clip(share, 0, 1)[:, None] * change
        for share in (near.share - half, near.share + half)
    )

    # Holding a reading beyond the measured rows is like bridging twice that far.
    measured = xp.where(known, t - t[0], np.nan)
    ends = xp.where(near.share < 0, xp.nanmin(measured), t[-1] - t[0] - xp.nanmax(measured))
    gap = xp.where((near.share < 0) | (near.share > 1), 2 * ends, near.span)
    missed = xp.where(gap > _DROPOUT_STEPS * near.usual, xp.minimum((gap / _BLIND_GAP) ** 2, 1), 0)
    mean = values.sum(axis=0) / known.sum()
    spread = (known[:, None] * (values - mean) ** 2).sum(axis=0) / known.sum()
    hidden = spread + change**2 + _LEAST_HIDDEN[name] ** 2
    return (first, second), noise**2 + hidden * (gap * missed**2)[:, None]


def _crossed(matrix: Float[Any, "n 3 3"], vectors: Vectors) -> Float[Any, "n 3 3"]:
    """Each column of a matrix, crossed with a vector."""
    return namespace(matrix, vectors).cross(matrix.mT, vectors[:, None]).mT
