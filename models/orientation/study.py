"""A Monte Carlo study of the orientation methods while a magnet passes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import estimation as est
from estimation import inertial
from estimation.arrays import is_traced
from estimation.inertial import SensorModel

from .estimate import estimate
from .frames import UP
from .result import Estimate
from .scores import coverage
from .simulate import ramp, simulate

Readings = tuple[Any, Any, Any]
_COLUMNS = 13  # the true quaternion, and three sensors


def magnet(
    duration: float = 40.0,
    rate: float = 100.0,
    methods: Sequence[str] = ("bachmann", "complementary", "olarnnithipong"),
) -> est.Study:
    """The default, as filter and smoother, beside other `methods`. Errors are in degrees.

    Each trial draws a hand's motion, the sensors' errors and the direction of a field of
    `disturbance` µT, which is there in the third quarter of the recording. The trials are
    vectorised if `jax_enable_x64` is on.
    """
    if not (duration >= 10 and rate >= 10):
        raise ValueError(f"duration and rate must be 10 or more, not {duration} and {rate}")
    t = np.arange(int(duration * rate)) / rate

    def on_host(key: Any, disturbance: Any) -> np.ndarray:
        rng = np.random.default_rng(np.asarray(key))
        direction = rng.standard_normal(3)
        field = np.asarray(disturbance) * direction / np.linalg.norm(direction)

        def passing(t: np.ndarray) -> np.ndarray:
            share = t / duration
            return (ramp(share, 0.5, 0.55) - ramp(share, 0.7, 0.75))[:, None] * field

        gain, bias = rng.normal(np.eye(3), 0.002), rng.normal(0, 0.005, 3)
        one = simulate(
            t,
            disturbance=passing,
            gyr=SensorModel.from_gain(gain, bias=bias, noise_density=2e-4, bias_walk=2e-5),
            acc=SensorModel(bias=rng.normal(0, 0.02, 3), noise_density=3e-3),
            seed=int(rng.integers(2**32)),
        )
        return np.hstack([one.quat, one.gyr, one.acc, one.mag])

    def draw(key: PRNGKeyArray, disturbance: float) -> tuple[Any, Readings]:
        """The simulator stays SciPy's, so that it shares no code with the estimators."""
        arguments = (jax.random.key_data(key), disturbance)
        if is_traced(arguments):
            # As pairs of words: the callback's thread may not have `jax_enable_x64` on.
            words = jax.pure_callback(
                lambda *given: on_host(*given)[..., None].view(np.uint32),
                jax.ShapeDtypeStruct((len(t), _COLUMNS, 2), np.uint32),
                *arguments,
                vmap_method="sequential",
            )
            table: Any = jax.lax.bitcast_convert_type(words, float)
        else:
            table = on_host(*arguments)
        return table[:, :4], (table[:, 4:7], table[:, 7:10], table[:, 10:])

    def estimator(method: str, causal: bool) -> Callable[[Readings], Estimate]:
        return lambda readings: estimate(t, *readings, causal, method=method, check=False)

    estimators = {"filter": estimator("default", True), "smoother": estimator("default", False)}
    return est.Study(
        draw,
        estimators | {method: estimator(method, True) for method in methods},
        metrics=_metrics,
        conditions={"disturbance": [0.0, 20.0]},
        vectorised=jax.config.jax_enable_x64,
    )


def _metrics(result: Estimate, truth: Array) -> dict[str, Array]:
    error = inertial.quat_multiply(result.quat, inertial.quat_inverse(truth))
    angles = {
        "rmse": inertial.quat_angle(error),
        "inclination_rmse": inertial.angle_between(inertial.rotate(error, UP), UP),
    }
    metrics = {name: jnp.degrees(jnp.sqrt(jnp.mean(x**2))) for name, x in angles.items()}
    if result.cov is not None:
        metrics["coverage"] = coverage(result.quat, result.cov, truth)
    return metrics
