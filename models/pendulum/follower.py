"""The causal estimate: the bank, with the readings screened before it and turns counted after."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

import estimation as est
from estimation import native
from estimation.arrays import select

from . import history
from .geometry import Geometry
from .hypotheses import bank
from .motion import wrap
from .noise import Noise
from .radius import Sums

Scalar = Float[Array, ""]

# In radians: a step or a standard deviation that loses the count of turns.
_JUMP, _VAGUE = 0.5, 0.3
# In seconds: what passes for smooth in the radial innovations, and the memory of its power.
_SMOOTH_SECONDS, _MISFIT_SECONDS = 0.1, 1.0


class Tally(NamedTuple):
    """The angle with its turns, the evidence on the radius, and the smooth radial innovations."""

    angle: Array
    sums: Sums
    drift: Scalar
    misfit: Scalar
    waited: Scalar


class Memory(NamedTuple):
    history: history.History
    bank: Any
    tally: Tally


class Follower(est.Filter):
    """It estimates nothing itself. It is a `Filter` so that a recording and a stream share it.

    In the `extras`, "y" holds the readings without their repeats, "shock" and "roughness" are from
    `history.remember`, and "score" is each row's own log likelihood.
    """

    method: Any
    sensors: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, geometry: Geometry, noise: Noise) -> None:
        self.method, self.sensors = bank(geometry, noise), geometry.sensors

    @property
    def block(self) -> int:
        return self.method.block

    def init(self, system: est.System, u: Any) -> Memory:
        model: Any = system.model
        start, zero = system.start().mean[0], jnp.zeros((), system.dtype)
        readings = model.readings(start, None)
        return Memory(
            history=history.blank({name: readings[name] for name in self.sensors}),
            bank=self.method.init(system, u),
            tally=Tally(
                start.angle, Sums.empty(system.dtype), drift=zero, misfit=zero, waited=zero
            ),
        )

    def step(self, system: est.System, carry: Memory, row: est.Row) -> est.Step:
        past, row = native.call(lambda: self._screened(carry.history, row))
        step = self.method.step(system, carry.bank, row)
        tally, result = native.call(lambda: _tallied(system, carry.tally, row, step.result))
        return step._replace(carry=Memory(past, step.carry, tally), result=result)

    def run(self, system: est.System, carry: Memory, rows: est.Row) -> est.Step:
        past, rows = native.scan(self._screened, carry.history, rows)
        step = self.method.run(system, carry.bank, rows)
        tally, results = native.scan(
            lambda tally, both: _tallied(system, tally, *both), carry.tally, (rows, step.result)
        )
        return step._replace(carry=Memory(past, step.carry, tally), result=results)

    def _screened(self, past: history.History, row: est.Row) -> tuple[history.History, est.Row]:
        past, y, summary = history.remember(past, row.dt, {n: row.y[n] for n in self.sensors})
        return past, row._replace(y=y, u=(row.u or {}) | summary)


def _tallied(
    system: est.System, tally: Tally, row: est.Row, result: Any
) -> tuple[Tally, est.FilterResult]:
    model: Any = system.model
    motion, seen = result.mean, ~jnp.isnan(row.y["radial"])
    # Turns are counted across changes of leader. Where the count is lost, it starts again.
    expected = tally.angle + row.dt * motion.rate
    step = wrap(motion.angle - expected)
    variance = jnp.diag(result.cov)[: step.size].reshape(step.shape)
    lost = (jnp.abs(step) > _JUMP) | (variance > _VAGUE**2)
    angle = jnp.where(lost, wrap(motion.angle), expected + step)

    variances = {n: (x * getattr(model, n).scale) ** 2 for n, x in result.scales.items()}
    error, waited = jnp.where(seen, result.innovations["radial"][0], 0), tally.waited + row.dt
    error /= jnp.sqrt(1 + row.u["shock"]["radial"] / variances["radial"])
    drift = tally.drift + jnp.minimum(waited / _SMOOTH_SECONDS, 1) * (error - tally.drift)
    gain = jnp.minimum(waited / _MISFIT_SECONDS, 1)
    misfit = tally.misfit + gain * (error * tally.drift - tally.misfit)
    radius = result.params.get("radius", model.radius)
    sums = tally.sums.after(model, radius, motion, waited, variances["radial"], misfit)
    heard = Tally(angle, sums, drift=drift, misfit=misfit, waited=jnp.zeros_like(waited))
    tally = select(seen, heard, tally._replace(angle=angle, waited=waited))

    extras = {name: row.u[name] for name in ("shock", "roughness")} | {
        "y": row.y,
        "score": result.log_likelihood,
        "variance": variances,
        "sums": tally.sums,
        "misfit": tally.misfit,
    }
    fields = {name: result.fields[name] for name in ("bandwidth", "speed")}
    motion = motion._replace(angle=angle)
    return tally, dataclasses.replace(result, mean=motion, fields=fields, extras=extras)
