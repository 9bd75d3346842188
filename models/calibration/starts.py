"""A field of constant strength, seen through a gain and a bias, lies on an ellipsoid."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import estimation as est

from .sensor import SensorModel
from .solving import propagated, solve, unit

_SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_ENTRIES = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
# Of the information that evenly spread directions would give, as a ratio of standard deviations.
LEAST_CONDITIONING = 0.03
_FLAT = 0.2


class Ellipsoid(NamedTuple):
    """The points y for which S (y − centre − drift · ΔT) has unit length.

    `shape` holds the symmetric S as xx, yy, zz, xy, xz, yz. For a fit that can be batched and
    differentiated, call `est.least_squares(Ellipsoid.distance, start, (points, warming))`.
    """

    shape: Float[Any, " 6"]
    centre: Float[Any, " 3"]
    drift: Float[Any, " 3"]

    def distance(self, row: tuple[Float[Array, " 3"], Float[Array, ""]]) -> Float[Array, " 1"]:
        """How far a point, at a given ΔT, lies outside the surface, to first order.

        The plain error of length would not do: it shrinks to nothing as the ellipsoid grows.
        """
        point, warming = row
        matrix = self.shape[_SYMMETRIC]
        field = matrix @ (point - self.centre - self.drift * warming)
        length = jnp.linalg.norm(field)
        return ((length - 1) * length / jnp.linalg.norm(matrix @ field))[None]


class EllipsoidFit(NamedTuple):
    """`cov` is that of the gain and bias. Without `determined`, the gain is nearly a number."""

    model: SensorModel
    cov: Float[np.ndarray, "12 12"]
    outliers: np.ndarray
    determined: bool


def conditioning(directions: Float[np.ndarray, "n 3"], *, cross_terms: bool = True) -> float:
    """How well the directions pin down the worst combination of gain and bias: 1 if spread evenly
    over the sphere, and 0 if not at all."""
    x, y, z = directions.T
    harmonics = [x * 0 + 1, *(3**0.5 * directions.T)]
    harmonics += [15**0.5 / 2 * (x * x - y * y), 5**0.5 / 2 * (3 * z * z - 1)]
    harmonics += [15**0.5 * term for term in (x * y, x * z, y * z)] if cross_terms else []
    moments = np.array(harmonics) @ np.array(harmonics).T / len(x)
    return float(np.sqrt(max(np.linalg.eigvalsh(moments)[0], 0)))


def fit_ellipsoid(
    points: Float[np.ndarray, "n 3"],
    *,
    strength: float | None,
    cost: est.Cost | None,
    warming: Float[np.ndarray, " n"] | None = None,
    point_std: float = 0.0,
) -> EllipsoidFit:
    """Fit a symmetric gain and a bias, with no guess. `cost` is for distances in radii.

    Corrected points have the length `strength`; None keeps the points' own scale. Their
    noise is taken to be `point_std` or more.
    """
    warming = np.zeros(len(points)) if warming is None else warming
    middle = np.median(points, axis=0)
    size = np.percentile(np.linalg.norm(points - middle, axis=1), 80)
    if not size > 0:
        raise ValueError("the samples do not change; turn the sensor in all directions")
    found = _algebraic_ellipsoid((points - middle) / size)
    matrix, centre = found or _algebraic_sphere((points - middle) / size, -middle / size)
    origin, radius = middle + size * centre, size / np.cbrt(np.linalg.det(matrix))
    matrix, points = matrix * radius / size, (points - origin) / radius

    # Where the data say nothing, the start stands: axes near square, and of similar scale.
    spread = [1.0] * 9 if found else [0.05] * 3 + [0.02] * 3 + [0.1] * 3
    misfit = np.median(np.abs(np.linalg.norm(points @ matrix, axis=1) - 1))
    fit = solve(
        Ellipsoid.distance,
        Ellipsoid(matrix[_ENTRIES], np.zeros(3), np.zeros(3)),
        (points, warming),
        prior_std=spread + [0.002] * 3,
        noise=max(1.5 * misfit, point_std / radius, 3e-4),
        least_noise=point_std / radius,
        cost=cost,
        padded_to=1024,
        unknowns=12 if warming.any() else 9,
    )
    length = strength or radius / np.cbrt(np.linalg.det(fit.mean.shape[_SYMMETRIC]))

    def gain_and_bias(step: np.ndarray) -> np.ndarray:
        gain = np.linalg.inv((fit.mean.shape + step[:6])[_SYMMETRIC]) * radius / length
        return np.r_[gain.ravel(), radius * (fit.mean.centre + step[6:])]

    best = gain_and_bias(np.zeros(9))
    model = SensorModel.from_gain(
        best[:9].reshape(3, 3), bias=origin + best[9:], bias_drift=radius * fit.mean.drift
    )
    return EllipsoidFit(
        model, propagated(gain_and_bias, fit.cov[:9, :9]), fit.outliers, bool(found)
    )


def _algebraic_ellipsoid(points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """S and the centre by least median of squares, or None if the points do not determine them."""
    if len(points) < 9:
        return None
    products = points[:, _ENTRIES[0]] * points[:, _ENTRIES[1]] * [1, 1, 1, 2, 2, 2]
    design = np.c_[products, 2 * points, np.ones(len(points))]

    def quadric(rows: np.ndarray) -> np.ndarray:
        return np.linalg.eigh(rows.mT @ rows)[1][..., 0]

    def distances(quadrics: np.ndarray) -> np.ndarray:
        normals = points @ quadrics[..., _SYMMETRIC] + quadrics[..., None, 6:9]
        return np.abs(quadrics @ design.T) / (2 * np.linalg.norm(normals, axis=-1) + 1e-12)

    kept = np.ones(len(points), bool)
    if len(points) >= 24:
        draws = np.random.default_rng(0).random((200, len(points))).argsort(axis=1)[:, :12]
        misses = distances(quadric(design[draws]))
        typical = np.percentile(misses, 70, axis=1)
        kept = misses[typical.argmin()] <= max(4 * typical.min(), 0.01)
    best = quadric(design[kept])
    best *= np.sign(best[:3].sum())
    values, vectors = np.linalg.eigh(best[_SYMMETRIC])
    # No working sensor has one axis five times as sensitive as another.
    if values[0] < values[2] / 25:
        return None
    centre = -np.linalg.solve(best[_SYMMETRIC], best[6:9])
    if (level := -best[6:9] @ centre - best[9]) <= 0:
        return None
    matrix = vectors * np.sqrt(values / level) @ vectors.T
    fields = (points[kept] - centre) @ matrix
    # Noise alone spreads the directions a little, which must not pass for coverage.
    needed = max(LEAST_CONDITIONING, 2 * np.linalg.norm(fields, axis=1).std())
    return (matrix, centre) if conditioning(unit(fields)) >= needed else None


def _algebraic_sphere(points: np.ndarray, zero: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S and the centre of a sphere. Along a direction without spread, the centre is `zero`."""
    points = points[np.linalg.norm(points, axis=1) < 3]
    mean = points.mean(axis=0)
    _, spreads, axes = np.linalg.svd(points - mean, full_matrices=False)
    seen = axes[spreads > _FLAT * spreads[0]]
    along = (points - mean) @ seen.T
    solution = np.linalg.lstsq(np.c_[2 * along, np.ones(len(along))], (along**2).sum(axis=1))[0]
    centre = zero + seen.T @ (solution[:-1] + seen @ (mean - zero))
    return np.eye(3) / np.median(np.linalg.norm(points - centre, axis=1)), centre
