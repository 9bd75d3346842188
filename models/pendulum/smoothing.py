"""The MAP trajectory, started and tuned by the bank of filters run in both directions."""

from typing import Any

import jax
import numpy as np

import estimation as est
from estimation.arrays import is_traced, namespace, on_host, padded, take

from .belief import Belief, as_problem, deviations, follow, left_open
from .geometry import Geometry
from .model import Link
from .motion import Motion, wrap
from .noise import Noise

# In seconds: the span over which a direction is chosen and levels are averaged, and what passes for
# smooth in the residuals.
_WINDOW, _SMOOTH_SECONDS = 1.0, 0.2
_SOLVER = est.GaussNewton(max_iterations=60, tolerance=1e-3, exact_curvature=False)
# A mounting that is this uncertain is taken to be zero.
_NO_IDEA = np.radians(30)
# How far the smoother may move the filter's radius, as a share: upright, then hanging.
_RADIUS_SLACK = 0.005, 0.02


def _sums(values: Any, dt: Any, seconds: float) -> Any:
    """The moving sum."""
    xp, index = namespace(values, dt), np.arange(len(values))
    half_width = (seconds / xp.maximum(2 * xp.median(dt), seconds / len(dt))).astype(int)
    low, high = xp.maximum(index - half_width, 0), xp.minimum(index + half_width + 1, len(values))
    sums = xp.append(0, values.cumsum())
    return sums[high] - sums[low]


def _blur(values: Any, dt: Any) -> Any:
    return _sums(values, dt, _WINDOW) / _sums(np.ones(len(values)), dt, _WINDOW)


def _backward(
    geometry: Geometry, noise: Noise, data: est.Data, y: Any
) -> tuple[Belief, est.Status]:
    """The equations keep their form when time is reversed; only odd derivatives change sign."""
    reverse = slice(None, None, -1)
    t, y, u = take((data.t, y, data.u), reverse)
    y = {name: -values if name == "gyro" else values for name, values in y.items()}
    belief, status = follow(geometry, noise, est.Data(-t, y, u))
    belief = take(belief, reverse)
    motion = belief.motion._replace(rate=-belief.motion.rate, jerk=-belief.motion.jerk)
    return belief._replace(motion=motion), status


def _plan(forward: Belief, backward: Belief, dt: Any) -> Belief:
    """A first guess, priors and noise levels, each from the direction that fits better nearby."""
    xp = namespace(forward, backward)
    better = _blur(forward.score - backward.score, dt) > 0

    def pick(a: Any, b: Any) -> Any:
        return xp.where(better, a.T, b.T).T

    def level(a: Any, b: Any) -> Any:
        return xp.exp(_blur(xp.log(pick(a, b)), dt))

    variance = jax.tree.map(level, forward.variance, backward.variance)
    # A brisk prior absorbs the tangential noise, but both axes belong to one sensor.
    variance["tangential"] = xp.maximum(variance["tangential"], variance["radial"])
    guess = jax.tree.map(pick, forward.motion, backward.motion)
    return forward._replace(
        motion=guess._replace(angle=xp.unwrap(wrap(guess.angle), axis=0)),
        bandwidth=level(forward.bandwidth, backward.bandwidth),
        speed=level(forward.speed, backward.speed),
        variance=variance,
        # Neither direction can tell a knock among its own first rows.
        shock=jax.tree.map(xp.maximum, forward.shock, backward.shock),
    )


@est.cached_jit
def _solve(model: Link, priors: dict[str, est.Cost], data: est.Data, guess: Motion) -> tuple:
    result = est.smooth(model, data, _SOLVER, static=priors, initial=guess, throw=False)
    residuals = result.residuals["radial"][:, 0]
    return result.mean, result.cov, residuals, result.params, result.params_cov, result.status


def _settled(geometry: Geometry, last: Belief) -> Geometry:
    """With the unknowns at the filter's last values, where those mean anything."""
    vague, found = left_open(geometry, last), {name: last.params[name] for name in geometry.unknown}
    xp, model = namespace(last), geometry.model
    if "bias" in found:
        found["bias"] = xp.where(vague["bias"], est.get_field(model, "bias"), found["bias"])
    if "mounting" in found:
        found["mounting"] = xp.where(last.params_std["mounting"] > _NO_IDEA, 0, found["mounting"])
    return geometry._replace(model=est.set_fields(model, found), sought=())


def smooth(
    geometry: Geometry, noise: Noise, data: est.Data, forward: Belief
) -> tuple[Belief, Belief, est.Status]:
    """The estimate from all rows, and a row that holds the parameters."""
    last, status = take(forward, -1), est.Status.success()
    if geometry.unknown:
        geometry = _settled(geometry, last)
        forward, status = follow(geometry, noise, data)
    backward, reversed_status = _backward(geometry, noise, data, forward.y)
    plan, priors = _plan(forward, backward, data.dt), geometry.priors()
    if "radius" in geometry.unknown:
        # A longer link needs less motion, which MAP favours and the likelihood does not.
        slack = _RADIUS_SLACK[bool(geometry.model.hanging)] * ~left_open(geometry, last)["radius"]
        priors["radius"] = est.Gaussian(slack * geometry.model.radius)
    model, rows = as_problem(geometry.model, data, plan)
    rows = rows if is_traced(plan) else rows.pad()
    *by_row, params, params_cov, solved = on_host(
        _solve(model, priors, rows, padded(plan.motion, len(rows.dt)))
    )
    motion, cov, residuals = take(by_row, slice(len(data.dt)))
    motion = motion._replace(angle=motion.angle + wrap(motion.angle[0]) - motion.angle[0])
    belief = plan._replace(motion=motion, cov=cov, misfit=_misfit(residuals, plan, data.dt))
    belief = belief._replace(stretch=plan.stretch * 0 + last.stretch)
    std = last.params_std if geometry.unknown else deviations(params, params_cov)
    last = last._replace(params=params, params_std=std)
    return belief, last, status.then(reversed_status).then(solved)


def _misfit(residuals: Any, plan: Belief, dt: Any) -> Any:
    """The covariance of each radial residual with its neighbours, which white noise lacks."""
    xp = namespace(residuals)
    seen = ~xp.isnan(residuals)
    error = xp.where(seen, residuals, 0) / xp.sqrt(
        1 + plan.shock["radial"] / plan.variance["radial"]
    )
    total, squares, count = (_sums(x, dt, _SMOOTH_SECONDS) for x in (error, error**2, 1.0 * seen))
    return _blur(total**2 - squares, dt) / xp.maximum(_blur(count * (count - 1), dt), 1)
