"""Several filters' estimates of one row, as one."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.manifolds import State, elements, is_element, linearise, minus, plus, tangent_names
from ..core.results import FilterResult, Moments
from ..core.trees import suggestion

# The mean on a manifold is refined this often, from the leader's estimate.
_MEAN_ROUNDS = 2


def combined(
    members: FilterResult,
    leader: FilterResult,
    weights: Float[Array, " members"],
    *,
    merge: bool,
    angles: Sequence[str],
) -> FilterResult:
    """The leader's result, with the mixture's moments or else with its own widened."""
    names = tangent_names(leader.mean) + tangent_names(leader.params)
    known = {*names, *map(_stem, names)}
    for name in angles:
        if name not in known:
            raise ValueError(f"the state has no angle {name!r}; {suggestion(name, known)}")

    def combine(each: Moments, own: Moments) -> Moments:
        periodic = np.array([n in angles or _stem(n) in angles for n in tangent_names(own.mean)])
        if not periodic.size:
            return own
        if merge:
            return _merged(each, own.mean, weights, periodic)
        return Moments(own.mean, own.cov + _spread(_gaps(each.mean, own.mean, periodic), weights))

    mean, cov = combine(Moments(members.mean, members.cov), Moments(leader.mean, leader.cov))
    params, params_cov = combine(
        Moments(members.params, members.params_cov), Moments(leader.params, leader.params_cov)
    )
    lagged = members.lagged and leader.lagged and combine(members.lagged, leader.lagged)
    return dataclasses.replace(
        leader, mean=mean, cov=cov, params=params, params_cov=params_cov, lagged=lagged
    )


def _stem(name: str) -> str:
    return name.partition("[")[0]


def _gaps(means: State, centre: State, periodic: np.ndarray) -> Float[Array, "members n"]:
    gaps = jax.vmap(minus, (0, None))(means, centre)
    return jnp.where(periodic, gaps - math.tau * jnp.round(gaps / math.tau), gaps)


def _spread(gaps: Float[Array, "members n"], weights: Array) -> Float[Array, "n n"]:
    return jnp.tensordot(weights, gaps[:, :, None] * gaps[:, None, :], 1)


def _merged(each: Moments, centre: State, weights: Array, periodic: np.ndarray) -> Moments:
    if not any(map(is_element, elements(centre))):
        gaps = _gaps(each.mean, centre, periodic)
        shift = weights @ gaps
        cov = jnp.tensordot(weights, each.cov, 1) + _spread(gaps - shift, weights)
        return Moments(plus(centre, shift), cov)

    for _ in range(_MEAN_ROUNDS):
        centre = plus(centre, weights @ _gaps(each.mean, centre, periodic))

    def moved(mean: State, cov: Array) -> Array:
        """Each covariance is in the tangent space of its own mean."""
        slope = linearise(lambda state: (minus(state, centre), None), mean)[1]
        return slope @ cov @ slope.T

    within = jnp.tensordot(weights, jax.vmap(moved)(*each), 1)
    between = _spread(_gaps(each.mean, centre, periodic), weights)
    return Moments(centre, (within + within.T) / 2 + between)
