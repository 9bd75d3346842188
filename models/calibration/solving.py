"""What the calibrations share: the solve, its result as sensor models, and the doubts about it."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

import estimation as est
from estimation.arrays import float64, is_traced, namespace, on_host, padded, padded_length
from estimation.inertial import SensorModel

from .ellipsoids import RoughEllipsoid
from .model import SYMMETRIC, CalibrationModel, Inputs, Point, State
from .prepare import LEAST_WARMING, Warming
from .stored import Calibration, raw_kinds

# Heavy enough to reject a bumped pose, and light enough to lose little on clean data.
DEFAULT_COST = est.StudentT(1.0, dof=8.0)
SOLVER = est.GaussNewton(tolerance=1e-3, exact_curvature=False)
_OUTLIER_WEIGHT = 0.25
# Poses fit into the first, and a tumble's samples into the second.
_FEW_ROWS, _MANY_ROWS = 64, 1024
# Even readings without noise are rounded: to this many times the precision of their floats.
_ROUNDINGS, _LEAST_NOISE = 8, 1e-7


class CalibrationWarning(UserWarning):
    """The recording leaves part of a calibration in doubt."""


def require_positive(name: str, value: Any) -> None:
    if not is_traced(value) and not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value}")


def rms(values: Any, where: Any = True) -> Any:
    xp = namespace(values, where)
    where = xp.broadcast_to(where, values.shape)
    return xp.sqrt(xp.sum(xp.where(where, values, 0) ** 2) / xp.maximum(where.sum(), 1))


def least_squares(
    residual: Callable[..., Any], start: Any, rows: Any, **options: Any
) -> est.SmoothResult:
    """`est.least_squares` on one of a few numbers of rows, and outside a trace in float64."""
    count = len(jax.tree.leaves(rows)[0])
    length = _FEW_ROWS if count <= _FEW_ROWS else padded_length(count, _MANY_ROWS)
    rows = jax.tree.map(lambda x: padded(x, length, 0 if x.dtype == bool else np.nan), rows)
    with float64(), warnings.catch_warnings():
        # Callers judge the coverage themselves, and say what to record instead.
        warnings.simplefilter("ignore", est.UndeterminedWarning)
        fit = on_host(
            est.least_squares(residual, start, rows, method=SOLVER, throw=False, **options)
        )
    residuals, weights = jax.tree.map(lambda x: x[:count], (fit.residuals, fit.weights))
    return dataclasses.replace(fit, residuals=residuals, weights=weights)


class Noise(NamedTuple):
    """A cost, and the least multiplier of its scale that may be learned; None to keep it."""

    cost: est.Cost
    least: Any = None

    @classmethod
    def of(cls, given: est.Cost | None, kind: est.Cost, rough: Any, least: Any = 0.0) -> "Noise":
        """The `given` cost, or else one of a `kind`, whose scale is learned.

        That starts from `rough`, and cannot fall below the kind's own scale times `least`.
        """
        for cost in (kind, kind if given is None else given):
            if not isinstance(cost, est.Cost):
                raise TypeError(f"a cost must be one such as est.StudentT(1.0), not {cost!r}")
        if given is not None:
            return cls(given)
        if np.ndim(kind.scale) or not (is_traced(kind.scale) or kind.scale > 0):
            raise ValueError(f"the scale of cost must be one positive number, not {kind.scale}")
        xp = namespace(kind, rough, least)
        least = xp.maximum(
            least, max(_LEAST_NOISE, _ROUNDINGS * xp.finfo(xp.result_type(float)).eps)
        )
        scale = xp.maximum(rough / kind.scale, least)
        return cls(kind.scaled(scale), least / scale)


class Fit(NamedTuple):
    """One part of the state, fitted. `model` has the scale that was learned."""

    model: CalibrationModel
    rows: Any
    mean: Any
    cov: Float[Any, "size size"]
    errors: Float[Any, "rows k"]
    outliers: Bool[Any, " rows"]
    status: est.Status


def solve(start: State, std: Any, rows: Inputs, name: str, noise: Noise) -> Fit:
    """What `est.smooth` finds, but with all rows side by side, as a constant state allows."""
    model = CalibrationModel(start, std, **{name: noise.cost})
    floors = {} if noise.least is None else {name: noise.least}
    fit = least_squares(model.observe, start, rows, prior=model.initial()[1], learn_scales=floors)
    fit.status.announce("the calibration")
    if fit.scales:
        learned: dict[str, Any] = {name: noise.cost.scaled(fit.scales[name])}
        model = dataclasses.replace(model, **learned)
    (part,) = (one for one in rows if one is not None)
    errors = namespace(fit).where(part.used[:, None], fit.residuals[name], 0)
    outliers = (fit.weights[name][:, 0] < _OUTLIER_WEIGHT) & part.used
    return Fit(model, rows, fit.mean, fit.cov, errors, outliers, fit.status)


def fit_ellipsoid(rough: RoughEllipsoid, points: Point, noise: Noise) -> Fit:
    ellipsoid, std = rough.prior()
    fit = solve(State(ellipsoid), std, Inputs(points), "length", noise)
    model = dataclasses.replace(fit.model, origin=rough.origin, radius=rough.radius)
    return fit._replace(model=model)


def with_fit(result: Calibration, fit: Fit, before: est.Status) -> Calibration:
    """With a fit's model and rows beside those that it has, and the status of its preparation."""
    model, rows = fit.model, fit.rows
    if isinstance(earlier := result.model, CalibrationModel) and result.data is not None:
        std = namespace(earlier, model).concatenate([earlier.start_std, model.start_std])
        start = model.start._replace(ellipsoid=earlier.start.ellipsoid)
        costs = {"move": model.move, "dip": model.dip}
        model = dataclasses.replace(earlier, start=start, start_std=std, **costs)
        rows = rows._replace(point=result.data.u.point)
    status = result.status.then(before).then(fit.status)
    data = est.Data(np.arange(len(fit.errors)), {}, rows)
    return dataclasses.replace(result, model=model, data=data, status=status)


