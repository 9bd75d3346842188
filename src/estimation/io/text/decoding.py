"""The one place where bytes become text."""

import codecs
import re
from pathlib import Path

from .. import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
LEGACY = "cp1252"


def detect_encoding(head: bytes, name: object, given: str | None = None) -> str:
    """Return the encoding of a file that starts with `head`: `LEGACY` if it is not Unicode."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise ValueError(f"unknown encoding {given!r}; try utf-8 or cp1252") from None
        return given
    start = head[:4096].rstrip(b"\0")  # loggers that lose power leave a tail of zeros
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    # Some programs pad the fields of a text header with zeros.
    if even + odd > len(start) / 100 and (_CONTROL.search(start) or b"\n" not in start):
        raise ValueError(f"{name} is a binary file of an unknown kind; export it as CSV")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"


def read_small_text(path: Path, limit: int) -> tuple[str, str]:
    """Return the text of a config or document, with Unix line ends, and its encoding."""
    with path.open("rb") as file:
        raw = file.read(limit + 1)
    limits.check_size(path, len(raw), limit)
    encoding = detect_encoding(raw, path)
    try:
        # Another code page may use bytes that the guessed one lacks, if only in a comment.
        text = raw.decode(encoding, "replace" if encoding == LEGACY else "strict")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not valid {encoding} text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a"), encoding
