"""The error-state extended Kalman filter."""

import equinox as eqx
from jax import lax
from jaxtyping import Array

from ..core.data import Row
from ..core.factors import gram
from ..core.manifolds import elements, is_element, linearise, magnitude, plus
from ..core.system import Joint, System
from .base import Belief
from .correction import Correction, correct, linearise_sensors
from .kalman import Kalman, Moved, Update, move_linearly


class Extended(Kalman):
    """The error-state extended Kalman filter, with Jacobians by automatic differentiation.

    With `iterations` above 1, the measurement is linearised again at each new estimate: Gauss-
    Newton on the update, in which the measurement still counts once.
    """

    iterations: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if not (isinstance(self.iterations, int) and self.iterations >= 1):
            raise ValueError(f"iterations must be an integer of 1 or more, not {self.iterations!r}")

    def _move(self, system: System, belief: Belief, row: Row) -> Moved:
        return move_linearly(system, belief, row)

    def _update(self, system: System, belief: Belief, row: Row) -> Update:
        mean, factor = belief
        sensors = linearise_sensors(lambda state: system.observe(state, row, mean), mean)
        correction = correct(factor, sensors, magnitude(mean))
        if self.iterations == 1 or not sensors:
            return correction, sensors

        def again(_: Array, last: Correction) -> Correction:
            about = plus(mean, last.delta)
            at = linearise_sensors(
                lambda delta: system.observe(plus(mean, delta), row, about), last.delta
            )
            moved_back = {
                name: sensor._replace(innovation=sensor.innovation + sensor.slope @ last.delta)
                for name, sensor in at.items()
            }
            return correct(factor, moved_back, magnitude(mean))

        return lax.fori_loop(1, self.iterations, again, correction), sensors

    def _recentre(self, mean: Joint, correction: Correction) -> Belief:
        if self.iterations == 1 or not any(map(is_element, elements(mean))):
            return super()._recentre(mean, correction)
        # Iterations can take large steps, after which the tangent space is a different one.
        moved, transport, _ = linearise(lambda delta: (plus(mean, delta), None), correction.delta)
        lower, diagonal = correction.factor
        return Belief(moved, gram((transport @ lower).T, diagonal))
