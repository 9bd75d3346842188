"""What the calibrations share: input checks, and least squares when the noise level is unknown."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy import special

import estimation as est

from .stored import Calibration

# Heavy enough to reject a bumped pose, and light enough to lose little on clean data.
_DOF = 8.0
_SOLVER = est.GaussNewton(tolerance=1e-3, exact_curvature=False)


class CalibrationWarning(UserWarning):
    """The recording leaves part of a calibration in doubt."""


class Fit(NamedTuple):
    mean: Any
    cov: np.ndarray
    lengths: np.ndarray
    outliers: np.ndarray


def announced(calibration: Calibration) -> Calibration:
    for text in calibration.warnings:
        warnings.warn(text, CalibrationWarning, stacklevel=3)
    return calibration


def as_vectors(values: ArrayLike, name: str, rows: int | None = None) -> Float[np.ndarray, "n 3"]:
    """A float64 copy, with whole rows of NaN for what was not measured."""
    vectors = np.array(values, float)
    if vectors.ndim != 2 or vectors.shape[1] != 3 or rows not in (None, len(vectors)):
        raise ValueError(f"{name} must have shape ({rows or 'N'}, 3), not {vectors.shape}")
    missing = ~np.isfinite(vectors).all(axis=1)
    if name != "gyr":
        missing |= ~vectors.any(axis=1)
    if missing.all():
        raise ValueError(f"{name} has no measured sample")
    vectors[missing] = np.nan
    return vectors


def as_stamps(t: ArrayLike) -> Float[np.ndarray, " n"]:
    stamps = np.asarray(t, float)
    if stamps.ndim != 1 or len(stamps) < 2 or not (np.diff(stamps) > 0).all():
        raise ValueError("t must be a vector of at least two strictly increasing seconds")
    return stamps


def require_positive(name: str, value: float) -> None:
    if not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value}")


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def bucket(count: int, least: int) -> int:
    """One of a few sizes, so that recordings share compiled code."""
    return least * 2 ** max(0, int(np.ceil(np.log2(count / least))))


def solve(
    residual: Callable[..., Array],
    initial: Any,
    rows: Any,
    *,
    prior_std: ArrayLike,
    noise: float,
    cost: est.Cost | None,
    padded_to: int = 64,
    dimensions: int = 1,
    unknowns: int = 0,
    least_noise: float = 0.0,
) -> Fit:
    """Run `est.least_squares` in float64, with a Gaussian prior about `initial`.

    Without a `cost` it uses a Student-t whose scale starts at `noise` and then follows the
    residuals down to `least_noise`. They have `dimensions` degrees of freedom each, less
    `unknowns` in all.
    """
    count = len(jax.tree.leaves(rows)[0])
    spare = count * dimensions - unknowns
    padding = (0, bucket(count, padded_to) - count)
    rows = jax.tree.map(
        lambda x: np.pad(x, [padding] + [(0, 0)] * (x.ndim - 1), constant_values=np.nan), rows
    )
    prior = est.Gaussian(np.asarray(prior_std, float))
    median_length = np.sqrt(special.chdtri(dimensions, 0.5))
    with jax.enable_x64(True), warnings.catch_warnings():
        # Callers judge the coverage themselves, and say what to record instead.
        warnings.simplefilter("ignore", est.UndeterminedWarning)
        for _ in range(6):
            chosen = est.StudentT(noise, dof=_DOF) if cost is None else cost
            result = est.least_squares(
                residual, initial, rows, cost=chosen, prior=prior, method=_SOLVER
            )
            lengths = np.linalg.norm(np.asarray(result.residuals["residual"])[:count], axis=1)
            if cost is not None or spare < 3:
                break
            # The median only sorts out outliers: as the scale, it would let the fit chase half
            # of a small sample and claim too much.
            rough = np.median(lengths) / median_length * np.sqrt(count * dimensions / spare)
            kept = lengths[lengths <= 4 * np.sqrt(dimensions) * rough]
            found = np.sqrt(kept @ kept / max(len(kept) * dimensions - unknowns, 1))
            previous, noise = noise, max(found, least_noise, 1e-7)
            if 0.8 < noise / previous < 1.25:
                break
    outliers = np.asarray(result.weights["residual"])[:count, 0] < 0.25
    return Fit(jax.tree.map(np.asarray, result.mean), np.asarray(result.cov), lengths, outliers)


def propagated(function: Callable[[np.ndarray], np.ndarray], cov: np.ndarray) -> np.ndarray:
    """The covariance of `function(step)`, to first order, for a step of covariance `cov`."""
    steps = 1e-6 * np.eye(len(cov))
    jacobian = np.stack([function(step) - function(-step) for step in steps], axis=1) / 2e-6
    return jacobian @ cov @ jacobian.T


def _linear_residual(coefficients: Array, row: tuple[Array, Array, Array]) -> Array:
    inputs, outputs, std = row
    return (coefficients @ inputs - outputs) / std


def regress(
    inputs: Float[np.ndarray, "n 5"],
    outputs: Float[np.ndarray, "n 3"],
    std: ArrayLike,
    cost: est.Cost | None,
) -> tuple[Float[np.ndarray, "3 5"], Float[np.ndarray, "3 5 3 5"]]:
    """The coefficients of outputs = coefficients · inputs, and their covariance.

    `cost` is for residuals in units of `std`; without one, the Gaussian's closed form is used. An
    input that is always zero gets a zero.
    """
    std = np.broadcast_to(np.asarray(std, float), outputs.shape)
    solvers = np.linalg.pinv(inputs / std.T[:, :, None])
    mean = np.einsum("ain,na->ai", solvers, outputs / std)
    cov = np.einsum("ain,ajn,ab->aibj", solvers, solvers, np.eye(3))
    if cost is not None:
        rows, prior_std = (inputs, outputs, std), np.full(15, 1e3 * std.max())
        fit = solve(_linear_residual, mean, rows, prior_std=prior_std, noise=1.0, cost=cost)
        mean, cov = fit.mean, fit.cov.reshape(cov.shape)
    return mean * inputs.any(axis=0), cov
