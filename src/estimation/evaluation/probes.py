"""Evaluate one part of a model at some points, with every derivative that an estimator takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array, Bool, Float, PyTree

from ..core.manifolds import State, join, plus, tangent_size
from ..core.noise import Noise
from ..core.system import System
from ..core.trees import compiled, is_floating


class Point(NamedTuple):
    """A state, as an offset from the prior's centre, and a row of inputs."""

    offset: Float[Any, "... n"]
    u: PyTree
    dt: Float[Any, "..."]


class Output(NamedTuple):
    """What a prior, a transition or a sensor gives. It counts only where `applies`."""

    value: State
    noise: Noise
    applies: Bool[Array, ""]


Part = Callable[[System, State, Point], Output]


class Probe(NamedTuple):
    """`by_state` and `by_params` are reverse-mode derivatives of the output and its Jacobian."""

    output: Output
    jacobian: Float[Array, "points m n"]
    by_state: Float[Array, "points n"]
    by_params: PyTree


def _flat(tree: PyTree) -> Array:
    return join([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree) if is_floating(leaf)])


@compiled
def probe(part: Part, system: System, centre: State, points: Point) -> Probe:
    floats, rest = eqx.partition(system, is_floating)

    def at(point: Point) -> Probe:
        x = plus(centre, point.offset)

        def total(delta: Array, floats: System) -> tuple[Array, tuple[Output, Array]]:
            def values(delta: Array) -> tuple[Array, Output]:
                output = part(eqx.combine(floats, rest), plus(x, delta), point)
                return _flat(output.value), output

            jacobian, output = jax.jacfwd(values, has_aux=True)(delta)
            # Squares, so that no term is dropped as constant or as cancelled.
            return jnp.sum(_flat((output, jacobian)) ** 2), (output, jacobian)

        zero = jnp.zeros(tangent_size(centre), system.dtype)
        (by_state, by_system), outputs = jax.grad(total, (0, 1), has_aux=True)(zero, floats)
        return Probe._make((*outputs, by_state, by_system.model))

    # One point at a time: under vmap, the branch of a cond that is not taken would run too.
    return jax.lax.map(at, points)


def index_error(part: Part, system: System, centre: State, point: Point) -> str:
    """JAX clamps an index that is out of bounds. This returns its complaint, if it has one."""

    def run() -> Output:
        return part(system, plus(centre, point.offset), point)

    try:
        error = jax.jit(lambda: checkify.checkify(run, checkify.index_checks)()[0])()
    except (NotImplementedError, ValueError):
        # checkify lacks rules for some loops.
        return ""
    return (error.get() or "").strip().rstrip(".")


def finite_rows(tree: PyTree, count: int) -> Bool[np.ndarray, " points"]:
    finite = np.ones(count, bool)
    for leaf in filter(is_floating, jax.tree.leaves(tree)):
        finite &= np.isfinite(leaf).all(tuple(range(1, np.ndim(leaf))))
    return finite
