"""The belief that stands for all the rows before a window."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.costs import Gaussian
from ..core.data import Row
from ..core.factors import Factor, condition, gram
from ..core.manifolds import has_free_basis, minus, transport
from ..core.noise import Block, Noise
from ..core.system import Joint, System
from ..core.trees import cast
from ..filters.base import Belief, recentred
from . import quadratic
from .problem import Penalty, Problem
from .sweeps import IN_TIME


def problem_after(system: System, arrival: Belief, rows: Row) -> Problem:
    root = arrival.factor.tidy().root()
    block = Block(cast(Gaussian(1.0), system.dtype), jnp.ones(len(root), bool), 0)
    spread = Noise(root, (block,), jnp.array(True), False)
    return Problem(system, rows, arrival.mean, spread, (False,) * len(root), IN_TIME)


def marginalise(
    system: System,
    arrival: Belief,
    row: Row,
    before: Joint,
    whitened: Float[Array, " n"],
    after: Joint,
    penalty: Penalty,
) -> Belief:
    """A filter step through one row, linearised and weighted at the row's smoothed estimate."""
    reweighted, count = jnp.zeros((), system.dtype), len(whitened)
    step = quadratic.step(system, before, whitened, after, row, jnp.array(True), reweighted)
    lower, diagonal = arrival.factor.tidy()
    if has_free_basis(before):
        lower = transport(arrival.mean, jnp.zeros_like(diagonal), before) @ lower
    # The joint Gaussian of the noise's step and the previous state's.
    delta = jnp.concatenate([-whitened, minus(arrival.mean, before)])
    rows = jnp.concatenate([step.slopes[:, :count].T, (step.slopes[:, count:] @ lower).T])
    factor: Factor = gram(rows, jnp.concatenate([1 / step.terms.weights[:count], diagonal]))
    delta = step.slopes @ delta
    seen = quadratic.measure(system, after, row, penalty, reweighted).terms
    for slope, value, weight in zip(*seen, strict=True):
        factor, gain, _ = condition(factor, slope, 1 / weight)
        delta -= gain * (slope @ delta + value)
    return recentred(after, delta, factor)
