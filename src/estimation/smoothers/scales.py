"""Noise scales that are learned from the residuals, in rounds around the solver.

At the marginal likelihood's maximum, a noise's weighted squares add up to its redundancy: the
number of its components, less what the estimate has absorbed of them (Förstner 1979, MacKay 1992).
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core import loops
from ..core.data import Row
from ..core.factors import epsilon, ratio
from ..core.status import Cause
from ..core.system import TRANSITION, Joint, System, check_sensors
from ..core.trees import batched_like, stop_gradient, take
from . import quadratic
from .policy import Conditional
from .problem import Penalty, Problem, Trajectory
from .routes import Found, Route
from .starts import Beginning
from .sweeps import first_factor

LearnScales = bool | str | Iterable[str] | Mapping[str, ArrayLike]
# The least multiplier of each noise whose scale is learned; or True for all the sensors.
Floors = dict[str, Any] | bool
Logs = Float[Array, " noises"]

_MAX_ROUNDS = 100
# The scales have settled at the solver's tolerance, but never at a larger change than this.
_LOOSEST = 0.01
# A pull to the stated scale, in degrees of freedom per e-fold. It decides only where no data do.
_PULL = 1e-4
# With less redundancy than this in all, residuals are too often small by chance to lower a scale.
_LEAST_REDUNDANCY = 2.5
# Secant steps go at most this many times as far as a plain one, and at most one e-fold farther.
_MOST_AHEAD = 30.0


def as_floors(learn_scales: LearnScales) -> Floors:
    if isinstance(learn_scales, bool):
        return learn_scales
    if isinstance(learn_scales, Mapping):
        return {name: least * 1.0 for name, least in learn_scales.items()}
    return dict.fromkeys([learn_scales] if isinstance(learn_scales, str) else learn_scales, 0.0)


class Tally(NamedTuple):
    """Sums over the components of one noise."""

    squares: Float[Array, ""]
    components: Float[Array, ""]
    absorbed: Float[Array, ""]

    @classmethod
    def of(cls, used: Array, whitened: Array, weights: Array, variances: Array) -> "Tally":
        parts = (weights * whitened**2, jnp.ones_like(weights), weights * variances)
        return cls(*(jnp.where(used, part, 0).sum() for part in parts))


class Sums(NamedTuple):
    """`log_volume` is that of the posterior of the whitened noises."""

    tallies: dict[str, Tally]
    log_volume: Float[Array, ""]


def _sums(problem: Problem, at: Trajectory, penalty: Penalty, own: Bool[Array, " time"]) -> Sums:
    # Reweighted curvature, since Huber's own jumps, and the rounds could then never settle.
    system, reweighted = problem.system, jnp.zeros((), problem.system.dtype)
    policy = problem.passes.backward(problem, at, penalty, reweighted, epsilon(reweighted) ** 1.5)
    covs = problem.passes.covariances(problem, at, policy)

    def sensors(row: Row, state: Joint, cov: Array, multipliers: Array) -> dict[str, Tally]:
        seen = quadratic.measure(
            system, state, row, Penalty(penalty.scale, multipliers), reweighted
        )
        tallies, start = {}, 0
        for name, reading in seen.readings.items():
            slopes, values, weights = take(seen.terms, slice(start, start + len(reading.soft)))
            tallies[name] = Tally.of(
                reading.soft, values, weights, jnp.sum(slopes @ cov * slopes, 1)
            )
            start += len(reading.soft)
        return tallies

    def move(row: Row, before: Joint, cov: Array, whitened: Array, given: Conditional) -> Tally:
        noise = system.move(before, row)[1]
        used = functools.reduce(jnp.logical_or, [b.mask(len(whitened)) for b in noise.blocks])
        variances = jnp.triu(given.spread) ** 2 @ given.variances
        variances += jnp.sum(given.feedback @ cov * given.feedback, axis=1)
        return Tally.of(used & ~row.first, whitened, noise.weights(whitened**2), variances)

    rows = problem.rows._replace(active=problem.rows.active & own)
    log_volume = jnp.log(policy.root.conditional.variances).sum() / 2
    if at.noise.shape[1]:
        tallies = loops.map(lambda x: sensors(*x), (rows, at.after, covs, penalty.multipliers))
        first = first_factor(problem, at, policy).dense()
        inputs = (rows, at.before, jnp.concatenate([first[None], covs[:-1]]), at.noise, policy.rows)
        tallies[TRANSITION] = loops.map(lambda x: move(*x), inputs)
        log_volume += jnp.where(own[:, None], jnp.log(policy.rows.variances), 0).sum() / 2
    else:
        shared = take((at.after, covs), 0)
        tallies = loops.map(lambda x: sensors(x[0], *shared, x[1]), (rows, penalty.multipliers))
    return Sums(jax.tree.map(jnp.sum, tallies), log_volume)


class Learner(eqx.Module):
    """The noises whose scales are learned, and the least multiplier of each."""

    names: tuple[str, ...] = eqx.field(static=True)
    least: Float[Array, " noises"]

    @classmethod
    def of(cls, problem: Problem, floors: Floors) -> "Learner | None":
        if not floors:
            return None
        sensors, dtype = list(problem.sensor_sizes()), problem.system.dtype
        floors = floors if isinstance(floors, dict) else dict.fromkeys(sensors, 0.0)
        moves = any(np.size(leaf) for leaf in jax.tree.leaves(problem.origin[0]))
        check_sensors(floors, sensors + [TRANSITION] * moves)
        least = jnp.array(list(floors.values()), dtype)
        return cls(tuple(floors), jnp.maximum(least, epsilon(least) ** 0.75))

    def multipliers(self, logs: Logs) -> dict[str, Array]:
        return dict(zip(self.names, jnp.exp(logs), strict=True))

    def scaled(self, system: System, logs: Logs) -> System:
        return system.with_scales(self.multipliers(logs))

    def of_transition(self, logs: Logs) -> Float[Array, ""]:
        return jnp.where(np.array(self.names) == TRANSITION, logs, 0).sum()

    def correction(self, logs: Logs, sums: Sums) -> Logs:
        """The change of each log that the residuals ask for."""
        own = jax.tree.map(lambda *x: jnp.stack(x), *(sums.tallies[name] for name in self.names))
        redundancy = jnp.maximum(own.components - own.absorbed, 0)
        up, down = _PULL * jax.nn.softplus(-logs), _PULL * jax.nn.softplus(logs)
        asked = logs + jnp.log((own.squares + up) / (redundancy + down)) / 2
        in_all = sum(tally.components - tally.absorbed for tally in sums.tallies.values())
        least = jnp.where(in_all < _LEAST_REDUNDANCY, jnp.maximum(self.least, 1), self.least)
        return jnp.maximum(asked, jnp.log(least)) - logs


class Learned(NamedTuple):
    """`evidence` is minus the log of the marginal likelihood, up to a constant."""

    found: Found
    logs: Logs
    evidence: Float[Array, ""]
    settled: Bool[Array, ""]


class _Secant(NamedTuple):
    """Broyden's method. Plain corrections crawl where two noises can stand in for each other."""

    gain: Float[Array, "noises noises"]
    correction: Logs
    step: Logs

    def after(self, correction: Logs) -> "_Secant":
        foreseen, pulled = self.gain @ (self.correction - correction), self.step @ self.gain
        gain = self.gain + ratio(jnp.outer(self.step - foreseen, pulled), self.step @ foreseen)
        sound = (correction @ gain @ correction > 0) & (jnp.abs(gain).max() < _MOST_AHEAD**2)
        gain = jnp.where(sound, gain, jnp.eye(len(gain), dtype=gain.dtype))
        size, step = jnp.abs(correction).max(), gain @ correction
        longest = jnp.minimum(_MOST_AHEAD * size, size + 1)
        return _Secant(gain, correction, step * jnp.fmin(longest / jnp.abs(step).max(), 1))