def ellipsoid_sensor(fit: Fit, strength: Any = None) -> tuple[SensorModel, Float[Any, "12 12"]]:
    """The sensor that gives readings of that `strength`, and its gain's and bias's covariance.

    Without a strength, the readings keep their own scale.
    """
    xp, ellipsoid, radius = namespace(fit, strength), fit.mean.ellipsoid, fit.model.radius
    inverse = xp.linalg.inv(ellipsoid.shape[SYMMETRIC])
    gain = (
        inverse / xp.cbrt(xp.linalg.det(inverse))
        if strength is None
        else inverse * radius / strength
    )
    by_shape = -xp.kron(gain, inverse) @ np.eye(6)[SYMMETRIC.ravel()]
    slopes = side_by_side(by_shape, radius * np.eye(3))
    bias, drift = fit.model.origin + radius * ellipsoid.centre, radius * ellipsoid.drift
    sensor = SensorModel.from_gain(gain, bias=bias, bias_drift=drift)
    return sensor, slopes @ fit.cov[:9, :9] @ slopes.T


def side_by_side(first: Any, second: Any) -> Any:
    """The block-diagonal matrix of two."""
    corners = np.zeros((len(first), second.shape[1])), np.zeros((len(second), first.shape[1]))
    return namespace(first, second).block([[first, corners[0]], [corners[1], second]])


def with_gain(offsets: SensorModel, gain: Any) -> SensorModel:
    scaled = SensorModel.from_gain(gain)
    return dataclasses.replace(offsets, scale=scaled.scale, misalignment=scaled.misalignment)


class Doubt(NamedTuple):
    """If it `holds`, a warning in `words` and the `cause` of a status. OK is a mere remark."""

    holds: Bool[Any, ""]
    cause: est.Cause
    words: Callable[[], str]


def drift_doubt(heat: Warming) -> Doubt:
    return Doubt(
        heat.refused,
        est.Cause.UNDETERMINED,
        lambda: (
            f"acc and gyr: temperature drift was not fitted; it needs {heat.least} still periods "
            f"over {LEAST_WARMING:g} °C, and there are {len(heat.periods)} over {heat.span:.1f} °C"
        ),
    )


def concluded(result: Calibration, doubts: Iterable[Doubt]) -> Calibration:
    """With the doubts in its status. Outside a trace they are its warnings too, and are issued."""
    status, doubts = result.status, list(doubts)
    for doubt in doubts:
        status = status.flagged(doubt.holds, doubt.cause)
    if is_traced((result, status)):
        return dataclasses.replace(result, status=status)
    texts = tuple(doubt.words() for doubt in doubts if doubt.holds)
    for text in texts:
        warnings.warn(text, CalibrationWarning, stacklevel=3)
    quality = {key: np.asarray(x).item() for key, x in result.quality.items() if np.isfinite(x)}
    return dataclasses.replace(
        result, raw=raw_kinds(result), quality=quality, warnings=texts, status=status
    )
