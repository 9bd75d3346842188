"""Keir's test signals and noise. The forces come from differentiating the sensor's position."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from estimation.inertial import SensorModel

from .model import GRAVITY

Signal = Callable[[Array], Array]


class Simulation(NamedTuple):
    """The readings, in the conventions of `estimate`, and the true angle and rate."""

    angle: Float[np.ndarray, " time"]
    rate: Float[np.ndarray, " time"]
    acc: Float[np.ndarray, "time 2"]
    pivot_acc: Float[np.ndarray, "time 2"]


def head_motion(t: Array) -> Array:
    """The angle of eq. 4.27."""
    return 0.128 + 0.16 * jnp.sin(4 * t + 1.6) + 0.16 * jnp.exp(-t - 0.4) * jnp.cos(2 * t + 0.8)


def perfect(
    t: Any, angle: Signal, radius: Any, hanging: bool, pivot: Signal | None, gravity: float
) -> Simulation:
    """`simulate` without a sensor's errors, in pure JAX."""
    side = -1.0 if hanging else 1.0

    def base(t: Array) -> Array:
        return jnp.zeros(2) if pivot is None else jnp.asarray(pivot(t))

    def outward(angle: Array) -> Array:
        return jnp.stack([jnp.sin(angle), side * jnp.cos(angle)])

    def force(position: Signal, t: Array) -> Array:
        return jax.jacfwd(jax.jacfwd(position))(t) + jnp.array([0.0, gravity])

    def sample(t: Array) -> tuple[Any, ...]:
        axes = jnp.stack([jax.jacfwd(outward)(angle(t)), -outward(angle(t))])
        acc = axes @ force(lambda t: base(t) + radius * outward(angle(t)), t)
        return angle(t), jax.jacfwd(angle)(t), acc, force(base, t)

    return Simulation(*jax.vmap(sample)(t))


def simulate(
    t: Float[ArrayLike, " time"],
    angle: Signal,
    *,
    radius: float = 0.3,
    hanging: bool = False,
    pivot: Signal | None = None,
    gravity: float = GRAVITY,
    sensor: SensorModel | None = None,
    seed: int = 0,
) -> Simulation:
    """Sample a motion. `angle` and `pivot`, its (horizontal, up) position, are JAX functions.

    Both accelerometers have the errors of `sensor`, with independent noise drawn from `seed`.
    """
    stamps = np.asarray(t, float)
    with jax.enable_x64(True):
        exact = jax.jit(lambda t: perfect(t, angle, radius, hanging, pivot, gravity))(stamps)
    result, noise = Simulation(*map(np.array, exact)), np.random.default_rng(seed)
    if sensor is None:
        return result
    acc, pivot_acc = (np.asarray(sensor.measure(x, t=stamps, key=noise)) for x in result[2:])
    return result._replace(acc=acc, pivot_acc=pivot_acc)


def keir_noise(
    t: Float[ArrayLike, " time"], acc: Float[ArrayLike, "time 2"], *, level: float = 1.0
) -> Float[np.ndarray, "time 2"]:
    """The noise of eq. 4.30-4.35 for the clean readings `acc`; `level` 1 is his "mean" noise.

    It scales with each axis's mean absolute deviation. On eq. 4.27 its mean size is then 3.5
    and 1.2 mg, well below the 20.1 and 3.8 mg that he measured (table 2.3).
    """
    phases, acc = np.outer(t, [63.3, 105.7, 213.0]), np.asarray(acc)
    tones = np.cos(phases) @ [[0.48, 0.40], [0.40, -0.35], [0.0, -0.30]]
    tones += np.sin(phases) @ [[0.0, 0.26], [0.0, -0.20], [0.32, -0.10]]
    return level * np.array([0.054, 0.219]) * np.abs(acc - acc.mean(axis=0)).mean(axis=0) * tones
