"""The default estimators for recordings: one link, nested links, and a universal joint."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

import estimation as est
from estimation.arrays import float64, is_traced, namespace, stop_gradient, take

from .belief import Belief, follow
from .geometry import Geometry, describe, require_positive
from .model import ACCELEROMETER, GRAVITY, Pendulum, SphericalPendulum
from .noise import Noise, as_noise
from .prepare import planar, spherical
from .result import Estimate, summarise
from .smoothing import smooth

_ADVICE = {
    "radius": "it needs brisk swings",
    "mounting": "it needs brisk swings",
    "bias": "it needs brisk swings over a wide range of angles",
}
# A gyro disagrees if it misses the rate by this share of its own spread, and by this many rad/s.
_GYRO_SHARE, _GYRO_MISS = 0.5, 0.1
# The model misses readings whose noise seems over this share of their spread, and these m/s².
_MISFIT_SHARE, _MISFIT = 0.1, 0.25
# The rows that decide which way up a link is, and the nats that it takes: at least, and per row.
_INVERTED_ROWS, _INVERTED_NATS, _INVERTED_NATS_PER_ROW = 16384, 50, 0.05


def _run(
    geometry: Geometry, noise: Noise | None, data: est.Data, status: est.Status, causal: bool
) -> Estimate:
    noise = as_noise(noise)
    with float64():
        belief, solved = follow(geometry, noise, data)
        solved.announce("the motion", "no filter can follow these readings, so check their units")
        last = take(belief, -1)
        if not causal:
            belief, last, smoothed = smooth(geometry, noise, data, belief)
            smoothed.announce("the motion", "the data fit the model poorly")
            solved = solved.then(smoothed)
    status = _check_fit(status.then(solved), stop_gradient(belief))
    result = summarise(geometry, belief, last, status, data)
    for name in result.undetermined or ():
        message = f"this motion does not reveal the {name}: {_ADVICE[name]}. Give it if you can"
        warnings.warn(message, est.UndeterminedWarning, stacklevel=3)
    return result


def _spread(values: Any) -> Any:
    """The standard deviation of those that are not NaN, or zero."""
    xp = namespace(values)
    return xp.nanstd(xp.where(xp.isnan(values).all(), 0, values))


def _check_fit(status: est.Status, belief: Belief) -> est.Status:
    """Warn if the readings disagree with the result."""
    xp, problems = namespace(belief), {}
    if (read := belief.y.get("gyro")) is not None:
        limit = xp.maximum(_GYRO_SHARE * _spread(read), _GYRO_MISS)
        message = "gyr disagrees with acc: check its sign, its axis, and rad/s against deg/s"
        problems[message] = _spread(read - belief.motion.rate) > limit
    for name in ACCELEROMETER:
        # What is rough from one row to the next is noise; what is smooth is the model's error.
        left, rough = xp.median(belief.variance[name]) ** 0.5, belief.roughness[name].mean() ** 0.5
        limit = xp.stack([rough, _MISFIT_SHARE * _spread(belief.y[name]), _MISFIT]).max()
        size = "" if is_traced(left) else f"{left:.2g}"
        message = (
            f"the model misses the {name} readings by {size} m/s²: check the axes and their signs, "
            "the radius, the time's unit, and whether the pivot moves"
        )
        problems[message] = left > limit
    if not is_traced(belief) and (found := [text for text in problems if problems[text]]):
        warnings.warn(found[0], RuntimeWarning, stacklevel=4)
    return status.flagged(xp.stack(list(problems.values())).any(), est.Cause.MISFIT)


def fits_better_inverted(
    t: np.ndarray, acc: np.ndarray, radius: float | None, hanging: bool
) -> bool:
    """Whether the first minutes are clearly more likely with the link turned upside down."""
    t, acc = t[:_INVERTED_ROWS], acc[:_INVERTED_ROWS]
    geometry = describe(Pendulum, radius, hanging, gravity=GRAVITY)
    with float64():
        given, inverted = (
            follow(geometry, Noise(), planar(t, sign * acc, None, None, GRAVITY)[0])[0].score.sum()
            for sign in (1, -1)
        )
    return bool(inverted - given > _INVERTED_NATS + _INVERTED_NATS_PER_ROW * len(t))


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
    noise: Noise | None = None,
) -> Estimate:
    """The angle of a swinging link, from an accelerometer on it. It needs no initial angle.

    None for `radius`, `mounting` or `bias` estimates it, with an `est.UndeterminedWarning` if the
    motion does not reveal it. NaN marks a reading that is missing. It works under `jit`,
    `vmap` and `grad`, by all but `hanging` and `causal`; errors and warnings are then in `status`.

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
        cost: the kind of accelerometer noise, such as `est.StudentT(1.0)`. The level is learned;
            the cost's scale multiplies the level that the learning starts from, and the least.
        noise: a `Noise`, perhaps tuned to the rig.
    """
    known: dict[str, Any] = {"mounting": mounting, "bias": bias, "gravity": gravity, "cost": cost}
    geometry = describe(
        Pendulum, radius, hanging, radius_tolerance=radius_tolerance, gyro=gyr is not None, **known
    )
    return _run(geometry, noise, *planar(t, acc, gyr, pivot_acc, gravity), causal)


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
    cost: est.Cost | None = None,
    noise: Noise | None = None,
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
    shared: dict[str, Any] = {"gravity": gravity, "cost": cost, "noise": noise}
    for readings, radius, rate, length in zip(links, radii, gyros, [*lengths, 0.0], strict=True):
        link = estimate(
            t, readings, radius, hanging, causal, gyr=rate, pivot_acc=pivot_acc, **shared
        )
        results.append(link)
        # With the link as a complex number, up + i horizontal, this is its second derivative.
        xp = namespace(link, length)
        tip = length * (1j * link.acceleration - link.rate**2) * xp.exp(1j * link.angle)
        base = xp.asarray([0, gravity] if pivot_acc is None else pivot_acc)
        pivot_acc = base + xp.stack([tip.imag, -tip.real if hanging else tip.real], axis=-1)
    return results


def estimate_spherical(
    t: Float[ArrayLike, " time"],
    acc: Float[ArrayLike, "time 3"],
    *,
    radius: float | None = 0.3,
    hanging: bool = False,
    causal: bool = False,
    gravity: float = GRAVITY,
    cost: est.Cost | None = None,
    noise: Noise | None = None,
) -> Estimate:
    """Roll and pitch of a link that swings in any direction but does not twist.

    The z axis of `acc` lies along the link, and reads +g at zero angles. The result's angles are
    those of the orientation Ry(pitch) Rx(roll). The other arguments are those of `estimate`.
    """
    geometry = describe(SphericalPendulum, radius, hanging, gravity=gravity, cost=cost)
    return _run(geometry, noise, *spherical(t, acc, gravity), causal)
