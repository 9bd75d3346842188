"""A bank of extended filters that follows changes of motion and noise, and leaves wrong branches.

Each member has its own prior on motion and learns its own noise levels. After every block of rows,
a member that trails the most likely one by more than a penalty takes over that one's estimate: a
Viterbi search over sequences of priors. The last members are scouts, which start afresh in turn.
"""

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

from . import history
from .member import (
    Belief,
    Channels,
    Guess,
    Priors,
    Rows,
    advance,
    fresh_member,
    start_fields,
    take,
    wrap,
)
from .model import Link
from .motion import Motion

BLOCK = 16
# These constants were tuned on simulated sines and spins, and checked on real swings.
# The members' priors, from rest to a jolt, and then the scouts'. Eight fill whole SIMD vectors.
_BANDWIDTHS = np.array([1.2, 2.8, 4, 8, 12, 4, 3.3, 10])
_SPEEDS = np.array([0.06, 0.3, 0.9, 2.5, 8, 0.8, 0.45, 1.7])
_IS_SCOUT = np.arange(8) >= 5
# In nats.
_PENALTY, _SCOUT_PENALTY, _TEMPERATURE = 16.0, 35.0, 5.0
# In seconds. No member is replaced before the first; a scout is judged after its warm-up.
_PATIENCE, _SCOUT_WARM_UP, _SCOUT_TRIAL, _SCOUT_LIFE = 0.6, 0.15, 0.3, 1.0
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))

# Static tilt has the wrong sign on a hanging link that swings fast, so some start from zero. Small
# swings are found by a bold filter, and large ones by a cautious one.
_STATIC, _LEVEL, _BOLD = Guess(tilt=1), Guess(), Guess(width=0.1, caution=1.2)
_MIRROR = _BOLD._replace(mirror=1)
_FIRST = [_STATIC, _LEVEL, _STATIC, _LEVEL, _STATIC, _LEVEL, _BOLD, _BOLD]
_NEAR, _FORWARD, _BACK = Guess(tilt=1, width=0.1), Guess(turn=1, spin=1), Guess(turn=1, spin=-1)
_LATER = [_NEAR, _BOLD, _MIRROR, _STATIC, _BOLD, _NEAR, _FORWARD, _MIRROR, _BOLD, _NEAR, _BACK]


class Bank(NamedTuple):
    """Members are packed into vectors, because XLA's cost between blocks is per array."""

    members: Float[Array, "members packed"]
    scores: Float[Array, " members"]
    ages: Float[Array, " members"]
    guesses: Float[Array, "members 6"]
    restarts: Int[Array, ""]
    latest: Float[Array, "4 ..."]
    history: Float[Array, " readings"]


def _merge(beliefs: Belief) -> Belief:
    """One row's leader, moved to the mean of the mixture and widened by its spread."""
    leader = take(beliefs, 0)
    for index in range(1, len(beliefs.score)):
        other = take(beliefs, index)
        leader = jax.tree.map(partial(jnp.where, other.score > leader.score), other, leader)
    weights = jnp.exp((beliefs.score - leader.score) / _TEMPERATURE)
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


def _regroup(bank: Bank, fresh: Array) -> Bank:
    """Replace the members that have fallen behind, and one scout that has had its time."""
    members, scores, ages, guesses, restarts = bank[:5]
    index, best = np.arange(len(scores)), jnp.argmax(scores)
    floor = scores.max() - np.where(_IS_SCOUT, _SCOUT_PENALTY, _PENALTY)
    settled = ages >= np.where(_IS_SCOUT, _SCOUT_WARM_UP, _PATIENCE)
    members = jnp.where((settled & ~_IS_SCOUT & (scores < floor))[:, None], members[best], members)
    scores = jnp.where(settled, jnp.maximum(scores, floor), scores)
    life = jnp.where(scores <= floor, _SCOUT_TRIAL, _SCOUT_LIFE)
    spent = _IS_SCOUT & (ages >= life) & (index != best)
    spent &= index == jnp.argmax(spent)
    guess = (
        jnp.array(_LATER, float)[restarts % len(_LATER)].at[1].multiply(_GOLDEN_ANGLE * restarts)
    )
    return bank._replace(
        members=jnp.where(spent[:, None], fresh, members),
        scores=jnp.where(spent, -jnp.inf, scores),
        guesses=jnp.where(spent[:, None], guess, guesses),
        restarts=(restarts + spent.any()) % 1024,
    )


