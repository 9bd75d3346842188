"""The joint-constrained smoother, which keeps the relative heading of two linked segments."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

import estimation as est
from estimation import io

from ..validation import resample
from ..validation.quaternions import exp, inverse, multiply
from .hints import Anatomy, compass, hinge_hint, merged, posture
from .model import STEP, Correction, JointModel, JointRow
from .sensors import Oriented, on_one_clock, on_time, oriented, rotate

_BLUR = 0.06  # s
# Slower accelerations are mostly gravity that an error of inclination lets through.
_TREND = 1.0  # s
# A centre that wanders does so alike in every stroke, which no length of recording averages out.
_REACH = 0.2  # m
_START_WINDOW = 5.0  # s
# In level motion, a half turn with a reversed lever arm is a second optimum.
_START_TURNS = np.radians([0.0, 120.0, -120.0])
_UNKNOWN_ARM, _KNOWN_ARM = 0.2, 0.005  # m
_SOLVER = est.GaussNewton(max_iterations=60, tolerance=0.01, exact_curvature=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Link:
    """Two sensors' orientations in one earth frame.

    Attributes:
        t: (N,) in seconds.
        parent, child: (N, 4), from each sensor to the earth.
        heading_std: (N,) of the heading between them, in radians.
        lever_arms: (2, 3), from each sensor to the joint's centre, in its own frame, in m.
        lever_arms_cov: (6, 6).
        model, data: the problem at its solution, for the framework's estimators and gradients.
    """

    t: Float[np.ndarray, " n"]
    parent: Float[np.ndarray, "n 4"]
    child: Float[np.ndarray, "n 4"]
    heading_std: Float[np.ndarray, " n"]
    lever_arms: Float[np.ndarray, "2 3"]
    lever_arms_cov: Float[np.ndarray, "6 6"]
    model: JointModel
    data: est.Data

    @property
    def relative(self) -> Float[np.ndarray, "n 4"]:
        """From the child's sensor to the parent's."""
        return multiply(inverse(self.parent), self.child)


class _Steps(NamedTuple):
    """An even grid at the sensors' rate, and the model's coarser steps."""

    t: np.ndarray
    grid: np.ndarray
    steps: np.ndarray

    @classmethod
    def over(cls, t: np.ndarray) -> "_Steps":
        usual, span = min(np.median(np.diff(t)), _BLUR), t[-1] - t[0]
        if span / usual > max(20 * len(t), 1e6):
            row = np.argmax(np.diff(t))
            raise ValueError(f"time jumps from {t[row]:g} to {t[row + 1]:g} s; split the recording")
        grid = np.linspace(t[0], t[-1], round(span / usual) + 2)
        return cls(t, grid, t[0] + STEP * np.arange(np.ceil(span / STEP) + 1))

    def blurred(self, values: np.ndarray, order: int = 0) -> np.ndarray:
        """Low-passed values, or their derivative, at the steps; NaN near a gap or an end."""
        spacing = self.grid[1] - self.grid[0]
        even = resample(self.t, values, self.grid)
        smooth = gaussian_filter1d(even, _BLUR / spacing, 0, order, mode="constant", cval=np.nan)
        return resample(self.grid, smooth, self.steps, max_gap=1.5 * spacing) / spacing**order

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """The mean over the samples nearest to each step, with NaN counted as zero."""
        index = np.rint((self.t - self.t[0]) / STEP).astype(int)
        total = np.zeros(len(self.steps), values.dtype)
        np.add.at(total, index, np.nan_to_num(values))
        return total / np.maximum(np.bincount(index, minlength=len(total)), 1)


def _without_trend(values: np.ndarray, measured: np.ndarray) -> np.ndarray:
    mask = measured.reshape(-1, *[1] * (values.ndim - 1))
    known = np.where(mask, values, 0)
    total, weight = (gaussian_filter1d(x, _TREND / STEP, axis=0) for x in (known, 1.0 * mask))
    return np.where(mask, known - total / np.maximum(weight, 1e-9), 0)


def _rows(clock: _Steps, pair: tuple[Oriented, Oriented], anatomy: Anatomy | None) -> JointRow:
    force = np.stack([clock.blurred(rotate(one.quat, one.acc)) for one in pair], axis=1)
    # The derivative of R [ω]× is R's second, so the gyroscope's noise is differentiated only once.
    speeds = (rotate(one.quat[:, None], np.cross(one.gyr[:, None], np.eye(3))).mT for one in pair)
    swing = np.stack([clock.blurred(speed, order=1) for speed in speeds], axis=1)
    moving = np.isfinite(swing).all(axis=(1, 2, 3))
    measured = moving & np.isfinite(force).all(axis=(1, 2))
    rate = clock.pooled(np.hypot(*(np.linalg.norm(one.gyr, axis=1) for one in pair)))
    inner = (clock.steps > clock.t[0] + 5 * _BLUR) & (clock.steps < clock.t[-1] - 5 * _BLUR)
    lost = (inner & ~moving) | (clock.pooled(1.0 * (pair[0].lost | pair[1].lost)) > 0)
    direction = merged(clock.pooled(compass(*pair) + posture(*pair, anatomy)))
    nearest = clock.t.searchsorted(clock.steps).clip(max=len(clock.t) - 1)
    hinge = hinge_hint(pair[0].quat[nearest], pair[1].quat[nearest], anatomy)
    force, swing = _without_trend(force, measured), _without_trend(swing, measured)
    return JointRow(force, swing, measured, rate, lost, direction, hinge)


def _starts(u: JointRow, model: JointModel, arm_std: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Lever arms and headings to begin at. The vertical gives first arms without any heading."""
    scale2 = float(np.mean(model.mismatch.scale)) ** 2
    weight = u.measured / (scale2 + model.slack**2 * (u.swing**2).sum(axis=(1, 2, 3)))
    # The last column is the acceleration at the present arms; the others are its slopes.
    at_arms = u.force + np.einsum("nsij,sj->nsi", u.swing, model.lever_arms)
    parent, child = np.concatenate([u.swing, at_arms[..., None]], axis=-1).swapaxes(0, 1)

    def change(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        table = np.concatenate([first[..., :3], -second[..., :3], (second - first)[..., 3:]], -1)
        table = (np.sqrt(weight)[:, None, None] * table).reshape(-1, 7)
        normal = table[:, :6].T @ table
        return np.linalg.solve(normal[:, :6] + np.eye(6) / arm_std**2, normal[:, 6]).reshape(2, 3)

    arms = model.lever_arms + change(parent[:, 2:], child[:, 2:])
    first, second = ((u.force + np.einsum("nsij,sj->nsi", u.swing, arms)) @ [1, 1j, 0]).T
    votes = weight * first * second.conj()
    votes += STEP * u.direction.weight**2 * np.exp(1j * u.direction.angle)
    pooled = gaussian_filter1d(votes, _START_WINDOW / STEP, mode="constant", truncate=8)
    for heading in np.unwrap(np.angle(pooled)) + _START_TURNS[:, None]:
        turned = rotate(_about_vertical(heading)[:, None], child.mT).mT
        yield model.lever_arms + change(parent, turned), heading


def _about_vertical(heading: np.ndarray) -> np.ndarray:
    return exp(np.outer(heading, [0, 0, 1]))


@est.cached_jit
def _smooth(model: JointModel, data: est.Data, start: Correction, arm_std: Any) -> tuple:
    static = {"lever_arms": est.Gaussian(arm_std)}
    run = est.smooth(model, data, _SOLVER, static=static, initial=start, throw=False)
    arms = run.params["lever_arms"]
    return run.cost, run.mean, run.cov[:, 0, 0], arms, run.params_cov, run.status


def link_oriented(
    parent: Oriented,
    child: Oriented,
    model: JointModel,
    anatomy: Anatomy | None = None,
    arm_std: float = _UNKNOWN_ARM,
) -> Link:
    clock = _Steps.over(parent.t)
    rows = _rows(clock, (parent, child), anatomy)
    data = est.Data(clock.steps, {}, rows).pad(1 << max(10, (len(clock.steps) - 1).bit_length()))
    runs = []
    for arms, heading in _starts(rows, model, arm_std):
        begun = dataclasses.replace(model, lever_arms=arms, heading=heading[0])
        begun = jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_array_like(x) else x, begun)
        padded = np.pad(heading, (0, len(data.dt) - len(heading)), mode="edge")
        start = Correction(padded, np.zeros_like(padded))
        with jax.enable_x64(True):
            runs.append(jax.tree.map(np.array, _smooth(begun, data, start, np.asarray(arm_std))))
    _, mean, variance, arms, arms_cov, status = min(runs, key=lambda run: np.fmin(run[0], np.inf))
    # A solve that stops early has still lowered the cost, mostly along what the data leave open.
    if status.code not in (est.Cause.OK, est.Cause.NOT_CONVERGED, est.Cause.STALLED):
        raise est.EstimationError(f"the joint could not be solved: {status}")
    turn, variance = (
        np.interp(parent.t, clock.steps, x[: len(clock.steps)]) for x in (mean.heading, variance)
    )
    quat = multiply(_about_vertical(turn), child.quat)
    std = np.sqrt(variance + (model.slack / _REACH) ** 2)
    solved = dataclasses.replace(model, lever_arms=arms, heading=mean.heading[0])
    return Link(parent.t, parent.quat, quat, np.minimum(std, np.pi), arms, arms_cov, solved, data)


