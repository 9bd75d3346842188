"""The mounting from the samples themselves, with heavy tails for samples and whole movements."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

import estimation as est

from ..calibration.sensor import namespace
from .alignment import (
    Mounting,
    angle_between,
    as_axes,
    as_mounting,
    best_pair,
    delivered,
    frame_of,
    padded,
)
from .axes import RATE_THRESHOLD, Vectors, along_first_stroke, as_samples, for_each, is_traced, unit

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


class _Unknowns(NamedTuple):
    """`shifts` move each cloud's centre to the axis that the movement really had."""

    rotation: SO3
    shifts: Float[Array, "movements 2"]


class _Row(NamedTuple):
    """One sample, with the facts of its movement. The first sample also carries the axis."""

    movement: Float[Array, " movements"]
    first: Float[Array, ""]
    offset: Float[Any, "2"]
    scatter: Float[Array, ""]
    frame: Float[Array, "3 3"]
    segment_axis: Float[Array, "3"]
    doubt: Float[Array, ""]


def _performed(frame: Array, shift: Array) -> Array:
    return unit(frame @ jnp.append(1.0, shift))


def _residuals(cost: est.Cost, x: _Unknowns, row: _Row) -> dict[str, est.Constraint]:
    shift = row.movement @ x.shifts
    error = x.rotation @ _performed(row.frame, shift) - row.segment_axis
    return {
        "sample": est.Constraint((row.offset - shift) / row.scatter, cost),
        "axis": est.Constraint(error / row.doubt, cost, row.first > 0),
    }


@est.cached_jit
def _fit(clouds: Cloud, segment: Array, tolerance: Array, cost: est.Cost) -> Mounting:
    count, used = len(segment), clouds.strokes > 0
    scatter = jnp.where(used, clouds.scatter, 1)
    # The samples of one stroke err together, which their own cost cannot know.
    doubt = jnp.sqrt(tolerance**2 + scatter**2 / jnp.maximum(clouds.strokes, 1))
    start = best_pair(clouds.frame[:, :, 0], segment, used / doubt**2, lambda x: jnp.log1p(x / 4))
    facts = _Row(jnp.eye(count), used * 1.0, clouds.offsets, scatter, clouds.frame, segment, doubt)
    rows = jax.tree.map(lambda x: jnp.repeat(x, _SAMPLES, axis=0), facts._replace(offset=None))
    first = rows.first * (np.arange(count * _SAMPLES) % _SAMPLES == 0)
    fit = est.least_squares(
        eqx.Partial(_residuals, cost),
        _Unknowns(start, jnp.zeros((count, 2))),
        rows._replace(first=first, offset=clouds.offsets.reshape(-1, 2)),
        method=_SOLVER,
        throw=False,
    )
    axes = jax.vmap(_performed)(clouds.frame, fit.mean.shifts) @ fit.mean.rotation.as_matrix().T
    return as_mounting(fit.mean.rotation, fit.cov[:3, :3], angle_between(axes, segment), fit.status)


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
    with jax.enable_x64(True):
        rows = jax.tree.map(padded, stacked), padded(segment), padded(np.ones(count) * tolerance)
        return delivered(_fit(*rows, est.StudentT(1.0) if cost is None else cost), count)
