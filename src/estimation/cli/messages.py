"""What the command says on standard error. Standard output is kept for results."""

import os
import sys

EXPECTED_ERRORS = (ValueError, OSError, RuntimeError, MemoryError, ImportError)


def wants_traceback() -> bool:
    return os.environ.get("ESTIMATION_TRACEBACK", "") not in ("", "0")


def printable(text: str) -> str:
    """Put `text` on one line, without the control codes that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def note(message: str) -> None:
    """Print one line on standard error: an assumption, a warning or progress."""
    print(printable(message), file=sys.stderr, flush=True)


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; split the recording or use a larger machine"
    return str(error) or type(error).__name__
