"""Find every function that a kernel calls, before it is linked.

LLVM's linker ends the process, or leaves a null address, when a symbol is missing. The names are
read from the object code, since code generation adds calls of its own: `sincos`, `floor` on older
processors, `memcpy`, and the stack probes of macOS and Windows.
"""

import contextlib
import ctypes
import functools
import struct
import sys
from collections.abc import Iterator

_LIBRARIES = {
    "darwin": ("/usr/lib/libSystem.B.dylib",),
    "win32": ("ucrtbase", "vcruntime140", "ntdll", "kernel32"),
}
# None is the process itself, which holds all of the C library where that is not glibc.
_UNIX_LIBRARIES = (None, "libm.so.6", "libpthread.so.0", "libgcc_s.so.1")
_MADE_BY_THE_LINKER = {"", "_GLOBAL_OFFSET_TABLE_"}

_ELF, _ELF_SYMBOL_TABLE = b"\x7fELF\x02\x01", 2
_MACH_O, _MACH_O_SYMBOL_TABLE, _MACH_O_UNDEFINED = b"\xcf\xfa\xed\xfe", 2, 1


def _text(code: bytes, start: int) -> str:
    return code[start : code.index(b"\0", start)].decode()


def _undefined_in_elf(code: bytes) -> Iterator[str]:
    table, header_size, count = struct.unpack_from("<40xQ10xHH", code)
    sections = [
        struct.unpack_from("<4xI16xQQI", code, table + i * header_size) for i in range(count)
    ]
    for kind, start, size, names in sections:
        if kind == _ELF_SYMBOL_TABLE:
            for name, section in struct.iter_unpack("<I2xH16x", code[start : start + size]):
                if not section:
                    yield _text(code, sections[names][1] + name)


def _undefined_in_mach_o(code: bytes) -> Iterator[str]:
    header, symbol = struct.Struct("<16xI12x"), struct.Struct("<IB11x")
    (commands,), at = header.unpack_from(code), header.size
    for _ in range(commands):
        kind, size = struct.unpack_from("<II", code, at)
        if kind == _MACH_O_SYMBOL_TABLE:
            start, count, names = struct.unpack_from("<8xIII", code, at)
            for name, flags in symbol.iter_unpack(code[start : start + count * symbol.size]):
                if flags == _MACH_O_UNDEFINED:
                    # C names get a leading underscore there.
                    yield _text(code, names + name).removeprefix("_")
        at += size


def undefined(code: bytes) -> set[str]:
    """The C names that an object file needs. llvmlite's are in the ELF format on Windows too."""
    if not code.startswith((_ELF, _MACH_O)):
        raise ValueError("the machine code is neither 64-bit ELF nor Mach-O")
    names = _undefined_in_elf(code) if code.startswith(_ELF) else _undefined_in_mach_o(code)
    return set(names) - _MADE_BY_THE_LINKER


@functools.cache
def _libraries() -> list[ctypes.CDLL]:
    libraries = []
    for name in _LIBRARIES.get(sys.platform, _UNIX_LIBRARIES):
        with contextlib.suppress(OSError):
            libraries.append(ctypes.CDLL(name))
    return libraries


def address(name: str) -> int:
    for library in _libraries():
        with contextlib.suppress(AttributeError):
            if found := ctypes.cast(library[name], ctypes.c_void_p).value:
                return found
    raise LookupError(f"the system's C libraries lack the function {name!r}")
