"""The framework's estimators in float64, compiled once for drives of many lengths."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import estimation as est


def least_squares(
    residual: Callable[..., jax.Array], constants: Any, samples: tuple, *, unknowns: int, dof: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of unknowns with a unit normal prior.

    `residual(constants, unknowns, sample)` has a Student-t cost of unit scale.
    """
    count, length = len(samples[0]), 512
    while length < count:
        length *= 4
    padded = tuple(
        np.concatenate([x, np.full((length - count, *x.shape[1:]), np.nan)]) for x in samples
    )
    return _checked(_static, residual, constants, np.zeros(unknowns), padded, np.asarray(dof))


def track(
    model: est.Model, data: est.Data, *, causal: bool, tolerance: float
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The states, their covariances and the wheels' weights at each row."""
    found = _checked(_track, model, data.pad(), causal, np.asarray(tolerance))
    return jax.tree.map(lambda x: x[: len(data.dt)], found)


def _checked(function: Callable[..., tuple], *arguments: Any) -> Any:
    with jax.enable_x64(True):
        status, found = jax.device_get(function(*arguments))
    if not status:
        raise est.EstimationError(status.message)
    return found


@est.cached_jit
def _static(residual: Any, constants: Any, start: Any, samples: tuple, dof: Any) -> tuple:
    result = est.least_squares(
        jax.tree_util.Partial(residual, constants),
        start,
        samples,
        cost=est.StudentT(1.0, dof=dof),
        prior=est.Gaussian(1.0),
        method=est.GaussNewton(tolerance=1e-4, exact_curvature=False),
        throw=False,
    )
    return result.status, (result.mean, result.cov)


@est.cached_jit
def _track(model: est.Model, data: est.Data, causal: bool, tolerance: Any) -> tuple:
    result: Any
    if causal:
        result = est.filter(model, data, throw=False)
    else:
        result = est.smooth(
            model, data, est.GaussNewton(tolerance=tolerance, exact_curvature=False), throw=False
        )
    return result.status, (result.mean, result.cov, result.weights["wheels"])