def link(
    parent: io.Recording,
    child: io.Recording,
    *,
    lever_arms: ArrayLike | None = None,
    model: JointModel | None = None,
    use_mag: bool = True,
    latency: float | None = None,
    check: bool = True,
) -> Link:
    """The orientations of two sensors on either side of a joint, in one earth frame.

    No magnetometer is needed while the joint's centre accelerates sideways now and then.

    Args:
        parent, child: each with `t`, `gyr`, `acc` and perhaps `mag`, on one clock.
        lever_arms: (2, 3), from each sensor to the joint's centre, in its own frame, in m, if
            they are known to some 5 mm. By default they are estimated.
        model: other costs or noise levels.
        use_mag: whether magnetometers count too, where both sensors have one.
        latency: the seconds by which readings lag their stamps; by default half a step.
        check: whether to refuse values that cannot be in SI units.
    """
    arms = np.zeros((2, 3)) if lever_arms is None else np.asarray(lever_arms, float)
    if arms.shape != (2, 3) or not (np.abs(arms) < 10).all():
        raise ValueError(f"lever_arms must be two vectors in metres, not {arms.tolist()}")
    both = on_one_clock({"the parent": parent, "the child": child}, use_mag)
    first, second = (
        oriented(n, one, north=n == "the parent", check=check) for n, one in both.items()
    )
    model = dataclasses.replace(model or JointModel(), lever_arms=arms)
    arm_std = _UNKNOWN_ARM if lever_arms is None else _KNOWN_ARM
    found = link_oriented(first, second, model, None, arm_std)
    second = second._replace(quat=found.child)
    return dataclasses.replace(
        found, parent=on_time(first, latency), child=on_time(second, latency)
    )
