"""The passes for a problem whose rows share the parameters and nothing else.

The rows are then linearised side by side and solved at once by dense QR, so that the compile time
does not grow with the cube of the number of parameters.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .. import loops
from ..data import Row
from ..manifolds import linearise
from ..status import Status, success
from ..system import check_priors, check_row, keep_first
from ..trees import take
from . import quadratic
from .problem import Costs, Passes, Penalty, Problem, Trajectory, root_cost, row_cost
from .quadratic import Terms
from .sweeps import Conditional, Policy, with_root_prior


def evaluate(problem: Problem, root: Float[Array, " p"]) -> tuple[Trajectory, Costs, Status]:
    system, state = problem.system, problem.start(root)
    empty, noise = jnp.zeros(0, system.dtype), problem.system.prior({})[1]

    def visit(row: Row) -> tuple[Array, Array, Status]:
        readings = system.observe(state, row)
        whitened = [reading.whitened() for reading in readings.values()]
        return *row_cost(noise, empty, readings), check_row(row, noise, readings, whitened)

    costs, violations, statuses = loops.map(visit, problem.rows)
    row = jnp.argmin(statuses.ok)
    status = keep_first(check_priors(success(), problem.origin_noise), take(statuses, row), row)
    states = jax.tree.map(lambda x: x[None], state)
    at = Trajectory(root, empty[None], states, states, jnp.array(True))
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
        return basis, solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))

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
    problem: Problem, at: Trajectory, _: Array, root_step: Array, __: Array, share: Any = 1
) -> tuple[Trajectory, Costs]:
    return evaluate(problem, at.root + share * root_step)[:2]


@eqx.filter_jit
def _backward(
    problem: Problem, at: Trajectory, penalty: Penalty, exactness: Array, damping: Array
) -> Policy:
    state, slopes, _ = linearise(lambda root: (problem.start(root), None), at.root)

    def visit(inputs: tuple[Row, Array]) -> tuple:
        own = Penalty(penalty.scale, inputs[1])
        seen = quadratic.measure(problem.system, state, inputs[0], own, exactness)
        return seen.terms, seen.errors(inputs[0]), seen.sizes, seen.per_sensor()

    terms, errors, sizes, per_sensor = loops.map(visit, (problem.rows, penalty.multipliers))
    data = Terms(terms.slopes.reshape(-1, len(slopes)) @ slopes, *map(jnp.ravel, terms[1:]))
    terms, prior_variances = with_root_prior(problem, at, data, exactness, damping)
    scale = jnp.sqrt(terms.weights)
    basis, spread = _orthonormalise(terms.slopes * scale[:, None])
    projected = (terms.values * scale) @ basis

    none = jnp.zeros((1, 0, 0), spread.dtype)
    root = Conditional(-spread @ projected, spread[:, :0], spread, jnp.ones_like(projected))
    rows = Conditional(at.noise, none, none, at.noise)
    scalars = (projected @ projected / 2, *quadratic.roundings(errors.sum(axis=0)))
    return Policy(root, rows, prior_variances, *scalars, sizes.max(axis=0), *per_sensor)


def _covariances(problem: Problem, at: Trajectory, policy: Policy) -> Float[Array, "1 p p"]:
    _, slopes, _ = linearise(lambda root: (problem.start(root), None), at.root)
    root = slopes @ policy.root.spread
    cov = root @ root.T
    return ((cov + cov.T) / 2)[None]


SIDE_BY_SIDE = Passes(_backward, _forward, _covariances)
