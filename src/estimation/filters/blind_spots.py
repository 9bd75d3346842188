"""A state that shows only in the scale of a noise, where no Kalman update can see it.

Two amounts of information are summed for each coordinate, both in units of what is known of it:
what the scales offer, and what the updates take. An update takes some from any coordinate that a
mean depends on, however indirectly.
"""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import partial_eval as pe
from jaxtyping import Array, Bool, Float, Int

from ..core.data import Row
from ..core.manifolds import elements, plus, tangent_size
from ..core.system import Joint, System, coordinate_names
from ..core.trouble import NOWHERE, UNSEEN, Findings
from .evidence import Check, Evidence, earliest, nowhere

# Less than this would not have taken a third off the variance.
_WORTH_HAVING = 0.5
# Updates that take less than this share of what is offered leave the prior as it was.
_NEXT_TO_NOTHING = 1e-3
# Measured rows before a verdict, for correlations to build up. A live run cannot know what is
# still to come: it waits longer, and longer again for a sensor that it has not heard from.
_PATIENCE, _LIVE_PATIENCE, _PATIENCE_WITH_A_SILENT_SENSOR = 5, 30, 1000


class BlindSpots(Check):
    """`suspects` are the coordinates that a scale may depend on.

    `shortfall` is positive if the updates take next to nothing. In a whole recording its later
    rows count more, so that what a correlated prior reveals at the start hides nothing.
    """

    offered: Float[Array, " suspects"]
    shortfall: Float[Array, " suspects"]
    since: Int[Array, " suspects"]
    measured_rows: Int[Array, ""]
    heard: dict[str, Bool[Array, ""]]
    suspects: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    live: bool = eqx.field(static=True)

    @classmethod
    def start(cls, system: System, row: Row, sensors: list[str], live: bool) -> Self | None:
        state = system.origin()[0]
        if not (suspects := _suspects(system, state, row)):
            return None
        zeros = jnp.zeros(len(suspects), system.dtype)
        return cls(
            offered=zeros,
            shortfall=zeros,
            since=nowhere(len(suspects)),
            measured_rows=jnp.int32(0),
            heard={name: jnp.array(False) for name in sensors},
            suspects=suspects,
            names=tuple(coordinate_names(state)[i] for i in suspects),
            live=live,
        )

    def update(self, evidence: Evidence) -> Self:
        if not evidence.readings:
            return self
        present = {name: reading.present.any() for name, reading in evidence.readings.items()}
        measured = jnp.stack(list(present.values())).any()
        offered = lax.cond(
            sum(evidence.stands_for.values()) > 0,
            lambda: _offered(evidence, np.array(self.suspects)),
            lambda: jnp.zeros_like(self.offered),
        )
        taken = jnp.abs(1 - evidence.variances.kept())[np.array(self.suspects)]
        lateness = 1 if self.live else (evidence.row_index + 1).astype(taken.dtype)
        shortfall = lateness * (_NEXT_TO_NOTHING * offered - taken)
        return dataclasses.replace(
            self,
            offered=self.offered + offered,
            shortfall=self.shortfall + jnp.where(measured, shortfall, 0),
            since=earliest(self.since, offered > 0, evidence.row_index),
            measured_rows=jnp.minimum(
                self.measured_rows + measured, _PATIENCE_WITH_A_SILENT_SENSOR
            ),
            heard={name: was | present.get(name, False) for name, was in self.heard.items()},
        )

    def findings(self) -> Findings:
        all_heard = functools.reduce(jnp.logical_and, self.heard.values(), jnp.array(True))
        live_patience = jnp.where(all_heard, _LIVE_PATIENCE, _PATIENCE_WITH_A_SILENT_SENSOR)
        due = self.measured_rows >= (live_patience if self.live else _PATIENCE)
        unseen = due & (self.offered > _WORTH_HAVING) & (self.shortfall > 0)
        rows = jnp.where(unseen, self.since, NOWHERE)
        return {(UNSEEN, name): rows[i] for i, name in enumerate(self.names)}


def _scales(system: System, row: Row, state: Joint) -> tuple[Array, dict[str, Array]]:
    """The noise factors of the transition and of each sensor."""
    sensors = {name: r.noise.factor for name, r in system.observe(state, row).items()}
    return system.transition(state, row.u, row.dt)[1].factor, sensors


def _suspects(system: System, state: Joint, row: Row) -> tuple[int, ...]:
    """The coordinates of the elements that any scale is computed from. Most models have none."""
    jaxpr = jax.make_jaxpr(functools.partial(_scales, system, row))(state).jaxpr
    used = iter(pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])
    mask: list[bool] = []
    for element in elements(state):
        own = [next(used) for _ in jax.tree.leaves(element)]
        mask += [any(own)] * tangent_size(element)
    return tuple(np.flatnonzero(mask).tolist())


def _offered(evidence: Evidence, suspects: np.ndarray) -> Float[Array, " suspects"]:
    """The Fisher information of the scales. It is taken over a standard deviation to either side,
    as the slope of a scale such as |x| is zero at the centre."""
    system, row, variances = evidence.system, evidence.row, evidence.variances
    move, sensors = _scales(system, row, evidence.state)
    # The move's noise shows only as far as this row's measurements see what it moved.
    shown = jnp.where(row.first, 0, jnp.maximum(1 - variances.kept()[: len(move)], 0))
    rows = functools.reduce(jnp.maximum, evidence.stands_for.values())

    def information(step: Array) -> Array:
        other_move, others = _scales(system, row, plus(evidence.state, step))
        total = rows * (shown @ _information(move, other_move))
        for name, reading in evidence.readings.items():
            own = jnp.where(reading.present, _information(sensors[name], others[name]), 0)
            total += evidence.stands_for[name] * own.sum()
        return total

    steps = jnp.diag(jnp.sqrt(variances.before))[suspects]
    return jax.vmap(information)(jnp.concatenate([steps, -steps])).reshape(2, -1).max(axis=0)


def _information(factor: Float[Array, "m m"], other: Float[Array, "m m"]) -> Float[Array, " m"]:
    """Twice the squared relative change of each component's scale; zero outside its domain."""
    change = 4 * jnp.sum((other - factor) ** 2, axis=1) / jnp.sum(other**2 + factor**2, axis=1)
    return jnp.where(change > 0, change, 0)
