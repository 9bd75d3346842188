"""Run a study: in chunks, resumably, on this machine or a cluster."""

import contextlib
import functools
import json
import os
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from . import store
from .chunks import Runner, chunk_size, split
from .code_digest import code_digest
from .resuming import resume
from .study import Study, call
from .trials import NOT_RUN, Trials
from .workers import CHUNKS_PER_DEVICE, Cluster, run_here


def monte_carlo(
    study: Study,
    trials: int,
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    memory: float = 1e9,
    chunk: int | None = None,
    client: Any = None,
    config: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Trials:
    """Run `trials` trials of a study under each of its conditions.

    A trial's random numbers depend only on `seed` and its own number, so neither the chunks nor
    the workers change any result. A trial that fails is kept, with its cause.

    Args:
        out: a folder that takes each chunk as it finishes. A later call resumes from it, and
            refuses it if the study has changed.
        memory: the bytes that the chunks in flight may take, on each device or worker.
        chunk: the number of trials in a chunk, instead of the most that fit in `memory`.
        client: a `distributed.Client`, to run on its cluster.
        config: JSON data to store with the results, and to hold a resumed run to.
        progress: whether to show a bar on a terminal.
    """
    if not isinstance(study, Study):
        raise TypeError(f"monte_carlo needs an est.Study, not {study!r:.60}")
    for name, value, least in (("trials", trials, 1), ("seed", seed, 0), ("chunk", chunk or 1, 1)):
        if not (isinstance(value, int | np.integer) and least <= value < 2**31):
            raise ValueError(
                f"{name} must be a whole number from {least} to 2**31 - 1, not {value!r}"
            )
    x64, folder = jax.config.jax_enable_x64, None if out is None else Path(out)
    size = min(chunk, trials) if chunk else chunk_size(study, trials, memory / CHUNKS_PER_DEVICE)
    runner = Runner(study, int(seed), x64, size)
    run = functools.partial(run_here, runner) if client is None else Cluster(client, runner).run

    description = _describe(study, int(trials), int(seed), x64, config)
    if folder is None:
        result = Trials(description)
    else:
        result, header = resume(folder, store.Header(description, code_digest(study)), run, size)

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    bar = Progress(*columns, console=console, disable=not (progress and console.is_terminal))
    done = result.status[:, 0] != NOT_RUN
    with bar, contextlib.closing(run(split(~done, size))) as finished:  # type: ignore[type-var]
        task = bar.add_task("trials", total=done.size, completed=int(done.sum()))
        for part, outcomes in finished:
            if folder is not None:
                store.write_chunk(folder, part, header, outcomes)
            result._add(part, outcomes)
            bar.advance(task, part.stop - part.start)
    return result


def _describe(
    study: Study, trials: int, seed: int, x64: bool, config: Mapping[str, Any] | None
) -> dict[str, Any]:
    description = {
        "seed": seed,
        "trials": trials,
        "conditions": study.grid(),
        "estimators": list(study.estimators),
        "dtype": "float64" if x64 else "float32",
        "config": dict(config or {}),
        "versions": {name: metadata.version(name) for name in ("estimation", "jax", "numpy")},
    }
    if study.bound is not None:
        traces = (np.trace(call(study.bound, c), axis1=1, axis2=2) for c in study.grid())
        description["bounds"] = [float(np.sqrt(trace.mean())) for trace in traces]
    return json.loads(json.dumps(description))
