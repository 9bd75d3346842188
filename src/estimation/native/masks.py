"""Choose among the items of a flat list, and put others in their places."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

Result = TypeVar("Result")


def is_inexact(aval: Any) -> bool:
    return bool(jax.dtypes.issubdtype(aval.dtype, np.inexact))


def pick(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return list(itertools.compress(items, mask))


def merge(items: Sequence[Any], mask: Sequence[bool], replacements: Sequence[Any]) -> list[Any]:
    """`items`, with those that `mask` marks replaced in order."""
    new = iter(replacements)
    return [next(new) if marked else item for item, marked in zip(items, mask, strict=True)]


def on_tracers(
    run: Callable[..., list[Any]], function: Callable[..., Result], *args: Any
) -> Result:
    """`function(*args)` for any pytrees, by `run(flat, *tracers)` which knows only of arrays."""
    leaves, tree = jax.tree.flatten(args)
    traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    layouts = []

    def flat(*tracers: Any) -> list[Any]:
        result = function(*tree.unflatten(merge(leaves, traced, tracers)))
        results, structure = jax.tree.flatten(result)
        arrays = list(map(eqx.is_array, results))
        layouts.append((structure, arrays, merge(results, arrays, [None] * sum(arrays))))
        return pick(results, arrays)

    results = run(flat, *pick(leaves, traced))
    structure, arrays, others = layouts[-1]
    return structure.unflatten(merge(others, arrays, results))
