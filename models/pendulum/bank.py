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
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
Channels = dict[str, Any]
Priors = dict[str, est.Cost]


class _Guess(NamedTuple):
    """How a member starts, and how far it distrusts its own linearisation.

    Its first angle is `tilt` times the static tilt, plus `turn`, within `width`. `spin` is the sign
    of a first rate that would explain the radial reading. Linearisation errors persist over rows,
    so they count `caution` times their variance.
    """

    tilt: Any = 0.0
    turn: Any = 0.0
    spin: Any = 0.0
    width: Any = 0.6
    caution: Any = 9.0


# Static tilt has the wrong sign on a hanging link that swings fast, so some start from zero. Small
# swings are found by a bold filter, and large ones by a cautious one.
_STATIC, _LEVEL, _BOLD = _Guess(tilt=1, caution=6), _Guess(caution=6), _Guess(width=0.2, caution=1.5)
_FIRST = [_STATIC, _LEVEL, _STATIC, _LEVEL, _STATIC, _LEVEL, _BOLD, _BOLD]
_LATER = [
    _Guess(tilt=1),
    _BOLD,
    _Guess(turn=1, spin=1),
    _Guess(),
    _Guess(turn=1, spin=-1),
    _Guess(tilt=1, turn=1),
    _BOLD,
]


