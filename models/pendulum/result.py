"""What the pendulum's estimators return."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import estimation as est
from estimation.arrays import float64, is_traced, namespace, take

from .belief import Belief, as_problem, left_open
from .geometry import Geometry
from .model import Link
from .motion import noise_factor, transition_matrix, wrap

Series = Float[np.ndarray, "..."]
# The swing of a hanging link magnifies a force that the model misses by about this much.
_MISFIT_GAIN = 2.0


class Prediction(NamedTuple):
    """The angle and its standard deviation some time ahead of each row."""

    angle: Series
    angle_std: Series


@est.cached_jit
def _ahead(motion: Any, cov: Any, bandwidth: Any, speed: Any, seconds: Any) -> tuple:
    def one(motion: Array, cov: Array, bandwidth: Array, speed: Array) -> tuple[Array, Array]:
        weights = transition_matrix(bandwidth, seconds)[0]
        angles = len(cov) // 4
        variance = jnp.einsum("i,iaja,j->a", weights, cov.reshape(4, angles, 4, angles), weights)
        variance += noise_factor(bandwidth, speed, seconds)[0, 0] ** 2
        return weights @ motion, jnp.sqrt(variance).reshape(motion.shape[1:])

    if not bandwidth.ndim:
        return one(motion, cov, bandwidth, speed)
    return est.native.map(
        lambda row: one(*row), (jnp.moveaxis(motion, 0, 1), cov, bandwidth, speed)
    )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The motion at every time stamp; from a `Stream`, at one. Angles run on through full turns.

    Attributes:
        angle: in radians; from `estimate_spherical`, (N, 2) for roll and pitch.
        rate: in rad/s.
        acceleration: in rad/s².
        radius: in m, as given, or else as estimated from all rows. So are `mounting` and `bias`.
        params: the last value of every field of `model` that was estimated or refined.
        params_std: their standard deviations.
        undetermined: those of "radius", "mounting" and "bias" that the motion did not reveal;
            None under `jit`, `vmap` or `grad`.
        status: the first of the errors and warnings, which traced code cannot raise.
        model: the `est.Model` with those values, and with typical priors and noise levels.
        data: the readings, with each row's prior and noise as inputs. `est.smooth` on the two
            gives the smoother's angles. `est.filter` comes near the causal ones, having no bank.
    """

    angle: Series
    angle_std: Series
    rate: Series
    rate_std: Series
    acceleration: Series
    radius: float
    mounting: float
    bias: Float[np.ndarray, " axes"]
    params: dict[str, np.ndarray]
    params_std: dict[str, np.ndarray]
    undetermined: tuple[str, ...] | None
    status: est.Status = dataclasses.field(default_factory=est.Status.success)
    _data: est.Data | None = dataclasses.field(default=None, repr=False)
    _belief: Belief = dataclasses.field(repr=False)
    _nominal: Link = dataclasses.field(repr=False)

    @property
    def model(self) -> Link:
        return est.set_fields(self._problem()[0], self.params)

    @property
    def data(self) -> est.Data:
        return self._problem()[1]

    def _problem(self) -> tuple[Link, est.Data]:
        if self._data is None:
            row = take(self._belief, None)
            return as_problem(self._nominal, est.Data([0.0], {}), row)
        return as_problem(self._nominal, self._data, self._belief)

    def predict(self, seconds: float) -> Prediction:
        """Extrapolate every row by `seconds`, to make up for latency. Use a causal estimate."""
        if np.ndim(seconds) or not 0 <= seconds < np.inf:
            raise ValueError(f"the time ahead must be zero or more seconds, not {seconds}")
        belief, xp = self._belief, namespace(self._belief)
        with float64():
            parts: list[Any] = [xp.stack(belief.motion), belief.cov, belief.bandwidth, belief.speed]
            ahead = _ahead(*(xp.asarray(part, float) for part in [*parts, seconds]))
            return Prediction(*(xp.array(values)[()] for values in ahead))


jax.tree_util.register_dataclass(
    Estimate,
    data_fields=[f.name for f in dataclasses.fields(Estimate) if f.name != "undetermined"],
    meta_fields=["undetermined"],
)


def _widened(belief: Belief, model: Link, radius: Any) -> Any:
    """The covariance, with what the errors of the model and of its radius add.

    A smooth force that the model misses shows in the radial residuals. One across the link does
    not, since the motion absorbs it; it is taken to be as large.
    """
    xp, angles = namespace(belief, model), belief.cov.shape[-1] // 4
    variance = xp.maximum(belief.misfit, 0) * (_MISFIT_GAIN / model.gravity) ** 2
    pace = model.gravity / radius
    spread = xp.stack([pace**order for order in range(4)]).repeat(angles)
    return belief.cov + (variance + belief.stretch)[..., None, None] * xp.diag(spread)


def summarise(
    geometry: Geometry, belief: Belief, last: Belief, status: est.Status, data: est.Data | None
) -> Estimate:
    """The public form of `belief`, with the parameters of the single row `last`."""
    xp, traced = namespace(belief), is_traced(belief)
    params, params_std = jax.tree.map(xp.array, (last.params, last.params_std))
    model = geometry.model

    def reported(name: str) -> Any:
        return params[name] if name in geometry.unknown else getattr(model, name, np.zeros(()))

    belief = belief._replace(cov=_widened(belief, model, reported("radius")))
    motion, vague = belief.motion, left_open(geometry, last)
    std = xp.sqrt(xp.diagonal(belief.cov, axis1=-2, axis2=-1))
    angle_std, rate_std = (x.reshape(np.shape(motion.angle))[()] for x in xp.split(std, 4, -1)[:2])
    for name, is_vague in vague.items():
        verdict = est.Status.success().flagged(is_vague, est.Cause.UNDETERMINED)
        status = status.then(dataclasses.replace(verdict, slots=(f"the {name}",)))
    number: Any = jnp.asarray if traced else float
    return Estimate(
        angle=xp.array(motion.angle)[()],
        angle_std=angle_std,
        rate=xp.array(motion.rate)[()],
        rate_std=rate_std,
        acceleration=xp.array(motion.acceleration)[()],
        radius=number(reported("radius")),
        mounting=number(wrap(reported("mounting"))),
        bias=xp.array(reported("bias")),
        params=params,
        params_std=params_std,
        undetermined=None if traced else tuple(name for name in vague if vague[name]),
        status=status,
        _belief=belief,
        _nominal=model,
        _data=data,
    )
