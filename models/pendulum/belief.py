"""What the filter and the smoother both arrive at, and the problem that it describes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import estimation as est
from estimation.arrays import namespace, take

from .follower import Follower
from .geometry import Geometry
from .model import Link
from .motion import Motion, stationary_std
from .noise import Noise
from .radius import doubts

# Recordings of any length run in pieces of this many rows, and so share one compiled function.
_CHUNK = 2048
# The first rate, acceleration and jerk may be this many times their usual size.
_START_SLACK = 3.0
# Standard deviations beyond which a value is of no use: a share, radians and m/s².
_USEFUL = {"radius": 0.1, "mounting": np.radians(3), "bias": 0.1}
_EXTRAS = ("variance", "shock", "roughness", "y", "score", "misfit")


class Belief(NamedTuple):
    """An estimate at each row or at one, with the prior on motion and the noise behind it.

    A reading's noise is its sensor's `variance` plus its own `shock`.
    `y` has the readings without their repeats, and `score` each row's log likelihood. `misfit` is
    the variance of what is smooth in the radial residuals, and `stretch` that of the angle
    for a wrong radius.
    """

    motion: Motion
    cov: Any
    params: dict[str, Any]
    params_std: dict[str, Any]
    bandwidth: Any
    speed: Any
    variance: dict[str, Any]
    shock: dict[str, Any]
    roughness: dict[str, Any]
    y: dict[str, Any]
    score: Any
    misfit: Any
    stretch: Any

    @classmethod
    def of(cls, geometry: Geometry, result: Any) -> "Belief":
        """From a `Follower`'s result."""
        extras, std = result.extras, deviations(result.params, result.params_cov)
        stretch = 0 * extras["misfit"]
        if "radius" in geometry.unknown:
            gyro = "gyro" in geometry.sensors
            share, stretch = doubts(geometry.model, result.params, extras["sums"], gyro)
            std["radius"] = (std["radius"] ** 2 + share * result.params["radius"] ** 2) ** 0.5
        return cls(
            motion=result.mean,
            cov=result.cov,
            params=result.params,
            params_std=std,
            stretch=stretch,
            **result.fields,
            **{name: extras[name] for name in _EXTRAS},
        )


def deviations(params: dict[str, Any], cov: Any) -> dict[str, Any]:
    """The standard deviations of the parameters, by name and in their own shapes."""
    xp, std, start = namespace(cov), {}, 0
    variances = xp.diagonal(cov, axis1=-2, axis2=-1)
    for name, value in sorted(params.items()):
        size = np.size(value) // np.size(variances[..., 0])
        std[name] = xp.sqrt(variances[..., start : start + size]).reshape(np.shape(value))
        start += size
    return std


def follow(geometry: Geometry, noise: Noise, data: est.Data) -> tuple[Belief, est.Status]:
    """The estimate at each row from the rows up to it."""
    options: Any = {"static": geometry.priors(), "throw": False, "watch": False, "chunk": _CHUNK}
    result = est.filter(geometry.model, data, Follower(geometry, noise), **options)
    return Belief.of(geometry, result), result.status


def left_open(geometry: Geometry, last: Belief) -> dict[str, Any]:
    """For each unknown, whether one row's belief fails to determine it."""
    limits = _USEFUL | {"radius": _USEFUL["radius"] * last.params.get("radius", 1.0)}
    vague = {name: (last.params_std[name] > limits[name]).any() for name in geometry.unknown}
    if "bias" in vague:
        # What leaves the mounting open leaves the bias open too, whatever linearising suggests.
        vague["bias"] |= vague.get("mounting", False)
    return vague


def as_problem(model: Link, data: est.Data, belief: Belief) -> tuple[Link, est.Data]:
    """The model with the belief's typical levels, and the data with those of each row."""
    xp, first = namespace(belief), take(belief, 0)
    scales = {name: xp.sqrt(variance) for name, variance in belief.variance.items()}
    levels = {"bandwidth": belief.bandwidth, "speed": belief.speed}
    fields = jax.tree.map(xp.median, levels | {f"{name}.scale": x for name, x in scales.items()})
    noise = {
        name: xp.sqrt(belief.shock[name].T + variance).T / fields[f"{name}.scale"]
        for name, variance in belief.variance.items()
    }
    spread = stationary_std(first.bandwidth, _START_SLACK * first.speed)
    fields |= {"start": first.motion.angle, "start_rate": first.motion.rate}
    fields |= {"start_std": xp.append(model.start_std, spread)}
    rows = belief.y, (data.u or {}) | levels | {"noise": noise}
    return est.set_fields(model, fields), eqx.tree_at(lambda data: (data.y, data.u), data, rows)
