"""Measurements and inputs on one time axis."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .padding import padded_length
from .tracing import namespace
from .trees import is_floating, is_traced, shapes, take


class Row(NamedTuple):
    """What a filter's step sees: one row of `Data`.

    `first` marks the start of a recording, and `active` is false on padding.
    """

    dt: Float[Array, "..."]
    y: dict[str, PyTree]
    u: PyTree
    first: Bool[Array, "..."]
    active: Bool[Array, "..."]


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and not any(isinstance(item, Mapping) for item in node)


def as_arrays(tree: PyTree, floating: bool = False) -> PyTree:
    def convert(x: Any) -> Any:
        if isinstance(x, np.ma.MaskedArray):
            return np.ma.filled(x.astype(float), np.nan)
        x = x if isinstance(x, jax.Array) else namespace(x).asarray(x)
        return x * 1.0 if floating and not is_floating(x) else x

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def _stamps(t: Any, label: str = "t") -> Any:
    """Checked time stamps, on the host unless they are traced."""
    given, t = t, t if is_traced(t) else np.asarray(t)
    if t.ndim != 1 or not len(t):
        raise ValueError(f"{label} must be a vector of at least one stamp, but has shape {t.shape}")
    if is_traced(t):
        return t
    if isinstance(t[0], datetime.datetime):
        t = np.asarray(given, "datetime64[ns]")
    if t.dtype.kind not in "iufmM":
        raise ValueError(f"{label} must hold numbers or datetime64 values, not {t.dtype}")
    if not np.isfinite(t).all():
        raise ValueError(f"{label} is not finite at row {np.argmin(np.isfinite(t))}")
    if (backward := t[1:] < t[:-1]).any():
        row = int(np.argmax(backward)) + 1
        raise ValueError(f"time runs backward in {label} at row {row}: {t[row - 1]} to {t[row]}")
    if t.dtype == np.float32 and len(t) > 1:
        resolution = np.spacing(np.abs(t).max())
        if resolution > max((t[-1] - t[0]) / (len(t) - 1) / 2, 1e-4):
            raise ValueError(
                f"{label} is float32, which rounds these stamps to steps of {resolution:.3g}; "
                "keep stamps in NumPy as float64 or integers"
            )
    return t


def _check_rows(tree: PyTree, count: int, label: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if leaf.shape[:1] != (count,):
            raise ValueError(
                f"{label}{jax.tree_util.keystr(path)} has shape {leaf.shape}, but needs one row "
                f"for each of the {count} time stamps"
            )


class Data(eqx.Module):
    """One recording: stamps `t`, measurements `y` by sensor name, and optional inputs `u`.

    Every array has one row per stamp. NaN in `y` means "not measured", per component. Stamps may
    repeat. They are differenced on the host, as float64, integers or datetime64; `time_unit` is
    the length in seconds of one unit of numeric stamps, such as 1e-9.

    `first` marks the rows where a recording starts, and `active` is false on padding.
    """

    t: Any
    dt: Any
    y: dict[str, PyTree]
    u: PyTree
    first: Any
    active: Any

    def __init__(
        self, t: Any, y: Mapping[str, PyTree], u: PyTree = None, *, time_unit: float = 1.0
    ) -> None:
        if not isinstance(y, Mapping):
            raise TypeError('y must map sensor names to measurements, as in y={"gps": positions}')
        t = _stamps(t)
        if is_traced(t):
            self.t, self.dt = t * time_unit, jnp.diff(t, prepend=t[:1]) * time_unit
        elif t.dtype.kind in "mM":
            second = np.timedelta64(1, "s")
            self.t, self.dt = (t - np.zeros_like(t)) / second, np.diff(t, prepend=t[:1]) / second
        else:
            self.t = t.astype(float) * time_unit
            self.dt = np.diff(t, prepend=t[:1]).astype(float) * time_unit
        self.y = {name: as_arrays(values, floating=True) for name, values in y.items()}
        self.u = as_arrays(u)
        _check_rows(self.y, len(t), "y")
        _check_rows(self.u, len(t), "u")
        self.first, self.active = np.arange(len(t)) == 0, np.ones(len(t), bool)

    @classmethod
    def from_streams(
        cls,
        y: Mapping[str, tuple[ArrayLike, PyTree]],
        u: tuple[ArrayLike, PyTree] | None = None,
        *,
        time_unit: float = 1.0,
    ) -> "Data":
        """Merge `(stamps, values)` streams, each at its own rate, onto the union of their stamps.

        An input holds over the interval that ends at its stamp, and the last one holds on.
        """
        streams = {f"y[{name!r}]": stream for name, stream in y.items()} | ({"u": u} if u else {})
        stamps = {label: _stamps(t, f"the stamps of {label}") for label, (t, _) in streams.items()}
        if not stamps:
            raise ValueError("there are no streams to merge")
        distinct = np.unique(np.concatenate(list(stamps.values())))
        # A stamp that one stream repeats needs that many rows.
        counts = [
            np.bincount(distinct.searchsorted(t), None, len(distinct)) for t in stamps.values()
        ]
        merged = np.repeat(distinct, np.max(counts, axis=0))

        def placed(label: str) -> tuple[np.ndarray, PyTree]:
            t, values = stamps[label], as_arrays(streams[label][1], floating=label != "u")
            _check_rows(values, len(t), label)
            return merged.searchsorted(t) + np.arange(len(t)) - t.searchsorted(t), values

        def following(rows: np.ndarray) -> np.ndarray:
            return rows.searchsorted(np.arange(len(merged))).clip(max=len(rows) - 1)

        measurements = {}
        for name in y:
            rows, values = placed(f"y[{name!r}]")
            nearest = following(rows)
            measurements[name] = _keep(
                take(values, nearest), rows[nearest] == np.arange(len(merged))
            )
        inputs = None
        if u:
            rows, values = placed("u")
            inputs = take(values, following(rows))
        return cls(merged, measurements, inputs, time_unit=time_unit)

    @classmethod
    def stack(cls, recordings: Sequence["Data"]) -> "Data":
        """Pad recordings to one length and stack them, as a batch for `jax.vmap`."""
        longest = max((len(recording.dt) for recording in recordings), default=0)
        return _combine("stack", [recording.pad(longest) for recording in recordings])

    @classmethod
    def join(cls, recordings: Sequence["Data"]) -> "Data":
        """Put recordings end to end. Each starts from the prior; static parameters are shared."""
        return _combine("concatenate", recordings)

    def pad(self, length: int | None = None) -> "Data":
        """Extend to `length` rows. Padding changes no result, and holds the last estimate.

        The default is the next of two lengths per doubling, so that recordings of similar
        lengths share their compiled code.
        """
        count = len(self.dt)
        length = padded_length(count) if length is None else length
        if length < count:
            raise ValueError(f"cannot pad {count} rows to {length}")
        rows = np.arange(length)
        padded, real = take(self, rows.clip(max=count - 1)), rows < count
        new = _keep(padded.y, real), padded.first & real, padded.active & real
        return eqx.tree_at(lambda data: (data.y, data.first, data.active), padded, new)

    def split(self, rows: PyTree) -> list[PyTree]:
        """Cut results with one row per stamp into one piece per recording, without the padding."""
        recording, active = np.cumsum(np.ravel(self.first)), np.ravel(self.active)
        flat = jax.tree.map(lambda x: x.reshape(active.size, *x.shape[self.dt.ndim :]), rows)
        return [take(flat, active & (recording == i + 1)) for i in range(recording[-1])]


def _keep(measurements: PyTree, rows: np.ndarray) -> PyTree:
    def mask(x: Any) -> Any:
        return namespace(x).where(rows.reshape(-1, *[1] * (x.ndim - 1)), x, np.nan)

    return jax.tree.map(mask, measurements)


def _combine(how: str, recordings: Sequence[Data]) -> Data:
    layouts = [shapes({"y": data.y, "u": data.u}, skip=1) for data in recordings]
    if not layouts:
        raise ValueError("there are no recordings to combine")
    for i, layout in enumerate(layouts):
        if layout != layouts[0]:
            raise ValueError(
                f"recording {i} has other sensors, inputs or shapes than the first: "
                f"{layout} against {layouts[0]}"
            )
    return jax.tree.map(lambda *xs: getattr(namespace(xs), how)(xs), *recordings)


def rows_of(data: Data) -> Row:
    """The rows that an estimator loops over."""
    if not isinstance(data, Data):
        raise TypeError(f"data must be an est.Data, not {type(data).__name__}")
    if jnp.ndim(data.dt) != 1:
        raise ValueError(f"data holds a batch of shape {data.dt.shape[:-1]}; run it under jax.vmap")
    return Row(data.dt, data.y, data.u, data.first, data.active)
