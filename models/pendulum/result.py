"""What the pendulum's estimators return."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import estimation as est

from .geometry import Geometry
from .member import Belief, wrap
from .model import Link
from .motion import noise_factor, transition_matrix

Series = Float[np.ndarray, "..."]
# Standard deviations beyond which a value is of no use: a share, radians and m/s².
_USEFUL = {"radius": 0.1, "mounting": np.radians(3), "bias": 0.1}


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
        undetermined: those of "radius", "mounting" and "bias" that the motion did not reveal.
        model: the `est.Model` with those values, and with typical priors and noise levels.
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
    undetermined: tuple[str, ...]
    _belief: Belief = dataclasses.field(repr=False)
    _nominal: Link = dataclasses.field(repr=False)

    @property
    def model(self) -> Link:
        belief = self._belief
        rows = tuple(range(np.ndim(belief.speed)))
        fields = {f"{name}.scale": np.sqrt(v) for name, v in belief.variance.items()}
        fields |= {"bandwidth": belief.bandwidth, "speed": belief.speed}
        fields = {name: np.median(values, axis=rows) for name, values in fields.items()}
        start = self.angle[0] if rows else self.angle
        return est.set_fields(self._nominal, fields | self.params | {"start": start})

    def predict(self, seconds: float) -> Prediction:
        """Extrapolate every row by `seconds`, to make up for latency. Use a causal estimate."""
        if np.ndim(seconds) or not 0 <= seconds < np.inf:
            raise ValueError(f"the time ahead must be zero or more seconds, not {seconds}")
        belief = self._belief
        with jax.enable_x64(True):
            parts: list[Any] = [np.stack(belief.motion), belief.cov, belief.bandwidth, belief.speed]
            ahead = _ahead(*(np.asarray(part, float) for part in [*parts, seconds]))
            return Prediction(*(np.array(values)[()] for values in ahead))


def standard_deviations(row: Belief) -> dict[str, np.ndarray]:
    """One row's standard deviations of the parameters, by name."""
    params, variances = row.params, row.params_var
    names = sorted(params)
    parts = np.split(np.sqrt(variances), np.cumsum([np.size(params[name]) for name in names]))
    return {name: x.reshape(np.shape(params[name])) for name, x in zip(names, parts, strict=False)}


def undetermined(geometry: Geometry, last: Belief) -> tuple[str, ...]:
    """The unknowns that one row's belief leaves open."""
    std = standard_deviations(last)
    limits = _USEFUL | {"radius": _USEFUL["radius"] * last.params.get("radius", 1.0)}
    vague = {name for name in geometry.unknown if np.any(std[name] > limits[name])}
    # What leaves the mounting open leaves the bias open too, whatever linearising suggests.
    vague |= {"bias"} if "mounting" in vague else set()
    return tuple(name for name in geometry.unknown if name in vague)


def summarise(geometry: Geometry, nominal: Link, belief: Belief, last: Belief) -> Estimate:
    """The public form of `belief`, with the parameters of the single row `last`."""
    motion, params = belief.motion, {n: np.array(x) for n, x in last.params.items()}
    std = np.sqrt(np.diagonal(belief.cov, axis1=-2, axis2=-1))
    angle_std, rate_std = (x.reshape(np.shape(motion.angle))[()] for x in np.split(std, 4, -1)[:2])

    def reported(name: str) -> Any:
        return params[name] if name in geometry.unknown else getattr(nominal, name, np.zeros(()))

    return Estimate(
        angle=motion.angle,
        angle_std=angle_std,
        rate=np.array(motion.rate)[()],
        rate_std=rate_std,
        acceleration=np.array(motion.acceleration)[()],
        radius=float(reported("radius")),
        mounting=float(wrap(reported("mounting"))),
        bias=np.array(reported("bias")),
        params=params,
        params_std=standard_deviations(last),
        undetermined=undetermined(geometry, last),
        _belief=belief,
        _nominal=nominal,
    )
