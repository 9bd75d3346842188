"""Lines of text as they arrive, from standard input, UDP or a serial port."""

import contextlib
import re
import socket
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any
from urllib.parse import parse_qs

from . import limits
from .containers.binary import optional_module
from .text.decoding import LEGACY


def is_live(source: object) -> bool:
    """Whether `source` names a live input: "-", "udp:..." or "serial:..."."""
    return str(source) == "-" or str(source).startswith(("udp:", "serial:"))


@contextlib.contextmanager
def open_lines(
    source: Any, encoding: str | None, report: Callable[[str], None]
) -> Iterator[Iterable[str]]:
    raw: Iterable[str | bytes]
    with contextlib.ExitStack() as stack:
        text = str(source) if is_live(source) else ""
        if text == "-":
            raw = _bounded_lines(sys.stdin.buffer) if hasattr(sys.stdin, "buffer") else sys.stdin
        elif text.startswith("udp:"):
            listener = stack.enter_context(_bind(text))
            report("listening on udp:{}:{}".format(*listener.getsockname()))
            raw = (
                line
                for data in iter(lambda: listener.recv(65535), None)
                for line in data.splitlines()
            )
        elif text.startswith("serial:"):
            raw = _bounded_lines(stack.enter_context(_open_serial(text)))
            # The port may open in the middle of a row, which would shift its columns.
            raw = (x for n, x in enumerate(raw) if n or re.search(rb"[a-df-zA-DF-Z]", x))
        elif isinstance(source, str):
            raise ValueError(f"a live source is -, udp:PORT or serial:DEVICE, not {source!r}")
        else:
            raw = source
        decoded = (_decode(line, encoding) if isinstance(line, bytes) else line for line in raw)
        yield (line.lstrip("\ufeff").rstrip("\r\n") + "\n" for line in decoded)


def _decode(line: bytes, encoding: str | None) -> str:
    # Without its mark and zero bytes, UTF-16 of digits and units is single-byte text.
    line = line.removeprefix(b"\xff\xfe").removeprefix(b"\xfe\xff").replace(b"\0", b"")
    try:
        return line.decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        return line.decode(LEGACY, "replace")


def _bounded_lines(file: IO[bytes]) -> Iterator[bytes]:
    while line := file.readline(limits.LINE_CHARACTERS):
        if len(line) == limits.LINE_CHARACTERS:
            while len(rest := file.readline(len(line))) == len(line) and rest[-1:] != b"\n":
                pass
            line = b"(a line above the length limit)"
        yield line


def _bind(address: str) -> socket.socket:
    host, _, port = address.removeprefix("udp:").strip("/").rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"{address} needs a port, as in udp:9000 or udp:127.0.0.1:9000")
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        # Samples queue here while the estimator compiles.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        listener.bind((host or "127.0.0.1", int(port)))
    except OSError as error:
        listener.close()
        raise OSError(f"cannot listen on {address}: {error.strerror}") from None
    return listener


def _open_serial(address: str) -> Any:
    serial = optional_module("serial", "serial ports")
    device, _, query = address.removeprefix("serial:").partition("?")
    settings = parse_qs(query, keep_blank_values=True)
    baud = settings.pop("baud", ["115200"])[-1]
    if settings or not baud.isdecimal():
        raise ValueError(f"{address} should look like serial:/dev/ttyUSB0?baud=115200")
    return serial.Serial(device, int(baud))
