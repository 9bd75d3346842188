"""The default method: pre-integrate, run the model as a filter or a smoother, expand."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import estimation as est
from estimation import native

from .blocks import integrate_all
from .chunks import as_arrays, pack
from .conditions import Block
from .expansion import anchor, bridge, expand
from .model import StrapdownModel
from .result import Estimate
from .rotations import GRAVITY
from .samples import Samples, check_units

# A twentieth of a standard deviation is about a hundredth of a degree.
SOLVER = est.GaussNewton(max_iterations=30, tolerance=0.05)
_WINDOW = 20  # blocks


@est.cached_jit
def _anchors(
    model: StrapdownModel, data: est.Data, causal: bool
) -> tuple[Float[Array, "rows n"], est.Status]:
    if causal:
        run: Any = est.filter(model, data, throw=False)
    else:
        run = est.smooth(model, data, SOLVER, throw=False)
    here = (run.mean, run.cov[:, :6, :6], data.u, jnp.cumsum(data.u.level) > 0)
    there = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), here)

    def visit(_: None, pair: tuple) -> tuple[None, Array]:
        one = anchor(model, *pair[0])
        return None, pack(one if causal else bridge(one, anchor(model, *pair[1]), pair[1][2]))

    return native.scan(visit, None, (here, there))[1], run.status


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


def _raise_or_warn(status: est.Status, t: np.ndarray) -> None:
    code, row = int(status.code), int(status.row)
    if code in (est.Cause.NOT_CONVERGED, est.Cause.STALLED):
        warnings.warn("the smoother did not settle; this is its best estimate", stacklevel=4)
    elif code != est.Cause.OK:
        when = f" at t = {t[row]:.3f} s" if row >= 0 else ""
        raise est.EstimationError(
            f"the estimate failed{when}; look for a huge reading or a bad parameter ({status})"
        )


def run(
    model: StrapdownModel, samples: Samples, causal: bool, gyr_range: float | None, check: bool
) -> Estimate:
    data, track = integrate_all(samples, gyr_range, flush=not causal)
    if check and not _plainly_si(data.u):
        check_units(samples)
    model = as_arrays(model)
    anchors, status = _anchors(model, data.pad(), bool(causal))
    if not isinstance(anchors, jax.core.Tracer):
        _raise_or_warn(status, data.t)
    return Estimate(**expand(model, anchors, track, samples)._asdict(), clipped=track.clipped)
