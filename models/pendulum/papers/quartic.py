"""Minima of Σ (zᵀ Q z)² over z = (x, y, 1): how Keir fits the radial equation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Forms = Float[Array, "samples 3 3"]
Point = Float[Array, " 2"]


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """The powers of y and x in each product of three of (x, y, 1), and Bézout's bilinear form."""
    monomials, bezout = np.zeros((3, 3, 3, 4, 4)), np.zeros((4, 4, 3, 3))
    for factors in itertools.product(range(3), repeat=3):
        monomials[(*factors, factors.count(1), factors.count(0))] = 1
    for low, high in itertools.combinations(range(4), 2):
        for i in range(low, high):
            bezout[high, low, i, low + high - 1 - i] = 1
    return monomials, bezout - bezout.swapaxes(0, 1)


_MONOMIALS, _BEZOUT = _tables()
# The resultant has degree nine, so ten values fix it.
_NODES = np.polynomial.chebyshev.chebpts1(10) / 2


def _terms(forms: Forms, point: Point) -> tuple[Array, Array]:
    """Each sample's residual, and its gradient."""
    z = jnp.append(point, 1)
    half = forms @ z
    return half @ z, 2 * half[:, :2]


def objective(forms: Forms, point: Point) -> Float[Array, ""]:
    return jnp.sum(_terms(forms, point)[0] ** 2)


def _newton_step(forms: Forms, point: Point) -> Point:
    residuals, slopes = _terms(forms, point)
    gradient = residuals @ slopes
    (a, b), (_, d) = slopes.T @ slopes + 2 * jnp.tensordot(residuals, forms[:, :2, :2], 1)
    determinant = a * d - b * b
    step = jnp.array([[d, -b], [-b, a]]) @ gradient / jnp.where(determinant == 0, 1, determinant)
    return point - step


def newton(forms: Forms, start: Point, iterations: int) -> Point:
    """A stationary point near `start` (eq. 5.32-5.34), with the derivatives of an exact one."""
    fixed, start = lax.stop_gradient((forms, start))
    point = lax.fori_loop(1, iterations, lambda _, point: _newton_step(fixed, point), start)
    return _newton_step(forms, point)


def _stationary_points(forms: Forms) -> Float[Array, "9 2"]:
    """The real parts of the nine common roots of the two cubic derivatives (eq. 4.10-4.11)."""
    cubics = jnp.einsum("sij,sdk,ijkyx->dyx", forms, forms[:, :2], _MONOMIALS)

    def bezout(x: Array) -> Float[Array, "points 3 3"]:
        """Singular where the cubics share a root y, and then its null vector is (1, y, y²)."""
        f, g = cubics @ jnp.vander(x, 4, increasing=True).T
        return jnp.einsum("ap,bp,abij->pij", f, g, _BEZOUT)

    matrices = bezout(jnp.asarray(_NODES, forms.dtype))
    determinants = jnp.sum(matrices[:, 0] * jnp.cross(matrices[:, 1], matrices[:, 2]), axis=1)
    resultant = np.linalg.inv(np.vander(_NODES)) @ determinants
    x = jnp.roots(resultant, strip_zeros=False).real
    matrices = bezout(x)
    null = jnp.cross(matrices[:, 1], matrices[:, 2])
    return jnp.stack([x, null[:, 1] / null[:, 0]], axis=1)


def global_minimum(forms: Forms, near: Point) -> Point:
    """The lowest of all stationary points (eq. 4.12-4.13). `near` only aids the conditioning.

    It has no derivatives: follow it with `newton`.
    """
    fixed, near = lax.stop_gradient((forms, near))
    shift = jnp.eye(3, dtype=forms.dtype).at[:2, 2].set(near)
    roots = near + _stationary_points(shift.T @ fixed @ shift)
    points = jax.vmap(lambda start: newton(fixed, start, 4))(jnp.vstack([near, roots]))
    costs = jax.vmap(objective, (None, 0))(fixed, points)
    return points[jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))]
