"""The passes over time: backward to find a Gauss-Newton step, forward to take it, and both ways
for the exact curvature."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..core import loops
from ..core.alignment import noise_at
from ..core.data import Row
from ..core.factors import Factor, gram, ratio, solve_unit
from ..core.manifolds import linearise, minus, tangent_size
from ..core.system import Joint, System
from ..core.trees import take
from . import quadratic
from .policy import (
    Conditional,
    Policy,
    Pulled,
    Root,
    inner,
    root_slopes,
    through_root,
    with_root_prior,
)
from .problem import Costs, Passes, Penalty, Problem, Trajectory, root_cost, row_cost, row_merit
from .quadratic import Terms


def _eliminate(terms: Terms, count: int) -> tuple[Conditional, Terms, Float[Array, ""]]:
    """Minimise over the first `count` unknowns: their conditional, what remains, and the fall."""
    lower, diagonal = gram(jnp.column_stack([terms.slopes, terms.values]), terms.weights)
    own, pivots = lower[:count, :count], diagonal[:count]
    right = jnp.hstack([-lower[count:, :count].T, jnp.eye(count, dtype=own.dtype)])
    solved = solve_unit(own, right, transpose=True)
    rest = len(lower) - count - 1
    variances = ratio(jnp.ones_like(pivots), pivots)
    conditional = Conditional(
        offset=solved[:, rest],
        feedback=solved[:, :rest],
        spread=solved[:, rest + 1 :],
        variances=variances,
        pull=-lower[-1, :count],
    )
    remaining = Terms(lower[count:-1, count:-1].T, lower[-1, count:-1], diagonal[count:-1])
    return conditional, remaining, pivots @ lower[-1, :count] ** 2 / 2


def _through(terms: Terms, slopes: Array, gap: Array) -> Terms:
    """Terms in a state's step, as terms in what that step depends on."""
    return Terms(terms.slopes @ slopes, terms.slopes @ gap + terms.values, terms.weights)


def _tidy(future: Terms) -> Terms:
    return future._replace(slopes=Factor(future.slopes.T, future.weights).tidy().lower.T)


class _Sums(NamedTuple):
    """What the rows from one to the last add up to."""

    future: Terms
    decrease: Float[Array, ""]
    errors: Float[Array, "2"]
    sizes: Float[Array, " m"]
    tally: Float[Array, "m 2"]


@eqx.filter_jit
def backward(
    problem: Problem, at: Trajectory, penalty: Penalty, exactness: Array, ridge: Array
) -> Policy:
    """Sum the future's cost, from the last row to the first, in square-root information form.

    `ridge` is for `with_root_prior`.
    """
    system, size, count = problem.system, tangent_size(problem.origin), at.noise.shape[1]

    def visit(sums: _Sums, inputs: Any) -> tuple[_Sums, tuple]:
        row, whitened, before, after, multipliers = inputs
        seen = quadratic.measure(system, after, row, Penalty(penalty.scale, multipliers), exactness)
        step = quadratic.step(system, before, whitened, after, row, at.feasible, exactness)
        ahead = _through(quadratic.stack(_tidy(sums.future), seen.terms), step.slopes, step.gap)
        conditional, future, decrease = _eliminate(quadratic.stack(step.terms, ahead), count)
        by_noise = ahead.slopes[size : size + len(seen.sizes), :count]
        tally = lax.cond(
            jnp.any(seen.sizes >= 0),
            lambda: sums.tally + quadratic.leeway_tally(jnp.sum(by_noise**2, axis=1), seen.sizes),
            lambda: sums.tally,
        )
        return _Sums(
            future=future,
            decrease=sums.decrease + decrease,
            errors=sums.errors + seen.errors(),
            sizes=jnp.maximum(sums.sizes, seen.sizes),
            tally=tally,
        ), (conditional, *seen.per_sensor())

    zeros = functools.partial(jnp.zeros, dtype=system.dtype)
    nothing = _Sums(
        future=Terms(zeros((size, size)), zeros(size), zeros(size)),
        decrease=zeros(()),
        errors=zeros(2),
        sizes=-penalty.scale,
        tally=zeros((len(penalty.scale), 2)),
    )
    inputs = (problem.rows, at.noise, at.before, at.after, penalty.multipliers)
    swept = loops.scan(visit, nothing, inputs, reverse=True)
    # No output is dropped, so the iterations and the covariances share one compiled kernel.
    sums, (rows, residuals, weights) = lax.optimization_barrier(swept)
    cost_rounding, step_rounding = quadratic.roundings(sums.errors)
    return Policy(
        root=_root_step(problem, at, sums.future, exactness, ridge),
        rows=rows,
        rows_decrease=sums.decrease,
        cost_rounding=cost_rounding,
        step_rounding=step_rounding,
        sizes=sums.sizes,
        leeway=quadratic.leeway(sums.tally, penalty),
        residuals=residuals,
        weights=weights,
    )


def _root_step(
    problem: Problem, at: Trajectory, future: Terms, exactness: Array, ridge: Array
) -> Root:
    if not problem.flat:
        none, empty = at.root, jnp.zeros((0, 0), problem.system.dtype)
        return Root(Conditional(none, empty, empty, none, none), none, none)
    first = take(at.before, 0)

    def solve() -> Root:
        start, slopes = root_slopes(problem, at)
        data = _through(_tidy(future), slopes, jnp.where(at.feasible, 0, minus(start, first)))
        terms, prior_variances, information = with_root_prior(problem, at, data, exactness, ridge)
        return Root(_eliminate(terms, len(problem.flat))[0], prior_variances, information)

    return loops.call(solve)


