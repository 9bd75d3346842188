"""Derivatives of the MAP trajectory, by the implicit function theorem on the true objective.

Near the optimum, the trajectory is written in the coordinates in which the Gauss-Newton Hessian is
the identity. The exact Hessian is then close to it, so conjugate gradients solve with it in a few
passes, whatever the scales of the model and however many iterations the optimum took.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..core.factors import epsilon
from ..core.trees import batched_like, is_traced, stop_gradient
from .curvature import displaced, merit
from .decisions import Search
from .problem import Costs, Problem, Trajectory

T = TypeVar("T")
Vector = Float[Array, " unknowns"]
_MAX_ITERATIONS = 1000


def _conjugate_gradients(multiply: Callable[[Vector], Vector], right: Vector) -> Vector:
    """NaN unless it converges, since a wrong gradient would pass unnoticed."""
    size = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
    right = right / size
    target = epsilon(right) ** 1.25 * (right @ right)

    def iterate(state: tuple[Vector, Vector, Vector, Array, Array]) -> tuple:
        solution, residual, direction, norm, count = state
        product = multiply(direction)
        length = norm / (direction @ product)
        residual -= length * product
        new_norm = residual @ residual
        direction, solution = residual + new_norm / norm * direction, solution + length * direction
        return solution, residual, direction, new_norm, count + 1

    first: tuple = (jnp.zeros_like(right), right, right, right @ right, 0)
    last = lax.while_loop(lambda s: (s[3] > target) & (s[4] < _MAX_ITERATIONS), iterate, first)
    return jnp.where(last[3] <= target, last[0] * size, jnp.nan)


def detached(function: Callable[..., T], *args: Any) -> tuple[T, bool]:
    """`function(*args)` as a constant, and whether it read a traced value from a closure.

    `stop_gradient` on the arguments would miss such a value, which is in no pytree.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)
    traced, shapes = jax.make_jaxpr(
        lambda arrays: function(*eqx.combine(arrays, rest)), return_shape=True
    )(arrays)
    closed_over, leaves = stop_gradient((traced.consts, jax.tree.leaves(arrays)))
    results = jax.core.eval_jaxpr(traced.jaxpr, closed_over, *leaves)
    return jax.tree.structure(shapes).unflatten(results), is_traced(traced.consts)


def _follow(problem: Problem, found: Search) -> tuple[Trajectory, Costs]:
    at, penalty = found.at, found.penalty()
    one, ridge = jnp.ones((), problem.system.dtype), found.state.ridge
    policy, _ = detached(problem.passes.backward, problem, at, penalty, one, ridge)
    origin, unravel = ravel_pytree((jnp.zeros_like(at.root), jnp.zeros_like(at.noise)))

    def objective(point: Vector) -> Float[Array, ""]:
        return merit(displaced(problem, at, policy, unravel(point))[1], penalty)

    def solve(hessian: Callable[[Vector], Vector], right: Vector) -> Vector:
        return lax.custom_linear_solve(hessian, right, _conjugate_gradients, symmetric=True)

    origin = batched_like(origin, found)
    optimum = lax.custom_root(jax.grad(objective), origin, lambda _, known: known, solve)
    return displaced(problem, at, policy, unravel(optimum))


def differentiable(problem: Problem, found: Search, closes_over: bool) -> tuple[Trajectory, Costs]:
    """The optimum that was found, as a function of the problem and of what it closes over."""
    return _follow(problem, found) if closes_over else _follow_lazily(problem, found)


@eqx.filter_custom_jvp
def _follow_lazily(problem: Problem, found: Search) -> tuple[Trajectory, Costs]:
    """Without derivatives this is free, but JAX shows a custom rule only its arguments."""
    return batched_like((found.at, found.costs), (problem, found))


@_follow_lazily.def_jvp
def _follow_lazily_jvp(primals: tuple[Problem, Search], tangents: tuple[Any, Any]) -> Any:
    problem, found = primals
    values, slopes = eqx.filter_jvp(
        lambda p: _follow(p, stop_gradient(found)), (problem,), tangents[:1]
    )
    return batched_like(values, primals), slopes
