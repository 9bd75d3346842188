"""What is known of a sensor's place, as candidate models with priors on their fields."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import estimation as est

from .member import Priors
from .model import Link, Pendulum

# Each candidate's own filter covers the distance to its neighbours. Ties go to the first.
_RADII = 0.3 * 1.5 ** np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5.0])
_MOUNTINGS = np.pi / 8 * np.array(sorted(range(-7, 9), key=abs))
_RADIUS_SPREAD, _MOUNTING_STD, _BIAS_STD = 0.2, 0.12, 0.3
# Local gravity and the sensor's scale are never exact, and the radial equation feels both.
_GRAVITY_STD, _GYRO_BIAS_STD = 0.03, 0.1
# A hanging link that swings near sqrt(g / radius) turns 1 % of radius into 5 % or more of angle.
_HANGING_TOLERANCE = 0.04


class Candidate(NamedTuple):
    model: Link
    priors: Priors


class Geometry(NamedTuple):
    """`unknown` names the fields that the user left to be estimated."""

    candidates: list[Candidate]
    unknown: tuple[str, ...]


def require_positive(name: str, value: Any, unit: str) -> None:
    if np.ndim(value) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be one positive number, in {unit}, not {value}")


def describe(
    kind: type[Link],
    radius: float | None,
    hanging: bool,
    *,
    mounting: float | None = 0.0,
    bias: ArrayLike | None = 0.0,
    radius_tolerance: float | None = None,
    gravity: float,
    cost: est.Cost | None = None,
    gyro: bool = False,
) -> Geometry:
    """Check the arguments of `estimate`, and list the models that they leave open."""
    planar = kind is Pendulum
    require_positive("gravity", gravity, "m/s²")
    if radius is not None:
        require_positive("radius", radius, "metres")
    if mounting is not None and (np.ndim(mounting) or not abs(mounting) <= 2 * math.pi):
        raise ValueError(f"mounting must be one angle in radians, within ±2π, not {mounting}")
    if radius_tolerance is None:
        radius_tolerance = _HANGING_TOLERANCE if hanging else 0.0
    if not 0 <= radius_tolerance < 1:
        raise ValueError(f"radius_tolerance is a share from 0 to 1, not {radius_tolerance}")
    if not isinstance(cost, est.Cost | None):
        raise TypeError(f"cost must be a cost such as est.StudentT(1.0), not {cost!r}")
    axes, offsets = 2 if planar else 3, np.asarray(0.0 if bias is None else bias, float)
    if offsets.shape not in ((), (axes,)) or not np.isfinite(offsets).all():
        raise ValueError(f"bias must be {axes} finite numbers in m/s², or None, not {bias!r}")

    shared: dict[str, Any] = {"hanging": hanging, "gravity": gravity}
    shared |= {"bias": np.broadcast_to(offsets, axes)}
    if cost is not None:
        shared |= {"tangential": cost, "radial": cost}
    candidates = []
    for length, turn in itertools.product(
        _RADII if radius is None else [radius], _MOUNTINGS if mounting is None else [mounting]
    ):
        spread = length * (_RADIUS_SPREAD if radius is None else radius_tolerance)
        widths = {
            # On an upright link, an error in gravity can pass for one in the radius.
            "gravity": _GRAVITY_STD * (0.4 if radius is None and not hanging else 1),
            "radius": spread,
            # An offset from the link's axis looks like a turn of the mounting.
            "lateral": length * radius_tolerance * (planar and mounting is not None),
            "mounting": _MOUNTING_STD * (mounting is None),
            "bias": _BIAS_STD * (bias is None),
            "gyro_bias": _GYRO_BIAS_STD * gyro,
        }
        fields: dict[str, Any] = shared | ({"mounting": turn} if planar else {})
        model = kind(radius=length, **fields)
        candidates.append(Candidate(model, {n: est.Gaussian(w) for n, w in widths.items() if w}))
    given = {"radius": radius, "mounting": mounting, "bias": bias}
    return Geometry(candidates, tuple(name for name, value in given.items() if value is None))
