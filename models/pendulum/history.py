"""What the readings say without a model: their recent mean, roughness, knocks and repeats."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from estimation.arrays import select

from .model import ACCELEROMETER

Scalar = Float[Array, ""]

# In seconds: the memory of the mean and of the roughness, and the longest that a logger is taken to
# repeat a reading for want of a new one.
_MEAN_SECONDS, _ROUGHNESS_SECONDS, _LONGEST_HOLD = 0.7, 0.4, 0.1
# After so many readings, a squared second difference this many times its mean is a knock.
_FIRST_READINGS, _KNOCK = 8, 16.0
# A knock's variance, as a multiple of its excess; and the least roughness, in m/s² or rad/s.
_SHOCK, _SMOOTHEST = 4.0, 0.003


class Past(NamedTuple):
    """One sensor's. `slope` is per row, and `rows` and `seconds` count since the `last` reading."""

    last: Array
    slope: Array
    mean: Array
    roughness: Array
    readings: Array
    rows: Array
    seconds: Array


History = dict[str, Past]


def blank(readings: dict[str, Array]) -> History:
    return {name: Past(*[jnp.zeros_like(x)] * len(Past._fields)) for name, x in readings.items()}


def remember(history: History, dt: Scalar, y: dict[str, Array]) -> tuple[History, dict, dict]:
    """The history after a row, the row's new readings, and what the history says of them.

    That is their recent "mean" and "roughness", and the "shock": a variance for each knock.
    """
    held = jnp.array(True)
    for name in ACCELEROMETER:
        past = history[name]
        held &= jnp.all((y[name] == past.last) & (past.seconds + dt < _LONGEST_HOLD))
    y = y | {name: jnp.where(held, jnp.nan, y[name]) for name in ACCELEROMETER}
    after, shocks = {}, {}
    for name, past in history.items():
        after[name], shocks[name] = _updated(past, dt, y[name])
    summary = {
        "mean": {name: past.mean for name, past in after.items()},
        "roughness": {name: past.roughness.mean() for name, past in after.items()},
        "shock": shocks,
    }
    return after, y, summary


def _updated(past: Past, dt: Scalar, reading: Array) -> tuple[Past, Array]:
    """Knocks are told from the readings alone, so a lost filter cannot dismiss the truth as one."""
    seen = ~jnp.isnan(reading)
    past = past._replace(rows=past.rows + 1, seconds=past.seconds + dt)
    value, count = jnp.where(seen, reading, past.last), past.readings + 1
    step = jnp.where(past.readings > 0, value - past.last, 0)
    kink = jnp.where(seen & (past.readings > 1), step - past.slope * past.rows, 0) ** 2
    usual = past.roughness + _SMOOTHEST**2
    capped = jnp.where(past.readings > _FIRST_READINGS, jnp.minimum(kink, _KNOCK * usual), kink)

    def follow(old: Array, new: Array, seconds: float) -> Array:
        return old + jnp.clip(past.seconds / seconds, 1 / count, 1) * (new - old)

    after = Past(
        last=value,
        slope=step / past.rows,
        mean=follow(past.mean, value, _MEAN_SECONDS),
        roughness=follow(past.roughness, capped, _ROUGHNESS_SECONDS),
        readings=count,
        rows=jnp.zeros_like(value),
        seconds=jnp.zeros_like(value),
    )
    return select(seen, after, past), _SHOCK * (kink - capped)
