"""Run any filter over a recording, or one row at a time."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .. import loops
from ..data import Data, Row, as_arrays, rows_of
from ..model import Model
from ..results import FilterResult
from ..status import Status, checked, success
from ..system import Static, System, as_priors, check_priors, keep_first, working_dtype
from ..trees import cast, compiled, suggestion
from .base import Filter
from .extended import Extended
from .fixed_gain import FixedGain
from .particle import Particle
from .unscented import Unscented

_NAMED: dict[str, type[Filter]] = {
    "extended": Extended,
    "unscented": Unscented,
    "particle": Particle,
    "fixed_gain": FixedGain,
}


def as_method(method: Filter | str) -> Filter:
    if isinstance(method, Filter):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a filter such as est.Extended(), not {method!r}")
    if method not in _NAMED:
        raise ValueError(f"there is no filter {method!r}; {suggestion(method, _NAMED)}")
    return _NAMED[method]()


def proper_priors(static: Static) -> dict[str, Any]:
    priors = as_priors(static)
    for path, prior in priors.items():
        if prior is None:
            raise ValueError(f"a filter needs a prior for the static parameter {path!r}")
    return priors


class Progress(NamedTuple):
    """A method's own carry, and the totals that every filter keeps."""

    carry: Any
    log_likelihood: Float[Array, ""]
    status: Status
    rows: Int[Array, ""]


def start(system: System, method: Filter, u: PyTree) -> Progress:
    status = check_priors(success(), system.origin()[1])
    return Progress(method._init(system, u), jnp.zeros((), system.dtype), status, jnp.int32(0))


def advance(
    system: System, method: Filter, progress: Progress, row: Row
) -> tuple[Progress, FilterResult]:
    """One row. The result has the log likelihood and the status of all rows so far."""
    carry, result = method._step(system, progress.carry, row)
    status = keep_first(progress.status, result.status, progress.rows)
    total = progress.log_likelihood + result.log_likelihood
    # A stream may run for longer than an int32 can count.
    rows = jnp.minimum(progress.rows, np.iinfo(np.int32).max - 1) + 1
    unnamed = dataclasses.replace(status, slots=())
    result = dataclasses.replace(result, log_likelihood=total, status=status)
    return Progress(carry, total, unnamed, rows), result


def sweep(system: System, method: Filter, rows: Row) -> FilterResult:
    method = cast(method, system.dtype)
    scan: Any = loops.scan if method._small_step else lax.scan
    first = start(system, method, jax.tree.map(lambda u: u[0], rows.u))
    last, results = scan(lambda progress, row: advance(system, method, progress, row), first, rows)
    status = dataclasses.replace(last.status, slots=results.status.slots)
    return dataclasses.replace(results, log_likelihood=last.log_likelihood, status=status)


@compiled
def _filter(model: Model, rows: Row, method: Filter, priors: dict[str, Any]) -> FilterResult:
    system, rows = System.on(model, priors, rows)
    return sweep(system, method, rows)


def filter(
    model: Model,
    data: Data,
    method: Filter | str = "extended",
    *,
    static: Static = None,
    throw: bool = True,
) -> FilterResult:
    """Estimate each state from the measurements up to its own time.

    Args:
        method: `Extended`, `Unscented`, `Particle`, `FixedGain` or `FixedLag`; or "extended",
            "unscented", "particle" or "fixed_gain" for its defaults.
        static: fields of the model to estimate too, as {dotted path: prior cost}. The prior is
            centred on the field's value.
        throw: whether a failure raises. If not, it is only reported in `.status`.
    """
    result = _filter(model, rows_of(data), as_method(method), proper_priors(static))
    return checked(result, result.status, throw)


class FilterState(eqx.Module):
    """All that a filter remembers between two rows. Its size does not grow."""

    method: Filter
    priors: dict[str, Any]
    progress: Progress


@compiled
def _init(
    model: Model, method: Filter, priors: dict[str, Any], u: PyTree, dtype: Any
) -> FilterState:
    method, priors, u = cast((method, priors, u), dtype)
    return FilterState(method, priors, start(System(model, priors, dtype), method, u))


def init_filter(
    model: Model,
    method: Filter | str = "extended",
    *,
    static: Static = None,
    u: PyTree = None,
    dtype: Any = float,
) -> FilterState:
    """The state for `step_filter` before the first row. Only `FixedLag` needs an example `u`."""
    dtype = working_dtype(np.zeros((), dtype))
    return _init(model, as_method(method), proper_priors(static), as_arrays(u), dtype)


@compiled
def _step(
    model: Model, state: FilterState, dt: Array, y: dict[str, PyTree], u: PyTree
) -> tuple[FilterState, FilterResult]:
    progress = state.progress
    system = System(model, state.priors, progress.log_likelihood.dtype)
    first = progress.rows == 0
    row = cast(Row(jnp.where(first, 0.0, dt), y, u, first, jnp.array(True)), system.dtype)
    step = functools.partial(advance, system, state.method, progress, row)
    progress, result = loops.call(step) if state.method._small_step else step()
    return FilterState(state.method, state.priors, progress), result


def step_filter(
    model: Model,
    state: FilterState,
    dt: Float[ArrayLike, ""],
    y: Mapping[str, PyTree],
    u: PyTree = None,
    *,
    throw: bool = True,
) -> tuple[FilterState, FilterResult]:
    """Take in one row, `dt` after the last, with the numbers of `est.filter`.

    This is a pure function, for use under `jit`, `vmap`, `grad` and `scan`. From a Python loop,
    `Stream` is faster.
    """
    y = {name: as_arrays(value, floating=True) for name, value in y.items()}
    state, result = _step(model, state, as_arrays(dt, floating=True), y, as_arrays(u))
    return checked((state, result), result.status, throw)