def _blank_history(y: Channels) -> tuple[Array, Any]:
    return ravel_pytree({name: history.blank(reading) for name, reading in y.items()})


def _summarise(packed: Array, rows: Rows) -> tuple[Array, dict[str, history.Summary]]:
    unpack = _blank_history(take(rows.y, 0))[1]

    def step(packed: Array, row: Rows) -> tuple:
        both = {n: history.remember(past, row.dt, row.y[n]) for n, past in unpack(packed).items()}
        past, recent = ({name: pair[i] for name, pair in both.items()} for i in range(2))
        return ravel_pytree(past)[0], recent

    return native.scan(step, packed, rows)


@est.cached_jit
def begin(model: Link, priors: Priors, y: Channels) -> Bank:
    """The bank before its first row. `y` is an example of one row's measurements."""
    zeros, guesses = jnp.zeros(len(_FIRST)), jnp.array(_FIRST, float)
    members = jnp.tile(fresh_member(model, priors, y)[0], (len(_FIRST), 1))
    latest = jnp.zeros((4, *jnp.shape(model.start)))
    return Bank(members, zeros, zeros, guesses, jnp.int32(0), latest, _blank_history(y)[0])


@est.cached_jit
def sweep(
    model: Link, priors: Priors, bank: Bank, rows: Rows, ends: Bool[Any, ""]
) -> tuple[Bank, Belief]:
    """Take in whole blocks of rows, or a part of one; `ends` says whether that completes it."""
    fresh, unpack = fresh_member(model, priors, take(rows.y, 0))
    unpack_belief: Any = None

    def run(prior: dict[str, Any], guess: Guess, carry: tuple, latest: Array, rows: tuple) -> tuple:
        def step(carry: tuple[Array, Array, Array], row: tuple) -> tuple:
            nonlocal unpack_belief
            member, start = unpack(carry[0]), start_fields(model, guess, Motion(*latest), *row)
            # The selection lets the compiled loop skip the guess on all but a member's first row.
            start = {name: jnp.where(member.rows == 0, x, 0) for name, x in start.items()}
            own = est.set_fields(model, prior | start)
            member, belief = advance(own, guess.caution, member, carry[1], *row)
            packed, unpack_belief = ravel_pytree(belief)
            return (ravel_pytree(member)[0], belief.score, member.age), packed

        return native.scan(step, carry, rows)

    def merge(_: Array, packed: Array) -> tuple[Array, Array]:
        belief = _merge(jax.vmap(unpack_belief)(packed))
        return jnp.stack(belief.motion), ravel_pytree(belief)[0]

    def block(bank: Bank, rows: tuple) -> tuple[Bank, Array]:
        priors = {"bandwidth": _BANDWIDTHS, "speed": _SPEEDS}
        (members, scores, ages), beliefs = jax.vmap(run, (0, 0, 0, None, None))(
            priors, Guess(*bank.guesses.T), bank[:3], bank.latest, rows
        )
        latest, merged = native.scan(merge, bank.latest, beliefs.swapaxes(0, 1))
        bank = bank._replace(members=members, scores=scores, ages=ages, latest=latest)
        return jax.tree.map(partial(jnp.where, ends), _regroup(bank, fresh), bank), merged

    count, (past, recent) = len(rows.dt), _summarise(bank.history, rows)
    blocks = jax.tree.map(lambda x: x.reshape(-1, min(BLOCK, count), *x.shape[1:]), (rows, recent))
    bank, packed = lax.scan(block, bank, blocks)
    beliefs = jax.vmap(unpack_belief)(packed.reshape(count, -1))
    shock = {name: summary.shock for name, summary in recent.items()}
    return bank._replace(history=past), beliefs._replace(shock=shock)
