"""A filter fed one sample at a time from Python.

The model and state, the row and the result are each packed into flat vectors.
"""

import contextlib
import copy
import dataclasses
import functools
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import native
from ..core.data import as_arrays
from ..core.model import Model
from ..core.packing import Layout
from ..core.readings import conform
from ..core.results import FilterResult
from ..core.status import EstimationError
from ..core.system import Static, System, check_sensors
from ..core.trees import cast
from ..core.trouble import Trouble, news, warn
from ..io import load_document, save_document
from .base import Filter
from .evidence import Epsilons
from .rounding import epsilons
from .run import FilterState, init_filter, take_row, watched

FORMAT = "estimation.stream"
# Version 2 adds the counts behind `trouble`.
VERSION = 2
_DERIVED = ("_layout", "_fixed", "_kept", "_compiled", "_result", "_blank", "_sensors", "_input")
_EPSILONS: dict[Any, Any] = {
    np.dtype(kind): np.finfo(kind).eps for kind in (np.float16, np.float32)
}


class _Place(NamedTuple):
    """Where in a row the arrays of a sensor or the input go, and the precision of each."""

    tree: Any
    positions: list[np.ndarray]
    precisions: list[int | None]


@functools.lru_cache(maxsize=32)
def _compile(
    kept: Layout,
    row: Layout,
    fixed: tuple[Any, tuple],
    u_precisions: tuple[float, ...],
    small: bool,
) -> tuple[native.Direct, Layout]:
    """The step from packed vectors to packed vectors, and the layout of its result."""
    layouts, dtype = [], row.places[0][1]

    def step(*vectors: Array) -> list[Array]:
        arrays = kept.unpack(dict(zip(kept.sizes(), vectors[1:], strict=True)))
        model, state = eqx.combine(arrays, fixed[0].unflatten(fixed[1]))
        dt, y, u, y_precisions = row.unpack({dtype.name: vectors[0]})
        given = Epsilons(y=y_precisions, u=jax.tree.structure(u).unflatten(u_precisions))
        state, result = take_row(model, state, dt, y, u, given)
        layouts.append(Layout.of(result, dtype))
        arrays = eqx.filter((model, state), eqx.is_array)
        return [*layouts[0].pack(result).values(), *kept.pack(arrays).values()]

    sizes = (*row.sizes().items(), *kept.sizes().items())
    examples = (np.zeros(size, name) for name, size in sizes)
    return native.Direct(step, *examples, unroll=small), layouts[0]


