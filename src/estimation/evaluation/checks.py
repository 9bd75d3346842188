"""Find the mistakes in a model before its first run."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.costs import Cost
from ..core.data import Data, Row, as_arrays, rows_of
from ..core.manifolds import Manifold, State, elements, tangent_names
from ..core.model import Constraint, Model
from ..core.readings import conform, read, unpack
from ..core.system import System, check_sensors, working_dtype
from ..core.trees import cast, is_floating, take
from ..core.trouble import INTEGER, trouble_of
from .axioms import cost_problems, first_line, manifold_problems, unnormalised
from .probes import Output, Part, Point, Probe, finite_rows, index_error, probe

_SPREAD_ROWS = 6
_NAN_ADVICE = (
    "Look for a root, norm, arccos or division at zero; jnp.where must guard its argument too"
)
_TRACING_ADVICE = (
    "It runs on traced values: use jnp.where or lax.cond for if, and jax.numpy for NumPy and math"
)


@dataclasses.dataclass(frozen=True)
class ModelCheck:
    """`problems` would break an estimator or a gradient. `notes` may be intended."""

    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        lines = [f"problem: {problem}" for problem in self.problems] or ["no problem found"]
        return "\n".join(lines + [f"note: {note}" for note in self.notes])


def check_model(
    model: Model, data: Data | None = None, *, u: PyTree = None, dt: float = 0.1, throw: bool = True
) -> ModelCheck:
    """Look for wrong shapes, indices and costs, broken manifolds, and NaN values or gradients.

    The model is tried at its prior's centre and at states near it, on a few rows of `data` that
    include its extremes; or without data, on one row's input `u` and a step of `dt`.

    Raises:
        ValueError: listing every problem, unless `throw` is false.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of est.Model, not {model!r:.80}")
    if data is None:
        data = Data([0.0, dt], {}, jax.tree.map(lambda x: np.stack([x, x]), as_arrays(u)))
    elif u is not None:
        raise ValueError("give either data or u: the data hold their own inputs")
    inspection = _Inspection(model, data)
    report = ModelCheck(tuple(dict.fromkeys(inspection.problems())), tuple(inspection.notes))
    if throw and not report.ok:
        raise ValueError(f"{type(model).__name__} fails its check\n{report}")
    return report


def _initial(system: System, x: State, point: Point) -> Output:
    return Output(*system.prior({}), jnp.array(True))


def _transition(system: System, x: State, point: Point) -> Output:
    return Output(*system.transition((x, {}), point.u, point.dt), jnp.array(True))


class _Sensor(eqx.Module):
    name: str = eqx.field(static=True)

    def __call__(self, system: System, x: State, point: Point) -> Output:
        entry = system.entries((x, {}), point.u)[self.name]
        value, noise, when = unpack(self.name, entry, system.dtype)
        if isinstance(entry, Constraint):
            read(self.name, entry, None, jnp.array(True), system.dtype)
        return Output(value, noise, when.any())


