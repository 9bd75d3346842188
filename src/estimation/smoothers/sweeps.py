"""The passes over time: backward to find a Gauss-Newton step, forward to take it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import loops
from ..factors import Factor, epsilon, gram, ratio, solve_unit
from ..manifolds import linearise, minus, tangent_size
from ..system import Joint
from ..trees import take
from . import quadratic
from .problem import Costs, Passes, Penalty, Problem, Trajectory, root_cost, row_cost
from .quadratic import Terms


class Conditional(NamedTuple):
    """The best step of some noise is `offset + feedback @ (the step of the state before it)`.

    Around it, the posterior is `spread @ diag(variances) @ spread.T`.
    """

    offset: Float[Array, "... n"]
    feedback: Float[Array, "... n k"]
    spread: Float[Array, "... n n"]
    variances: Float[Array, "... n"]

    def displace(self, draws: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The change of the noise for one of its standard normal coordinates."""
        return (self.spread @ (draws * jnp.sqrt(self.variances))[..., None])[..., 0]


class Policy(NamedTuple):
    """All that a backward pass finds.

    `decrease` is the fall in cost that the step should give; `cost_rounding` and `step_rounding`
    are how much of a change in cost, and of that fall, may be rounding error.
    """

    root: Conditional
    rows: Conditional
    root_prior_variances: Float[Array, " p"]
    decrease: Float[Array, ""]
    cost_rounding: Float[Array, ""]
    step_rounding: Float[Array, ""]
    sizes: Float[Array, " m"]
    residuals: dict[str, Float[Array, "time m"]]
    weights: dict[str, Float[Array, "time m"]]


def _eliminate(terms: Terms, count: int) -> tuple[Conditional, Terms, Float[Array, ""]]:
    """Minimise over the first `count` unknowns: their conditional, what remains, and the fall."""
    lower, diagonal = gram(jnp.column_stack([terms.slopes, terms.values]), terms.weights)
    own, pivots = lower[:count, :count], diagonal[:count]
    right = jnp.hstack([-lower[count:, :count].T, jnp.eye(count, dtype=own.dtype)])
    solved = solve_unit(own, right, transpose=True)
    rest = len(lower) - count - 1
    variances = ratio(jnp.ones_like(pivots), pivots)
    conditional = Conditional(solved[:, rest], solved[:, :rest], solved[:, rest + 1 :], variances)
    remaining = Terms(lower[count:-1, count:-1].T, lower[-1, count:-1], diagonal[count:-1])
    return conditional, remaining, pivots @ lower[-1, :count] ** 2 / 2


def _through(terms: Terms, slopes: Array, gap: Array) -> Terms:
    """Terms in a state's step, as terms in what that step depends on."""
    return Terms(terms.slopes @ slopes, terms.slopes @ gap + terms.values, terms.weights)


def _tidy(future: Terms) -> Terms:
    return future._replace(slopes=Factor(future.slopes.T, future.weights).tidy().lower.T)


@eqx.filter_jit
def backward(
    problem: Problem, at: Trajectory, penalty: Penalty, exactness: Array, damping: Array
) -> Policy:
    """Sum the future's cost, from the last row to the first, in square-root information form.

    `damping` is Marquardt's, and acts on the parameters that have no prior.
    """
    system, size, count = problem.system, tangent_size(problem.origin), at.noise.shape[1]

    def visit(carry: tuple[Terms, Array, Array], inputs: Any) -> tuple[tuple, tuple]:
        future, totals, sizes = carry
        row, whitened, before, after, multipliers = inputs
        seen = quadratic.measure(system, after, row, Penalty(penalty.scale, multipliers), exactness)
        step = quadratic.step(system, before, whitened, after, row, at.feasible, exactness)
        ahead = _through(quadratic.stack(_tidy(future), seen.terms), step.slopes, step.gap)
        conditional, future, decrease = _eliminate(quadratic.stack(step.terms, ahead), count)
        totals += jnp.append(seen.errors(row), decrease)
        return (future, totals, jnp.maximum(sizes, seen.sizes)), (
            conditional,
            *seen.per_sensor(),
        )

    zeros = jnp.zeros(size, system.dtype)
    nothing = (Terms(jnp.diag(zeros), zeros, zeros), jnp.zeros(3, system.dtype), -penalty.scale)
    inputs = (problem.rows, at.noise, at.before, at.after, penalty.multipliers)
    swept = loops.scan(visit, nothing, inputs, reverse=True)
    # No output is dropped, so the iterations and the covariances share one compiled kernel.
    (future, totals, sizes), rows = lax.optimization_barrier(swept)
    root, prior_variances, decrease = _root_step(problem, at, future, exactness, damping)
    scalars = (totals[2] + decrease, *quadratic.roundings(totals[:2]))
    return Policy(root, rows[0], prior_variances, *scalars, sizes, *rows[1:])


