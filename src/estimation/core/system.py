"""A user's model as the estimators see it: checked, in one dtype, with its static parameters.

The joint state is `(x, params)`. Every row is one move and one observation: at a recording's
first row the move is a draw from the prior, and on padding it does nothing.
"""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, PyTree

from . import interface
from .costs import Cost, Gaussian
from .data import Row
from .loops import keep_nan, users_code
from .manifolds import (
    State,
    has_free_basis,
    join,
    per_coordinate,
    plus,
    tangent_names,
    tangent_size,
)
from .model import Constraint, Model
from .noise import Noise
from .readings import Reading, absent, as_state, read, unpack
from .results import Moments
from .status import Cause, Status, flag, success
from .trees import all_finite, cast, get_field, is_floating, select, set_fields, shapes, suggestion

Joint = tuple[State, dict[str, State]]
Static = Mapping[str, PyTree[Cost] | None] | Iterable[str] | None
# The name of the process noise, where it is listed among the sensors.
TRANSITION = "transition"


def as_priors(static: Static) -> dict[str, Any]:
    if isinstance(static, Mapping):
        return dict(static)
    return dict.fromkeys([static] if isinstance(static, str) else static or ())


def working_dtype(*candidates: PyTree) -> np.dtype:
    """The widest floating dtype in the first candidate that has any."""
    for tree in candidates:
        if floats := [leaf for leaf in jax.tree.leaves(tree) if is_floating(leaf)]:
            widest = max(jnp.result_type(leaf).itemsize for leaf in floats)
            return np.dtype(np.float64 if widest > 4 else np.float32)
    return jnp.result_type(float)


def _pair(result: Any, method: str) -> tuple[State, Any]:
    if not (isinstance(result, tuple) and len(result) == 2):
        raise TypeError(f"the model's {method} must return (state, cost), not {result!r}")
    return result


