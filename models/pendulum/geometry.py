"""What is known of a sensor's place: a model, priors on its fields, and candidates for the rest."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import estimation as est
from estimation.arrays import is_traced, namespace

from .model import ACCELEROMETER, Link, Pendulum

# Where the learning of each noise starts, in m/s² or rad/s.
FIRST_NOISE = 0.15
# Each candidate's own filter covers the distance to its neighbours. The likeliest come first.
_RADII = 0.3 * 1.5 ** np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5.0])
_MOUNTINGS = np.pi / 8 * np.array(sorted(range(-7, 9), key=abs))
_RADIUS_SPREAD, _MOUNTING_STD, _BIAS_STD = 0.2, 0.12, 0.3
# Local gravity and the sensor's scale are never exact, and the radial equation feels both. On an
# upright link, an error in gravity can pass for one in an unknown radius, so less is allowed.
GRAVITY_STD, _TIGHT_GRAVITY_STD, _GYRO_BIAS_STD = 0.03, 0.012, 0.1
# A hanging link that swings near sqrt(g / radius) turns 1 % of radius into 5 % or more of angle.
_HANGING_TOLERANCE = 0.04
_IN_RADII = ("radius", "lateral")


class Geometry(NamedTuple):
    """`widths` are the priors' deviations, with lengths as shares of the radius.

    `unknown` names the fields that the user left to be estimated, and `sought` those of them for
    which there are several candidates.
    """

    model: Link
    widths: dict[str, Any]
    sensors: tuple[str, ...]
    unknown: tuple[str, ...]
    sought: tuple[str, ...]

    def priors(self, radius: Any = None) -> dict[str, est.Cost]:
        radius = self.model.radius if radius is None else radius
        widths = self.widths.items()
        return {name: est.Gaussian(x * radius if name in _IN_RADII else x) for name, x in widths}

    def candidates(self) -> list[dict[str, Any]]:
        """The fields that each replaces, for `est.Bank`."""
        grids = {"radius": _RADII, "mounting": _MOUNTINGS}
        candidates = []
        for values in itertools.product(*(grids[name] for name in self.sought)):
            fields = dict(zip(self.sought, values, strict=True))
            priors = self.priors(fields["radius"]) if "radius" in fields else {}
            candidates.append(fields | {f"static.{n}": priors[n] for n in _IN_RADII if n in priors})
        return candidates


def require_positive(name: str, value: Any, unit: str) -> None:
    if np.ndim(value) or not (is_traced(value) or 0 < value < math.inf):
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
    """Check the arguments of `estimate`, and say what they leave open."""
    planar = kind is Pendulum
    hanging = bool(est.arrays.concrete(hanging, "hanging", "close over it"))
    require_positive("gravity", gravity, "m/s²")
    if radius is not None:
        require_positive("radius", radius, "metres")
    if mounting is not None and (
        np.ndim(mounting) or not (is_traced(mounting) or abs(mounting) <= math.tau)
    ):
        raise ValueError(f"mounting must be one angle in radians, within ±2π, not {mounting}")
    tolerance = _HANGING_TOLERANCE * hanging if radius_tolerance is None else radius_tolerance
    if not (is_traced(tolerance) or 0 <= tolerance < 1):
        raise ValueError(f"radius_tolerance is a share from 0 to 1, not {tolerance}")
    if not isinstance(cost, est.Cost | None):
        raise TypeError(f"cost must be a cost such as est.StudentT(1.0), not {cost!r}")
    xp, axes = namespace(bias), 2 if planar else 3
    offsets = xp.asarray(0.0 if bias is None else bias, float)
    if offsets.shape not in ((), (axes,)) or not (is_traced(bias) or np.isfinite(offsets).all()):
        raise ValueError(f"bias must be {axes} finite numbers in m/s², or None, not {bias!r}")

    cost = est.Gaussian(1.0) if cost is None else cost
    cost = est.set_fields(cost, {"scale": FIRST_NOISE * cost.scale.max()})
    fields: dict[str, Any] = dict.fromkeys(ACCELEROMETER, cost)
    if planar:
        fields |= {"mounting": 0.0 if mounting is None else mounting}
        fields |= {"gyro": est.Gaussian(FIRST_NOISE)}
    length = _RADII[0] if radius is None else radius
    fields["bias"] = xp.broadcast_to(offsets, axes)
    model = kind(length, hanging, gravity, **fields)
    widths = {
        "gravity": _TIGHT_GRAVITY_STD if radius is None and not hanging else GRAVITY_STD,
        "radius": _RADIUS_SPREAD if radius is None else tolerance,
        # An offset from the link's axis looks like a turn of the mounting.
        "lateral": tolerance if planar and mounting is not None else 0,
        "mounting": _MOUNTING_STD * (mounting is None),
        "bias": _BIAS_STD * (bias is None),
        "gyro_bias": _GYRO_BIAS_STD * gyro,
    }
    given = {"radius": radius, "mounting": mounting, "bias": bias}
    unknown = tuple(name for name, value in given.items() if value is None)
    return Geometry(
        model=model,
        widths={name: width for name, width in widths.items() if is_traced(width) or width},
        sensors=ACCELEROMETER + ("gyro",) * gyro,
        unknown=unknown,
        sought=tuple(name for name in unknown if name != "bias"),
    )
