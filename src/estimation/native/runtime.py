"""Compile a kernel for this processor, and register it with XLA as a foreign function."""

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
from pathlib import Path
from typing import Any

import jax

from . import health, symbols
from .handler import REFUSALS, handler_text

MAX_THREADS = 64
PREFIX = "native_loop_"

_lock = threading.RLock()
# XLA cannot unregister a target, so the code behind one lives as long as the process.
_offered: list[Any] = []
_engines: dict[str, Any] = {}
_cache_folder: Path | None = None


def set_cache_folder(folder: str | os.PathLike[str] | None) -> None:
    """Keep machine code in `folder` for later processes; None, the default, keeps none.

    The files are run as code, so the folder must be writable by you alone. A damaged file is
    compiled again.
    """
    global _cache_folder
    _cache_folder = None if folder is None else Path(folder)


def available_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


@functools.cache
def _llvm() -> Any:
    """Imported late, since a system without a working llvmlite must still run `lax.scan`."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def processor() -> tuple[str, str]:
    """The name and the features of the processor."""
    return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()


def host() -> tuple[str, str]:
    """`processor()`, or blanks where LLVM cannot tell; no kernel is made there."""
    try:
        return processor()
    except Exception:
        return "", ""


def vector_bytes() -> int:
    return 64 if "+avx512f" in processor()[1] else 32


def register(kernel: str, optimise: bool) -> str:
    """Compile the text of a `@run` function, once, and return its name as an FFI target."""
    text = kernel + handler_text()
    identity = repr((processor(), _llvm().llvm_version_info, optimise)) + text
    name = PREFIX + hashlib.sha256(identity.encode()).hexdigest()[:32]
    if not register_stored(name):
        with _lock:
            if name not in _engines:
                code = _machine_code(text, optimise)
                _link(name, code)
                if _cache_folder:
                    write_checked(_cache_folder / name, code)
    return name


def register_stored(name: str) -> bool:
    """Whether a kernel is registered, after looking for it in the cache if need be."""
    if health.obstacle():
        return False
    with _lock:
        if name not in _engines and _cache_folder and (code := read_checked(_cache_folder / name)):
            # The kernel is then compiled again, which tells of any failure that remains.
            with contextlib.suppress(Exception):
                _link(name, code)
        return name in _engines


def _link(name: str, code: bytes) -> None:
    llvm = _llvm()
    for symbol in sorted(symbols.undefined(code)):
        llvm.add_symbol(symbol, symbols.address(symbol))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(optimise=False))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address("handler")):
        raise LookupError("the linked kernel has no entry point")
    # Until the backend exists, XLA only queues a handler; a refusal would then break the backend.
    jax.local_devices(backend="cpu")
    _offered.append(engine)
    capsule = jax.ffi.pycapsule(ctypes.c_void_p(address))
    try:
        jax.ffi.register_ffi_target(name, capsule, platform="cpu")
    finally:
        # The handler's own reason says more than XLA's.
        check_calls()
    _engines[name] = engine


def check_calls() -> None:
    """Raise if a handler has turned away a call from XLA."""
    for engine in _offered:
        if why := ctypes.c_int32.from_address(engine.get_global_value_address("refused")).value:
            raise RuntimeError(REFUSALS[why])


def entry_point(name: str) -> Any:
    """A registered kernel, as a C function of the parts of XLA's call frame that it reads."""
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_engines[name].get_function_address("execute"))


def _target_machine(optimise: bool) -> Any:
    (cpu, features), llvm = processor(), _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=int(optimise), jit=True)


def _machine_code(text: str, optimise: bool) -> bytes:
    # The graph is already folded and shared, so LLVM's optimiser is skipped: only code generation.
    machine, module = _target_machine(optimise), _llvm().parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


def read_checked(path: Path) -> bytes | None:
    """What `write_checked` stored, or None if the file is missing, cut short or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def write_checked(path: Path, content: bytes) -> None:
    """A cache that cannot be written is no reason to fail."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(content).digest() + content)
