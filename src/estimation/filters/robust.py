"""A Gaussian stand-in for a heavy-tailed cost, chosen by variational Bayes.

The stand-in has the cost's scale divided by the root of a weight. The weight is the cost's own at
the squared distance that the posterior expects, so it allows for the uncertainty of the state.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..factors import Factor, gram, ratio, safe_sqrt, solve_unit, widen
from ..noise import Noise
from ..readings import Reading

ROUNDS = 3


class Whitened(NamedTuple):
    """The Gaussian posterior of a whitened noise vector."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]

    def squares(self) -> Float[Array, " m"]:
        return self.mean**2 + jnp.maximum(jnp.diag(self.cov), 0)


def likelihood_correction(
    noise: Noise, weights: Float[Array, " m"], posterior: Whitened
) -> Float[Array, ""]:
    """What turns the stand-in's log likelihood into the cost's.

    That is the log of the posterior mean of the ratio of their densities. The ratio depends only
    on the squared distance, which is taken to be gamma distributed and summed at two Gauss nodes.
    """
    total = jnp.zeros((), weights.dtype)
    for block in noise.blocks:
        if not block.robust:
            continue
        mask = block.mask(len(weights))
        mean, cov = jnp.where(mask, posterior.mean, 0), posterior.cov * (mask & mask[:, None])
        expected, dim = block.measure(posterior.squares())
        weight = jnp.where(dim > 0, block.own(weights).max(), 1)
        spread = ratio(jnp.maximum(2 * jnp.sum(cov**2) + 4 * mean @ cov @ mean, 0), expected)
        reach = safe_sqrt(spread * (expected + spread))
        skew = ratio(spread, reach)
        near, far = (
            weight * node / 2 - block.negative_log_density(node, dim)
            for node in (jnp.maximum(expected + spread - reach, 0), expected + spread + reach)
        )
        top = jnp.maximum(near, far)
        average = ((1 + skew) * jnp.exp(near - top) + (1 - skew) * jnp.exp(far - top)) / 2
        correction = top + jnp.log(average) + dim / 2 * jnp.log(2 * math.pi / weight)
        total += jnp.where(dim > 0, correction, 0)
    return total


class Reweighed(NamedTuple):
    """`posterior` is that of the whitened noise, under the stand-in with these `weights`."""

    weights: Float[Array, " m"]
    posterior: Whitened
    whitened_innovation: Float[Array, " m"]


def widened(
    factor: Factor, reading: Reading, slope: Float[Array, "m n"], found: Reweighed
) -> Factor:
    """Add the spread that the estimate has because the weight itself is uncertain.

    Without it the covariance would shrink as if the noise were Gaussian; with it, it shrinks by the
    cost's own curvature, and grows after a sample that may or may not be an outlier.
    """
    for block in reading.noise.blocks:
        if block.robust:
            _, change = block.weight_slope(found.posterior.squares())
            pull = jnp.where(block.mask(len(slope)), found.posterior.mean * reading.inverse_std, 0)
            factor = widen(factor, pull @ slope, jnp.maximum(-2 * change, 0))
    return factor


def reweigh(reading: Reading, predicted: Factor, innovation: Float[Array, " m"]) -> Reweighed:
    """The weights of one sensor.

    `predicted` is the covariance that the state alone gives the innovation.
    """
    eye = jnp.eye(len(innovation), dtype=innovation.dtype)
    std = jnp.where(reading.soft, 1 / reading.inverse_std, 0)

    def solve(weights: Array) -> tuple[Whitened, Array]:
        lower, diagonal = gram(
            jnp.concatenate([predicted.lower.T, eye]),
            jnp.concatenate([predicted.diagonal, reading.variance / weights]),
        )
        independent = solve_unit(lower, innovation)
        reach = solve_unit(lower, jnp.diag(std / weights))
        gain = ratio(reach, diagonal[:, None]).T
        posterior = Whitened(gain @ independent, jnp.diag(1 / weights) - gain @ reach)
        return posterior, ratio(independent, safe_sqrt(diagonal))

    _, whitened = solve(jnp.ones_like(innovation))
    weights = reading.noise.weights(whitened**2)
    for _ in range(ROUNDS - 1):
        weights = reading.noise.weights(solve(weights)[0].squares())
    return Reweighed(weights, solve(weights)[0], whitened)
