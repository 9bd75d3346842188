"""What the command says on standard error. Standard output is kept for results."""

import os
import sys
from typing import TextIO

EXPECTED_ERRORS = (ValueError, OSError, RuntimeError, MemoryError, ImportError)


def wants_traceback() -> bool:
    return os.environ.get("ESTIMATION_TRACEBACK", "") not in ("", "0")


def printable(text: str) -> str:
    """Put `text` on one line, without the control codes that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def note(message: str) -> None:
    """Print one line on standard error: an assumption, a warning or progress."""
    say(printable(message), sys.stderr)


def say(line: str, stream: TextIO) -> None:
    """Print a line. If its reader has gone, as with `| head`, the work goes on in silence."""
    try:
        print(line, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; split the recording or use a larger machine"
    return str(error) or type(error).__name__
