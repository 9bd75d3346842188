"""An ellipsoid through points of any unit, by algebra alone: where a fit starts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from estimation.arrays import namespace
from estimation.inertial import length, unit

from .model import ENTRIES, SYMMETRIC, Ellipsoid

# Of the information that evenly spread directions would give, as a ratio of standard deviations.
_LEAST_CONDITIONING = 0.03
# Points that spread less than this along a direction, relative to the widest, lie in a plane.
_FLAT = 0.2
# In radii: the least noise to start from, and to assume if too few points are left to show it.
_LEAST_NOISE = 3e-4
# The prior of the shape's diagonal, its cross terms and the centre. Where the points say nothing,
# the start stands: axes near square, and of similar scale.
_USUAL_STD = np.repeat([0.05, 0.02, 0.1], 3)
VAGUE_STD = 10.0
_DRIFT_STD = np.full(3, 0.002)  # radii per °C


class RoughEllipsoid(NamedTuple):
    """`matrix` (y − origin) / radius has about unit length, give or take `noise`.

    Unless the points have `determined` it, it is a sphere.
    """

    origin: Float[Any, " 3"]
    radius: Float[Any, ""]
    matrix: Float[Any, "3 3"]
    noise: Float[Any, ""]
    determined: Bool[Any, ""]

    @classmethod
    def blank(cls) -> "RoughEllipsoid":
        return cls(np.zeros(3), 0.0, np.eye(3), 0.0, False)

    @classmethod
    def through(cls, readings: Float[np.ndarray, "n 3"]) -> "RoughEllipsoid":
        middle = np.median(readings, axis=0)
        size = np.percentile(length(readings - middle), 80)
        if not size > 0:
            raise ValueError("the samples do not change; turn the sensor in all directions")
        found = _algebraic_ellipsoid((readings - middle) / size)
        matrix, centre = found or _algebraic_sphere((readings - middle) / size, -middle / size)
        origin, radius = middle + size * centre, size / np.cbrt(np.linalg.det(matrix))
        misfit = np.median(np.abs(length((readings - origin) @ matrix / size) - 1))
        noise = max(1.5 * misfit, _LEAST_NOISE)
        return cls(origin, radius, matrix * radius / size, noise, found is not None)

    def points(self, readings: Float[Any, "n 3"]) -> Float[Any, "n 3"]:
        return (readings - self.origin) / self.radius

    def directions(self, readings: Float[Any, "n 3"]) -> Float[Any, "n 3"]:
        return unit(self.points(readings) @ self.matrix)

    def prior(self) -> tuple[Ellipsoid, Float[Any, " 12"]]:
        xp = namespace(self)
        std = xp.concatenate([xp.where(self.determined, VAGUE_STD, _USUAL_STD), _DRIFT_STD])
        return Ellipsoid(self.matrix[tuple(np.array(ENTRIES))], np.zeros(3), np.zeros(3)), std


def conditioning(directions: Float[np.ndarray, "n 3"], *, cross_terms: bool = True) -> float:
    """How well the directions pin down the worst combination of gain and bias: 1 if spread evenly
    over the sphere, and 0 if not at all."""
    x, y, z = directions.T
    harmonics = [x * 0 + 1, *(3**0.5 * directions.T)]
    harmonics += [15**0.5 / 2 * (x * x - y * y), 5**0.5 / 2 * (3 * z * z - 1)]
    harmonics += [15**0.5 * term for term in (x * y, x * z, y * z)] if cross_terms else []
    moments = np.array(harmonics) @ np.array(harmonics).T / len(x)
    return float(np.sqrt(max(np.linalg.eigvalsh(moments)[0], 0)))


def _algebraic_ellipsoid(points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """S and the centre by least median of squares, or None if the points do not determine them."""
    if len(points) < 9:
        return None
    products = points[:, ENTRIES[0]] * points[:, ENTRIES[1]] * [1, 1, 1, 2, 2, 2]
    design = np.c_[products, 2 * points, np.ones(len(points))]

    def quadric(rows: np.ndarray) -> np.ndarray:
        return np.linalg.eigh(rows.mT @ rows)[1][..., 0]

    def distances(quadrics: np.ndarray) -> np.ndarray:
        normals = points @ quadrics[..., SYMMETRIC] + quadrics[..., None, 6:9]
        return np.abs(quadrics @ design.T) / (2 * np.linalg.norm(normals, axis=-1) + 1e-12)

    kept = np.ones(len(points), bool)
    if len(points) >= 24:
        draws = np.random.default_rng(0).random((200, len(points))).argsort(axis=1)[:, :12]
        misses = distances(quadric(design[draws]))
        typical = np.percentile(misses, 70, axis=1)
        kept = misses[typical.argmin()] <= max(4 * typical.min(), 0.01)
    best = quadric(design[kept])
    best *= np.sign(best[:3].sum())
    values, vectors = np.linalg.eigh(best[SYMMETRIC])
    # No working sensor has one axis five times as sensitive as another.
    if values[0] < values[2] / 25:
        return None
    centre = -np.linalg.solve(best[SYMMETRIC], best[6:9])
    if (level := -best[6:9] @ centre - best[9]) <= 0:
        return None
    matrix = vectors * np.sqrt(values / level) @ vectors.T
    fields = (points[kept] - centre) @ matrix
    # Noise alone spreads the directions a little, which must not pass for coverage.
    needed = max(_LEAST_CONDITIONING, 2 * np.linalg.norm(fields, axis=1).std())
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
