"""A sensor that a robust cost rejects for a long stretch."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.data import Row
from ..core.noise import Block
from ..core.readings import Reading
from ..core.trouble import NOWHERE, REJECTED, Findings
from .correction import PerSensor
from .evidence import Check, Evidence, nowhere

# A measurement is rejected below this share of an ordinary one's weight: beyond 4 scales for a
# Student-t with 4 degrees of freedom, and beyond 5.4 for Huber's cost.
_REJECTED_BELOW = 0.25
# Rejections in a row that make a long stretch. Cauchy noise has 23 % of them, and never gets there.
_LONG_STRETCH = 30
# The rejections that one accepted measurement makes up for, so that a lucky one ends no stretch.
_ACCEPTANCE_WORTH = 3


class Stretch(NamedTuple):
    """The tally of one robust cost, and the row at which it last left zero."""

    tally: Int[Array, ""]
    since: Int[Array, ""]

    def extended(self, row: Row, index: Array, measured: Array, rejected: Array) -> "Stretch":
        tally = jnp.where(row.first, 0, self.tally)
        up, down = jnp.minimum(tally + 1, _LONG_STRETCH), jnp.maximum(tally - _ACCEPTANCE_WORTH, 0)
        return Stretch(
            tally=jnp.where(measured, jnp.where(rejected, up, down), tally),
            since=jnp.where(tally == 0, index, self.since),
        )


class Rejection(Check):
    """`rows` holds the start of each sensor's first long stretch, or if `live` of its latest."""

    stretches: dict[str, list[Stretch]]
    rows: dict[str, Int[Array, ""]]
    live: bool = eqx.field(static=True)

    @classmethod
    def start(cls, readings: dict[str, Reading], live: bool) -> Self | None:
        stretches = {
            name: [Stretch(tally=jnp.int32(0), since=nowhere()) for _ in _robust_blocks(reading)]
            for name, reading in readings.items()
            if reading.noise.robust
        }
        rows = {name: nowhere() for name in stretches}
        return cls(stretches=stretches, rows=rows, live=live) if stretches else None

    def update(self, evidence: Evidence) -> Self:
        per_sensor = (evidence.readings, evidence.whitened, evidence.weights)
        return self.after(evidence.row, evidence.row_index, *per_sensor)

    def after(
        self,
        row: Row,
        index: Int[Array, ""],
        readings: dict[str, Reading],
        whitened: PerSensor,
        weights: PerSensor,
    ) -> Self:
        stretches, rows = dict(self.stretches), dict(self.rows)
        for name in sorted(stretches.keys() & readings.keys()):
            stretches[name] = []
            for old, block in zip(
                self.stretches[name], _robust_blocks(readings[name]), strict=True
            ):
                rejected = _is_rejected(block, whitened[name], weights[name])
                new = old.extended(row, index, block.active.any(), rejected)
                stretches[name].append(new)
                reached = (new.tally == _LONG_STRETCH) & (old.tally < _LONG_STRETCH)
                wanted = new.since > rows[name] if self.live else rows[name] == NOWHERE
                rows[name] = jnp.where(reached & wanted, new.since, rows[name])
        return dataclasses.replace(self, stretches=stretches, rows=rows)

    def findings(self) -> Findings:
        return {(REJECTED, name): row for name, row in self.rows.items()}


def _robust_blocks(reading: Reading) -> list[Block]:
    return [block for block in reading.noise.blocks if block.robust]


def _is_rejected(
    block: Block, whitened: Float[Array, " m"], weights: Float[Array, " m"]
) -> Bool[Array, ""]:
    """It got little weight, and the estimate's own uncertainty does not account for that."""
    distance2, dim = block.measure(whitened**2)
    least = _REJECTED_BELOW * block.cost.weight(dim, dim)
    return (block.own(weights).max() < least) & (block.cost.weight(distance2, dim) < least)
