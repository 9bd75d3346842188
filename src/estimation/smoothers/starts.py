"""Where the smoother's iterations begin."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core import loops
from ..core.factors import epsilon, solve_unit
from ..core.manifolds import State, magnitude, minus, plus, tangent_size
from ..core.readings import as_state
from ..core.status import Cause, Status, success
from ..core.system import check_priors, check_row, keep_first, slot_names
from ..core.trees import select, shapes, take
from ..filters.extended import Extended
from ..filters.run import sweep
from .problem import Costs, Problem, Trajectory, root_cost, row_cost, shifted


class Beginning(NamedTuple):
    """A first iterate, its costs, and any failure that it already shows."""

    at: Trajectory
    costs: Costs
    status: Status


def unknown_costs(problem: Problem) -> Costs:
    """Placeholders of the right shapes, for a start that is not a possible trajectory."""
    length, dtype = len(problem.rows.dt), problem.system.dtype
    return Costs(
        root=jnp.zeros(2, dtype),
        rows=jnp.zeros((length, 2), dtype),
        violations=jnp.zeros((length, sum(problem.sensor_sizes().values())), dtype),
    )


def root_of(problem: Problem, params: dict[str, State]) -> Float[Array, " p"]:
    """The whitened step from the prior's centre to these static parameters."""
    step = minus(params, problem.origin[1]).astype(problem.system.dtype)
    return whiten(problem.origin_noise.factor, step)


def from_filter(problem: Problem, guesses: dict[str, State] | None = None) -> Beginning:
    """The extended filter's estimates. The first iteration joins them up.

    `guesses` are for some of the static parameters.
    """
    system, dtype = problem.system, problem.system.dtype
    filtered = sweep(system.with_fields(guesses or {}), Extended(), problem.rows)
    length = len(problem.rows.dt)
    # Every row takes the last, best value of the static parameters.
    params = take(filtered.params, -1)
    after = (filtered.mean, _for_each_row(problem, params))
    root = root_of(problem, params)
    noise = jnp.zeros((length, tangent_size(problem.origin[0])), dtype)
    before = shifted((problem.origin[0], params), after)
    # Whether the constraints can be met is for the smoother to say.
    status = filtered.status
    status = select(status.code == Cause.INFEASIBLE, success(status.slots), status)
    start = Trajectory(root, noise, before, after, jnp.array(False))
    return Beginning(start, unknown_costs(problem), status)


def whiten(factor: Array, step: Array) -> Array:
    """The noise that gives a step, as far as the factor's non-zero diagonal reaches."""
    if not len(step):
        return step
    scales = jnp.diag(factor)
    inverse = jnp.where(scales == 0, 0, 1 / jnp.where(scales == 0, 1, scales))
    return solve_unit(factor * inverse[None], step) * inverse


def _for_each_row(problem: Problem, value: State) -> State:
    length = len(problem.rows.dt)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *x.shape)), value)


def as_trajectory(problem: Problem, guess: State) -> State:
    guess = as_state(guess, problem.system.dtype)
    given, needed = shapes(guess), shapes(_for_each_row(problem, problem.origin[0]))
    if given != needed:
        raise ValueError(f"the initial guess has shape {given}, but the trajectory has {needed}")
    return guess


def from_guess(
    problem: Problem, states: State, guesses: dict[str, State] | None = None
) -> Beginning:
    """A trajectory of the user's. If the model's noise can produce it, its cost is the first."""
    system, length = problem.system, len(problem.rows.dt)
    params = problem.origin[1] | (guesses or {})
    after = (as_trajectory(problem, states), _for_each_row(problem, params))
    before = shifted((problem.origin[0], params), after)

    def visit(carry: tuple[Array, Status], inputs: Any) -> tuple[tuple, tuple]:
        row, index, before, after = inputs
        (mean, _), noise = system.move(before, row)
        whitened = whiten(noise.factor, minus(after[0], mean))
        gap = minus(plus(mean, noise.factor @ whitened), after[0])
        reached = jnp.abs(gap) <= 100 * epsilon(gap) * (magnitude(mean) + magnitude(after[0]))
        readings = system.observe(after, row)
        cost, violations = row_cost(noise, whitened, readings)
        finite = (whitened, [r.whitened() for r in readings.values()])
        status = keep_first(carry[1], check_row(row, noise, readings, finite), index)
        return (carry[0] & (reached.all() | ~row.active), status), (whitened, cost, violations)

    status = check_priors(success(slot_names(problem.sensor_sizes())), problem.origin_noise)
    inputs = (problem.rows, jnp.arange(length), before, after)
    (feasible, status), (noise, *costs) = loops.scan(visit, (jnp.array(True), status), inputs)
    root = jnp.zeros(len(problem.flat), system.dtype)
    if guesses:
        root = problem.with_prior(root_of(problem, params))
    start = Trajectory(root, jnp.where(feasible, noise, 0), before, after, feasible)
    return Beginning(start, Costs(root_cost(problem, root), *costs), status)
