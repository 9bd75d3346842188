"""The step that the extended and unscented filters share."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..core.data import Row
from ..core.factors import Factor, gram, ratio, solve_unit
from ..core.manifolds import linearise
from ..core.noise import Noise
from ..core.status import Cause, flag
from ..core.system import FIRST_SENSOR_SLOT, Joint, System, check_row
from ..core.trees import select
from .base import Belief, Filter, Step, origin_belief, recentred, row_result
from .correction import Correction, Linearised
from .evidence import Clues, Variances
from .robust import ROUNDS, Whitened, likelihood_correction

Update = tuple[Correction, dict[str, Linearised]]


class Moved(NamedTuple):
    """A belief after the move and before its noise: the covariance is rowsᵀ diag(weights) rows."""

    mean: Joint
    rows: Float[Array, "r k"]
    weights: Float[Array, " r"]
    noise: Noise

    def noise_rows(self) -> Float[Array, "n k"]:
        factor = self.noise.factor
        return jnp.pad(factor.T, ((0, 0), (0, self.rows.shape[1] - len(factor))))

    def with_noise(self, weights: Float[Array, " n"] | None = None) -> Belief:
        noise = self.noise_rows()
        inverse = jnp.ones(len(noise), noise.dtype) if weights is None else 1 / weights
        rows = jnp.concatenate([noise, self.rows])
        return Belief(self.mean, gram(rows, jnp.concatenate([inverse, self.weights])))


def move_linearly(system: System, belief: Belief, row: Row) -> Moved:
    mean, jacobian, noise = linearise(lambda state: system.move(state, row), belief.mean)
    lower, diagonal = belief.factor.tidy()
    return Moved(mean, (jacobian @ lower).T, diagonal, noise)


class Kalman(Filter):
    _sees_scales = False

    @abc.abstractmethod
    def _move(self, system: System, belief: Belief, row: Row) -> Moved: ...

    @abc.abstractmethod
    def _update(self, system: System, belief: Belief, row: Row) -> Update: ...

    def _recentre(self, mean: Joint, correction: Correction) -> Belief:
        return recentred(mean, correction.delta, correction.factor)

    def init(self, system: System, u: PyTree) -> Belief:
        return origin_belief(system)

    def step(self, system: System, carry: Belief, row: Row) -> Step:
        moved = self._move(system, carry, row)
        predicted = moved.with_noise()
        correction, sensors = self._update(system, predicted, row)
        variances = Variances.of(predicted.factor.variances(), correction.best, moved.noise)
        if moved.noise.robust and sensors:
            needed = jnp.any(jnp.concatenate([b.active for b in moved.noise.blocks if b.robust]))
            needed &= jnp.any(jnp.concatenate([s.reading.present for s in sensors.values()]))
            reweighed = self._reweigh_move(system, moved, row, predicted.factor, correction)
            correction = select(needed, reweighed, correction)
        belief = self._recentre(moved.mean, correction)

        readings = {name: sensor.reading for name, sensor in sensors.items()}
        status = check_row(row, moved.noise, readings, (belief.mean, belief.factor.diagonal))
        for slot, name in enumerate(readings, FIRST_SENSOR_SLOT):
            status = flag(status, correction.conflicts[name], Cause.INFEASIBLE, slot)
        innovations = {name: sensor.innovation for name, sensor in sensors.items()}
        per_sensor = (innovations, correction.whitened, correction.weights)
        cov, log_likelihood = belief.factor.dense(), correction.log_likelihood
        result = row_result(belief.mean, cov, log_likelihood, status, readings, per_sensor)
        allowances = {name: s.allowance for name, s in sensors.items() if s.allowance is not None}
        return Step(belief, result, Clues(readings, variances, allowances or None))

    def _reweigh_move(
        self, system: System, moved: Moved, row: Row, predicted: Factor, correction: Correction
    ) -> Correction:
        """Only the measurement can reveal a jump, so a robust move repeats the whole update."""

        def noise_posterior(weights: Array, predicted: Factor, correction: Correction) -> Whitened:
            cross = moved.noise_rows().T / weights[None]
            half = ratio(solve_unit(predicted.lower, cross), predicted.diagonal[:, None])
            gain = solve_unit(predicted.lower, half, transpose=True).T
            left = gain @ correction.factor.lower
            remaining = (left * correction.factor.diagonal[None]) @ left.T
            return Whitened(
                gain @ correction.delta, jnp.diag(1 / weights) - gain @ cross + remaining
            )

        def again(
            _: Array, last: tuple[Array, Factor, Correction]
        ) -> tuple[Array, Factor, Correction]:
            weights = noise_posterior(*last).weights(moved.noise)
            belief = moved.with_noise(weights)
            return weights, belief.factor, self._update(system, belief, row)[0]

        ones = jnp.ones(len(moved.noise.factor), system.dtype)
        last = lax.fori_loop(0, ROUNDS, again, (ones, predicted, correction))
        extra = likelihood_correction(moved.noise, last[0], noise_posterior(*last))
        return last[2]._replace(log_likelihood=last[2].log_likelihood + extra)
