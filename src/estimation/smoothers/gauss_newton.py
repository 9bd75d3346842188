"""The solver: trust-region steps, inside an augmented Lagrangian for the hard constraints."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..core import loops
from ..core.costs import as_parameter, require_positive
from .constraints import Constraints, strain
from .curvature import has_second_derivatives
from .decisions import (
    RUNNING,
    Search,
    State,
    assess,
    conclude,
    parameter_sizes,
    request_for,
    rules_for,
)
from .pace import Gauge, Pace
from .policy import Policy
from .problem import Costs, Problem, Trajectory
from .proposals import gauss_newton_line, propose
from .region import Region
from .trials import Surroundings, first_acceptable


class GaussNewton(eqx.Module):
    """The solver of `smooth` and `least_squares`: Gauss-Newton steps in a trust region.

    Where those crawl, as they do when large residuals bend the cost, it takes Newton's steps with
    the exact Hessian. An iteration is linear in the length either way.

    Attributes:
        max_iterations: after this many, the status is `NOT_CONVERGED`.
        tolerance: it stops when the whole, undamped step is below this many posterior standard
            deviations, as a root mean square over the rows, or is lost in rounding. Where the
            residuals are smaller than their stated scale, the deviations shrink to match.
        exact_curvature: False compiles sooner, and suits a model that converges in a few steps.
            It may then crawl, or take a saddle for an optimum if it starts in line with one.
    """

    max_iterations: int = eqx.field(static=True, default=500)
    tolerance: Any = eqx.field(default=1e-6, converter=as_parameter)
    exact_curvature: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        require_positive(self, "tolerance")
        if not (isinstance(self.max_iterations, int) and self.max_iterations >= 1):
            raise ValueError(f"max_iterations must be 1 or more, not {self.max_iterations!r}")


def _recorded(search: Search, at: Trajectory, costs: Costs, policy: Policy) -> Array:
    """The history, with a new cost from this iteration to the end."""
    total = jnp.where(at.feasible, costs.total(), jnp.inf)
    # Without hard constraints the cost is known to have fallen, whatever its rounded sum says.
    total = jnp.where(policy.has_hard(), total, jnp.fmin(total, search.history[-1]))
    later = jnp.arange(len(search.history)) > search.state.iterations
    return jnp.where(later, total, search.history)


def minimise(problem: Problem, start: Trajectory, costs: Costs, solver: GaussNewton) -> Search:
    """Not differentiable: see `implicit`.

    The decisions go through `loops.call`, as XLA would compile a function for each small result.
    """
    dtype = problem.system.dtype
    rows = jnp.maximum(problem.rows.active.sum(dtype=dtype), 1)
    gauge_of = functools.partial(
        Gauge.of, tolerance=solver.tolerance.astype(dtype), rows=rows, first_misfit=costs.misfit()
    )

    def iterate(search: Search) -> Search:
        at, penalty, state = search.at, search.penalty(), search.state
        policy = problem.passes.backward(problem, at, penalty, state.exactness, state.ridge)
        outlook = assess(problem, search, policy, gauge_of, rows)
        here = Surroundings(
            problem=problem,
            at=at,
            costs=search.costs,
            penalty=penalty,
            exactness=state.exactness,
            ridge=state.ridge,
            policy=policy,
            scaling=outlook.scaling if problem.origin[1] else None,
        )
        region, line = Region.of(policy, here.scaling), gauss_newton_line(here)
        if solver.exact_curvature and has_second_derivatives(
            problem, at, policy.rows.feedback, penalty
        ):
            line = propose(
                here, region, loops.call(lambda: request_for(outlook, here, region, rows))
            )
        rules = loops.call(lambda: rules_for(outlook, here, line))
        at, costs, trial = first_acceptable(here, region, line, rules)
        strained = lax.cond(
            policy.has_hard(),
            lambda: strain(penalty, costs.violations),
            lambda: jnp.zeros((2, len(penalty.scale)), dtype),
        )
        state, stiffened = loops.call(
            lambda: conclude(outlook, here, region, line, trial, strained, solver.max_iterations)
        )
        multipliers = penalty.whiten(costs.violations) / penalty.scale[None]
        return Search(
            at=at,
            costs=costs,
            multipliers=jnp.where(stiffened, multipliers, search.multipliers),
            history=_recorded(search, at, costs, policy),
            state=state,
        )

    constraints = Constraints.of(jnp.ones(costs.violations.shape[1], dtype))
    first_cost = jnp.where(start.feasible, costs.total(), jnp.inf)
    first = Search(
        at=start,
        costs=costs,
        multipliers=jnp.zeros_like(costs.violations),
        history=jnp.full(solver.max_iterations + 1, first_cost),
        state=State(
            constraints=constraints,
            pace=Pace.fresh(start.root),
            exactness=jnp.zeros((), dtype),
            ridge=constraints.ridge(),
            sizes=parameter_sizes(problem, start),
            iterations=jnp.int32(0),
            code=jnp.int32(RUNNING),
        ),
    )
    return lax.while_loop(lambda search: search.state.code == RUNNING, iterate, first)