class System(interface.System):
    """`scales`, `extra` and `held` are what a wrapping filter has asked for."""

    model: Model
    priors: dict[str, Any]
    scales: dict[str, Array]
    extra: Float[Array, "n n"] | None
    held: dict[str, Array]
    dtype: np.dtype = eqx.field(static=True)

    def __init__(self, model: Model, priors: Mapping[str, Any], dtype: np.dtype) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be an instance of est.Model, not {model!r}")
        self.model, self.priors, self.dtype = cast(model, dtype), dict(priors), dtype
        self.scales, self.extra, self.held = {}, None, {}

    def with_fields(self, values: Mapping[str, Any]) -> Self:
        return self._with("model", cast(set_fields(self.model, values), self.dtype))

    def with_scales(self, multipliers: Mapping[str, ArrayLike]) -> Self:
        scales = dict(self.scales)
        for name, multiplier in multipliers.items():
            scales[name] = jnp.asarray(multiplier, self.dtype) * scales.get(name, 1)
        return self._with("scales", scales)

    def widened(self, cov: Float[ArrayLike, "n n"]) -> Self:
        cov = jnp.asarray(cov, self.dtype)
        return self._with("extra", cov if self.extra is None else self.extra + cov)

    def holding(self, paths: Iterable[str], when: Array) -> Self:
        """With the model's own values in place of these static parameters, while `when` holds."""
        return self._with("held", self.held | {p: when | self.held.get(p, False) for p in paths})

    def _model_at(self, params: dict[str, State]) -> Model:
        held = {
            path: select(when, get_field(self.model, path), params[path])
            for path, when in self.held.items()
            if path in params
        }
        return set_fields(self.model, params | held)

    def _with(self, name: str, value: Any) -> Self:
        changed = copy.copy(self)
        object.__setattr__(changed, name, value)
        return changed

    def start(self) -> Moments:
        state, noise = self.origin()
        factor = jnp.pad(noise.factor * ~self.flat(), (tangent_size(state[0]), 0))
        return Moments(state, factor @ factor.T)

    def predict(self, state: Joint, row: Row) -> Moments:
        mean, noise = self.move(state, row)
        factor = jnp.pad(noise.factor, (0, tangent_size(state[1])))
        return Moments(mean, factor @ factor.T)

    def compare(self, state: Joint, row: Row) -> Moments:
        residuals, covs = [], [jnp.zeros((0, 0), self.dtype)]
        for reading in self.observe(state, row).values():
            eye = jnp.eye(len(reading.residual), dtype=self.dtype)
            mixing = eye if reading.mixing is None else reading.mixing
            residuals.append(jnp.where(reading.present, reading.residual, 0))
            covs.append((mixing * reading.variance[None]) @ mixing.T)
        return Moments(join(residuals), block_diag(*covs))

    def log_likelihood(self, state: Joint, row: Row) -> Float[Array, ""]:
        costs = (reading.negative_log_density() for reading in self.observe(state, row).values())
        return -sum(costs, jnp.zeros((), self.dtype))

    @classmethod
    def on(cls, model: Model, priors: Mapping[str, Any], rows: Row) -> tuple["System", Row]:
        """The system and the rows, both in the dtype of the measurements."""
        dtype = working_dtype(rows.y, rows.u)
        return cls(model, priors, dtype), cast(rows, dtype)

    def origin(self) -> tuple[Joint, Noise]:
        """The joint state before the first row, and the noise of its parameters.

        A parameter without a prior has unit scale, and no active block.
        """
        params = {path: get_field(self.model, path) for path in sorted(self.priors)}
        for path, value in params.items():
            if not (leaves := jax.tree.leaves(value)) or not all(map(is_floating, leaves)):
                raise ValueError(f"the static parameter {path!r} must hold floats, not {value!r}")
        costs = {p: Gaussian(1.0) if cost is None else cost for p, cost in self.priors.items()}
        noise = Noise.of(costs, params, self.dtype, "the static parameters")
        flat = self.flat()
        noise = noise.activate(lambda b: b.active & ~flat[b.start : b.start + len(b.active)])
        return (self.prior({})[0], params), noise

    def flat(self) -> np.ndarray:
        """Which coordinates of the parameters have no prior."""
        paths = sorted(self.priors)
        sizes = [tangent_size(get_field(self.model, path)) for path in paths]
        return np.repeat(np.array([self.priors[p] is None for p in paths], bool), sizes)

    @eqx.filter_jit
    def prior(self, params: dict[str, State]) -> tuple[State, Noise]:
        with users_code():
            mean, cost = _pair(self._model_at(params).initial(), "initial")
            mean = keep_nan(as_state(mean, self.dtype))
            return mean, Noise.of(cost, mean, self.dtype, "the prior")

    @eqx.filter_jit
    def transition(self, state: Joint, u: PyTree, dt: Array) -> tuple[State, Noise]:
        x, params = state
        with users_code():
            mean, cost = _pair(self._model_at(params).transition(x, u, dt), "transition")
            mean = keep_nan(as_state(mean, self.dtype))
        old, new = shapes(x), shapes(mean)
        if jax.tree.structure(mean) != jax.tree.structure(x) or old != new:
            raise ValueError(f"transition turns a state of shape {old} into one of shape {new}")
        with users_code():
            noise = Noise.of(cost, mean, self.dtype, "the transition")
        return mean, noise.scaled(self.scales.get(TRANSITION))

    def integer_parts(self, row: Row) -> tuple[str, ...]:
        """The parts of the state that the model gives as integer or boolean arrays.

        A plain Python int, as in `return 0, cost`, is only a way to write a number.
        """
        names: list[str] = []

        def look() -> None:
            x = self.prior({})[0]
            self.transition((x, {}), row.u, row.dt)  # for its checks of what comes back
            for state, _ in (self.model.initial(), self.model.transition(x, row.u, row.dt)):
                for path, leaf in jax.tree.leaves_with_path(state):
                    if not is_floating(leaf) and type(leaf) is not int and jnp.size(leaf):
                        names.append(jax.tree_util.keystr(path, simple=True, separator=".") or "x")

        jax.eval_shape(look)
        return tuple(dict.fromkeys(names))

    def move(self, state: Joint, row: Row) -> tuple[Joint, Noise]:
        """The centre of the next joint state, and the noise of its `x`."""
        x, params = state
        start, prior = self.prior(params)
        like = jax.eval_shape(lambda: self.transition(state, row.u, row.dt)[1])
        idle = jax.tree.map(lambda s: jnp.ones(s.shape, s.dtype), like)
        idle = Noise(prior.factor * row.first, idle.blocks, prior.valid, idle.diagonal)
        moving = row.active & ~row.first
        # A branch, not a select: a first row's input may be NaN, and must stay out of gradients.
        mean, noise = lax.cond(
            moving,
            lambda: self.transition(state, row.u, row.dt),
            lambda: (select(row.first, start, x), idle),
        )
        blocks = prior.activate(lambda block: block.active & row.first).blocks
        blocks += noise.activate(lambda block: block.active & moving).blocks
        noise = Noise(noise.factor, blocks, noise.valid, False)
        if self.extra is not None:
            noise = noise.widened(self.extra, moving & jnp.any(self.extra != 0))
        return (mean, params), noise

    def advance(self, state: Joint, whitened: Float[Array, " n"], row: Row) -> tuple[Joint, Noise]:
        """The next joint state for one value of the noise."""
        (mean, params), noise = self.move(state, row)
        return (plus(mean, noise.factor @ whitened), params), noise

    def entries(self, state: Joint, u: PyTree) -> dict[str, Any]:
        with users_code():
            entries = self._model_at(state[1]).observe(state[0], u)
        if not isinstance(entries, Mapping):
            raise TypeError(
                f'observe must return a dict such as {{"gps": (prediction, cost)}}, not {entries!r}'
            )
        return dict(sorted(entries.items()))

    def blank_measurements(self, u: PyTree) -> dict[str, State]:
        """A row of NaN for each of the model's sensors."""

        def predictions() -> dict[str, State]:
            entries = self.entries(self.origin()[0], cast(u, self.dtype)).items()
            sensors = {name: e for name, e in entries if not isinstance(e, Constraint)}
            return {name: unpack(name, entry, self.dtype)[0] for name, entry in sensors.items()}

        return jax.tree.map(
            lambda s: np.full(s.shape, np.nan, s.dtype), jax.eval_shape(predictions)
        )

    @eqx.filter_jit
    def _read_all(self, state: Joint, row: Row, about: Joint | None) -> dict[str, Reading]:
        entries = self.entries(state, row.u)
        check_sensors(row.y, [n for n, e in entries.items() if not isinstance(e, Constraint)])
        check_sensors(self.scales, [*entries, TRANSITION])
        anchors = {
            name: unpack(name, entry, self.dtype)[0]
            for name, entry in ({} if about is None else self.entries(about, row.u)).items()
            if has_free_basis(row.y.get(name))
        }
        return {
            name: read(
                name,
                entry,
                measured=row.y.get(name),
                active=row.active,
                dtype=self.dtype,
                anchor=anchors.get(name),
                multiplier=self.scales.get(name),
            )
            for name, entry in entries.items()
            if name in row.y or isinstance(entry, Constraint)
        }

    def observe(self, state: Joint, row: Row, about: Joint | None = None) -> dict[str, Reading]:
        """Each sensor's reading. Residuals on a `Manifold` can be compared between states only if
        they share a basis: that of the prediction from the state `about`."""
        about = about if has_free_basis(row.y) else None
        readings = self._read_all(state, row, about)
        if not any(map(is_floating, jax.tree.leaves(row.u))):
            return readings

        # A sensor's own inputs may be NaN where it is, so its derivatives must be skipped there.
        def guarded(name: str) -> Reading:
            missing = per_coordinate(jnp.isnan, jnp.any, row.y[name]).all()
            return lax.cond(
                missing,
                lambda: absent(readings[name]),
                lambda: self._read_all(state, row, about)[name],
            )

        return {name: guarded(name) if name in row.y else readings[name] for name in readings}


