"""Small operations on pytrees that the estimators share."""

import difflib
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..native import meshes
from .caching import cached_jit

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def cast(tree: T, dtype: np.dtype) -> T:
    """Give every floating leaf one dtype."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_floating(x) else x, tree)


def select(condition: Any, if_true: T, if_false: T) -> T:
    """In a compiled loop, work that only the other side needs is skipped."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda x: x[index], tree)


def shapes(tree: PyTree, skip: int = 0) -> str:
    """The shapes of a pytree's arrays without their first `skip` axes, to compare and to print."""
    leaves = jax.tree.leaves_with_path(tree)
    return ", ".join(f"{jax.tree_util.keystr(at)} {np.shape(x)[skip:]}".strip() for at, x in leaves)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    checks = [jnp.isfinite(x).all() for x in jax.tree.leaves(tree) if is_floating(x)]
    return functools.reduce(jnp.logical_and, checks, jnp.array(True))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def batched_like(values: T, sources: PyTree) -> T:
    """`values`; under `vmap`, all batched along their first axis if any of them or `sources` is.

    JAX assumes that a `custom_jvp` and its rule give results that are batched alike. Where they are
    not, a derivative of a `vmap` raises, or mixes up members and rows.
    """
    arrays = filter(eqx.is_array, jax.tree.leaves((values, sources)))
    empties = [jnp.ravel(x)[:0] for x in arrays]
    # A constant to XLA, but batched if any array is.
    never = jnp.concatenate([empty != empty for empty in empties]).any()
    # Not jnp.where, which passes an empty array through as it is.
    return jax.tree.map(lambda x: jax.lax.select(never, x, x) if eqx.is_array(x) else x, values)


def compiled(function: F) -> F:
    """`jit`, with Python floats as inputs, so that a new value does not compile again.

    Inside `jax.shard_map` each device runs it by itself, so its loops need no annotations.
    """
    jitted = cached_jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        args = jax.tree.map(lambda x: np.asarray(x) if type(x) is float else x, args)
        # The estimators mask by multiplying and broadcast freely, whatever the caller forbids.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return meshes.hidden(jitted, *args)

    return call  # type: ignore[return-value]


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    known = sorted(known)
    close = difflib.get_close_matches(name, known, n=1)
    return (f"did you mean {close[0]!r}? " if close else "") + f"The choices are {known}"


def get_field(tree: Any, path: str) -> Any:
    """The part of a pytree at a dotted path, such as "gps.scale"."""
    for name in path.split("."):
        if isinstance(tree, Mapping):
            children = {str(key): value for key, value in tree.items()}
        elif isinstance(tree, list | tuple):
            children = dict(zip(getattr(tree, "_fields", ()), tree, strict=False))
            children |= {str(i): value for i, value in enumerate(tree)}
        else:
            children = {
                key: getattr(tree, key) for key in getattr(tree, "__dataclass_fields__", ())
            }
        if name not in children:
            raise ValueError(f"there is no field {path!r}; {suggestion(name, children)}")
        tree = children[name]
    return tree


def set_fields(tree: T, values: Mapping[str, Any]) -> T:
    """A copy of a pytree with the parts at some dotted paths replaced."""
    if not values:
        return tree
    return eqx.tree_at(
        lambda t: [get_field(t, path) for path in values], tree, list(values.values())
    )
