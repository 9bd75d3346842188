"""The default method: pre-integrate, run the model as a filter or a smoother, expand."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import estimation as est
from estimation import native

from .blocks import integrate_all
from .chunks import as_arrays, pack
from .expansion import anchor, bridge, expand
from .model import StrapdownModel
from .result import Estimate
from .samples import Samples

# A twentieth of a standard deviation is about a hundredth of a degree.
_SOLVER = est.GaussNewton(max_iterations=30, tolerance=0.05)


@eqx.filter_jit
def _anchors(
    model: StrapdownModel, data: est.Data, causal: bool
) -> tuple[Float[Array, "rows n"], est.Status]:
    run = (
        est.filter(model, data, throw=False)
        if causal
        else est.smooth(model, data, _SOLVER, throw=False)
    )
    here = (run.mean, run.cov[:, :6, :6], data.u, jnp.cumsum(data.u.level) > 0)
    there = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), here)

    def visit(_: None, pair: tuple) -> tuple[None, Array]:
        one = anchor(model, *pair[0])
        return None, pack(one if causal else bridge(one, anchor(model, *pair[1]), pair[1][2]))

    return native.scan(visit, None, (here, there))[1], run.status


def run(model: StrapdownModel, samples: Samples, causal: bool, gyr_range: float | None) -> Estimate:
    data, track = integrate_all(samples, gyr_range, flush=not causal)
    model = as_arrays(model)
    anchors, status = _anchors(model, data.pad(), causal)
    if not isinstance(anchors, jax.core.Tracer) and not status:
        if int(status.code) not in (est.Cause.NOT_CONVERGED, est.Cause.STALLED):
            when = (
                "" if status.row < 0 else f" (that row is at t = {data.t[int(status.row)]:.3f} s)"
            )
            raise est.EstimationError(status.message + when)
        warnings.warn("the smoother did not settle; this is its best estimate", stacklevel=3)
    return Estimate(**expand(model, anchors, track, samples)._asdict(), clipped=track.clipped)
