"""An estimate's errors against a known truth, in the terms of its covariance."""

from typing import Any

from jaxtyping import Float
from scipy.special import chdtri

from estimation import inertial
from estimation.arrays import namespace

Quaternions = Float[Any, "n 4"]


def error_vector(quat: Quaternions, truth: Quaternions) -> Float[Any, "n 3"]:
    """The rotation vector in the earth frame: tilt about east and north, then heading."""
    inverse = inertial.quat_inverse(inertial.as_quaternions(truth))
    return inertial.quat_log(inertial.quat_multiply(quat, inverse))


def coverage(quat: Quaternions, cov: Float[Any, "n 3 3"], truth: Quaternions) -> Float[Any, ""]:
    """The share of samples whose truth lies in the stated 95 % region."""
    error, xp = error_vector(quat, truth), namespace(quat, cov, truth)
    distances = (error * xp.linalg.solve(cov, error[..., None])[..., 0]).sum(axis=1)
    return (distances < chdtri(3, 0.05)).mean(dtype=float)
