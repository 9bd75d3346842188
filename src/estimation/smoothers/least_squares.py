"""Robust static least squares: the smoother, on a model whose only unknowns are parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..costs import Cost, Gaussian
from ..data import Row, as_arrays
from ..manifolds import State, tangent_names
from ..model import Constraint, Model
from ..observability import Observability
from ..results import SmoothResult
from ..system import working_dtype
from ..trees import is_floating, select, take
from .gauss_newton import GaussNewton
from .run import as_solver, map_trajectory, reported


class _Static(Model):
    """The smoother needs a state, so this has a constant one that nothing depends on."""

    x: State
    residual: Callable[..., Any]
    cost: PyTree[Cost]

    def initial(self) -> tuple[Array, Cost]:
        return jnp.zeros(1), Gaussian(0.0)

    def transition(self, x: Array, u: Any, dt: Array) -> tuple[Array, Cost]:
        return x, Gaussian(0.0)

    def observe(self, x: Array, u: Any) -> dict[str, Constraint]:
        sample, complete, _ = u
        result = self.residual(self.x) if sample is None else self.residual(self.x, sample)
        named = isinstance(result, dict) and any(isinstance(v, Constraint) for v in result.values())
        entries = result if named else {"residual": result}
        entries = {
            name: entry if isinstance(entry, Constraint) else Constraint(entry, self.cost)
            for name, entry in entries.items()
        }
        return {n: dataclasses.replace(c, when=c.when & complete) for n, c in entries.items()}


def _rows(data: PyTree) -> tuple[PyTree, Array]:
    """The data with a complete row standing in for each that holds a NaN, and which are real."""
    leaves = jax.tree.leaves(data)
    if not leaves:
        return None, jnp.ones(1, bool)
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or not (leaves[0].ndim and len(leaves[0])):
        shapes = jax.tree.map(jnp.shape, data)
        raise ValueError(
            f"every array of data needs one row per sample, but the shapes are {shapes}"
        )
    known = [~jnp.isnan(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in leaves]
    complete = functools.reduce(jnp.logical_and, known)
    stand_in = jax.lax.stop_gradient(take(jax.tree.map(jnp.asarray, data), jnp.argmax(complete)))
    return jax.vmap(select, (0, 0, None))(complete, data, stand_in), complete


def least_squares(
    residual: Callable[..., Any],
    initial: State,
    data: PyTree = None,
    *,
    cost: PyTree[Cost] = None,
    prior: PyTree[Cost] = None,
    method: GaussNewton | None = None,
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
        cost: the cost of one sample's residual; by default a unit Gaussian.
        prior: a cost centred on `initial`; by default there is none.
    """
    initial = as_arrays(initial, floating=True) if isinstance(initial, list) else initial
    initial = jax.tree.map(lambda x: x if is_floating(x) else x * 1.0, initial)
    samples, complete = _rows(as_arrays(data))
    count, dtype = len(complete), working_dtype(samples, initial)
    # The last input only carries the dtype, for problems without floating data.
    rows = Row(
        np.zeros(count),
        {},
        (samples, complete, np.zeros(count, dtype)),
        np.arange(count) == 0,
        np.ones(count, bool),
    )
    model = _Static(initial, residual, Gaussian(1.0) if cost is None else cost)
    result = map_trajectory(model, rows, as_solver(method), {"x": prior}, np.zeros((count, 1)))

    # Names and results are given without the wrapper's own field and state.
    names, slots = tangent_names(initial), result.status.slots
    own = dict(zip(map(repr, tangent_names(result.params)), map(repr, names), strict=True))
    status = dataclasses.replace(result.status, slots=tuple(own.get(slot, slot) for slot in slots))
    assert result.observability is not None
    result = dataclasses.replace(
        result,
        mean=result.params["x"],
        cov=result.params_cov,
        status=status,
        params={},
        params_cov=result.params_cov[:0, :0],
        observability=Observability(result.observability.retained[1:, 1:], names),
    )
    return reported(result, len(names), throw)
