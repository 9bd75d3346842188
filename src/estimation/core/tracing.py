"""One piece of code for plain arrays, on which it compiles nothing, and for traced ones."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from .trees import is_traced

T = TypeVar("T")


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any value is traced. Otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(trees) else np


def on_host(tree: T) -> T:
    """With every JAX array that is not traced as a NumPy array."""

    def fetched(leaf: Any) -> Any:
        return np.array(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

    return jax.tree.map(fetched, tree)


def concrete(tree: T, what: str, remedy: str) -> T:
    """`tree` on the host, for a step that needs its values. Under a trace, an error that says so.

    The message reads "`what` needs concrete values, ...: `remedy`".
    """
    if is_traced(tree):
        raise TypeError(f"{what} needs concrete values, not those of jit, vmap or grad: {remedy}")
    return on_host(tree)


def eager(*trees: PyTree) -> AbstractContextManager[Any]:
    """A context that runs JAX at once, even inside `jit`, unless some value of `trees` is traced.

    Work on readings that a traced function only closes over then stays out of its compiled code.
    """
    return nullcontext() if is_traced(trees) else jax.core.eval_context()


def latest(happened: Bool[Any, " n"]) -> Int[Any, " n"]:
    """For each row, the last row up to it where something happened; 0 before the first."""
    rows = namespace(happened).where(happened, np.arange(len(happened)), 0)
    return jax.lax.cummax(rows) if is_traced(rows) else np.maximum.accumulate(rows)
