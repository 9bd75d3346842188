"""One call for every method."""

import dataclasses
from typing import Any

import numpy as np
from jaxlie import SO3
from numpy.typing import ArrayLike

import estimation as est
from estimation import inertial
from estimation.arrays import float64, is_traced, namespace, unpack

from . import blockwise
from .conditions import Block
from .frames import GRAVITY
from .methods import Method, configured, needs_gyr
from .model import StrapdownModel
from .papers import bachmann, recursion
from .prepare import NOTHING, Blocks, integrate_all
from .result import SUCCESS, Estimate, announce
from .samples import Samples, checked

# Readings are plainly in SI units if the force, averaged over windows of this many blocks, is
# within this share of gravity: on the whole, and in so many of the busiest windows.
_WINDOW, _GRAVITY_TOLERANCE, _BUSIEST = 20, 0.04, 40
_MOST_RESTARTS, _HIGHEST_RATE = 5, 30.0  # count; rad/s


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
    cost: est.Cost | None = None,
) -> Estimate:
    """The orientation of an inertial sensor at every sample, from any starting pose.

    It works under `jit`, `vmap` and `grad`, by the readings, the method's parameters and the cost.
    There it computes in JAX's own precision and cannot raise, so read the result's `status`. Close
    over the stamps: traced ones need `check=False`, and make the default many times slower.

    Args:
        t: (N,) stamps in seconds, or datetime64. They need not be even.
        gyr: (N, 3) in rad/s. In every sensor, a row with NaN means "not measured". It may be
            None for the methods that use no gyroscope.
        acc: (N, 3) in m/s², with gravity: +9.81 upward at rest.
        mag: (N, 3) in any unit. Without it, the heading is relative to the start.
        causal: whether each estimate may use only the samples up to its own. Otherwise all are
            used, which is more accurate. Methods other than the default are always causal.
        method: one of the names in `METHODS`, or an instance such as `Bachmann(gain=0.5)` or
            `StrapdownModel(latency=0.0)`.
        gyr_range: the gyroscope's range in rad/s. By default, clipping is found by its flat tops.
        check: whether to refuse values that cannot be in these units.
        cost: the kind of noise on all the measurements, such as `est.Huber(1.0)`. Its scale
            multiplies the model's own. Of the papers' methods, only Bachmann's takes one.
    """
    method = configured(method, gyr_range, cost)
    if gyr is None and needs_gyr(method):
        raise ValueError('this method needs gyr; without one, use method="bachmann-gyro-free"')
    samples = checked(t, gyr, acc, mag)
    with float64():
        if isinstance(method, StrapdownModel):
            blocks = integrate_all(samples, gyr_range, flush=not causal)
            units = _units(samples, method, check and not _plainly_si(blocks))
            result, stamps = blockwise.run(method, blocks, causal), blocks.t
        else:
            units = _units(samples, method, check)
            run: Any = bachmann.run if bachmann.is_fixed_gain(method) else recursion.run
            result, stamps = run(method, samples), samples.t
        assert result.status is not None
        announce(result.status, stamps)
        if is_traced(units):
            return dataclasses.replace(result, status=units.then(result.status))
        return result


def _units(samples: Samples, method: Method, check: bool) -> est.Status:
    if not check:
        return SUCCESS
    gyr = samples.gyr if needs_gyr(method) else None
    return inertial.check_units(samples.t, gyr=gyr, acc=samples.acc)


def _plainly_si(blocks: Blocks) -> bool:
    """Whether the force averages to gravity in the strapdown frame, as only right units make it.

    That spares most recordings the full check of units, which takes as long as the filter.
    """
    count = len(blocks.rows) // _WINDOW * _WINDOW
    if is_traced(blocks) or not count:
        return False
    u: Block = unpack(blocks.rows, NOTHING).block
    if u.level.sum() > _MOST_RESTARTS or not 0 < u.rate.max() < _HIGHEST_RATE:
        return False
    busiest = np.argsort(-u.rate[:count].reshape(-1, _WINDOW).mean(axis=1))
    lengths = np.linalg.norm(u.force[:count].reshape(-1, _WINDOW, 3).mean(axis=1), axis=1)
    errors = np.abs(lengths[busiest] / GRAVITY - 1)
    in_motion = errors[: min(_BUSIEST, -(-len(errors) // 2))].mean()
    return bool(max(in_motion, errors.mean()) < _GRAVITY_TOLERANCE and u.duration.mean() <= 1)


def preintegrate(
    t: ArrayLike, gyr: ArrayLike, acc: ArrayLike, mag: ArrayLike | None = None
) -> tuple[est.Data, SO3]:
    """The data of a `StrapdownModel`, five rows a second, for any of the framework's estimators.

    Also each row's sensor-to-strapdown attitude: a state `x` stands for the orientation
    `x.frame.inverse() @ attitude`. The first row is empty. Turn on `jax_enable_x64` to use them.
    """
    samples = checked(t, gyr, acc, mag)
    inertial.check_units(samples.t, gyr=samples.gyr, acc=samples.acc)
    blocks = integrate_all(samples, None, flush=True)
    xp, track = namespace(blocks), blocks.track
    ends = xp.searchsorted(xp.cumsum(track.closes), np.arange(len(blocks.t)))
    return blocks.data(), SO3(track.attitude[ends.clip(max=len(samples.t) - 1)])