class Settings(NamedTuple):
    """Times are in seconds, penalties in nats, and noise in each sensor's unit."""

    # From rest to a jolt, then the scouts. Eight members fill two SIMD vectors.
    bandwidth: Any = np.r_[np.geomspace(1.3, 16, 6), 4, 12]
    speed: Any = np.r_[np.geomspace(0.05, 7, 6), 1.5, 3]
    penalty: Any = 8.0
    scout_penalty: Any = 40.0
    scout_warm_up: Any = 0.5
    scout_trial: Any = 0.75
    scout_life: Any = 3.0
    hold: Any = 0.8
    gap: Any = 0.25
    first_noise: Any = 0.15
    noise_floor: Any = 0.003
    noise_memory: Any = 0.4
    first_surprise: Any = 2.5
    largest_surprise: Any = 16.0
    dof: Any = 10.0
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
    guesses: Float[Array, "members 5"]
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
    model: Link, settings: Settings, guess: _Guess, member: _Member, score: Array, row: Rows
) -> tuple[_Member, Belief]:
    lost = (member.rows == 0) | (row.dt > settings.gap)
    start = {
        "start": wrap(guess.tilt * model.tilt(row.y, row.u) + guess.turn),
        "start_std": guess.width,
        "start_rate": guess.spin * jnp.sqrt(jnp.abs(row.y["radial"] / model.radius)),
    }
    fields = {name: jnp.where(member.rows == 0, jnp.nan_to_num(x), 0) for name, x in start.items()}
    for name, variance in member.variance.items():
        bend = jnp.where(lost, 1, member.bend[name])
        fields[f"{name}.scale"] = jnp.sqrt(variance + guess.caution * bend)
    names = [path.removeprefix("link.") for path in member.filter.priors]
    age = jnp.where(lost, 0, member.age + row.dt)
    nominal = {name: getattr(model, name) for name in names}
    held = _Held(est.set_fields(model, fields), nominal, age < settings.hold)
    state, result = est.step_filter(held, member.filter, *row, throw=False)

    # The noise moves until the whitened innovations have unit variance; quickly at first.
    gain = jnp.clip(row.dt / settings.noise_memory, 3 / (member.rows + 12), 0.25)
    largest = jnp.where(held.held, settings.first_surprise, settings.largest_surprise)
    variances, squares = {}, []
    for name, variance in member.variance.items():
        surprise = result.whitened_innovations[name].reshape(variance.shape) ** 2
        change = jnp.nan_to_num(gain * (jnp.minimum(surprise, largest) - 1))
        variances[name] = jnp.maximum(variance * (1 + change), settings.noise_floor**2)
        if isinstance(getattr(model, name), est.Gaussian):
            squares.append(jnp.nansum(surprise))
    bends = _bend(model, result.mean, result.cov, row.u)
    bends = {name: bends[name] for name in variances}

    # Scores have heavy tails, or a burst of vibration would hand the lead to a filter that is lost.
    square = sum(squares)
    score += square / 2 - (settings.dof + 2) / 2 * jnp.log1p(square / settings.dof)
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
    members, scores, ages, guesses, restarts = bank
    index, best = np.arange(len(scores)), jnp.argmax(scores)
    scout = index >= len(index) - _SCOUTS
    floor = scores.max() - jnp.where(scout, settings.scout_penalty, settings.penalty)
    members = jnp.where((~scout & (scores < floor))[:, None], members[best], members)
    # A scout's score counts only once it has had time to settle.
    settling = scout & (ages < settings.scout_warm_up)
    scores = jnp.where(settling, scores, jnp.maximum(scores, floor))
    life = jnp.where(scores <= floor, settings.scout_trial, settings.scout_life)
    spent = scout & (ages >= life) & (index != best)
    spent &= index == jnp.argmax(spent)
    guess = jnp.array(_LATER, float)[restarts % len(_LATER)].at[1].multiply(_GOLDEN_ANGLE * restarts)
    return Bank(
        jnp.where(spent[:, None], fresh, members),
        jnp.where(spent, -jnp.inf, scores),
        ages,
        jnp.where(spent[:, None], guess, guesses),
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


@est.cached_jit
def begin(model: Link, priors: Priors, settings: Settings, y: Channels) -> Bank:
    """The bank before its first row. `y` is an example of one row's measurements."""
    count = len(settings.speed)
    members = jnp.tile(_fresh(model, priors, settings, y)[0], (count, 1))
    return Bank(members, jnp.zeros(count), jnp.zeros(count), jnp.array(_FIRST, float), jnp.int32(0))


@est.cached_jit
def sweep(
    model: Link, priors: Priors, settings: Settings, bank: Bank, rows: Rows, ends: Bool[Array, ""]
) -> tuple[Bank, Belief]:
    """Take in whole blocks of rows, or a part of one; `ends` says whether that completes it."""
    fresh, unpack = _fresh(model, priors, settings, take(rows.y, 0))
    unpack_belief: Any = None

    def run(bandwidth: Array, speed: Array, guess: Array, carry: tuple, rows: Rows) -> tuple:
        own = est.set_fields(model, {"bandwidth": bandwidth, "speed": speed})

        def step(carry: tuple[Array, Array, Array], row: Rows) -> tuple:
            nonlocal unpack_belief
            member, belief = _step(own, settings, _Guess(*guess), unpack(carry[0]), carry[1], row)
            packed, unpack_belief = ravel_pytree(belief)
            return (ravel_pytree(member)[0], belief.score, member.age), packed

        return native.scan(step, carry, rows)

    def merge(_: None, packed: Array) -> tuple[None, Array]:
        return None, ravel_pytree(_merge(jax.vmap(unpack_belief)(packed), settings.temperature))[0]

    def block(bank: Bank, rows: Rows) -> tuple[Bank, Array]:
        (members, scores, ages), beliefs = jax.vmap(run, (0, 0, 0, 0, None))(
            settings.bandwidth, settings.speed, bank.guesses, bank[:3], rows
        )
        bank = bank._replace(members=members, scores=scores, ages=ages)
        bank = jax.tree.map(partial(jnp.where, ends), _regroup(bank, fresh, settings), bank)
        return bank, native.scan(merge, None, beliefs.swapaxes(0, 1))[1]

    count = len(rows.dt)
    blocks = jax.tree.map(lambda x: x.reshape(-1, min(BLOCK, count), *x.shape[1:]), rows)
    bank, beliefs = lax.scan(block, bank, blocks)
    return bank, jax.vmap(unpack_belief)(beliefs.reshape(count, -1))
