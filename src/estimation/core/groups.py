"""Exponential and logarithm maps of jaxlie's groups, with derivatives that are accurate everywhere.

jaxlie's own maps lose their derivatives' digits at small angles, and its SO(3) logarithm has no
derivative along the turn at a half turn. Estimators work at exactly those points.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SE2, SE3, SO2, SO3
from jaxtyping import Array, Float

Scalar = Float[Array, ""]


def _even(square: Scalar, series: Sequence[float], exact: Callable[[Scalar], Scalar]) -> Scalar:
    """An even function of an angle, from the angle's square: by its series near zero."""
    small = square < 0.02
    near = square * series[-1]
    for coefficient in series[-2:0:-1]:
        near = (near + coefficient) * square
    return jnp.where(small, near + series[0], exact(jnp.sqrt(jnp.where(small, 1, square))))


def _half_angle(square: Scalar) -> tuple[Scalar, Scalar]:
    """cos(θ/2) and sin(θ/2)/θ."""
    cosine = [(-0.25) ** k / math.factorial(2 * k) for k in range(5)]
    sine = [0.5 * (-0.25) ** k / math.factorial(2 * k + 1) for k in range(5)]
    return (
        _even(square, cosine, lambda angle: jnp.cos(angle / 2)),
        _even(square, sine, lambda angle: jnp.sin(angle / 2) / angle),
    )


def _exp_so2(tangent: Float[Array, "1"]) -> SO2:
    cosine, sine = _half_angle(4 * tangent[0] ** 2)
    return SO2(jnp.stack([cosine, 2 * tangent[0] * sine]))


def _log_so2(turn: SO2) -> Float[Array, "1"]:
    return jnp.arctan2(turn.unit_complex[1:], turn.unit_complex[:1])


def _exp_so3(tangent: Float[Array, "3"]) -> SO3:
    cosine, sine = _half_angle(tangent @ tangent)
    return SO3(jnp.concatenate([cosine[None], sine * tangent]))


def _log_so3(turn: SO3) -> Float[Array, "3"]:
    w, vector = turn.wxyz[0], turn.wxyz[1:]
    square = vector @ vector
    small = square < 1e-4 * w * w
    inverse = 1 / jnp.where(small, w, 1)
    tangent2 = square * inverse * inverse
    near = inverse * (1 - tangent2 * (1 / 3 - tangent2 * (1 / 5 - tangent2 / 7)))
    norm, sign = jnp.sqrt(jnp.where(small, 1, square)), jnp.where(w < 0, -1, jnp.ones_like(w))
    return 2 * jnp.where(small, near, sign * jnp.arctan2(norm, sign * w) / norm) * vector


def _exp_se2(tangent: Float[Array, "3"]) -> SE2:
    x, y, angle = tangent
    cosine, sine = _half_angle(angle * angle)
    along, across = 2 * sine * cosine, 2 * angle * sine * sine
    position = [along * x - across * y, across * x + along * y]
    return SE2(jnp.stack([1 - angle * across, angle * along, *position]))


def _log_se2(pose: SE2) -> Float[Array, "3"]:
    real, imaginary, x, y = pose.unit_complex_xy
    angle = jnp.arctan2(imaginary, real)
    cosine, sine = _half_angle(angle * angle)
    along, across = cosine / (2 * sine), angle / 2
    return jnp.stack([along * x + across * y, along * y - across * x, angle])


def _exp_se3(tangent: Float[Array, "6"]) -> SE3:
    shift, turn = tangent[:3], tangent[3:]
    series = [(-1) ** k / math.factorial(2 * k + 3) for k in range(5)]
    second = _even(turn @ turn, series, lambda angle: (angle - jnp.sin(angle)) / angle**3)
    first, across = 2 * _half_angle(turn @ turn)[1] ** 2, jnp.cross(turn, shift)
    position = shift + first * across + second * jnp.cross(turn, across)
    return SE3(jnp.concatenate([_exp_so3(turn).wxyz, position]))


def _log_se3(pose: SE3) -> Float[Array, "6"]:
    turn, position = _log_so3(pose.rotation()), pose.translation()
    series = [1 / 12, 1 / 720, 1 / 30240, 1 / 1209600, 1 / 47900160]
    second = _even(
        turn @ turn, series, lambda angle: (1 - angle / 2 / jnp.tan(angle / 2)) / angle**2
    )
    across = jnp.cross(turn, position)
    return jnp.concatenate([position - across / 2 + second * jnp.cross(turn, across), turn])


class Group(NamedTuple):
    """`generator` is the derivative of the parameters by the tangent, at the identity."""

    exp: Callable[[Array], Any]
    log: Callable[[Any], Array]
    generator: np.ndarray


_QUATERNION = 0.5 * np.eye(4, 3, -1)

GROUPS: dict[type, Group] = {
    SO2: Group(_exp_so2, _log_so2, np.eye(2, 1, -1)),
    SO3: Group(_exp_so3, _log_so3, _QUATERNION),
    SE2: Group(_exp_se2, _log_se2, np.array([[0.0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0]])),
    SE3: Group(_exp_se3, _log_se3, np.block([[np.zeros((4, 3)), _QUATERNION], [np.eye(3, 6)]])),
}