class _Round(NamedTuple):
    beginning: Beginning
    logs: Logs
    secant: _Secant
    last: Learned
    number: Int[Array, ""]
    going: Bool[Array, ""]


def learn(route: Route, system: System, learner: Learner, beginning: Beginning) -> Learned:
    """Not differentiable: see `differentiable_logs`."""
    zeros = jnp.zeros_like(learner.least)
    tolerance = jnp.clip(route.solver.tolerance, 10 * epsilon(zeros) ** 0.5, _LOOSEST)

    def one_round(now: _Round) -> _Round:
        scaled = learner.scaled(system, now.logs)
        found = route.search(scaled, now.beginning)
        sums = route.total(scaled, found, False, _sums)
        secant = now.secant.after(learner.correction(now.logs, sums))
        logs = jnp.maximum(now.logs + secant.step, jnp.log(learner.least))
        settled = jnp.maximum(jnp.abs(secant.step), jnp.abs(secant.correction)).max() <= tolerance
        evidence = found.cost - sums.log_volume
        if TRANSITION in learner.names:
            evidence -= sums.tallies[TRANSITION].components * learner.of_transition(now.logs)
        shrink = jnp.exp(learner.of_transition(now.logs - logs))
        noise = found.at.noise
        if noise.shape[1]:
            noise *= jnp.where(route.rows.first, 1, shrink)[:, None]
        following = route.resume(
            learner.scaled(system, logs), found.at._replace(noise=noise), found.status
        )
        usable = found.status.ok & jnp.all(found.search.state.code != Cause.INFEASIBLE)
        return _Round(
            beginning=following,
            logs=logs,
            secant=secant._replace(step=logs - now.logs),
            last=Learned(found, now.logs, evidence, settled),
            number=now.number + 1,
            going=~settled & usable & jnp.isfinite(logs).all() & (now.number + 1 < _MAX_ROUNDS),
        )

    like = jax.eval_shape(lambda: route.search(learner.scaled(system, zeros), beginning))
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
    first = _Round(
        beginning=beginning,
        logs=zeros,
        secant=_Secant(jnp.eye(len(zeros), dtype=zeros.dtype), zeros, zeros),
        last=Learned(nothing, zeros, zeros.sum(), jnp.array(False)),
        number=jnp.int32(0),
        going=jnp.array(True),
    )
    return lax.while_loop(lambda now: now.going, one_round, first).last


