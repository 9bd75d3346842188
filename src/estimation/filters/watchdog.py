"""How `Recovery` tells that a filter has lost track, and what it then changes."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..core import interface
from ..core.costs import as_parameter
from ..core.data import Row
from ..core.factors import factorise, ratio, solve_unit
from ..core.manifolds import tangent_size
from ..core.results import FilterResult
from ..core.system import System, check_sensors
from ..core.trees import cast, is_traced, select
from .correction import Linearised, linearise_sensors

Scalar = Float[Array, ""]
Patience = Float[ArrayLike, ""] | Callable[[Float[Array, " m"]], Float[ArrayLike, ""]]

# A reading contradicts the estimate this many standard deviations beyond the usual distance.
_CONTRADICTS = 3.0
# Two innovations agree if they differ by less than this share of the newer one.
_AGREE_WITHIN = 0.7
# A dispute gains one point for each reading that upholds it. It ends at none, can be won from
# `_CONVINCING`, and saves up no more than `_MOST_POINTS`.
_ERRATIC_COSTS, _ACCEPTED_COSTS, _CONVINCING, _MOST_POINTS = 2, 3, 5, 10
# A direction in which the state moves a reading this much less, in variance, explains nothing.
_LEAST_REACH = 1e-3


class Watchdog(eqx.Module):
    """The hooks of `est.Recovery`, for a model with better evidence than its innovations."""

    @abc.abstractmethod
    def init(self, system: interface.System, u: PyTree) -> Any:
        """The memory before the first row: a pytree of arrays. `u` is an example of one input."""

    @abc.abstractmethod
    def before(
        self, system: interface.System, memory: Any, row: Row
    ) -> tuple[Any, interface.System, Row]:
        """The memory, and the system and the row as the filter should see them.

        To restart, give `system.widened(cov)`, or change an input that the model's step obeys.
        """

    @abc.abstractmethod
    def after(
        self, system: interface.System, memory: Any, row: Row, result: FilterResult
    ) -> tuple[Any, FilterResult]:
        """The memory, and the row's result as it should be reported, perhaps with `extras`."""


class Dispute(NamedTuple):
    """One sensor against the estimate. `shift` is the change of the state that it asks for."""

    points: Scalar
    age: Scalar
    patience: Scalar
    last: Float[Array, " m"]
    shift: Float[Array, " n"]

    def credence(self) -> Scalar:
        """From 0 for a lone outlier to 1 for a dispute that is won."""
        waited = jnp.where(self.age < self.patience, ratio(self.age, self.patience), 1)
        return waited * jnp.clip((self.points - 1) / (_CONVINCING - 1), 0, 1)


class Disputes(NamedTuple):
    """`doubt` holds the variances that the next step is to add."""

    by_sensor: dict[str, Dispute]
    doubt: Float[Array, " n"]


