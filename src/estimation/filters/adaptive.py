"""A filter that learns the scales of the noise from another filter's innovations."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PyTree

from ..core.costs import as_parameter, require_positive
from ..core.data import Row
from ..core.model import Constraint
from ..core.results import FilterResult
from ..core.system import TRANSITION, System
from ..core.trees import cast, is_traced, select, suggestion
from .base import Filter, Step
from .evidence import Clues
from .run import as_method

Scalar = Float[Array, ""]
Bounds = Callable[[dict[str, Scalar], Row], Mapping[str, Any]]

# The n-th reading has a gain of at least 3 / (n + 12), so a poor first scale is soon forgotten.
_FORGETTING, _HEAD_START = 3.0, 12.0
_LARGEST_GAIN = _FORGETTING / _HEAD_START
# The largest squared innovation that counts: if they are white, if they are not, and at the start.
_IF_WHITE, _IF_SMOOTH, _IF_SETTLING = 16.0, 2.0, 1.5
# Innovations pass for white while their roughness is at least this share of the learned variance.
_WHITE = 0.5
# The mean squared second difference of white noise, over its variance.
_KINK = 6.0
# The share of the innovations' trend that a reading leaves, and the process noise's step by it.
_TREND_KEPT, _TREND_STEP = 0.7, 4.0
# No scale moves further than this factor, so that exact readings cannot make it zero.
_RANGE = 1e6


class Level(NamedTuple):
    """One noise's squared multiplier, and the readings and the seconds since the last one."""

    variance: Scalar
    readings: Scalar
    waited: Scalar


class Trace(NamedTuple):
    """One sensor's whitened innovations. `roughness` is their variance, by second differences."""

    last: Scalar
    slope: Scalar
    trend: Scalar
    roughness: Scalar


class Learned(NamedTuple):
    """The carry. `age` is the seconds since the start."""

    inner: Any
    levels: dict[str, Level]
    traces: dict[str, Trace]
    age: Scalar


class Surprise(NamedTuple):
    """One sensor's whitened innovation at one row, over the components that were measured.

    `share` is the part of their assumed noise that is the sensor's own.
    """

    seen: Array
    signed: Scalar
    square: Scalar
    share: Scalar


