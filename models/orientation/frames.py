"""The earth's frame, and the few operations on `SO3` and running means that the family shares."""

from typing import Any, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

from estimation import inertial

# Starting values are NumPy's, which need no compile.
Scalar: TypeAlias = Float[Any, ""]
Vector: TypeAlias = Float[Any, "3"]
Flag: TypeAlias = Bool[Any, ""]

GRAVITY = inertial.ROUNDED_GRAVITY
NORTH, UP = np.eye(3)[1:]


def identity() -> SO3:
    return SO3(cast(Array, np.array([1.0, 0.0, 0.0, 0.0])))


def small_turn(turn: Vector) -> SO3:
    """`quat_exp` in a third of the time; within 0.02° of it up to half a radian."""
    square = turn @ turn
    tangent = turn * (1 / 2 + square / 24)
    return SO3(jnp.append(1.0, tangent) * (1 / jnp.sqrt(1 + tangent @ tangent)))


def between(start: Vector, end: Vector) -> SO3:
    return SO3(inertial.quat_between(start, end))


def about(axis: Vector, start: Vector, end: Vector) -> SO3:
    return SO3(inertial.quat_about(axis, start, end))


def near(quat: Float[Any, "4"], last: Float[Any, "4"]) -> Float[Any, "4"]:
    """The same rotation, with the sign that continues `last`."""
    return quat * (1 - 2 * (quat @ last < 0))


def follow(mean: Any, value: Any, duration: Scalar, seconds: Scalar | float) -> Array:
    """One step of a low-pass filter with the time constant `seconds`."""
    return mean + (value - mean) * (duration / jnp.maximum(duration + seconds, 1e-12))


def root(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def arcsin(sine: Scalar) -> Scalar:
    """With a finite derivative, also at ±1."""
    return jnp.arctan2(sine, root(1 - sine**2))
