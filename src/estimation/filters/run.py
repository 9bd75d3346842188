"""Run any filter over a recording, or one row at a time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..core import loops
from ..core.caching import is_outside_transformations
from ..core.data import Data, Row, as_arrays, rows_of
from ..core.model import Model
from ..core.padding import chunks, padded
from ..core.results import FilterResult
from ..core.status import Status, checked, success
from ..core.system import Static, System, as_priors, check_priors, keep_first, working_dtype
from ..core.tracing import on_host
from ..core.trees import cast, compiled, suggestion, take
from ..core.trouble import NOWHERE, Trouble, news, trouble_of
from .base import Filter
from .evidence import Clues, Epsilons
from .extended import Extended
from .fixed_gain import FixedGain
from .particle import Particle
from .unscented import Unscented
from .watch import Watch, epsilons_of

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
    return Progress(method.init(system, u), jnp.zeros((), system.dtype), status, jnp.int32(0))


def _tallied(progress: Progress, result: FilterResult) -> tuple[Progress, FilterResult]:
    """After one row, whose result then has the log likelihood and the status of all so far."""
    status = keep_first(progress.status, result.status, progress.rows)
    total = progress.log_likelihood + result.log_likelihood
    # A stream may run for longer than an int32 can count.
    rows = jnp.minimum(progress.rows, np.iinfo(np.int32).max - 1) + 1
    unnamed = dataclasses.replace(status, slots=())
    result = dataclasses.replace(result, log_likelihood=total, status=status)
    return Progress(progress.carry, total, unnamed, rows), result


def advance(
    system: System, method: Filter, progress: Progress, row: Row
) -> tuple[Progress, FilterResult, Clues]:
    """One row. The result has the log likelihood and the status of all rows so far."""
    carry, result, clues = method.step(system, progress.carry, row)
    return *_tallied(progress._replace(carry=carry), result), clues


def _padded(rows: Row, multiple: int) -> Row:
    """With inactive rows, up to a multiple."""
    count = len(rows.dt)
    if not count % multiple:
        return rows
    rows = padded(rows, count + -count % multiple)
    real = np.arange(len(rows.dt)) < count
    return rows._replace(first=rows.first & real, active=rows.active & real)


def _run_on(
    system: System, method: Filter, state: tuple[Progress, Watch], rows: Row, given: Epsilons
) -> tuple[tuple[Progress, Watch], FilterResult]:
    """Many rows. Their results' likelihoods and statuses are of no use beside the progress's."""

    def visit(state: tuple[Progress, Watch], row: Row) -> tuple[tuple, FilterResult]:
        progress, result, clues = advance(system, method, state[0], row)
        return (progress, state[1].update(system, row, state[0].rows, given, result, clues)), result

    def review(state: tuple[Progress, Watch], inputs: tuple) -> tuple[tuple, None]:
        row, result, clues = inputs
        progress, result = _tallied(state[0], result)
        return (progress, state[1].update(system, row, state[0].rows, given, result, clues)), None

    if not method._runs_blocks:
        scan: Any = loops.scan if method._small_step else lax.scan
        return scan(visit, state, rows)
    carry, *outputs = method.run(system, state[0].carry, _padded(rows, method.block))
    trimmed: Any = take(outputs, slice(len(rows.dt)))
    results, clues = trimmed
    totals = state[0]._replace(carry=None), state[1]
    progress, watch = loops.scan(review, totals, (rows, results, clues))[0]
    return (progress._replace(carry=carry), watch), results


def _with_totals(results: FilterResult, last: Progress) -> FilterResult:
    status = dataclasses.replace(last.status, slots=results.status.slots)
    return dataclasses.replace(results, log_likelihood=last.log_likelihood, status=status)


def sweep(system: System, method: Filter, rows: Row) -> FilterResult:
    return watched_sweep(system, method, rows, Watch.idle(), epsilons_of(rows, system))[0]


def watched_sweep(
    system: System, method: Filter, rows: Row, watch: Watch, given: Epsilons
) -> tuple[FilterResult, Watch]:
    method = cast(method, system.dtype)
    first = start(system, method, take(rows.u, 0))
    (last, watch), results = _run_on(system, method, (first, watch), rows, given)
    return _with_totals(results, last), watch


def _start_watch(system: System, method: Filter, given: Row, wanted: bool) -> Watch:
    if not wanted:
        return Watch.idle()
    row, precisions = cast(take(given, 0), system.dtype), epsilons_of(given, system)
    return Watch.start(system, row, precisions, blind_spots=not method._sees_scales)


@compiled
def _filter(
    model: Model, given: Row, method: Filter, priors: dict[str, Any], watch: bool = True
) -> FilterResult:
    system, rows = System.on(model, priors, given)
    checks = _start_watch(system, method, given, watch)
    result, checks = watched_sweep(system, method, rows, checks, epsilons_of(given, system))
    return dataclasses.replace(result, trouble=trouble_of(checks.findings()) if watch else None)


@compiled
def _before_chunks(
    model: Model, given: Row, method: Filter, priors: dict[str, Any], watch: bool
) -> tuple[Progress, Watch]:
    system, rows = System.on(model, priors, given)
    first = start(system, cast(method, system.dtype), take(rows.u, 0))
    # A weak type would make the second chunk compile again.
    state = first, _start_watch(system, method, given, watch)
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


@compiled
def _chunk(
    model: Model, given: Row, method: Filter, priors: dict[str, Any], state: tuple[Progress, Watch]
) -> tuple[tuple[Progress, Watch], FilterResult, Trouble]:
    system, rows = System.on(model, priors, given)
    method, precisions = cast(method, system.dtype), epsilons_of(given, system)
    state, results = _run_on(system, method, state, rows, precisions)
    return state, results, trouble_of(state[1].findings())


def _in_chunks(
    model: Model, rows: Row, method: Filter, priors: dict[str, Any], watch: bool, size: int
) -> FilterResult:
    size += -size % method.block
    state, pieces = None, []
    for _, chunk in chunks(_padded(on_host(rows), size), size):
        state = state or _before_chunks(model, chunk, method, priors, watch)
        state, results, trouble = _chunk(model, chunk, method, priors, state)
        pieces.append(results)
    results = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows.dt)], *pieces)
    results = dataclasses.replace(results, trouble=trouble if watch else None)
    return on_host(_with_totals(results, state[0]))  # type: ignore[index]


def filter(
    model: Model,
    data: Data,
    method: Filter | str = "extended",
    *,
    static: Static = None,
    throw: bool = True,
    watch: bool = True,
    chunk: int | None = None,
) -> FilterResult:
    """Estimate each state from the measurements up to its own time.

        result = est.filter(model, data, "unscented", static={"bias": est.Gaussian(0.1)})
        result.mean, result.cov, result.params["bias"]  # each with a row for every stamp

    Args:
        method: any `Filter`, such as `Extended`, `Unscented`, `Particle`, `FixedGain`, `FixedLag`
            or a `Bank` of them; or "extended", "unscented", "particle" or "fixed_gain" for its
            defaults.
        static: fields of the model to estimate too, as {dotted path: prior cost}. The prior is
            centred on the field's value.
        throw: whether a failure raises. If not, it is only reported in `.status`.
        watch: whether to look for trouble. If not, `.trouble` is None.
        chunk: take this many rows at a time, so that recordings of all lengths share one
            compilation. The numbers are the same, in NumPy arrays. Traced code ignores it.

    Returns:
        A `FilterResult`, with the log likelihood and the status of the whole recording.

    Warns:
        TroubleWarning: if the run can tell that its estimate may be wrong. Traced code warns only
            with `throw`; `.trouble` always holds the same.
    """
    if not (chunk is None or (isinstance(chunk, int) and chunk >= 1)):
        raise ValueError(f"chunk must be a number of rows, 1 or more, or None, not {chunk!r}")
    arguments = model, rows_of(data), as_method(method), proper_priors(static), bool(watch)
    if chunk is None or not is_outside_transformations():
        result = _filter(*arguments)
    else:
        result = _in_chunks(*arguments, chunk)
    return checked(result, result.status, throw, trouble=result.trouble)


class FilterState(eqx.Module):
    """All that a filter remembers between two rows. Its size does not grow."""

    method: Filter
    priors: dict[str, Any]
    progress: Progress
    _watch: Watch | None = None


@compiled
def _init(
    model: Model, method: Filter, priors: dict[str, Any], u: PyTree, dtype: Any
) -> FilterState:
    method, priors, u = cast((method, priors, u), dtype)
    return FilterState(method, priors, start(System(model, priors, dtype), method, u))


@compiled
def watched(model: Model, state: FilterState, u: PyTree) -> FilterState:
    """The same state, with a fresh watch for trouble. `u` is an example of one row's input."""
    system = System(model, state.priors, state.progress.log_likelihood.dtype)
    given = Row(jnp.zeros(()), system.blank_measurements(u), u, jnp.array(True), jnp.array(True))
    row, precisions = cast(given, system.dtype), epsilons_of(given, system)
    blind = not state.method._sees_scales
    watch = Watch.start(system, row, precisions, blind_spots=blind, live=True)
    return dataclasses.replace(state, _watch=watch)


