"""The compiled loop as the estimators use it.

Their own algebra is full of structural zeros, and they check their own results, so zeros may absorb
NaN there. In the user's model they may not: a NaN that it gives must be seen.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .. import native

T = TypeVar("T")

users_code = functools.partial(native.zeros_absorb, False)


def keep_nan(values: T) -> T:
    """Make a folded NaN real, as a value leaves the user's code. Derivatives are unchanged."""
    return jax.tree.map(lambda x: x + jnp.where(x != x, jnp.nan, 0), values)


def _own(function: Callable[..., T]) -> Callable[..., T]:
    def scoped(*args: Any) -> T:
        with native.zeros_absorb(True):
            return function(*args)

    return scoped


def scan(
    step: Callable[[T, Any], tuple[T, Any]], first: T, rows: Any, reverse: bool = False
) -> tuple[T, Any]:
    return native.scan(_own(step), first, rows, reverse=reverse)


def call(function: Callable[[], T]) -> T:
    return native.call(_own(function))


def map(function: Callable[[Any], T], rows: Any) -> T:
    return native.map(_own(function), rows)
