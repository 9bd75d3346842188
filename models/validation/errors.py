"""Orientation errors and their summaries."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from estimation.inertial import as_quaternions, quat_angle, quat_inverse, quat_multiply

IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])


class OrientationErrors(NamedTuple):
    """Angles in radians, from 0 to π, with NaN where either orientation is missing.

    `total` is the geodesic distance (Ricci eq. 4.6). `heading` is its part about the earth's z
    axis, and `inclination` the rest.
    """

    total: Float[np.ndarray, "..."]
    heading: Float[np.ndarray, "..."]
    inclination: Float[np.ndarray, "..."]


class Summary(NamedTuple):
    """Statistics of `samples` absolute errors, in their own unit. 95 % are below `bound95`."""

    rms: float
    mean: float
    median: float
    iqr: float
    bound95: float
    max: float
    samples: int


def orientation_errors(estimate: ArrayLike, reference: ArrayLike) -> OrientationErrors:
    """The errors between w, x, y, z quaternions on the same stamps and in the same frames.

    Signs and lengths do not matter, and leading axes broadcast.
    """
    ours = as_quaternions(estimate, "estimate")
    theirs = as_quaternions(reference, "reference")
    try:
        np.broadcast_shapes(ours.shape, theirs.shape)
    except ValueError:
        raise ValueError(
            f"estimate has shape {ours.shape} and reference {theirs.shape}; bring them onto the "
            "same stamps with slerp, or use compare"
        ) from None
    error = quat_multiply(ours, quat_inverse(theirs))
    w, x, y, z = np.abs(np.moveaxis(error, -1, 0))
    inclination = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))
    return OrientationErrors(quat_angle(error), 2 * np.arctan2(z, w), inclination)


def pairwise_errors(estimates: Mapping[str, ArrayLike]) -> dict[tuple[str, str], OrientationErrors]:
    """Relative accuracy (Ricci eq. 4.9): the errors between each pair of sensors on one body."""
    return {
        (first, second): orientation_errors(estimates[first], estimates[second])
        for first, second in itertools.combinations(estimates, 2)
    }


def summarize(errors: ArrayLike, *, where: ArrayLike | None = None) -> Summary:
    """Summarise errors of any kind, leaving out NaN and the samples where `where` is false."""
    if isinstance(errors, OrientationErrors):
        raise TypeError("summarize takes one kind of error, such as errors.total")
    sizes = np.abs(np.asarray(errors, float))
    kept = ~np.isnan(sizes)
    if where is not None:
        kept &= np.nan_to_num(np.asarray(where, float)) != 0
    sizes = sizes[kept]
    if not sizes.size:
        raise ValueError("there is no error to summarise: every sample is missing or left out")
    low, median, high, bound, worst = np.percentile(sizes, [25, 50, 75, 95, 100]).tolist()
    rms = float(np.sqrt(np.mean(sizes**2)))
    return Summary(rms, float(sizes.mean()), median, high - low, bound, worst, sizes.size)
