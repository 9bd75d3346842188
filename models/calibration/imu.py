"""The steps of `calibrate_imu`: one fit of the poses and the moves, and what to doubt in it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

import estimation as est
from estimation import inertial
from estimation.arrays import is_traced, namespace, take

from . import prepare
from .ellipsoids import VAGUE_STD, RoughEllipsoid
from .model import Inputs, Leg, Point, State
from .poses import ENOUGH_POSES, distinct, find_poses, require_poses
from .solving import (
    DEFAULT_COST,
    Doubt,
    Fit,
    Noise,
    drift_doubt,
    ellipsoid_sensor,
    fit_ellipsoid,
    rms,
    side_by_side,
    solve,
    with_fit,
    with_gain,
)
from .starts import ROUGH_MOVE_NOISE, GyroscopeStart, accelerometer_start, decided
from .stored import Calibration

_POSES_FOR_DRIFT = 16
# Nine poses fix the ellipsoid. With fewer to spare than this, heavy tails would let the fit chase
# some of them, and claim too much.
_UNKNOWNS, _LEAST_SPARE = 9, 5
# Spare poses that are left to show the noise once an outlier has taken its share.
_LEFT_FOR_NOISE = 2
# Beyond these there is a warning: shares of gravity and of the gain, and the usual move's radians.
_LARGEST_MISFIT, _LOOSEST_GAIN, _LARGEST_MOVE_ERROR = 0.01, 0.01, np.radians(3)


def _pose_cost(poses: int) -> est.Cost:
    """A Student-t whose tails are heavy enough to set one of these poses aside.

    An outlier counts as dof + 1 squares in the scale that is learned. Unless that is below
    the number of spare poses, the scale grows until the outlier is taken in.
    """
    if (spare := poses - _UNKNOWNS) < _LEAST_SPARE:
        return DEFAULT_COST
    return est.StudentT(1.0, dof=min(spare - _LEFT_FOR_NOISE - 1.0, DEFAULT_COST.dof))


class Costs(NamedTuple):
    kind: est.Cost | None
    pose: est.Cost | None
    move: est.Cost | None


class Session(NamedTuple):
    """Checked readings, and the accelerometer's mean in each period."""

    t: np.ndarray
    gyr: Float[Any, "n 3"] | None
    acc: Float[Any, "n 3"]
    periods: np.ndarray
    poses: prepare.Averages
    heat: prepare.Warming

    @classmethod
    def of(
        cls, t: ArrayLike | None, gyr: Any, acc: Any, temperature: Any, periods: ArrayLike | None
    ) -> "Session":
        if t is None:
            if gyr is not None:
                raise ValueError("the gyroscope needs the stamps t; for poses alone, pass gyr=None")
            acc = prepare.readings(acc, "acc")
            stamps = rows = np.arange(len(acc))
            rows = rows if is_traced(acc) else rows[np.isfinite(acc[:, 0])]
            periods = np.c_[rows, rows + 1] if periods is None else periods
        else:
            stamps = inertial.as_stamps(t)
            acc = prepare.readings(acc, "acc", len(stamps))
            gyr = None if gyr is None else prepare.readings(gyr, "gyr", len(stamps))
            periods = find_poses(stamps, gyr, acc) if periods is None else periods
        periods = prepare.as_periods(periods, len(stamps))
        if not len(periods):
            require_poses(np.empty((0, 3)), acc)
        heat = prepare.warming(temperature, periods, len(stamps), _POSES_FOR_DRIFT)
        return cls(stamps, gyr, acc, periods, prepare.averages(acc, periods), heat)


def calibrated(
    session: Session, costs: Costs, gravity: Any, acc_sensitivity: bool
) -> tuple[Calibration, list[Doubt]]:
    poses, heat = session.poses, session.heat
    rough, status = decided(accelerometer_start, RoughEllipsoid.blank(), poses.mean, session.acc)
    points = Point(rough.points(poses.mean), heat.periods, np.ones(len(poses.mean), bool))
    scatter = namespace(poses).median(poses.std) / rough.radius
    kind = _pose_cost(len(poses.mean)) if costs.kind is None else costs.kind
    fit = fit_ellipsoid(rough, points, Noise.of(costs.pose, kind, rough.noise, scatter))
    acc, cov = ellipsoid_sensor(fit, gravity)
    acc = dataclasses.replace(acc, reference_temperature=heat.reference)
    forces = acc(poses.mean, temperature=heat.reference + heat.periods)
    misfits = inertial.length(forces) - gravity
    quality = {
        "acc_poses": len(forces),
        "acc_outliers": fit.outliers.sum(),
        "acc_norm_rms": rms(misfits),
    }
    result = Calibration(acc=acc, raw=None, cov={"acc": cov}, quality=quality)
    result = with_fit(result, fit, status)
    doubts = [drift_doubt(heat), *_pose_doubts(session, rough, misfits, fit.outliers, gravity)]
    if session.gyr is None:
        return result, doubts

    resting = prepare.averages(session.gyr, session.periods)
    bias, bias_cov = prepare.fit_gyr_bias(resting, forces if acc_sensitivity else None, heat)
    legs, first, status = _legs(session, acc, bias, inertial.unit(forces))
    kind = DEFAULT_COST if costs.kind is None else costs.kind
    # A move has at least the noise of its two poses.
    noise = Noise.of(costs.move, kind, ROUGH_MOVE_NOISE, np.sqrt(2) * scatter)
    fit = solve(
        State(correction=np.zeros((3, 3))), np.full(9, VAGUE_STD), Inputs(leg=legs), "move", noise
    )
    result, more = _with_gyroscope(with_fit(result, fit, status), fit, first, bias, bias_cov)
    return result, doubts + more


