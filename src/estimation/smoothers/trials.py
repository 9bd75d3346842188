"""Try ever shorter steps from one iterate, until the cost falls as its model says it should."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..core import loops
from ..core.factors import epsilon
from ..core.trees import select
from .curvature import Scalar
from .policy import Conditional, Policy
from .problem import Costs, Penalty, Problem, Trajectory, only_if
from .region import Region, Step

# A step is judged by its ratio: the fall in cost over the fall that its model predicts.
_ACCEPTABLE, _POOR, _GOOD = 1e-3, 0.25, 0.75
_SHRINK, _GROW = 0.4, 2.0
# A step beyond the cautious length needs a ratio this near to 1, as on a linear problem.
_NEARLY_LINEAR = 1e-3
# The trials end once they predict less than this share of the first one's fall.
_SMALLEST_SHARE = 1e-6
_MAX_TRIALS = 80
# The rounding error of a term of the cost, generously, in units of its last place.
_ROUNDING = 40
# A correction of the parameters is at most this share of the step that it corrects.
_LONGEST_CORRECTION = 0.25


class Surroundings(NamedTuple):
    """An iterate, the backward pass there, and what that pass was given."""

    problem: Problem
    at: Trajectory
    costs: Costs
    penalty: Penalty
    exactness: Scalar
    ridge: Scalar
    policy: Policy
    scaling: Float[Array, " p"] | None

    def fall_to(self, new: Costs) -> Float[Array, "2"]:
        """How much lower the merit of other costs is, and the squared size of the changed terms."""
        old, penalty = self.costs, self.penalty
        penalties = penalty.terms(old.violations) - penalty.terms(new.violations)
        # Whole sums, as XLA is slow to sum along a short axis.
        fall = jnp.sum(old.root - new.root) + jnp.sum(old.rows - new.rows) + jnp.sum(penalties)
        changed = jnp.sum(jnp.where(old.rows == new.rows, 0, old.rows**2)) + old.root[0] ** 2
        return jnp.stack([fall, changed])


class Line(NamedTuple):
    """The steps to try. Unless it is `exact`, the root's is only added to the region's own.

    The share t of an exact line should lower the cost by slope t - bend t²/2; `solved` says that
    its end is the minimum of the exact quadratic model.
    """

    root: Float[Array, " p"]
    rows: Float[Array, "time n"]
    exact: Bool[Array, ""]
    solved: Bool[Array, ""]
    nudged: Bool[Array, ""]
    slope: Scalar
    bend: Scalar
    gauss_newton_bend: Scalar
    length: Scalar

    def step(self, plain: Step, radius: Scalar) -> Step:
        """The step for a radius, at which `plain` is the region's own."""
        share = jnp.minimum(radius / self.length, 1)
        exact = plain._replace(
            root=share * self.root,
            share=share,
            length=share * self.length,
            fall=share * (self.slope - share * self.bend / 2),
        )
        return select(self.exact, exact, plain._replace(root=plain.root + plain.share * self.root))


class Rules(NamedTuple):
    """`least_fall` is the smallest worth having; minus infinity lets rounding through.

    `correct` allows `_corrected`, `once` only one trial, and `skip` none. `faint` says that
    the cost is too small to judge by, so that it matters whether the steps are slight.
    """

    radius: Scalar
    cautious_length: Scalar
    least_fall: Scalar
    correct: Bool[Array, ""]
    once: Bool[Array, ""]
    skip: Bool[Array, ""]
    faint: Bool[Array, ""]


class Trial(NamedTuple):
    """The last step tried, the `fall` that it gave, and the `radius` for the next.

    `in_valley` says that a correction made a poor step good, and `slight` that no step tried moved
    the states or the parameters much beyond rounding.
    """

    step: Step
    fall: Scalar
    first_prediction: Scalar
    radius: Scalar
    tries: Int[Array, ""]
    accepted: Bool[Array, ""]
    in_valley: Bool[Array, ""]
    slight: Bool[Array, ""]
    over: Bool[Array, ""]


def _without(conditional: Conditional, whitened: Array) -> Conditional:
    """The conditional, with some standard normal coordinates taken off its step."""
    return conditional._replace(
        offset=conditional.offset - conditional.displace(whitened),
        pull=conditional.pull - whitened * jnp.sqrt(conditional.variances),
    )


def _corrected(here: Surroundings, step: Step, reached: Trajectory) -> tuple[Trajectory, Costs]:
    """Step back to the floor of a curved valley, which a straight step has left.

    The correction undoes the part of the new gradient that the linear model did not foresee.
    """
    problem = here.problem
    policy = problem.passes.backward(problem, reached, here.penalty, here.exactness, here.ridge)
    rows = _without(policy.rows, (1 - step.share) * here.policy.rows.whitened_offset())
    root = policy.root._replace(conditional=_without(policy.root.conditional, step.left))
    root_step = root.conditional.offset
    if here.scaling is not None:
        alone = policy._replace(root=root, rows_decrease=jnp.zeros_like(step.share))
        region = Region.of(alone, jnp.maximum(here.scaling, jnp.sqrt(root.information)))
        root_step = region.step(_LONGEST_CORRECTION * step.length, step.damping).root
    one = jnp.ones_like(step.share)
    return problem.passes.forward(problem, reached, rows.feedback, root_step, rows.offset, one)


