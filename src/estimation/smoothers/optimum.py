"""The optimum along a route, from one start or the best of several, with any scales learned."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..core.results import SmoothResult
from ..core.status import Cause, flag
from ..core.system import System
from ..core.trees import stop_gradient, take
from ..core.trouble import Findings
from .implicit import detached
from .routes import Route
from .scales import Learned, Learner, differentiable_logs, learn
from .several import Guess, rivals
from .starts import Beginning


class Optimum(NamedTuple):
    """`system` has the fields of the best start, and the scales that were learned."""

    result: SmoothResult
    system: System
    findings: Findings


def _attempt(route: Route, system: System, learner: Learner | None, start: Beginning) -> Learned:
    if learner is not None:
        return learn(route, system, learner, start)
    found = route.search(system, start)
    return Learned(found, jnp.zeros(0, system.dtype), found.cost, jnp.array(True))


def _described(
    route: Route, system: System, learner: Learner | None, learned: Learned, closes_over: bool
) -> Optimum:
    if learner is None:
        return Optimum(route.result(system, learned.found, closes_over), system, {})
    logs = differentiable_logs(route, system, learner, learned, closes_over)
    system = learner.scaled(system, logs)
    result = route.result(system, learned.found, closes_over)
    status = flag(result.status, ~learned.settled, Cause.NOT_CONVERGED)
    result = dataclasses.replace(result, status=status, scales=learner.multipliers(logs))
    return Optimum(result, system, {})


def from_one(route: Route, system: System, learner: Learner | None, start: Beginning) -> Optimum:
    return _described(route, system, learner, *detached(_attempt, route, system, learner, start))


def _is_usable(learned: Learned) -> Array:
    codes, status = learned.found.search.state.code, learned.found.status
    reached = (codes != Cause.INFEASIBLE) & (codes != Cause.NOT_FINITE)
    return status.ok & reached.all() & jnp.isfinite(learned.evidence)


def _attempts(
    route: Route, system: System, learner: Learner | None, guesses: Guess
) -> tuple[Learned, Float[Array, " starts"]]:
    def attempt(guess: Guess) -> tuple[Learned, Array]:
        own = system.with_fields(guess.fields)
        learned = _attempt(route, own, learner, guess.beginning(route.problem(own)))
        return learned, jnp.where(_is_usable(learned), learned.evidence, jnp.inf)

    return lax.map(attempt, guesses)


def from_several(route: Route, system: System, learner: Learner | None, guesses: Guess) -> Optimum:
    (attempts, costs), closes_over = detached(_attempts, route, system, learner, guesses)
    best = jnp.argmin(costs)
    system = system.with_fields(take(guesses.fields, best))
    result, system, _ = _described(route, system, learner, take(attempts, best), closes_over)
    findings = rivals(stop_gradient(result), attempts.found.at.after, costs)
    return Optimum(dataclasses.replace(result, start_costs=costs), system, findings)
