"""Any causal method, one sample at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from estimation import native

from . import blockwise as passes
from . import prepare as blocks
from .chunks import flat, pack, unpack
from .expansion import NO_ANCHOR, Progress, follow, timing
from .methods import Method, check_options, with_arrays
from .model import StrapdownModel
from .papers import recursion
from .pipeline import raise_failure
from .result import Estimate
from .strapdown import Sample

_NO_SAMPLE = Sample(np.zeros(()), *np.zeros((3, 3)))


def _packed(function: Callable[..., Any], *examples: PyTree) -> tuple[Callable[..., Any], PyTree]:
    """Compile a function now, between packed vectors; and the shapes of its tuple of results."""
    shapes = []

    def call(*vectors: Array) -> tuple[Array, ...]:
        results = function(*map(unpack, vectors, examples))
        shapes.append(jax.eval_shape(lambda: results))
        return tuple(map(pack, results))

    jitted = jax.jit(lambda *vectors: native.call(lambda: call(*vectors)))
    sizes = (sum(leaf.size for leaf in jax.tree.leaves(example)) for example in examples)
    return jitted.lower(*map(np.zeros, sizes)).compile(), shapes[0]


class _RecursionSteps:
    def __init__(self, method: recursion.Recursion) -> None:
        start = recursion.begin(method)
        self._state = flat(start)
        self._advance, (_, self._result) = _packed(
            lambda memory, sample: recursion.advance(method, memory, sample), start, _NO_SAMPLE
        )

    def __call__(self, t: float, sample: np.ndarray) -> Estimate:
        self._state, result = self._advance(self._state, sample)
        return unpack(np.asarray(result), self._result)


class _StrapdownSteps:
    def __init__(self, model: StrapdownModel, gyr_range: float) -> None:
        integrator, memory = blocks.Integrator.start(), passes.Memory.start(model)
        self._advance, (_, self._track, _) = _packed(
            lambda last, sample: blocks.advance(last, sample, np.False_, np.array(gyr_range)),
            integrator,
            _NO_SAMPLE,
        )

        def filter_one(last: passes.Memory, row: blocks.Row) -> tuple:
            new, filtered = passes.filter_step(model, last, row)
            return new, filtered.anchor, filtered.cause

        def follow_one(last: Any, at: Any, track: Any, sample: Sample) -> tuple[Progress, Estimate]:
            progress, output = follow(timing(model), last, at, track, sample.dt, sample.acc)
            return progress, Estimate(**output._asdict(), clipped=track.clipped)

        self._filter, _ = _packed(filter_one, memory, blocks.NOTHING)
        self._follow, (_, self._result) = _packed(
            follow_one, Progress.start(), NO_ANCHOR, self._track, _NO_SAMPLE
        )
        packed, at, _ = self._filter(flat(memory), flat(blocks.NOTHING))
        self._state = (flat(integrator), packed, at, flat(Progress.start()))

    def __call__(self, t: float, sample: np.ndarray) -> Estimate:
        integrator, memory, at, progress = self._state
        integrator, track, row = self._advance(integrator, sample)
        if unpack(np.asarray(track), self._track).closes:
            memory, at, cause = self._filter(memory, row)
            raise_failure(np.asarray(cause)[0], t)
        progress, result = self._follow(progress, at, track, sample)
        self._state = (integrator, memory, at, progress)
        return unpack(np.asarray(result), self._result)


class Tracker:
    """Live orientation, in constant memory and with the numbers of `estimate(..., causal=True)`.

    Making one compiles it, so that no sample has to wait. A sample that raises changes nothing,
    and can be skipped. Units are as for `estimate`, but are not checked.
    """

    def __init__(self, method: Method | str = "default", *, gyr_range: float | None = None) -> None:
        method = with_arrays(method)
        check_options(method, gyr_range)
        self._last: float | None = None
        self._steps: Callable[[float, np.ndarray], Estimate]
        with jax.enable_x64(True):
            if isinstance(method, StrapdownModel):
                self._steps = _StrapdownSteps(method, gyr_range or 0.0)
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
        with jax.enable_x64(True):
            result = self._steps(t, sample)
        self._last = t
        return result
