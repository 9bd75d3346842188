"""Solve a problem, and describe the posterior around its optimum."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..core.manifolds import tangent_names
from ..core.observability import Observability
from ..core.status import Cause, Status, flag
from ..core.system import FIRST_SENSOR_SLOT, coordinate_names
from ..core.trees import take
from .decisions import Search
from .gauss_newton import GaussNewton, minimise
from .implicit import detached, differentiable
from .policy import Policy
from .problem import Costs, Penalty, Problem, Trajectory
from .starts import whiten


class Posterior(NamedTuple):
    at: Trajectory
    costs: Costs
    cov: Float[Array, "time k k"]
    policy: Policy
    penalty: Penalty
    search: Search
    status: Status


def solve(
    problem: Problem, start: Trajectory, costs: Costs, status: Status, solver: GaussNewton
) -> Posterior:
    """`status` is that of the start, whose failures are the most specific."""
    search, closes_over = detached(minimise, problem, start, costs, solver)
    return describe(problem, search, status, closes_over)


def describe(problem: Problem, search: Search, status: Status, closes_over: bool) -> Posterior:
    at, costs = differentiable(problem, search, closes_over)
    # For covariances the constraints can be far stiffer than the iterations could bear.
    one = jnp.ones((), problem.system.dtype)
    penalty, stiff = search.penalty(), search.state.constraints.rigid()
    policy = problem.passes.backward(
        problem, at, penalty._replace(scale=stiff.scale), one, stiff.ridge()
    )
    cov = problem.passes.covariances(problem, at, policy)

    if sizes := list(problem.sensor_sizes().values()):
        force = jnp.abs(penalty.whiten(search.costs.violations))
        row, component = jnp.unravel_index(jnp.argmax(force), force.shape)
        slot = jnp.asarray(np.repeat(FIRST_SENSOR_SLOT + np.arange(len(sizes)), sizes))[component]
        status = flag(status, search.state.code == Cause.INFEASIBLE, Cause.INFEASIBLE, slot, row)
    status = flag(status, search.state.code != Cause.OK, search.state.code)
    if any(problem.flat):
        status = _check_determined(problem, policy, status)
    # The history ends at the optimum's cost, and so has that cost's derivative from there on.
    cost, ended = costs.total(), jnp.arange(len(search.history)) >= search.state.iterations
    moving = jnp.where(ended & jnp.isfinite(cost), cost - lax.stop_gradient(cost), 0)
    search = search._replace(history=search.history + moving)
    return Posterior(at, costs, cov, policy, penalty, search, status)


def _check_determined(problem: Problem, policy: Policy, status: Status) -> Status:
    """A parameter without a prior is undetermined if only the ridge bounds its variance."""
    variances = policy.root.conditional.spread**2 @ policy.root.conditional.variances
    retained = jnp.where(jnp.array(problem.flat), variances / policy.root.prior_variances, 0)
    names = tuple(map(repr, tangent_names(problem.origin[1])))
    slot = len(status.slots) + jnp.argmax(retained)
    status = dataclasses.replace(status, slots=status.slots + names)
    return flag(status, retained.max() > 0.01, Cause.UNDETERMINED, slot)


def observability(problem: Problem, posterior: Posterior) -> Observability:
    scales = jnp.sqrt(posterior.policy.root.prior_variances)
    prior = problem.system.prior(take(posterior.at.after[1], 0))[1]
    factor = block_diag(prior.factor, problem.origin_noise.factor * scales[None])
    each_column = jax.vmap(whiten, (None, 1))
    retained = each_column(factor, each_column(factor, posterior.cov[0]))
    return Observability(retained, coordinate_names(problem.origin))
