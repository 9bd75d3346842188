"""Losses for tuning against a reference."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.manifolds import State
from ..evaluation.consistency import known_errors


def mean_squared_error(
    estimate: State, truth: State, *, where: Bool[ArrayLike, " time"] | None = None
) -> Float[Array, ""]:
    """The squared distance between two trajectories in the tangent space, averaged over rows.

    NaN in `truth` is left out, per component, and reaches no gradient. So are the rows where
    `where` is false: pass `data.active` to leave out padding.
    """
    errors, known = known_errors(estimate, truth)
    if where is not None:
        known &= jnp.asarray(where)[:, None]
    squares = jnp.where(known, errors, 0) ** 2
    return jnp.sum(squares.sum(0) / jnp.maximum(known.sum(0), 1))
