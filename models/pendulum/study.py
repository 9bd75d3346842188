"""A Monte Carlo study of the estimators on random swings, in pure JAX."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import estimation as est
from estimation.inertial import SensorModel

from .estimate import estimate
from .geometry import require_positive
from .model import GRAVITY
from .motion import wrap
from .papers import keir
from .simulate import perfect

_RATE = 100
# White noise, in m/s², with the mean absolute errors of Keir's table 2.3.
_NOISE = np.array([20.1, 3.8]) * 1e-3 * GRAVITY * np.sqrt(np.pi / 2)
Readings = Float[Array, "time 2"]


class _Angles(NamedTuple):
    angle: Float[Any, " time"]
    variance: Float[Any, " time"] | None = None
    status: est.Status | None = None


def swings(
    duration: float = 4.0,
    radius: float = 0.3,
    hanging: bool = False,
    amplitudes: Sequence[float] = (5.0, 30.0),
    frequencies: Sequence[float] = (0.25, 3.0),
    estimators: Sequence[str] = ("static tilt", "Keir Fourier", "filter", "smoother"),
) -> est.Study:
    """Sines of random phase, and of amplitude (degrees) and frequency (Hz) within the given ranges.

    The filter and the smoother are those of `estimate`. Errors are in degrees, after the first
    second. `lost` is 1 for a run that is on a wrong branch at its end: its mean error over the last
    second is above 2°. `seconds_astray` is its time more than 5° off.
    """
    if not isinstance(hanging, bool):
        raise ValueError(f"hanging must be true or false, not {hanging!r}")
    if not all(isinstance(x, int | float) for x in (duration, radius)):
        raise ValueError(f"duration and radius must be numbers, not {duration!r} and {radius!r}")
    if not 2 <= duration < np.inf:
        raise ValueError(f"duration must be 2 seconds or more, not {duration}")
    for name, limits in {"amplitudes": amplitudes, "frequencies": frequencies}.items():
        if np.shape(limits) != (2,) or not 0 <= limits[0] <= limits[1] < np.inf:
            raise ValueError(f"{name} must be the lowest and the highest value, not {limits}")
    require_positive("radius", radius, "metres")
    t = np.arange(round(duration * _RATE)) / _RATE

    def simulate(key: PRNGKeyArray, noise: float) -> tuple[np.ndarray, Any]:
        shape_key, noise_key = jax.random.split(key)
        low, high = np.array([np.radians(amplitudes), frequencies, [0, 1]]).T
        amplitude, frequency, phase = jax.random.uniform(shape_key, (3,), float, low, high)

        def angle(t: Array) -> Array:
            return amplitude * jnp.sin(2 * np.pi * (frequency * t + phase))

        exact = perfect(t, angle, radius, hanging, None, GRAVITY)
        sensor = SensorModel(noise_density=noise * _NOISE / np.sqrt(_RATE))
        return exact.angle, sensor.measure(exact.acc, t=t, key=noise_key)

    def by_default(causal: bool) -> Callable[[Readings], _Angles]:
        def run(acc: Readings) -> _Angles:
            result = estimate(t, acc, radius, hanging, causal)
            return _Angles(result.angle, result.angle_std**2, result.status)

        return run

    def by_keir(method: Callable[..., Array]) -> Callable[[Readings], _Angles]:
        return lambda acc: _Angles(method(t, acc, radius=radius, hanging=hanging))

    known: dict[str, Callable[..., _Angles]] = {
        "static tilt": lambda acc: _Angles(keir.static_tilt(acc, hanging=hanging)),
        "Keir Fourier": by_keir(keir.fourier),
        "Keir single section": by_keir(keir.single_section),
        "Keir piecewise": by_keir(keir.piecewise),
        "Keir generalised": by_keir(keir.generalised),
        "filter": by_default(causal=True),
        "smoother": by_default(causal=False),
    }
    if unknown := [name for name in estimators if name not in known]:
        raise ValueError(f"there is no estimator {unknown[0]!r}; choose from {', '.join(known)}")
    chosen = {name: known[name] for name in estimators}
    return est.Study(simulate, chosen, metrics=_metrics, conditions={"noise": [1.0]})


def _metrics(result: _Angles, truth: Array) -> dict[str, Any]:
    errors = jnp.abs(wrap(result.angle - truth))[_RATE:]
    degrees = jnp.degrees(errors)
    metrics = {
        "rmse": jnp.mean(degrees**2) ** 0.5,
        "mean_error": degrees.mean(),
        "seconds_astray": (degrees > 5).sum() / _RATE,
        "lost": 1.0 * (degrees[-_RATE:].mean() > 2),
    }
    if result.variance is not None:
        metrics["coverage"] = jnp.mean(errors**2 < 1.96**2 * result.variance[_RATE:], dtype=float)
    return metrics
