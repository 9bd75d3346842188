"""Hard constraints, by an augmented Lagrangian whose penalty stiffens at each optimum."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.factors import epsilon
from .policy import Policy
from .problem import Penalty

# The scale of a penalty shrinks by this from one stage to the next.
_STIFFENING = 0.1
# The first penalty is set again if its scale proves wrong by this factor.
_WORST_GAUGE = 100


class Constraints(NamedTuple):
    """For each hard component: the `scale` of its penalty, which starts at its `leeway`, and its
    largest violation at the optimum of the first and of the last stage."""

    scale: Float[Array, " m"]
    leeway: Float[Array, " m"]
    first_violation: Float[Array, " m"]
    last_violation: Float[Array, " m"]

    @classmethod
    def of(cls, leeway: Float[Array, " m"]) -> "Constraints":
        unknown = jnp.full_like(leeway, jnp.inf)
        return cls(scale=leeway, leeway=leeway, first_violation=unknown, last_violation=unknown)

    def in_first_stage(self) -> Bool[Array, ""]:
        return jnp.isinf(self.first_violation).all()

    def gauged(self, policy: Policy) -> "Constraints":
        """A first stage whose penalty is as stiff as the soft terms, whatever the units."""
        return Constraints.of(jnp.where(policy.leeway > 0, policy.leeway, self.leeway))

    def ill_gauged(self, policy: Policy) -> Bool[Array, ""]:
        """A start where a constraint has next to no slope gives a poor measure of its leeway."""
        change = jnp.abs(jnp.log(self.gauged(policy).leeway / self.leeway))
        return self.in_first_stage() & jnp.any(change > math.log(_WORST_GAUGE))

    def stiff(self, policy: Policy) -> Bool[Array, " m"]:
        """Which penalties are far stiffer than the soft terms, or as stiff as rounding allows."""
        scale, eps = self.scale, epsilon(self.leeway)
        enough = jnp.maximum(eps**0.25 * self.leeway, eps * policy.sizes)
        return ((scale < self.leeway) & (scale <= enough)) | (policy.sizes < 0)

    def ridge(self) -> Float[Array, ""]:
        """The share of a parameter's information that is rounding error. The penalty's own
        information is no measure of what the soft terms hold, so it is divided out."""
        eps = epsilon(self.leeway)
        stiffness = jnp.min(self.scale / self.leeway, initial=1) ** 2
        return jnp.maximum(eps * stiffness, eps**1.6)

    def rigid(self) -> "Constraints":
        """With the penalty for covariances, which can be far stiffer than iterations could bear."""
        scale = self.scale
        scale = jnp.where(scale < self.leeway, scale * epsilon(scale) ** 0.25, scale)
        return self._replace(scale=scale)


class Stage(NamedTuple):
    """The verdict on one optimum, and the constraints of the next stage."""

    met: Bool[Array, ""]
    hopeless: Bool[Array, ""]
    following: Constraints


def strain(penalty: Penalty, violations: Float[Array, "time m"]) -> Float[Array, "2 m"]:
    """The largest violation of each component, and the largest force, in units of the scale."""
    return jnp.abs(jnp.stack([violations, penalty.whiten(violations)])).max(axis=1)


def tighten(
    last: Constraints, strained: Float[Array, "2 m"], policy: Policy, misfit: Float[Array, ""]
) -> Stage:
    """At the optimum of one penalty, with its `strain`, stiffen what is not yet met.

    `misfit` is that of the soft terms, as a root mean square for one row.
    """
    scale, eps = last.scale, epsilon(misfit)
    (violation, force), usual_force = strained, jnp.maximum(misfit, 1)
    first = jnp.where(jnp.isinf(last.first_violation), violation, last.first_violation)

    met = violation <= eps ** (2 / 3) * jnp.maximum(first, policy.sizes)
    # A residual may round more coarsely than its slopes show. It then stops falling, near zero.
    negligible = (violation <= eps**0.5 * first) | (policy.sizes <= eps ** (2 / 3) * policy.leeway)
    met |= negligible & (violation > _STIFFENING * last.last_violation)
    # The penalty must also end far stiffer than the rest, for the sake of the derivatives.
    met &= force <= 8 * eps**0.25 * usual_force + 2 * violation / scale
    met = (met & last.stiff(policy)) | (policy.sizes < 0)
    hopeless = ~met & ((force > eps**-0.4 * usual_force) | (scale < eps**1.5 * last.leeway))

    following = last._replace(
        scale=jnp.where(met, scale, _STIFFENING * scale),
        first_violation=first,
        last_violation=violation,
    )
    return Stage(met=met.all(), hopeless=hopeless.any(), following=following)
