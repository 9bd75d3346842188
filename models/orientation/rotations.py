"""Small rotation helpers whose values and derivatives are finite everywhere."""

from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

import estimation as est

# Starting values are NumPy's, which need no compile.
Scalar: TypeAlias = Float[Any, ""]
Vector: TypeAlias = Float[Any, "3"]
Flag: TypeAlias = Bool[Any, ""]

GRAVITY = 9.81
NORTH, UP = np.eye(3)[1:]
IDENTITY = SO3(cast(Array, np.array([1.0, 0.0, 0.0, 0.0])))


def length(vector: Array) -> Scalar:
    return root(vector @ vector)


def unit(vector: Array) -> Array:
    """The direction of a vector; zero stays zero."""
    square = vector @ vector
    return vector / jnp.sqrt(jnp.where(square > 0, square, 1))


def is_measured(vector: Vector) -> Array:
    """Devices send zeros before their first reading, so those count as missing too."""
    return jnp.isfinite(vector).all() & (vector != 0).any()


def exp(turn: Vector) -> SO3:
    return est.plus(SO3(jnp.array([1.0, 0.0, 0.0, 0.0])), turn)


def small_turn(turn: Vector) -> SO3:
    """`exp` in a third of the time; within 0.02° of it up to half a radian."""
    square = turn @ turn
    tangent = turn * (1 / 2 + square / 24)
    return SO3(jnp.append(1.0, tangent) * (1 / jnp.sqrt(1 + tangent @ tangent)))


def rotated(turn: SO3, vector: Vector) -> Vector:
    """`turn @ vector` in half the operations."""
    across = 2 * jnp.cross(turn.wxyz[1:], vector)
    return vector + turn.wxyz[0] * across + jnp.cross(turn.wxyz[1:], across)


def between(start: Vector, end: Vector) -> SO3:
    """The shortest rotation from one direction to another; a half turn if they are opposite."""
    start, end = unit(start), unit(end)
    w = 1 + start @ end
    x, y, z = start
    across = jnp.where(jnp.abs(x) < 0.9, jnp.array([0, 0, -z, y]), jnp.array([0, z, 0, -x]))
    return SO3(unit(jnp.where(w > 1e-12, jnp.append(w, jnp.cross(start, end)), across)))


def about(axis: Vector, start: Vector, end: Vector) -> SO3:
    """The turn about a unit axis that brings one vector closest to another."""
    start, end = (unit(vector - axis * (axis @ vector)) for vector in (start, end))
    w = 1 + start @ end
    turn = jnp.where(w > 1e-12, jnp.append(w, jnp.cross(start, end)), jnp.append(0.0, axis))
    return SO3(unit(turn))


def follow(mean: Any, value: Any, duration: Scalar, seconds: Scalar | float) -> Array:
    """One step of a low-pass filter with the time constant `seconds`."""
    return mean + (value - mean) * (duration / jnp.maximum(duration + seconds, 1e-12))


def root(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def choose(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
