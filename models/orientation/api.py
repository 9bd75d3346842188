"""One call for every method."""

import jax
from numpy.typing import ArrayLike

from . import pipeline
from .model import StrapdownModel
from .result import Estimate
from .samples import checked


def estimate(
    t: ArrayLike,
    gyr: ArrayLike | None,
    acc: ArrayLike,
    mag: ArrayLike | None = None,
    causal: bool = False,
    *,
    method: StrapdownModel | None = None,
    gyr_range: float | None = None,
    check: bool = True,
) -> Estimate:
    """The orientation of an inertial sensor at every sample, from any starting pose.

    Args:
        t: (N,) stamps in seconds, or datetime64. They need not be even.
        gyr: (N, 3) in rad/s. In every sensor, a row with NaN means "not measured".
        acc: (N, 3) in m/s², with gravity: +9.81 upward at rest.
        mag: (N, 3) in any unit. Without it, the heading is relative to the start.
        causal: whether each estimate may use only the samples up to its own. Otherwise all are
            used, which is more accurate.
        method: a `StrapdownModel` with other parameters than the defaults.
        gyr_range: the gyroscope's range in rad/s. By default, clipping is found by its flat tops.
        check: whether to refuse values that cannot be in these units.
    """
    samples = checked(t, gyr, acc, mag, check)
    with jax.enable_x64(True):
        return pipeline.run(method or StrapdownModel(), samples, causal, gyr_range)