class Adaptive(Filter):
    """Another filter, with the scales of some noises learned as the rows come.

        adaptive = est.Adaptive("extended", ["gps", "transition"], memory=30.0)
        est.filter(model, data, adaptive).scales["gps"]  # a multiplier for every row

    A sensor's scale moves until its whitened innovations have unit variance. It rises quickly if
    they are white, and slowly if they are smooth, as those of a filter that strays are. The scale
    of the process noise moves until they are uncorrelated. Each recording starts from the model's
    own scales. The result's `scales` are the multipliers after each row.

    Args:
        method: the filter inside: any `Filter`, or a name as for `est.filter`.
        learn: the names of sensors, and "transition" for the process noise. By default all the
            sensors; a `Stream` then needs an example `u`, if the model has an input.
        memory: the seconds over which a scale is taken to be constant; by default for ever.
        bounds: `bounds(scales, row)` returns other values for some of the scales. It is traced.
        settle: the seconds after a start in which large innovations are not put down to noise.
        hold: static parameters that are not estimated either until then, since the errors of
            linearising far from the truth would spoil them for good.
        dof: if given, `log_likelihood` has Student-t tails for the Gaussian sensors, as their
            scales are uncertain. One burst of noise then cannot decide among a `Bank`'s members.
    """

    method: Filter
    memory: Any
    bounds: Bounds | None
    settle: Any
    dof: Any
    learn: tuple[str, ...] | None = eqx.field(static=True)
    hold: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        method: Filter | str = "extended",
        learn: str | Sequence[str] | None = None,
        *,
        memory: float = math.inf,
        bounds: Bounds | None = None,
        settle: float = 0.0,
        hold: str | Sequence[str] = (),
        dof: float | None = None,
    ) -> None:
        self.method, self.bounds = as_method(method), bounds
        self.learn, self.hold = None if learn is None else _names(learn), _names(hold)
        self.memory, self.settle = as_parameter(memory), as_parameter(settle)
        self.dof = None if dof is None else as_parameter(dof)

    def __check_init__(self) -> None:
        if self.dof is not None:
            require_positive(self, "dof")
        if not (self.bounds is None or callable(self.bounds)):
            raise TypeError(f"bounds must be a function of (scales, row), not {self.bounds!r}")
        if self.memory.ndim or not (is_traced(self.memory) or self.memory > 0):
            raise ValueError(f"memory must be a positive number of seconds, not {self.memory}")
        if self.settle.ndim or not (is_traced(self.settle) or self.settle >= 0):
            raise ValueError(f"settle must be zero or more seconds, not {self.settle}")

    def init(self, system: System, u: PyTree) -> Learned:
        for path in self.hold:
            if path not in system.priors:
                hint = suggestion(path, system.priors)
                raise ValueError(f"{path!r} is no static parameter, so it cannot be held; {hint}")
        names = _sensors(system, u) if self.learn is None else self.learn
        heard = _sensors(system, u) if names == (TRANSITION,) else names
        return _untaught(self.method.init(system, u), names, heard, system.dtype)

    def step(self, system: System, carry: Learned, row: Row) -> Step:
        fresh = _untaught(None, carry.levels, carry.traces, system.dtype)
        _, levels, traces, age = select(row.first, fresh, carry._replace(inner=None))
        dt = jnp.where(row.active & ~row.first, row.dt, 0)
        age += dt
        own = system.with_scales(_scales(levels)).holding(self.hold, age < self.settle)
        inner, result, clues = self.method.step(own, carry.inner, row)

        surprises = {n: _surprise(result, clues, n) for n in traces if n in clues.readings}
        levels = {name: level._replace(waited=level.waited + dt) for name, level in levels.items()}
        if TRANSITION in levels and surprises:
            levels[TRANSITION] = self._decorrelated(levels[TRANSITION], surprises, traces)
        for name, surprise in surprises.items():
            trace = traces[name]
            if name in levels:
                levels[name], trace = self._matched(levels[name], trace, surprise, age)
            trend = _TREND_KEPT * trace.trend + math.sqrt(1 - _TREND_KEPT**2) * surprise.signed
            trace = trace._replace(
                last=surprise.signed, slope=surprise.signed - trace.last, trend=trend
            )
            traces[name] = select(surprise.seen, trace, traces[name])
        levels = self._bounded(levels, row)

        within = result.scales or {}
        scales = within | {name: x * within.get(name, 1) for name, x in _scales(levels).items()}
        total = result.log_likelihood + self._tails(result, clues)
        result = dataclasses.replace(result, scales=scales, log_likelihood=total)
        return Step(Learned(inner, levels, traces, age), result, clues)

    def _gain(self, level: Level) -> Scalar:
        least = _FORGETTING / (level.readings + _HEAD_START)
        return jnp.clip(level.waited / self.memory, least, _LARGEST_GAIN)

    def _matched(
        self, level: Level, trace: Trace, surprise: Surprise, age: Scalar
    ) -> tuple[Level, Trace]:
        """A sensor's level, a step nearer to unit variance."""
        gain, kink = self._gain(level), (surprise.signed - trace.last - trace.slope) ** 2 / _KINK
        roughness = trace.roughness + gain * (jnp.minimum(kink, _IF_WHITE) - trace.roughness)
        largest = jnp.where(roughness > _WHITE, _IF_WHITE, _IF_SMOOTH)
        largest = jnp.where(age < self.settle, _IF_SETTLING, largest)
        change = gain * (jnp.minimum(surprise.square, largest) - 1)
        # Small innovations say little of a noise that an allowance hides.
        factor = 1 + jnp.where(change < 0, change * surprise.share, change)
        return _moved(level, factor, surprise.seen), trace._replace(roughness=roughness / factor)

    def _decorrelated(
        self, level: Level, surprises: dict[str, Surprise], traces: dict[str, Trace]
    ) -> Level:
        """Innovations that keep their sign mean that the filter follows too slowly."""
        votes, voters = jnp.zeros_like(level.variance), jnp.int32(0)
        for name, surprise in surprises.items():
            new, old = surprise.signed, traces[name].trend
            size = new**2 + old**2
            votes += 2 * new * old / jnp.where(size > 0, size, 1)
            voters += surprise.seen
        step = _TREND_STEP * self._gain(level) * votes / jnp.maximum(voters, 1)
        return _moved(level, jnp.exp(step), voters > 0)

    def _bounded(self, levels: dict[str, Level], row: Row) -> dict[str, Level]:
        new = {} if self.bounds is None else self.bounds(_scales(levels), row)
        for name, scale in new.items():
            if name not in levels:
                raise ValueError(f"bounds gave {name!r}, which is not among {sorted(levels)}")
            old = levels[name].variance
            variance = jnp.where(row.active, jnp.asarray(scale, old.dtype) ** 2, old)
            levels = levels | {name: levels[name]._replace(variance=variance)}
        return levels

    def _tails(self, result: FilterResult, clues: Clues) -> Any:
        """The log of the Student-t density over the Gaussian, at the whitened innovations."""
        plain = {name: x for name, x in clues.readings.items() if not x.noise.robust}
        if self.dof is None or not plain:
            return 0
        soft = jnp.concatenate([reading.soft for reading in plain.values()])
        whitened = jnp.concatenate([result.whitened_innovations[name] for name in plain])
        square, count, half = jnp.sum(jnp.where(soft, whitened, 0) ** 2), soft.sum(), self.dof / 2
        ratio = square / 2 - (half + count / 2) * jnp.log1p(square / self.dof)
        for dim in range(1, len(soft) + 1):
            normaliser = gammaln(half + dim / 2) - gammaln(half) - dim / 2 * jnp.log(half)
            ratio += jnp.where(count == dim, normaliser, 0)
        return ratio


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _sensors(system: System, u: PyTree) -> tuple[str, ...]:
    entries = system.entries(system.origin()[0], cast(u, system.dtype))
    return tuple(name for name, entry in entries.items() if not isinstance(entry, Constraint))


