"""Hard and soft iron, and the magnetometer's alignment to the accelerometer."""

import jax.numpy as jnp
import jaxlie
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import estimation as est

from .sensor import SensorModel
from .solving import announced, as_vectors, require_positive, solve, unit
from .starts import fit_ellipsoid
from .stored import Calibration

_SAMPLES = 1024
_LEAST_SAMPLES = 20
_LEAST_COVERAGE = 0.6
_LOOSEST_ALIGNMENT = np.radians(1.5)
# Beyond this the hand's accelerations bias the rotation by more than it is likely to be.
_LARGEST_DIP_SCATTER = np.radians(5)


def calibrate_mag(
    mag: ArrayLike,
    *,
    acc: ArrayLike | None = None,
    field: float | None = None,
    cost: est.Cost | None = None,
    alignment_cost: est.Cost | None = None,
) -> Calibration:
    """Calibrate from a tumble through all directions, away from iron. `result.mag(raw)` applies it.

    A `CalibrationWarning` says if the directions cover too little. The soft iron then stays near
    none, and so does the hard iron along any direction in which the samples do not spread.

    Args:
        mag: (N, 3) in any unit.
        acc: (N, 3) calibrated samples on the same rows. The magnetometer is then turned into the
            accelerometer's frame, by the rotation under which the field's dip is constant.
        field: the local strength in µT; by default the samples keep their own scale.
        cost: for a sample's error of length, as a fraction of the field.
        alignment_cost: for a sample's error of dip, in radians. Each cost is by default a
            Student-t whose scale is estimated.
    """
    if field is not None:
        require_positive("field", field)
    samples = as_vectors(mag, "mag")
    forces = None if acc is None else as_vectors(acc, "acc", len(samples))
    known = np.flatnonzero(np.isfinite(samples[:, 0]))
    if len(known) < _LEAST_SAMPLES:
        raise ValueError(f"mag has {len(known)} samples; calibration needs {_LEAST_SAMPLES}")
    rows = known[_spread_out(samples[known])]
    fit = fit_ellipsoid(samples[rows], strength=field, cost=cost)
    model, cov, warnings = fit.model, fit.cov, []
    fields = model(samples)
    lengths = np.linalg.norm(fields[known], axis=1)
    good = fields[rows[~fit.outliers]]
    quality = {
        "mag_field": float(np.median(lengths)),
        "mag_spread": float(lengths.std() / lengths.mean()),
        "mag_coverage": _coverage(unit(good)),
        "mag_outlier_share": float(fit.outliers.mean()),
    }
    if not fit.determined or quality["mag_coverage"] < _LEAST_COVERAGE:
        least = "xyz"[np.abs(np.linalg.eigh(np.cov(good.T))[1][:, 0]).argmax()]
        warnings.append(
            f"mag: poor coverage: the samples reach {quality['mag_coverage']:.0%} of all directions"
            + ("" if fit.determined else " and do not determine the hard and soft iron")
            + f"; tumble the sensor again, with its {least} axis pointing every way"
        )
    if (scatter := np.linalg.norm(good, axis=1).std() / quality["mag_field"]) > 0.05:
        warnings.append(
            f"mag: the corrected strength still varies by {scatter:.0%}; record away from iron, "
            "magnets and motors"
        )
    if forces is not None and fit.determined:
        alignment = _align(unit(fields), forces, known, alignment_cost)
        if alignment is None:
            warnings.append(
                "mag: not aligned to the accelerometer; turn more slowly, through all tilts at "
                "several headings"
            )
        else:
            turn, turn_cov, dip = alignment
            model, cov = _turned(model, cov, turn.as_matrix(), turn_cov)
            quality |= {"mag_rotation": float(turn.magnitude()), "mag_dip": dip}
    result = Calibration(mag=model, cov={"mag": cov}, quality=quality, warnings=tuple(warnings))
    return announced(result)


