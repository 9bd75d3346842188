"""Ricci's simulated calibration (2015, section 6.3), as a Monte Carlo study."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float, PRNGKeyArray

import estimation as est
from estimation.arrays import namespace
from estimation.inertial import SensorModel, angle_between, unit

from .alignment import Mounting, align, triad
from .axes import averaged_axis, for_each, functional_axis
from .mounting import fit_mounting

Rates = Float[Any, "axes repeats time 3"]

_RATE = 100
_T = np.arange(10 * _RATE) / _RATE
_GYROSCOPE = SensorModel(noise_density=0.006 / np.sqrt(_RATE))
# The share of each repeat that is disturbed; the thesis says only that they differ.
_INCIDENCE = np.array([0.1, 0.3, 0.5])
SEGMENT_AXES = np.repeat(np.eye(3), len(_INCIDENCE), axis=0)


def simulate_trial(key: PRNGKeyArray, largest_tilt: float, hold: int) -> tuple[Array, Rates]:
    """The true mounting, and three repeats of a turn about each axis (eq. 6.14 and 6.15).

    A disturbance tips the axis by up to `largest_tilt` degrees, and lasts `hold` samples.
    """
    keys = jax.random.split(key, 3)
    mounting = SO3(unit(jax.random.normal(keys[0], (4,))))
    draws = jax.random.uniform(keys[1], (3, 3, len(_INCIDENCE), -(-len(_T) // hold)))
    chance, size, bearing = draws[..., np.arange(len(_T)) // hold]
    tilt = jnp.radians(largest_tilt) * size * (chance < _INCIDENCE[:, None])
    side, bearing = jnp.sin(tilt), 2 * np.pi * bearing
    about_x = jnp.stack([jnp.cos(tilt), side * jnp.cos(bearing), side * jnp.sin(bearing)], axis=-1)
    axes = jnp.stack([jnp.roll(about_x[i], i, axis=-1) for i in range(3)])
    rates = 3 * np.sin(np.pi * _T)[:, None] * axes @ mounting.as_matrix()
    flat = rates.reshape(-1, 3)
    readings = _GYROSCOPE.measure(flat, t=np.arange(len(flat)) / _RATE, key=keys[2])
    return mounting.wxyz, readings.reshape(rates.shape)


def _datasets(rates: Rates) -> Float[Any, "datasets time 3"]:
    return rates.reshape(-1, *rates.shape[2:])


def by_averaging(rates: Rates) -> Mounting:
    """De Vries's method as Ricci describes it: TRIAD on the two axes that repeat best."""
    xp = namespace(rates)
    repeats = for_each(averaged_axis, _datasets(rates)).reshape(3, -1, 3)
    axes = unit(repeats.mean(axis=1))
    best = xp.argsort(angle_between(repeats, axes[:, None]).mean(axis=1))[:2]
    return triad(axes[best], xp.eye(3)[best])


def by_svd(rates: Rates) -> Mounting:
    axes, reliabilities = for_each(functional_axis, _datasets(rates))
    return align(axes, SEGMENT_AXES, reliabilities)


def by_samples(rates: Rates) -> Mounting:
    return fit_mounting(_datasets(rates), SEGMENT_AXES)


ESTIMATORS = {"averaging + TRIAD": by_averaging, "SVD + weighted": by_svd, "robust": by_samples}


def _metrics(result: Mounting, truth: Array) -> dict[str, Array]:
    error = (SO3(result.quat) @ SO3(truth).inverse()).log()
    return {"error_deg": jnp.degrees(jnp.linalg.norm(error))}


def study(hold: int = _RATE) -> est.Study:
    """`hold` is the length of a disturbance in samples; the default is one stroke."""
    if not (isinstance(hold, int) and hold >= 1):
        raise ValueError(f"hold must be a whole number of samples, from 1, not {hold!r}")
    return est.Study(
        lambda key, largest_tilt: simulate_trial(key, largest_tilt, hold),
        ESTIMATORS,
        metrics=_metrics,
        conditions={"largest_tilt": [45.0]},
    )
