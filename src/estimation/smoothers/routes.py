"""How a recording is solved: the steps that several starts and learned scales repeat."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.data import Row
from ..core.manifolds import tangent_size
from ..core.results import SmoothResult
from ..core.status import Status
from ..core.system import System
from ..core.trees import take
from .decisions import Search
from .gauss_newton import GaussNewton, minimise
from .implicit import differentiable
from .laplace import Posterior, describe, observability
from .problem import Penalty, Problem, Trajectory
from .starts import Beginning, unknown_costs
from .sweeps import IN_TIME

T = TypeVar("T")
# What to sum over the rows of an optimum that a mask marks.
Summand = Callable[[Problem, Trajectory, Penalty, Bool[Array, " time"]], T]


class Found(NamedTuple):
    """An optimum, without derivatives. `status` is that of the start."""

    at: Trajectory
    cost: Float[Array, ""]
    search: Search
    status: Status


class Route(eqx.Module):
    """`closes_over` says whether the model reads a traced value from a closure."""

    rows: Row
    solver: GaussNewton

    def problem(self, system: System) -> Problem:
        return Problem.of(system, self.rows, IN_TIME)

    def resume(self, system: System, at: Trajectory, status: Status) -> Beginning:
        """Begin at the optimum of a problem that differs in its scales."""
        start = at._replace(feasible=jnp.array(False))
        return Beginning(start, unknown_costs(self.problem(system)), status)

    @abc.abstractmethod
    def search(self, system: System, beginning: Beginning) -> Found: ...

    @abc.abstractmethod
    def total(self, system: System, found: Found, closes_over: bool, summand: Summand[T]) -> T: ...

    @abc.abstractmethod
    def result(self, system: System, found: Found, closes_over: bool) -> SmoothResult: ...


class Whole(Route):
    """All the rows at once."""

    def search(self, system: System, beginning: Beginning) -> Found:
        search = minimise(self.problem(system), beginning.at, beginning.costs, self.solver)
        return Found(search.at, search.costs.total(), search, beginning.status)

    def total(self, system: System, found: Found, closes_over: bool, summand: Summand[T]) -> T:
        problem = self.problem(system)
        at, _ = differentiable(problem, found.search, closes_over)
        return summand(problem, at, found.search.penalty(), jnp.ones_like(self.rows.active))

    def result(self, system: System, found: Found, closes_over: bool) -> SmoothResult:
        problem = self.problem(system)
        return summarise(problem, describe(problem, found.search, found.status, closes_over))


def summarise(problem: Problem, posterior: Posterior) -> SmoothResult:
    (states, params), size = posterior.at.after, tangent_size(problem.origin[0])
    return SmoothResult(
        mean=states,
        cov=posterior.cov[:, :size, :size],
        status=posterior.status,
        residuals=posterior.policy.residuals,
        weights=posterior.policy.weights,
        params=take(params, 0),
        params_cov=posterior.cov[0, size:, size:],
        cost=posterior.costs.total(),
        cost_history=posterior.search.history,
        iterations=posterior.search.state.iterations,
        observability=observability(problem, posterior),
    )
