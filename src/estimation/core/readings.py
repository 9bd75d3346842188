"""One sensor's measurement at one row, compared with the model's prediction."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .factors import epsilon, gram, solve_unit
from .loops import keep_nan, users_code
from .manifolds import State, is_element, minus, minus_about, per_coordinate, tangent_size
from .model import Constraint
from .noise import Noise
from .trees import cast, shapes


class Reading(eqx.Module):
    """A residual, and its noise as independent components.

    The measured part of the covariance is `mixing @ diag(variance) @ mixing.T`. A component that
    is not `present` has variance 1; one that is present but not `soft` is a hard constraint.
    """

    residual: Float[Array, " m"]
    present: Bool[Array, " m"]
    soft: Bool[Array, " m"]
    mixing: Float[Array, "m m"] | None
    variance: Float[Array, " m"]
    inverse_std: Float[Array, " m"]
    log_std: Float[Array, " m"]
    noise: Noise

    @property
    def hard(self) -> Bool[Array, " m"]:
        return self.present & ~self.soft

    def separate(self, rows: Array) -> Array:
        """Take a residual or its Jacobian to the independent components; absent ones are zero."""
        rows = jnp.where(self.present if rows.ndim == 1 else self.present[:, None], rows, 0)
        return rows if self.mixing is None else solve_unit(self.mixing, rows)

    def whitened(self) -> Float[Array, " m"]:
        """The residual in standard deviations. A hard component keeps its own units."""
        return self.separate(self.residual) * self.inverse_std

    def negative_log_density(self) -> Float[Array, ""]:
        return self.noise.negative_log_density(self.whitened()) + self.log_std.sum()

    def inflated(self, ratio: Float[Array, " m"]) -> "Reading":
        """With the variance of each independent component multiplied."""
        root = jnp.sqrt(ratio)
        new = self.variance * ratio, self.inverse_std / root, self.log_std + jnp.log(root)
        return eqx.tree_at(lambda r: (r.variance, r.inverse_std, r.log_std), self, new)

    def or_nan(self, values: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.where(self.present, values, jnp.nan)


def as_state(value: State, dtype: np.dtype) -> State:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), value)


def unpack(name: str, entry: Any, dtype: np.dtype) -> tuple[State, Noise, Bool[Array, " m"]]:
    """The prediction, noise and condition in one entry of `Model.observe`."""
    if isinstance(entry, Constraint):
        entry = (entry.residual, entry.cost, entry.when)
    if not (isinstance(entry, tuple) and len(entry) in (2, 3)):
        raise TypeError(
            f"observe must give {name!r} as (prediction, cost), (prediction, cost, when) "
            f"or an est.Constraint, not {entry!r}"
        )
    prediction, when = as_state(entry[0], dtype), jnp.asarray(entry[2] if entry[2:] else True)
    size = tangent_size(prediction)
    if when.dtype != bool or when.shape not in ((), (1,), (size,)):
        raise ValueError(
            f"the condition of {name!r} must be one boolean, or one for each of its {size} "
            f"components, not {when.dtype} of shape {when.shape}"
        )
    with users_code():
        noise = Noise.of(entry[1], prediction, dtype, f"sensor {name!r}")
        return keep_nan(prediction), noise, jnp.broadcast_to(when, size)


def conform(name: str, measured: State, prediction: State) -> State:
    """The measurement in the prediction's shape, which must be its own but for a lone number."""
    if jax.tree.structure(measured) == jax.tree.structure(prediction):
        pairs = zip(jax.tree.leaves(measured), jax.tree.leaves(prediction), strict=True)
        if all(y.shape == p.shape or y.size == p.size == 1 for y, p in pairs):
            return jax.tree.map(lambda y, p: y.reshape(p.shape), measured, prediction)
    raise ValueError(
        f"each row of y[{name!r}] has shape {shapes(measured)}, "
        f"but the model predicts shape {shapes(prediction)}"
    )


def _fill(measured: Any, prediction: Any) -> Any:
    """Replace what is missing before any arithmetic, so that NaN cannot reach a gradient."""
    if not is_element(measured):
        return jnp.where(jnp.isnan(measured), 0, measured)
    missing = per_coordinate(jnp.isnan, jnp.any, measured)[0]
    stand_in = jax.lax.stop_gradient(prediction)
    return jax.tree.map(lambda y, p: jnp.where(missing, p, y), measured, stand_in)


def read(
    name: str,
    entry: Any,
    measured: State,
    active: Array,
    dtype: np.dtype,
    anchor: State = None,
    multiplier: Array | None = None,
) -> Reading:
    """The residual is in the tangent basis of `anchor`, or else in that of the prediction."""
    prediction, noise, present = unpack(name, entry, dtype)
    noise = noise.scaled(multiplier)
    if isinstance(entry, Constraint):
        if any(map(is_element, jax.tree.leaves(prediction, is_leaf=is_element))):
            raise TypeError(f"the residual of {name!r} must be a vector; est.minus gives one")
        measured = jax.tree.map(jnp.zeros_like, prediction)
    measured = conform(name, cast(measured, dtype), prediction)
    present &= active & ~per_coordinate(jnp.isnan, jnp.any, measured)
    measured = jax.tree.map(_fill, measured, prediction, is_leaf=is_element)
    if anchor is None:
        residual = minus(measured, prediction)
    else:
        residual = minus_about(measured, prediction, anchor)

    if noise.diagonal:
        mixing, std = None, jnp.diag(noise.factor)
        variance = std**2
        std = jnp.where(std == 0, 1, std)
    else:
        rows = jnp.where(present[None], noise.factor.T, 0)
        mixing, variance = gram(rows, jnp.ones_like(residual), (64 * epsilon(rows)) ** 2)
        std = jnp.sqrt(jnp.where(variance == 0, 1, variance))
    soft = present & (variance != 0)
    noise = eqx.tree_at(lambda n: n.valid, noise, noise.valid | ~present.any())
    return Reading(
        residual,
        present,
        soft,
        mixing,
        jnp.where(present, variance, 1),
        jnp.where(soft, 1 / std, 1),
        jnp.where(soft, jnp.log(std), 0),
        noise.activate(lambda block: soft[block.start : block.start + len(block.active)]),
    )


def absent(like: Reading) -> Reading:
    """A reading of the same shape in which nothing was measured."""

    def blank(x: Array) -> Array:
        return jnp.full(x.shape, x.dtype != bool, x.dtype)

    reading = jax.tree.map(blank, like)
    zeros = jnp.zeros_like(reading.residual)
    new = (zeros, zeros, jnp.array(True))
    return eqx.tree_at(lambda r: (r.residual, r.log_std, r.noise.valid), reading, new)
