"""The solver: trust-region steps, inside an augmented Lagrangian for the hard constraints."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .. import loops
from ..costs import as_parameter, require_positive
from ..manifolds import magnitude
from ..status import Cause
from ..trees import select, take
from .constraints import Constraints, strain, tighten
from .curvature import Scalar, has_second_derivatives
from .pace import Flag, Gauge, Pace
from .problem import Costs, Penalty, Problem, Trajectory
from .proposals import Request, gauss_newton_line, propose
from .region import Region
from .sweeps import Policy
from .trials import Line, Rules, Surroundings, Trial, first_acceptable

_RUNNING = -1
# Robust costs move from reweighting to their own curvature in three good steps, and back in two.
_EXACTNESS_UP, _EXACTNESS_DOWN = 0.34, 0.5
# Changing a parameter by its own size counts as at least this share of the whole residual. One
# that has little effect for now would otherwise run off to where it has none.
_OWN_SIZE = 0.3
# After these the penalty of the hard constraints only stiffens, so that the iterations must end.
_GAUGING_ITERATIONS = 30


class GaussNewton(eqx.Module):
    """The solver of `smooth` and `least_squares`: Gauss-Newton steps in a trust region.

    Where those crawl, as they do when large residuals bend the cost, it takes Newton's steps with
    the exact Hessian. An iteration is linear in the length either way.

    Attributes:
        max_iterations: after this many, the status is `NOT_CONVERGED`.
        tolerance: it stops when the whole, undamped step is below this many posterior standard
            deviations, as a root mean square over the rows, or is lost in rounding. Where the
            residuals are smaller than their stated scale, the deviations shrink to match.
        exact_curvature: False compiles sooner, and suits a model that converges in a few steps.
            It may then crawl, or take a saddle for an optimum if it starts in line with one.
    """

    max_iterations: int = eqx.field(static=True, default=500)
    tolerance: Any = eqx.field(default=1e-6, converter=as_parameter)
    exact_curvature: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        require_positive(self, "tolerance")
        if not (isinstance(self.max_iterations, int) and self.max_iterations >= 1):
            raise ValueError(f"max_iterations must be 1 or more, not {self.max_iterations!r}")


class State(NamedTuple):
    """All that the iterations remember and that does not grow with the length.

    `sizes` is the largest that each parameter has been. It is zero for one that has a prior, or
    whose first guess was zero and so stated no size.
    """

    constraints: Constraints
    pace: Pace
    exactness: Scalar
    ridge: Scalar
    sizes: Float[Array, " p"]
    iterations: Int[Array, ""]
    code: Int[Array, ""]


class Search(NamedTuple):
    at: Trajectory
    costs: Costs
    multipliers: Float[Array, "time m"]
    history: Float[Array, " iterations"]
    state: State

    def penalty(self) -> Penalty:
        return Penalty(self.state.constraints.scale, self.multipliers)


class _Outlook(NamedTuple):
    """What a backward pass shows.

    `scaling` is the length of a unit step of each parameter, and `typical` the soft terms' misfit
    as a root mean square for one row. A pass that is `gauging` takes no step: it only sets the
    first penalty of the hard constraints.
    """

    state: State
    gauge: Gauge
    scaling: Float[Array, " p"]
    typical: Scalar
    gauging: Flag
    settled: Flag


def _sizes(problem: Problem, at: Trajectory) -> Float[Array, " p"]:
    if not any(problem.flat):
        return jnp.zeros_like(at.root)
    return jnp.where(np.array(problem.flat), magnitude(take(at.before[1], 0)), 0)


def _assess(
    problem: Problem, search: Search, policy: Policy, gauge_of: Callable[..., Gauge], rows: Scalar
) -> _Outlook:
    state, sizes = search.state, _sizes(problem, search.at)
    soft = search.costs.misfit()
    hard = jnp.sum((search.costs.violations / state.constraints.scale[None]) ** 2) / 2

    def assess() -> _Outlook:
        gauge = gauge_of(jnp.maximum(soft, 0) + hard, policy)
        information = jnp.maximum(state.pace.information, policy.root.information)
        largest = jnp.where(state.sizes > 0, jnp.maximum(state.sizes, sizes), 0)
        least = jnp.where(largest > 0, _OWN_SIZE * jnp.sqrt(2 * gauge.misfit) / largest, 0)
        gauging = jnp.any(policy.sizes >= 0) & (state.iterations == 0)
        gauging |= state.constraints.ill_gauged(policy) & (state.iterations < _GAUGING_ITERATIONS)
        return _Outlook(
            state=state._replace(pace=state.pace._replace(information=information), sizes=largest),
            gauge=gauge,
            scaling=jnp.maximum(jnp.sqrt(information), least),
            typical=jnp.sqrt(2 * jnp.maximum(soft, 0) / rows),
            gauging=gauging,
            settled=state.pace.settled(gauge) & search.at.feasible & ~gauging,
        )

    return loops.call(assess)


def _request(outlook: _Outlook, here: Surroundings, region: Region, rows: Scalar) -> Request:
    constraints, unknowns = outlook.state.constraints, rows * here.at.noise.shape[1]
    decisive = constraints.in_first_stage() | constraints.stiff(here.policy).all()
    return outlook.state.pace.request(outlook.gauge, region, outlook.settled, decisive, unknowns)


def _rules(outlook: _Outlook, here: Surroundings, line: Line) -> Rules:
    state, gauge, settled = outlook.state, outlook.gauge, outlook.settled
    # The first step goes no farther than the size of the first guess.
    own = jnp.sum((outlook.scaling * state.sizes) ** 2)
    first = here.at.feasible & jnp.isinf(state.pace.recent[-1, 0]) & (own > 0) & ~settled
    first &= state.constraints.in_first_stage()
    escaping = settled & line.exact
    return Rules(
        radius=jnp.where(line.exact, line.length, state.pace.radius),
        cautious_length=jnp.where(first, jnp.sqrt(own + 2 * here.policy.rows_decrease), jnp.inf),
        least_fall=jnp.where(escaping, gauge.target + gauge.rounding, -jnp.inf),
        correct=state.pace.confined & ~settled,
        once=settled & ~escaping,
        skip=outlook.gauging,
    )


def _conclude(
    outlook: _Outlook,
    here: Surroundings,
    region: Region,
    line: Line,
    trial: Trial,
    strained: Float[Array, "2 m"],
    max_iterations: int,
) -> tuple[State, Flag]:
    """The next state, and whether it begins a stage with new multipliers."""
    state, gauge, gauging, feasible = (
        outlook.state,
        outlook.gauge,
        outlook.gauging,
        here.at.feasible,
    )
    escaped = line.exact & trial.accepted
    failed_whole = ~trial.accepted & ~line.exact & (state.pace.radius >= region.full_length())
    unresolved = feasible & ~gauging & failed_whole & (gauge.decrease <= gauge.unresolved)
    settled = (outlook.settled & ~escaped) | unresolved

    pace = state.pace.after(gauge, region, line, trial, feasible)
    stage = tighten(state.constraints, strained, here.policy, outlook.typical)
    stiffened = settled & ~stage.met & ~stage.hopeless
    constraints = select(stiffened, stage.following, state.constraints)
    constraints = select(gauging, state.constraints.gauged(here.policy), constraints)
    fresh = Pace.fresh(state.sizes)._replace(newton=state.pace.newton)
    pace = select(gauging | stiffened, fresh, pace)

    code = jnp.int32(_RUNNING)
    for holds, cause in (  # The last that holds counts.
        (state.iterations + 1 >= max_iterations, Cause.NOT_CONVERGED),
        (pace.stalled(), Cause.STALLED),
        (settled & stage.hopeless, Cause.INFEASIBLE),
        (settled & stage.met, Cause.OK),
        (~jnp.isfinite(gauge.decrease + trial.fall), Cause.NOT_FINITE),
    ):
        code = jnp.where(holds, jnp.int32(cause), code)
    exactness = state.exactness + jnp.where(trial.tries == 1, _EXACTNESS_UP, -_EXACTNESS_DOWN)
    following = state._replace(
        constraints=constraints,
        pace=pace,
        exactness=jnp.where(feasible & (trial.accepted | settled), jnp.clip(exactness, 0, 1), 0),
        ridge=constraints.ridge(),
        iterations=state.iterations + 1,
        code=code,
    )
    return following, stiffened


def _recorded(search: Search, at: Trajectory, costs: Costs, policy: Policy) -> Array:
    """The history, with a new cost from this iteration to the end."""
    total = jnp.where(at.feasible, costs.total(), jnp.inf)
    # Without hard constraints the cost is known to have fallen, whatever its rounded sum says.
    total = jnp.where(jnp.any(policy.sizes >= 0), total, jnp.fmin(total, search.history[-1]))
    later = jnp.arange(len(search.history)) > search.state.iterations
    return jnp.where(later, total, search.history)


def minimise(problem: Problem, start: Trajectory, costs: Costs, solver: GaussNewton) -> Search:
    """Not differentiable: see `implicit`.

    The decisions go through `loops.call`, as XLA would compile a function for each small result.
    """
    dtype = problem.system.dtype
    rows = jnp.maximum(problem.rows.active.sum(dtype=dtype), 1)
    gauge_of = functools.partial(
        Gauge.of, tolerance=solver.tolerance.astype(dtype), rows=rows, first_misfit=costs.misfit()
    )

    def iterate(search: Search) -> Search:
        at, penalty, state = search.at, search.penalty(), search.state
        policy = problem.passes.backward(problem, at, penalty, state.exactness, state.ridge)
        outlook = _assess(problem, search, policy, gauge_of, rows)
        here = Surroundings(
            problem=problem,
            at=at,
            costs=search.costs,
            penalty=penalty,
            exactness=state.exactness,
            ridge=state.ridge,
            policy=policy,
            scaling=outlook.scaling if problem.origin[1] else None,
        )
        region, line = Region.of(policy, here.scaling), gauss_newton_line(here)
        if solver.exact_curvature and has_second_derivatives(
            problem, at, policy.rows.feedback, penalty
        ):
            line = propose(here, region, loops.call(lambda: _request(outlook, here, region, rows)))
        rules = loops.call(lambda: _rules(outlook, here, line))
        at, costs, trial = first_acceptable(here, region, line, rules)
        strained = strain(penalty, costs.violations)
        state, stiffened = loops.call(
            lambda: _conclude(outlook, here, region, line, trial, strained, solver.max_iterations)
        )
        multipliers = penalty.whiten(costs.violations) / penalty.scale[None]
        return Search(
            at=at,
            costs=costs,
            multipliers=jnp.where(stiffened, multipliers, search.multipliers),
            history=_recorded(search, at, costs, policy),
            state=state,
        )

    constraints = Constraints.of(jnp.ones(costs.violations.shape[1], dtype))
    first_cost = jnp.where(start.feasible, costs.total(), jnp.inf)
    first = Search(
        at=start,
        costs=costs,
        multipliers=jnp.zeros_like(costs.violations),
        history=jnp.full(solver.max_iterations + 1, first_cost),
        state=State(
            constraints=constraints,
            pace=Pace.fresh(start.root),
            exactness=jnp.zeros((), dtype),
            ridge=constraints.ridge(),
            sizes=_sizes(problem, start),
            iterations=jnp.int32(0),
            code=jnp.int32(_RUNNING),
        ),
    )
    return lax.while_loop(lambda search: search.state.code == _RUNNING, iterate, first)