class Persistence(Watchdog):
    """Believe readings that keep contradicting the estimate in the same way."""

    patience: Any
    sensors: tuple[str, ...] | None = eqx.field(static=True)
    doubt: Any

    def __init__(
        self, patience: Patience, sensors: Sequence[str] | str | None, doubt: ArrayLike | None
    ) -> None:
        self.patience = patience if callable(patience) else as_parameter(patience)
        self.sensors = (sensors,) if isinstance(sensors, str) else sensors and tuple(sensors)  # type: ignore[assignment]
        self.doubt = None if doubt is None else as_parameter(doubt)
        if not (callable(patience) or is_traced(patience)) and (
            self.patience.ndim or not self.patience >= 0
        ):
            raise ValueError(f"patience must be one time, 0 or more, not {patience}")

    def init(self, system: Any, u: PyTree) -> Disputes:
        state, on = system.origin()[0], jnp.array(True)
        row = cast(Row(jnp.zeros(()), system.blank_measurements(u), u, on, on), system.dtype)
        readings = jax.eval_shape(lambda: system.observe(state, row))
        check_sensors(self.sensors or (), readings)
        zero, none = jnp.zeros((), system.dtype), jnp.zeros(tangent_size(state[0]), system.dtype)
        if self.doubt is not None and self.doubt.shape not in ((), none.shape):
            raise ValueError(
                f"doubt has shape {self.doubt.shape}, but the state has {len(none)} coordinates"
            )
        return Disputes(
            by_sensor={
                name: Dispute(zero, zero, zero, jnp.zeros_like(readings[name].residual), none)
                for name in self.sensors or readings
            },
            doubt=none,
        )

    def before(self, system: Any, memory: Disputes, row: Row) -> tuple[Disputes, System, Row]:
        memory = select(row.first, jax.tree.map(jnp.zeros_like, memory), memory)
        return memory, system.widened(jnp.diag(memory.doubt)), row

    def after(
        self, system: Any, memory: Disputes, row: Row, result: FilterResult
    ) -> tuple[Disputes, FilterResult]:
        state = (result.mean, result.params)
        sensors = linearise_sensors(lambda x: system.observe(x, row, state), state)
        disputes, doubt, cov = {}, jnp.zeros_like(memory.doubt), result.cov
        for name, dispute in memory.by_sensor.items():
            passed = jnp.where(row.active & (dispute.points > 0), row.dt, 0)
            dispute = dispute._replace(age=dispute.age + passed)
            if name in sensors:
                dispute, upheld = self._heard(dispute, result, name)
                shift, variances = self._explanation(sensors[name], result.cov)
                dispute = dispute._replace(shift=jnp.where(upheld, shift, dispute.shift))
                doubt += jnp.where(upheld & (dispute.credence() == 1), variances, 0)
            spread = dispute.credence() * jnp.outer(dispute.shift, dispute.shift)
            cov = jnp.where(dispute.points > 1, cov + spread, cov)
            disputes[name] = dispute
        extras = {
            "recovered": row.active & (memory.doubt > 0).any(),
            "disputed": {name: dispute.age for name, dispute in disputes.items()},
        }
        following = select(row.active, Disputes(disputes, doubt), memory)
        return following, dataclasses.replace(result, cov=cov, extras=extras)

    def _heard(
        self, dispute: Dispute, result: FilterResult, name: str
    ) -> tuple[Dispute, Bool[Array, ""]]:
        """The dispute after one row, and whether the row's reading upholds it."""
        present = ~jnp.isnan(result.whitened_innovations[name])
        whitened = jnp.where(present, result.whitened_innovations[name], 0)
        distance2, usual = whitened @ whitened, jnp.sqrt(present.sum(dtype=whitened.dtype))
        off, fresh = distance2 > (usual + _CONTRADICTS) ** 2, dispute.points == 0
        change = jnp.where(present, whitened - dispute.last, 0)
        upheld = off & (fresh | (change @ change < _AGREE_WITHIN**2 * distance2))
        gain = jnp.where(upheld, 1, jnp.where(off, -_ERRATIC_COSTS, -_ACCEPTED_COSTS))
        points = jnp.clip(dispute.points + gain, 0, _MOST_POINTS)
        patience = self.patience
        if callable(patience):
            patience = patience(jnp.where(present, result.innovations[name], 0))
        heard = Dispute(
            points=points,
            age=jnp.where(points > 0, dispute.age, 0),
            patience=jnp.where(fresh, jnp.asarray(patience, points.dtype), dispute.patience),
            last=jnp.where(present, whitened, dispute.last),
            shift=jnp.where(off, dispute.shift, 0),
        )
        return select(present.any(), heard, dispute), upheld

    def _explanation(
        self, sensor: Linearised, cov: Float[Array, "n n"]
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The likeliest change of the state that explains a reading, and variances to allow it."""
        reading, size = sensor.reading, len(cov)
        slope = reading.separate(sensor.slope[:, :size]) * reading.inverse_std[:, None]
        if self.doubt is not None:
            cov = jnp.diag(jnp.broadcast_to(self.doubt**2, size))
        cross = slope @ cov
        reach = cross @ slope.T
        floor = _LEAST_REACH * jnp.trace(reach) * jnp.eye(len(reach), dtype=reach.dtype)
        lower, diagonal = factorise(reach + floor)
        pull = ratio(solve_unit(lower, reading.whitened()), diagonal)
        pull = solve_unit(lower, pull, transpose=True)
        shift = pull @ cross
        if self.doubt is not None:
            return shift, self.doubt**2 + shift**2
        explained = ratio(solve_unit(lower, cross) ** 2, diagonal[:, None]).sum(axis=0)
        return shift, (pull @ reach @ pull) * explained
