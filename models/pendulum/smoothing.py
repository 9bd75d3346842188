"""The MAP trajectory, started and tuned by the bank of filters run in both directions."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import estimation as est

from ..calibration.sensor import namespace
from .geometry import Candidate
from .member import Belief, Priors, Rows, take, wrap
from .model import Link
from .motion import Motion
from .tracking import Tracker

_WINDOW = 1.0
_SOLVER = est.GaussNewton(max_iterations=60, tolerance=1e-3, exact_curvature=False)


def _blur(values: Any, half_width: int) -> Any:
    """The moving mean along the first axis."""
    xp, index = namespace(values), np.arange(len(values))
    low, high = np.maximum(index - half_width, 0), np.minimum(index + half_width + 1, len(values))
    sums = xp.concatenate([xp.zeros_like(values[:1]), values.cumsum(axis=0)])
    return ((sums[high] - sums[low]).T / (high - low)).T


def _backward(track: Callable[[Rows], Belief], rows: Rows) -> Belief:
    """The equations keep their form when time is reversed; only odd derivatives change sign."""
    dt, y, u = take(rows, slice(None, None, -1))
    y = {name: -values if name == "gyro" else values for name, values in y.items()}
    belief = take(track(Rows(np.roll(dt, 1), y, u)), slice(None, None, -1))
    motion = belief.motion
    return belief._replace(motion=motion._replace(rate=-motion.rate, jerk=-motion.jerk))


def plan(
    track: Callable[[Rows], Belief], rows: Rows, forward: Belief
) -> tuple[Motion, dict[str, Any]]:
    """A first guess, priors and noise levels, each from the direction that fits better nearby.

    `track` runs the bank, and `forward` is its result on `rows`. All but `rows.dt` may be traced.
    """
    backward, xp = _backward(track, rows), namespace(forward)
    half_width = int(_WINDOW / max(2 * np.median(rows.dt), _WINDOW / len(rows.dt)))
    ahead = xp.diff(forward.score, prepend=0.0) + xp.diff(backward.score, append=0.0)
    better = _blur(ahead, half_width) > 0

    def pick(a: Any, b: Any) -> Any:
        return xp.where(better, a.T, b.T).T

    def level(a: Any, b: Any) -> Any:
        return xp.exp(_blur(xp.log(pick(a, b)), half_width))

    variances = jax.tree.map(level, forward.variance, backward.variance)
    # A brisk prior absorbs the tangential noise, but both axes belong to one sensor.
    variances["tangential"] = xp.maximum(variances["tangential"].T, variances["radial"]).T

    def noise(name: str) -> Any:
        # Neither direction can tell a knock among its own first rows.
        shock = xp.maximum(forward.shock[name], backward.shock[name])
        return xp.sqrt(variances[name] + shock)

    guess = jax.tree.map(pick, forward.motion, backward.motion)
    inputs = {
        "bandwidth": level(forward.bandwidth, backward.bandwidth),
        "speed": level(forward.speed, backward.speed),
        "noise": {name: noise(name) for name in rows.y},
    }
    return guess._replace(angle=xp.unwrap(wrap(guess.angle), axis=0)), inputs


@est.cached_jit
def solve(model: Link, priors: Priors, data: est.Data, guess: Motion) -> tuple:
    """The mean, its covariance, the parameters, theirs and the status. `data.u` is from `plan`."""
    fields = {f"{name}.scale": np.ones(()) for name in data.y} | {
        "start": guess.angle[0],
        "start_rate": guess.rate[0],
        "bandwidth": data.u["bandwidth"][0],
        "speed": 3 * data.u["speed"][0],
    }
    model = est.set_fields(model, fields)
    result = est.smooth(model, data, _SOLVER, static=priors, initial=guess, throw=False)
    return result.mean, result.cov, result.params, result.params_cov, result.status


def smooth(candidate: Candidate, t: np.ndarray, rows: Rows, forward: Belief) -> Belief:
    """The estimate at every row from all rows."""
    guess, inputs = plan(lambda rows: Tracker([candidate]).run(rows).belief, rows, forward)
    data = est.Data(t, rows.y, rows.u | inputs).pad()
    count, length = len(t), len(data.dt)
    padded = take(guess, np.minimum(np.arange(length), count - 1))
    solution = solve(candidate.model, candidate.priors, data, padded)
    motion, cov, params, params_cov, status = jax.tree.map(np.asarray, solution)
    if status.code in (est.Cause.NOT_CONVERGED, est.Cause.STALLED):
        message = "the smoother stopped short of the optimum: the data fit the model poorly"
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    elif not status:
        raise est.EstimationError(status.message)
    params, params_var = jax.tree.map(
        lambda x: np.broadcast_to(x, (count, *x.shape)), (params, np.diag(params_cov))
    )
    motion, cov = take((motion, cov), slice(count))
    motion = motion._replace(angle=motion.angle + wrap(motion.angle[0]) - motion.angle[0])
    variance = jax.tree.map(np.square, inputs["noise"])
    prior = inputs["bandwidth"], inputs["speed"]
    return Belief(motion, cov, params, params_var, *prior, variance, forward.score)
