"""The error-state extended Kalman filter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..core.data import Row
from ..core.factors import gram
from ..core.manifolds import elements, is_element, linearise, magnitude, plus
from ..core.system import Joint, System
from ..core.trees import is_traced
from .base import Belief
from .correction import Correction, Linearised, correct, linearise_sensors
from .kalman import Kalman, Moved, Update, move_linearly


class Extended(Kalman):
    """The error-state extended Kalman filter, with Jacobians by automatic differentiation.

    With `iterations` above 1, the measurement is linearised again at each new estimate: Gauss-
    Newton on the update, in which the measurement still counts once.

    With `curvature`, that multiple of the variance of each measurement's second-order term,
    tr(HPHP) / 2, is added to its noise. The filter then distrusts its linearisation while it is
    unsure of the state. 1 is exact for one row; use about 3 where the error lasts over many.
    """

    iterations: int = eqx.field(static=True, default=1)
    curvature: Any = None

    def __check_init__(self) -> None:
        if not (isinstance(self.iterations, int) and self.iterations >= 1):
            raise ValueError(f"iterations must be an integer of 1 or more, not {self.iterations!r}")
        if not (self.curvature is None or is_traced(self.curvature) or self.curvature >= 0):
            raise ValueError(f"curvature must be zero or more, or None, not {self.curvature!r}")

    def _move(self, system: System, belief: Belief, row: Row) -> Moved:
        return move_linearly(system, belief, row)

    def _update(self, system: System, belief: Belief, row: Row) -> Update:
        mean, factor = belief
        sensors = linearise_sensors(lambda state: system.observe(state, row, mean), mean)
        if self.curvature is not None:
            sensors = self._allowing(system, belief, row, sensors)
        correction = correct(factor, sensors, magnitude(mean))
        if self.iterations == 1 or not sensors:
            return correction, sensors

        def again(_: Array, last: Correction) -> Correction:
            about = plus(mean, last.delta)
            at = linearise_sensors(
                lambda delta: system.observe(plus(mean, delta), row, about), last.delta
            )
            moved_back = {
                name: sensor._replace(
                    innovation=sensor.innovation + sensor.slope @ last.delta,
                    allowance=sensors[name].allowance,
                )
                for name, sensor in at.items()
            }
            return correct(factor, moved_back, magnitude(mean))

        return lax.fori_loop(1, self.iterations, again, correction), sensors

    def _allowing(
        self, system: System, belief: Belief, row: Row, sensors: dict[str, Linearised]
    ) -> dict[str, Linearised]:
        def residuals(delta: Array) -> dict[str, Array]:
            readings = system.observe(plus(belief.mean, delta), row, belief.mean)
            return {name: reading.residual for name, reading in readings.items()}

        cov = belief.factor.dense()
        hessians = jax.jacfwd(jax.jacfwd(residuals))(jnp.zeros(len(cov), cov.dtype))

        def allowing(sensor: Linearised, hessian: Array) -> Linearised:
            reading = sensor.reading
            product = (
                reading.separate(hessian.reshape(len(hessian), -1)).reshape(hessian.shape) @ cov
            )
            variance = jnp.sum(product * product.swapaxes(1, 2), axis=(1, 2)) / 2
            ratio = jnp.where(reading.soft, variance * reading.inverse_std**2, 0)
            return sensor._replace(allowance=self.curvature * ratio)

        return {name: allowing(sensor, hessians[name]) for name, sensor in sensors.items()}

    def _recentre(self, mean: Joint, correction: Correction) -> Belief:
        if self.iterations == 1 or not any(map(is_element, elements(mean))):
            return super()._recentre(mean, correction)
        # Iterations can take large steps, after which the tangent space is a different one.
        moved, transport, _ = linearise(lambda delta: (plus(mean, delta), None), correction.delta)
        lower, diagonal = correction.factor
        return Belief(moved, gram((transport @ lower).T, diagonal))
