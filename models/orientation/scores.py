"""An estimate's errors against a known truth, in the terms of its covariance."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtri


def error_vector(quat: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The rotation vector in the earth frame: tilt about east and north, then heading."""
    ours, true = (Rotation.from_quat(np.roll(q, -1, axis=-1)) for q in (quat, truth))
    return (ours * true.inv()).as_rotvec()


def coverage(quat: np.ndarray, cov: np.ndarray, truth: np.ndarray) -> float:
    """The share of samples whose truth lies in the stated 95 % region."""
    error = error_vector(quat, truth)
    distances = np.sum(error * np.linalg.solve(cov, error[..., None])[..., 0], axis=1)
    return float(np.mean(distances < chdtri(3, 0.05)))
