"""Take up a study's folder, keeping only the trials that the study would give again."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import store
from .chunks import Chunk, Outcomes, Picks, split
from .trials import NOT_RUN, Trials
from .workers import Finished

# Trials to run again under each condition, and of each chunk that has no seal.
_PROBES, _PROBES_PER_UNSEALED_CHUNK = 5, 2
# Relative differences that another chunk size or processor may cause.
_ROUNDING = {"float64": 1e-6, "float32": 1e-3}

Run = Callable[[list[Any]], Finished[Any]]


def resume(folder: Path, header: store.Header, run: Run, size: int) -> tuple[Trials, store.Header]:
    """The trials so far, and the header under which to store more. Refuses another study's."""
    old = store.claim(folder, header)
    stored, chunks, unsealed = Trials(old.description), [], []
    for chunk, outcomes, is_sealed in store.read_chunks(folder, old):
        stored._add(chunk, outcomes)
        chunks.append(chunk)
        if not is_sealed:
            unsealed.append(chunk)

    if old.code not in (None, header.code):
        return _run_all_again(folder, header, stored, chunks, run, size), header
    for chunk in _probe(folder, stored, unsealed, run, size):
        store.chunk_path(folder, chunk).unlink(missing_ok=True)
        stored._forget(chunk)
    # The bound is no part of any trial, so it may change by itself.
    if old.description.get("bounds") != header.description.get("bounds"):
        old = old._replace(description=header.description)
        stored.description = header.description
        store.write_header(folder / "study.json", old)
    return stored, old


def _run_all_again(
    folder: Path, header: store.Header, stored: Trials, chunks: list[Chunk], run: Run, size: int
) -> Trials:
    """A change of code may show in a single trial. The folder is untouched unless none differs."""
    fresh, finished = Trials(header.description), []
    for chunk, outcomes in run(split(stored.status[:, 0] != NOT_RUN, size)):
        for (estimator, name), agrees in _agreement(stored, chunk, outcomes).items():
            if not agrees.all():
                raise store.refusal(folder, f"{estimator!r} now gives another {name}")
        fresh._add(chunk, outcomes)
        finished.append((chunk, outcomes))
    store.write_header(folder / "study.json", header)
    for chunk in chunks:
        store.chunk_path(folder, chunk).unlink(missing_ok=True)
    for chunk, outcomes in finished:
        store.write_chunk(folder, chunk, header, outcomes)
    return fresh


def _probe(folder: Path, stored: Trials, unsealed: list[Chunk], run: Run, size: int) -> list[Chunk]:
    """No digest covers all that code may read, so some trials are run again in any case.

    Gives the unsealed chunks that hold other trials than their names say.
    """
    picks = []
    for condition, status in enumerate(stored.status[:, 0]):
        trials = set(_spread(np.flatnonzero(status != NOT_RUN), _PROBES))
        for chunk in unsealed:
            if chunk.condition == condition:
                trials.update(_spread(chunk.trials, _PROBES_PER_UNSEALED_CHUNK))
        ordered = sorted(trials)
        picks += [Picks(condition, ordered[i : i + size]) for i in range(0, len(ordered), size)]

    votes: dict[tuple[int, str, str], list[bool]] = {}
    odd = set()
    for part, outcomes in run(picks):
        for (estimator, name), agrees in _agreement(stored, part, outcomes).items():
            votes.setdefault((part.condition, estimator, name), []).extend(agrees)
            odd |= {(part.condition, trial) for trial in np.array(part.trials)[~agrees].tolist()}
    for (_, estimator, name), agreed in votes.items():
        # A chaotic trial may magnify rounding, so only most of them must agree.
        if np.mean(agreed) < 0.5:
            raise store.refusal(folder, f"{estimator!r} now gives another {name}")
    return [c for c in unsealed if any(i == c.condition and t in c.trials for i, t in odd)]


def _spread(trials: Sequence[int] | np.ndarray, count: int) -> Iterable[int]:
    places = np.linspace(0, len(trials) - 1, min(count, len(trials)))
    return (int(trials[round(place)]) for place in places)


def _agreement(
    stored: Trials, part: Chunk | Picks, outcomes: Outcomes
) -> dict[tuple[str, str], np.ndarray]:
    """For each estimator and metric, which trials are as stored. An absent metric is NaN."""
    tolerance, agreement = _ROUNDING[stored.description["dtype"]], {}
    columns, absent = stored.metrics | {"status": stored.status}, np.full(len(part.trials), np.nan)
    for number, estimator in enumerate(stored.estimators):
        for name in columns | outcomes[estimator]:
            old = columns[name][part.condition, number, part.trials] if name in columns else absent
            new = outcomes[estimator].get(name, absent)
            agreement[estimator, name] = np.isclose(new, old, tolerance, 0, equal_nan=True)
    return agreement
