"""Parameters in a readable, versioned file."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..core.costs import Cost
from ..core.trees import is_floating, suggestion
from ..io.output.atomic import PathLike
from ..io.output.documents import load_document, save_document
from . import fields

Params = TypeVar("Params")
FORMAT = "estimation.parameters"
# Version 2 adds standard errors and flat fields to the table "tuning". Bare parameters are still 1.
VERSION = 2


def _numbers(params: PyTree) -> dict[str, Any]:
    return {
        path: leaf
        for path, leaf in fields.named(params, None).items()
        if eqx.is_array_like(leaf) and not jax.dtypes.issubdtype(_dtype(leaf), jax.dtypes.prng_key)
    }


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype


def write(path: PathLike, params: PyTree, **sections: Any) -> Path:
    content = {"params": _numbers(params), **sections}
    return save_document(path, content, format=FORMAT, version=VERSION if sections else 1)


def save_params(path: PathLike, params: PyTree) -> Path:
    """Write every number of a pytree under its dotted path: TOML for .toml, and JSON otherwise."""
    return write(path, params)


def load_params(path: PathLike, like: Params) -> Params:
    """A copy of `like` with the values that `save_params` or `Tuned.save` wrote.

    A field that the file leaves out keeps its value.
    """
    return read(path, like)[0]


def read(path: PathLike, like: Params) -> tuple[Params, dict[str, Any]]:
    """The parameters, and the whole document."""
    document = load_document(path, format=FORMAT, version=VERSION)
    try:
        if not isinstance(document.get("params"), Mapping):
            raise ValueError("it has no table 'params'")
        return with_values(like, document["params"]), document
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables, which is what TOML makes of a dotted key without quotes."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        flat |= dotted(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
    return flat


def with_values(like: Params, table: Mapping[str, Any]) -> Params:
    """A copy of `like` with checked values from a file."""
    old, new = _numbers(like), {}
    for path, stored in dotted(table).items():
        if path not in old:
            raise ValueError(f"there is no field {path!r}; {suggestion(path, old)}")
        new[path] = _converted(path, stored, old[path])
    params = fields.replaced(like, new, None)
    for path, cost in fields.named(params, lambda node: isinstance(node, Cost)).items():
        if isinstance(cost, Cost) and type(cost).__module__ == Cost.__module__:
            try:
                dataclasses.replace(cost)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
    return params


def _converted(path: str, stored: Any, old: Any) -> Any:
    try:
        value = np.asarray(stored)
    except ValueError:
        value = np.asarray(None)
    if value.dtype.kind not in "biuf" or (value.dtype == bool) != (_dtype(old) == np.dtype(bool)):
        raise ValueError(f"{path!r} must hold values such as {old!r:.40}, not {stored!r:.60}")
    if value.shape != np.shape(old) and (value.size or np.size(old)):
        raise ValueError(f"{path!r} has shape {value.shape}, but needs shape {np.shape(old)}")
    if np.isnan(value).any() and not np.isnan(old).any():
        raise ValueError(f"{path!r} is NaN")
    if is_floating(old) or value.dtype.kind != "f":
        value = value.astype(_dtype(old))
    return fields.like(old, value.reshape(np.shape(old)))
