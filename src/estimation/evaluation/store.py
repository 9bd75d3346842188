"""A study's folder: what was asked in study.json, and one file for each finished chunk."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..io import load_document, open_output, save_document
from .chunks import Chunk, Outcomes

FORMAT = "estimation.monte-carlo"
# What must stay the same for chunks to belong together.
_IDENTITY = ("seed", "trials", "conditions", "estimators", "dtype", "config")


def read_description(folder: Path) -> dict[str, Any]:
    description = load_document(folder / "study.json", format=FORMAT, version=1)
    if missing := [key for key in (*_IDENTITY, "versions") if key not in description]:
        raise ValueError(f"{folder / 'study.json'} is damaged: it has no {missing[0]!r}")
    return {key: value for key, value in description.items() if key not in ("format", "version")}


def claim(folder: Path, description: dict[str, Any]) -> None:
    """Start a folder for this study, or check that it already belongs to it."""
    if not (folder / "study.json").exists():
        if any((folder / "chunks").glob("*.npz")):
            raise ValueError(f"{folder} holds chunks but no study.json; choose another folder")
        save_document(folder / "study.json", description, format=FORMAT, version=1)
        return
    earlier = read_description(folder)
    for key in _IDENTITY:
        if earlier[key] != description[key]:
            raise refusal(
                folder, f"its {key} changed from {earlier[key]!r} to {description[key]!r}"
            )


def refusal(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"{folder} holds another study: {reason}. Choose another folder, or delete it"
    )


def write_chunk(folder: Path, chunk: Chunk, estimators: list[str], outcomes: Outcomes) -> None:
    arrays: dict[str, Any] = {
        f"{number}:{name}": values
        for number, estimator in enumerate(estimators)
        for name, values in outcomes[estimator].items()
    }
    with open_output(folder / "chunks" / "{}_{}_{}.npz".format(*chunk)) as file:
        np.savez(file, **arrays)


def read_chunks(folder: Path, estimators: list[str]) -> Iterator[tuple[Chunk, Outcomes]]:
    """A damaged chunk is passed over, and so runs again."""
    for path in sorted((folder / "chunks").glob("*.npz")):
        if not (match := re.fullmatch(r"(\d+)_(\d+)_(\d+)", path.stem)):
            continue
        outcomes: Outcomes = {estimator: {} for estimator in estimators}
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                for key, values in arrays.items():
                    number, _, name = key.partition(":")
                    outcomes[estimators[int(number)]][name] = values
        except (zipfile.BadZipFile, ValueError, EOFError, IndexError):
            continue
        yield Chunk(*map(int, match.groups())), outcomes
