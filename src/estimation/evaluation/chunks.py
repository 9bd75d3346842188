"""Run a range of trials at once."""

import contextlib
import math
import re
import threading
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxprs_in_params
from jax.interpreters import partial_eval as pe
from jaxtyping import Bool

from .study import Study, outcome, trial_key

# {estimator: {metric or "status": one value per trial}}
Outcomes = dict[str, dict[str, np.ndarray]]
_LARGEST_CHUNK, _UNVECTORISED_CHUNK = 4096, 8
# On a CPU these wait on XLA's thread pool from inside it, so that two at once can deadlock.
_WAITS_ON_THE_POOL = re.compile(r'lapack_.*num_batch_dims = "[1-9]|stablehlo\.fft')
_one_at_a_time = threading.Lock()


class Chunk(NamedTuple):
    condition: int
    start: int
    stop: int

    @property
    def trials(self) -> range:
        return range(self.start, self.stop)


class Picks(NamedTuple):
    """Any trials of one condition, which run like a chunk."""

    condition: int
    trials: list[int]


def split(wanted: Bool[np.ndarray, "conditions trials"], size: int) -> list[Chunk]:
    """Chunks of up to `size` trials that cover the wanted ones."""
    chunks = []
    for condition, row in enumerate(wanted):
        edges = np.flatnonzero(np.diff(row, prepend=False, append=False)).tolist()
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            chunks += [Chunk(condition, i, min(i + size, stop)) for i in range(start, stop, size)]
    return chunks


class Runner:
    """A study, ready to run chunks of up to `size` trials, here or on a worker."""

    def __init__(self, study: Study, seed: int, x64: bool, size: int) -> None:
        self.study, self.seed, self.x64, self.size = study, seed, x64, size
        self._grid = study.grid()
        self._batch: Any = eqx.filter_jit(
            lambda keys, condition: jax.vmap(lambda key: outcome(study, key, condition))(keys)
        )
        self._needs_turns: dict[str, bool] = {}
        self._keys = jax.jit(jax.vmap(lambda trial: trial_key(seed, trial)))

    def __reduce__(self) -> tuple[type, tuple]:
        return Runner, (self.study, self.seed, self.x64, self.size)

    def __call__(self, chunk: Chunk | Picks, device: Any = None) -> Outcomes:
        condition, count = self._grid[chunk.condition], len(chunk.trials)
        # These settings belong to a thread, so each chunk brings its own.
        with jax.enable_x64(self.x64), jax.default_device(device):
            if not self.study.vectorised:
                keys = (trial_key(self.seed, trial) for trial in chunk.trials)
                return _stack([outcome(self.study, key, condition) for key in keys])
            # A short chunk repeats its last trial, so that all share one compiled function.
            trials = np.pad(np.array(chunk.trials, np.uint32), (0, self.size - count), "edge")
            arguments, variant = (self._keys(trials), _traced(condition)), _variant(condition)
            if variant not in self._needs_turns:
                program = self._batch.lower(*arguments).as_text()
                self._needs_turns[variant] = bool(_WAITS_ON_THE_POOL.search(program))
            with _one_at_a_time if self._needs_turns[variant] else contextlib.nullcontext():
                return jax.tree.map(lambda x: np.asarray(x)[:count], self._batch(*arguments))


def _variant(condition: dict[str, Any]) -> str:
    """Conditions of one variant share their compiled code."""
    return repr([value for value in condition.values() if not isinstance(value, float)])


def _traced(condition: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(v) if isinstance(v, float) else v for name, v in condition.items()}


def _stack(trials: list[dict[str, dict[str, Any]]]) -> Outcomes:
    """A trial that raised has no metrics; they are NaN."""
    return {
        estimator: {
            name: np.array([trial[estimator].get(name, np.nan) for trial in trials])
            for name in {name: None for trial in trials for name in trial[estimator]}
        }
        for estimator in trials[0]
    }


def _bytes(jaxpr: Any) -> int:
    """The size of all the values together, which is more than are ever alive at once."""
    values = (var.aval for eqn in jaxpr.eqns for var in eqn.outvars if hasattr(var.aval, "shape"))
    inner = (inner for eqn in jaxpr.eqns for inner in jaxprs_in_params(eqn.params))
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in values) + sum(map(_bytes, inner))


def trial_programs(study: Study) -> list[ClosedJaxpr]:
    """One trial of a vectorised study, traced for each variant of its conditions."""
    variants = {_variant(condition): condition for condition in study.grid()}
    trace = eqx.filter_make_jaxpr(lambda key, condition: outcome(study, key, condition))
    return [trace(trial_key(0, 0), _traced(condition))[0] for condition in variants.values()]


def chunk_size(study: Study, trials: int, memory: float) -> int:
    """The most trials that fit in `memory` bytes, under the most demanding condition."""
    if not study.vectorised:
        return min(trials, _UNVECTORISED_CHUNK)
    needed = 1
    for jaxpr in (program.jaxpr for program in trial_programs(study)):
        needed = max(needed, _bytes(pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]))
    if needed > memory:
        raise ValueError(f"one trial may need {needed / 1e6:.3g} MB; allow the study more memory")
    size = min(int(memory // needed), _LARGEST_CHUNK)
    return min(trials, size if size < 8 else size // 8 * 8)
