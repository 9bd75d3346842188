"""From two oriented sensors to the rows of a `JointModel`, and to first guesses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d

from estimation.arrays import is_traced, namespace
from estimation.inertial import length, quat_exp, resample, rotate

from .model import STEP, JointModel, JointRow
from .sensors import Oriented
from .votes import Anatomy, compass, hinge_hint, level, merged, posture

Series = Float[Any, "n ..."]

_BLUR = 0.06  # s
# The blur leaves this long at each end without a value.
_EDGE = 5 * _BLUR
# Slower accelerations are mostly gravity that an error of inclination lets through.
_TREND = 1.0  # s
_START_WINDOW = 5.0  # s
# In standard deviations. A start must reach across long stretches without evidence.
_USUAL_REACH, _START_REACH = 4, 8
# In level motion, a half turn with a reversed lever arm is a second optimum.
_START_TURNS = np.radians([0.0, 120.0, -120.0])
# An even grid may have this many times the samples, or else this many points.
_SPARSEST, _SMALL_GRID = 20, 1e6


def _gaussian(
    values: Series,
    width: float,
    *,
    order: int = 0,
    beyond: float | None = None,
    reach: int = _USUAL_REACH,
) -> Series:
    """A Gaussian filter over the rows, which are mirrored at the ends unless `beyond` is given."""
    options = {"sigma": width, "axis": 0, "order": order, "truncate": reach}
    if not is_traced(values):
        mode = "reflect" if beyond is None else "constant"
        return gaussian_filter1d(values, mode=mode, cval=beyond or 0.0, **options)
    radius = round(reach * width) + 1
    impulse = 1.0 * (np.arange(-radius, radius + 1) == 0)
    kernel = np.trim_zeros(gaussian_filter1d(impulse, mode="constant", **options))
    ends: Any = {"mode": "symmetric"} if beyond is None else {"constant_values": beyond}

    def filtered(column: Series) -> Series:
        return jnp.convolve(jnp.pad(column, len(kernel) // 2, **ends), kernel, "valid")

    return jax.vmap(filtered, 1, 1)(values.reshape(len(values), -1)).reshape(values.shape)


class Steps(NamedTuple):
    """An even grid at the sensors' rate, and the model's coarser steps."""

    t: np.ndarray
    grid: np.ndarray
    steps: np.ndarray

    @classmethod
    def over(cls, t: np.ndarray) -> "Steps":
        usual, span = min(np.median(np.diff(t)), _BLUR), t[-1] - t[0]
        if span / usual > max(_SPARSEST * len(t), _SMALL_GRID):
            row = np.argmax(np.diff(t))
            raise ValueError(f"time jumps from {t[row]:g} to {t[row + 1]:g} s; split the recording")
        grid = np.linspace(t[0], t[-1], round(span / usual) + 2)
        return cls(t, grid, t[0] + STEP * np.arange(np.ceil(span / STEP) + 1))

    def blurred(self, values: Series, known: Bool[Any, " n"], order: int = 0) -> Series:
        """Low-passed values, or their derivative, at the steps; NaN near a gap or an end."""
        spacing = self.grid[1] - self.grid[0]
        values = namespace(values, known).where(known, values.T, np.nan).T
        even = resample(self.t, values, self.grid)
        smooth = _gaussian(even, _BLUR / spacing, order=order, beyond=np.nan)
        return resample(self.grid, smooth, self.steps, max_gap=1.5 * spacing) / spacing**order

    def pooled(self, values: Series) -> Series:
        """The mean over the samples nearest to each step."""
        xp, index = namespace(values), np.rint((self.t - self.t[0]) / STEP)
        edges = index.searchsorted(np.arange(len(self.steps) + 1))
        return xp.diff(xp.append(0, xp.cumsum(values))[edges]) / np.maximum(np.diff(edges), 1)


def _without_trend(values: Series, measured: Bool[Any, " n"]) -> Series:
    xp, mask = namespace(values), measured.reshape(-1, *[1] * (values.ndim - 1))
    known = xp.where(mask, values, 0)
    total, weight = (_gaussian(x, _TREND / STEP) for x in (known, 1.0 * mask))
    return xp.where(mask, known - total / xp.maximum(weight, 1e-9), 0)


def _filled(vectors: Series) -> tuple[Series, Bool[Any, " n"]]:
    """Zeros for the rows with NaN, which would spoil derivatives; and which rows are known."""
    xp = namespace(vectors)
    known = xp.isfinite(vectors).all(axis=1)
    return xp.where(known[:, None], vectors, 0), known


def joint_rows(clock: Steps, pair: tuple[Oriented, Oriented], anatomy: Anatomy | None) -> JointRow:
    xp, forces, swings, rates, turning = namespace(pair), [], [], [], True
    for one in pair:
        (acc, has_acc), (gyr, has_gyr) = _filled(one.acc), _filled(one.gyr)
        forces.append(clock.blurred(rotate(one.quat, acc), has_acc))
        # The derivative of R [ω]× is R's second, so the gyroscope's noise is differentiated once.
        speed = rotate(one.quat[:, None], xp.cross(gyr[:, None], np.eye(3))).mT
        swings.append(clock.blurred(speed, has_gyr, order=1))
        rates.append(gyr)
        turning &= has_gyr
    force, swing = xp.stack(forces, axis=1), xp.stack(swings, axis=1)
    moving = xp.isfinite(swing).all(axis=(1, 2, 3))
    measured = moving & xp.isfinite(force).all(axis=(1, 2))
    inner = (clock.steps > clock.t[0] + _EDGE) & (clock.steps < clock.t[-1] - _EDGE)
    nearest = clock.t.searchsorted(clock.steps).clip(max=len(clock.t) - 1)
    return JointRow(
        force=_without_trend(force, measured),
        swing=_without_trend(swing, measured),
        measured=measured,
        rate=clock.pooled(length(xp.hstack(rates)) * turning),
        lost=(inner & ~moving) | (clock.pooled(pair[0].lost | pair[1].lost) > 0),
        direction=merged(clock.pooled(compass(*pair) + posture(*pair, anatomy))),
        hinge=hinge_hint(pair[0].quat[nearest], pair[1].quat[nearest], anatomy),
    )


def first_guesses(u: JointRow, model: JointModel, arm_std: float) -> Iterator[tuple[Any, Series]]:
    """Lever arms and headings to begin at. The vertical gives first arms without any heading."""
    xp = namespace(u, model)
    scale2 = xp.mean(model.mismatch.scale) ** 2
    weight = u.measured / (scale2 + model.slack**2 * (u.swing**2).sum(axis=(1, 2, 3)))

    def acceleration(arms: Float[Any, "2 3"]) -> Float[Any, "n 2 3"]:
        return u.force + (u.swing * arms[:, None]).sum(axis=-1)

    # The last column is the acceleration at the present arms; the others are its slopes.
    columns = [u.swing, acceleration(model.lever_arms)[..., None]]
    parent, child = xp.concatenate(columns, axis=-1).swapaxes(0, 1)

    def fitted_arms(first: Series, second: Series) -> Float[Any, "2 3"]:
        table = xp.concatenate([first[..., :3], -second[..., :3], (second - first)[..., 3:]], -1)
        table = (xp.sqrt(weight)[:, None, None] * table).reshape(-1, 7)
        normal = table[:, :6].T @ table
        change = xp.linalg.solve(normal[:, :6] + np.eye(6) / arm_std**2, normal[:, 6])
        return model.lever_arms + change.reshape(2, 3)

    first, second = level(acceleration(fitted_arms(parent[:, 2:], child[:, 2:]))).T
    votes = weight * first * second.conj()
    votes += STEP * u.direction.weight**2 * xp.exp(1j * u.direction.angle)
    pooled = _gaussian(votes, _START_WINDOW / STEP, beyond=0.0, reach=_START_REACH)
    for heading in xp.unwrap(xp.angle(pooled)) + _START_TURNS[:, None]:
        turned = rotate(about_vertical(heading)[:, None], child.mT).mT
        yield fitted_arms(parent, turned), heading


def about_vertical(heading: Float[Any, "..."]) -> Float[Any, "... 4"]:
    return quat_exp(heading[..., None] * np.array([0, 0, 1]))