def init_filter(
    model: Model,
    method: Filter | str = "extended",
    *,
    static: Static = None,
    u: PyTree = None,
    dtype: Any = float,
    watch: bool = False,
) -> FilterState:
    """The state for `step_filter` before the first row.

    With `watch`, the state also keeps the counts behind each result's `trouble`. That and
    `FixedLag` need an example `u`, if the model has an input.
    """
    dtype, u = working_dtype(np.zeros((), dtype)), as_arrays(u)
    state = _init(model, as_method(method), proper_priors(static), u, dtype)
    return watched(model, state, u) if watch else state


@compiled
def take_row(
    model: Model,
    state: FilterState,
    dt: Array,
    y: dict[str, PyTree],
    u: PyTree,
    precisions: Epsilons | None,
) -> tuple[FilterState, FilterResult]:
    """`precisions` are for a row that has already lost the dtypes in which it was given."""
    system = System(model, state.priors, state.progress.log_likelihood.dtype)
    index = state.progress.rows
    given = Row(jnp.where(index == 0, 0.0, dt), y, u, index == 0, jnp.array(True))
    row, precisions = cast(given, system.dtype), precisions or epsilons_of(given, system)

    def step() -> tuple[Progress, Watch | None, FilterResult]:
        progress, result, clues = advance(system, state.method, state.progress, row)
        if state._watch is None:
            return progress, None, result
        watch = state._watch.update(system, row, index, precisions, result, clues)
        return progress, watch, dataclasses.replace(result, trouble=trouble_of(watch.findings()))

    progress, watch, result = loops.call(step) if state.method._small_step else step()
    return dataclasses.replace(state, progress=progress, _watch=watch), result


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
    after, result = take_row(model, state, as_arrays(dt, floating=True), y, as_arrays(u), None)
    new = None
    if state._watch is not None and result.trouble is not None:
        new = _news(state._watch, state.progress.rows, result.trouble)
    return checked((after, result), result.status, throw, trouble=new)


@compiled
def _news(before: Watch, rows: Array, trouble: Trouble) -> Trouble:
    # An integer state is known from the start, and is told at the first row.
    known = {key: jnp.where(rows == 0, NOWHERE, row) for key, row in before.findings().items()}
    return news(trouble, trouble_of(known))
