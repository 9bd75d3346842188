"""The default method: pre-integrate, run the model as a filter or a smoother, expand."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

import estimation as est

from .blockwise import filter_rows, first_memory, smooth_rows
from .chunks import padded, scan_chunks, unpack
from .conditions import Block
from .expansion import expand
from .model import StrapdownModel
from .prepare import NOTHING, integrate_all
from .result import Estimate
from .rotations import GRAVITY
from .samples import Samples, check_units

# In blocks.
_WINDOW, _FILTER_CHUNK, _SHORTEST_SMOOTH = 20, 512, 512


def _plainly_si(u: Block) -> bool:
    """Whether the force averages to gravity in the strapdown frame, as only right units make it.

    That spares most recordings the full check of units, which takes as long as the filter.
    """
    count = len(u.rate) // _WINDOW * _WINDOW
    if not count or u.level.sum() > 5 or not 0 < u.rate.max() < 30 or u.duration.mean() > 1:
        return False
    busiest = np.argsort(-u.rate[:count].reshape(-1, _WINDOW).mean(axis=1))
    lengths = np.linalg.norm(u.force[:count].reshape(-1, _WINDOW, 3).mean(axis=1), axis=1)
    errors = np.abs(lengths[busiest] / GRAVITY - 1)
    return bool(max(errors[: min(40, -(-len(errors) // 2))].mean(), errors.mean()) < 0.04)


def raise_failure(cause: Any, t: float) -> None:
    if cause != est.Cause.OK:
        raise est.EstimationError(
            f"the estimate failed at t = {t:.3f} s ({est.Cause(int(cause)).name.lower()}); "
            "look for a huge reading or a bad parameter"
        )


def _smooth(model: StrapdownModel, rows: np.ndarray, filtered: Any, t: np.ndarray) -> Any:
    # Lengths share their compiled code up to the next power of two.
    length = max(_SHORTEST_SMOOTH, 1 << (len(rows) - 1).bit_length())
    index = np.arange(length)
    filtered = jax.tree.map(
        lambda x: x[index.clip(max=len(rows) - 1)], filtered._replace(anchor=None)
    )
    anchors, status = smooth_rows(model, padded(rows, length), index < len(rows), filtered)
    if not isinstance(anchors, jax.core.Tracer):
        if int(status.code) in (est.Cause.NOT_CONVERGED, est.Cause.STALLED):
            warnings.warn("the smoother did not settle; this is its best estimate", stacklevel=4)
        else:
            raise_failure(int(status.code), t.take(int(status.row), mode="clip"))
    return anchors


def run(
    model: StrapdownModel, samples: Samples, causal: bool, gyr_range: float | None, check: bool
) -> Estimate:
    rows, track = integrate_all(samples, gyr_range, flush=not causal)
    if check and not _plainly_si(unpack(rows, NOTHING).block):
        check_units(samples)
    # The smoother's derivative does not depend on where it starts.
    first = model if causal else jax.tree.map(_constant, model)
    sweep = functools.partial(filter_rows, first)
    filtered = scan_chunks(sweep, first_memory(first), rows, _FILTER_CHUNK)
    t = np.append(samples.t[0], samples.t[track.closes])
    if not isinstance(filtered.cause, jax.core.Tracer):
        raise_failure(filtered.cause[-1], t[np.argmax(filtered.cause != est.Cause.OK)])
    anchors = filtered.anchor if causal else _smooth(model, rows, filtered, t)
    return Estimate(**expand(model, anchors, track, samples)._asdict(), clipped=track.clipped)


def _constant(value: Any) -> Any:
    return jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value
