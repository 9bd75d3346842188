"""The measurement update of a linearised problem, one scalar at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.factors import Factor, condition, epsilon, gram, ratio, safe_sqrt
from ..core.manifolds import linearise
from ..core.readings import Reading
from ..core.trees import select
from .robust import likelihood_correction, reweigh, widened

PerSensor = dict[str, Float[Array, " m"]]


class Linearised(NamedTuple):
    """innovation = slope @ correction + noise, for the noise of `reading`.

    An `allowance` adds that multiple of its variance to each independent component.
    """

    reading: Reading
    innovation: Float[Array, " m"]
    slope: Float[Array, "m n"]
    allowance: Float[Array, " m"] | None = None


class Correction(NamedTuple):
    """`best` are the variances that the Kalman gain leaves, even if another gain is used."""

    delta: Float[Array, " n"]
    factor: Factor
    log_likelihood: Float[Array, ""]
    whitened: PerSensor
    weights: PerSensor
    conflicts: dict[str, Bool[Array, ""]]
    best: Float[Array, " n"]


def by_sensor(readings: dict[str, Reading], rows: Array) -> dict[str, Array]:
    """Cut the stacked rows of all sensors apart."""
    parts, start = {}, 0
    for name, reading in readings.items():
        parts[name] = rows[start : start + len(reading.residual)]
        start += len(reading.residual)
    return parts


def linearise_sensors(
    observe: Callable[[Any], dict[str, Reading]], point: Any
) -> dict[str, Linearised]:
    def residuals(point: Any) -> tuple[PerSensor, dict[str, Reading]]:
        readings = observe(point)
        return {name: reading.residual for name, reading in readings.items()}, readings

    _, jacobian, readings = linearise(residuals, point)
    slopes = by_sensor(readings, -jacobian)
    return {name: Linearised(r, r.residual, slopes[name]) for name, r in readings.items()}


def correct(
    factor: Factor, sensors: dict[str, Linearised], magnitude: Float[Array, " n"]
) -> Correction:
    """Condition a zero-mean Gaussian on every sensor. `magnitude` sets the state's rounding."""
    variances = factor.variances()
    negligible, ignored = epsilon(variances) ** 1.5, jnp.finfo(variances.dtype).max ** 0.75
    state = (jnp.zeros_like(variances), factor, jnp.zeros((), variances.dtype))
    whitened, weights, conflicts = {}, {}, {}
    any_hard = jnp.array(False)

    # Gaussian sensors go first: the better the state is known, the plainer an outlier.
    for name, (reading, innovation, slope, allowance) in sorted(
        sensors.items(), key=lambda item: item[1].reading.noise.robust
    ):
        delta, factor, log_likelihood = state
        reading = reading if allowance is None else reading.inflated(1 + allowance)
        innovation, slope = reading.separate(innovation), reading.separate(slope)
        weights[name] = jnp.ones_like(innovation)
        if reading.noise.robust:
            predicted = gram((slope @ factor.lower).T, factor.diagonal)
            found = reweigh(reading, predicted, innovation - slope @ delta)
            weights[name], whitened[name] = found.weights, found.whitened_innovation
            log_likelihood += likelihood_correction(reading.noise, found.weights, found.posterior)
        scores, conflicts[name] = [], jnp.array(False)
        for h, y, variance, present, hard in zip(
            slope, innovation, reading.variance / weights[name], reading.present, reading.hard,
            strict=True,
        ):  # fmt: skip
            error = y - h @ delta
            # A hard constraint that already holds has a variance made of rounding errors.
            predicted_variance = (h @ factor.lower) ** 2 @ factor.diagonal
            redundant = jnp.where(
                hard, predicted_variance <= negligible * (h**2 @ variances), False
            )
            allowed = epsilon(h) ** 0.25 * (jnp.abs(h) @ (magnitude + safe_sqrt(variances)))
            conflicts[name] |= jnp.where(redundant, jnp.abs(error) > allowed, False)
            factor, gain, total = condition(factor, h, jnp.where(redundant, ignored, variance))
            delta += gain * error
            surprise = error * ratio(error, total) + jnp.log(total) + math.log(2 * math.pi)
            log_likelihood -= jnp.where(present & ~redundant, surprise / 2, 0)
            scores.append(error / jnp.sqrt(total))
        if reading.noise.robust:
            factor = widened(factor, reading, slope, found)
        whitened.setdefault(name, jnp.stack(scores))
        state = select(reading.present.any(), (delta, factor, log_likelihood), state)
        any_hard |= reading.hard.any()

    delta, factor, log_likelihood = state
    # Make exact what a hard constraint has pinned, so that the next one finds nothing to correct.
    left = factor.variances()
    pinned = jnp.where(any_hard, left <= negligible * variances, False)
    factor = Factor(
        jnp.where(pinned[:, None], 0, factor.lower), jnp.where(pinned, 0, factor.diagonal)
    ).tidy()
    return Correction(
        delta=delta,
        factor=factor,
        log_likelihood=log_likelihood,
        whitened=whitened,
        weights=weights,
        conflicts=conflicts,
        best=jnp.where(pinned, 0, left),
    )
