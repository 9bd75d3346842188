"""A filter fed one sample at a time from Python.

Every array that a call passes costs time, so the model and state, the row and the result are each
packed into flat vectors.
"""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import native
from ..data import as_arrays
from ..io import load_document, save_document
from ..model import Model
from ..readings import conform
from ..results import FilterResult
from ..status import EstimationError
from ..system import Static, System, check_sensors
from ..trees import cast
from .base import Filter
from .run import FilterState, init_filter, step_filter

FORMAT = "estimation.stream"


class _Layout(NamedTuple):
    """Where each array of a pytree lies: its vector's dtype, its own, its range and its shape."""

    tree: Any
    places: tuple[tuple[str, np.dtype, int, int, tuple[int, ...]], ...]

    @classmethod
    def of(cls, value: PyTree, common: np.dtype | None = None) -> "_Layout":
        """With one vector of the `common` dtype, or else one vector for each dtype."""
        leaves, tree = jax.tree.flatten(value)
        ends: dict[str, int] = {}
        places = []
        for leaf in leaves:
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
            vector = (dtype if common is None else common).name
            start = ends.get(vector, 0)
            ends[vector] = start + math.prod(leaf.shape)
            places.append((vector, dtype, start, ends[vector], leaf.shape))
        return cls(tree, tuple(places))

    def sizes(self) -> dict[str, int]:
        return {vector: stop for vector, _, _, stop, _ in self.places}

    def pack(self, value: PyTree, module: Any = jnp) -> dict[str, Any]:
        pieces: dict[str, list[Array]] = {}
        for leaf, (vector, *_) in zip(jax.tree.leaves(value), self.places, strict=True):
            pieces.setdefault(vector, []).append(module.ravel(leaf).astype(vector))
        return {vector: module.concatenate(parts) for vector, parts in pieces.items()}

    def unpack(self, vectors: Mapping[str, Any]) -> PyTree:
        return self.tree.unflatten(
            [
                vectors[vector][start:stop].reshape(shape).astype(dtype, copy=False)
                for vector, dtype, start, stop, shape in self.places
            ]
        )


@functools.lru_cache(maxsize=32)
def _compile(
    kept: _Layout, row: _Layout, fixed: tuple[Any, tuple]
) -> tuple[native.Direct, _Layout]:
    """The step from packed vectors to packed vectors, and the layout of its result."""
    layouts, dtype = [], row.places[0][1]

    def step(*vectors: Array) -> list[Array]:
        arrays = kept.unpack(dict(zip(kept.sizes(), vectors[1:], strict=True)))
        model, state = eqx.combine(arrays, fixed[0].unflatten(fixed[1]))
        state, result = step_filter(
            model, state, *row.unpack({dtype.name: vectors[0]}), throw=False
        )
        layouts.append(_Layout.of(result, dtype))
        arrays = eqx.filter((model, state), eqx.is_array)
        return [*layouts[0].pack(result).values(), *kept.pack(arrays).values()]

    sizes = (*row.sizes().items(), *kept.sizes().items())
    return native.Direct(step, *(np.zeros(size, name) for name, size in sizes)), layouts[0]


