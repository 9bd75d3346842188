"""The unscented Kalman filter on manifolds."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..core.costs import as_parameter, require_positive
from ..core.data import Row
from ..core.factors import Factor, gram, ratio, safe_sqrt, solve_unit
from ..core.manifolds import has_free_basis, join, magnitude, minus, plus, transport
from ..core.noise import Noise
from ..core.system import Joint, System
from ..core.trees import is_traced
from .base import Belief
from .correction import Linearised, by_sensor, correct
from .kalman import Kalman, Moved, Update


class Unscented(Kalman):
    """The scaled unscented filter. It differentiates nothing, so the model may have kinks.

    The sigma points lie `alpha * sqrt(n + kappa)` standard deviations out, in the tangent space;
    on a rotation that must stay under a half turn. Costs are evaluated at the mean.
    """

    alpha: Any = eqx.field(default=0.5, converter=as_parameter)
    beta: Any = eqx.field(default=2.0, converter=as_parameter)
    kappa: Any = eqx.field(default=0.0, converter=as_parameter)

    def __check_init__(self) -> None:
        require_positive(self, "alpha")
        if not is_traced(self) and not (self.beta >= self.alpha**2 and self.kappa >= 0):
            raise ValueError("covariances stay positive only with beta >= alpha**2 and kappa >= 0")

    def _transform(
        self, offset: Callable[[Joint], Float[Array, " m"]], belief: Belief
    ) -> tuple[Float[Array, " m"], Float[Array, "k m"], Float[Array, "r m"], Float[Array, " r"]]:
        """The mean of `offset`, which is zero at the centre; its slope along each standard
        deviation; and the weighted rows of the covariance that the slopes do not explain.

        In this form the usual negative weight of the centre point does not appear.
        """
        root = belief.factor.tidy().root()
        reach2 = self.alpha**2 * (len(root) + self.kappa)
        steps = jnp.sqrt(reach2) * jnp.concatenate([root.T, -root.T])
        ahead, behind = jnp.split(jax.vmap(lambda d: offset(plus(belief.mean, d)))(steps), 2)
        bends = (ahead + behind) * (0.5 / reach2)
        mean = bends.sum(axis=0)
        weights = jnp.append(jnp.full(len(root), reach2), self.beta - self.alpha**2)
        return mean, (ahead - behind) * (0.5 / jnp.sqrt(reach2)), jnp.vstack([bends, mean]), weights

    def _move(self, system: System, belief: Belief, row: Row) -> Moved:
        centre, noise = system.move(belief.mean, row)
        shift, slopes, rows, weights = self._transform(
            lambda state: minus(system.move(state, row)[0], centre), belief
        )
        weights = jnp.concatenate([jnp.ones_like(shift), weights])
        mean, rows = plus(centre, shift), jnp.concatenate([slopes, rows])
        if has_free_basis(centre):
            turn, size = transport(centre, shift, mean), len(noise.factor)
            rows = rows @ turn.T
            noise = Noise(turn[:size, :size] @ noise.factor, noise.blocks, noise.valid, False)
        return Moved(mean, rows, weights, noise)

    def _update(self, system: System, belief: Belief, row: Row) -> Update:
        readings, (lower, diagonal) = system.observe(belief.mean, row), belief.factor
        if not readings:
            return correct(belief.factor, {}, magnitude(belief.mean)), {}
        present = join([reading.present for reading in readings.values()])
        centre = join([reading.residual for reading in readings.values()])

        def offset(state: Joint) -> Array:
            there = system.observe(state, row, belief.mean).values()
            return jnp.where(present, centre - join([reading.residual for reading in there]), 0)

        shift, slopes, rows, weights = self._transform(offset, belief)
        slope = solve_unit(lower, ratio(slopes, safe_sqrt(diagonal)[:, None]), transpose=True).T
        # The unexplained part joins the state for this update: it is shared between the sensors,
        # and a robust weight must not scale it.
        extra, size = gram(rows, weights), len(diagonal)
        joint = Factor(block_diag(lower, extra.lower), jnp.concatenate([diagonal, extra.diagonal]))
        slopes_of = by_sensor(readings, jnp.hstack([slope, jnp.eye(len(shift), dtype=shift.dtype)]))
        innovations = by_sensor(readings, centre - shift)
        sensors = {n: Linearised(r, innovations[n], slopes_of[n]) for n, r in readings.items()}
        correction = correct(joint, sensors, jnp.pad(magnitude(belief.mean), (0, len(shift))))
        factor = Factor(correction.factor.lower[:size, :size], correction.factor.diagonal[:size])
        delta, best = correction.delta[:size], correction.best[:size]
        return correction._replace(delta=delta, factor=factor, best=best), sensors
