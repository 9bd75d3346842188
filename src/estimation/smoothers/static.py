"""The passes for a problem whose rows share the parameters and nothing else.

The rows are then linearised side by side and solved at once by dense QR, so that the compile time
does not grow with the cube of the number of parameters.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..core import loops
from ..core.data import Row
from ..core.factors import ratio
from ..core.status import Status, success
from ..core.system import Joint, check_priors, check_row, keep_first
from ..core.trees import take
from . import quadratic
from .policy import Conditional, Policy, Pulled, Root, root_slopes, through_root, with_root_prior
from .problem import Costs, Passes, Penalty, Problem, Trajectory, root_cost, row_cost, row_merit
from .quadratic import Terms


def evaluate(
    problem: Problem, root: Float[Array, " p"], last: Trajectory | None = None
) -> tuple[Trajectory, Costs, Status]:
    system, state = problem.system, problem.start(root, last)
    empty, noise = jnp.zeros(0, system.dtype), problem.system.prior({})[1]

    def visit(row: Row) -> tuple[Array, Array, Status]:
        readings = system.observe(state, row)
        whitened = [reading.whitened() for reading in readings.values()]
        return *row_cost(noise, empty, readings), check_row(row, noise, readings, whitened)

    costs, violations, statuses = loops.map(visit, problem.rows)
    row = jnp.argmin(statuses.ok)
    status = keep_first(check_priors(success(), problem.origin_noise), take(statuses, row), row)
    states = jax.tree.map(lambda x: x[None], state)
    at = Trajectory(problem.with_prior(root), empty[None], states, states, jnp.array(True))
    return at, Costs(root_cost(problem, root), costs, violations), status


@jax.custom_jvp
def _orthonormalise(matrix: Float[Array, "m p"]) -> tuple[Float[Array, "m p"], Float[Array, "p p"]]:
    """Q and the inverse of R, for one member of a batch at a time.

    jaxlib's batched LAPACK calls wait on XLA's thread pool from inside it, so that a few of them
    at once can deadlock.
    """

    @jax.custom_batching.sequential_vmap
    def factor(matrix: Array) -> tuple[Array, Array]:
        basis, upper = jnp.linalg.qr(matrix)
        # With a positive diagonal, the basis changes smoothly with the matrix.
        signs = jnp.where(jnp.diag(upper) < 0, -1, 1).astype(upper.dtype)
        return basis * signs[None], solve_triangular(upper, jnp.diag(signs))

    return factor(matrix)


@_orthonormalise.defjvp
def _orthonormalise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    basis, inverse = _orthonormalise(*primals)
    moved = tangents[0] @ inverse
    within = basis.T @ moved
    # dR R⁻¹ is upper triangular, and what it leaves of `within` is a rotation of the basis.
    stretch = jnp.triu(within) + jnp.tril(within, -1).T
    return (basis, inverse), (moved - basis @ stretch, -inverse @ stretch)


@eqx.filter_jit
def _forward(
    problem: Problem, at: Trajectory, _: Array, root_step: Array, __: Array, ___: Any = 1
) -> tuple[Trajectory, Costs]:
    return evaluate(problem, at.root + root_step, at)[:2]


@eqx.filter_jit
def _backward(
    problem: Problem, at: Trajectory, penalty: Penalty, exactness: Array, ridge: Array
) -> Policy:
    state, slopes = root_slopes(problem, at)

    def visit(inputs: tuple[Row, Array]) -> tuple:
        own = Penalty(penalty.scale, inputs[1])
        seen = quadratic.measure(problem.system, state, inputs[0], own, exactness)
        return seen.terms, seen.errors(), seen.sizes, seen.per_sensor()

    by_row, errors, sizes, per_sensor = loops.map(visit, (problem.rows, penalty.multipliers))
    by_row = by_row._replace(slopes=by_row.slopes @ slopes)
    data = Terms(by_row.slopes.reshape(-1, len(at.root)), *map(jnp.ravel, by_row[1:]))
    terms, prior_variances, information = with_root_prior(problem, at, data, exactness, ridge)
    scale = jnp.sqrt(terms.weights)
    basis, spread = _orthonormalise(terms.slopes * scale[:, None])
    pull = -(terms.values * scale) @ basis

    conditional = Conditional(
        offset=spread @ pull,
        feedback=spread[:, :0],
        spread=spread,
        variances=jnp.ones_like(pull),
        pull=pull,
    )
    none = jnp.zeros((1, 0, 0), spread.dtype)
    cost_rounding, step_rounding = quadratic.roundings(errors.sum(axis=0))
    return Policy(
        root=Root(conditional, prior_variances, information),
        rows=Conditional(at.noise, none, none, at.noise, at.noise),
        rows_decrease=jnp.zeros((), spread.dtype),
        cost_rounding=cost_rounding,
        step_rounding=step_rounding,
        sizes=sizes.max(axis=0),
        leeway=_leeway(problem, by_row, sizes, penalty),
        residuals=per_sensor[0],
        weights=per_sensor[1],
    )


def _leeway(
    problem: Problem, by_row: Terms, sizes: Float[Array, "rows m"], penalty: Penalty
) -> Float[Array, " m"]:
    """From the variance that the soft terms alone leave each parameter, given the others."""
    count = len(penalty.scale)
    squares, weights = by_row.slopes[:, :count] ** 2, by_row.weights[:, :count]
    soft = jnp.tensordot(jnp.where(sizes < 0, weights, 0), squares) + ~np.array(problem.flat)
    variances = squares @ ratio(jnp.ones_like(soft), soft)
    return quadratic.leeway(quadratic.leeway_tally(variances, sizes).sum(axis=0), penalty)


@eqx.filter_jit
def _curvature(
    problem: Problem, at: Trajectory, _: Array, penalty: Penalty, steps: tuple[Array, Array]
) -> tuple[Array, Array]:
    system, state = problem.system, take(at.before, 0)

    def merit(state: Joint, row: Row, multipliers: Array) -> Float[Array, ""]:
        costs = row_cost(system.prior({})[1], at.noise[0], system.observe(state, row))
        return row_merit(costs, Penalty(penalty.scale, multipliers))

    def pull(change: Joint) -> tuple[Pulled, Array]:
        def visit(inputs: tuple[Row, Array]) -> Pulled:
            return jax.jvp(lambda x: jax.grad(merit)(x, *inputs), (state,), (change,))

        by_row = loops.map(visit, (problem.rows, penalty.multipliers))
        return jax.tree.map(lambda x: x.sum(axis=0), by_row), steps[1]

    return through_root(problem, at, steps[0], pull)


def _covariances(problem: Problem, at: Trajectory, policy: Policy) -> Float[Array, "1 p p"]:
    root = root_slopes(problem, at)[1] @ policy.root.conditional.spread
    cov = root @ root.T
    return ((cov + cov.T) / 2)[None]


SIDE_BY_SIDE = Passes(_backward, _forward, _curvature, _covariances)
