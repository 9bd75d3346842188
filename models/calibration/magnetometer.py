"""The steps of `calibrate_mag`: hard and soft iron, and then the turn to the accelerometer."""

import dataclasses
from typing import Any

import numpy as np
from jaxlie import SO3
from jaxtyping import Bool, Float

import estimation as est
from estimation import inertial
from estimation.arrays import namespace

from .ellipsoids import VAGUE_STD, RoughEllipsoid
from .model import Alignment, Inputs, Pair, Point, State
from .prepare import readings, zeroed
from .solving import (
    DEFAULT_COST,
    Doubt,
    Fit,
    Noise,
    ellipsoid_sensor,
    fit_ellipsoid,
    rms,
    side_by_side,
    solve,
    with_fit,
)
from .starts import AlignmentStart, Choice, decided, iron_start
from .stored import Calibration

# The share of all directions that must lie within this angle of a sample, and how many to try.
_LEAST_COVERAGE, _REACH, _DIRECTIONS = 0.6, np.radians(25), 500
_LARGEST_SCATTER = 0.05  # of the field's strength
_LOOSEST_ALIGNMENT = np.radians(1.5)
# Beyond this the hand's accelerations bias the rotation by more than it is likely to be.
_LARGEST_DIP_SCATTER = np.radians(5)
# A larger error of dip, in radians, is an outlier, and a longer memory than this is not believed.
_LARGEST_DIP_ERROR, _LARGEST_PERSISTENCE = 0.3, 0.98


def calibrated(
    mag: Any, acc: Any, field: Any, cost: est.Cost | None, alignment_cost: est.Cost | None
) -> tuple[Calibration, list[Doubt]]:
    mag = readings(mag, "mag")
    acc = None if acc is None else readings(acc, "acc", len(mag))
    blank = RoughEllipsoid.blank(), Choice.blank(len(mag))
    (rough, choice), status = decided(iron_start, blank, mag)
    known, mag = inertial.is_measured(mag), zeroed(mag)
    points = Point(rough.points(mag[choice.rows]), np.zeros(len(choice.rows)), choice.used)
    fit = fit_ellipsoid(rough, points, Noise.of(cost, DEFAULT_COST, rough.noise))
    sensor, cov = ellipsoid_sensor(fit, field)
    fields, good = sensor(mag) * known[:, None], choice.used & ~fit.outliers
    quality, doubts = _review(fields, known, choice.rows, good, rough.determined)
    quality["mag_outlier_share"] = fit.outliers.sum() / choice.used.sum()
    result = with_fit(Calibration(mag=sensor, cov={"mag": cov}, quality=quality), fit, status)
    if acc is None:
        return result, doubts

    rough_turn, status = decided(AlignmentStart.of, AlignmentStart.blank(len(mag)), fields, acc)
    rows, used = rough_turn.choice
    # An unused row may hold zeros, which have no direction.
    xp, stand_ins = namespace(fields, acc), np.eye(3)[:2]
    field_directions, ups = (
        xp.where(used[:, None], inertial.unit(xp.asarray(zeroed(x))[rows]), stand_in)
        for x, stand_in in zip((fields, acc), stand_ins, strict=True)
    )
    start = State(alignment=Alignment(SO3(rough_turn.quat), xp.asarray(rough_turn.dip)))
    noise = Noise.of(alignment_cost, DEFAULT_COST, rough_turn.noise)
    std = np.full(4, VAGUE_STD)
    fit = solve(start, std, Inputs(pair=Pair(field_directions, ups, used)), "dip", noise)
    result, doubt = _aligned(with_fit(result, fit, status), fit, rough.determined)
    return result, [*doubts, doubt]


def _spread(values: Any, where: Any) -> tuple[Any, Any]:
    """The mean and the standard deviation of some values."""
    mean = (values * where).sum() / where.sum()
    return mean, rms(values - mean, where)


