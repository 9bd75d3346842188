"""Damped Gauss-Newton iterations, inside an augmented Lagrangian for the hard constraints."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..costs import as_parameter, require_positive
from ..factors import epsilon
from ..status import Cause
from ..trees import select
from .problem import Costs, Penalty, Problem, Trajectory
from .sweeps import Policy

_RUNNING = -1
_SMALLEST_SHARE = 1e-6


class GaussNewton(eqx.Module):
    """The MAP smoother's solver: Gauss-Newton steps, shortened until they lower the cost.

    It stops when the next step is below `tolerance` posterior standard deviations, as a root mean
    square over the rows, or is lost in rounding.
    """

    max_iterations: int = eqx.field(static=True, default=200)
    tolerance: Any = eqx.field(default=1e-6, converter=as_parameter)

    def __check_init__(self) -> None:
        require_positive(self, "tolerance")
        if not (isinstance(self.max_iterations, int) and self.max_iterations >= 1):
            raise ValueError(f"max_iterations must be 1 or more, not {self.max_iterations!r}")


class Search(NamedTuple):
    """`first_violation` is each hard component's, at the optimum of the first, soft penalty."""

    at: Trajectory
    costs: Costs
    penalty: Penalty
    first_violation: Float[Array, " m"]
    exactness: Float[Array, ""]
    damping: Float[Array, ""]
    last_decrease: Float[Array, ""]
    history: Float[Array, " iterations"]
    iterations: Int[Array, ""]
    code: Int[Array, ""]


def _line_search(
    problem: Problem, search: Search, policy: Policy
) -> tuple[Trajectory, Costs, Float[Array, ""]]:
    """The longest tried share of the step that lowers the cost; zero if none does."""
    old, penalty = search.costs, search.penalty

    def attempt(last: tuple[Trajectory, Costs, Array, Bool[Array, ""]]) -> tuple:
        share = jnp.where(last[2] < _SMALLEST_SHARE, 0, 0.4 * last[2])
        share = jnp.minimum(share, 1)
        steps = (policy.rows.feedback, policy.root.offset, policy.rows.offset)
        reached, new = problem.passes.forward(problem, search.at, *steps, share)
        fall = old.root - new.root + (old.rows - new.rows).sum()
        fall += (penalty.terms(old.violations) - penalty.terms(new.violations)).sum()
        enough = fall >= 1e-3 * share * policy.decrease - policy.cost_rounding
        # A short step that only rounding lets through is no progress.
        enough &= (share == 1) | (fall > 0)
        accepted = jnp.where(search.at.feasible, enough, jnp.isfinite(new.total()))
        return reached, new, share, accepted | (share == 0)

    untried = (search.at, old, jnp.full_like(policy.decrease, 10), jnp.array(False))
    return lax.while_loop(lambda last: ~last[3], attempt, untried)[:3]


def _tighten(search: Search, policy: Policy) -> tuple[Search, Int[Array, ""]]:
    """At the optimum of one penalty: finish, or update the multipliers and stiffen it."""
    penalty, violations = search.penalty, search.costs.violations
    eps, violation = epsilon(violations), jnp.abs(violations).max(axis=0)
    first = jnp.where(penalty.scale == 1, violation, search.first_violation)
    whitened = penalty.whiten(violations)
    force = jnp.abs(whitened).max(axis=0)
    # The penalty must also end far stiffer than the rest, for the sake of the derivatives.
    met = violation <= eps ** (2 / 3) * jnp.maximum(first, policy.sizes)
    met &= (force <= 8 * eps**0.25) & (penalty.scale <= eps**0.25)
    met |= policy.sizes < 0
    hopeless = ~met & ((force > eps**-0.4) | (penalty.scale < eps**1.5))
    code = jnp.where(met.all(), Cause.OK, jnp.where(hopeless.any(), Cause.INFEASIBLE, _RUNNING))
    stiffer = Penalty(
        jnp.where(met, penalty.scale, 0.1 * penalty.scale), whitened / penalty.scale[None]
    )
    return search._replace(penalty=stiffer, first_violation=first), code


def minimise(problem: Problem, start: Trajectory, costs: Costs, solver: GaussNewton) -> Search:
    """Not differentiable: see `implicit`."""
    dtype = problem.system.dtype
    target = solver.tolerance.astype(dtype) ** 2 * problem.rows.active.sum(dtype=dtype) / 2

    def iterate(search: Search) -> Search:
        policy = problem.passes.backward(
            problem, search.at, search.penalty, search.exactness, search.damping
        )
        reached, costs, share = _line_search(problem, search, policy)
        decrease, rounding = policy.decrease, policy.cost_rounding
        settled = decrease <= jnp.maximum(target, policy.step_rounding)
        settled |= (decrease <= rounding) & (decrease >= search.last_decrease)
        settled |= (share == 0) & (decrease <= jnp.maximum(1e-3, 100 * rounding))
        settled &= search.at.feasible
        # Fall back on the safest step before giving up.
        cautious = (search.exactness == 0) & ((search.damping >= 1) | (not any(problem.flat)))
        code = jnp.where((share == 0) & cautious, Cause.STALLED, _RUNNING)
        code = jnp.where(jnp.isfinite(decrease + costs.total()), code, Cause.NOT_FINITE)

        # The cost is known to have fallen, even where rounding in its sum says otherwise.
        count, total = search.iterations + 1, costs.total()
        total = jnp.where((policy.sizes >= 0).any(), total, jnp.fmin(total, search.history[-1]))
        exactness = jnp.where(
            share == 1, search.exactness + 0.34, (search.exactness - 0.5) * (share > 0)
        )
        search = search._replace(
            at=reached,
            costs=costs,
            exactness=jnp.clip(exactness, 0, 1) * search.at.feasible,
            damping=jnp.where(
                share == 1, search.damping / 10, jnp.maximum(search.damping, 1e-4) * 10
            ),
            last_decrease=jnp.where(settled | ~search.at.feasible, jnp.inf, decrease),
            history=jnp.where(jnp.arange(len(search.history)) >= count, total, search.history),
            iterations=count,
        )
        tightened, outcome = _tighten(search, policy)
        again = settled & (outcome == _RUNNING)
        penalty, first = select(
            again,
            (tightened.penalty, tightened.first_violation),
            (search.penalty, search.first_violation),
        )
        code = jnp.where(settled, outcome, code)
        code = jnp.where(
            (code == _RUNNING) & (count >= solver.max_iterations), Cause.NOT_CONVERGED, code
        )
        return search._replace(penalty=penalty, first_violation=first, code=code.astype(jnp.int32))

    zero, ones = jnp.zeros((), dtype), jnp.ones(costs.violations.shape[1], dtype)
    history = jnp.full(solver.max_iterations + 1, jnp.where(start.feasible, costs.total(), jnp.inf))
    penalty = Penalty(ones, jnp.zeros_like(costs.violations))
    first = Search(
        start,
        costs,
        penalty,
        ones,
        zero,
        zero,
        zero + jnp.inf,
        history,
        jnp.int32(0),
        jnp.int32(_RUNNING),
    )
    return lax.while_loop(lambda search: search.code == _RUNNING, iterate, first)
