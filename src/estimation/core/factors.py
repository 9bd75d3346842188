"""Covariances and information matrices as L D Lᵀ, with L unit lower-triangular.

This form is as safe in float32 as a square root, needs no square roots, and has room for exact
zeros, so singular matrices need no jitter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def _is_zero(x: Array) -> Array:
    return x <= jnp.finfo(x.dtype).tiny / epsilon(x)


@jax.custom_jvp
def ratio(x: Array, pivot: Array) -> Array:
    """`x / pivot`, or zero where the pivot is zero."""
    return x * jnp.where(_is_zero(pivot), 0, 1 / pivot)


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The usual rule squares the pivot, which overflows for a variance that has decayed.
    value, pivot = ratio(*primals), primals[1]
    return value, (tangents[0] - value * tangents[1]) * ratio(jnp.ones_like(pivot), pivot)


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def solve_unit(lower: Float[Array, "n n"], b: Array, transpose: bool = False) -> Array:
    """L⁻¹ b, or L⁻ᵀ b, for a vector or a matrix b."""
    solution = lax.linalg.triangular_solve(
        lower,
        b[:, None] if b.ndim == 1 else b,
        left_side=True,
        lower=True,
        transpose_a=transpose,
        unit_diagonal=True,
    )
    return solution.reshape(b.shape)


class Factor(NamedTuple):
    lower: Float[Array, "n n"]
    diagonal: Float[Array, " n"]

    def tidy(self) -> "Factor":
        """The same factor. After a loop's carry, this shows the compiler its zeros and ones."""
        eye = jnp.eye(len(self.diagonal), dtype=self.diagonal.dtype)
        return Factor(jnp.tril(self.lower, -1) + eye, self.diagonal)

    def variances(self) -> Float[Array, " n"]:
        return self.lower**2 @ self.diagonal

    def root(self) -> Float[Array, "n n"]:
        return self.lower * safe_sqrt(self.diagonal)[None]

    def dense(self) -> Float[Array, "n n"]:
        """The matrix: exactly symmetric, and still positive after its entries are rounded."""
        product = (self.lower * self.diagonal[None]) @ self.lower.T
        below, margin = jnp.tril(product, -1), 1 + 2 * len(product) * epsilon(product)
        return below + below.T + jnp.diag(jnp.diag(product) * margin)


def _assemble(columns: list[Array], pivots: list[Array]) -> Factor:
    padded = [jnp.pad(column, (len(pivots) - len(column), 0)) for column in columns]
    return Factor(jnp.stack(padded, axis=1), jnp.concatenate(pivots)).tidy()


@jax.jit(static_argnames="negligible")
def gram(rows: Float[Array, "r n"], weights: Float[Array, " r"], negligible: float = 0) -> Factor:
    """Factor rowsᵀ diag(weights) rows without forming it, by modified Gram-Schmidt.

    A pivot below the fraction `negligible` of its diagonal entry is taken to be rounding error.
    """
    floors = negligible * (weights @ rows**2) if negligible else None
    columns, pivots = [], []
    for j in range(rows.shape[1]):
        first, rest = lax.split(rows, (1, rows.shape[1] - 1), axis=1)
        first = first.ravel()
        pivot, products = lax.split((weights * first) @ rows, (1, rest.shape[1]))
        pivots.append(pivot if floors is None else jnp.where(pivot <= floors[j], 0, pivot))
        columns.append(ratio(products, pivots[-1]))
        rows = rest - jnp.outer(first, columns[-1])
    return _assemble(columns, pivots)


def factorise(matrix: Float[Array, "n n"]) -> Factor:
    """Factor a positive semi-definite matrix."""
    floors = 8 * len(matrix) * epsilon(matrix) * jnp.diag(matrix)
    columns, pivots = [], []
    for floor in floors:
        pivots.append(jnp.where(jnp.abs(matrix[0, :1]) <= floor, 0, matrix[0, :1]))
        columns.append(ratio(matrix[1:, 0], pivots[-1]))
        matrix = matrix[1:, 1:] - jnp.outer(columns[-1], matrix[1:, 0])
    return _assemble(columns, pivots)


def _partial_gains(lower: Float[Array, "n n"], weighted: Float[Array, " n"]) -> Array:
    """For each j up to n, the sum of the weighted columns from j on."""
    return lax.cumsum(jnp.pad(lower * weighted[None], ((0, 0), (0, 1))), 1, reverse=True)


@jax.jit
def widen(factor: Factor, slope: Float[Array, " n"], amount: Float[Array, ""]) -> Factor:
    """P + amount (P slope)(P slope)ᵀ, for an amount that is not negative."""
    lower, diagonal = factor
    projected = slope @ lower
    weighted = diagonal * projected
    totals = lax.cumsum(
        jnp.concatenate([jnp.ones_like(amount)[None], amount * weighted * projected])
    )
    inverse = 1 / totals
    lower += _partial_gains(lower, weighted)[:, 1:] * (amount * projected * inverse[1:])[None]
    return Factor(lower, diagonal * totals[1:] * inverse[:-1]).tidy()


@jax.jit
def condition(
    factor: Factor, slope: Float[Array, " n"], variance: Float[Array, ""]
) -> tuple[Factor, Float[Array, " n"], Float[Array, ""]]:
    """Bierman's update for one scalar measurement, whose variance may be zero.

    Returns the new factor, the gain and the innovation's variance.
    """
    lower, diagonal = factor
    projected = slope @ lower
    weighted = diagonal * projected
    totals = lax.cumsum(jnp.append(weighted * projected, variance), reverse=True)
    with_column, without = totals[:-1], totals[1:]
    partial_gains = _partial_gains(lower, weighted)
    lower = lower - partial_gains[:, 1:] * ratio(projected, without)[None]
    shrink = jnp.where(_is_zero(with_column), 1, ratio(without, with_column))
    return Factor(lower, diagonal * shrink).tidy(), ratio(partial_gains[:, 0], totals[0]), totals[0]
