"""The estimators of `MarkerModel`: a bank of headings that can recover, and then the smoother."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import estimation as est
from estimation import arrays

from . import prepare
from .fixes import Fixes
from .model import LOST_ACC, LOST_GYR, LOST_SLIP, Gated, MarkerModel, State
from .readings import Readings

SOLVER = est.GaussNewton(max_iterations=30, tolerance=0.005, exact_curvature=False)
_WINDOW = 12_288  # rows that are smoothed at once, which bounds the memory
# Short recordings all get this length: compiling takes far longer than the extra rows.
_LEAST_ROWS = 3072
_CHUNK = 512

# In metres: the least distance at which a fix is false, and at which it is no error of the filter.
_FALSE_BEYOND, _JUMP_BEYOND = 0.01, 0.05
_FALSE_SCALES = 10
# The seconds for which fixes are rejected before they are believed. A reflection starts with a
# jump, whereas a wrong inertial reading makes the marker drift away.
_JUMP_PATIENCE, _DRIFT_PATIENCE = 1.0, 0.1
# Seconds of inertial readings to doubt for each loss, and how many before it first showed.
_DOUBTED, _UNNOTICED = 0.3, 0.05
_DOUBT = np.sqrt(_DOUBTED) * np.append(np.repeat([LOST_GYR, LOST_ACC, LOST_SLIP, 0, 0], 3), 0)
# The fixes' errors last for some rows, and noise must not choose a heading before the hand moves.
_TEMPERATURE, _ODDS = 3.5, np.exp([2.0, 0.0, 0.0, 0.0])
_HEADING_PRIOR = 3.0  # rad


class Solution(NamedTuple):
    """One piece of a recording. `params` have a value for each row, and `lost` is in seconds."""

    states: State
    cov: Float[Any, "n 16 16"]
    params: dict[str, Any]
    params_cov: Float[Any, "4 4"]
    lost: Float[Any, ""]
    status: est.Status
    model: MarkerModel
    data: est.Data


def false_distance(model: MarkerModel) -> Float[Any, ""]:
    """How far from the track a fix counts as false."""
    xp = arrays.namespace(model)
    return xp.maximum(_FALSE_SCALES * xp.abs(model.marker.scale).max(), _FALSE_BEYOND)


def _jump_distance(model: MarkerModel) -> Float[Any, ""]:
    return arrays.namespace(model).maximum(false_distance(model), _JUMP_BEYOND)


class _Patience(eqx.Module):
    jump: Float[Any, ""]

    def __call__(self, innovation: Float[Array, "3"]) -> Float[Array, ""]:
        return jnp.where(innovation @ innovation > self.jump**2, _JUMP_PATIENCE, _DRIFT_PATIENCE)


def _static(model: MarkerModel) -> dict[str, est.Cost]:
    return {
        "heading_offset": est.Gaussian(_HEADING_PRIOR),
        "lever_arm": est.Gaussian(model.lever_arm_std),
    }


def _gated(model: MarkerModel) -> MarkerModel:
    return dataclasses.replace(model, marker=Gated(model.marker.scale, model.marker))


def _filtered(model: MarkerModel, data: est.Data, starts: list[dict[str, Any]]) -> est.FilterResult:
    patience = _Patience(_jump_distance(model))
    bank = est.Bank(
        starts,
        est.Recovery("extended", patience, sensors="marker", doubt=_DOUBT),
        probabilities=_ODDS,
        report="leading",
        temperature=_TEMPERATURE,
        angles="heading_offset",
    )
    options: dict[str, Any] = {"throw": False, "watch": False, "chunk": _CHUNK}
    return est.filter(_gated(model), data, bank, static=_static(model), **options)


def _losses(t: np.ndarray, run: Any) -> tuple[Bool[Any, " n"], Float[Any, ""]]:
    """The rows whose inertial readings made the filter lose the marker, and the seconds lost."""
    xp, t, recovered = arrays.namespace(run), t - t[0], run.extras["recovered"]
    waited = xp.where(recovered, run.extras["disputed"]["marker"], 0)
    began = xp.sort(xp.where(recovered, t - waited - _UNNOTICED, np.inf))
    last = began[xp.maximum(xp.searchsorted(began, t, side="right") - 1, 0)]
    doubted = (last <= t) & (t <= last + _DOUBTED)
    return doubted, xp.sum(waited + _DOUBTED * recovered)


def padded(data: est.Data) -> est.Data:
    """At one of a few lengths, which share their compiled code. A trace is compiled anyway."""
    if arrays.is_traced(data):
        return data
    return data.pad(_LEAST_ROWS if len(data.dt) <= _LEAST_ROWS else None)


@est.cached_jit
def _smoothed(
    model: MarkerModel, data: est.Data, start: est.Start, window: int
) -> est.SmoothResult:
    static = _static(model)
    return est.smooth(
        model, data, SOLVER, static=static, starts=[start], window=window, throw=False
    )


def solve(model: MarkerModel, readings: Readings, fixes: Fixes, causal: bool) -> Solution:
    t, u, xp = readings.t, prepare.inputs(readings, fixes), arrays.namespace(model, readings, fixes)
    kept = prepare.confirmed(t, fixes, _jump_distance(model))
    starts = prepare.starts(model, readings, fixes if causal else kept)
    data = est.Data(t, {"marker": kept.position}, u)
    # The smoother's derivative does not depend on where it starts.
    constant = (lambda tree: tree) if causal else arrays.stop_gradient
    run: Any = _filtered(*constant((model, data, starts)))
    options = jax.tree.map(lambda *each: xp.stack(each), *starts)
    best = arrays.take(options, run.probabilities[-1].argmax())
    model, (doubted, lost) = est.set_fields(model, best), _losses(t, run)
    if causal:
        fitted = _gated(est.set_fields(model, arrays.take(run.params, -1)))
        return Solution(
            run.mean, run.cov, run.params, run.params_cov[-1], lost, run.status, fitted, data
        )

    # In hindsight the heading is known from the start, and the doubt begins where the trouble did.
    u = u._replace(doubt=xp.where(doubted, 1.0, u.doubt))
    data = est.Data(t, {"marker": kept.position}, u)
    guide: Any = _filtered(*constant((model, data, [best] * len(starts))))
    expected = est.set_fields(model, guide.params).marker_position(guide.mean, u)
    near = fixes.only(fixes.distances(expected) <= _jump_distance(model))
    u = u._replace(doubt=xp.where(_losses(t, guide)[0], 1.0, u.doubt))
    data = est.Data(t, {"marker": near.position}, u)
    rows = padded(data)
    start = est.Start(arrays.padded(guide.mean, len(rows.dt)), arrays.take(guide.params, -1))
    found = arrays.on_host(_smoothed(model, rows, start, _WINDOW))
    states, cov = arrays.take((found.mean, found.cov), slice(len(t)))
    params = jax.tree.map(lambda x: xp.broadcast_to(x, (len(t), *x.shape)), found.params)
    fitted, status = est.set_fields(model, found.params), guide.status.then(found.status)
    return Solution(states, cov, params, found.params_cov, lost, status, fitted, data)
