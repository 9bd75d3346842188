"""A Gaussian stand-in for a heavy-tailed cost, chosen by variational Bayes.

The stand-in has the cost's scale divided by the root of a weight. The weight is the cost's own at
the squared distance that the posterior expects, so it allows for the uncertainty of the state.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.costs import StudentT
from ..core.factors import Factor, factorise, gram, ratio, safe_sqrt, solve_unit, widen
from ..core.noise import Block, Noise
from ..core.readings import Reading

ROUNDS = 3


class Whitened(NamedTuple):
    """The Gaussian posterior of a whitened noise vector."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]

    def squares(self) -> Float[Array, " m"]:
        return self.mean**2 + jnp.maximum(jnp.diag(self.cov), 0)

    def weights(self, noise: Noise) -> Float[Array, " m"]:
        """The variance counts 1 + 2/dim times. For a vague state, that gives the stand-in the
        cost's own variance; at plain expectation it would have only its scale."""
        count = jnp.ones_like(self.mean)
        for block in noise.blocks:
            if block.robust:
                dim = jnp.maximum(block.measure(count)[1], 1)
                count = jnp.where(block.mask(len(count)), 1 + 2 / dim, count)
        return noise.weights(self.mean**2 + count * jnp.maximum(jnp.diag(self.cov), 0))


def likelihood_correction(
    noise: Noise, weights: Float[Array, " m"], posterior: Whitened
) -> Float[Array, ""]:
    """What turns the stand-in's log likelihood into the cost's: the log of the posterior mean of
    the ratio of their densities."""
    total = jnp.zeros((), weights.dtype)
    for block in noise.blocks:
        if not block.robust:
            continue
        own, active = slice(block.start, block.start + len(block.active)), block.active
        part = Whitened(
            block.own(posterior.mean), posterior.cov[own, own] * (active & active[:, None])
        )
        _, dim = block.measure(weights)
        weight = jnp.where(dim > 0, block.own(weights).max(), 1)
        average = _over_weights if isinstance(block.cost, StudentT) else _over_distances
        correction = average(block, weight, part, dim) + dim / 2 * jnp.log(2 * math.pi / weight)
        total += jnp.where(dim > 0, correction, 0)
    return total


def _over_distances(block: Block, weight: Array, part: Whitened, dim: Array) -> Array:
    """For any cost: the squared distance is taken as gamma distributed, with two Gauss nodes."""
    expected = part.squares().sum()
    variance = 2 * jnp.sum(part.cov**2) + 4 * part.mean @ part.cov @ part.mean
    spread = ratio(jnp.maximum(variance, 0), expected)
    reach = safe_sqrt(spread * (expected + spread))
    nodes = jnp.stack([jnp.maximum(expected + spread - reach, 0), expected + spread + reach])
    logs = weight * nodes / 2 - jax.vmap(block.negative_log_density, (0, None))(nodes, dim)
    skew = ratio(spread, reach)
    return _log_mean(logs, jnp.stack([1 + skew, 1 - skew]) / 2)


def _over_weights(block: Block, weight: Array, part: Whitened, dim: Array) -> Array:
    """A Student-t is a gamma mixture of Gaussians, so only the weight is left to integrate over.

    Gauss-Hermite nodes in its log, widened and moved toward the long tail, are good to about 0.01.
    """
    points, masses = (x.astype(weight.dtype) for x in np.polynomial.hermite_e.hermegauss(7))

    def rule(count: int) -> Array:
        shape = (block.cost.dof + count) / 2  # type: ignore[attr-defined]
        logs = 1.2 * points / jnp.sqrt(shape) - 0.5 / shape
        shares = masses * jnp.exp(points**2 / 2 + shape * (logs - jnp.expm1(logs)))
        return jnp.stack([jnp.exp(logs), shares / shares.sum()])

    multiples, shares = block.by_dim(rule, dim)
    centre = part.squares().sum() + jnp.maximum(jnp.trace(part.cov), 0)
    nodes = block.cost.weight(centre, dim) * multiples

    def at(node: Array) -> tuple[Array, Array]:
        change = node - weight
        lower, diagonal = factorise(jnp.eye(len(part.mean), dtype=node.dtype) + change * part.cov)
        distance2 = ratio(solve_unit(lower, part.mean) ** 2, diagonal).sum()
        return (node * centre - change * distance2) / 2, ratio(
            jnp.ones_like(node), safe_sqrt(diagonal.prod())
        )

    logs, volumes = jax.vmap(at)(nodes)
    return _log_mean(logs, shares * volumes) - block.negative_log_density(centre, dim)


def _log_mean(logs: Array, shares: Array) -> Array:
    top = jax.lax.stop_gradient(logs.max())
    return top + jnp.log(shares @ jnp.exp(logs - top))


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
        weights = solve(weights)[0].weights(reading.noise)
    return Reweighed(weights, solve(weights)[0], whitened)
