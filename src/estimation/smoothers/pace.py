"""How the iterations are going: whether they have settled, and what kind of step suits next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.factors import epsilon
from .curvature import Scalar
from .policy import Policy
from .proposals import Request
from .region import Region
from .trials import Line, Trial

Flag = Bool[Array, ""]

# Gauss-Newton crawls if, over this many steps, it keeps these shares of its decrease and misfit.
_CRAWL_STEPS, _CRAWL_DECREASE, _CRAWL_MISFIT = 4, 0.1, 0.9
# Along a curved valley Newton's steps are the slower ones, so there the misfit must all but stand.
_VALLEY_MISFIT = 0.999
# Where no step lowers the cost, the predicted fall may still be this, times the variance.
_UNRESOLVED = 1e-3
# A nudge moves each coordinate by this many times the longest step that counts as converged. It
# is added only to a step that is this many times longer than itself.
_NUDGE, _NUDGE_CARRIER = 10, 5
# After a failure come a whole reweighted step, which never overshoots a robust cost, and Newton's.
_FAILURES_BEFORE_NEWTON = 2


class Gauge(NamedTuple):
    """The sizes by which an iterate is judged, in units of the cost.

    `decrease` is the fall that the whole, undamped step predicts. It is converged below `target`,
    and below `unresolved` if no step can realise it. `variance` is the residuals' own, up to 1,
    in units of the stated one: with it, a scale that is stated too large loosens neither.
    On perfect data the model's own rounding is all that is left, so a `faint` fall is excused too,
    but only if its step moves nothing.
    """

    decrease: Scalar
    misfit: Scalar
    variance: Scalar
    target: Scalar
    unresolved: Scalar
    faint: Scalar
    rounding: Scalar

    @classmethod
    def of(
        cls, misfit: Scalar, policy: Policy, tolerance: Scalar, rows: Scalar, first_misfit: Scalar
    ) -> "Gauge":
        eps = epsilon(rows)
        variance = jnp.minimum(2 * misfit / rows, 1)
        # The second term ends the approach to a perfect fit at zero, where nothing ever rounds.
        floor = jnp.maximum(policy.step_rounding, eps**4 * jnp.minimum(first_misfit, 1))
        rounding = policy.cost_rounding + 10 * eps * misfit / jnp.sqrt(rows)
        return cls(
            decrease=policy.decrease(),
            misfit=misfit,
            variance=variance,
            target=jnp.maximum(tolerance**2 * variance * rows / 2, floor),
            unresolved=jnp.maximum(_UNRESOLVED * variance, 100 * rounding),
            faint=eps * rows,
            rounding=rounding,
        )

    def excused(self, trial: Trial) -> Scalar:
        """The predicted fall that may stay unrealised."""
        return jnp.where(trial.slight, jnp.maximum(self.unresolved, self.faint), self.unresolved)


class Pace(NamedTuple):
    """What the steps under one penalty have shown.

    `information` is the most that each parameter has had. `recent` holds the decrease and the
    misfit before each of the last few steps. `stationary` says that Newton's step has vanished,
    which Gauss-Newton's need not where the Jacobian is singular.
    """

    radius: Scalar
    information: Float[Array, " p"]
    recent: Float[Array, "steps 2"]
    steps: Int[Array, ""]
    failures: Int[Array, ""]
    confined: Flag
    newton: Flag
    nudged: Flag
    stationary: Flag

    @classmethod
    def fresh(cls, root: Float[Array, " p"]) -> "Pace":
        no, unknown = jnp.array(False), jnp.full((_CRAWL_STEPS, 2), jnp.inf, root.dtype)
        return cls(
            radius=unknown[0, 0],
            information=jnp.zeros_like(root),
            recent=unknown,
            steps=jnp.int32(0),
            failures=jnp.int32(0),
            confined=no,
            newton=no,
            nudged=no,
            stationary=no,
        )

    def settled(self, gauge: Gauge) -> Flag:
        in_noise = (gauge.decrease <= gauge.rounding) & (gauge.decrease >= self.recent[-1, 0])
        return (gauge.decrease <= gauge.target) | in_noise | self.stationary

    def stalled(self) -> Flag:
        return self.failures > _FAILURES_BEFORE_NEWTON

    def request(
        self, gauge: Gauge, region: Region, settled: Flag, decisive: Flag, unknowns: Scalar
    ) -> Request:
        """`decisive` says whether to make sure of a settled point. `unknowns` counts the noises,
        and is zero where a search of the curvature is always cheap."""
        newton = self.newton & ~settled
        probe = settled & decisive & ~self.nudged
        nudge_size = _NUDGE * jnp.sqrt(2 * gauge.target)
        # A linear model has settled by its second step, and so needs no third.
        nudge = (self.steps == 1) & (unknowns > 0) & ~newton & ~settled
        nudge &= 2 * gauge.decrease > unknowns * (_NUDGE_CARRIER * nudge_size) ** 2
        radius = jnp.where(jnp.isinf(self.radius), 2 * region.full_length(), self.radius)
        way_out = jnp.maximum(gauge.variance, 100 * (gauge.target + gauge.rounding))
        size = jnp.where(newton, radius, jnp.where(probe, way_out, nudge_size))
        return Request(newton=newton, probe=probe, nudge=nudge, size=size)

    def after(
        self, gauge: Gauge, region: Region, line: Line, trial: Trial, measured: Flag
    ) -> "Pace":
        """`measured` is false for the step that first makes a possible trajectory."""
        now = jnp.stack([gauge.decrease, gauge.misfit])
        crawling = gauge.decrease > _CRAWL_DECREASE * self.recent[0, 0]
        kept = jnp.where(trial.in_valley, _VALLEY_MISFIT, _CRAWL_MISFIT)
        crawling &= gauge.misfit > kept * self.recent[0, 1]
        # Newton's steps go on while their model predicts the fall better than Gauss-Newton's.
        share = trial.step.share
        plain_fall = share * (line.slope - share * line.gauss_newton_bend / 2)
        better = jnp.abs(trial.fall - trial.step.fall) <= jnp.abs(trial.fall - plain_fall)
        failures = jnp.where(trial.accepted, 0, self.failures + 1)
        newton = jnp.where(line.exact, better, crawling)
        # Gauss-Newton gets a fresh hearing after Newton's steps.
        earlier = jnp.where(line.exact, jnp.inf, self.recent[1:])

        # Newton's step also gains nothing on a plateau, but there it is long.
        stationary = line.solved & (line.slope / 2 <= gauge.target)
        stationary &= region.downhill**2 @ (1 / region.metric) / 2 <= gauge.target
        stationary &= line.length**2 <= gauge.excused(trial)
        return self._replace(
            radius=jnp.where(trial.accepted & measured, trial.radius, jnp.inf),
            recent=jnp.concatenate([earlier, jnp.where(measured, now, jnp.inf)[None]]),
            steps=self.steps + 1,
            failures=failures,
            confined=(trial.tries > 1) | (share < 1),
            newton=jnp.where(trial.accepted, newton, failures == _FAILURES_BEFORE_NEWTON),
            nudged=self.nudged | line.nudged,
            stationary=stationary,
        )
