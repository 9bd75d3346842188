"""The mounting from the samples themselves, with heavy tails for samples and whole movements."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Float
from numpy.typing import ArrayLike

import estimation as est
from estimation.arrays import float64, is_traced, namespace, on_host, padded_length, take
from estimation.inertial import angle_between, unit

from ..costs import checked_cost
from .alignment import AXES_GRANULE, Mounting, as_axes, as_mounting, best_pair, delivered, frame_of
from .axes import RATE_THRESHOLD, Vectors, along_first_stroke, as_samples, for_each
from .model import MountingModel, MovementRow, Worn

TOLERANCE = np.radians(5.0)

# Neighbouring samples share their error, so more of them would add next to nothing.
_SAMPLES = 64
# A two-dimensional Gaussian holds this share within one standard deviation of its centre.
_CORE = 0.4
_LEAST_SCATTER = 1e-3
# The peak rate is this percentile, so that a knock does not set the threshold.
_PEAK = 98
_SOLVER = est.GaussNewton(tolerance=1e-3)


class Cloud(NamedTuple):
    """One movement's directions, as offsets from the first column of `frame` along the others."""

    frame: Float[Any, "3 3"]
    offsets: Float[Any, "samples 2"]
    scatter: Float[Any, ""]
    strokes: Float[Any, ""]


def peak(samples: Vectors) -> Float[Any, ""]:
    xp = namespace(samples)
    square = (samples**2).sum(axis=1)
    return xp.sqrt(xp.nanpercentile(xp.where(square > 0, square, xp.nan), _PEAK))


def without_knocks(samples: Vectors) -> Vectors:
    return samples * ((samples**2).sum(axis=1) <= 4 * peak(samples) ** 2)[:, None]


def cloud_of(samples: Vectors) -> Cloud:
    """Evenly spread fast samples, around the one that has the most others close by."""
    xp = namespace(samples)
    fast = (samples**2).sum(axis=1) >= (RATE_THRESHOLD * peak(samples)) ** 2
    ranks = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * fast.sum()
    directions = unit(samples[xp.searchsorted(xp.cumsum(fast), ranks)])
    nearness = xp.sort(xp.abs(directions @ directions.T), axis=1)[:, -round(_CORE * _SAMPLES)]
    centre = directions[xp.argmax(nearness)]
    centre = along_first_stroke(centre, without_knocks(samples) * fast[:, None])
    frame = frame_of(centre, xp.eye(3)[xp.argmin(xp.abs(centre))])
    signs = xp.where(directions @ centre < 0, -1, 1)
    scatter = xp.sqrt(xp.maximum(1 - nearness.max() ** 2, _LEAST_SCATTER**2))
    strokes = 1.0 + (signs[1:] != signs[:-1]).sum()
    return Cloud(frame, signs[:, None] * directions @ frame[:, 1:], scatter, strokes)


def _data(clouds: Cloud, segment_axes: Vectors, tolerance: Any) -> est.Data:
    # The samples of one stroke err together, which their own cost cannot know.
    doubt = (tolerance**2 + clouds.scatter**2 / clouds.strokes) ** 0.5
    movement, sample = np.divmod(np.arange(len(segment_axes) * _SAMPLES), _SAMPLES)
    facts = take((clouds.scatter, clouds.frame, segment_axes, doubt), movement)
    y = {"offset": clouds.offsets.reshape(-1, 2)}
    return est.Data(np.arange(len(sample)), y, MovementRow(sample == 0, *facts))


@est.cached_jit
def _fit(data: est.Data, cost: est.Cost) -> tuple[Mounting, MountingModel]:
    movements, used = take((data.u, data.active), slice(None, None, _SAMPLES))
    centres, weights = movements.frame[:, :, 0] * used[:, None], used / movements.doubt**2
    start = best_pair(centres, movements.segment_axis, weights, lambda x: jnp.log1p(x / 4))
    model, count = MountingModel(start.wxyz, cost), len(data.dt)
    guess = Worn(SO3(jnp.tile(start.wxyz, (count, 1))), jnp.zeros((count, 2)))
    fit = est.smooth(model, data, _SOLVER, initial=guess, throw=False)
    found = take(fit.mean, slice(None, None, _SAMPLES))
    misfit = angle_between(jax.vmap(MovementRow.axis)(movements, found), movements.segment_axis)
    return as_mounting(take(found.rotation, 0), fit.cov[0, :3, :3], misfit, fit.status), model


def fit_mounting(
    samples: Sequence[ArrayLike] | Float[Any, "movements n 3"],
    segment_axes: ArrayLike,
    tolerance: Any = TOLERANCE,
    *,
    cost: est.Cost | None = None,
) -> Mounting:
    """Fit the mounting and the axis of each movement at once, to the directions of the samples.

    Stray samples lose their pull on their movement, and a stray movement its pull on the mounting.

    Args:
        samples: for each movement its (N, 3) angular rates, and for each pose its accelerations.
        segment_axes: (movements, 3): the axis of each first stroke, or up, in the segment's frame.
        tolerance: how closely people keep to each axis, as a standard deviation in radians.
        cost: of a sample or an axis, in standard deviations; by default `est.StudentT(1.0)`.
    """
    count = len(samples)
    segment = as_axes(segment_axes, "segment_axes", np.ones(count, bool))
    if np.shape(tolerance) not in ((), (count,)) or not (
        is_traced(tolerance) or (np.isfinite(tolerance) & np.greater(tolerance, 0)).all()
    ):
        raise ValueError(f"tolerance must be one positive angle or {count}, not {tolerance}")
    stacked = for_each(lambda rows: cloud_of(as_samples(rows, "a movement's samples")), samples)
    as_axes(stacked.frame[:, :, 0], "samples")
    with float64():
        data = _data(stacked, segment, namespace(tolerance).asarray(tolerance))
        rows = data.pad(_SAMPLES * padded_length(count, AXES_GRANULE))
        mounting, model = _fit(rows, est.StudentT(1.0) if cost is None else checked_cost(cost))
        return delivered(mounting, count, model=on_host(model), data=data)
