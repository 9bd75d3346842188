"""The default estimators for recordings: one link, nested links, and a universal joint."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

import estimation as est

from .geometry import Candidate, Geometry, describe, require_positive
from .member import Belief, Rows, take
from .model import GRAVITY, Pendulum, SphericalPendulum
from .prepare import as_series, check_units, planar_rows
from .result import Estimate, standard_deviations, summarise, undetermined
from .smoothing import smooth
from .tracking import Tracker

_NO_IDEA = np.radians(30)
# How far the smoother may move the filter's radius, as a share: upright, then hanging.
_RADIUS_SLACK = 0.005, 0.02
_ADVICE = {
    "radius": "it needs brisk swings",
    "mounting": "it needs brisk swings",
    "bias": "it needs brisk swings over a wide range of angles",
}


def _smoothed(
    geometry: Geometry, candidate: Candidate, t: np.ndarray, rows: Rows, forward: Belief
) -> tuple[Belief, Belief]:
    """The belief at every row, and the one row that holds the parameters."""
    last = take(forward, -1)
    open_, (model, priors) = undetermined(geometry, last), candidate
    if geometry.unknown:
        found = {name: last.params[name] for name in geometry.unknown}
        if "bias" in open_:
            found["bias"] = est.get_field(model, "bias")
        if "mounting" in open_ and standard_deviations(last)["mounting"] > _NO_IDEA:
            found["mounting"] = np.zeros(())
        model = est.set_fields(model, found)
        forward = Tracker([Candidate(model, priors)]).run(rows).belief
    if "radius" in geometry.unknown:
        # A longer link needs less motion, which MAP favours and the likelihood does not.
        share = 0.0 if "radius" in open_ else _RADIUS_SLACK[bool(model.hanging)]
        priors = priors | {"radius": est.Gaussian(share * model.radius)}
    belief = smooth(Candidate(model, priors), t, rows, forward)
    variances = last.params_var if geometry.unknown else belief.params_var[-1]
    return belief, take(belief, -1)._replace(params_var=variances)


def _run(geometry: Geometry, t: np.ndarray, rows: Rows, causal: bool) -> Estimate:
    if len(t) > 2 and (step := np.median(rows.dt)) >= 1:
        raise ValueError(f"t advances by {step:g} a row, too much to follow a swing; give seconds")
    with jax.enable_x64(True):
        belief, chosen = Tracker(geometry.candidates).run(rows)
        candidate, last = geometry.candidates[chosen[-1]], take(belief, -1)
        if not causal:
            belief, last = _smoothed(geometry, candidate, t, rows, belief)
    result = summarise(geometry, candidate.model, belief, last)
    for name in result.undetermined:
        message = f"this motion does not reveal the {name}: {_ADVICE[name]}. Give it if you can"
        warnings.warn(message, est.UndeterminedWarning, stacklevel=3)
    if misfit := _misfit(rows, belief):
        warnings.warn(misfit, RuntimeWarning, stacklevel=3)
    return result


def _misfit(rows: Rows, belief: Belief) -> str | None:
    """Why the result is not to be trusted, if the readings disagree with it."""
    rate = belief.motion.rate
    if "gyro" in rows.y and np.any(seen := ~np.isnan(rows.y["gyro"])):
        read = rows.y["gyro"][seen]
        if np.std(read - rate[seen]) > max(0.5 * np.std(read), 0.1):
            return "gyr disagrees with acc: check its sign, its axis, and rad/s against deg/s"
    for name in ("tangential", "radial"):
        known = rows.y[name][~np.isnan(rows.y[name]).reshape(len(rate), -1).any(axis=1)]
        left, read = np.median(belief.variance[name]), np.diff(known, 2, axis=0)
        # What is rough from one row to the next is noise; what is smooth is the model's error.
        if read.size and left > max(0.25**2, np.mean(read**2), 0.01 * np.var(known)):
            return (
                f"the model misses the {name} readings by {left**0.5:.2g} m/s²: check the axes and "
                "their signs, the radius, the time's unit, and whether the pivot moves"
            )
    return None


def fits_better_inverted(
    t: np.ndarray, acc: np.ndarray, radius: float | None, hanging: bool
) -> bool:
    """Whether the first minutes are clearly more likely with the link turned upside down."""
    dt, geometry = est.Data(t[:16384], {}).dt, describe(Pendulum, radius, hanging, gravity=GRAVITY)
    with jax.enable_x64(True):
        given, inverted = (
            Tracker(geometry.candidates)
            .run(planar_rows(dt, sign * acc[: len(dt)], None, None, GRAVITY))
            .belief.score[-1]
            for sign in (1, -1)
        )
    return bool(inverted - given > 50 + 0.05 * len(dt))


def estimate(
    t: Float[ArrayLike, " time"],
    acc: Float[ArrayLike, "time 2"],
    radius: float | None = 0.3,
    hanging: bool = False,
    causal: bool = False,
    *,
    gyr: Float[ArrayLike, " time"] | None = None,
    pivot_acc: Float[ArrayLike, "time 2"] | None = None,
    mounting: float | None = 0.0,
    bias: Float[ArrayLike, " 2"] | None = 0.0,
    radius_tolerance: float | None = None,
    gravity: float = GRAVITY,
    cost: est.Cost | None = None,
) -> Estimate:
    """The angle of a swinging link, from an accelerometer on it. It needs no initial angle.

    None for `radius`, `mounting` or `bias` estimates it, with an `est.UndeterminedWarning` if the
    motion does not reveal it. NaN marks a reading that is missing.

    Args:
        t: time stamps in seconds.
        acc: specific force in m/s²: along increasing angle, then toward the pivot.
        radius: from the pivot to the sensor, in m.
        hanging: measure the angle from straight down, and not from upright.
        causal: use only the rows up to each estimate's own.
        gyr: the rate of the angle from a gyro, in rad/s. Its bias is estimated.
        pivot_acc: the specific force at a moving pivot: horizontal, toward the side to which a
            small positive angle moves the link, then up. At rest it is (0, `gravity`).
        mounting: the angle λ of the sensor's axes x and y, with tangential = x cos λ − y sin λ.
        bias: what the sensor adds to each axis, in m/s².
        radius_tolerance: the standard deviation of the sensor's position as a share of `radius`,
            within which it is refined. The default is 0.04 for a hanging link, and otherwise 0.
        cost: the kind of accelerometer noise, such as `est.StudentT(1.0)`. Its scale is learned.
    """
    known: dict[str, Any] = {"mounting": mounting, "bias": bias, "gravity": gravity, "cost": cost}
    geometry = describe(
        Pendulum, radius, hanging, radius_tolerance=radius_tolerance, gyro=gyr is not None, **known
    )
    clock = est.Data(t, {})
    return _run(geometry, clock.t, planar_rows(clock.dt, acc, gyr, pivot_acc, gravity), causal)


def estimate_chain(
    t: Float[ArrayLike, " time"],
    acc: Float[ArrayLike, "links time 2"],
    radii: Sequence[float | None],
    lengths: Sequence[float],
    *,
    hanging: bool = False,
    causal: bool = False,
    gyr: Sequence[Float[ArrayLike, " time"] | None] | None = None,
    pivot_acc: Float[ArrayLike, "time 2"] | None = None,
    gravity: float = GRAVITY,
) -> list[Estimate]:
    """Nested links in one plane, from the base outward: each one's tip is the next one's pivot.

    `acc`, `radii` and `gyr` have an entry for each link, as in `estimate`. `lengths` run from each
    pivot to the next, so there is one fewer. All angles are measured from the vertical. A link's
    errors pass to the next one, whose standard deviations do not fully include them.
    """
    links = list(acc)  # type: ignore[arg-type]
    gyros = [None] * len(links) if gyr is None else gyr
    if not len(links) == len(radii) == len(gyros) == len(lengths) + 1:
        raise ValueError(
            f"{len(links)} links need as many radii and gyros, and one length fewer, but there "
            f"are {len(radii)} radii, {len(gyros)} gyros and {len(lengths)} lengths"
        )
    for length in lengths:
        require_positive("each length", length, "metres")
    results = []
    for readings, radius, rate, length in zip(links, radii, gyros, [*lengths, 0.0], strict=True):
        link = estimate(
            t, readings, radius, hanging, causal, gyr=rate, pivot_acc=pivot_acc, gravity=gravity
        )
        results.append(link)
        # With the link as a complex number, up + i horizontal, this is its second derivative.
        tip = length * (1j * link.acceleration - link.rate**2) * np.exp(1j * link.angle)
        base = np.array([0, gravity]) if pivot_acc is None else np.asarray(pivot_acc)
        pivot_acc = base + np.stack([tip.imag, -tip.real if hanging else tip.real], axis=-1)
    return results


def estimate_spherical(
    t: Float[ArrayLike, " time"],
    acc: Float[ArrayLike, "time 3"],
    *,
    radius: float | None = 0.3,
    hanging: bool = False,
    causal: bool = False,
    gravity: float = GRAVITY,
) -> Estimate:
    """Roll and pitch of a link that swings in any direction but does not twist.

    The z axis of `acc` lies along the link, and reads +g at zero angles. The result's angles are
    those of the orientation Ry(pitch) Rx(roll). The other arguments are those of `estimate`.
    """
    geometry = describe(SphericalPendulum, radius, hanging, gravity=gravity)
    clock = est.Data(t, {})
    readings = as_series("acc", acc, (len(clock.t), 3), "with z along the link")
    check_units(readings, gravity)
    rows = Rows(clock.dt, {"tangential": readings[:, :2], "radial": readings[:, 2]}, {})
    return _run(geometry, clock.t, rows, causal)
