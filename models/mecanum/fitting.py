"""Fit the wheels' geometry and a sensor's mount to a drive, by smoothing a `CalibrationModel`."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

import estimation as est
from estimation.arrays import is_traced, namespace, padded, stop_gradient, take

from ..tracing import decided
from . import excitation
from .model import TRAVELS, CalibrationModel, Segment
from .robot import Mount, Robot, pseudo_inverse
from .segments import Segments
from .tracing import number, solved

# Prior standard deviations of the log radius, the roller angle and the log distance: the wheels
# may differ from their nominal values by much together, and by little from each other.
_SHARED_SPREAD = (0.15, 0.05, 0.15)
_OWN_SPREAD = (0.02, 0.02, 0.02)
_MOUNT_SPREAD = (0.2, 0.2, 0.3)  # m, m, rad
_HELD = 1e-4  # of the prior's spread, for wheels that keep their geometry
# The learning starts wide, so that a robust cost rejects nothing while the geometry is far off.
_FIRST_NOISE = 0.05
_LEAST_NOISE = 5e-6
_TOLERANCE = 1e-2  # standard deviations
_DEFAULT_DOF = 4.0
# How an IMU's errors of place and of heading grow with the time since it last stood still.
_DRIFT_POWERS = np.array([1.5, 1.5, 0.5])
_OUTLIER = 10.0  # scales; that of a robust cost is about half the deviation of real errors
_LEAST_SLIP = 0.1  # of a usual segment's motion
_SLIP_ROWS = 5
_CROSSTALK = 0.04  # of the variance in the direction of motion
# The least scales of the second round: the poses' as a share of the first round's drift, and the
# segments' as a multiple of their first, since the poses repeat much of what they tell.
_DRIFT_SHARE, _DISCOUNT = 0.5, 2.0
_LOST = 10.0  # usual segments; a pose this uncertain starts afresh
_ROUNDING = 1e-3


class Fit(NamedTuple):
    """The model with its learned noise, its data, and the changes of its geometry that they give.

    `slope` is the derivative of the flattened matrix by the changes, `residuals` are the segments',
    `drift` is the root mean square error of the dead-reckoned position, and
    `idle` is that of `excitation.Survey`.
    """

    model: CalibrationModel
    data: est.Data
    changes: Float[Any, " changes"]
    cov: Float[Any, "changes changes"]
    slope: Float[Any, "entries changes"]
    residuals: dict[str, Float[Any, "rows m"]]
    drift: Float[Any, ""]
    status: est.Status
    idle: Any = None

    def physical(self, robot: Robot, mount: Mount) -> tuple[Robot, Mount]:
        position, radius, roller, (x, y, yaw) = self.model.geometry(self.changes)
        yaw = (yaw + np.pi) % (2 * np.pi) - np.pi
        return (
            dataclasses.replace(robot, position=position, radius=radius, roller=roller),
            dataclasses.replace(mount, x=number(x), y=number(y), yaw=number(yaw)),
        )


class _Problem(NamedTuple):
    """`pose` and `changes` are first guesses, and `least` bounds each learned scale."""

    model: CalibrationModel
    data: est.Data
    pose: Float[Any, "rows 3"]
    changes: Float[Any, " changes"]
    least: dict[str, Float[Any, ""]]


def fit_geometry(
    pieces: list[Segments], robot: Robot, mount: Mount, cost: Any, *, optical: bool, wheels: bool
) -> Fit:
    """With `wheels=False`, the wheels keep their geometry and only the mount is fitted.

    Real wheels have errors that no matrix describes. The segments weigh all errors alike, while
    dead reckoning suffers most from those that add up. So an optical fit is made again with the
    poses, which decide between nearly equal fits. Their errors are far from independent, and the
    covariance stays that of the segments, taken about the new estimate.
    """
    xp = namespace(pieces, robot, mount)
    steps = jax.tree.map(
        lambda *runs: xp.concatenate([xp.diff(x, axis=0, prepend=x[:1]) for x in runs]), *pieces
    )
    nothing = excitation.Survey(np.zeros(len(steps.turn), bool), np.zeros(()), np.zeros((3, 3)))
    survey, status = decided(excitation.survey, nothing, steps.turn, steps.travel, robot, mount)
    # The survey's number has no gradient, which the mount's own yaw must keep.
    yaw = mount.yaw - stop_gradient(mount.yaw) + survey.yaw
    cost = cost or est.StudentT(1.0, dof=_DEFAULT_DOF)
    kind = eqx.tree_at(lambda cost: cost.scale, cost, np.ones(()))
    model = _model(robot, xp.array([mount.x, mount.y, yaw]), kind, wheels)
    data, pose, usual = _data(pieces, steps, survey, robot, optical)

    least = dict.fromkeys(model.noise, np.asarray(_LEAST_NOISE)) | {"pose": model.noise["pose"]}
    problem = _Problem(model, data, pose, model.changes, least)
    breaks = padded(steps.breaks > _ROUNDING, len(pose), False)

    def one_round(problem: _Problem, _: None = None) -> tuple[_Problem, Fit]:
        fit = solved(_smooth, problem)
        return _with_poses(fit, pose, usual, breaks), fit

    if not optical:
        first = fit = solved(_smooth, problem)
    elif is_traced(problem):
        # A loop, so that the smoother and its gradient are compiled once.
        both = jax.lax.scan(one_round, problem, length=2)[1]
        first, fit = take(both, 0), take(both, 1)
    else:
        problem, first = one_round(problem)
        fit = solved(_smooth, problem)
    moving, shift = data.u.moving & data.active, fit.changes - first.changes
    explained = est.Status.of_check(excitation.check_explained, _errors(first, usual), moving)
    solving = first.status.then(fit.status)
    solving.announce("the geometry")
    variance = cost.scale**2 * _repetition(_whitened(first))
    cov = _reweighed(first.cov, model.prior.scale, variance) + shift[:, None] * shift
    return fit._replace(cov=cov, status=status.then(explained).then(solving), idle=survey.idle)


def _with_poses(fit: Fit, pose: Any, usual: Any, breaks: Any) -> _Problem:
    """The problem of the second round. Its pose starts afresh after each slip."""
    xp, u = namespace(fit), fit.data.u
    # With the wheels at rest, the robot may be pushed or the reference may jump.
    outlying = (abs(_whitened(fit)) > _OUTLIER).any(axis=1) | ~u.moving
    lost = breaks | (outlying & _lasting(_errors(fit, usual) * fit.data.active[:, None]))
    # Of real wheels' errors, most are in the direction in which they move.
    motion = (u.travel / usual) ** 2
    spread = xp.sqrt(motion + _CROSSTALK * (1 + motion.sum(axis=1, keepdims=True)))
    inputs = u._replace(lost=lost[:, None] * _LOST * usual, spread=spread * usual)
    data = eqx.tree_at(lambda data: (data.y["pose"], data.u), fit.data, (pose, inputs))
    least = {name: xp.asarray(_DISCOUNT * level) for name, level in fit.model.noise.items()}
    least["pose"] = xp.asarray(_DRIFT_SHARE * fit.drift)
    return _Problem(dataclasses.replace(fit.model, noise=least), data, pose, fit.changes, least)


@est.cached_jit
def _smooth(problem: _Problem) -> Fit:
    model, data, pose, guess, least = problem
    # The stated noise is only where the learning starts.
    model = dataclasses.replace(model, noise=stop_gradient(model.noise))
    result: Any = est.smooth(
        model,
        data,
        est.GaussNewton(tolerance=_TOLERANCE, exact_curvature=False),
        static=model.priors,
        starts=[est.Start(states=pose, fields={"changes": stop_gradient(guess)})],
        learn_scales={name: least[name] / level for name, level in model.noise.items()},
        throw=False,
    )
    noise = {name: level * result.scales[name] for name, level in model.noise.items()}
    changes = result.params["changes"]
    return Fit(
        model=dataclasses.replace(model, noise=noise),
        data=data,
        changes=changes,
        cov=result.params_cov,
        slope=jax.jacfwd(model.kinematics)(changes).reshape(-1, len(changes)),
        residuals={name: result.residuals[name] for name in model.noise if name != "pose"},
        drift=jnp.sqrt(
            jnp.mean((result.mean - pose)[:, :2] ** 2, where=data.active[:, None]) + 1e-12
        ),
        status=result.status,
    )


def _model(robot: Robot, mount: Any, cost: Any, wheels: bool) -> CalibrationModel:
    """A wheel's radius, roller angle and distance are the three numbers of its row in the matrix,
    so any matrix can be reached. The prior makes it physical."""
    xp, count = namespace(robot), len(robot.names)
    # The rollers of Mecanum wheels err together as mirror images.
    patterns = np.ones(count), xp.sin(2 * robot.roller), np.ones(count)
    factor = np.diag(np.append(np.zeros(3 * count), _MOUNT_SPREAD))
    for i, (pattern, shared, own) in enumerate(
        zip(patterns, _SHARED_SPREAD, _OWN_SPREAD, strict=True)
    ):
        block = xp.linalg.cholesky(shared**2 * xp.outer(pattern, pattern) + own**2 * np.eye(count))
        factor = factor + xp.pad(block, (i * count, (2 - i) * count + 3)) * (1 if wheels else _HELD)
    sensors = [*TRAVELS, "pose"] + ["disagreement"] * (count > 3)
    return CalibrationModel(
        position=robot.position,
        radius=robot.radius,
        heading=robot.heading,
        roller=robot.roller,
        mount=mount,
        changes=np.zeros(len(factor)),  # type: ignore[arg-type]
        prior=est.Gaussian(factor),
        redundant=xp.linalg.svd(
            stop_gradient(robot.kinematics) if xp is not np else robot.kinematics
        )[0][:, 3:],
        noise=dict.fromkeys(sensors, np.asarray(_FIRST_NOISE)),  # type: ignore[arg-type]
        cost=cost,
    )


def _data(
    pieces: list[Segments], steps: Segments, survey: excitation.Survey, robot: Robot, optical: bool
) -> tuple[est.Data, Float[Any, "rows 3"], Float[Any, "3"]]:
    """The rows without their poses, the poses, and the size of a usual segment in m, m and rad."""
    xp, moving, lengths = (
        namespace(steps, survey, robot),
        survey.moving,
        excitation.lengths_of(robot),
    )
    # In a direction that was not driven, the wheels report only noise of their own.
    stray = excitation.motion_of(np.eye(len(robot.names)), robot) @ survey.idle / lengths
    driven = np.eye(len(robot.names)) - stray @ robot.kinematics.T

    def relative(squares: Any) -> tuple[Any, Any]:
        mean = (squares * moving).sum() / moving.sum()
        return xp.where(moving, squares / mean, 1), xp.sqrt(mean)

    motion, size = relative((excitation.motion_of(steps.turn, robot) ** 2).sum(axis=1))
    # Half of the wheels' variance grows with the motion, and half is the same for all segments.
    creep, usual = xp.sqrt((1 + motion) / 2), size / lengths
    spread = (
        creep[:, None] if optical else relative(steps.elapsed**2)[0][:, None] ** (_DRIFT_POWERS / 2)
    )
    pose, swept = xp.concatenate([piece.pose for piece in pieces]), steps.swept @ driven
    inputs = Segment(
        turn=steps.turn @ driven,
        travel=steps.travel,
        moving=moving,
        spun=steps.spun @ driven,
        swept=xp.stack([swept.real, swept.imag], axis=1),
        heading=pose[:, 2] - steps.pose[:, 2] / 2,
        spread=spread * usual,
        rolled=creep * size / robot.radius.mean(),
        lost=np.zeros(pose.shape),  # type: ignore[arg-type]
    )
    rows = {"pose": np.full(pose.shape, np.nan)}, inputs
    ends = np.cumsum([0] + [len(piece.turn) for piece in pieces])
    runs = [
        est.Data(np.arange(b - a), *take(rows, slice(a, b))) for a, b in itertools.pairwise(ends)
    ]
    data = est.Data.join(runs).pad()
    return data, padded(pose, len(data.dt)), usual


def _errors(fit: Fit, usual: Any) -> Float[Any, "rows 3"]:
    """Of every segment's travel, as shares of a usual one's."""
    u = fit.data.u
    return (u.travel - u.turn @ pseudo_inverse(fit.model.kinematics(fit.changes)).T) / usual


def _whitened(fit: Fit) -> Float[Any, "rows wheels"]:
    """The segments' residuals in standard deviations, or zero."""
    u, noise, xp = fit.data.u, fit.model.noise, namespace(fit)
    sizes = dict(zip(TRAVELS, u.spread.T, strict=True), disagreement=u.rolled)
    parts = [
        xp.nan_to_num(x) / (noise[name] * sizes[name][:, None]) for name, x in fit.residuals.items()
    ]
    return xp.hstack(parts)


def _repetition(whitened: Any) -> Float[Any, ""]:
    """Neighbouring segments with like errors hold less information than their number suggests."""
    xp = namespace(whitened)
    errors = xp.where(abs(whitened) < _OUTLIER, whitened, 0)
    lagged = (errors[1:] * errors[:-1]).sum(axis=0) / ((errors**2).sum(axis=0) + 1e-12)
    return 1 + 2 * xp.maximum(lagged.max(), 0)


def _reweighed(cov: Any, prior_factor: Any, variance: Any) -> Any:
    """The posterior covariance if the data's variance were this many times as large."""
    prior, solve = prior_factor @ prior_factor.T, namespace(cov, variance).linalg.solve
    return variance * cov @ solve(prior + (variance - 1) * cov, prior)


def _lasting(errors: Any) -> Bool[Any, " rows"]:
    """The next segments undo the error that a lag between the clocks causes, but not a slip's."""
    xp = namespace(errors)
    lasting = xp.stack([xp.convolve(x, np.ones(_SLIP_ROWS), "same") for x in errors.T], axis=1)
    smaller = xp.minimum((errors**2).sum(axis=1), (lasting**2).sum(axis=1))
    return smaller > _LEAST_SLIP**2
