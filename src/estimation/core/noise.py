"""The costs of one slot, laid out along the tangent vector that they describe."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .costs import Cost, Gaussian
from .factors import factorise, gram
from .manifolds import State, tangent_size
from .trees import cast

Vector = Float[Array, " n"]


class Block(eqx.Module):
    """One cost, on the components from `start` on that `active` marks."""

    cost: Cost
    active: Bool[Array, " size"]
    start: int = eqx.field(static=True)

    @property
    def robust(self) -> bool:
        return type(self.cost) is not Gaussian

    def own(self, vector: Vector) -> Vector:
        """This block's part of a full vector, with zero for the inactive components."""
        return jnp.where(self.active, vector[self.start : self.start + len(self.active)], 0)

    def measure(self, squares: Vector) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The squared distance and the number of dimensions."""
        return self.own(squares).sum(), self.own(jnp.ones_like(squares)).sum()

    def mask(self, size: int) -> Bool[Array, " n"]:
        return jnp.pad(self.active, (self.start, size - self.start - len(self.active)))

    def weight_slope(self, squares: Vector) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The weight, and its derivative by the squared distance; zero if nothing is active."""
        distance2, dim = self.measure(squares)
        weight, slope = jax.jvp(
            lambda q: self.cost.weight(q, dim).astype(q.dtype), (distance2,), (jnp.ones_like(dim),)
        )
        return weight, jnp.where(dim > 0, slope, 0)

    def negative_log_density(self, distance2: Array, dim: Array) -> Float[Array, ""]:
        """At unit scale."""
        if not self.robust:
            return distance2 / 2 + dim * self.cost.log_normaliser(1)
        normaliser = self.by_dim(self.cost.log_normaliser, dim)
        total = self.cost.penalty(distance2, dim) + normaliser
        return jnp.where(dim > 0, total, 0).astype(dim.dtype)

    def by_dim(self, function: Callable[[int], Any], dim: Array) -> Array:
        """`function(dim)`. Each case is the same at every step, so a loop only has to pick one."""
        value = function(1)
        for count in range(2, len(self.active) + 1):
            value = jnp.where(dim == count, function(count), value)
        return jnp.asarray(value, dim.dtype)


class Noise(eqx.Module):
    """Noise as `factor @ w`, where the blocks give the density of the whitened vector `w`.

    Blocks may overlap, provided that no component is active in two of them.
    """

    factor: Float[Array, "n n"]
    blocks: tuple[Block, ...]
    valid: Bool[Array, ""]
    diagonal: bool = eqx.field(static=True)

    @classmethod
    def of(cls, costs: Any, value: State, dtype: np.dtype, slot: str) -> "Noise":
        """From one cost for all of `value`, or a pytree with a cost for each of its parts."""
        leaves, tree = jax.tree.flatten(costs, is_leaf=lambda node: isinstance(node, Cost))
        if costs is None or not all(isinstance(leaf, Cost) for leaf in leaves):
            raise TypeError(f"{slot} needs a cost such as est.Gaussian(std), not {costs!r}")
        try:
            sizes = [tangent_size(part) for part in tree.flatten_up_to(value)]
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"the costs of {slot} do not match its value's parts: {error}"
            ) from None
        factors, blocks, valid = [jnp.zeros((0, 0), dtype)], [], jnp.array(True)
        for i, (cost, size) in enumerate(zip(cast(leaves, dtype), sizes, strict=True)):
            scale = cost.scale
            if scale.shape not in ((), (1,), (size,), (size, size)):
                raise ValueError(
                    f"the scale of {slot} has shape {scale.shape}, but its value has {size} "
                    f"dimensions; use a scalar, shape ({size},) or shape ({size}, {size})"
                )
            if scale.ndim == 2:
                factor = jnp.tril(scale)
                valid &= jnp.all(jnp.triu(scale, 1) == 0) & jnp.all(jnp.diag(scale) >= 0)
                active = jnp.any(factor != 0, axis=0)
            else:
                factor = jnp.diag(jnp.broadcast_to(scale, size))
                valid &= jnp.all(scale >= 0)
                active = jnp.broadcast_to(scale != 0, size)
            valid &= cost.is_valid()
            factors.append(factor)
            blocks.append(Block(cost, active, sum(sizes[:i])))
        diagonal = all(jnp.ndim(cost.scale) < 2 for cost in leaves)
        return cls(block_diag(*factors), tuple(b for b in blocks if b.active.size), valid, diagonal)

    @property
    def robust(self) -> bool:
        return any(block.robust for block in self.blocks)

    def scaled(self, multiplier: Array | None) -> Self:
        """With each component's deviation multiplied by a positive number."""
        if multiplier is None:
            return self
        if jnp.shape(multiplier) not in ((), (1,), self.factor.shape[:1]):
            raise ValueError(
                f"a noise of {len(self.factor)} dimensions cannot be scaled by an array of shape "
                f"{jnp.shape(multiplier)}"
            )
        factor = jnp.reshape(multiplier, (-1, 1)) * self.factor
        return type(self)(factor, self.blocks, self.valid, self.diagonal)

    def widened(self, cov: Float[Array, "n n"], wanted: Bool[Array, ""]) -> Self:
        """With `cov` added. What had no noise before gets a Gaussian one."""
        extra, size = factorise(cov), len(cov)
        weights = jnp.concatenate([jnp.ones_like(extra.diagonal), extra.diagonal])
        total = gram(jnp.concatenate([self.factor.T, extra.lower.T]), weights)
        noisy = jnp.any(jnp.stack([block.mask(size) for block in self.blocks]), axis=0)
        new = jnp.where(wanted, (total.diagonal > 0) & ~noisy, False)
        blocks = (*self.blocks, Block(cast(Gaussian(1.0), cov.dtype), new, 0))
        return type(self)(jnp.where(wanted, total.root(), self.factor), blocks, self.valid, False)

    def activate(self, rule: Callable[[Block], Bool[Array, " size"]]) -> Self:
        blocks = tuple(Block(block.cost, rule(block), block.start) for block in self.blocks)
        return type(self)(self.factor, blocks, self.valid, self.diagonal)

    def weights(self, squares: Vector) -> Vector:
        """Each component's weight, from the squares of the whitened residual."""
        weights = jnp.ones_like(squares)
        for block in self.blocks:
            if block.robust:
                weight = block.cost.weight(*block.measure(squares)).astype(squares.dtype)
                floored = jnp.maximum(weight, jnp.finfo(squares.dtype).tiny ** 0.5)
                weights = jnp.where(block.mask(len(squares)), floored, weights)
        return weights

    def negative_log_density(self, whitened: Vector) -> Float[Array, ""]:
        """At unit scale: the log of the factor's determinant is not included."""
        terms = (block.negative_log_density(*block.measure(whitened**2)) for block in self.blocks)
        return sum(terms, jnp.zeros((), whitened.dtype))

    def log_scales(self) -> Vector:
        """The terms of the factor's log determinant, leaving out directions without noise."""
        scales = jnp.diag(self.factor)
        return jnp.log(jnp.where(scales == 0, 1, scales))

    def sample(self, key: PRNGKeyArray, normal: Vector) -> Vector:
        """Turn a standard normal draw into a draw of the whitened vector."""
        whitened = normal
        for i, block in enumerate(self.blocks):
            if block.robust:
                dim = block.measure(normal)[1]
                draw = block.cost.sample(jax.random.fold_in(key, i), block.own(normal), dim)
                draw = jnp.zeros_like(normal).at[block.start : block.start + len(draw)].set(draw)
                whitened = jnp.where(block.mask(len(normal)), draw, whitened)
        return whitened