def with_root_prior(
    problem: Problem, at: Trajectory, data: Terms, exactness: Array, damping: Array
) -> tuple[Terms, Float[Array, " p"]]:
    """Add the parameters' prior, or their damping where they have none; and give its variances."""
    information, flat = data.weights @ data.slopes**2, jnp.array(problem.flat)
    least = epsilon(information) ** 0.75
    ridge = jnp.where(information > 0, jnp.maximum(damping, least) * information, 1)
    eye = jnp.eye(len(flat), dtype=ridge.dtype)
    slopes, values, weights = quadratic.robust_terms(problem.origin_noise, eye, at.root, exactness)
    prior = Terms(slopes, jnp.where(flat, 0, values), jnp.where(flat, ridge, weights))
    return quadratic.stack(prior, data), jnp.where(flat, 1 / ridge, 1)


def _root_step(
    problem: Problem, at: Trajectory, future: Terms, exactness: Array, damping: Array
) -> tuple[Conditional, Array, Array]:
    count, dtype = len(problem.flat), problem.system.dtype
    if not count:
        empty = jnp.zeros((0, 0), dtype)
        return Conditional(at.root, empty, empty, at.root), at.root, jnp.zeros((), dtype)
    first = take(at.before, 0)

    def solve() -> tuple[Conditional, Array, Array]:
        start, slopes, _ = linearise(lambda root: (problem.start(root), None), at.root)
        data = _through(_tidy(future), slopes, jnp.where(at.feasible, 0, minus(start, first)))
        terms, prior_variances = with_root_prior(problem, at, data, exactness, damping)
        conditional, _, decrease = _eliminate(terms, count)
        return conditional, prior_variances, decrease

    return loops.call(solve)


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
    which holds the step together even where the dynamics are unstable or far from linear."""
    system = problem.system

    def visit(state: Joint, inputs: Any) -> tuple[Joint, tuple]:
        row, whitened, before, gain, step = inputs
        whitened = whitened + share * step + gain @ minus(state, before)
        after, noise = system.advance(state, whitened, row)
        return after, (
            whitened,
            state,
            after,
            *row_cost(noise, whitened, system.observe(after, row)),
        )

    root = at.root + share * root_step
    inputs = (problem.rows, at.noise, at.before, feedback, steps)
    _, (noise, before, after, costs, violations) = loops.scan(visit, problem.start(root), inputs)
    reached = Trajectory(root, noise, before, after, jnp.array(True))
    return reached, Costs(root_cost(problem, root), costs, violations)


def covariances(problem: Problem, at: Trajectory, policy: Policy) -> Float[Array, "time k k"]:
    """The marginals. Each is a sum of positive terms, so nothing cancels."""

    def visit(factor: Factor, inputs: Any) -> tuple[Factor, Array]:
        (lower, diagonal), (row, point, (_, feedback, spread, variances)) = factor.tidy(), inputs
        _, slopes, _ = linearise(lambda at: problem.system.advance(at[1], at[0], row), point)
        by_noise, by_state = jnp.split(slopes, [len(spread)], axis=1)
        carried = (by_state + by_noise @ feedback) @ lower
        rows = jnp.concatenate([(by_noise @ jnp.triu(spread)).T, carried.T])
        factor = gram(rows, jnp.concatenate([variances, diagonal]))
        return factor, factor.dense()

    def at_origin() -> Factor:
        _, slopes, _ = linearise(lambda root: (problem.start(root), None), at.root)
        return gram((slopes @ policy.root.spread).T, policy.root.variances)

    zeros = jnp.zeros(tangent_size(problem.origin), problem.system.dtype)
    first = loops.call(at_origin) if problem.flat else Factor(jnp.diag(zeros), zeros)
    inputs = (problem.rows, (at.noise, at.before), policy.rows)
    return loops.scan(visit, first, inputs)[1]


IN_TIME = Passes(backward, forward, covariances)
