"""The rotation that takes axes found in a sensor's frame to those of its segment."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

import estimation as est
from estimation.arrays import float64, is_traced, namespace, on_host, padded, padded_length
from estimation.inertial import angle_between, quat_from_matrix, unit

from .axes import Vectors, as_samples

# Axes are padded to a multiple of this, so that all segments share their compiled code.
AXES_GRANULE = 12
_LEAST_SINE = 0.02
_SOLVER = est.GaussNewton(tolerance=1e-8)


class Mounting(eqx.Module):
    """How a sensor sits on its segment.

    Attributes:
        quat: w, x, y, z, from the sensor to the segment.
        cov: of the error's rotation vector, in the segment's frame, in rad²; None from `triad`.
        misfit: the angle in radians that is left between each pair of axes.
        status: the solver's, if there was one.
        model, data: of `fit_mounting`, for the framework's estimators. In each row of
            `est.smooth(model, data).mean`, `rotation` is the mounting.
    """

    quat: Any
    cov: Any = None
    misfit: Any = None
    status: est.Status | None = None
    model: est.Model | None = None
    data: est.Data | None = None


def frame_of(first: Vectors, second: Vectors) -> Float[Any, "... 3 3"]:
    """Columns along `first`, along the normal of the pair, and along their cross product."""
    xp = namespace(first, second)
    along, normal = unit(first), unit(xp.cross(first, second))
    return xp.stack([along, normal, xp.cross(along, normal)], axis=-1)


def spans_plane(axes: np.ndarray) -> bool:
    return bool(np.linalg.norm(np.cross(axes[:, None], axes), axis=-1).max(initial=0) > _LEAST_SINE)


def as_axes(axes: ArrayLike, name: str, used: Any = None) -> Vectors:
    """Unit rows, which must not all be parallel. `used` marks the rows that count."""
    rows = unit(as_samples(axes, name))
    if used is not None and used.shape != rows.shape[:1]:
        raise ValueError(f"{name} has {len(rows)} rows, but {used.size} are needed: one per axis")
    if not is_traced((rows, used)):
        counted = rows if used is None else rows[used]
        if not counted.any(axis=1).all():
            raise ValueError(f"{name} has a row that is zero or NaN")
        if not spans_plane(counted):
            raise ValueError(
                f"{name} needs two axes that are not parallel: the turn about one alone is unknown"
            )
    return rows


def best_pair(sensor: Vectors, segment: Vectors, weights: Any, penalty: Any) -> SO3:
    """Of the TRIAD solutions of all pairs, the one whose weighted squared errors cost least."""
    first, second = np.triu_indices(len(sensor), 1)
    frames = [frame_of(axes[first], axes[second]) for axes in (sensor, segment)]
    candidates = frames[1] @ frames[0].mT
    errors = ((sensor @ candidates.mT - segment) ** 2).sum(axis=-1)
    # Parallel and padded pairs give no rotation matrix.
    proper = (candidates**2).sum(axis=(1, 2)) > 2.5
    costs = jnp.where(proper, penalty(weights * errors).sum(axis=1), jnp.inf)
    return SO3.from_matrix(jax.lax.stop_gradient(candidates[jnp.argmin(costs)]))


def as_mounting(rotation: SO3, cov: Array, misfit: Array, status: est.Status) -> Mounting:
    """The solver's covariance is in the sensor's frame."""
    matrix = rotation.as_matrix()
    quat = rotation.wxyz * jnp.where(rotation.wxyz[0] < 0, -1, 1)
    return Mounting(quat, matrix @ cov @ matrix.T, misfit, status)


def delivered(mounting: Mounting, count: int, **problem: Any) -> Mounting:
    """Without the padding; as NumPy arrays, or as an error, unless it is traced."""
    mounting = on_host(mounting)
    assert mounting.status is not None
    mounting.status.announce("the mounting")
    return dataclasses.replace(mounting, misfit=mounting.misfit[:count], **problem)


def _residual(rotation: SO3, row: tuple[Array, Array, Array]) -> Array:
    sensor, segment, root_weight = row
    return root_weight * (segment - rotation @ sensor)


@est.cached_jit
def _align(sensor: Array, segment: Array, weights: Array, cost: est.Cost, scaled: Any) -> Mounting:
    used = weights > 0
    start = best_pair(sensor * used[:, None], segment, weights, jnp.sqrt)
    rows = (sensor, segment, jnp.sqrt(jnp.where(used, weights, 1)) * used)
    fit = est.least_squares(_residual, start, rows, cost=cost, method=_SOLVER, throw=False)
    turned = sensor @ fit.mean.as_matrix().T
    # Each axis has two degrees of freedom, and the rotation takes three.
    variance = weights @ ((turned - segment) ** 2).sum(axis=1) / (2 * used.sum() - 3)
    cov = fit.cov * jnp.where(scaled, 1, variance)
    return as_mounting(fit.mean, cov, angle_between(turned, segment), fit.status)


def align(
    sensor_axes: ArrayLike,
    segment_axes: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    cost: est.Cost | None = None,
) -> Mounting:
    """The rotation R that minimises Σ weight · |segment axis − R sensor axis|² (Ricci eq. 6.6).

    Args:
        sensor_axes: (N, 3) with N ≥ 2, as `functional_axis` finds them.
        segment_axes: (N, 3): the same axes in the segment's frame.
        weights: (N,), such as the reliabilities; equal by default.
        cost: of one axis at unit weight, with its scale in radians. The default is least squares,
            with a covariance that takes its scale from the misfit.
    """
    shares: Any = np.ones(np.shape(sensor_axes)[:1]) if weights is None else weights
    if is_traced(shares):
        shares = jnp.asarray(shares)
    elif not (np.isfinite(shares := np.asarray(shares, float)) & (shares >= 0)).all():
        raise ValueError(f"weights must be finite and not negative, but are {shares}")
    if shares.shape != np.shape(sensor_axes)[:1]:
        raise ValueError(f"weights has shape {shares.shape}, but needs one entry per sensor axis")
    sensor = as_axes(sensor_axes, "sensor_axes", shares > 0)
    segment = as_axes(segment_axes, "segment_axes", shares > 0)
    with float64():
        relative = shares / shares.max() if cost is None else shares
        rows = padded((sensor, segment, relative), padded_length(len(sensor), AXES_GRANULE), 0)
        fit = _align(*rows, est.Gaussian(1.0) if cost is None else cost, np.array(cost is not None))
        return delivered(fit, len(sensor))


def triad(sensor_axes: ArrayLike, segment_axes: ArrayLike) -> Mounting:
    """The baseline to `align`, for two axes: the first fits exactly, the second sets the turn."""
    both = np.ones(2, bool)
    sensor = as_axes(sensor_axes, "sensor_axes", both)
    segment = as_axes(segment_axes, "segment_axes", both)
    matrix = frame_of(*segment) @ frame_of(*sensor).T
    return Mounting(quat_from_matrix(matrix), misfit=angle_between(sensor @ matrix.T, segment))
