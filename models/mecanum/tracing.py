"""What lets the same steps run on plain arrays and under `jit`, `vmap` and `grad`."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from estimation import arrays

T = TypeVar("T")


def pytree(*static: str) -> Callable[[type[T]], type[T]]:
    """Make a frozen dataclass a pytree, which JAX can rebuild without running its checks."""

    def register(cls: Any) -> Any:
        names = [field.name for field in dataclasses.fields(cls) if field.name not in static]

        def flatten(self: Any) -> tuple[list, tuple]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
            return children, tuple(getattr(self, name) for name in static)

        def unflatten(constants: tuple, children: Any) -> Any:
            self = object.__new__(cls)
            vars(self).update(zip([*static, *names], [*constants, *children], strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def solved(function: Callable[..., T], *arguments: Any) -> T:
    """A compiled function's result: from float64 and in NumPy, unless it is traced."""
    with arrays.float64():
        return arrays.on_host(function(*arguments))


def number(value: Any) -> Any:
    """A Python float, unless it is traced or one of a batch."""
    return value if arrays.is_traced(value) or np.ndim(value) else float(value)
