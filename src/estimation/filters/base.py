"""The interface between the filters and the code that runs them."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..core import loops
from ..core.data import Row
from ..core.factors import Factor, factorise, gram
from ..core.manifolds import has_free_basis, magnitude, plus, tangent_size, transport
from ..core.readings import Reading
from ..core.results import FilterResult, Moments, split_joint
from ..core.status import Status
from ..core.system import Joint, System, check_row
from .correction import PerSensor, correct, linearise_sensors
from .evidence import Clues, Variances


class Step(NamedTuple):
    """What a filter makes of one row.

    `result` has this row's own log likelihood and status. `clues` feed the checks for trouble;
    pass them on. A filter that wraps another returns that one's step, with `_replace`.
    """

    carry: Any
    result: FilterResult
    clues: Clues

    @classmethod
    def of(
        cls,
        system: System,
        row: Row,
        carry: Any,
        *,
        predicted: Moments,
        estimate: Moments,
        log_likelihood: Float[Array, ""] | None = None,
    ) -> "Step":
        """The step of a filter of your own, from its belief before and after the row's readings.

        The innovations, the weights and by default the likelihood are those of the model
        linearised at `predicted`.
        """
        centre = predicted.mean
        sensors = linearise_sensors(lambda state: system.observe(state, row, centre), centre)
        linear = correct(factorise(predicted.cov), sensors, magnitude(centre))
        readings = {name: sensor.reading for name, sensor in sensors.items()}
        # Only the state before the move is missing here, and the checks need little of its noise.
        noise = system.move(centre, row)[1]
        result = row_result(
            *estimate,
            linear.log_likelihood if log_likelihood is None else log_likelihood,
            check_row(row, noise, readings, estimate),
            readings,
            ({name: s.innovation for name, s in sensors.items()}, linear.whitened, linear.weights),
        )
        variances = Variances.of(jnp.diag(predicted.cov), linear.best, noise)
        return cls(carry, result, Clues(readings, variances))


class Filter(eqx.Module):
    """The base class of everything that `est.filter` and `est.Stream` take as `method`.

    To add an estimator, subclass this and write `init` and `step`. It then runs on the compiled
    loop, under `jit`, `vmap` and `grad`, in streams, and inside the filters that wrap others.
    """

    @abc.abstractmethod
    def init(self, system: System, u: PyTree) -> Any:
        """The carry before the first row: a pytree of arrays. `u` is an example of one input."""

    @abc.abstractmethod
    def step(self, system: System, carry: Any, row: Row) -> Step:
        """Take in one row. The new carry has the shapes and dtypes of the old."""

    def run(self, system: System, carry: Any, rows: Row) -> Step:
        """Take in many rows. The result and the clues have a leading axis, as `rows` has.

        Override this only where it can be faster than `step` after `step`, with the same numbers.
        Since `init`, it is only ever given multiples of `block` rows.
        """

        def visit(carry: Any, row: Row) -> tuple[Any, tuple[FilterResult, Clues]]:
            carry, result, clues = self.step(system, carry, row)
            return carry, (result, clues)

        scan: Any = loops.scan if self._small_step else lax.scan
        carry, outputs = scan(visit, carry, rows)
        return Step(carry, *outputs)

    @property
    def block(self) -> int:
        """The rows that `run` takes at a time. A `run` that calls another's passes that one on."""
        return 1

    @property
    def _runs_blocks(self) -> bool:
        return type(self).run is not Filter.run

    @property
    def _wrapped(self) -> list["Filter"]:
        parts = jax.tree.leaves(self, is_leaf=lambda x: x is not self and isinstance(x, Filter))
        return [part for part in parts if isinstance(part, Filter)]

    @property
    def _small_step(self) -> bool:
        """False for a step that holds loops of its own, which are then the ones to compile."""
        return all(inner._small_step for inner in self._wrapped)

    @property
    def _sees_scales(self) -> bool:
        """False for an update that learns only from the sensors' means."""
        return all(inner._sees_scales for inner in self._wrapped)


class Belief(NamedTuple):
    mean: Joint
    factor: Factor


def recentred(mean: Joint, delta: Float[Array, " k"], factor: Factor) -> Belief:
    """The belief at `plus(mean, delta)`, from a covariance in the tangent basis of `mean`."""
    moved = plus(mean, delta)
    if not has_free_basis(mean):
        return Belief(moved, factor)
    return Belief(moved, gram((transport(mean, delta, moved) @ factor.lower).T, factor.diagonal))


def origin_belief(system: System) -> Belief:
    """The belief before the first row. A parameter without a prior is held at its value."""
    state, noise = system.origin()
    size = tangent_size(state[0])
    rows = jnp.pad(noise.factor.T, ((size, 0), (size, 0)))
    weights = jnp.pad(jnp.asarray(~system.flat(), system.dtype), (size, 0))
    if noise.diagonal:
        return Belief(state, Factor(jnp.eye(len(rows), dtype=rows.dtype), weights @ rows**2))
    return Belief(state, gram(rows, weights))


def row_result(
    state: Joint,
    cov: Float[Array, "k k"],
    log_likelihood: Float[Array, ""],
    status: Status,
    readings: dict[str, Reading],
    per_sensor: tuple[PerSensor, PerSensor, PerSensor],
    **extras: Any,
) -> FilterResult:
    """`per_sensor` is the innovations, the whitened innovations and the weights."""
    (mean, cov), (params, params_cov) = split_joint(state, cov)
    innovations, whitened, weights = (
        {name: reading.or_nan(values[name]) for name, reading in readings.items()}
        for values in per_sensor
    )
    return FilterResult(
        mean,
        cov,
        log_likelihood,
        status,
        innovations,
        whitened,
        weights,
        params,
        params_cov,
        **extras,
    )
