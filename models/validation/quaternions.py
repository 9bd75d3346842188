"""Quaternion arithmetic that carries NaN rows through, which SciPy's `Rotation` refuses."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

Quaternions = Float[np.ndarray, "... 4"]
IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])


def as_unit(quat: ArrayLike, name: str) -> Quaternions:
    """Normalised, with NaN for each row that is zero or not finite."""
    values = np.asarray(quat, float)
    if values.shape[-1:] != (4,):
        raise ValueError(f"{name} must hold quaternions, as (N, 4), but has shape {values.shape}")
    length = np.linalg.norm(values, axis=-1, keepdims=True)
    return values / np.where(np.isfinite(length) & (length > 0), length, np.nan)


def multiply(p: Quaternions, q: Quaternions) -> Quaternions:
    (a, b, c, d), (w, x, y, z) = np.moveaxis(p, -1, 0), np.moveaxis(q, -1, 0)
    parts = [
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    ]
    return np.stack(parts, axis=-1)


def inverse(q: Quaternions) -> Quaternions:
    return q * [1, -1, -1, -1]


def angle(q: Quaternions) -> Float[np.ndarray, "..."]:
    """2 acos|w|, in a form that keeps its digits near zero."""
    return 2 * np.arctan2(np.linalg.norm(q[..., 1:], axis=-1), np.abs(q[..., 0]))


def log(q: Quaternions) -> Float[np.ndarray, "... 3"]:
    """The rotation vector of the shorter way round."""
    factor = np.copysign(2, q[..., 0]) / np.sinc(angle(q) / (2 * np.pi))
    return factor[..., None] * q[..., 1:]


def exp(vector: Float[np.ndarray, "... 3"]) -> Quaternions:
    half = np.linalg.norm(vector, axis=-1, keepdims=True) / 2
    return np.concatenate([np.cos(half), np.sinc(half / np.pi) * vector / 2], axis=-1)


def continuous(q: Float[np.ndarray, "n 4"]) -> Float[np.ndarray, "n 4"]:
    """Choose signs so that each measured row is near the one before."""
    result, known = q.copy(), np.flatnonzero(np.isfinite(q[:, 0]))
    flips = np.sum(q[known[1:]] * q[known[:-1]], axis=1) < 0
    result[known[1:][np.cumsum(flips) % 2 == 1]] *= -1
    return result
