"""The compiled runs of `MarkerModel`: a gated filter, and the smoother."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

import estimation as est

from .model import Inputs, MarkerModel, State

_GATE = 7.0
_SOLVER = est.GaussNewton(max_iterations=30, tolerance=0.05, exact_curvature=False)


class Rows(NamedTuple):
    """`position` is the marker's at the row's stamp, and `expected` at the stamp of its fix."""

    state: State
    position: Any
    expected: Any
    position_cov: Any
    cov: Any


class Pass(NamedTuple):
    rows: Rows
    params: dict[str, Any]
    params_cov: Any
    status: est.Status


class _Gated(est.Cost):
    """Another cost, levelled off beyond `_GATE` standard deviations.

    Under a Student-t alone, the many fixes of a lasting reflection add up and draw a filter over.
    It is not normalised, so the filter's likelihood is not used.
    """

    inner: est.Cost

    def penalty(self, distance2: Array, dim: Array) -> Array:
        levelled = distance2 / jnp.sqrt(jnp.sqrt(1 + (distance2 / _GATE**2) ** 4))
        return self.inner.penalty(levelled + 1e-12 * distance2, dim)

    def log_normaliser(self, dim: int) -> Any:
        return self.inner.log_normaliser(dim)


def _static(model: MarkerModel) -> dict[str, est.Cost]:
    return {
        "heading_offset": est.Gaussian(3.0),
        "lever_arm": est.Gaussian(model.lever_arm_std),
    }


def _describe(model: MarkerModel, state: State, u: Inputs, cov: Array) -> Rows:
    turn = state.orientation.as_matrix()
    at_row = model.marker_position(state, u._replace(lag=0.0))
    at_fix = model.marker_position(state, u)
    return Rows(state, at_row, at_fix, cov[6:9, 6:9], turn @ cov[:3, :3] @ turn.T)


@est.cached_jit
def filtered(model: MarkerModel, data: est.Data) -> tuple[Pass, Array]:
    """The filter's pass, and how much each fix surprised it."""
    gated = eqx.tree_at(lambda m: m.marker, model, _Gated(model.marker.scale, model.marker))
    run = est.filter(gated, data, static=_static(model), throw=False)
    rows = jax.vmap(lambda params, *row: _describe(est.set_fields(model, params), *row))(
        run.params, run.mean, data.u, run.cov
    )
    params = jax.tree.map(lambda x: x[-1], run.params)
    surprise = jnp.log1p(jnp.nansum(run.whitened_innovations["marker"] ** 2, axis=1) / 4)
    return Pass(rows, params, run.params_cov[-1], run.status), surprise


@est.cached_jit
def smoothed(model: MarkerModel, data: est.Data, guess: State) -> Pass:
    run = est.smooth(model, data, _SOLVER, static=_static(model), initial=guess, throw=False)
    fitted = est.set_fields(model, run.params)
    rows = jax.vmap(lambda *row: _describe(fitted, *row))(run.mean, data.u, run.cov)
    return Pass(rows, run.params, run.params_cov, run.status)