def _review(
    fields: Float[Any, "n 3"], known: Any, rows: Any, good: Bool[Any, " rows"], determined: Any
) -> tuple[dict[str, Any], list[Doubt]]:
    xp, lengths = namespace(fields), inertial.length(fields)
    strength, (mean, std) = xp.nanmedian(xp.where(known, lengths, np.nan)), _spread(lengths, known)
    coverage = _coverage(inertial.unit(fields[rows]) * good[:, None])
    scatter = _spread(lengths[rows], good)[1] / strength

    def poor_coverage() -> str:
        least = "xyz"[np.abs(np.linalg.eigh(np.cov(fields[rows[good]].T))[1][:, 0]).argmax()]
        return (
            f"mag: poor coverage: the samples reach {coverage:.0%} of all directions"
            + ("" if determined else " and do not determine the hard and soft iron")
            + f"; tumble the sensor again, with its {least} axis pointing every way"
        )

    def varies() -> str:
        return (
            f"mag: the corrected strength still varies by {scatter:.0%}; record away from iron, "
            "magnets and motors"
        )

    return {"mag_field": strength, "mag_spread": std / mean, "mag_coverage": coverage}, [
        Doubt(~((coverage >= _LEAST_COVERAGE) & determined), est.Cause.UNDETERMINED, poor_coverage),
        Doubt(scatter > _LARGEST_SCATTER, est.Cause.MISFIT, varies),
    ]


def _coverage(directions: Float[Any, "n 3"]) -> Any:
    """The share of a Fibonacci lattice on the sphere that lies near a sample."""
    height = np.linspace(-1, 1, 2 * _DIRECTIONS + 1)[1::2]
    around = np.pi * (3 - np.sqrt(5)) * np.arange(_DIRECTIONS)
    lattice = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(around), np.sin(around)], height]
    return ((directions @ lattice.T).max(axis=0) > np.cos(_REACH)).mean()


def _aligned(result: Calibration, fit: Fit, determined: Any) -> tuple[Calibration, Doubt]:
    """With the corrected samples turned, unless the fit leaves the turn open."""
    xp, used = namespace(fit), fit.rows.pair.used
    # The hand's accelerations last for many samples, which are then worth fewer.
    misses = xp.clip(fit.errors[:, 0], -_LARGEST_DIP_ERROR, _LARGEST_DIP_ERROR)
    persistence = xp.clip(
        misses[1:] @ misses[:-1] / (misses @ misses + 1e-30), 0, _LARGEST_PERSISTENCE
    )
    turn_cov = fit.cov[:3, :3] * (1 + persistence) / (1 - persistence)
    sure = xp.linalg.eigvalsh(turn_cov)[-1] <= _LOOSEST_ALIGNMENT**2
    aligned = sure & (rms(misses, used) <= _LARGEST_DIP_SCATTER) & determined

    quat, gain = fit.mean.alignment.turn.wxyz, result.mag.gain
    turn = xp.where(aligned, inertial.quat_to_matrix(quat), np.eye(3))
    by_gain = side_by_side(xp.kron(np.eye(3), turn), np.eye(3))
    by_turn = (xp.cross(np.eye(3)[:, None], gain) @ turn.T).reshape(3, 9).T * aligned
    cov = by_gain @ result.cov["mag"] @ by_gain.T + xp.pad(by_turn @ turn_cov @ by_turn.T, (0, 3))
    angles = {"mag_rotation": inertial.quat_angle(quat), "mag_dip": fit.mean.alignment.dip}
    result = dataclasses.replace(
        result,
        mag=inertial.SensorModel.from_gain(gain @ turn.T, bias=result.mag.bias),
        cov={"mag": cov},
        quality=result.quality | {key: xp.where(aligned, x, np.nan) for key, x in angles.items()},
    )
    return result, Doubt(
        ~aligned & determined,
        est.Cause.UNDETERMINED,
        lambda: (
            "mag: not aligned to the accelerometer; turn more slowly, through all tilts at several "
            "headings"
        ),
    )
