"""All the checks of one run. No estimate depends on them, so `jit` drops them if unused."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..core.data import Row
from ..core.results import FilterResult
from ..core.system import System
from ..core.trees import stop_gradient
from ..core.trouble import INTEGER, Findings
from .blind_spots import BlindSpots
from .evidence import Check, Clues, Epsilons, Evidence
from .rejection import Rejection
from .rounding import RoundedMeasurements, RoundedState, epsilons

# Costly checks see this many of a sensor's first measurements, and then one in as many. It is
# prime, so as not to keep step with a periodic input.
_STRIDE = 17


def epsilons_of(rows: Row, system: System) -> Epsilons:
    """For rows that still have the dtypes in which they were given."""
    return Epsilons(*epsilons((rows.y, rows.u), system.dtype))


class Watch(eqx.Module):
    """`counts` tells where each sensor is in its stride."""

    checks: dict[str, Check]
    counts: dict[str, Int[Array, ""]]
    integers: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def idle(cls) -> Self:
        return cls(checks={}, counts={}, integers=())

    @classmethod
    def start(
        cls,
        system: System,
        row: Row,
        given: Epsilons,
        *,
        rejection: bool = True,
        blind_spots: bool = True,
        live: bool = False,
    ) -> Self:
        """The checks that can apply to rows like this one. A `live` run has no known end."""
        readings = jax.eval_shape(lambda: system.observe(system.origin()[0], row))
        checks: dict[str, Check | None] = {
            "measurements": RoundedMeasurements.start(given, live),
            "state": RoundedState.start(system, given),
        }
        if rejection:
            checks["rejection"] = Rejection.start(readings, live)
        if blind_spots:
            checks["blind_spots"] = BlindSpots.start(system, row, list(readings), live)
        needed = {key: check for key, check in checks.items() if check is not None}
        samples = "blind_spots" in needed or "state" in needed
        return cls(
            checks=needed,
            counts={name: jnp.int32(0) for name in readings if samples},
            integers=system.integer_parts(row),
        )

    def update(
        self,
        system: System,
        row: Row,
        index: Array,
        given: Epsilons,
        result: FilterResult,
        clues: Clues,
    ) -> Self:
        counts, stands_for = dict(self.counts), {}
        for name in sorted(counts.keys() & clues.readings.keys()):
            count, measured = counts[name], clues.readings[name].present.any()
            stride = jnp.where(count == _STRIDE, jnp.int32(_STRIDE), count < _STRIDE)
            stands_for[name] = jnp.where(measured, stride, 0)
            counts[name] = jnp.where(count + measured == 2 * _STRIDE, _STRIDE, count + measured)
        evidence = Evidence(
            system=system,
            row=row,
            row_index=index,
            state=(result.mean, result.params),
            readings=clues.readings,
            whitened=result.whitened_innovations,
            weights=result.weights,
            variances=clues.variances,
            epsilons=given,
            stands_for=stands_for,
        )
        evidence = stop_gradient(evidence)
        checks = {key: check.update(evidence) for key, check in self.checks.items()}
        # Again, for the values that the model closes over.
        return dataclasses.replace(self, checks=stop_gradient(checks), counts=counts)

    def findings(self) -> Findings:
        findings: dict[tuple[str, str], Any] = {(INTEGER, name): 0 for name in self.integers}
        for key in sorted(self.checks):
            findings |= self.checks[key].findings()
        return findings