def _spread_out(points: np.ndarray) -> np.ndarray:
    """At most `_SAMPLES` rows, among which no resting pose outweighs the motion."""
    size = np.ptp(np.percentile(points, [1, 99], axis=0), axis=0).max()
    cells = np.unique(np.floor(points * 8 / (size or 1)), axis=0, return_inverse=True)[1].ravel()
    chances = max(20, len(points) / 100) / np.bincount(cells)[cells]
    rows = np.flatnonzero(np.random.default_rng(0).random(len(points)) < chances)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLES)).astype(int)]


def _coverage(directions: np.ndarray) -> float:
    """The share of all directions that lie within 25° of a sample."""
    height = np.linspace(-1, 1, 1001)[1::2]
    around = np.pi * (3 - np.sqrt(5)) * np.arange(len(height))
    lattice = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(around), np.sin(around)], height]
    return float(np.mean((lattice @ directions.T).max(axis=1) > np.cos(np.radians(25))))


def _dip_residual(params: tuple[jaxlie.SO3, Array], row: tuple[Array, Array]) -> Array:
    """In the angle: the noise of its sine falls as the dip steepens, which would bias the turn."""
    (turn, dip), (field, up) = params, row
    turned = turn @ field
    return jnp.arctan2(up @ turned, jnp.sqrt(jnp.sum(jnp.cross(up, turned) ** 2) + 1e-12)) + dip


def _align(
    fields: np.ndarray, acc: np.ndarray, known: np.ndarray, cost: est.Cost | None
) -> tuple[Rotation, np.ndarray, float] | None:
    """The rotation, its covariance and the dip; None if the samples leave them open."""
    lengths = np.linalg.norm(acc, axis=1)
    rows = known[np.abs(lengths[known] / np.nanmedian(lengths) - 1) < 0.05]
    if len(rows) < _LEAST_SAMPLES:
        return None
    rows = rows[_spread_out(fields[rows])]
    fields, ups = fields[rows], unit(acc[rows])
    # up · M field is linear in M, which gives a start for any order and sign of the axes.
    products = (ups[:, :, None] * fields[:, None, :]).reshape(-1, 9)
    linear = np.linalg.eigh(np.cov(products.T))[1][:, 0].reshape(3, 3)
    left, _, right = np.linalg.svd(linear)
    starts = [Rotation.from_matrix(left @ right * np.linalg.det(left @ right)), Rotation.identity()]

    def dips(turn: Rotation) -> np.ndarray:
        return np.arcsin(np.clip(-products @ turn.as_matrix().ravel(), -1, 1))

    start = min(starts, key=lambda turn: dips(turn).std())
    fit = solve(
        _dip_residual,
        (jaxlie.SO3(start.as_quat(scalar_first=True)), np.median(dips(start), keepdims=True)),
        (fields, ups),
        prior_std=np.ones(4),
        noise=max(dips(start).std(), 1e-4),
        cost=cost,
        padded_to=_SAMPLES,
        unknowns=4,
    )
    turn = Rotation.from_quat(fit.mean[0].wxyz, scalar_first=True)
    # The hand's accelerations last for many samples, which are then worth fewer.
    misses = np.clip(dips(turn) - fit.mean[1], -0.3, 0.3)
    persistence = np.clip(misses[1:] @ misses[:-1] / (misses @ misses + 1e-300), 0, 0.98)
    cov = fit.cov[:3, :3] * (1 + persistence) / (1 - persistence)
    if np.linalg.eigvalsh(cov)[-1] > _LOOSEST_ALIGNMENT**2 or misses.std() > _LARGEST_DIP_SCATTER:
        return None
    return turn, cov, float(fit.mean[1][0])


def _turned(
    model: SensorModel, cov: np.ndarray, turn: np.ndarray, turn_cov: np.ndarray
) -> tuple[SensorModel, np.ndarray]:
    """The model whose corrected samples are turned, and the covariance of its gain and bias."""
    by_gain = block_diag(np.kron(np.eye(3), turn), np.eye(3))
    by_turn = np.zeros((12, 3))
    by_turn[:9] = (np.cross(np.eye(3)[:, None], model.gain) @ turn.T).reshape(3, 9).T
    turned = SensorModel.from_gain(model.gain @ turn.T, bias=model.bias)
    return turned, by_gain @ cov @ by_gain.T + by_turn @ turn_cov @ by_turn.T
