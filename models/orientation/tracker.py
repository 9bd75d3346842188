"""Any causal method, one sample at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

import estimation as est
from estimation import native
from estimation.arrays import float64, pack, unpack

from . import prepare
from .blockwise import NO_STATE
from .expansion import NO_ANCHOR, Progress, anchor, follow, timing
from .frames import identity, near
from .methods import Method, configured
from .model import StrapdownModel
from .papers import bachmann, recursion
from .result import Estimate, raise_failure
from .strapdown import Sample
from .watchdog import FILTER

_NO_SAMPLE = Sample(np.zeros(()), *np.zeros((3, 3)))

# Takes in a packed sample, and keeps what it needs for the next unless it raises.
Steps = Callable[[np.ndarray], Estimate]


def _packed(function: Callable[..., Any], *examples: PyTree) -> tuple[native.Direct, PyTree]:
    """Compile a function now, between packed vectors; and zeros like its tuple of results."""
    likes = []

    def call(*vectors: Array) -> list[Array]:
        results = function(*map(unpack, vectors, examples))
        likes.append(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), results))
        return [jax.numpy.asarray(pack(result)) for result in results]

    return native.Direct(call, *map(pack, examples)), likes[0]


class _RecursionSteps:
    def __init__(self, method: recursion.Recursion) -> None:
        start, advance = recursion.begin(method), functools.partial(recursion.advance, method)
        self._advance, (_, self._result) = _packed(advance, start, _NO_SAMPLE)
        self._memory = pack(start)

    def __call__(self, sample: np.ndarray) -> Estimate:
        memory, result = self._advance(self._memory, sample)
        if not np.isfinite(result).all():
            raise FloatingPointError
        self._memory = memory
        return unpack(result, self._result)


class _BachmannSteps:
    def __init__(self, method: bachmann.Bachmann) -> None:
        start, read = bachmann.begin(), functools.partial(bachmann.prepare, method)
        self._prepare, (_, self._row) = _packed(read, start, _NO_SAMPLE)
        self._stream = est.Stream(
            *bachmann.problem(method, identity().wxyz), dtype=np.float64, watch=False
        )
        self._stream.step(0.0, {}, self._row[1])
        self._state = (pack(start), 0.0, identity().wxyz)

    def __call__(self, sample: np.ndarray) -> Estimate:
        memory, clock, last = self._state
        (memory, row), clock = self._prepare(memory, sample), clock + sample[0]
        quat = near(self._stream.step(clock, *unpack(row, self._row)).mean.wxyz, last)
        self._state = (memory, clock, quat)
        return Estimate(quat)


class _StrapdownSteps:
    """The stream takes a row only at the end of each block."""

    def __init__(self, model: StrapdownModel, gyr_range: float) -> None:
        integrator, progress = prepare.Integrator.start(), Progress.start()
        self._integrate, (_, track, _) = _packed(
            lambda last, sample: prepare.advance(last, sample, np.False_, np.array(gyr_range)),
            integrator,
            _NO_SAMPLE,
        )
        self._closes = int(np.argmax(pack(track._replace(closes=np.True_))))
        self._stream = est.Stream(
            model, FILTER, u=prepare.NOTHING.block, dtype=np.float64, watch=False
        )
        self._anchor, _ = _packed(
            lambda belief, row: (anchor(model, belief[0], belief[1], row.block),),
            (NO_STATE, np.eye(est.tangent_size(NO_STATE))),
            prepare.NOTHING,
        )
        self._follow, (_, self._result) = _packed(
            lambda last, at, track, one: follow(timing(model), last, at, track, one.dt, one.acc),
            progress,
            NO_ANCHOR,
            track,
            _NO_SAMPLE,
        )
        self._clock = 0.0
        self._state = (pack(integrator), self._filter(pack(prepare.NOTHING)), pack(progress))

    def _filter(self, packed: np.ndarray) -> np.ndarray:
        row = unpack(packed, prepare.NOTHING)
        clock = self._clock + float(row.block.duration)
        run = self._stream.step(clock, row.measurements(), row.block)
        self._clock = clock
        return self._anchor(pack((run.mean, run.cov)), packed)[0]

    def __call__(self, sample: np.ndarray) -> Estimate:
        integrator, at, progress = self._state
        integrator, track, row = self._integrate(integrator, sample)
        if not np.isfinite(track).all():
            raise FloatingPointError
        at = self._filter(row) if track[self._closes] else at
        progress, result = self._follow(progress, at, track, sample)
        self._state = (integrator, at, progress)
        return unpack(result, self._result)


class Tracker:
    """Live orientation, in constant memory and with the numbers of `estimate(..., causal=True)`.

    Making one compiles it, so that no sample has to wait. A sample that raises changes nothing,
    and can be skipped. Units are as for `estimate`, but are not checked.
    """

    def __init__(
        self,
        method: Method | str = "default",
        *,
        gyr_range: float | None = None,
        cost: est.Cost | None = None,
    ) -> None:
        method = configured(method, gyr_range, cost)
        self._last: float | None = None
        self._steps: Steps
        with float64():
            if isinstance(method, StrapdownModel):
                self._steps = _StrapdownSteps(method, gyr_range or 0.0)
            elif bachmann.is_fixed_gain(method):
                self._steps = _BachmannSteps(method)
            else:
                self._steps = _RecursionSteps(method)

    def step(
        self, t: float, gyr: ArrayLike | None, acc: ArrayLike | None, mag: ArrayLike | None = None
    ) -> Estimate:
        """Take in the sample at `t` seconds. A sensor that is None or NaN is not measured."""
        t, sample = float(t), np.full(10, np.nan)
        sample[0] = 0.0 if self._last is None else t - self._last
        if not (math.isfinite(t) and sample[0] >= 0):
            raise ValueError(f"time runs backward, or is not finite: from {self._last} to {t}")
        for start, name, values in ((1, "gyr", gyr), (4, "acc", acc), (7, "mag", mag)):
            if values is not None:
                if np.shape(values) != (3,):
                    raise ValueError(f"{name} has shape {np.shape(values)}, but needs (3,)")
                sample[start : start + 3] = values
        try:
            result = self._steps(sample)
        except FloatingPointError:
            raise_failure(est.Cause.NOT_FINITE, t)
        except est.EstimationError as error:
            raise_failure(error.result.status.code, t)
        self._last = t
        return result
