"""Keep a mesh of devices out of the types inside a function; `devices` says how and why."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .masks import on_tracers

Result = TypeVar("Result")


def shows_in_types(*args: Any) -> bool:
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Imported late, so that a program on one device does not depend on JAX's internals.
        from . import devices

        return devices.are_tracked()
    tracers = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.core.Tracer))
    return any(jax.typeof(x).sharding.mesh.explicit_axes for x in tracers)


def hidden(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, traced as if for one device."""
    if not shows_in_types(args):
        return function(*args)
    from . import devices

    return on_tracers(devices.per_device, function, *args)
