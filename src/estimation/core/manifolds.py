"""States as pytrees of arrays and manifold elements, and their flat tangent space."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, PyTree

from .groups import GROUPS

State: TypeAlias = PyTree


class Manifold(eqx.Module):
    """A state element of your own, such as a unit vector. jaxlie's groups need no wrapper.

    `x.plus(d).minus(x)` must give `d` back, and both must be differentiable at `d = 0`. Each
    element may choose its tangent basis freely, even with jumps between neighbours.
    """

    @property
    @abc.abstractmethod
    def tangent_size(self) -> int:
        """The number of degrees of freedom."""

    @abc.abstractmethod
    def plus(self, delta: Float[Array, " n"]) -> Self:
        """This element, moved by a tangent vector."""

    @abc.abstractmethod
    def minus(self, other: Self) -> Float[Array, " n"]:
        """The tangent vector at `other` that leads to this element."""


def is_element(node: Any) -> bool:
    return isinstance(node, Manifold) or type(node) in GROUPS


def elements(state: State) -> list[Any]:
    return jax.tree.leaves(state, is_leaf=is_element)


def has_free_basis(state: State) -> bool:
    """Whether nearby values may have unrelated tangent bases. Arrays and groups never do."""
    return any(isinstance(element, Manifold) for element in elements(state))


def _size(element: Any) -> int:
    if isinstance(element, Manifold):
        return element.tangent_size
    if type(element) in GROUPS:
        return math.prod(element.get_batch_axes()) * element.tangent_dim
    return math.prod(jnp.shape(element))


def tangent_size(state: State) -> int:
    """The dimension of a state's tangent space, and so of its covariance."""
    return sum(map(_size, elements(state)))


def tangent_names(state: State, prefix: str = "") -> tuple[str, ...]:
    """A name for each row of a state's covariance, such as "velocity[2]"."""
    names: list[str] = []
    for path, element in jax.tree.leaves_with_path(state, is_leaf=is_element):
        parts = (prefix, jax.tree_util.keystr(path, simple=True, separator="."))
        name, size = ".".join(filter(None, parts)) or "x", _size(element)
        names += [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]
    return tuple(names)


def _over_batch(function: Callable[..., Any], element: Any, *args: Any) -> Any:
    for _ in element.get_batch_axes():
        function = jax.vmap(function)
    return function(element, *args)


def _displace(
    state: State, delta: Array, array: Callable, group: Callable, custom: Callable
) -> State:
    parts, tree = jax.tree.flatten(state, is_leaf=is_element)
    moved, start = [], 0
    for element in parts:
        own = delta[start : start + _size(element)]
        start += len(own)
        if isinstance(element, Manifold):
            moved.append(custom(element, own))
        elif type(element) in GROUPS:
            moved.append(_over_batch(group, element, own.reshape(*element.get_batch_axes(), -1)))
        else:
            moved.append(array(element, own.reshape(jnp.shape(element))))
    return tree.unflatten(moved)


def _collect(a: State, b: State, array: Callable, group: Callable, custom: Callable) -> Array:
    pieces = []
    for x, y in zip(elements(a), elements(b), strict=True):
        if isinstance(x, Manifold):
            pieces.append(custom(x, y))
        else:
            pieces.append(_over_batch(group, x, y) if type(x) in GROUPS else array(x, y))
    return join([jnp.ravel(piece) for piece in pieces])


def join(vectors: list[Array]) -> Array:
    """Concatenate any number of vectors. The empty one takes the dtype of whatever it meets."""
    return jnp.concatenate(vectors) if vectors else jnp.broadcast_to(0.0, (0,))


@jax.jit
def _group_plus(element: Any, delta: Array) -> Any:
    return (element @ GROUPS[type(element)].exp(delta)).normalize()


@jax.jit
def _group_minus(element: Any, origin: Any) -> Array:
    return GROUPS[type(element)].log(origin.inverse() @ element)


