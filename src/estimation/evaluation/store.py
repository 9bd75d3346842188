"""A study's folder: what was asked in study.json, and one file for each finished chunk.

From version 2, study.json has a digest of the study's code, and a chunk ends with a seal: a digest
of its bytes, its name and its study. A folder keeps the version that it was started with.
"""

import contextlib
import hashlib
import io
import json
import re
import secrets
import shutil
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io import load_document, open_output, save_document
from .chunks import Chunk, Outcomes

FORMAT = "estimation.monte-carlo"
# What must stay the same for chunks to belong together.
_IDENTITY = ("seed", "trials", "conditions", "estimators", "dtype", "config")
_SEAL_BYTES = 64
# The record that ends a zip file: its signature, and among other fields the number of members.
_ZIP_END = struct.Struct("<4s6xH10x")


class Header(NamedTuple):
    """What study.json holds. A folder of version 1 has no `code`."""

    description: dict[str, Any]
    code: str | None


class StoredChunk(NamedTuple):
    chunk: Chunk
    outcomes: Outcomes
    is_sealed: bool


def read_header(folder: Path) -> Header:
    document = load_document(folder / "study.json", format=FORMAT, version=2)
    needed = (*_IDENTITY, "versions", *(["code"] if document["version"] > 1 else []))
    if missing := [key for key in needed if key not in document]:
        raise ValueError(f"{folder / 'study.json'} is damaged: it has no {missing[0]!r}")
    description = {k: v for k, v in document.items() if k not in ("format", "version", "code")}
    return Header(description, document.get("code"))


def write_header(path: Path, header: Header) -> None:
    code = {} if header.code is None else {"code": header.code}
    save_document(path, header.description | code, format=FORMAT, version=2 if code else 1)


def claim(folder: Path, header: Header) -> Header:
    """Start a folder for this study, or check that it already belongs to it. Gives its header."""
    # In this order, since a rival writes its chunks after study.json.
    has_chunks = any((folder / "chunks").glob("*.npz"))
    if not (folder / "study.json").exists():
        if has_chunks:
            raise ValueError(f"{folder} holds chunks but no study.json; choose another folder")
        _publish_first(folder, header)
    stored = read_header(folder)
    for key in _IDENTITY:
        old, new = stored.description[key], header.description[key]
        if old != new:
            raise refusal(folder, f"its {key} changed from {old!r} to {new!r}")
    return stored


def _publish_first(folder: Path, header: Header) -> None:
    """Make study.json, whole, from the header of just one of the processes that try at once.

    A directory cannot be renamed over one that holds a file, which picks the winner without hard
    links or locks. Anyone may then move the winner's file into place, so a crash blocks nobody.
    """
    name = secrets.token_hex(8)
    offer, chosen, target = folder / f".offer-{name}", folder / ".chosen", folder / "study.json"
    failure = None
    try:
        write_header(offer / f"{name}.json", header)
        with contextlib.suppress(OSError):
            chosen.rmdir()
        try:
            offer.rename(chosen)
        except OSError as error:
            failure = error
        with contextlib.suppress(FileNotFoundError):
            # A file that was listed before study.json existed can only be the first winner's.
            for file in list(chosen.iterdir()):
                if target.exists():
                    file.unlink()
                else:
                    file.replace(target)
        with contextlib.suppress(OSError):
            chosen.rmdir()
    finally:
        shutil.rmtree(offer, ignore_errors=True)
    if failure and not target.exists():
        raise failure


def refusal(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"{folder} holds another study: {reason}. Choose another folder, or delete it"
    )


def chunk_path(folder: Path, chunk: Chunk) -> Path:
    return folder / "chunks" / "{}_{}_{}.npz".format(*chunk)


def _seal(header: Header, chunk: Chunk, content: bytes) -> bytes:
    owner = [[header.description[key] for key in _IDENTITY], header.code, chunk]
    return hashlib.sha256(json.dumps(owner, sort_keys=True).encode() + content).hexdigest().encode()


def write_chunk(folder: Path, chunk: Chunk, header: Header, outcomes: Outcomes) -> None:
    arrays: dict[str, Any] = {
        f"{number}:{name}": values
        for number, estimator in enumerate(header.description["estimators"])
        for name, values in outcomes[estimator].items()
    }
    np.savez(archive := io.BytesIO(), **arrays)
    with open_output(chunk_path(folder, chunk)) as file:
        file.write(archive.getvalue() + _seal(header, chunk, archive.getvalue()))


def read_chunks(folder: Path, header: Header) -> Iterator[StoredChunk]:
    """A damaged or foreign chunk is passed over whole, and so runs again."""
    for path in sorted((folder / "chunks").glob("*.npz")):
        if not (match := re.fullmatch(r"(\d+)_(\d+)_(\d+)", path.stem)):
            continue
        chunk = Chunk(*map(int, match.groups()))
        try:
            content = path.read_bytes()
            is_sealed = content[-_SEAL_BYTES:] == _seal(header, chunk, content[:-_SEAL_BYTES])
            if not (is_sealed or (header.code is None and _is_whole_archive(content))):
                continue
            outcomes = _outcomes(content, chunk, header.description)
        except MemoryError:
            raise
        # Damage can make zipfile and NumPy raise almost anything.
        except Exception:
            continue
        yield StoredChunk(chunk, outcomes, is_sealed)


def _is_whole_archive(content: bytes) -> bool:
    signature, members = _ZIP_END.unpack(content[-_ZIP_END.size :])
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        is_complete = signature == b"PK\x05\x06" and len(archive.namelist()) == members
        return is_complete and archive.testzip() is None


def _outcomes(content: bytes, chunk: Chunk, description: dict[str, Any]) -> Outcomes:
    """Raises unless the archive has a value for each of the chunk's trials."""
    estimators = description["estimators"]
    outcomes: Outcomes = {estimator: {} for estimator in estimators}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for key, values in arrays.items():
            number, _, name = key.partition(":")
            outcomes[estimators[int(number)]][name] = values
    columns = [values for row in outcomes.values() for values in row.values()]
    if not (
        chunk.condition < len(description["conditions"])
        and chunk.stop <= description["trials"]
        and all("status" in row for row in outcomes.values())
        and all(v.shape == (len(chunk.trials),) and v.dtype.kind in "biufc" for v in columns)
    ):
        raise ValueError("the chunk belongs to another study")
    return outcomes
