"""Whitened noise and residuals that keep their direction while the state around them varies.

On a `Manifold` they are components in the basis of a prediction, which may spin or jump as that
prediction moves. Here they are turned to match those at a fixed state, `about`. The turn is
orthogonal, so every cost stays exactly as it is; without a `Manifold` there is none.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .data import Row
from .factors import epsilon, gram, solve_unit
from .manifolds import Manifold, State, elements, has_free_basis, tangent_size, transport
from .readings import Reading, unpack
from .system import Joint, System

Square = Float[Array, "n n"]


def noise_at(
    system: System, state: Joint, row: Row, whitened: Float[Array, " n"], about: Joint
) -> Float[Array, " n"]:
    """The noise that pushes the move from `state` as `whitened` pushes the move from `about`."""
    if not has_free_basis(state[0]):
        return whitened
    (old, old_noise), (new, new_noise) = system.move(about, row), system.move(state, row)
    return _turn(old[0], old_noise.factor, new[0], new_noise.factor) @ whitened


def whitened_about(
    system: System, state: Joint, row: Row, readings: dict[str, Reading], about: Joint
) -> dict[str, Float[Array, " m"]]:
    """The whitened residuals of the `readings` at `state`, along the axes of those at `about`."""

    def turned(name: str) -> Array:
        (old, old_noise, _), (new, new_noise, _) = (
            unpack(name, system.entries(at, row.u)[name], system.dtype) for at in (about, state)
        )
        turn = _turn(old, old_noise.factor, new, new_noise.factor * readings[name].soft[None])
        return readings[name].whitened() @ turn

    return {
        # A branch, as a sensor's own inputs may be NaN where it is.
        name: lax.cond(
            reading.soft.any(), functools.partial(turned, name), lambda r=reading: r.whitened()
        )
        if has_free_basis(row.y.get(name))
        else reading.whitened()
        for name, reading in readings.items()
    }


def _turn(old: State, old_factor: Square, new: State, new_factor: Square) -> Square:
    """The orthogonal matrix from whitened coordinates at `old` to those at `new`."""
    blocks, start = [], 0
    for before, after in zip(elements(old), elements(new), strict=True):
        own = slice(start, start := start + tangent_size(before))
        if isinstance(before, Manifold):
            blocks.append(_element_turn(before, old_factor[own, own], after, new_factor[own, own]))
        else:
            blocks.append(jnp.eye(tangent_size(before), dtype=old_factor.dtype))
    return block_diag(*blocks)


def _element_turn(old: Manifold, old_factor: Square, new: Manifold, new_factor: Square) -> Square:
    eye = jnp.eye(len(old_factor), dtype=old_factor.dtype)
    # A direction without noise must not be mixed with the others.
    noisy = jnp.all(jnp.diag(old_factor) > 0) & jnp.all(jnp.diag(new_factor) > 0)
    old_factor, new_factor = (jnp.where(noisy, factor, eye) for factor in (old_factor, new_factor))
    scales = jnp.diag(new_factor)
    pushed = transport(old, jnp.zeros_like(scales), new) @ old_factor
    matrix = solve_unit(new_factor / scales[None], pushed) / scales[:, None]
    lower, diagonal = gram(matrix.T, jnp.ones_like(scales))
    regular = noisy & (diagonal.min() > epsilon(diagonal) * diagonal.max())
    orthogonal = solve_unit(lower, matrix) * lax.rsqrt(jnp.where(regular, diagonal, 1))[:, None]
    return jnp.where(regular, orthogonal, eye)
