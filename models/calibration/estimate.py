"""Accelerometer and gyroscope calibration from still poses, with no equipment."""

import dataclasses

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

import estimation as est

from . import poses as moves
from .prepare import Averages, Warming, averages, still_periods, warming
from .sensor import SensorModel
from .solving import announced, as_stamps, as_vectors, regress, require_positive, rms, unit
from .starts import conditioning, fit_ellipsoid
from .stored import Calibration

GRAVITY = 9.80665
_ENOUGH_POSES = 12
_LEAST_MOVES = 5


def calibrate_imu(
    t: ArrayLike,
    gyr: ArrayLike | None,
    acc: ArrayLike,
    *,
    gravity: float = GRAVITY,
    temperature: ArrayLike | None = None,
    acc_sensitivity: bool = False,
    periods: ArrayLike | None = None,
    acc_cost: est.Cost | None = None,
    gyr_cost: est.Cost | None = None,
) -> Calibration:
    """Calibrate from a recording in which the sensor is set down in a dozen or more poses.

    At rest the accelerometer must read `gravity`, and the gyroscope must carry that direction from
    each pose to the next. The result's `acc(raw)` and `gyr(raw)` give m/s² and rad/s in one
    frame: the square one nearest to the accelerometer's axes.

    Args:
        t: (N,) seconds.
        gyr, acc: (N, 3) in any units, raw counts included. `gyr` may be None.
        temperature: (N,) in °C, to fit the drift of both biases.
        acc_sensitivity: also fit how the gyroscope's bias depends on acceleration.
        periods: the rows of the still periods, if not those of `still_periods`.
        acc_cost: for a pose's error of length, in units of gravity.
        gyr_cost: for a move's error of direction, in radians. Each cost is by default a Student-t
            whose scale is estimated.
    """
    require_positive("gravity", gravity)
    stamps = as_stamps(t)
    forces = as_vectors(acc, "acc", len(stamps))
    rates = None if gyr is None else as_vectors(gyr, "gyr", len(stamps))
    rows = find_poses(stamps, rates, forces) if periods is None else _checked(periods, len(stamps))
    poses, stds = averages(forces, rows) if len(rows) else np.empty((2, 0, 3))
    if (count := _distinct(poses, forces)) < 6:
        raise ValueError(
            f"found {count} different still pose(s), and calibration needs at least 6, better 12 "
            "or more; set the sensor down for two seconds in each"
        )
    heat = warming(temperature, rows, len(stamps), least=16)
    fit = fit_ellipsoid(
        poses, strength=gravity, cost=acc_cost, warming=heat.periods, point_std=np.median(stds)
    )
    model = dataclasses.replace(fit.model, reference_temperature=heat.reference)
    resting = model(poses, temperature=heat.reference + heat.periods)
    if conditioning(unit(resting), cross_terms=False) < 0.01:
        raise ValueError(
            f"the {count} poses do not determine the accelerometer's scale and bias; point each "
            "axis both up and down, and add poses in between"
        )
    warnings = list(heat.warnings)
    if not fit.determined:
        warnings.append(
            f"acc: the {count} poses leave the misalignment or scale poorly determined; add poses "
            "on edges and corners, all round the sensor"
        )
    misfits = np.linalg.norm(resting, axis=1) - gravity
    if rms(misfits[~fit.outliers]) > 0.01 * gravity:
        warnings.append(f"acc: the poses miss gravity by {rms(misfits):.2g} m/s²; were they still?")
    result = Calibration(
        acc=model,
        raw=raw_inputs(acc=model),
        cov={"acc": fit.cov},
        quality={
            "acc_poses": len(rows),
            "acc_outliers": int(fit.outliers.sum()),
            "acc_norm_rms": rms(misfits),
        },
        warnings=tuple(warnings),
    )
    if rates is not None:
        forces = model(forces, temperature=heat.reference + heat.rows)
        bias = fit_gyr_bias(averages(rates, rows), resting if acc_sensitivity else None, heat)
        gyroscope = _gyroscope(stamps, rates, forces, rows, bias, heat, gyr_cost)
        result = result.updated(gyroscope)
    return announced(result)


def find_poses(t: np.ndarray, gyr: np.ndarray | None, acc: np.ndarray) -> np.ndarray:
    """Still periods, judged more leniently if that finds more poses, as when held by hand."""
    best, most = np.empty((0, 2), int), 0
    for tolerance in (3, 8, 20, 50):
        periods = still_periods(t, gyr, acc, tolerance=tolerance)
        scatters = np.array([np.nanstd(acc[a:b], axis=0).max() for a, b in periods])
        periods = periods[scatters < 0.04 * np.nanstd(acc, axis=0).max()]
        count = _distinct(averages(acc, periods).mean, acc) if len(periods) else 0
        if count > most:
            best, most = periods, count
        if most >= _ENOUGH_POSES:
            break
    return best


