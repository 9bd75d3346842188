"""The usual metrics of one trial, in a single compiled pass."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core import loops
from ..core.factors import factorise, ratio, solve_unit
from ..core.manifolds import State, minus
from ..core.trees import shapes

_NORMAL_95 = 1.959963984540054


def standard_metrics(result: Any, truth: State) -> dict[str, Float[Array, ""]]:
    """Score a result that has `mean` and `cov` against the true states.

    `rmse` is of the whole tangent error. `nees` and, for a filter, `nis` are per degree of freedom,
    so near 1 if it is consistent; `nees_dof` is the degrees of a row, and `nis_dof` of the trial.
    `coverage` is the share of the coordinates' 95 % intervals that hold the truth.
    """
    if not (hasattr(result, "mean") and hasattr(result, "cov")):
        raise ValueError(
            "the standard metrics need a result with mean and cov; pass your own metrics"
        )
    if shapes(result.mean) != shapes(truth):
        raise ValueError(f"the estimate has shape {shapes(result.mean)}, the truth {shapes(truth)}")
    innovations, dtype = getattr(result, "whitened_innovations", {}), result.cov.dtype

    def add(totals: Array, row: Any) -> tuple[Array, None]:
        mean, cov, true, whitened = row
        error, (lower, diagonal) = minus(true, mean).astype(dtype), factorise(cov)
        seen = [~jnp.isnan(z) for z in whitened.values()]
        terms = [
            error @ error,
            ratio(solve_unit(lower, error) ** 2, diagonal).sum(),
            (diagonal > 0).sum(),
            (error**2 <= _NORMAL_95**2 * jnp.diag(cov)).mean(dtype=dtype),
            sum(jnp.where(jnp.isnan(z), 0, z**2).sum() for z in whitened.values()),
            sum(mask.sum() for mask in seen),
        ]
        return totals + jnp.array(terms, dtype), None

    rows = (result.mean, result.cov, truth, innovations)
    squares, nees, rank, covered, nis, measured = loops.scan(add, jnp.zeros(6, dtype), rows)[0]
    length = len(result.cov)
    metrics = {"rmse": jnp.sqrt(squares / length), "coverage": covered / length}
    metrics |= {"nees": nees / jnp.maximum(rank, 1), "nees_dof": rank / length}
    if jax.tree.leaves(innovations):
        metrics |= {"nis": nis / jnp.maximum(measured, 1), "nis_dof": measured}
    return metrics
