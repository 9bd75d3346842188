"""Keep a mesh of devices out of the types inside a function; `devices` says how and why."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from . import health
from .masks import on_tracers

Result = TypeVar("Result")


@functools.cache
def _devices() -> Any:
    """None if JAX has moved what it needs. Loops are then JAX's own, and it checks their types."""
    try:
        from . import devices
    except Exception as error:
        health.turn_off(error, "JAX's internals have moved")
        return None
    return devices


def shows_in_types(*args: Any) -> bool:
    if jax.sharding.get_abstract_mesh().manual_axes:
        return bool(_devices() and _devices().are_tracked())
    tracers = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.core.Tracer))
    return any(jax.typeof(x).sharding.mesh.explicit_axes for x in tracers) and bool(_devices())


def hidden(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, traced as if for one device."""
    if not shows_in_types(args):
        return function(*args)
    return on_tracers(_devices().per_device, function, *args)
