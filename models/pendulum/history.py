"""What the readings say without a model: their recent mean, their roughness, and knocks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

NOISE_FLOOR = 0.003
_MEAN_SECONDS, _ROUGHNESS_SECONDS = 0.7, 0.4
# A squared second difference this many times its recent mean is a knock.
_KNOCK = 16.0


class History(NamedTuple):
    """One sensor's. `roughness` is the mean squared second difference: 6 σ² for white noise."""

    last: Any
    step: Any
    mean: Any
    roughness: Any
    rows: Any


class Summary(NamedTuple):
    """`shock` is a variance to add to the noise of this one reading."""

    mean: Any
    roughness: Any
    shock: Any


def blank(reading: Array) -> History:
    return History(*[jnp.zeros_like(reading)] * 5)


def remember(past: History, dt: Float[Array, ""], reading: Array) -> tuple[History, Summary]:
    """Knocks are told from the readings alone, so a lost filter cannot dismiss the truth as one."""
    seen = ~jnp.isnan(reading)
    value, rows = jnp.where(seen, reading, past.last), past.rows + seen
    step = jnp.where(past.rows > 0, value - past.last, 0)
    kink = jnp.where(seen & (past.rows > 1), step - past.step, 0) ** 2
    limit = jnp.where(past.rows > 8, _KNOCK * (past.roughness + NOISE_FLOOR**2), jnp.inf)

    def follow(old: Array, new: Array, seconds: float) -> Array:
        return old + seen * jnp.clip(dt / seconds, 1 / jnp.maximum(rows, 1), 1) * (new - old)

    mean = follow(past.mean, value, _MEAN_SECONDS)
    roughness = follow(past.roughness, jnp.minimum(kink, limit), _ROUGHNESS_SECONDS)
    shock = 4 * jnp.maximum(kink - limit, 0)
    return History(value, step, mean, roughness, rows), Summary(mean, roughness, shock)
