"""The smoother's public functions."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..core.data import Data, Row, rows_of
from ..core.manifolds import State
from ..core.model import Model
from ..core.observability import Observability, UndeterminedWarning
from ..core.results import SmoothResult
from ..core.status import Cause, Status, checked, success
from ..core.system import Static, System, as_priors, check_priors, keep_first
from ..core.trees import cast, compiled, is_traced, stop_gradient, take
from ..core.trouble import Trouble, trouble_of
from ..filters.review import review_trajectory
from ..filters.run import proper_priors
from .curvature import displaced
from .fixed_lag import FixedLag, Window
from .gauss_newton import GaussNewton
from .laplace import solve
from .optimum import from_one, from_several
from .problem import Problem
from .routes import Route, Whole
from .scales import Floors, Learner, LearnScales, as_floors
from .several import Guess, Start, as_starts
from .starts import Beginning, from_filter, from_guess
from .sweeps import IN_TIME
from .windows import LOOK_AHEAD, Windows


def _beginning(problem: Problem, initial: State) -> Beginning:
    fixed, initial = stop_gradient((problem, initial))
    return from_filter(fixed) if initial is None else from_guess(fixed, initial)


class _Options(NamedTuple):
    initial: State
    starts: list[Start] | None
    window: int | None
    floors: Floors


@compiled
def _map_trajectory(
    model: Model, given: Row, solver: GaussNewton, priors: dict[str, Any], options: _Options
) -> SmoothResult:
    system, rows = System.on(model, priors, given)
    route: Route = Whole(rows, solver)
    if options.window is not None and options.window < len(rows.dt):
        route = Windows(rows, solver, options.window)
    problem = route.problem(system)
    learner = Learner.of(problem, options.floors)
    if options.starts is None:
        best = from_one(route, system, learner, _beginning(problem, options.initial))
    else:
        best = from_several(route, system, learner, Guess.stacked(problem, options.starts))
    findings = review_trajectory(best.system, given, best.result.mean, best.result.params)
    return dataclasses.replace(best.result, trouble=trouble_of({**findings, **best.findings}))


@compiled
def _lagged_trajectory(
    model: Model, given: Row, method: FixedLag, priors: dict[str, Any]
) -> SmoothResult:
    system, rows = System.on(model, priors, given)
    method, length = cast(method, system.dtype), len(rows.dt)
    # Idle rows at the end push the last real ones through the window.
    index = jnp.arange(length + method.lag)
    padded, real = take(rows, jnp.minimum(index, length - 1)), index < length
    padded = padded._replace(first=padded.first & real, active=padded.active & real)

    def visit(carry: tuple[Window, Status], inputs: tuple[Row, Array]) -> tuple[tuple, tuple]:
        window, result, _, posterior = method._slide(system, carry[0], inputs[0])
        status = dataclasses.replace(keep_first(carry[1], result.status, inputs[1]), slots=())
        oldest = take((posterior.policy.residuals, posterior.policy.weights), 0)
        return (window, status), (result, oldest)

    first = (method.init(system, take(rows.u, 0)), check_priors(success(), system.origin()[1]))
    (_, status), (results, per_sensor) = lax.scan(visit, first, (padded, index))
    (mean, cov), (residuals, weights) = take((results.lagged, per_sensor), slice(method.lag, None))
    status = dataclasses.replace(status, slots=results.status.slots)
    params, params_cov = take((results.params, results.params_cov), -1)
    trouble = trouble_of(review_trajectory(system, given, mean, params))
    return SmoothResult(mean, cov, status, residuals, weights, params, params_cov, trouble=trouble)


def reported(result: SmoothResult, num_params: int, throw: bool) -> SmoothResult:
    """Raise on a failure, and warn of trouble and of parameters that stay at their prior."""
    check = functools.partial(checked, result, result.status, throw, trouble=result.trouble)
    if is_traced(result) or result.observability is None or not num_params:
        return check()
    whole, last = result.observability, slice(-num_params, None)
    params = Observability(whole.retained[last, last], whole.names[last])
    if result.status.code == Cause.UNDETERMINED:
        return check(f". {params.report(0.01)}")
    if result.status and params.undetermined(0.99):
        warnings.warn(params.report(0.99), UndeterminedWarning, stacklevel=3)
    return check()


def smooth(
    model: Model,
    data: Data,
    method: GaussNewton | FixedLag | None = None,
    *,
    static: Static = None,
    initial: State = None,
    starts: Sequence[Start] | None = None,
    window: int | None = None,
    learn_scales: LearnScales = False,
    throw: bool = True,
) -> SmoothResult:
    """The most probable trajectory given all the data, with marginal covariances.

    It minimises minus the log of p(x₀) ∏ p(xₖ | xₖ₋₁) ∏ p(yₖ | xₖ) over all the states at once.
    Time and memory are linear in the length. Derivatives are those of the exact optimum.

    Args:
        method: `GaussNewton`, the default, or `FixedLag`.
        static: fields of the model to estimate too: {dotted path: prior cost, or None for no
            prior}, or a list of paths without priors. A prior is centred on the field's value.
            To share them over several recordings, pass `Data.join(recordings)`.
        initial: a trajectory to start from, with one row per stamp. By default, the filter's.
        starts: several `Start`s in place of `initial`. The best optimum is returned.
        window: the most rows to solve at once, which bounds the solver's memory. Each state then
            rests on all earlier rows, and on at least an eighth of a window after it.
        learn_scales: the sensors, and perhaps "transition", whose scales to learn from the data;
            or True for all the sensors; or {name: the least multiplier to allow}.
        throw: whether a failure raises. If not, it is only reported in `.status`.

    Returns:
        A `SmoothResult`: `mean` has the state's structure with a first axis of time, and `cov` is
        (time, n, n), in the tangent space at the mean.

    Warns:
        TroubleWarning: as `est.filter` does, and if two starts end apart and fit equally well.

    Example:
        >>> result = est.smooth(model, data, static={"drag": est.Gaussian(0.1)})
        >>> result.mean, result.cov, result.params["drag"]
    """
    options = _Options(
        initial, None if starts is None else as_starts(starts), window, as_floors(learn_scales)
    )
    if isinstance(method, FixedLag):
        if initial is not None:
            raise ValueError(
                "FixedLag starts each window from the last, and takes no initial guess"
            )
        if starts is not None or window is not None or options.floors:
            raise ValueError("starts, window and learn_scales are for GaussNewton, not FixedLag")
        result = _lagged_trajectory(model, rows_of(data), method, proper_priors(static))
    else:
        priors = as_priors(static)
        _check_options(options, priors)
        result = _map_trajectory(model, rows_of(data), as_solver(method), priors, options)
    return reported(result, len(result.params_cov), throw)


def _check_options(options: _Options, priors: dict[str, Any]) -> None:
    if options.starts is not None and options.initial is not None:
        raise ValueError("give either initial or starts; est.Start(states=initial) is one start")
    if options.window is None:
        return
    if not (isinstance(options.window, int) and options.window >= LOOK_AHEAD):
        raise ValueError(f"window must be {LOOK_AHEAD} or more rows, not {options.window!r}")
    if free := [path for path, prior in priors.items() if prior is None]:
        raise ValueError(
            f"with a window, the static parameter {free[0]!r} needs a prior: the first window "
            "may not determine it"
        )


def as_solver(method: Any) -> GaussNewton:
    if not isinstance(method, GaussNewton | None):
        raise TypeError(f"method must be a solver such as est.GaussNewton(), not {method!r}")
    return method or GaussNewton()


class Samples(NamedTuple):
    """Draws along the first axis: whole trajectories, and the static parameters of each."""

    states: State
    params: dict[str, State]
    status: Status


@compiled
def _sample(
    key: PRNGKeyArray,
    count: int,
    model: Model,
    given: Row,
    solver: GaussNewton,
    priors: dict[str, Any],
    initial: State,
) -> tuple[Samples, Trouble]:
    system, rows = System.on(model, priors, given)
    problem = Problem.of(system, rows, IN_TIME)
    posterior = solve(problem, *_beginning(problem, initial), solver)
    at, dtype = posterior.at, system.dtype
    trouble = trouble_of(review_trajectory(system, given, at.after[0], take(at.after[1], 0)))

    def draw(key: PRNGKeyArray) -> tuple[State, dict[str, State]]:
        keys, shapes = jax.random.split(key), (at.root.shape, at.noise.shape)
        root, noise = (jax.random.normal(k, s, dtype) for k, s in zip(keys, shapes, strict=True))
        states, params = displaced(problem, at, posterior.policy, (root, noise))[0].after
        return states, take(params, 0)

    return Samples(*jax.vmap(draw)(jax.random.split(key, count)), posterior.status), trouble


def sample_posterior(
    model: Model,
    data: Data,
    key: PRNGKeyArray,
    num_samples: int,
    *,
    method: GaussNewton | None = None,
    static: Static = None,
    initial: State = None,
    throw: bool = True,
) -> Samples:
    """Draw whole trajectories from the Laplace approximation around `smooth`'s result.

    The draws are exact for a linear Gaussian model. They come from running the model, so they
    obey its noise-free steps exactly. The other arguments are those of `smooth`.
    """
    arguments = (model, rows_of(data), as_solver(method), as_priors(static), initial)
    samples, trouble = _sample(key, num_samples, *arguments)
    return checked(samples, samples.status, throw, trouble=trouble)