class Stream:
    """Any filter, one sample at a time, in constant memory and with the numbers of `est.filter`.

    A sample that fails raises and leaves the stream as it was, so that it can be skipped. A stream
    can be copied, and pickled if its model can; each copy then goes on by itself.

    Args:
        u: an example of one sample's input. `FixedLag` and `Adaptive` may need it.
        dtype: by default JAX's own. `np.float64` works whatever JAX's global flag says.
        time_unit: the length in seconds of one unit of the stamps.
        watch: whether to look for trouble. Each `TroubleWarning` comes once, at the sample that
            reveals it, and the results' `trouble` keeps it.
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
        watch: bool = True,
    ) -> None:
        self._dtype = np.dtype(jnp.result_type(float) if dtype is None else dtype)
        self._vector, self._time_unit = self._dtype.name, time_unit
        self._time: float | None = None
        self._rows = 0
        self._kept: list[np.ndarray] = []
        self._watching = watch
        self._told: tuple[bytes | None, Trouble | None] = (None, None)
        with self._precision():
            state = init_filter(model, method, static=static, u=u, dtype=self._dtype)
            self._restart(cast(model, self._dtype), state, counts={})

    @property
    def state(self) -> FilterState:
        """The state that `est.step_filter` would have reached."""
        return dataclasses.replace(self._unpacked()[1], _watch=None)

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
        # Bytes are compared, as a call to any method of a Module would double the step's time.
        if self._watching and (found := packed[self._trouble_at].tobytes()) != self._told[0]:
            known, trouble = self._told[1], copy.deepcopy(result.trouble)
            self._told = found, trouble
            warn(trouble if known is None else news(trouble, known))
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to a readable, versioned file. The model is not part of it."""
        state = self.state
        content = {
            "method": type(state.method).__name__,
            "time": self._time,
            "rows": self._rows,
            "state": _by_name(state.progress),
            "watch": self._counts(),
        }
        save_document(path, content, format=FORMAT, version=VERSION)

    def load(self, path: str | os.PathLike[str]) -> "Stream":
        """Carry on from a saved state of the same model and method. Returns this stream."""
        document = load_document(path, format=FORMAT, version=VERSION)
        model, state = self._unpacked()
        method, saved = type(state.method).__name__, document.get("state")
        if document.get("method") != method:
            raise ValueError(f"{path} holds a state of {document.get('method')}, not of {method}")
        time, rows = document.get("time"), document.get("rows")
        if not (isinstance(saved, dict) and type(rows) is int and (not rows or _is_number(time))):
            raise ValueError(f"{path} is damaged: it needs the fields 'time', 'rows' and 'state'")
        try:
            counts = {name: np.asarray(x, float) for name, x in document.get("watch", {}).items()}
        except (AttributeError, TypeError, ValueError):
            raise ValueError(f"{path} is damaged: its 'watch' must map names to numbers") from None
        own = _by_name(state.progress)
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
        self._restart(model, state, counts)
        self._time, self._rows, self._told = time, rows, (None, None)
        return self

    def __copy__(self) -> Self:
        # A step replaces what it changes, so the copies can share their compiled code.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _kept=[vector.copy() for vector in self._kept])
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Without the compiled step and its layouts, which the next sample builds again."""
        plain = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        return {"plain": plain, "held": (self._unpacked()[0], self.state, self._counts())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["plain"])
        self._restart(*state["held"])

    def _restart(self, model: Model, state: FilterState, counts: dict[str, np.ndarray]) -> None:
        """The watch needs an input to start from, so its `counts` wait for the next sample."""
        self._hold(model, dataclasses.replace(state, _watch=None))
        self._waiting_counts = counts
        self._compiled: Any = None

    def _counts(self) -> dict[str, np.ndarray]:
        return _by_name(self._unpacked()[1]._watch) or self._waiting_counts

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        needed = self._dtype.itemsize == 8 and not jax.config.jax_enable_x64
        return jax.enable_x64(True) if needed else contextlib.nullcontext()

    def _hold(self, model: Model, state: FilterState) -> None:
        arrays, fixed = eqx.partition((model, state), eqx.is_array)
        leaves, tree = jax.tree.flatten(fixed)
        with self._precision():
            self._layout, self._fixed = Layout.of(arrays), (tree, tuple(leaves))
        self._kept = list(self._layout.pack(jax.device_get(arrays), np).values())

    def _unpacked(self) -> tuple[Model, FilterState]:
        arrays = self._layout.unpack(dict(zip(self._layout.sizes(), self._kept, strict=True)))
        return eqx.combine(arrays, self._fixed[0].unflatten(self._fixed[1]))

    def _prepare(self, u: PyTree) -> None:
        """The first sample's input fixes the shape of a row."""
        with self._precision():
            model, state = self._unpacked()
            u = as_arrays(u)
            y = System(model, state.priors, self._dtype).blank_measurements(u)
            if self._watching:
                state = watched(model, state, u)
                watch = _with_counts(state._watch, self._waiting_counts)
                self._hold(model, dataclasses.replace(state, _watch=watch))
            finest = jax.tree.map(lambda _: np.finfo(self._dtype).eps, y)
            no_input = jax.tree.map(np.zeros_like, cast(u, self._dtype))
            blank = (np.zeros((), self._dtype), y, no_input, finest)
            layout = Layout.of(blank, self._dtype)
            (self._blank,) = layout.pack(blank, np).values()
            _, y_at, u_at, precisions_at = layout.positions()
            self._sensors = {name: _place(y_at[name], precisions_at[name]) for name in y}
            self._input = _place(u_at, None)
            u_precisions = tuple(jax.tree.leaves(epsilons(u, self._dtype)))
            self._compiled, self._result = _compile(
                self._layout, layout, self._fixed, u_precisions, state.method._small_step
            )
            if self._watching:
                (self._trouble_at,) = jax.tree.leaves(self._result.positions().trouble)

    def _write(self, row: np.ndarray, place: _Place, value: PyTree, sensor: str | None) -> None:
        tree, positions, precisions = place
        try:
            leaves = tree.flatten_up_to(value)
            for at, precision_at, given in zip(positions, precisions, leaves, strict=True):
                leaf = np.asarray(given, self._dtype)
                if leaf is not given and precision_at is not None:
                    coarse = _EPSILONS.get(getattr(given, "dtype", None), 0)
                    row[precision_at] = max(coarse, row[precision_at])
                if leaf.shape != at.shape and not leaf.size == at.size == 1:
                    raise ValueError(f"an array has shape {leaf.shape}, not {at.shape}")
                row[at] = leaf if leaf.shape == at.shape else leaf.reshape(at.shape)
        except (ValueError, TypeError) as error:
            if sensor is not None:
                conform(sensor, as_arrays(value), tree.unflatten(positions))
            label = "u, unlike the first sample's," if sensor is None else f"y[{sensor!r}]"
            raise ValueError(f"{label} does not fit: {error}") from None


def _place(positions: PyTree, precisions: PyTree) -> _Place:
    leaves, tree = jax.tree.flatten(positions)
    slots: list[Any] = [int(at) for at in jax.tree.leaves(precisions)] or [None] * len(leaves)
    return _Place(tree=tree, positions=leaves, precisions=slots)


def _by_name(tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def _with_counts(watch: PyTree, counts: Mapping[str, np.ndarray]) -> PyTree:
    """A check that the counts lack starts afresh: the costs may have changed since a save."""

    def restored(path: Any, fresh: Array) -> Any:
        saved = counts.get(jax.tree_util.keystr(path, simple=True, separator="."))
        return fresh if saved is None or saved.shape != fresh.shape else saved.astype(fresh.dtype)

    return jax.tree.map_with_path(restored, watch)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)