class _Inspection:
    def __init__(self, model: Model, data: Data) -> None:
        rows = rows_of(data)
        self.data, self.notes = data, list[str]()
        self.system = System(model, {}, working_dtype(rows.y, rows.u))
        # Each row is tried at the centre, where singularities tend to be, and then off it.
        self.rows = np.tile(_telling_rows(data), 2)

    def problems(self) -> Iterator[str]:
        for name, leaf in _by_name(self.system.model):
            if is_floating(leaf) and np.isnan(leaf).any():
                yield f"the field {name!r} is NaN"
        yield from _data_problems(self.data)
        try:
            self.centre, prior = self.system.prior({})
            self.names = tangent_names(self.centre)
        except Exception as error:
            yield _failure("initial", error)
            return
        if not self.names:
            yield "initial returns an empty state"
            return
        if broken := list(_own_manifold_problems(self.centre)):
            yield from broken
            return
        self.points = self._points(np.nan_to_num(np.linalg.norm(prior.factor, axis=1)))
        everywhere = np.ones(len(self.rows), bool)
        if broken := list(self._part("initial", _initial, everywhere)):
            yield from broken
            return
        yield from self._part("transition", _transition, ~np.asarray(self.data.first)[self.rows])
        yield from self._sensors()

    def _points(self, prior_std: np.ndarray) -> Point:
        shape = (len(self.rows), len(self.names))
        offsets = np.random.default_rng(0).normal(size=shape)
        offsets *= 0.01 * np.where(prior_std > 0, np.minimum(prior_std, 1), 0.1)
        offsets[: len(offsets) // 2] = 0
        return cast(
            Point(offsets, *take((self.data.u, self.data.dt), self.rows)), self.system.dtype
        )

    def _sensors(self) -> Iterator[str]:
        def constraints(u: PyTree) -> dict[str, Any]:
            entries = self.system.entries((self.centre, {}), u)
            return {n: () if isinstance(e, Constraint) else None for n, e in entries.items()}

        try:
            kinds = jax.eval_shape(constraints, take(self.points.u, 0))
        except Exception as error:
            yield _failure("observe", error)
            return
        sensors = [name for name, kind in kinds.items() if kind is None]
        try:
            check_sensors(self.data.y, sensors)
        except ValueError as error:
            yield f"the data do not match: {error}"
        for name in kinds:
            counts = np.ones(len(self.rows), bool)
            if name in self.data.y:
                counts = _measured(self.data.y[name])[self.rows]
                if not counts.any():
                    self.notes.append(f"y[{name!r}] is NaN at every row")
            elif name in sensors and self.data.y:
                self.notes.append(f"the data have no {name!r}, so that sensor is left out")
                counts = finite_rows(self.points.u, len(counts))
            measurement = take(self.data.y.get(name), 0) if name in sensors else None
            yield from self._part(f"sensor {name!r}", _Sensor(name), counts, measurement)

    def _part(
        self, label: str, part: Part, counts: np.ndarray, measurement: State = None
    ) -> Iterator[str]:
        try:
            found = jax.device_get(probe(part, self.system, self.centre, self.points))
            first = take(found.output, 0)
            if isinstance(part, _Sensor) and measurement is not None:
                conform(part.name, measurement, first.value)
        except Exception as error:
            yield _failure(label, error)
            return
        counts = counts & found.output.applies
        if not counts.any():
            return
        point = take(self.points, int(counts.argmax()))
        if complaint := index_error(part, self.system, self.centre, point):
            yield f"{label} has an index out of bounds, which JAX would clamp: {complaint}"
        if wrong := unnormalised(take(found.output.value, counts)):
            yield f"{label} returns {wrong}"
        if problem := self._numeric_problem(found, counts):
            yield f"{label} {problem}"
            return

        example = cast(take(found.output, int(counts.argmax())), self.system.dtype)
        if isinstance(part, _Sensor):
            yield from _own_manifold_problems(example.value)
        for block in example.noise.blocks:
            if type(block.cost).__module__ != Cost.__module__:
                yield from cost_problems(block.cost, len(block.active))
        for name, leaf in _by_name([block.cost for block in found.output.noise.blocks]):
            here, nearby = np.split(leaf, 2)
            if not name.endswith(".scale") and not np.array_equal(here, nearby, equal_nan=True):
                field = name.partition(".")[2]
                yield f"{label} has a cost whose {field} depends on the state; only a scale may"
        if isinstance(part, _Sensor) and not found.jacobian[counts].any():
            self.notes.append(f"{label} does not vary with the state near the prior's centre")
        if part is _transition:
            self._note_raw_quaternions(example.value)
            row = Row(dt=point.dt, y={}, u=point.u, first=jnp.array(False), active=jnp.array(True))
            if integers := {(INTEGER, name): 0 for name in self.system.integer_parts(row)}:
                self.notes.append(trouble_of(integers).message)

    def _numeric_problem(self, found: Probe, counts: np.ndarray) -> str:
        def failing(tree: PyTree) -> np.ndarray:
            return counts & ~finite_rows(tree, len(counts))

        if (bad := failing((found.output.value, found.output.noise.factor))).any():
            if not finite_rows(self.points.u, len(counts))[bad.argmax()]:
                return f"uses an input that is not finite at row {self.rows[bad.argmax()]}"
            return f"is not finite {self._where(bad)}"
        if (bad := counts & ~found.output.noise.valid).any():
            return (
                f"has an invalid cost {self._where(bad)}: a scale is negative or not "
                "lower-triangular, or a dof or threshold is not positive"
            )
        for kind, derivative in (("derivative", found.jacobian), ("gradient", found.by_state)):
            if (bad := failing(derivative)).any():
                columns = ~np.isfinite(np.atleast_2d(derivative[bad.argmax()])).all(0)
                # In forward mode NaN reaches every column, and reverse mode tells them apart.
                if (culprits := columns & ~np.isfinite(found.by_state[bad.argmax()])).any():
                    columns = culprits
                names = ", ".join(np.array(self.names)[columns])
                return f"has a NaN {kind} by the state ({names}) {self._where(bad)}. {_NAN_ADVICE}"
        if (bad := failing(found.by_params)).any():
            names = ", ".join(n for n, leaf in _by_name(found.by_params) if failing(leaf).any())
            return f"has a NaN gradient by the fields ({names}) {self._where(bad)}. {_NAN_ADVICE}"
        return ""

    def _where(self, bad: np.ndarray) -> str:
        index = int(bad.argmax())
        place = f"{'at' if index < len(bad) // 2 else 'near'} the prior's centre"
        row = self.rows[index]
        return f"{place}, on row {row} (dt = {self.data.dt[row]:.3g})" if self.data.y else place

    def _note_raw_quaternions(self, moved: State) -> None:
        for before, after in zip(elements(self.centre), elements(moved), strict=True):
            if getattr(before, "shape", ()) == (4,) and np.allclose(
                np.linalg.norm([before, after], axis=1), 1, atol=1e-4
            ):
                self.notes.append(
                    "the state has a plain 4-vector of unit norm; if it is a quaternion, "
                    "use jaxlie.SO3, or updates will leave the unit sphere"
                )


def _by_name(tree: PyTree) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        yield jax.tree_util.keystr(path, simple=True, separator="."), leaf


def _own_manifold_problems(value: State) -> Iterator[str]:
    for element in elements(value):
        if isinstance(element, Manifold):
            yield from manifold_problems(element)


def _failure(label: str, error: Exception) -> str:
    advice = f". {_TRACING_ADVICE}" if isinstance(error, jax.errors.JAXTypeError) else ""
    if "NoneType" in str(error):
        advice = ". If the model needs an input, pass data or u"
    return f"{label} fails with {type(error).__name__}: {first_line(error).rstrip('.')}{advice}"


def _measured(values: PyTree) -> np.ndarray:
    leaves = [np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(values)]
    return ~np.isnan(np.hstack(leaves)).all(1)


def _data_problems(data: Data) -> Iterator[str]:
    for name, values in data.y.items():
        if wrong := unnormalised(values):
            yield f"y[{name!r}] holds {wrong}"
        for leaf in jax.tree.leaves(values):
            if (infinite := np.argwhere(np.isinf(leaf))).size:
                yield f"y[{name!r}] is infinite at row {infinite[0, 0]}; a missing value is NaN"


def _telling_rows(data: Data) -> np.ndarray:
    """Rows spread over the data, and those with the extremes of step and input."""
    active = np.flatnonzero(data.active)
    later = active[~np.asarray(data.first)[active]]
    rows = active[np.linspace(0, len(active) - 1, _SPREAD_ROWS).astype(int)].tolist()
    sets = [later] + [np.flatnonzero(_measured(values)) for values in data.y.values()]
    for chosen in filter(len, sets):
        rows.append(chosen[0])
        for leaf in filter(is_floating, jax.tree.leaves((data.dt, data.u))):
            sizes = np.abs(np.asarray(leaf)[chosen]).reshape(len(chosen), -1).sum(1)
            # argmax finds the first NaN, if there is one.
            rows += [chosen[np.nan_to_num(sizes, nan=np.inf).argmin()], chosen[sizes.argmax()]]
    return np.unique(rows)
