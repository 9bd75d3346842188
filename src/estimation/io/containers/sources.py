"""Opens any source as tables: one for each file, sheet, topic or group of arrays in it."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from .. import limits
from ..sheet import Sheet, listing
from ..text.delimited import read_delimited
from . import bags, binary, refused, ulog

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".gcsv")
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


class Source(NamedTuple):
    name: str
    parts: dict[str, Sheet]  # by the name of the file, sheet or topic, which may be blank
    files: list[Path]
    is_folder: bool = False
    assumptions: tuple[str, ...] = ()


def open_source(source: Any, *, encoding: str | None = None, decimal: str | None = None) -> Source:
    options = {"encoding": encoding, "decimal": decimal}
    if isinstance(source, Sheet):
        return Source(source.source, {"": source}, [])
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return _open_files(listing(map(str, source), 3), [Path(p) for p in source], options, True)
    if isinstance(source, str | Path) and str(source) == "-":
        name = "standard input"
        return Source(name, _read_stream(sys.stdin.buffer, name, options), [])
    if hasattr(type(source), "read"):
        return Source("the stream", _read_stream(source, "the stream", options), [])
    if not isinstance(source, str | os.PathLike):
        return Source("the data", binary.from_python(source), [])
    path = Path(source)
    if bags.is_bag(path):
        return Source(str(path), bags.inertial_tables(path), [path])
    if path.is_dir():
        files = _nearest_text_files(path)
        for other in () if files else itertools.islice(path.iterdir(), limits.FOLDER_FILES):
            refused.check_format(other, b"")
        return _open_files(str(path), files, options, False)
    return _open_file(path, options)


def _is_text_file(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(_TEXT_SUFFIXES) and not name.startswith(".")


def _nearest_text_files(folder: Path) -> list[Path]:
    """Those in the folder, or else on the first level below it that has any."""
    for pattern in ("*", "*/*", "*/*/*"):
        found = (p for p in folder.glob(pattern) if _is_text_file(p.name) and p.is_file())
        if files := list(itertools.islice(found, limits.FOLDER_FILES + 1)):
            return sorted(files)
    return []


def _stem(name: str) -> str:
    return re.sub(r"(\.[a-z]\w{1,6})?(\.gz|\.bz2|\.xz)?$", "", name, count=1, flags=re.I)


def _read_stream(stream: IO[Any], name: str, options: dict[str, Any]) -> dict[str, Sheet]:
    content = bytearray()
    while chunk := stream.read(2**24):
        content += chunk.encode() if isinstance(chunk, str) else chunk
        limits.check_size(name, len(content), limits.FILE_BYTES)
    return read_delimited(io.BytesIO(content), name, **options)


def _open_file(path: Path, options: dict[str, Any]) -> Source:
    with path.open("rb") as file:
        limits.check_size(path, path.stat().st_size, limits.FILE_BYTES)
        if not file.seekable():
            return Source(str(path), _read_stream(file, str(path), options), [])
        head = file.read(1024)
    refused.check_format(path, head)
    if head.startswith(b"PK\x03\x04"):
        return _open_archive(path, options)
    if head.startswith(b"\x93NUMPY"):
        parts = binary.read_numpy(path)
    elif b"\x89HDF" in (head[:4], head[512:516]):  # MATLAB 7.3 puts its own header first
        parts = binary.read_hdf5(path)
    elif head.startswith(b"MATLAB 5") or path.suffix.lower() == ".mat":
        parts = binary.read_matlab(path)
    elif head.startswith(b"ULog\x01"):
        parts = ulog.read_ulog(path)
    elif head.startswith(b"PAR1"):
        parts = binary.read_parquet(path)
    elif path.suffix.lower() in (".json", ".jsonl", ".ndjson") or re.match(rb'[\s\[]*{\s*"', head):
        parts = binary.read_json(path)
    else:
        opener = next((o for mark, o in _COMPRESSED.items() if head.startswith(mark)), open)
        with binary.unreadable_as(path, "text file"), opener(path, "rb") as file:
            tables = read_delimited(file, str(path), **options)
        parts = {kind or _stem(path.name): table for kind, table in tables.items()}
    return Source(str(path), parts, [path])


def _open_archive(path: Path, options: dict[str, Any]) -> Source:
    with binary.unreadable_as(path, "zip archive"):
        archive = zipfile.ZipFile(path)
    with archive:
        binary.check_archive(path, archive)
        members = archive.namelist()
        if "xl/workbook.xml" in members:
            return Source(str(path), binary.read_workbook(path, options["decimal"]), [path])
        if any(member.endswith(".npy") for member in members):
            return Source(str(path), binary.read_numpy(path), [path])

        def read(member: str) -> dict[str, Sheet]:
            with binary.unreadable_as(path, "zip archive"), archive.open(member) as file:
                tables = read_delimited(file, f"{path}/{member}", **options)
            nested = sum(PurePosixPath(m).name == PurePosixPath(member).name for m in members) > 1
            stem = _stem(member if nested else PurePosixPath(member).name)
            return {f"{stem} {kind}".strip(): table for kind, table in tables.items()}

        texts = sorted(m for m in members if _is_text_file(PurePosixPath(m).name))
        return _gather(str(path), texts, read, False)._replace(files=[path])


def _open_files(name: str, files: list[Path], options: dict[str, Any], strict: bool) -> Source:
    def read(path: Path) -> dict[str, Sheet]:
        stem = _stem(path.name)
        prefix = f"{path.parent.name}/" if sum(f.name == path.name for f in files) > 1 else ""
        parts = _open_file(path, options).parts
        return {prefix + (stem if key == stem else f"{stem} {key}"): t for key, t in parts.items()}

    return _gather(name, files, read, strict)._replace(files=files)


def _gather(
    name: str, members: Iterable[Any], read: Callable[[Any], dict[str, Sheet]], strict: bool
) -> Source:
    members = list(members)
    if len(members) > limits.FOLDER_FILES:
        raise ValueError(f"{name} has more than the limit of {limits.FOLDER_FILES:,} files")
    parts: dict[str, Sheet] = {}
    notes = []
    for member in members:
        try:
            parts |= read(member)
        except ValueError as error:
            if strict:
                raise
            notes.append(f"skipped a file: {error}")
    if not parts:
        raise ValueError(f"{name} holds no readable CSV files{'; ' + notes[0] if notes else ''}")
    return Source(name, parts, [], True, tuple(notes))
