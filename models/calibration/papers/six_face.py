"""Calibration on six faces and by turns of a known angle (Ricci 2.2, Bachmann eq. 31–33)."""

import re

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

import estimation as est
from estimation.arrays import concrete
from estimation.inertial import GRAVITY, SensorModel, as_stamps, unit

from ..poses import find_poses, usable_moves
from ..prepare import Averages, Warming, averages, filled, fit_gyr_bias, readings, regress, warming
from ..solving import Doubt, concluded, drift_doubt, least_squares, require_positive, rms, with_gain
from ..stored import Calibration

_FACES = ("+x", "+y", "+z", "-x", "-y", "-z")
_UPS = np.r_[np.eye(3), -np.eye(3)]
_SPELLINGS = {
    r"\+([xyz])|([xyz])(?:\+|_p|_up)": 0,
    r"-([xyz])|([xyz])(?:-|_a|_down)": 3,
    r"turn_([xyz])|([xyz])_(?:rot|turn)": 6,
}
_PLACING = np.radians(0.5)
_LARGEST_TILT = np.radians(2)
# In standard deviations: a prior that only holds the coefficients of inputs that are always zero.
_VAGUE = 1e3


def calibrate_six_face(
    t: ArrayLike,
    gyr: ArrayLike | None,
    acc: ArrayLike,
    *,
    gravity: float = GRAVITY,
    turn_angle: float | None = 2 * np.pi,
    labels: ArrayLike | None = None,
    temperature: ArrayLike | None = None,
    cost: est.Cost | None = None,
) -> Calibration:
    """Calibrate a sensor in a square housing, in the housing's frame.

    Lay it still on each face. For the gyroscope, also turn it once about each axis, flat on the
    table, between two rests. Either direction will do: the gyroscope's own sign is kept.

    Args:
        t: (N,) seconds.
        gyr, acc: (N, 3) in any units, raw counts included. `gyr` may be None.
        turn_angle: the size of each turn in radians. With None, the gyroscope's gain stays 1.
        labels: (N,) names for the rows: "+x" for x up, "-x" for x down, "turn_x", and so on, or
            imucal's "x_p", "x_a" and "x_rot". By default faces and turns are found automatically.
        temperature: (N,) in °C, to fit the drift of both biases; lay each face down twice.
        cost: for the error of a face or a turn, in standard deviations; by default a Gaussian.
    """
    require_positive("gravity", gravity)
    concrete((gyr, acc, temperature, cost), "calibrate_six_face", "use calibrate_imu there")
    stamps = as_stamps(t)
    forces = readings(acc, "acc", len(stamps))
    rates = None if gyr is None else readings(gyr, "gyr", len(stamps))
    if labels is None:
        periods = find_poses(stamps, rates, forces)
        faces = _nearest_faces(forces, periods)
    else:
        periods, faces = _labelled(labels, len(stamps))
    if missing := [name for index, name in enumerate(_FACES) if index not in faces]:
        raise ValueError(
            f"found no still period with {', '.join(missing)} up; lay the sensor on each of its "
            "six faces for two seconds"
        )
    lying = (faces >= 0) & (faces < 6)
    heat = warming(temperature, periods[lying], len(stamps), least=12)
    ups = gravity * _UPS[faces[lying]]
    result, doubts = _accelerometer(averages(forces, periods[lying]), ups, heat, cost)
    if rates is None:
        return concluded(result, doubts)

    offsets, bias_cov = fit_gyr_bias(averages(rates, periods[lying]), ups, heat)
    gain, gain_cov = np.eye(3), np.zeros((9, 9))
    quality: dict[str, float] = {}
    if turn_angle is not None:
        require_positive("turn_angle", abs(turn_angle))
        degrees = heat.reference + heat.rows
        true_acc = result.acc(filled(stamps, forces), temperature=degrees)
        turning = offsets(filled(stamps, rates), temperature=degrees, acc=true_acc)
        if labels is None:
            moves = [i for i in usable_moves(stamps, rates, periods) if faces[i] == faces[i + 1]]
            spans = [(periods[i, 1] - 1, periods[i + 1, 0] + 1) for i in moves if lying[i]]
        else:
            spans = periods[faces >= 6].tolist()
        sums = np.array([np.trapezoid(turning[a:b], stamps[a:b], axis=0) for a, b in spans])
        axes = None if labels is None else faces[faces >= 6] - 6
        gain, gain_cov, quality = _turn_gain(sums.reshape(-1, 3), axes, abs(turn_angle), cost)
    model = with_gain(offsets, gain)
    cov = {"gyr": block_diag(gain_cov, bias_cov)}
    gyroscope = Calibration(gyr=model, raw=None, cov=cov, quality=quality)
    return concluded(result.updated(gyroscope), doubts)