def _untaught(inner: Any, names: Any, heard: Any, dtype: Any) -> Learned:
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    levels = {name: Level(variance=one, readings=zero, waited=zero) for name in names}
    trace = Trace(last=zero, slope=zero, trend=zero, roughness=one)
    return Learned(inner, levels, {name: trace for name in heard if name != TRANSITION}, zero)


def _scales(levels: dict[str, Level]) -> dict[str, Scalar]:
    return {name: jnp.sqrt(level.variance) for name, level in levels.items()}


def _moved(level: Level, factor: Scalar, seen: Array) -> Level:
    variance = jnp.clip(level.variance * factor, _RANGE**-2, _RANGE**2)
    return select(seen, Level(variance, level.readings + 1, jnp.zeros_like(variance)), level)


def _surprise(result: FilterResult, clues: Clues, name: str) -> Surprise:
    """A robust cost's weights keep its outliers from passing for noise."""
    soft = clues.readings[name].soft
    whitened = jnp.where(soft, result.whitened_innovations[name], 0)
    weights = jnp.where(soft, result.weights[name], 0)
    count = jnp.maximum(soft.sum(), 1).astype(whitened.dtype)
    allowance = jnp.where(soft, (clues.allowances or {}).get(name, 0), 0).sum() / count
    return Surprise(
        seen=soft.any(),
        signed=whitened.sum() / jnp.sqrt(count),
        square=weights @ whitened**2 / count,
        share=1 / (1 + allowance),
    )