def _legs(
    session: Session, acc: inertial.SensorModel, bias: inertial.SensorModel, ups: Any
) -> tuple[Leg, GyroscopeStart, est.Status]:
    """The leg that leads to each pose, integrated under a rough gain."""
    t, gyr, raw, periods, _, heat = session
    forces = acc(prepare.filled(t, raw), temperature=heat.reference + heat.rows)
    rates = bias(prepare.filled(t, gyr), temperature=heat.reference + heat.rows, acc=forces)
    find = functools.partial(GyroscopeStart.of, t, periods)
    first, status = decided(find, GyroscopeStart.blank(len(periods) - 1), gyr, rates, forces, ups)
    turns, slopes = prepare.preintegrated(
        t, rates @ first.correction.T, prepare.move_spans(periods)
    )
    across = inertial.quat_to_matrix(inertial.quat_between(ups, np.array([0.0, 0.0, 1.0])))[:, :2]
    legs = Leg(ups[:-1], inertial.rotate(turns, ups[1:]), slopes, across[:-1], first.usable)
    # The first pose has no leg: it repeats the second's, unused.
    rows = np.arange(len(periods))
    legs = take(legs, np.maximum(rows - 1, 0))
    return legs._replace(used=legs.used & (rows > 0)), first, status


def _pose_doubts(
    session: Session, rough: RoughEllipsoid, misfits: Any, outliers: Any, gravity: Any
) -> list[Doubt]:
    count, single_rows = len(misfits), bool((np.diff(session.periods) == 1).all())
    return [
        Doubt(
            ~namespace(rough).asarray(rough.determined),
            est.Cause.UNDETERMINED,
            lambda: (
                f"acc: the {distinct(session.poses.mean, session.acc)} poses leave "
                "the misalignment or scale poorly determined; add poses on "
                "edges and corners, all round the sensor"
            ),
        ),
        Doubt(
            single_rows and count < ENOUGH_POSES,
            est.Cause.UNDETERMINED,
            lambda: (
                f"acc: {count} poses of one row each do not show their own noise, so the "
                f"uncertainty is a guess; give {ENOUGH_POSES} or more"
            ),
        ),
        Doubt(
            rms(misfits, ~outliers) > _LARGEST_MISFIT * gravity,
            est.Cause.MISFIT,
            lambda: f"acc: the poses miss gravity by {rms(misfits):.2g} m/s²; were they still?",
        ),
    ]


def _with_gyroscope(
    result: Calibration, fit: Fit, first: GyroscopeStart, bias: inertial.SensorModel, bias_cov: Any
) -> tuple[Calibration, list[Doubt]]:
    xp, usable = namespace(fit), fit.rows.leg.used
    refinement = xp.linalg.inv(np.eye(3) + fit.mean.correction)
    gain = xp.linalg.inv(first.correction) @ refinement
    slopes = xp.kron(gain, refinement.T)
    gyr, cov = with_gain(bias, gain), slopes @ fit.cov @ slopes.T
    chords = inertial.length(fit.errors)
    errors = 2 * xp.arcsin(xp.minimum(chords / 2, 1))
    typical = xp.nanmedian(xp.where(usable, errors, np.nan))
    loosest = (xp.sqrt(xp.diag(cov)).reshape(3, 3) / gyr.scale[:, None]).max()
    quality = {
        "gyr_moves": usable.sum(),
        "gyr_outliers": fit.outliers.sum(),
        "gyr_move_rms": rms(errors, usable),
    }
    doubts = [
        Doubt(
            first.skipped > 0,
            est.Cause.OK,
            lambda: (
                f"gyr: left out {first.skipped} move(s) that were clipped, too long or had gaps"
            ),
        ),
        Doubt(
            loosest > _LOOSEST_GAIN,
            est.Cause.UNDETERMINED,
            lambda: (
                f"gyr: the gain is only known to {loosest:.1%}; add moves that tilt about each axis"
            ),
        ),
        Doubt(
            typical > _LARGEST_MOVE_ERROR,
            est.Cause.MISFIT,
            lambda: (
                f"gyr: moves end {np.degrees(typical):.1f}° off; check the time stamps and the "
                "range"
            ),
        ),
    ]
    covs, quality = result.cov | {"gyr": side_by_side(cov, bias_cov)}, result.quality | quality
    return dataclasses.replace(result, gyr=gyr, cov=covs, quality=quality), doubts
