"""A Monte Carlo study of the orientation methods while a magnet passes."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import estimation as est

from ..calibration import SensorModel
from ..validation import orientation_errors, summarize
from .estimate import estimate
from .result import Estimate
from .scores import coverage
from .simulate import Simulation, ramp, simulate


def magnet(
    duration: float = 40.0,
    rate: float = 100.0,
    methods: Sequence[str] = ("bachmann", "complementary", "olarnnithipong"),
) -> est.Study:
    """The default, as filter and smoother, beside other `methods`. Errors are in degrees.

    Each trial draws a hand's motion, the sensors' errors and the direction of a field of
    `disturbance` µT, which is there in the third quarter of the recording.
    """
    if not (duration >= 10 and rate >= 10):
        raise ValueError(f"duration and rate must be 10 or more, not {duration} and {rate}")
    t = np.arange(int(duration * rate)) / rate

    def draw(key: PRNGKeyArray, disturbance: float) -> tuple[np.ndarray, Simulation]:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        direction = rng.standard_normal(3)
        field = disturbance * direction / np.linalg.norm(direction)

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
        return one.quat, one

    def estimator(method: str, causal: bool) -> Callable[[Simulation], Estimate]:
        return lambda one: estimate(t, one.gyr, one.acc, one.mag, causal, method=method)

    estimators = {"filter": estimator("default", True), "smoother": estimator("default", False)}
    return est.Study(
        draw,
        estimators | {method: estimator(method, True) for method in methods},
        metrics=_metrics,
        conditions={"disturbance": [0.0, 20.0]},
        vectorised=False,
    )


def _metrics(result: Estimate, truth: np.ndarray) -> dict[str, float]:
    errors = orientation_errors(result.quat, truth)
    metrics = {
        "rmse": np.degrees(summarize(errors.total).rms),
        "inclination_rmse": np.degrees(summarize(errors.inclination).rms),
    }
    if result.cov is not None:
        metrics["coverage"] = coverage(result.quat, result.cov, truth)
    return metrics