class Stream:
    """Any filter, one sample at a time, in constant memory and with the numbers of `est.filter`.

    A sample that fails raises and leaves the stream as it was, so that it can be skipped.

    Args:
        u: an example of one sample's input. Only `FixedLag` needs it.
        dtype: by default JAX's own. `np.float64` works whatever JAX's global flag says.
        time_unit: the length in seconds of one unit of the stamps.
    """

    def __init__(
        self,
        model: Model,
        method: Filter | str = "extended",
        *,
        static: Static = None,
        u: PyTree = None,
        dtype: Any = None,
        time_unit: float = 1.0,
    ) -> None:
        self._dtype = np.dtype(jnp.result_type(float) if dtype is None else dtype)
        self._vector, self._time_unit = self._dtype.name, time_unit
        self._time: float | None = None
        self._rows = 0
        self._compiled: Any = None
        with self._precision():
            state = init_filter(model, method, static=static, u=u, dtype=self._dtype)
            arrays, fixed = eqx.partition((cast(model, self._dtype), state), eqx.is_array)
            leaves, tree = jax.tree.flatten(fixed)
            self._layout, self._fixed = _Layout.of(arrays), (tree, tuple(leaves))
            self._kept = self._pack(arrays)

    @property
    def state(self) -> FilterState:
        """The state that `est.step_filter` would have reached."""
        return self._unpacked()[1]

    def step(self, t: float, y: Mapping[str, PyTree], u: PyTree = None) -> FilterResult:
        """Take in the sample at time `t`. A sensor that is left out, or NaN, is not measured.

        The result is that of this row, in NumPy arrays, with the log likelihood of all so far.
        """
        t = t.item() if isinstance(t, np.generic | np.ndarray | jax.Array) else t
        dt = 0.0 if self._time is None else (t - self._time) * self._time_unit
        if not (0 <= dt < math.inf and math.isfinite(t)):
            raise ValueError(f"time runs backward, or is not finite: from {self._time} to {t}")
        if self._compiled is None:
            self._prepare(u)
        row = self._blank.copy()
        row[0] = dt
        for name, value in y.items():
            if name not in self._sensors:
                check_sensors(y, self._sensors)
            self._write(row, self._sensors[name], value, name)
        self._write(row, self._input, u, None)
        packed, *kept = self._compiled(row, *self._kept)
        result = self._result.unpack({self._vector: packed})
        if result.status.code:
            status = dataclasses.replace(result.status, row=np.int64(self._rows))
            raise EstimationError(status.message, result)
        self._kept, self._time, self._rows = kept, t, self._rows + 1
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to a readable, versioned file. The model is not part of it."""
        state = self.state
        arrays = {_name(at): x for at, x in jax.tree.leaves_with_path(state.progress)}
        method = type(state.method).__name__
        content = {"method": method, "time": self._time, "rows": self._rows, "state": arrays}
        save_document(path, content, format=FORMAT, version=1)

    def load(self, path: str | os.PathLike[str]) -> "Stream":
        """Carry on from a saved state of the same model and method. Returns this stream."""
        document, (model, state) = load_document(path, format=FORMAT, version=1), self._unpacked()
        method, saved = type(state.method).__name__, document.get("state")
        if document.get("method") != method:
            raise ValueError(f"{path} holds a state of {document.get('method')}, not of {method}")
        time, rows = document.get("time"), document.get("rows")
        if not (isinstance(saved, dict) and type(rows) is int and (not rows or _is_number(time))):
            raise ValueError(f"{path} is damaged: it needs the fields 'time', 'rows' and 'state'")
        own = {_name(at): x for at, x in jax.tree.leaves_with_path(state.progress)}
        if differing := sorted(own.keys() ^ saved.keys()):
            raise ValueError(f"{path} is for another model: only one of them has {differing[0]!r}")
        arrays = []
        for name, like in own.items():
            array = np.asarray(saved[name], float)
            if array.shape != like.shape and (array.size or like.size):
                raise ValueError(
                    f"{path} is for another model or method: its {name!r} has shape {array.shape}, "
                    f"not {like.shape}"
                )
            arrays.append(array.reshape(like.shape).astype(like.dtype))
        state = dataclasses.replace(
            state, progress=jax.tree.structure(state.progress).unflatten(arrays)
        )
        self._kept = self._pack(eqx.filter((model, state), eqx.is_array))
        self._time, self._rows = time, rows
        return self

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        needed = self._dtype.itemsize == 8 and not jax.config.jax_enable_x64
        return jax.enable_x64(True) if needed else contextlib.nullcontext()

    def _pack(self, arrays: PyTree) -> list[np.ndarray]:
        return list(self._layout.pack(jax.device_get(arrays), np).values())

    def _unpacked(self) -> tuple[Model, FilterState]:
        arrays = self._layout.unpack(dict(zip(self._layout.sizes(), self._kept, strict=True)))
        return eqx.combine(arrays, self._fixed[0].unflatten(self._fixed[1]))

    def _prepare(self, u: PyTree) -> None:
        """The first sample's input fixes the shape of a row."""
        with self._precision():
            model, state = self._unpacked()
            u = as_arrays(u)
            y = System(model, state.priors, self._dtype).blank_measurements(u)
            layout = _Layout.of((np.zeros((), self._dtype), y, cast(u, self._dtype)), self._dtype)
            self._blank = np.full(layout.places[-1][3], np.nan, self._dtype)
            _, positions, input_positions = _positions(layout)
            self._sensors = {name: jax.tree.flatten(at) for name, at in positions.items()}
            self._input = jax.tree.flatten(input_positions)
            self._compiled, self._result = _compile(self._layout, layout, self._fixed)

    def _write(self, row: np.ndarray, place: Any, value: PyTree, sensor: str | None) -> None:
        positions, tree = place
        try:
            for at, leaf in zip(positions, tree.flatten_up_to(value), strict=True):
                leaf = np.asarray(leaf, self._dtype)
                if leaf.shape != at.shape and not leaf.size == at.size == 1:
                    raise ValueError(f"an array has shape {leaf.shape}, not {at.shape}")
                row[at] = leaf.reshape(at.shape)
        except (ValueError, TypeError) as error:
            if sensor is not None:
                conform(sensor, as_arrays(value), tree.unflatten(positions))
            label = "u, unlike the first sample's," if sensor is None else f"y[{sensor!r}]"
            raise ValueError(f"{label} does not fit: {error}") from None


def _positions(layout: _Layout) -> PyTree:
    """The pytree whose arrays hold their own indices in the vector."""
    indices = [np.arange(start, stop).reshape(shape) for _, _, start, stop, shape in layout.places]
    return layout.tree.unflatten(indices)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)
