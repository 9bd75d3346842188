"""The decisions of one iteration: after its backward pass, before its trials, and after them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core import loops
from ..core.manifolds import magnitude
from ..core.status import Cause
from ..core.trees import select, take
from .constraints import Constraints, tighten
from .curvature import Scalar
from .pace import Flag, Gauge, Pace
from .policy import Policy
from .problem import Costs, Penalty, Problem, Trajectory
from .proposals import Request
from .region import Region
from .trials import Line, Rules, Surroundings, Trial

RUNNING = -1
# Robust costs move from reweighting to their own curvature in three good steps, and back in two.
_EXACTNESS_UP, _EXACTNESS_DOWN = 0.34, 0.5
# Changing a parameter by its own size counts as at least this share of the whole residual. One
# that has little effect for now would otherwise run off to where it has none.
_OWN_SIZE = 0.3
# After these the penalty of the hard constraints only stiffens, so that the iterations must end.
_GAUGING_ITERATIONS = 30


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


class Outlook(NamedTuple):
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


def parameter_sizes(problem: Problem, at: Trajectory) -> Float[Array, " p"]:
    if not any(problem.flat):
        return jnp.zeros_like(at.root)
    return jnp.where(np.array(problem.flat), magnitude(take(at.before[1], 0)), 0)


def assess(
    problem: Problem, search: Search, policy: Policy, gauge_of: Callable[..., Gauge], rows: Scalar
) -> Outlook:
    state, sizes = search.state, parameter_sizes(problem, search.at)
    soft = search.costs.misfit()
    hard = jnp.sum((search.costs.violations / state.constraints.scale[None]) ** 2) / 2

    def judge() -> Outlook:
        gauge = gauge_of(jnp.maximum(soft, 0) + hard, policy)
        information = jnp.maximum(state.pace.information, policy.root.information)
        largest = jnp.where(state.sizes > 0, jnp.maximum(state.sizes, sizes), 0)
        least = jnp.where(largest > 0, _OWN_SIZE * jnp.sqrt(2 * gauge.misfit) / largest, 0)
        gauging = policy.has_hard() & (state.iterations == 0)
        gauging |= state.constraints.ill_gauged(policy) & (state.iterations < _GAUGING_ITERATIONS)
        return Outlook(
            state=state._replace(pace=state.pace._replace(information=information), sizes=largest),
            gauge=gauge,
            scaling=jnp.maximum(jnp.sqrt(information), least),
            typical=jnp.sqrt(2 * jnp.maximum(soft, 0) / rows),
            gauging=gauging,
            settled=state.pace.settled(gauge) & search.at.feasible & ~gauging,
        )

    return loops.call(judge)


def request_for(outlook: Outlook, here: Surroundings, region: Region, rows: Scalar) -> Request:
    constraints, unknowns = outlook.state.constraints, rows * here.at.noise.shape[1]
    decisive = constraints.in_first_stage() | constraints.stiff(here.policy).all()
    return outlook.state.pace.request(outlook.gauge, region, outlook.settled, decisive, unknowns)


def rules_for(outlook: Outlook, here: Surroundings, line: Line) -> Rules:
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
        faint=gauge.faint > gauge.unresolved,
    )


def conclude(
    outlook: Outlook,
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
    unresolved = feasible & ~gauging & failed_whole & (gauge.decrease <= gauge.excused(trial))
    settled = (outlook.settled & ~escaped) | unresolved

    pace = state.pace.after(gauge, region, line, trial, feasible)
    stage = tighten(state.constraints, strained, here.policy, outlook.typical)
    stiffened = settled & ~stage.met & ~stage.hopeless
    constraints = select(stiffened, stage.following, state.constraints)
    constraints = select(gauging, state.constraints.gauged(here.policy), constraints)
    fresh = Pace.fresh(state.sizes)._replace(newton=state.pace.newton)
    pace = select(gauging | stiffened, fresh, pace)

    code = jnp.int32(RUNNING)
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
