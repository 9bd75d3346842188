"""Dead reckoning from a gyroscope and an accelerometer, in a world whose z points up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..arrays import namespace
from ..core.manifolds import plus
from .checks import as_vectors
from .gravity import GRAVITY
from .resampling import resample, stamps_of
from .rotations import quat_exp, quat_multiply, rotate
from .vectors import Vectors, floats

UP = np.array([0.0, 0.0, 1.0])
IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])


class NavState(NamedTuple):
    """A sensor's orientation, from its frame to the world's, and its velocity and position."""

    orientation: SO3
    velocity: Float[Any, "... 3"]
    position: Float[Any, "... 3"]

    @classmethod
    def identity(cls) -> "NavState":
        """Level and at rest, at the origin."""
        return cls(SO3(IDENTITY), np.zeros(3), np.zeros(3))  # type: ignore[arg-type]


def strapdown(
    state: NavState, gyr: Vectors, acc: Vectors, dt: Any, *, gravity: Any = GRAVITY
) -> NavState:
    """One step of inertial navigation, to second order in `dt`, for a model's `transition`.

    Args:
        state: at the step's start. Any tuple with the three fields of `NavState` will do.
        gyr, acc: the mean readings over the step, less their biases, in rad/s and m/s².
    """
    turn = gyr * dt
    # The force acts in the orientation of the step's middle.
    force = rotate(state.orientation.wxyz, acc + jnp.cross(turn, acc) / 2)
    change = (force - gravity * UP) * dt
    position = state.position + (state.velocity + change / 2) * dt
    return NavState(plus(state.orientation, turn), state.velocity + change, position)


def turn_between(previous: Vectors, current: Vectors, dt: Any) -> Vectors:
    """The rotation vector between two samples of a gyroscope, `dt` seconds apart.

    This is the trapezoid rule, plus the term that cancels its drift under coning. That is a sixth
    of the cross product for samples of the rate, where increments of angle would need a twelfth.
    """
    xp, previous, current = namespace(previous, current, dt), floats(previous), floats(current)
    dt = floats(dt)[..., None]
    return (previous + current) * (dt / 2) + xp.cross(previous, current) * (dt**2 / 6)


def integral(t: ArrayLike, rates: ArrayLike) -> Float[Any, "n ..."]:
    """The running integral of (N, ...) rates from zero, by the trapezoid rule.

    NaN rows are bridged by straight lines.
    """
    rates = floats(rates)
    xp, stamps = namespace(rates), stamps_of(t, rates)
    rates = filled(stamps, rates)
    steps = (rates[1:] + rates[:-1]) / 2 * np.diff(stamps).reshape(-1, *[1] * (rates.ndim - 1))
    return xp.concatenate([xp.zeros_like(steps[:1]), xp.cumsum(steps, axis=0)])


def integrate_gyr(t: ArrayLike, gyr: ArrayLike) -> Float[Any, "n 4"]:
    """The quaternions from the sensor's frame at each stamp to its frame at the first.

    `gyr` is (N, 3) in rad/s, less its bias. NaN rows are bridged by straight lines.
    """
    rates = as_vectors(gyr, "gyr")
    stamps = stamps_of(t, rates)
    rates = filled(stamps, rates)
    turns = quat_exp(turn_between(rates[:-1], rates[1:], np.diff(stamps)))
    quat = running(quat_multiply, turns, np.arange(len(turns)))
    return namespace(quat).concatenate([IDENTITY[None].astype(quat.dtype), quat])


def filled(t: np.ndarray, values: Any) -> Any:
    if namespace(values) is np and np.isfinite(values).all():
        return values
    return resample(t, values, t, max_gap=np.inf, extend=True)


def running(
    combine: Callable[[Any, Any], Any], values: Float[Any, "n k"], place: Int[np.ndarray, " n"]
) -> Float[Any, "n k"]:
    """The running result of an associative `combine`, which starts again wherever `place` is 0.

    `place` counts the rows since. Doubling needs no loop over them, and adds little rounding error.
    """
    xp, reaches = namespace(values), 1 << np.arange(int(place.max()).bit_length())

    def doubled(values: Any, reach: Any) -> tuple[Any, None]:
        joined = combine(xp.roll(values, reach, axis=0), values)
        return xp.where(reach <= place[:, None], joined, values), None

    if xp is jnp:
        return jax.lax.scan(doubled, values, reaches)[0]
    for reach in reaches:
        values, _ = doubled(values, reach)
    return values
