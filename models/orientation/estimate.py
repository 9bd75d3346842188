"""One call for every method."""

import jax
import numpy as np
from jaxlie import SO3
from numpy.typing import ArrayLike

import estimation as est

from . import pipeline
from .chunks import unpack
from .methods import Method, check_options, needs_gyr, with_arrays
from .model import StrapdownModel
from .papers import recursion
from .prepare import NOTHING, integrate_all
from .result import Estimate
from .samples import check_units, checked


def estimate(
    t: ArrayLike,
    gyr: ArrayLike | None,
    acc: ArrayLike,
    mag: ArrayLike | None = None,
    causal: bool = False,
    *,
    method: Method | str = "default",
    gyr_range: float | None = None,
    check: bool = True,
) -> Estimate:
    """The orientation of an inertial sensor at every sample, from any starting pose.

    Args:
        t: (N,) stamps in seconds, or datetime64. They need not be even.
        gyr: (N, 3) in rad/s. In every sensor, a row with NaN means "not measured". It may be
            None for the methods that use no gyroscope.
        acc: (N, 3) in m/s², with gravity: +9.81 upward at rest.
        mag: (N, 3) in any unit. Without it, the heading is relative to the start.
        causal: whether each estimate may use only the samples up to its own. Otherwise all are
            used, which is more accurate. Methods other than the default are always causal.
        method: one of the names in `METHODS`, or an instance such as `Bachmann(gain=0.5)` or
            `StrapdownModel(latency=0.0)`. The result is differentiable in its parameters.
        gyr_range: the gyroscope's range in rad/s. By default, clipping is found by its flat tops.
        check: whether to refuse values that cannot be in these units.
    """
    method = with_arrays(method)
    check_options(method, gyr_range)
    if gyr is None and needs_gyr(method):
        raise ValueError('this method needs gyr; without one, use method="bachmann-gyro-free"')
    samples = checked(t, gyr, acc, mag)
    with jax.enable_x64(True):
        if isinstance(method, StrapdownModel):
            return pipeline.run(method, samples, causal, gyr_range, check)
        if check:
            check_units(samples, needs_gyr(method))
        return recursion.run(method, samples)


def preintegrate(
    t: ArrayLike, gyr: ArrayLike, acc: ArrayLike, mag: ArrayLike | None = None
) -> tuple[est.Data, SO3]:
    """The data of a `StrapdownModel`, five rows a second, for any of the framework's estimators.

    Also each row's sensor-to-strapdown attitude: a state `x` stands for the orientation
    `x.frame.inverse() @ attitude`. The first row is empty. Turn on `jax_enable_x64` to use them.
    """
    samples = checked(t, gyr, acc, mag)
    check_units(samples)
    with jax.enable_x64(True):
        rows, track = integrate_all(samples, None, flush=True)
    row, ends = unpack(rows, NOTHING), np.append(0, np.flatnonzero(track.closes))
    return est.Data(samples.t[ends], row.measurements(), row.block), SO3(track.attitude[ends])
