"""Examples of unequal length, padded and stacked for `vmap`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..core.data import Data
from ..core.trees import is_floating, take
from .fields import named


def _is_data(node: Any) -> bool:
    return isinstance(node, Data)


def as_examples(examples: Any, label: str) -> list[PyTree]:
    """A list from a sequence of examples, one `Data`, or a stack of them."""
    if isinstance(examples, Data):
        stacked = np.ndim(examples.dt) > 1
        examples = [take(examples, i) for i in range(len(examples.dt))] if stacked else [examples]
    if not isinstance(examples, Sequence) or isinstance(examples, str):
        kind = type(examples).__name__
        raise TypeError(f"{label} must be a list with one entry for each recording, not a {kind}")
    if not examples:
        raise ValueError(f"{label} is empty")
    return list(examples)


class Batch(NamedTuple):
    """`real` marks the rows that are not padding, for each length that something is padded to."""

    arrays: PyTree
    constants: PyTree
    real: dict[int, Bool[Array, "examples rows"]]


class Examples:
    """Every `Data`, and every array whose length varies, is padded to its longest."""

    def __init__(self, examples: Sequence[PyTree], names: Sequence[str]) -> None:
        self.names = list(names)
        self._tree = jax.tree.structure(examples[0], is_leaf=_is_data)
        self._parts = [
            {path: _as_array(part) for path, part in named(example, _is_data).items()}
            for example in examples
        ]
        layouts = [_layout(parts) for parts in self._parts]
        for name, layout in zip(names, layouts, strict=True):
            if layout != layouts[0]:
                own, first = (dict(sorted(a.items() - b.items())) for a, b in
                              ((layout, layouts[0]), (layouts[0], layout)))  # fmt: skip
                raise ValueError(
                    f"{name} has {own or 'less'} where {names[0]} has {first or 'nothing'}. Only "
                    "numbers and lengths may differ: fill a missing sensor with NaN, and put a "
                    "single example in a list"
                )
        lengths = {path: [_length(parts[path]) for parts in self._parts] for path in self._parts[0]}
        self._padded = {
            path: max(counts)
            for path, counts in lengths.items()
            if len(set(counts)) > 1 or _is_data(self._parts[0][path])
        }
        ragged = [path for path in self._padded if not _is_data(self._parts[0][path])]
        for path in ragged:
            if 0 in lengths[path]:
                raise ValueError(f"{names[lengths[path].index(0)]} has no rows in {path!r}")
        # The example with the most padding outside its `Data`, if there is any.
        self.most_padded = int(np.argmin(lengths[ragged[0]])) if ragged else None

    def batch(self, indices: Sequence[int], *, fill: str = "edge") -> Batch:
        """`fill` is NumPy's mode for padding the floats outside any `Data`."""
        padded = [eqx.partition(self._pad(i, fill), eqx.is_array) for i in indices]
        arrays = jax.tree.map(lambda *xs: np.stack(xs), *(arrays for arrays, _ in padded))
        real = {}
        # Data go last, since they may have come with padding of their own.
        for path in sorted(self._padded, key=lambda path: _is_data(self._parts[0][path])):
            rows = self._padded[path]
            real[rows] = np.stack([_real_rows(self._parts[i][path], rows) for i in indices])
        arrays, real = jax.device_put((arrays, real))
        return Batch(arrays, padded[0][1], real)

    def _pad(self, index: int, fill: str) -> PyTree:
        parts = dict(self._parts[index])
        for path, rows in self._padded.items():
            part = parts[path]
            if _is_data(part):
                parts[path] = part.pad(rows)
                continue
            mode: Any = "constant" if part.dtype == bool else fill if is_floating(part) else "edge"
            parts[path] = np.pad(part, [(0, rows - len(part))] + [(0, 0)] * (part.ndim - 1), mode)
        return self._tree.unflatten(parts.values())


def _as_array(part: Any) -> Any:
    return np.asarray(part) if eqx.is_array_like(part) else part


def _length(part: Any) -> int:
    return len(part.dt) if _is_data(part) else len(part) if np.ndim(part) else 0


def _real_rows(part: Any, rows: int) -> np.ndarray:
    real = part.active if _is_data(part) else np.ones(len(part), bool)
    return np.pad(real, (0, rows - len(real)))


def _layout(parts: dict[str, Any]) -> dict[str, str]:
    def describe(leaf: Any) -> str:
        if not eqx.is_array(leaf):
            return repr(leaf)
        return f"rows of shape {leaf.shape[1:]}" if leaf.ndim else "a number"

    return {path.lstrip("."): describe(leaf) for path, leaf in named(parts, None).items()}
