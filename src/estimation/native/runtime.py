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
import llvmlite
import llvmlite.binding as llvm

MAX_THREADS = 64
PREFIX = "native_loop_"

# XLA first calls a handler with a metadata extension, to ask which FFI version it speaks. After
# that, each call shares out the blocks of lanes: threads claim `grain` blocks at a time.
_HANDLER = """
define internal ptr @work(ptr %job) nounwind {
entry:
  %frame = load ptr, ptr %job
  %claimed = getelementptr i8, ptr %job, i64 8
  %blocks = call i64 @size(ptr %frame, i64 0)
  %grain = call i64 @size(ptr %frame, i64 2)
  br label %claim
claim:
  %first = atomicrmw add ptr %claimed, i64 %grain monotonic
  %end = add i64 %first, %grain
  br label %check
check:
  %block = phi i64 [%first, %claim], [%next, %run]
  %exists = icmp ult i64 %block, %blocks
  br i1 %exists, label %run, label %done
run:
  call void @run(ptr %frame, i64 %block)
  %next = add i64 %block, 1
  %mine = icmp ult i64 %next, %end
  br i1 %mine, label %check, label %claim
done:
  ret ptr null
}

define internal i64 @size(ptr %frame, i64 %index) nounwind {
  %operands.at = getelementptr i8, ptr %frame, i64 72
  %operands = load ptr, ptr %operands.at
  %buffer = load ptr, ptr %operands
  %sizes.at = getelementptr i8, ptr %buffer, i64 24
  %sizes = load ptr, ptr %sizes.at
  %size.at = getelementptr i32, ptr %sizes, i64 %index
  %size = load i32, ptr %size.at
  %wide = zext i32 %size to i64
  ret i64 %wide
}

define ptr @handler(ptr %frame) nounwind {
entry:
  %job = alloca [2 x i64], align 8
  %extension.at = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %execute, label %inspect
inspect:
  %type.at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.at
  %asked = icmp eq i32 %type, 1
  br i1 %asked, label %describe, label %execute
describe:
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr i8, ptr %metadata, i64 24
  store [3 x i32] [i32 0, i32 3, i32 0], ptr %version.at
  ret ptr null
execute:
  store ptr %frame, ptr %job
  %claimed = getelementptr i8, ptr %job, i64 8
  store i64 0, ptr %claimed
  %threads = call i64 @size(ptr %frame, i64 1)
  call void @share(ptr %job, i64 %threads)
  ret ptr null
}
"""

# A thread that fails to start only leaves more blocks for the others.
_WITH_THREADS = """
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)

define internal void @share(ptr %job, i64 %threads) nounwind {
entry:
  %thread = alloca ptr
  %several = icmp ugt i64 %threads, 1
  br i1 %several, label %start, label %alone
start:
  %error = call i32 @pthread_create(ptr %thread, ptr null, ptr @work, ptr %job)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %together, label %alone
together:
  %others = sub i64 %threads, 1
  call void @share(ptr %job, i64 %others)
  %handle = load ptr, ptr %thread
  call i32 @pthread_join(ptr %handle, ptr null)
  ret void
alone:
  call ptr @work(ptr %job)
  ret void
}
"""

_WITHOUT_THREADS = """
define internal void @share(ptr %job, i64 %threads) nounwind {
  call ptr @work(ptr %job)
  ret void
}
"""

_lock = threading.RLock()
# XLA cannot unregister a target, so the code behind one lives as long as the process.
_engines: dict[str, llvm.ExecutionEngine] = {}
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
def host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def vector_bytes() -> int:
    return 64 if "+avx512f" in host()[1] else 32


def register(kernel: str, optimise: bool) -> str:
    """Compile the text of a `@run` function, once, and return its name as an FFI target."""
    text = kernel + _HANDLER + (_WITH_THREADS if os.name == "posix" else _WITHOUT_THREADS)
    identity = repr((host(), llvmlite.__version__, optimise)) + text
    name = PREFIX + hashlib.sha256(identity.encode()).hexdigest()[:32]
    with _lock:
        if not register_stored(name):
            code = _machine_code(text, optimise)
            if _cache_folder:
                write_checked(_cache_folder / name, code)
            _link(name, code)
    return name


def register_stored(name: str) -> bool:
    """Whether a kernel is registered, after looking for it in the cache if need be."""
    with _lock:
        if name not in _engines and _cache_folder and (code := read_checked(_cache_folder / name)):
            _link(name, code)
        return name in _engines


def _link(name: str, code: bytes) -> None:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(optimise=False))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = ctypes.c_void_p(engine.get_function_address("handler"))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(address), platform="cpu")
    _engines[name] = engine


def handler(name: str) -> Any:
    """A registered kernel, as a C function of XLA's call frame."""
    address = _engines[name].get_function_address("handler")
    return ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(address)


def _target_machine(optimise: bool) -> llvm.TargetMachine:
    cpu, features = host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=int(optimise), jit=True)


def _machine_code(text: str, optimise: bool) -> bytes:
    # The graph is already folded and shared, so LLVM's optimiser is skipped: only code generation.
    machine, module = _target_machine(optimise), llvm.parse_assembly(text)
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
