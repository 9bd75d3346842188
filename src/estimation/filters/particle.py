"""The bootstrap particle filter."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from ..core import loops
from ..core.costs import as_parameter
from ..core.data import Row
from ..core.factors import gram, ratio, safe_sqrt, solve_unit
from ..core.manifolds import has_free_basis, join, minus, plus
from ..core.noise import Noise
from ..core.readings import Reading
from ..core.status import Cause, flag
from ..core.system import FIRST_SENSOR_SLOT, Joint, System, check_row
from ..core.trees import is_traced, select, take
from .base import Filter, Step, row_result
from .correction import by_sensor
from .evidence import Clues, Variances


class Cloud(NamedTuple):
    particles: Joint
    log_weights: Float[Array, " particles"]
    key: UInt32[Array, " words"]


def _key_data(key: Any) -> UInt32[Array, " words"]:
    key = jax.random.key(key) if isinstance(key, int) else key
    return jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key


def systematic_resample(
    key: PRNGKeyArray, weights: Float[Array, " particles"]
) -> Int[Array, " particles"]:
    """Indices in which each particle appears within one of `len(weights) * weight` times."""
    count, total = len(weights), jnp.cumsum(weights)
    ends = jnp.ceil(count * total / total[-1] - jax.random.uniform(key, dtype=weights.dtype))
    starts = jnp.zeros(count, jnp.int32).at[ends[:-1].astype(jnp.int32)].add(1, mode="drop")
    return jnp.cumsum(starts)


class Particle(Filter):
    """A bootstrap particle filter, which uses every cost exactly and assumes no Gaussian.

    It resamples systematically when the effective sample size falls below the fraction
    `resample_below` of `num_particles`. `key` is a JAX key or an integer seed. The likelihood is
    unbiased, and its gradient is the consistent one of Ścibior and Wood (2021).
    """

    num_particles: int = eqx.field(static=True, default=1000)
    key: Any = eqx.field(default=0, converter=_key_data)
    resample_below: Any = eqx.field(default=0.5, converter=as_parameter)

    def __check_init__(self) -> None:
        if not (isinstance(self.num_particles, int) and self.num_particles >= 2):
            raise ValueError(f"num_particles must be 2 or more, not {self.num_particles!r}")
        if not is_traced(self.resample_below) and not 0 <= self.resample_below <= 1:
            raise ValueError(f"resample_below must be from 0 to 1, not {self.resample_below}")

    def _draw(self, key: PRNGKeyArray, noise: Noise) -> Float[Array, "particles n"]:
        normal_key, tail_key = jax.random.split(key)
        shape = (self.num_particles, len(noise.factor))
        normal = jax.random.normal(normal_key, shape, noise.factor.dtype)
        return jax.vmap(noise.sample)(jax.random.split(tail_key, self.num_particles), normal)

    def init(self, system: System, u: PyTree) -> Cloud:
        (x, params), noise = system.origin()
        key, draw_key = jax.random.split(jax.random.wrap_key_data(self.key))
        particles = jax.vmap(lambda w: (x, plus(params, noise.factor @ w)))(
            self._draw(draw_key, noise)
        )
        log_weights = jnp.full(self.num_particles, -math.log(self.num_particles), system.dtype)
        return Cloud(particles, log_weights, jax.random.key_data(key))

    def step(self, system: System, carry: Cloud, row: Row) -> Step:
        key, draw_key, resample_key = jax.random.split(jax.random.wrap_key_data(carry.key), 3)
        particles, before = self._resampled(resample_key, carry, row)

        def propagate(inputs: tuple[Joint, Array]) -> tuple[Joint, Array, Array, Array]:
            state, _ = system.advance(*inputs, row)
            readings = system.observe(state, row).values()
            cost = sum((r.negative_log_density() for r in readings), jnp.zeros((), system.dtype))
            robust = join([r.noise.weights(r.whitened() ** 2) for r in readings])
            return state, cost, _residuals(readings), robust

        # Only the scale of a cost may depend on the state, so any particle gives its shape.
        _, noise = system.move(take(particles, 0), row)
        particles, costs, residuals, robust = loops.map(
            propagate, (particles, self._draw(draw_key, noise))
        )
        log_likelihood = jax.nn.logsumexp(before - costs)
        log_weights = before - costs - log_likelihood
        weights = jnp.exp(log_weights)
        mean, cov, spread = _moments(particles, weights)

        readings = system.observe(mean, row)
        status = check_row(row, noise, readings, (mean, log_likelihood))
        for slot, reading in enumerate(readings.values(), FIRST_SENSOR_SLOT):
            status = flag(status, reading.hard.any(), Cause.NO_PARTICLE_FITS, slot)
        if has_free_basis(row.y):
            # Each particle's residual is in a basis of its own, and cannot be averaged.
            about = _moments(particles, jnp.exp(before))[0]
            readings = system.observe(about, row)
            residuals = loops.map(
                lambda state: _residuals(system.observe(state, row, about).values()), particles
            )
        innovations = _innovations(readings, residuals, jnp.exp(before))
        per_sensor = (*innovations, by_sensor(readings, weights @ robust))
        size = 1 / (weights @ weights)
        result = row_result(
            mean, cov, log_likelihood, status, readings, per_sensor, effective_sample_size=size
        )
        predicted = jnp.exp(before) @ (spread - jnp.exp(before) @ spread) ** 2
        # A cloud that shrinks by more than its size has collapsed, and not learnt that much.
        updated = jnp.maximum(jnp.diag(cov), predicted / self.num_particles)
        clues = Clues(readings, Variances.of(predicted, updated, noise))
        return Step(Cloud(particles, log_weights, jax.random.key_data(key)), result, clues)

    def _resampled(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> tuple[Joint, Array]:
        weights = jnp.exp(lax.stop_gradient(cloud.log_weights))
        chosen = systematic_resample(key, weights)
        # These weights are equal, but keep the derivative that the choice depended on.
        kept = cloud.log_weights[chosen]
        equal = kept - lax.stop_gradient(kept) - math.log(self.num_particles)
        due = row.active & (1 / (weights @ weights) < self.resample_below * self.num_particles)
        return select(
            due, (take(cloud.particles, chosen), equal), (cloud.particles, cloud.log_weights)
        )


def _residuals(readings: Iterable[Reading]) -> Float[Array, " m"]:
    return join([jnp.where(reading.present, reading.residual, 0) for reading in readings])


def _moments(particles: Joint, weights: Array) -> tuple[Joint, Array, Array]:
    """The weighted mean on the manifold, refined from the heaviest particle; the covariance; and
    each particle's offset."""

    def offsets(centre: Joint) -> Array:
        return loops.map(lambda particle: minus(particle, centre), particles)

    mean = take(particles, jnp.argmax(weights))
    for _ in range(2):
        mean = plus(mean, weights @ offsets(mean))
    spread = offsets(mean)
    cov = (spread.T * weights[None]) @ spread
    return mean, (cov + cov.T) / 2, spread


def _innovations(
    readings: dict[str, Reading], residuals: Array, weights: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    if not readings:
        return {}, {}
    mean = weights @ residuals
    separated = by_sensor(readings, jnp.vstack([residuals - mean[None], mean]).T)
    rows = jnp.concatenate([r.separate(separated[name]) for name, r in readings.items()]).T
    variance = join([reading.variance for reading in readings.values()])
    lower, diagonal = gram(
        jnp.concatenate([rows[:-1], jnp.eye(len(mean), dtype=mean.dtype)]),
        jnp.concatenate([weights, variance]),
    )
    whitened = ratio(solve_unit(lower, rows[-1]), safe_sqrt(diagonal))
    return by_sensor(readings, mean), by_sensor(readings, whitened)
