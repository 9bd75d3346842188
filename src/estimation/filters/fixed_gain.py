"""The fixed-gain Gauss-Newton filter: a complementary filter for any model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.costs import as_parameter, require_positive
from ..core.data import Row
from ..core.factors import epsilon, gram, ratio, solve_unit
from ..core.manifolds import join, magnitude
from ..core.system import System
from ..core.trees import is_traced
from .base import Belief
from .correction import correct, linearise_sensors
from .kalman import Kalman, Moved, Update, move_linearly


class FixedGain(Kalman):
    """Predict, then take the fraction `gain * dt` (at most 1) of a Gauss-Newton step.

    The step minimises the row's measurement costs alone, so it needs no covariance: this is
    Bachmann's complementary filter for any model. `gain` is in 1/s, a scalar or one value per
    tangent coordinate. `damping`, relative to the largest curvature, keeps the directions that a
    row does not observe still. The reported covariance is that of this filter's own error.

    A robust cost weighs the sensors against each other, which changes nothing in a direction that
    only one of them observes. With `shrink_outliers` it shortens an outlier's pull instead, there
    too; a large error of the filter's own then also mends slowly.
    """

    gain: Any = eqx.field(default=1.0, converter=as_parameter)
    damping: Any = eqx.field(default=1e-8, converter=as_parameter)
    shrink_outliers: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_positive(self, "damping")
        if not is_traced(self.gain) and not (np.asarray(self.gain) >= 0).all():
            raise ValueError(f"the gain must not be negative: {self.gain}")

    def _move(self, system: System, belief: Belief, row: Row) -> Moved:
        return move_linearly(system, belief, row)

    def _reweigh_move(self, system: System, moved: Moved, row: Row, *last: Any) -> Any:  # type: ignore[override]
        # The gain does not depend on the move's noise, so neither does the estimate.
        return last[1]

    def _update(self, system: System, belief: Belief, row: Row) -> Update:
        mean = belief.mean
        sensors = linearise_sensors(lambda state: system.observe(state, row, mean), mean)
        optimal = correct(belief.factor, sensors, magnitude(mean))
        size = len(optimal.delta)
        if self.gain.shape not in ((), (size,)):
            raise ValueError(
                f"the gain has shape {self.gain.shape}; the state has {size} dimensions"
            )
        if not sensors:
            return optimal, sensors

        readings = {name: sensor.reading for name, sensor in sensors.items()}
        weights = {name: r.noise.weights(r.whitened() ** 2) for name, r in readings.items()}
        slope = jnp.concatenate([s.reading.separate(s.slope) for s in sensors.values()])
        residual = join([r.separate(r.residual) for r in readings.values()])
        variance, trust = join([r.variance for r in readings.values()]), join([*weights.values()])
        if self.shrink_outliers:
            trust /= join([r.noise.weights(jnp.zeros_like(r.variance)) for r in readings.values()])
            inverse = self._inverse(slope, variance) * trust[None]
        else:
            inverse = self._inverse(slope, variance / trust)
        variance /= trust
        fraction = jnp.minimum(self.gain * jnp.where(row.first, 0, row.dt), 1)
        gain = jnp.broadcast_to(fraction, size)[:, None] * inverse

        # Joseph's form holds for any gain.
        lower, diagonal = belief.factor
        rows = jnp.concatenate([(lower - gain @ (slope @ lower)).T, gain.T])
        factor = gram(rows, jnp.concatenate([diagonal, variance]))
        conflicts = dict.fromkeys(sensors, jnp.array(False))
        new = dict(delta=gain @ residual, factor=factor, weights=weights, conflicts=conflicts)
        return optimal._replace(**new), sensors

    def _inverse(
        self, slope: Float[Array, "m n"], variance: Float[Array, " m"]
    ) -> Float[Array, "n m"]:
        """The damped, weighted pseudo-inverse Hᵀ (H Hᵀ + λ R)⁻¹, in which R may have zeros."""
        eye = jnp.eye(len(variance), dtype=variance.dtype)
        curvature = ratio(jnp.sum(slope**2, axis=1), variance).max()
        ridge = jnp.maximum(self.damping, 100 * epsilon(variance)) * curvature * variance
        weights = jnp.concatenate([jnp.ones_like(slope[0]), ridge])
        lower, diagonal = gram(jnp.concatenate([slope.T, eye]), weights, epsilon(variance))
        return solve_unit(lower, ratio(solve_unit(lower, slope), diagonal[:, None]), True).T
