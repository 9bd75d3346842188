"""The axis of one movement, or the direction of gravity in one pose, in the sensor's frame."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from estimation.arrays import is_traced, namespace
from estimation.inertial import as_vectors, unit

Vectors = Float[Any, "... 3"]
Scalar = Float[np.ndarray | Array, ""]

RATE_THRESHOLD = 0.3
# A smaller turn at the start is a wind-up or a twitch, not the first stroke.
_FIRST_STROKE = 0.3


def for_each(function: Callable[[Any], Any], items: Any) -> Any:
    """Stacked results. A traced array is mapped, so that the function compiles only once."""
    if isinstance(items, jax.core.Tracer):
        return jax.vmap(function)(items)
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *map(function, items))


def as_samples(samples: ArrayLike, name: str = "samples") -> Vectors:
    """Checked rows, with zeros for those that were not measured."""
    rows = as_vectors(samples, name)
    rows = namespace(rows).nan_to_num(rows)
    if not is_traced(rows) and not rows.any():
        raise ValueError(f"{name} shows no direction: every row is zero or NaN")
    return rows


def _strong(samples: Vectors, threshold: float) -> Vectors:
    if not 0 <= threshold < 1:
        raise ValueError(f"threshold is a share of the peak, from 0 to under 1, not {threshold}")
    square = (samples**2).sum(axis=1)
    kept: Bool[Any, " n"] = square >= threshold**2 * square.max()
    return samples * kept[:, None]


def along_first_stroke(axis: Vectors, samples: Vectors) -> Vectors:
    """`axis` or its opposite: the one about which the first large turn is right-handed."""
    xp = namespace(axis, samples)
    turn = xp.cumsum(samples @ axis)
    first = xp.argmax(xp.abs(turn) >= _FIRST_STROKE * xp.abs(turn).max())
    return xp.where(turn[first] < 0, -axis, axis)


def functional_axis(
    samples: ArrayLike, *, threshold: float = RATE_THRESHOLD
) -> tuple[Vectors, Scalar]:
    """The main axis of the samples by SVD, and its reliability (Ricci 2015, eq. 6.1 and 6.2).

    The axis points so that the first stroke is a right-handed turn about it; for a pose it points
    up. The reliability is the largest singular value over their sum: 1 for a perfect hinge, and
    1/3 for no axis at all.

    Args:
        samples: (N, 3) in the order recorded: angular rates of a movement, or accelerations of a
            pose. Rows with NaN are left out.
        threshold: samples shorter than this share of the longest are left out.
    """
    rows = _strong(as_samples(samples), threshold)
    _, values, directions = namespace(rows).linalg.svd(rows, full_matrices=False)
    return along_first_stroke(directions[0], rows), values[0] / values.sum()


def averaged_axis(samples: ArrayLike, *, threshold: float = RATE_THRESHOLD) -> Vectors:
    """The baseline to `functional_axis`: the mean direction, with the return strokes inverted.

    A stroke's direction is the sign of the gyroscope's busiest channel.
    """
    rows = _strong(as_samples(samples), threshold)
    xp = namespace(rows)
    strokes = xp.sign(rows[:, xp.argmax((rows**2).sum(axis=0))])
    return along_first_stroke(unit(strokes @ unit(rows)), rows)