def _follow(given: tuple[Route, System, Learner], learned: Learned, closes_over: bool) -> Logs:
    route, system, learner = given

    def correction(logs: Logs) -> Logs:
        sums = route.total(learner.scaled(system, logs), learned.found, closes_over, _sums)
        return learner.correction(logs, sums)

    def solve(slopes: Any, right: Logs) -> Logs:
        return jnp.linalg.inv(lax.map(slopes, jnp.eye(len(right), dtype=right.dtype)).T) @ right

    return lax.custom_root(correction, learned.logs, lambda _, known: known, solve)


def differentiable_logs(
    route: Route, system: System, learner: Learner, learned: Learned, closes_over: bool
) -> Logs:
    """The logs that were learned, as a function of the problem, as in `implicit`."""
    given = (route, system, learner)
    return _follow(given, learned, True) if closes_over else _follow_lazily(given, learned)


@eqx.filter_custom_jvp
def _follow_lazily(given: tuple[Route, System, Learner], learned: Learned) -> Logs:
    return batched_like(learned.logs, (given, learned))


@_follow_lazily.def_jvp
def _follow_lazily_jvp(primals: tuple[Any, Learned], tangents: tuple[Any, Any]) -> Any:
    given, learned = primals
    values, slopes = eqx.filter_jvp(
        lambda given: _follow(given, stop_gradient(learned), False), (given,), tangents[:1]
    )
    return batched_like(values, primals), slopes