def _planned(last: Trial, plain: Step, line: Line, rules: Rules) -> Trial:
    """The next trial. Once they are `over`, a step of zero leads back to the start."""
    step = line.step(plain, last.radius)
    first = jnp.where(last.tries == 0, step.fall, last.first_prediction)
    worthwhile = step.fall > jnp.maximum(_SMALLEST_SHARE * first, rules.least_fall)
    over = (last.tries > 0) & (~worthwhile | rules.once | (last.tries >= _MAX_TRIALS))
    step = step._replace(root=jnp.where(over, 0, step.root), share=jnp.where(over, 0, step.share))
    return last._replace(step=step, first_prediction=first, tries=last.tries + 1, over=over)


def _judged(
    trial: Trial,
    here: Surroundings,
    rules: Rules,
    change: Float[Array, "2"],
    curved: Bool[Array, ""],
) -> Trial:
    step, fall = trial.step, change[0]
    rounding = here.policy.cost_rounding + _ROUNDING * epsilon(fall) * jnp.sqrt(change[1])
    ratio = (fall + rounding) / (step.fall + rounding)
    # A shortened step that only rounding lets through is no progress.
    least = jnp.where(trial.tries > 1, jnp.maximum(rules.least_fall, 0), rules.least_fall)
    accepted = (fall + rounding >= _ACCEPTABLE * step.fall) & (fall > least)
    accepted &= ~(step.length > rules.cautious_length) | (jnp.abs(ratio - 1) <= _NEARLY_LINEAR)
    # From a start that is no possible trajectory, any step to a finite cost will do.
    accepted = jnp.where(here.at.feasible, accepted, jnp.isfinite(fall)) & ~trial.over
    grown = jnp.where(ratio > _GOOD, jnp.maximum(trial.radius, _GROW * step.length), trial.radius)
    shrunk = jnp.minimum(_SHRINK * step.length, rules.cautious_length)
    radius = jnp.where(accepted & ~(ratio < _POOR), grown, shrunk)
    return trial._replace(
        fall=fall,
        radius=radius,
        in_valley=curved & (ratio > _GOOD),
        accepted=accepted,
        over=accepted | trial.over,
    )


def _is_slight(old: Trajectory, new: Trajectory) -> Bool[Array, ""]:
    def barely_moved(before: Array, after: Array) -> Array:
        allowed = epsilon(before) ** 0.25 * jnp.maximum(jnp.abs(before), 1)
        return jnp.all(jnp.abs(after - before) <= allowed)

    return jnp.array(jax.tree.leaves(jax.tree.map(barely_moved, old.after, new.after))).all()


def first_acceptable(
    here: Surroundings, region: Region, line: Line, rules: Rules
) -> tuple[Trajectory, Costs, Trial]:
    """Where the first acceptable step leads; without one, the start."""
    problem, feedback = here.problem, here.policy.rows.feedback

    def attempt(last: tuple[Trajectory, Costs, Trial]) -> tuple[Trajectory, Costs, Trial]:
        plain = region.step(last[2].radius)
        trial = loops.call(lambda: _planned(last[2], plain, line, rules))
        step = trial.step
        at, costs = problem.passes.forward(
            problem, here.at, feedback, step.root, line.rows, step.share
        )
        change = here.fall_to(costs)
        slight = lax.cond(trial.slight, lambda: _is_slight(here.at, at), lambda: trial.slight)
        trial = trial._replace(slight=slight)

        def improved(straight: tuple[Trajectory, Costs, Array]) -> tuple[Trajectory, Costs, Array]:
            new_at, new_costs = _corrected(here, step, straight[0])
            new_change = here.fall_to(new_costs)
            return select(new_change[0] > straight[2][0], (new_at, new_costs, new_change), straight)

        short = jnp.isfinite(change[0]) & (
            change[0] + here.policy.cost_rounding < _GOOD * step.fall
        )
        curved = rules.correct & ~line.exact & ~trial.over & short
        best = only_if(curved, improved, (at, costs, change))
        return *best[:2], loops.call(lambda: _judged(trial, here, rules, best[2], curved))

    zero, root = jnp.zeros_like(rules.radius), jnp.zeros_like(line.root)
    untried = Trial(
        step=Step(root=root, share=zero, length=zero, fall=zero, damping=zero, left=root),
        fall=zero,
        first_prediction=zero,
        radius=rules.radius,
        tries=jnp.int32(0),
        accepted=jnp.array(False),
        in_valley=jnp.array(False),
        slight=rules.faint,
        over=rules.skip,
    )
    return lax.while_loop(lambda last: ~last[2].over, attempt, (here.at, here.costs, untried))
