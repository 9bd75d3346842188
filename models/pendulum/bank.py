"""A bank of extended filters that follows changes of motion and noise, and leaves wrong branches.

Each member has its own prior on motion and learns its own noise levels. After every block of rows,
a member that trails the most likely one by more than a penalty takes over that one's estimate: a
Viterbi search over sequences of priors. The last members are scouts, which start afresh in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

import estimation as est
from estimation import native

from .model import Link
from .motion import Motion

BLOCK = 16
_SCOUTS = 2
Channels = dict[str, Any]
Priors = dict[str, est.Cost]


class Settings(NamedTuple):
    """Times are in seconds, penalties in nats, and noise in each sensor's unit."""

    # From rest to a jolt, then the scouts. Eight members fill two SIMD vectors.
    bandwidth: Any = np.r_[np.geomspace(1.3, 16, 6), 4, 12]
    speed: Any = np.r_[np.geomspace(0.05, 7, 6), 1.5, 3]
    penalty: Any = 8.0
    scout_penalty: Any = 60.0
    scout_warm_up: Any = 0.5
    scout_life: Any = 2.0
    hold: Any = 0.8
    gap: Any = 0.25
    first_noise: Any = 0.15
    noise_floor: Any = 0.003
    noise_memory: Any = 1.0
    largest_surprise: Any = 4.0
    # Linearisation errors persist over rows, so they count for more than white noise would.
    bend_factor: Any = 9.0
    temperature: Any = 2.0


class Rows(NamedTuple):
    dt: Any
    y: Channels
    u: dict[str, Any]


class Belief(NamedTuple):
    """An estimate, the prior and the noise behind it, and its penalised log likelihood."""

    motion: Motion
    cov: Any
    params: dict[str, Any]
    params_var: Any
    bandwidth: Any
    speed: Any
    variance: Channels
    score: Any


class Bank(NamedTuple):
    """Members are packed into vectors, because XLA's cost between blocks is per array."""

    members: Float[Array, "members packed"]
    scores: Float[Array, " members"]
    ages: Float[Array, " members"]
    restarts: Int[Array, ""]


class _Member(NamedTuple):
    """`variance` is the learned noise, and `bend` what linearising adds to it."""

    filter: est.FilterState
    log_likelihood: Float[Array, ""]
    variance: Channels
    bend: Channels
    rows: Float[Array, ""]
    age: Float[Array, ""]


class _Held(est.Model):
    """A link that uses `nominal` in place of its estimated parameters while `held`.

    Until a filter has found the motion, its linearisation errors would spoil them for good.
    """

    link: Link
    nominal: dict[str, Array]
    held: Any

    def initial(self) -> tuple[Motion, est.Cost]:
        return self.link.initial()

    def transition(self, x: Motion, u: Any, dt: Array) -> tuple[Motion, est.Cost]:
        return self.link.transition(x, u, dt)

    def observe(self, x: Motion, u: Any) -> dict[str, Any]:
        fields = {
            name: jnp.where(self.held, value, getattr(self.link, name))
            for name, value in self.nominal.items()
        }
        return est.set_fields(self.link, fields).observe(x, u)


def wrap(angle: Any) -> Any:
    """The same angle, within ±π."""
    return angle - 2 * np.pi * (angle / (2 * np.pi)).round()


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _bend(model: Link, x: Motion, cov: Array, u: dict[str, Array]) -> Channels:
    """The variance of each reading's second-order term in angle and rate."""
    point = jnp.stack(x[:2])

    def readings(flat: Array) -> Channels:
        angle, rate = flat.reshape(point.shape)
        return model.readings(x._replace(angle=angle, rate=rate), u)

    def variance(hessian: Array) -> Array:
        product = hessian @ cov[: point.size, : point.size]
        return jnp.einsum("...ij,...ji->...", product, product) / 2

    return jax.tree.map(variance, jax.jacfwd(jax.jacfwd(readings))(point.ravel()))


def _step(
    model: Link, settings: Settings, member: _Member, score: Array, row: Rows
) -> tuple[_Member, Belief]:
    """One member's row. `model.start` is added to the static tilt for its first guess."""
    lost = (member.rows == 0) | (row.dt > settings.gap)
    guess = wrap(jnp.nan_to_num(model.tilt(row.y, row.u)) + model.start)
    fields = {"start": jnp.where(member.rows == 0, guess, 0)}
    for name, variance in member.variance.items():
        bend = jnp.where(lost, 1, member.bend[name])
        fields[f"{name}.scale"] = jnp.sqrt(variance + settings.bend_factor * bend)
    names = [path.removeprefix("link.") for path in member.filter.priors]
    age = jnp.where(lost, 0, member.age + row.dt)
    nominal = {name: getattr(model, name) for name in names}
    held = _Held(est.set_fields(model, fields), nominal, age < settings.hold)
    state, result = est.step_filter(held, member.filter, *row, throw=False)

    # The noise moves until the whitened innovations have unit variance; quickly at first.
    gain = jnp.clip(row.dt / settings.noise_memory, 3 / (member.rows + 12), 0.25)
    variances = {}
    for name, variance in member.variance.items():
        surprise = result.whitened_innovations[name].reshape(variance.shape) ** 2
        change = gain * (jnp.minimum(surprise, settings.largest_surprise) - 1)
        change = jnp.where(jnp.isnan(surprise), 0, change)
        variances[name] = jnp.maximum(variance * (1 + change), settings.noise_floor**2)
    bends = _bend(model, result.mean, result.cov, row.u)
    bends = {name: bends[name] for name in variances}

    score += result.log_likelihood - member.log_likelihood
    score = jnp.where(result.status.ok & jnp.isfinite(score), score, -jnp.inf)
    params = {name: result.params[f"link.{name}"] for name in names}, jnp.diag(result.params_cov)
    return (
        _Member(state, result.log_likelihood, variances, bends, member.rows + 1, age),
        Belief(result.mean, result.cov, *params, model.bandwidth, model.speed, variances, score),
    )