def plus(state: State, delta: Float[ArrayLike, " n"]) -> State:
    """Move a state by a tangent vector. A group element `x` becomes `x @ exp(delta)`."""
    delta = jnp.asarray(delta)
    if delta.shape != (tangent_size(state),):
        raise ValueError(f"the state has {tangent_size(state)} dimensions, not {delta.shape}")
    return _displace(state, delta, jnp.add, _group_plus, lambda x, d: x.plus(d))


def minus(state: State, origin: State) -> Float[Array, " n"]:
    """The tangent vector at `origin` that leads to `state`. Use `jax.vmap` for trajectories."""
    return _collect(state, origin, jnp.subtract, _group_minus, lambda x, y: x.minus(y))


def minus_about(state: State, origin: State, anchor: State) -> Float[Array, " n"]:
    """`minus`, but in the tangent basis of `anchor`, which stays put while `origin` varies."""
    triples = zip(elements(state), elements(origin), elements(anchor), strict=True)
    return join(
        [
            x.minus(fixed) - y.minus(fixed) if isinstance(x, Manifold) else minus(x, y)
            for x, y, fixed in triples
        ]
    )


def transport(origin: State, delta: Float[Array, " n"], target: State) -> Float[Array, "n n"]:
    """The matrix that takes a change of `delta` to the tangent basis of `target`, which lies at
    or near `plus(origin, delta)`. For a group it is left at the identity, right to first order."""
    blocks, start = [jnp.zeros((0, 0), delta.dtype)], 0
    for old, new in zip(elements(origin), elements(target), strict=True):
        own = delta[start : start + _size(old)]
        start += len(own)
        if isinstance(old, Manifold):
            blocks.append(jax.jacfwd(lambda d, old=old, new=new: old.plus(d).minus(new))(own))
        else:
            blocks.append(jnp.eye(len(own), dtype=delta.dtype))
    return block_diag(*blocks)


@jax.jit
def _group_lift(element: Any, direction: Array) -> Any:
    kind, generator = type(element), GROUPS[type(element)].generator.astype(direction.dtype)
    identity = kind(np.eye(len(generator), dtype=direction.dtype)[0])
    return jax.jvp(lambda g: element @ g, (identity,), (kind(generator @ direction),))[1]


@jax.jit
def _group_velocity(element: Any, rate: Any) -> Array:
    local = jax.jvp(lambda g: element.inverse() @ g, (element,), (rate,))[1].parameters()
    generator = GROUPS[type(element)].generator
    return (generator / np.sum(generator**2, axis=0)).T.astype(local.dtype) @ local


def linearise(
    function: Callable[[State], tuple[State, Any]], state: State
) -> tuple[State, Float[Array, "m n"], Any]:
    """A function's value, its Jacobian between the two tangent spaces, and its second result."""

    def lift(x: Manifold, direction: Array) -> Manifold:
        return jax.jvp(lambda d: x.plus(d), (jnp.zeros_like(direction),), (direction,))[1]

    def velocity(x: Manifold, rate: Manifold) -> Array:
        return jax.jvp(lambda moved: moved.minus(x), (x,), (rate,))[1]

    def column(direction: Array) -> tuple[State, Array, Any]:
        tangent = _displace(state, direction, lambda _, d: d, _group_lift, lift)
        value, rate, extra = jax.jvp(function, (state,), (tangent,), has_aux=True)
        return value, _collect(value, rate, lambda _, r: r, _group_velocity, velocity), extra

    basis: Any = np.eye(tangent_size(state), dtype=jax.tree.leaves(state)[0].dtype)
    return jax.vmap(column, out_axes=(None, 1, None))(basis)


def per_coordinate(
    function: Callable[[Array], Array], combine: Callable[[Array], Array], state: State
) -> Array:
    """An elementwise function as a tangent vector; a manifold element's values are combined."""
    pieces = []
    for element in elements(state):
        values = function(join([jnp.ravel(leaf) for leaf in jax.tree.leaves(element)]))
        pieces.append(jnp.full(_size(element), combine(values)) if is_element(element) else values)
    return join(pieces)


# The size of the numbers behind each coordinate, which sets its rounding error.
magnitude = functools.partial(per_coordinate, jnp.abs, jnp.max)
