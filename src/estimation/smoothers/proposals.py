"""Steps that look beyond the Gauss-Newton model: Newton's own, and those that leave a saddle.

Gauss-Newton iterations are repelled by a saddle, and end on one only if a symmetry holds them in
line with it. A small random nudge on the way breaks that symmetry for free. Where the way was too
short for one, the curvature at its end is searched for a negative direction instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .curvature import Draws, Scalar, Vector, steihaug
from .problem import only_if
from .region import Region
from .trials import Line, Surroundings

# Conjugate gradients shrink the gradient to this fraction.
_NEWTON_ACCURACY = 0.01
# The share of one random entry that a search for negative curvature may leave unexplained.
_PROBE_ACCURACY = 0.1
# Curvature counts as negative below this fraction of Gauss-Newton's.
_LEAST_NEGATIVE = -1e-4


class Request(NamedTuple):
    """At most one holds. `size` is the radius of Newton's step, the fall that a way out of a
    saddle aims for, or the nudge of each whitened coordinate."""

    newton: Bool[Array, ""]
    probe: Bool[Array, ""]
    nudge: Bool[Array, ""]
    size: Scalar


def _scattered(like: Vector) -> Vector:
    """Fixed numbers without a pattern, of either sign and from 0.5 to 1.5 in size."""
    bits = jnp.arange(1, len(like) + 1, dtype=jnp.uint32)
    for _ in range(3):
        bits *= jnp.uint32(2**32 * (5**0.5 - 1) // 2)
        bits ^= bits >> 15
    uniform = (bits >> 8).astype(like.dtype) / 2**23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5)


def gauss_newton_line(here: Surroundings) -> Line:
    zero, no = jnp.zeros((), here.at.root.dtype), jnp.array(False)
    return Line(
        root=jnp.zeros_like(here.at.root),
        rows=here.policy.rows.offset,
        exact=no,
        solved=no,
        nudged=no,
        slope=zero,
        bend=zero,
        gauss_newton_bend=zero,
        length=zero,
    )


def propose(here: Surroundings, region: Region, request: Request) -> Line:
    """The line that was asked for; Gauss-Newton's if the curvature shows nothing, or is NaN."""
    rows, count = here.policy.rows, len(here.at.root)

    def to_steps(z: Vector) -> Draws:
        return region.axes @ z[:count], rows.displace(z[count:].reshape(rows.offset.shape))

    def multiply(z: Vector) -> Vector:
        product = here.problem.passes.curvature(
            here.problem, here.at, rows.feedback, here.penalty, to_steps(z)
        )
        return jax.linear_transpose(to_steps, z)(product)[0]

    def look(_: Line) -> Line:
        downhill = jnp.concatenate([region.downhill[:-1], rows.whitened_offset().ravel()])
        metric = jnp.concatenate([region.metric[:-1], jnp.ones_like(rows.offset).ravel()])
        # Padding must not change the nudge or the search.
        real = jnp.broadcast_to(here.problem.rows.active[: len(rows.offset), None], rows.pull.shape)
        random = jnp.where(
            jnp.pad(real.ravel(), (count, 0), constant_values=True), _scattered(metric), 0
        )
        radius = jnp.where(request.newton, request.size, jnp.inf)
        found = steihaug(
            multiply,
            downhill=jnp.where(request.newton, downhill, jnp.where(request.probe, random, 0)),
            metric=metric,
            radius=radius,
            preconditioner=1 + region.step(radius).damping * metric,
            accuracy=jnp.where(
                request.newton, _NEWTON_ACCURACY, _PROBE_ACCURACY / jnp.linalg.norm(random)
            ),
        )
        way_out = found.direction * jnp.sqrt(-2 * request.size / found.direction_bend)
        way_out *= jnp.where(way_out @ downhill < 0, -1, 1)
        negative = found.direction_bend < _LEAST_NEGATIVE * (found.direction @ found.direction)
        z = jnp.where(request.newton, found.step, way_out)
        bend = jnp.where(request.newton, found.bend, -2 * request.size)
        exact = (request.newton | (request.probe & negative)) & jnp.isfinite(z @ z + bend)
        z = jnp.where(exact, z, jnp.where(request.nudge, request.size * random / metric**0.5, 0))
        root, noises = to_steps(z)
        return Line(
            root=root,
            rows=jnp.where(exact, noises, rows.offset + noises),
            exact=exact,
            solved=exact & request.newton & found.solved,
            nudged=request.nudge,
            slope=z @ downhill,
            bend=bend,
            gauss_newton_bend=z @ z,
            length=jnp.sqrt(metric @ z**2),
        )

    return only_if(request.newton | request.probe | request.nudge, look, gauss_newton_line(here))
