"""Check the laws that a user's own manifolds and costs must obey."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE2, SE3, SO2, SO3
from jaxtyping import Array

from ..core.costs import Cost
from ..core.manifolds import Manifold, State, elements
from ..core.trees import all_finite, cast, take

# How many of a group's first parameters are its rotation, which has unit norm.
_ROTATION_SIZES = {SO2: 2, SE2: 2, SO3: 4, SE3: 4}
_TOLERANCE = 1e-3
# Walks over a manifold, long enough to go half way round a unit sphere. They swerve by about
# this many radians a step, so that they do not all meet again at one point.
_WALKS, _WALK_STEPS, _STRIDE, _SWERVE = 64, 50, 0.07, 0.1
# Far from the prior only gross errors count, and only in several walks: a valid basis may lose its
# digits right beside a singular point.
_ROUGH_TOLERANCE, _FAILING_WALKS = 0.1, 3


def unnormalised(value: State) -> str:
    """A description of a rotation in `value`, which may have rows, whose norm is not 1."""
    for element in elements(value):
        if size := _ROTATION_SIZES.get(type(element)):
            norms = np.linalg.norm(np.asarray(element.parameters())[..., :size], axis=-1)
            if (wrong := norms[np.abs(norms - 1) > _TOLERANCE]).size:
                return f"an {type(element).__name__} whose rotation has norm {wrong[0]:.4g}, not 1"
    return ""


def manifold_problems(element: Manifold) -> Iterator[str]:
    kind, size = type(element).__name__, element.tangent_size
    zero = jnp.zeros(size, jax.tree.leaves(element)[0].dtype)
    try:
        moved = jax.eval_shape(lambda d: element.plus(d), zero)
        difference = jax.eval_shape(lambda: element.minus(element))
    except Exception as error:
        yield f"{kind}'s plus or minus fails with a tangent_size of {size}: {first_line(error)}"
        return
    if str(jax.tree.map(jnp.shape, moved)) != str(jax.tree.map(jnp.shape, element)):
        yield f"{kind}.plus must return a {kind} of the same shapes, not {moved}"
        return
    if jnp.shape(difference) != (size,):
        yield f"{kind}.minus has shape {jnp.shape(difference)}, but tangent_size is {size}"
        return

    def round_trip(delta: Array) -> Array:
        return element.plus(delta).minus(element)

    step = 0.1 * np.cos(1.0 + np.arange(size))
    same, nothing, back, derivatives = jax.jit(
        lambda: (
            element.plus(zero),
            element.minus(element),
            round_trip(zero + step),
            [jax.jacfwd(round_trip)(zero), jax.jacrev(round_trip)(zero)],
        )
    )()
    if not _close(same, element):
        yield f"{kind}.plus(0) must change nothing, but gives {_shown(same)} from {_shown(element)}"
    elif not _close(nothing, zero):
        yield f"{kind}'s x.minus(x) must be zero, not {_shown(nothing)}"
    elif not _close(back, step):
        yield f"{kind}'s x.plus(d).minus(x) must be d, but gives {_shown(back)} for {_shown(step)}"
    elif not all_finite(derivatives):
        yield (
            f"{kind}'s plus or minus has a NaN derivative at a zero step, where estimators work; "
            "use a series for small steps, and keep zero out of roots, norms and divisions"
        )
    elif not _close(derivatives[0], np.eye(size)):
        yield f"{kind}'s x.plus(d).minus(x) must have the identity as its derivative at d = 0"
    else:
        yield from _problems_elsewhere(element)


def _problems_elsewhere(element: Manifold) -> Iterator[str]:
    """The same laws on walks away from the element, whose steps cross any seam on the way."""
    kind, size = type(element).__name__, element.tangent_size
    rng, dtype = np.random.default_rng(0), jax.tree.leaves(element)[0].dtype
    headings = rng.normal(size=(_WALKS, size)).astype(dtype)
    swerves = (_SWERVE * _STRIDE * rng.normal(size=(_WALKS, _WALK_STEPS, size))).astype(dtype)

    def visit(carry: tuple[Manifold, Array], swerve: Array) -> tuple[tuple, tuple]:
        here, heading = carry[0], carry[1] + swerve
        step = _STRIDE * heading / jnp.linalg.norm(heading)
        there = cast(here.plus(step), dtype)
        slope = jax.jacfwd(lambda d: here.plus(d).minus(here))(jnp.zeros_like(step))
        # Straight on. Fixed coordinates would follow the basis, right into its singular point.
        return (there, -here.minus(there).astype(dtype)), (here, step, there.minus(here), slope)

    def walk(heading: Array, swerves: Array) -> tuple:
        return jax.lax.scan(visit, (element, heading), swerves)[1]

    places, steps, back, slopes = jax.device_get(jax.jit(jax.vmap(walk))(headings, swerves))
    lost = ~(np.linalg.norm(back - steps, axis=-1) <= _ROUGH_TOLERANCE * _STRIDE)
    skewed = ~(np.abs(slopes - np.eye(size)) <= _ROUGH_TOLERANCE).all(axis=(-2, -1))
    if (lost | skewed).any(axis=1).sum() < _FAILING_WALKS:
        return
    # The earliest step that fails, as a walk may have left the manifold after it.
    step, member = np.argwhere((lost | skewed).T)[0]
    at = f"at x = {_shown(take(places, (member, step)))}"
    if skewed[member, step]:
        yield (
            f"{kind}'s x.plus(d).minus(x) must have the identity as its derivative at d = 0, but "
            f"not so {at}: its tangent basis there is degenerate, or is not that of minus"
        )
    else:
        yield (
            f"{kind}'s x.plus(d).minus(x) must be d everywhere, but gives "
            f"{_shown(back[member, step])} for {_shown(steps[member, step])} {at}; y.minus(x) must "
            "use the tangent basis of x, also where y lies across a seam or a wrap"
        )


def cost_problems(cost: Cost, dim: int) -> Iterator[str]:
    kind, dtype = type(cost).__name__, cost.scale.dtype
    log_radius = np.linspace(-12, 18, 4096)

    @jax.jit
    def evaluate() -> tuple[Array, Any, Array]:
        size = jnp.asarray(dim, dtype)
        penalties = jax.vmap(cost.penalty, (0, None))(jnp.exp(2 * log_radius).astype(dtype), size)
        at_zero = cost.weight(jnp.zeros((), dtype), size)
        return jax.nn.logsumexp(dim * log_radius - penalties), cost.log_normaliser(dim), at_zero

    radial, stated, weight = map(float, evaluate())
    sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    integral = radial + math.log(log_radius[1] - log_radius[0]) + sphere
    if not abs(integral - stated) < 10 * _TOLERANCE:
        yield (
            f"{kind}.log_normaliser({dim}) is {stated:.4g}, but its penalty integrates to "
            f"{integral:.4g}, so likelihoods would be wrong"
        )
    if not math.isfinite(weight):
        yield f"{kind}.penalty has no finite derivative at a distance of zero"


def first_line(error: Exception) -> str:
    return next(iter(str(error).splitlines()), type(error).__name__)


def _close(a: Any, b: Any) -> bool:
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return all(np.allclose(x, y, rtol=1e-5, atol=_TOLERANCE) for x, y in pairs)


def _shown(value: Any) -> str:
    return " ".join(np.array2string(np.asarray(x), precision=3) for x in jax.tree.leaves(value))
