"""Statistics that say whether an estimator's errors are as large as it claims.

All but `whiteness` work under `jit`, and on a batch under `vmap`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core.manifolds import State, is_element, minus, per_coordinate
from ..core.results import FilterResult, Moments, SmoothResult
from ..core.trees import shapes

Estimate = FilterResult | SmoothResult | Moments


class ChiSquare(NamedTuple):
    """A squared Mahalanobis distance for each row, NaN where it has no dimensions.

    If the model is right and Gaussian, a value is chi-square with `dof` degrees of freedom.
    """

    values: Float[Array, "... time"]
    dof: Int[Array, "... time"]

    @property
    def ratio(self) -> Float[Array, "..."]:
        """The mean per degree of freedom: 1 if consistent, and above 1 if overconfident."""
        return jnp.where(self.dof > 0, self.values, 0).sum(-1) / self.dof.sum(-1)


def known_errors(
    estimate: State, truth: State
) -> tuple[Float[Array, "time n"], Bool[Array, "time n"]]:
    """The errors, with no NaN from `truth` in them or their gradient, and which are known."""
    ours, true = shapes(estimate), shapes(truth)
    if jax.tree.structure(estimate) != jax.tree.structure(truth) or ours != true:
        raise ValueError(f"the estimate has shape {ours}, but the truth has shape {true}")
    return _known_errors(estimate, truth)


@jax.jit
@jax.vmap
def _known_errors(estimate: State, truth: State) -> tuple[Array, Array]:
    def fill(true: Any, estimated: Any) -> Any:
        whole = is_element(true)
        missing = per_coordinate(jnp.isnan, jnp.any, true)[0] if whole else jnp.isnan(true)
        stand_in = jax.lax.stop_gradient(estimated)
        return jax.tree.map(lambda t, e: jnp.where(missing, e, t), true, stand_in)

    filled = jax.tree.map(fill, truth, estimate, is_leaf=is_element)
    return minus(filled, estimate), ~per_coordinate(jnp.isnan, jnp.any, truth)


def errors(estimate: State, truth: State) -> Float[Array, "time n"]:
    """Truth minus estimate at each row, in the covariance's coordinates; NaN where `truth` is."""
    values, known = known_errors(estimate, truth)
    return jnp.where(known, values, jnp.nan)


def nees(result: Estimate, truth: State) -> ChiSquare:
    """The normalised estimation error squared at each row, over the components that `truth` has.

    A direction without variance adds no degree of freedom, and any error along it a huge value.
    """
    return _nees(*known_errors(result.mean, truth), result.cov)


@jax.jit
@jax.vmap
def _nees(error: Array, known: Array, cov: Array) -> ChiSquare:
    # Rank is judged on the correlations, so that it does not depend on the state's units.
    variances = jnp.diag(cov)
    inverse_std = jnp.where(known, jax.lax.rsqrt(jnp.where(variances > 0, variances, 1)), 0)
    spectrum, directions = jnp.linalg.eigh(cov * jnp.outer(inverse_std, inverse_std))
    floor = 10 * len(error) * jnp.finfo(cov.dtype).eps
    along = (error * inverse_std) @ directions
    value = jnp.sum(along**2 / jnp.maximum(spectrum, floor))
    return ChiSquare(jnp.where(known.any(), value, jnp.nan), jnp.sum(~(spectrum <= floor)))


def nis(result: FilterResult) -> dict[str, ChiSquare]:
    """The normalised innovation squared of each sensor at each row. It needs no truth."""
    if not isinstance(result, FilterResult):
        raise TypeError("only the result of est.filter has innovations")
    return {name: sum_of_squares(z) for name, z in result.whitened_innovations.items()}


def sum_of_squares(whitened: Float[ArrayLike, "... time m"]) -> ChiSquare:
    present = ~jnp.isnan(whitened)
    values, dof = jnp.sum(jnp.where(present, whitened, 0) ** 2, -1), present.sum(-1)
    return ChiSquare(jnp.where(dof > 0, values, jnp.nan), dof)


def coverage(result: Estimate, truth: State, *, level: float = 0.95) -> Float[Array, " n"]:
    """For each coordinate, the fraction of rows whose central `level` interval holds the truth."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}")
    error, known = known_errors(result.mean, truth)
    inside = error**2 <= ndtri((1 + level) / 2) ** 2 * jnp.diagonal(result.cov, 0, -2, -1)
    return jnp.sum(inside & known, 0) / known.sum(0)


def outliers(
    result: FilterResult | SmoothResult, *, below: float = 0.5
) -> dict[str, Bool[Array, "... time"]]:
    """For each sensor, the rows that a robust cost gave a weight under `below`."""
    return {name: jnp.any(weights < below, -1) for name, weights in result.weights.items()}


class Whiteness(NamedTuple):
    """Autocorrelations at lags 1, 2, ... of each component, from `count` samples of it.

    `p_value` is that of the Ljung-Box test over all lags and components: small if not white.
    """

    autocorrelation: Float[np.ndarray, "lags m"]
    count: Int[np.ndarray, " m"]  # type: ignore[assignment]
    p_value: float


def whiteness(innovations: Float[ArrayLike, "time m"], *, lags: int = 20) -> Whiteness:
    """Test whitened innovations for correlation in time. A lag counts measurements, skipping NaN.

    The mean is not removed, so a bias fails the test too.
    """
    from scipy.stats import chi2

    values = np.asarray(innovations, float)
    if values.ndim not in (1, 2) or lags < 1:
        raise ValueError(
            f"need rows of one sensor and lags of 1 or more, not {values.shape}, {lags}"
        )
    columns = [column[~np.isnan(column)] for column in np.atleast_2d(values.T)]
    correlation, statistic = np.full((lags, len(columns)), np.nan), 0.0
    for i, column in enumerate(columns):
        count, power = len(column), column @ column
        # The test needs several samples for each lag.
        for lag in range(1, min(lags, count // 4) + 1 if power else 0):
            correlation[lag - 1, i] = column[lag:] @ column[:-lag] / power
            statistic += count * (count + 2) * correlation[lag - 1, i] ** 2 / (count - lag)
    p_value = float(chi2.sf(statistic, np.isfinite(correlation).sum()))
    return Whiteness(correlation, np.array([len(column) for column in columns]), p_value)
