"""A long recording, solved one window at a time.

The rows before a window are marginalised at their smoothed estimates, so nothing of the past is
lost or counted twice. The last rows of a window are only a look ahead, and open the next one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..core import loops
from ..core.manifolds import tangent_size
from ..core.results import SmoothResult
from ..core.status import gravest, success
from ..core.system import System
from ..core.trees import select, take
from ..filters.base import Belief, origin_belief
from .arrival import marginalise, problem_after
from .decisions import Search
from .gauss_newton import minimise
from .implicit import differentiable
from .laplace import describe
from .problem import Penalty, Problem, Trajectory, root_cost
from .routes import Found, Route, Summand
from .starts import Beginning, root_of, unknown_costs

T = TypeVar("T")
# From a window's problem, its number and its own inputs: its optimum, its penalty, and an output.
Visit = Callable[[Problem, Int[Array, ""], Any], tuple[Trajectory, Penalty, T]]

# One row in this many looks ahead.
LOOK_AHEAD = 8


class Windows(Route):
    """Windows of equal length, each of at most `longest` rows."""

    longest: int = eqx.field(static=True)

    @property
    def _ahead(self) -> int:
        return self.longest // LOOK_AHEAD

    @property
    def _count(self) -> int:
        return -(-(len(self.rows.dt) - self._ahead) // (self.longest - self._ahead))

    @property
    def _stride(self) -> int:
        return -(-(len(self.rows.dt) - self._ahead) // self._count)

    def _indices(self, number: Int[Array, ""]) -> Int[Array, " window"]:
        return number * self._stride + jnp.arange(self._stride + self._ahead)

    def _cut(self, rows: T, number: Int[Array, ""]) -> T:
        return take(rows, jnp.minimum(self._indices(number), len(self.rows.dt) - 1))

    def _stitched(self, by_window: T) -> T:
        rows = np.arange(len(self.rows.dt))
        numbers = np.minimum(rows // self._stride, self._count - 1)
        return take(by_window, (numbers, rows - numbers * self._stride))

    def _sweep(self, system: System, visit: Visit[T], inputs: PyTree) -> T:
        def window(arrival: Belief, own: tuple[Array, PyTree]) -> tuple[Belief, T]:
            rows, real = self._cut(self.rows, own[0]), self._indices(own[0]) < len(self.rows.dt)
            rows = rows._replace(first=rows.first & real, active=rows.active & real)
            at, penalty, output = visit(problem_after(system, arrival, rows), *own)

            def fold(belief: Belief, row: tuple) -> tuple[Belief, None]:
                *estimate, multipliers = row
                held = Penalty(penalty.scale, multipliers)
                return marginalise(system, belief, *estimate, penalty=held), None  # type: ignore[misc]

            past = (rows, at.before, at.noise, at.after, penalty.multipliers)
            return loops.scan(fold, arrival, take(past, slice(self._stride)))[0], output

        return lax.scan(window, origin_belief(system), (jnp.arange(self._count), inputs))[1]

    def _joined(self, system: System, by_window: Trajectory) -> Trajectory:
        parts = self._stitched((by_window.noise, by_window.before, by_window.after))
        root = root_of(self.problem(system), take(parts[2][1], -1))
        return Trajectory(root, *parts, jnp.array(False))

    def _cost(self, system: System, at: Trajectory, rows: Array) -> Float[Array, ""]:
        return root_cost(self.problem(system), at.root).sum() + self._stitched(rows).sum()

    def search(self, system: System, beginning: Beginning) -> Found:
        whole = beginning.at

        def visit(problem: Problem, number: Array, _: None) -> tuple[Trajectory, Penalty, Search]:
            parts = self._cut((whole.noise, whole.before, whole.after), number)
            start = Trajectory(jnp.zeros(len(problem.flat), system.dtype), *parts, jnp.array(False))
            search = minimise(problem, start, unknown_costs(problem), self.solver)
            return search.at, search.penalty(), search

        searches = self._sweep(system, visit, None)
        at = self._joined(system, searches.at)
        return Found(at, self._cost(system, at, searches.costs.rows), searches, beginning.status)

    def total(self, system: System, found: Found, closes_over: bool, summand: Summand[T]) -> T:
        def visit(problem: Problem, number: Array, search: Search) -> tuple[Trajectory, Penalty, T]:
            at, _ = differentiable(problem, search, closes_over)
            own = (jnp.arange(len(at.noise)) < self._stride) | (number == self._count - 1)
            return at, search.penalty(), summand(problem, at, search.penalty(), own)

        return jax.tree.map(lambda x: x.sum(axis=0), self._sweep(system, visit, found.search))

    def result(self, system: System, found: Found, closes_over: bool) -> SmoothResult:
        size, fine = tangent_size(take(found.at.after[0], 0)), success(found.status.slots)

        def visit(
            problem: Problem, number: Array, search: Search
        ) -> tuple[Trajectory, Penalty, Any]:
            posterior = describe(problem, search, fine, closes_over)
            status, policy, cov = posterior.status, posterior.policy, posterior.cov
            row = jnp.where(status.row < 0, -1, status.row + number * self._stride)
            per_row = (cov[:, :size, :size], policy.residuals, policy.weights)
            status = dataclasses.replace(status, row=row.astype(status.row.dtype))
            output = (posterior.at, posterior.costs.rows, per_row, cov[-1, size:, size:], status)
            return posterior.at, posterior.penalty, output

        by_window, costs, per_row, params_covs, statuses = self._sweep(system, visit, found.search)
        at, (cov, residuals, weights) = self._joined(system, by_window), self._stitched(per_row)
        status = select(found.status.ok, gravest(statuses), found.status)
        return SmoothResult(
            mean=at.after[0],
            cov=cov,
            status=status,
            residuals=residuals,
            weights=weights,
            params=take(at.after[1], -1),
            params_cov=params_covs[-1],
            cost=self._cost(system, at, costs),
            iterations=found.search.state.iterations.max(),
        )
