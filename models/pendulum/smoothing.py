"""The MAP trajectory, started and tuned by the bank of filters run in both directions."""

import warnings
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from scipy.ndimage import uniform_filter1d

import estimation as est

from .bank import Belief, Priors, Rows, take, wrap
from .geometry import Candidate
from .model import Link
from .motion import Motion
from .tracking import Tracker

_WINDOW = 1.0
_SOLVER = est.GaussNewton(max_iterations=60, tolerance=1e-3)


def _backward(candidate: Candidate, rows: Rows) -> Belief:
    """The equations keep their form when time is reversed; only odd derivatives change sign."""
    _, y, u = take(rows, slice(None, None, -1))
    model = candidate.model
    if "gyro" in y:
        y["gyro"] = -y["gyro"]
        model = est.set_fields(model, {"gyro_bias": -est.get_field(model, "gyro_bias")})
    belief = Tracker([candidate._replace(model=model)]).run(Rows(np.roll(rows.dt[::-1], 1), y, u))[
        0
    ]
    belief = take(belief, slice(None, None, -1))
    motion = belief.motion
    return belief._replace(motion=motion._replace(rate=-motion.rate, jerk=-motion.jerk))


def _plan(forward: Belief, backward: Belief, dt: np.ndarray) -> tuple[Motion, dict[str, Any]]:
    """A first guess, priors and noise levels, each from the direction that fits better nearby."""
    width = int(np.clip(_WINDOW * len(dt) / max(dt.sum(), _WINDOW), 1, len(dt)))

    def blur(values: np.ndarray) -> np.ndarray:
        return uniform_filter1d(values, width, axis=0)

    ahead = np.diff(forward.score, prepend=0) + np.diff(backward.score, append=0)
    better = blur(ahead) > 0

    def pick(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(better.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    def level(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.exp(blur(np.log(pick(a, b))))

    guess = jax.tree.map(pick, forward.motion, backward.motion)
    inputs = {
        "bandwidth": level(forward.bandwidth, backward.bandwidth),
        "speed": level(forward.speed, backward.speed),
        "noise": jax.tree.map(lambda *v: np.sqrt(level(*v)), forward.variance, backward.variance),
    }
    return guess._replace(angle=np.unwrap(wrap(guess.angle), axis=0)), inputs


@est.cached_jit
def _solve(model: Link, priors: Priors, data: est.Data, guess: Motion) -> tuple:
    result = est.smooth(model, data, _SOLVER, static=priors, initial=guess, throw=False)
    return result.mean, result.cov, result.params, result.params_cov, result.status


def smooth(
    candidate: Candidate, t: np.ndarray, rows: Rows, forward: Belief, fixed: Collection[str]
) -> Belief:
    """The estimate at every row from all rows. The parameters in `fixed` keep their values."""
    guess, inputs = _plan(forward, _backward(candidate, rows), rows.dt)
    data = est.Data(t, rows.y, rows.u | inputs).pad()
    count, length = len(t), len(data.dt)
    fields = {f"{name}.scale": np.ones(()) for name in rows.y} | {
        "start": guess.angle[0],
        "bandwidth": inputs["bandwidth"][0],
        "speed": 3 * inputs["speed"][0],
    }
    priors = candidate.priors | {name: est.Gaussian(0.0) for name in fixed}
    padded = take(guess, np.minimum(np.arange(length), count - 1))
    solution = _solve(est.set_fields(candidate.model, fields), priors, data, padded)
    motion, cov, params, params_cov, status = jax.tree.map(np.asarray, solution)
    if status.code in (est.Cause.NOT_CONVERGED, est.Cause.STALLED):
        message = "the smoother stopped short of the optimum: the data fit the model poorly"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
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
