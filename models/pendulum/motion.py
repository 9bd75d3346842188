"""The prior on motion: an angle whose rate is a stationary Matérn-5/2 process.

The angle itself has no preferred value, so the prior holds through any number of turns.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from estimation.arrays import namespace

Scalar = Float[ArrayLike, ""]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# After this many time constants, a disturbance has left nothing but an offset in the angle.
_MEMORY = 6.0


class Motion(NamedTuple):
    """An angle and its first three derivatives."""

    angle: Float[Any, "..."]
    rate: Float[Any, "..."]
    acceleration: Float[Any, "..."]
    jerk: Float[Any, "..."]


def wrap(angle: Any) -> Any:
    """The same angle, within ±π."""
    return angle - 2 * np.pi * (angle / (2 * np.pi)).round()


def _response(z: Array) -> Float[Array, "4 ..."]:
    """The motion a time s = z / bandwidth after a unit step in jerk, over (s³, s², s, 1)."""
    decay, large = jnp.exp(-z), jnp.maximum(z, 0.03)
    series = decay * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z / 5040))))
    angle = jnp.where(z < 0.03, series, (1 - decay * (1 + z + z**2 / 2)) / large**3)
    return jnp.stack([angle, decay / 2, decay * (1 - z / 2), decay * (1 - 2 * z + z**2 / 2)])


def transition_matrix(bandwidth: Scalar, dt: Scalar) -> Float[Array, "4 4"]:
    """The exact map of a `Motion` over `dt`."""
    b = jnp.asarray(bandwidth)
    response = _response(b * dt)
    angle, rate, acceleration, jerk = (response[i] * dt ** (3 - i) for i in range(4))
    # Every column is a sum of derivatives of the last, as in any companion system.
    snap = -(b**3 * rate + 3 * b**2 * acceleration + 3 * b * jerk)
    crackle = -(b**3 * acceleration + 3 * b**2 * jerk + 3 * b * snap)
    last = jnp.stack([angle, rate, acceleration, jerk])
    slope = jnp.stack([rate, acceleration, jerk, snap])
    curve = jnp.stack([acceleration, jerk, snap, crackle])
    third = slope + 3 * b * last
    return jnp.stack(
        [jnp.eye(4, dtype=last.dtype)[0], curve + 3 * b * (slope + b * last), third, last], 1
    )


def noise_factor(bandwidth: Scalar, speed: Scalar, dt: Scalar) -> Float[Array, "4 4"]:
    """The Cholesky factor of the noise gained over `dt`, for a rate whose RMS is `speed`."""
    span = jnp.minimum(dt, _MEMORY / bandwidth)
    powers = _NODES[None] ** np.arange(3, -1, -1)[:, None] * np.sqrt(_WEIGHTS)[None]
    # Without their powers of the span, the integrals are well conditioned even at dt = 0.
    columns = _response(bandwidth * span * _NODES.astype(span.dtype)) * powers.astype(span.dtype)
    gram = columns @ columns.T
    gram = gram.at[0, 0].add(jnp.maximum(bandwidth * dt - _MEMORY, 0) / _MEMORY**7)
    # A repeated stamp must stay out of the root, whose slope is infinite at zero.
    root = jnp.where(span == 0, 0, jnp.sqrt(jnp.where(span == 0, 1, 16 / 3 * bandwidth * span)))
    drive = speed * bandwidth**2 * root
    scales = drive * jnp.stack([span**3, span**2, span, jnp.ones_like(span)])
    return scales[:, None] * jnp.linalg.cholesky(gram)


def stationary_std(bandwidth: Scalar, speed: Scalar) -> Float[Array, " 3"]:
    """The RMS rate, acceleration and jerk."""
    xp = namespace(bandwidth, speed)
    b = xp.asarray(bandwidth)
    return xp.stack([xp.ones_like(b), b / 3**0.5, b**2]) * speed
