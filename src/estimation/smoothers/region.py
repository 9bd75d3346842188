"""The shape of the trust region, and the best Gauss-Newton step inside it.

The noises are measured in posterior standard deviations. That would let a poorly determined
parameter leap, so a parameter's step also counts as if it were taken alone (Moré 1978).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core import loops
from ..core.factors import epsilon
from .policy import Policy

Scalar = Float[Array, ""]

# A step may be this much longer than the radius.
_SLACK = 1.02
_NEWTON_STEPS = 30


class Step(NamedTuple):
    """A step of the root, and the `share` of their own that the rows take.

    `length` is in the region's metric, and `fall` is what the step should take off the cost.
    `left` is what should then remain of the root's whitened offset.
    """

    root: Float[Array, " p"]
    share: Scalar
    length: Scalar
    fall: Scalar
    damping: Scalar
    left: Float[Array, " p"]


class Region(NamedTuple):
    """The root moves by `axes @ z`, and the Gauss-Newton model is |z - downhill|²/2.

    A squared length is `metric @ z**2`. The last entry of `downhill` and `metric` stands for all
    the rows, whose step keeps its direction. `turn` takes the root's whitened coordinates to z.
    """

    axes: Float[Array, "p p"]
    turn: Float[Array, "p p"]
    downhill: Float[Array, " p+1"]
    metric: Float[Array, " p+1"]

    @classmethod
    def of(cls, policy: Policy, scaling: Float[Array, " p"] | None) -> "Region":
        """`scaling` is the length of a unit step of each of the root's coordinates, if any."""
        root = policy.root.conditional
        axes, downhill = root.spread * jnp.sqrt(root.variances)[None], root.whitened_offset()
        metric, turn = jnp.ones_like(downhill), jnp.eye(len(axes), dtype=axes.dtype)
        if scaling is not None:
            stretches, turn = _principal_axes(scaling[:, None] * axes)
            axes, downhill = axes @ turn.T, turn @ downhill
            metric += jnp.minimum(stretches, 1 / epsilon(axes)) ** 2
        rows = jnp.sqrt(2 * policy.rows_decrease)
        return cls(axes, turn, jnp.append(downhill, rows), jnp.append(metric, 1))

    def full_length(self) -> Scalar:
        return jnp.sqrt(self.metric @ self.downhill**2)

    @jax.jit
    def step(self, radius: Scalar, least_damping: Scalar | float = 0.0) -> Step:
        """Levenberg's damping for this length is found by Newton's method on the inverse length."""

        def improve(last: tuple, _: Array) -> tuple[tuple, None]:
            damping = last[0]
            shrink = 1 / (1 + damping * self.metric)
            z = shrink * self.downhill
            squares = self.metric * z**2
            length = jnp.sqrt(squares.sum())
            rate = (squares / squares.sum()) @ (self.metric * shrink)
            damping += jnp.where(length > _SLACK * radius, (length / radius - 1) / rate, 0)
            return (damping, z, shrink[-1], length, z @ (self.downhill - z / 2)), None

        zero = jnp.zeros_like(radius)
        first = (zero + least_damping, self.downhill, zero, zero, zero)
        (damping, z, share, length, fall), _ = loops.scan(improve, first, np.arange(_NEWTON_STEPS))
        return Step(
            root=self.axes @ z[:-1],
            share=share,
            length=length,
            fall=fall,
            damping=damping,
            left=(self.downhill - z)[:-1] @ self.turn,
        )


@jax.custom_batching.sequential_vmap
def _principal_axes(matrix: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """One member of a batch at a time, as jaxlib's batched LAPACK calls can deadlock."""
    _, stretches, turn = jnp.linalg.svd(jnp.nan_to_num(matrix))
    return stretches, turn