def _merge(beliefs: Belief, temperature: Array) -> Belief:
    """One row's leader, moved to the mean of the mixture and widened by its spread."""
    leader = take(beliefs, 0)
    for index in range(1, len(beliefs.score)):
        other = take(beliefs, index)
        leader = jax.tree.map(partial(jnp.where, other.score > leader.score), other, leader)
    weights = jnp.exp((beliefs.score - leader.score) / temperature)
    weights /= weights.sum()
    gaps = jax.tree.map(lambda x, lead: x - lead[None], beliefs.motion, leader.motion)
    gaps = jnp.stack(gaps._replace(angle=wrap(gaps.angle)), axis=1).reshape(len(weights), -1)
    gaps = jnp.where(weights[:, None] > 0, gaps, 0)
    shift = weights @ gaps
    spread = (weights[:, None] * gaps).T @ gaps - jnp.outer(shift, shift)
    motion = jnp.stack(leader.motion)
    return leader._replace(
        motion=Motion(*motion + shift.reshape(motion.shape)), cov=leader.cov + spread
    )


def _regroup(bank: Bank, fresh: Array, settings: Settings) -> Bank:
    """Replace the members that have fallen behind, and one scout that has had its time."""
    members, scores, ages, restarts = bank
    index, best = np.arange(len(scores)), jnp.argmax(scores)
    scout = index >= len(index) - _SCOUTS
    floor = scores.max() - jnp.where(scout, settings.scout_penalty, settings.penalty)
    members = jnp.where((~scout & (scores < floor))[:, None], members[best], members)
    # A scout's score counts only once it has had time to settle.
    settling = scout & (ages < settings.scout_warm_up)
    scores = jnp.where(settling, scores, jnp.maximum(scores, floor))
    spent = scout & (ages >= settings.scout_life) & (index != best)
    spent &= index == jnp.argmax(spent)
    return Bank(
        jnp.where(spent[:, None], fresh, members),
        jnp.where(spent, -jnp.inf, scores),
        ages,
        (restarts + spent.any()) % 1024,
    )


def _fresh(
    model: Link, priors: Priors, settings: Settings, y: Channels
) -> tuple[Array, Callable[[Array], _Member]]:
    """A packed member that has seen nothing, and the function that unpacks one."""
    static = {f"link.{name}": prior for name, prior in priors.items()}
    state, zero = est.init_filter(_Held(model, {}, False), static=static), jnp.zeros(())
    variance = {name: jnp.full(value.shape, settings.first_noise**2) for name, value in y.items()}
    return ravel_pytree(_Member(state, zero, variance, variance, zero, zero))


@jax.jit
def begin(model: Link, priors: Priors, settings: Settings, y: Channels) -> Bank:
    """The bank before its first row. `y` is an example of one row's measurements."""
    count = len(settings.speed)
    members = jnp.tile(_fresh(model, priors, settings, y)[0], (count, 1))
    return Bank(members, jnp.zeros(count), jnp.zeros(count), jnp.int32(0))


@jax.jit
def sweep(
    model: Link, priors: Priors, settings: Settings, bank: Bank, rows: Rows, ends: Bool[Array, ""]
) -> tuple[Bank, Belief]:
    """Take in whole blocks of rows, or a part of one; `ends` says whether that completes it."""
    fresh, unpack = _fresh(model, priors, settings, take(rows.y, 0))
    unpack_belief: Any = None

    def run(bandwidth: Array, speed: Array, carry: tuple, offset: Array, rows: Rows) -> tuple:
        own = est.set_fields(model, {"bandwidth": bandwidth, "speed": speed, "start": offset})

        def step(carry: tuple[Array, Array, Array], row: Rows) -> tuple:
            nonlocal unpack_belief
            member, belief = _step(own, settings, unpack(carry[0]), carry[1], row)
            packed, unpack_belief = ravel_pytree(belief)
            return (ravel_pytree(member)[0], belief.score, member.age), packed

        return native.scan(step, carry, rows)

    def merge(_: None, packed: Array) -> tuple[None, Array]:
        return None, ravel_pytree(_merge(jax.vmap(unpack_belief)(packed), settings.temperature))[0]

    def block(bank: Bank, rows: Rows) -> tuple[Bank, Array]:
        # Every other scout starts away from the static tilt, by multiples of the golden angle.
        offset = jnp.where(bank.restarts % 2 == 0, 1.2 * bank.restarts, 0.0)
        (members, scores, ages), beliefs = jax.vmap(run, (0, 0, 0, None, None))(
            settings.bandwidth, settings.speed, bank[:3], offset, rows
        )
        bank = Bank(members, scores, ages, bank.restarts)
        bank = jax.tree.map(partial(jnp.where, ends), _regroup(bank, fresh, settings), bank)
        return bank, native.scan(merge, None, beliefs.swapaxes(0, 1))[1]

    count = len(rows.dt)
    blocks = jax.tree.map(lambda x: x.reshape(-1, min(BLOCK, count), *x.shape[1:]), rows)
    bank, beliefs = lax.scan(block, bank, blocks)
    return bank, jax.vmap(unpack_belief)(beliefs.reshape(count, -1))
