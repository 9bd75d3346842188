"""Noise densities, for the prior, the transition or a measurement."""

import abc
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

Scalar = Float[Array, ""]


def as_parameter(value: Any) -> Any:
    """A floating array. Plain numbers stay in NumPy, where they keep all their digits."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value) * 1.0
    array = np.asarray(value)
    return array if array.dtype.kind == "f" else array.astype(float)


def require_positive(owner: object, name: str) -> None:
    value = getattr(owner, name)
    if jnp.ndim(value) or not (
        isinstance(value, jax.core.Tracer) or 0 < np.asarray(value) < np.inf
    ):
        kind = type(owner).__name__
        raise ValueError(f"{kind}'s {name} must be one positive, finite number, not {value}")


class Cost(eqx.Module):
    """A normalised density that depends on a residual through its Mahalanobis distance.

    `scale` is a standard deviation: a scalar, a vector, or a lower-triangular factor. Zero means
    a deterministic step or a hard constraint. To add a cost, subclass this and write `penalty`
    and `log_normaliser`; weights and samples follow from them.
    """

    scale: Any = eqx.field(converter=as_parameter)

    def __check_init__(self) -> None:
        kind, shape = type(self).__name__, jnp.shape(self.scale)
        if len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]):
            raise ValueError(
                f"{kind}'s scale must be a scalar, a vector or a square lower-triangular factor, "
                f"but has shape {shape}"
            )
        if isinstance(self.scale, jax.core.Tracer):
            return
        scale = np.asarray(self.scale)
        if not np.isfinite(scale).all():
            raise ValueError(f"{kind}'s scale must be finite, not {scale}")
        if ((np.diag(scale) if scale.ndim == 2 else scale) < 0).any():
            raise ValueError(f"{kind}'s scale is a standard deviation, but is negative: {scale}")
        if scale.ndim == 2 and np.triu(scale, 1).any():
            raise ValueError(
                f"{kind}'s scale is a matrix that is not lower-triangular; "
                "for a covariance, pass its Cholesky factor"
            )

    @abc.abstractmethod
    def penalty(self, distance2: Scalar, dim: Scalar) -> Scalar:
        """Minus the log density, up to a constant, at a squared distance in `dim` dimensions."""

    @abc.abstractmethod
    def log_normaliser(self, dim: int) -> Float[ArrayLike, ""]:
        """The log of the integral of exp(-penalty) over `dim` dimensions, at unit scale."""

    def scaled(self, scale: Float[ArrayLike, "..."]) -> Self:
        """This kind of noise, with its own scale as a multiplier of `scale`."""
        outer, inner = as_parameter(scale), self.scale
        if outer.ndim == 2:
            product = outer @ inner if inner.ndim == 2 else outer * inner
        else:
            product = outer.reshape(-1, 1) * inner if inner.ndim == 2 else outer * inner
        return eqx.tree_at(lambda cost: cost.scale, self, product)

    def is_valid(self) -> Bool[ArrayLike, ""]:
        """Whether the parameters other than the scale are allowed; it may be traced."""
        return True

    def weight(self, distance2: Scalar, dim: Scalar) -> Scalar:
        """The weight of a residual in reweighted least squares; 1 for a Gaussian."""
        return (
            2
            * jax.jvp(lambda q: self.penalty(q, dim), (distance2,), (jnp.ones_like(distance2),))[1]
        )

    def sample(
        self, key: PRNGKeyArray, normal: Float[Array, " n"], dim: Scalar
    ) -> Float[Array, " n"]:
        """Turn a standard normal draw, `dim` entries of it non-zero, into a draw at unit scale.

        The default inverts the radius's distribution numerically, between 1e-5 and 1e8.
        """
        log_radius = jnp.linspace(-12, 18, 4096, dtype=normal.dtype)
        chance = jax.random.uniform(key, dtype=normal.dtype)

        def quantile(dim: Scalar) -> Scalar:
            penalties = jax.vmap(self.penalty, (0, None))(jnp.exp(2 * log_radius), dim)
            mass = jax.nn.softmax(dim * log_radius - penalties)
            return jnp.exp(jnp.interp(chance, jnp.cumsum(mass) - mass / 2, log_radius))

        dims = jnp.arange(1, len(normal) + 1, dtype=normal.dtype)
        radius = jnp.sum(jnp.where(dims == dim, jax.vmap(quantile)(dims), 0))
        return normal * radius / jnp.sqrt(jnp.where(dim > 0, normal @ normal, 1))

    def log_density(self, residual: Float[ArrayLike, " n"]) -> Scalar:
        """The log density of one residual, for a scale without zeros."""
        residual = jnp.atleast_1d(residual) * 1.0
        if self.scale.ndim == 2:
            diagonal = jnp.diag(self.scale)
            whitened = jax.scipy.linalg.solve_triangular(self.scale, residual, lower=True)
        else:
            diagonal = jnp.broadcast_to(self.scale, residual.shape)
            whitened = residual / diagonal
        penalty = self.penalty(whitened @ whitened, jnp.asarray(len(residual), whitened.dtype))
        return -penalty - self.log_normaliser(len(residual)) - jnp.log(diagonal).sum()


class Gaussian(Cost):
    """The normal density: least squares."""

    def penalty(self, distance2: Scalar, dim: Scalar) -> Scalar:
        return distance2 / 2

    def log_normaliser(self, dim: int) -> float:
        return dim / 2 * math.log(2 * math.pi)

    def sample(
        self, key: PRNGKeyArray, normal: Float[Array, " n"], dim: Scalar
    ) -> Float[Array, " n"]:
        return normal


class StudentT(Cost):
    """The multivariate Student-t density. All components of a residual share one weight."""

    dof: Any = eqx.field(default=4.0, converter=as_parameter)

    def __check_init__(self) -> None:
        require_positive(self, "dof")

    def is_valid(self) -> Bool[Array, ""]:
        return self.dof > 0

    def penalty(self, distance2: Scalar, dim: Scalar) -> Scalar:
        return (self.dof + dim) / 2 * jnp.log1p(distance2 / self.dof)

    def weight(self, distance2: Scalar, dim: Scalar) -> Scalar:
        return (self.dof + dim) / (self.dof + distance2)

    def log_normaliser(self, dim: int) -> Scalar:
        ratio = gammaln(self.dof / 2) - gammaln((self.dof + dim) / 2)
        return ratio + dim / 2 * jnp.log(self.dof * math.pi)

    def sample(
        self, key: PRNGKeyArray, normal: Float[Array, " n"], dim: Scalar
    ) -> Float[Array, " n"]:
        chi_square = 2 * jax.random.gamma(key, self.dof / 2, dtype=normal.dtype)
        return normal * jnp.sqrt(self.dof / chi_square)


class Huber(Cost):
    """Gaussian up to a distance of `threshold` scales, with exponential tails beyond it."""

    threshold: Any = eqx.field(default=1.345, converter=as_parameter)

    def __check_init__(self) -> None:
        require_positive(self, "threshold")

    def is_valid(self) -> Bool[Array, ""]:
        return self.threshold > 0

    def penalty(self, distance2: Scalar, dim: Scalar) -> Scalar:
        inside = distance2 <= self.threshold**2
        distance = jnp.sqrt(jnp.where(inside, 1, distance2))
        return jnp.where(inside, distance2 / 2, self.threshold * (distance - self.threshold / 2))

    def log_normaliser(self, dim: int) -> Scalar:
        # Integrating by parts gives both radial integrals from those of fewer dimensions.
        k = self.threshold
        edge = jnp.exp(-(k**2) / 2)
        core, tail = [math.sqrt(math.pi / 2) * erf(k / math.sqrt(2)), 1 - edge], edge / k
        for d in range(2, dim + 1):
            tail = k ** (d - 2) * edge + (d - 1) / k * tail
            core.append((d - 1) * core[d - 2] - k ** (d - 1) * edge)
        sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
        return sphere + jnp.log(core[dim - 1] + tail)