def raw_inputs(**models: SensorModel) -> tuple[str, ...]:
    """The sensors whose gain shows that their input was not in SI units."""
    return tuple(kind for kind, one in models.items() if np.abs(np.log2(one.scale)).max() > 0.5)


def fit_gyr_bias(
    still: Averages, acc: Float[np.ndarray, "periods 3"] | None, heat: Warming
) -> tuple[SensorModel, Float[np.ndarray, "3 3"]]:
    """A gyroscope of unit gain that explains the output at rest, and its bias's covariance."""
    count = len(still.mean)
    inputs = np.c_[np.zeros((count, 3)) if acc is None else acc, np.ones(count), heat.periods]
    # The bias wanders between periods, usually by more than the noise of their means.
    left = still.mean - inputs @ np.linalg.lstsq(inputs, still.mean)[0]
    std = np.hypot(still.std, 1.48 * np.median(np.abs(left), axis=0))
    coefficients, cov = regress(inputs, still.mean, std, None)
    model = SensorModel(
        bias=coefficients[:, 3],
        bias_drift=coefficients[:, 4],
        reference_temperature=heat.reference,
        acc_sensitivity=None if acc is None else coefficients[:, :3],
    )
    return model, cov[:, 3, :, 3]


def with_gain(offsets: SensorModel, gain: np.ndarray) -> SensorModel:
    scaled = SensorModel.from_gain(gain)
    return dataclasses.replace(offsets, scale=scaled.scale, misalignment=scaled.misalignment)


def _gyroscope(
    t: np.ndarray,
    gyr: np.ndarray,
    acc: np.ndarray,
    periods: np.ndarray,
    bias: tuple[SensorModel, np.ndarray],
    heat: Warming,
    cost: est.Cost | None,
) -> Calibration:
    offsets, bias_cov = bias
    usable = moves.usable_moves(t, gyr, periods)
    skipped = len(periods) - 1 - len(usable)
    ups = unit(averages(acc, periods).mean)
    # A knock splits a pose in two; the "move" between the halves would understate the errors.
    usable = [i for i in usable if ups[i] @ ups[i + 1] < np.cos(np.radians(2))]
    if len(usable) < _LEAST_MOVES:
        raise ValueError(
            f"the gyroscope needs {_LEAST_MOVES} moves between still poses, and there are "
            f"{len(usable)}, besides {skipped} with gaps, clipping or over a minute's length"
        )
    fit = moves.fit_gain(
        t,
        offsets(gyr, temperature=heat.reference + heat.rows, acc=moves.filled(t, acc)),
        acc,
        [(periods[i, 1] - 1, periods[i + 1, 0]) for i in usable],
        np.array([ups[i : i + 2] for i in usable]),
        cost,
    )
    model, warnings = with_gain(offsets, fit.gain), []
    if skipped:
        warnings.append(f"gyr: left out {skipped} move(s) that were clipped, too long or had gaps")
    doubt = (np.sqrt(np.diag(fit.cov)).reshape(3, 3) / model.scale[:, None]).max()
    if doubt > 0.01:
        warnings.append(
            f"gyr: the gain is only known to {doubt:.1%}; add moves that tilt about each axis"
        )
    if (typical := np.degrees(np.median(fit.errors))) > 3:
        warnings.append(f"gyr: moves end {typical:.1f}° off; check the time stamps and the range")
    return Calibration(
        gyr=model,
        raw=raw_inputs(gyr=model),
        cov={"gyr": block_diag(fit.cov, bias_cov)},
        quality={
            "gyr_moves": len(usable),
            "gyr_outliers": int(fit.outliers.sum()),
            "gyr_move_rms": rms(fit.errors),
        },
        warnings=tuple(warnings),
    )


def _distinct(poses: np.ndarray, acc: np.ndarray) -> int:
    """How many poses are some degrees from all earlier ones."""
    apart = np.linalg.norm(poses[:, None] - poses, axis=-1) > 0.15 * np.nanstd(acc, axis=0).max()
    return sum(bool(row[:index].all()) for index, row in enumerate(apart))


def _checked(periods: ArrayLike, count: int) -> np.ndarray:
    rows = np.asarray(periods)
    shaped = rows.ndim == 2 and rows.shape[1] == 2 and rows.dtype.kind in "iu"
    if not shaped or (np.diff(np.r_[0, rows.ravel(), count]) < 0).any():
        raise ValueError(f"periods must be pairs of start and stop rows, in order, up to {count}")
    return rows
