"""Robust static least squares: the smoother, on a model whose only unknowns are parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.costs import Cost, Gaussian
from ..core.data import Row, as_arrays
from ..core.manifolds import State, tangent_names
from ..core.model import Constraint, Model
from ..core.observability import Observability
from ..core.results import SmoothResult
from ..core.status import Status
from ..core.system import System, working_dtype
from ..core.trees import cast, compiled, is_floating, select, shapes, stop_gradient, take
from ..filters.review import review_parameters
from .gauss_newton import GaussNewton
from .optimum import from_one
from .problem import Problem, Trajectory
from .routes import Whole
from .run import as_solver, reported
from .scales import Floors, Learner, LearnScales, as_floors
from .starts import Beginning
from .static import SIDE_BY_SIDE, evaluate


class _Static(Model):
    """A model with an empty state, whose inputs are the samples."""

    x: State
    residual: Callable[..., Any]
    cost: PyTree[Cost]

    def initial(self) -> tuple[Array, Cost]:
        return jnp.zeros(0), Gaussian(0.0)

    def transition(self, x: Array, u: Any, dt: Array) -> tuple[Array, Cost]:
        return x, Gaussian(0.0)

    def observe(self, x: Array, u: Any) -> dict[str, Constraint]:
        result = self.residual(self.x) if u is None else self.residual(self.x, u)
        named = isinstance(result, dict) and any(isinstance(v, Constraint) for v in result.values())
        entries = result if named else {"residual": result}
        return {
            name: entry if isinstance(entry, Constraint) else Constraint(entry, self.cost)
            for name, entry in entries.items()
        }


def _rows(data: PyTree) -> Row:
    """A sample that holds a NaN is inactive, and a complete one stands in for its numbers."""
    leaves, active = jax.tree.leaves(data), jnp.ones(1, bool)
    if leaves:
        if len({x.shape[:1] for x in leaves}) != 1 or not (leaves[0].ndim and len(leaves[0])):
            raise ValueError(
                f"each array of data needs one row per sample; they are {shapes(data)}"
            )
        known = [~jnp.isnan(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in leaves]
        active = functools.reduce(jnp.logical_and, known)
        stand_in = stop_gradient(take(data, jnp.argmax(active)))
        data = jax.vmap(select, (0, 0, None))(active, data, stand_in)
    return Row(jnp.zeros(len(active)), {}, data, jnp.zeros_like(active), active)


class _SideBySide(Whole):
    def problem(self, system: System) -> Problem:
        return Problem.of(system, self.rows, SIDE_BY_SIDE)

    def resume(self, system: System, at: Trajectory, status: Status) -> Beginning:
        return Beginning(*evaluate(self.problem(system), at.root, at))


@compiled
def _solve(
    model: _Static, data: PyTree, prior: PyTree[Cost], solver: GaussNewton, floors: Floors
) -> SmoothResult:
    system, given = System(model, {"x": prior}, working_dtype(data, model.x)), _rows(data)
    route = _SideBySide(cast(given, system.dtype), solver)
    problem = route.problem(system)
    start = Beginning(*evaluate(stop_gradient(problem), jnp.zeros(len(problem.flat), system.dtype)))
    result, system, _ = from_one(route, system, Learner.of(problem, floors), start)

    # Names and results are given without the wrapper's own field.
    names, slots = tangent_names(model.x), result.status.slots
    own = dict(zip(map(repr, tangent_names(result.params)), map(repr, names), strict=True))
    assert result.observability is not None
    return dataclasses.replace(
        result,
        mean=result.params["x"],
        cov=result.params_cov,
        status=dataclasses.replace(result.status, slots=tuple(own.get(s, s) for s in slots)),
        params={},
        params_cov=result.params_cov[:0, :0],
        observability=Observability(result.observability.retained, names),
        trouble=review_parameters(system, given, result.params, result.params_cov),
    )


def least_squares(
    residual: Callable[..., Any],
    initial: State,
    data: PyTree = None,
    *,
    cost: PyTree[Cost] = None,
    prior: PyTree[Cost] = None,
    method: GaussNewton | None = None,
    learn_scales: LearnScales = False,
    throw: bool = True,
) -> SmoothResult:
    """Find the parameters that minimise the cost of `residual(params, sample)` over all samples.

    The result's `mean` is the parameters and `cov` their covariance. If the data leave them
    undetermined, that is a failure which names them.

    Args:
        residual: gives a vector, or a dict of `Constraint`s, each with its own cost and condition.
            Without data it is called as `residual(params)`. A new function compiles again; to
            pass it values, make it a `jax.tree_util.Partial` or an equinox Module.
        initial: the starting point: any pytree of arrays and manifold elements.
        data: a pytree with one row per sample. A sample that holds a NaN is left out.
        cost: the cost of one sample's residual; by default a unit Gaussian. A robust cost weighs
            a sample as a whole, so give each possible outlier a row of its own.
        prior: a cost centred on `initial`; by default there is none.
        learn_scales: whether to learn a multiplier of the cost's scale from the residuals, as
            `result.scales`. It may also name some `Constraint`s, or map them to the least
            multiplier to allow; a plain residual is named "residual".
    """
    initial = jax.tree.map(lambda x: x if is_floating(x) else x * 1.0, initial)
    model = _Static(initial, residual, Gaussian(1.0) if cost is None else cost)
    result = _solve(model, as_arrays(data), prior, as_solver(method), as_floors(learn_scales))
    return reported(result, len(result.cov), throw)