def _rerun(
    system: System, row: Row, state: Joint, whitened: Array, feedback: Array, planned: Joint
) -> tuple[Array, Joint, tuple[Array, Array]]:
    """One row from a changed state: its noise, the next state and its `row_cost`."""
    whitened = noise_at(system, state, row, whitened + feedback @ minus(state, planned), planned)
    after, noise = system.advance(state, whitened, row)
    return whitened, after, row_cost(noise, whitened, system.observe(after, row))


@eqx.filter_jit
def forward(
    problem: Problem,
    at: Trajectory,
    feedback: Array,
    root_step: Array,
    steps: Array,
    share: Any = 1,
) -> tuple[Trajectory, Costs]:
    """Run the model with changed noise. The feedback keeps the new states near the planned ones,
    which holds the step together even where the dynamics are unstable or far from linear.

    The rows take the fraction `share` of their `steps`.
    """

    def visit(state: Joint, inputs: Any) -> tuple[Joint, tuple]:
        row, whitened, before, gain, step = inputs
        whitened, after, costs = _rerun(
            problem.system, row, state, whitened + share * step, gain, before
        )
        return after, (whitened, state, after, *costs)

    root = at.root + root_step
    inputs = (problem.rows, at.noise, at.before, feedback, steps)
    first = problem.start(root, at)
    _, (noise, before, after, costs, violations) = loops.scan(visit, first, inputs)
    reached = Trajectory(problem.with_prior(root), noise, before, after, jnp.array(True))
    return reached, Costs(root_cost(problem, root), costs, violations)


@eqx.filter_jit
def curvature(
    problem: Problem, at: Trajectory, feedback: Array, penalty: Penalty, steps: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The merit's exact Hessian by the steps of `forward`, times such steps.

    The change of the states runs forward, and the gradient and its change run back.
    """

    def rerun(inputs: Any, state: Joint, whitened: Array) -> tuple[Joint, Float[Array, ""]]:
        row, _, before, gain, multipliers, _ = inputs
        _, after, costs = _rerun(problem.system, row, state, whitened, gain, before)
        return after, row_merit(costs, Penalty(penalty.scale, multipliers))

    def push(change: Joint, inputs: Any) -> tuple[Joint, Joint]:
        _, whitened, before, _, _, step = inputs
        moved = jax.jvp(lambda *point: rerun(inputs, *point)[0], (before, whitened), (change, step))
        return moved[1], change

    def pull_row(later: Pulled, pair: Any) -> tuple[Pulled, Array]:
        inputs, change = pair
        _, whitened, before, _, _, step = inputs

        def to_go(state: Joint, whitened: Array, gradient: Joint) -> Float[Array, ""]:
            after, merit = rerun(inputs, state, whitened)
            return merit + inner(gradient, after)

        (gradient, _), (bent, product) = jax.jvp(
            jax.grad(to_go, (0, 1)), (before, whitened, later[0]), (change, step, later[1])
        )
        return (gradient, bent), product

    def pull(change: Joint) -> tuple[Pulled, Array]:
        inputs = (problem.rows, at.noise, at.before, feedback, penalty.multipliers, steps[1])
        changes, none = loops.scan(push, change, inputs)[1], jax.tree.map(jnp.zeros_like, change)
        return loops.scan(pull_row, (none, none), (inputs, changes), reverse=True)

    return through_root(problem, at, steps[0], pull)


def first_factor(problem: Problem, at: Trajectory, policy: Policy) -> Factor:
    """The covariance of the state before the first row."""
    if not problem.flat:
        zeros = jnp.zeros(tangent_size(problem.origin), problem.system.dtype)
        return Factor(jnp.diag(zeros), zeros)
    root = policy.root.conditional
    return loops.call(lambda: gram((root_slopes(problem, at)[1] @ root.spread).T, root.variances))


def covariances(problem: Problem, at: Trajectory, policy: Policy) -> Float[Array, "time k k"]:
    """The marginals. Each is a sum of positive terms, so nothing cancels."""

    def visit(factor: Factor, inputs: Any) -> tuple[Factor, Array]:
        (lower, diagonal), (row, point, after, feedback, spread, variances) = factor.tidy(), inputs

        def advance(at: tuple[Array, Joint]) -> tuple[Joint, Any]:
            pushed = noise_at(problem.system, at[1], row, at[0], point[1])
            return problem.system.advance(at[1], pushed, row)

        reached, slopes, _ = linearise(advance, point)
        slopes = quadratic.in_basis_of(after, reached, slopes)
        by_noise, by_state = jnp.split(slopes, [len(spread)], axis=1)
        carried = (by_state + by_noise @ feedback) @ lower
        rows = jnp.concatenate([(by_noise @ jnp.triu(spread)).T, carried.T])
        factor = gram(rows, jnp.concatenate([variances, diagonal]))
        return factor, factor.dense()

    first = first_factor(problem, at, policy)
    rows = policy.rows
    inputs = (
        problem.rows,
        (at.noise, at.before),
        at.after,
        rows.feedback,
        rows.spread,
        rows.variances,
    )
    return loops.scan(visit, first, inputs)[1]


IN_TIME = Passes(backward, forward, curvature, covariances)