def _nearest_faces(acc: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The face of each period, or -1 if it is on none."""
    if len(periods) < 2:
        return np.full(len(periods), -1)
    poses = averages(acc, periods).mean
    # With all six faces the middle of the range is the bias. With one missing, the median is.
    half_ranges = np.ptp(poses, axis=0) / 2
    whole = half_ranges > 0.7 * half_ranges.max()
    centre = np.where(whole, poses.min(axis=0) + half_ranges, np.median(poses, axis=0))
    cosines = unit(poses - centre + 1e-30) @ _UPS.T
    return np.where(cosines.max(axis=1) > np.cos(np.radians(10)), cosines.argmax(axis=1), -1)


def _labelled(labels: ArrayLike, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each run of one label, and its meaning: a face, 6 to 8 for a turn, or -1."""
    names = np.asarray(labels).astype(str)
    if names.shape != (count,):
        raise ValueError(f"labels must have shape ({count},), not {names.shape}")
    edges = np.r_[0, np.flatnonzero(names[1:] != names[:-1]) + 1, count]

    def meaning(name: str) -> int:
        for pattern, first in _SPELLINGS.items():
            if found := re.fullmatch(pattern, name.strip("' ").lower()):
                return first + "xyz".index(found[1] or found[2])
        return -1

    return np.c_[edges[:-1], edges[1:]], np.array([meaning(name) for name in names[edges[:-1]]])


def _accelerometer(
    still: Averages, ups: np.ndarray, heat: Warming, cost: est.Cost | None
) -> tuple[Calibration, list[Doubt]]:
    inputs = np.c_[ups, np.ones(len(ups)), heat.periods]
    rough = np.linalg.lstsq(inputs, still.mean)[0]
    gravity = np.abs(ups).max()
    one_g = gravity * np.linalg.norm(rough[:3], axis=0)
    if not one_g.all():
        raise ValueError("an axis of the accelerometer reads the same on every face")
    tilt = max(rms((still.mean - inputs @ rough) / one_g) * 2, 1e-6)
    # A face that is not level errs to first order across gravity, but only to second along it.
    along = np.abs(ups @ rough[:3]) > one_g / 2
    std = np.hypot(still.std, one_g * np.where(along, tilt**2, tilt))
    coefficients, cov = _regress(inputs, still.mean, std, cost)
    model = SensorModel.from_gain(
        coefficients[:, :3],
        bias=coefficients[:, 3],
        bias_drift=coefficients[:, 4],
        reference_temperature=heat.reference,
    )
    resting = model(still.mean, temperature=heat.reference + heat.periods)
    doubts = [
        drift_doubt(heat),
        Doubt(
            tilt > _LARGEST_TILT,
            est.Cause.MISFIT,
            lambda: f"acc: the faces are about {np.degrees(tilt):.1f}° from square or level",
        ),
    ]
    order = np.r_[np.arange(15).reshape(3, 5)[:, :3].ravel(), 3, 8, 13]
    result = Calibration(
        acc=model,
        raw=None,
        cov={"acc": cov.reshape(15, 15)[np.ix_(order, order)]},
        quality={
            "acc_poses": len(ups),
            "acc_norm_rms": rms(np.linalg.norm(resting, axis=1) - gravity),
        },
    )
    return result, doubts


def _turn_gain(
    sums: np.ndarray, axes: np.ndarray | None, angle: float, cost: est.Cost | None
) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """The gain, its covariance and figures of quality, from the output summed over each turn."""
    if axes is None:
        sizes = np.abs(sums).max(axis=1, initial=0)
        # Nudges also start and end on one face, but add up to little.
        turns = (sizes > 0.7 * sizes.max(initial=0)) & (sizes > 0.95 * np.linalg.norm(sums, axis=1))
        sums, axes = sums[turns], np.abs(sums[turns]).argmax(axis=1)
    if missing := [name for index, name in enumerate("xyz") if index not in axes]:
        raise ValueError(
            f"found no whole, unclipped turn about {', '.join(missing)}; turn the sensor flat on "
            "the table between two rests, or leave the gain alone with --turn-angle 0"
        )
    inputs = np.zeros((len(sums), 5))
    rows = np.arange(len(sums))
    inputs[rows, axes] = angle * np.sign(sums[rows, axes])
    # One turn per axis leaves no residual, so the error of placing it against a stop is assumed.
    std = _PLACING * np.median(np.linalg.norm(sums, axis=1)) / angle
    coefficients, cov = _regress(inputs, sums, std, cost)
    return coefficients[:, :3], cov[:, :3, :, :3].reshape(9, 9), {"gyr_turns": len(sums)}


def _linear_residual(coefficients: Array, row: tuple[Array, Array, Array]) -> Array:
    inputs, outputs, std = row
    return (coefficients @ inputs - outputs) / std


def _regress(
    inputs: np.ndarray, outputs: np.ndarray, std: ArrayLike, cost: est.Cost | None
) -> tuple[np.ndarray, np.ndarray]:
    """`regress`, with any `cost` for the residuals in units of `std`."""
    std = np.broadcast_to(std, outputs.shape)
    mean, cov = regress(inputs, outputs, std)
    if cost is None:
        return mean, cov
    rows, prior = (inputs, outputs, std), est.Gaussian(_VAGUE * std.max())
    fit = least_squares(_linear_residual, mean, rows, cost=cost, prior=prior)
    fit.status.announce("the gain")
    return fit.mean * inputs.any(axis=0), np.asarray(fit.cov).reshape(cov.shape)
