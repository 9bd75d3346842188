"""Atomic writing that never overwrites an input."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

_inputs_of_command: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextlib.contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within this block, no file passed to `protect` can be written."""
    token = _inputs_of_command.set(set())
    try:
        yield
    finally:
        _inputs_of_command.reset(token)


def protect(*paths: PathLike) -> None:
    if (known := _inputs_of_command.get()) is not None:
        known.update(map(Path, paths))


def check_output(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Path:
    """Raise if `path` is a folder or one of `inputs`. Call it before long work, to fail early.

    Under the `estimation` command, the recordings and configs read so far count as inputs too.
    """
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"the output {path} is a folder; give a file name")
    if path.is_file():
        for source in (*inputs, *(_inputs_of_command.get() or ())):
            if os.path.exists(source) and path.samefile(source):
                raise ValueError(f"the output {path} is also an input; choose another name")
    return path


@contextlib.contextmanager
def open_output(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only if the block ends without an error.

    Missing folders are made. A `path` that is one of `inputs` is refused.
    """
    path = check_output(path, inputs=inputs)
    # A pipe, a device or a redirected standard output must not be replaced.
    if (path.exists() and not path.is_file()) or str(path) == "/dev/stdout":
        with _naming(path), path.open("ab") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.touch(exist_ok=False)
    except OSError as error:
        reason = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(error.errno, f"cannot write it ({reason})", str(path)) from None
    try:
        with _naming(path), partial.open("wb") as file:
            if target.exists():
                partial.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A write that fails, as on a full disk, does not say to which file."""
    try:
        yield
    except OSError as error:
        if error.filename is not None or error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write it ({error.strerror})", str(path)) from None


def write_bytes(path: PathLike, content: bytes, *, inputs: Iterable[PathLike] = ()) -> Path:
    """Write `content` atomically, unless `path` is one of `inputs`."""
    with open_output(path, inputs=inputs) as file:
        file.write(content)
    return Path(path)


def write_text(path: PathLike, text: str, *, inputs: Iterable[PathLike] = ()) -> Path:
    """Write `text` as UTF-8 atomically, unless `path` is one of `inputs`."""
    return write_bytes(path, text.encode(errors="replace"), inputs=inputs)