def check_sensors(given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise ValueError(f"the model has no sensor {name!r}; {suggestion(name, known)}")


def coordinate_names(state: Joint) -> tuple[str, ...]:
    return tangent_names(state[0]) + tangent_names(state[1])


# `Status.slot` indexes these, then the sensors in the order of their names.
SLOTS = ("the estimate", "the prior", "the transition", "the static parameters")
FIRST_SENSOR_SLOT = len(SLOTS)


def slot_names(sensors: Iterable[str]) -> tuple[str, ...]:
    return SLOTS + tuple(f"sensor {name!r}" for name in sensors)


def check_row(row: Row, noise: Noise, readings: Mapping[str, Reading], estimate: PyTree) -> Status:
    """The failure of one row, if any, with the most specific cause first."""
    status = success(slot_names(readings))
    finite = all_finite(estimate)
    status = flag(status, row.active & ~((row.dt >= 0) & (row.dt < jnp.inf)), Cause.TIME_BACKWARD)
    status = flag(status, ~finite & ~all_finite(row.u), Cause.INPUT_NOT_FINITE)
    status = flag(status, ~noise.valid, Cause.INVALID_COST, jnp.where(row.first, 1, 2))
    for slot, reading in enumerate(readings.values(), FIRST_SENSOR_SLOT):
        status = flag(status, ~reading.noise.valid, Cause.INVALID_COST, slot)
    return flag(status, ~finite, Cause.NOT_FINITE)


def check_priors(status: Status, noise: Noise) -> Status:
    return flag(status, ~noise.valid, Cause.INVALID_COST, SLOTS.index("the static parameters"))


def keep_first(earlier: Status, status: Status, row: Any) -> Status:
    """The earlier failure if there is one, or else that of this row, with this row's slot names."""
    earlier = Status(earlier.code, earlier.row, earlier.slot, status.slots)
    return flag(earlier, ~status.ok, status.code, status.slot, row)
