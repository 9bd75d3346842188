"""Compiled functions that outlive the process.

Machine code is kept by its content, whoever wrote the function. A trace is kept only for a call
made of the package's own code, since only then is it known what the trace depends on.
"""

import contextlib
import functools
import hashlib
import inspect
import json
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import find_top_trace

from ..native import runtime
from ..native.api import is_allowed
from . import fingerprints
from .outlines import NoOutline, fill, outline

F = TypeVar("F", bound=Callable[..., Any])
# Part of jit's cache key, so that an export uses no inner trace from before the code was changed.
_code_in_use = jax.make_user_context(None)


@functools.lru_cache(maxsize=1)
def _use(setting: str) -> Path | None:
    folder = None
    with contextlib.suppress(OSError):
        if setting:
            Path(setting).mkdir(mode=0o700, parents=True, exist_ok=True)
            folder = Path(setting)
    runtime.set_cache_folder(folder and folder / "kernels")
    if folder and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return folder


class _Call(NamedTuple):
    """A call without its arrays. `constants` has each other leaf and its type, as 1 == True."""

    function: Callable[..., Any]
    tree: Any
    constants: tuple[tuple[Any, type] | None, ...]

    @staticmethod
    def split(function: Callable[..., Any], arguments: Any) -> tuple["_Call", list[Any]]:
        leaves, tree = jax.tree.flatten(arguments)
        constants = tuple(None if eqx.is_array(leaf) else (leaf, type(leaf)) for leaf in leaves)
        arrays = [leaf for leaf, held in zip(leaves, constants, strict=True) if held is None]
        return _Call(function, tree, constants), arrays

    def arguments(self, arrays: Any) -> tuple[tuple, dict[str, Any]]:
        rest = iter(arrays)
        return self.tree.unflatten(held[0] if held else next(rest) for held in self.constants)


@jax.tree_util.register_static
class _Memo:
    """What this process has found out about one kind of call."""

    has_run = False
    stored: Callable[[list[Any]], Any] | None = None


@functools.partial(jax.jit, static_argnums=0)
def _memo(call: _Call, arrays: list[Any]) -> _Memo:
    """A new memo whenever `jit` would trace anew: for other classes, types, flags or contexts."""
    return _Memo()


def _export(call: _Call, arrays: list[Any]) -> tuple[dict[str, Any], bytes]:
    header: dict[str, Any] = {}

    @jax.jit
    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = call.arguments(arrays)
        leaves, tree = jax.tree.flatten(call.function(*args, **kwargs))
        # Stand-ins that hold their own position give the order in which the outline needs them.
        marks = [np.array(i) if eqx.is_array(leaf) else leaf for i, leaf in enumerate(leaves)]
        order: list[Any] = []
        header["outputs"] = outline(tree.unflatten(marks), order)
        outputs = [leaves[int(mark)] for mark in order]
        if any(jax.typeof(output).weak_type for output in outputs):
            raise NotImplementedError("an export does not keep weak types")
        return outputs

    text = flat.lower(*arrays).as_text()
    header["kernels"] = sorted(set(re.findall(runtime.PREFIX + r"\w+", text)))
    allowed = [jax.export.DisabledSafetyCheck.custom_call(name) for name in header["kernels"]]
    return header, bytes(jax.export.export(flat, disabled_checks=allowed)(*arrays).serialize())


def _restore(entry: bytes) -> Callable[[list[Any]], Any] | None:
    line, _, body = entry.partition(b"\n")
    header = json.loads(line)
    if fingerprints.of_modules(header["imports"]) != header["imports_digest"]:
        return None
    if not all(map(runtime.register_stored, header["kernels"])):
        return None
    run = jax.jit(jax.export.deserialize(bytearray(body)).call)
    return lambda arrays: fill(header["outputs"], iter(run(*arrays)))


def _load(call: _Call, arrays: list[Any], folder: Path) -> Callable[[list[Any]], Any] | None:
    """The call's stored trace, which is made now if there is none."""
    if not (
        inspect.isfunction(call.function) and fingerprints.is_shipped(call.function.__module__)
    ):
        return None
    inputs = outline(call.arguments(arrays), [])
    if not fingerprints.files_are_as_imported():
        return None
    modules = fingerprints.loaded_modules()
    code = fingerprints.of_modules(modules)
    identity = [
        fingerprints.of_function(call.function),
        inputs,
        code,
        fingerprints.of_surroundings(),
    ]
    path = folder / "functions" / hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:40]
    if (entry := runtime.read_checked(path)) and (restored := _restore(entry)):
        return restored

    with _code_in_use(code), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        header, body = _export(call, arrays)
    for warning in caught:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    header["imports"] = sorted(set(fingerprints.loaded_modules()) - set(modules))
    header["imports_digest"] = fingerprints.of_modules(header["imports"])
    entry = json.dumps(header).encode() + b"\n" + body
    # A later process would miss the warnings, or inherit a failure of the compiled loop.
    if not caught and is_allowed() and fingerprints.files_are_as_imported():
        runtime.write_checked(path, entry)
    return _restore(entry)


@contextlib.contextmanager
def _replacing_damaged_executables(folder: Path) -> Iterator[None]:
    """JAX compiles again when an entry of its own is damaged, but never replaces that entry."""
    damage, show = "Error reading persistent compilation cache", warnings.showwarning

    def intercept(message: Warning | str, *place: Any, **more: Any) -> None:
        if str(message).startswith(damage):
            shutil.rmtree(folder / "xla", ignore_errors=True)
            with contextlib.suppress(OSError):
                (folder / "xla").mkdir(exist_ok=True)
        else:
            show(message, *place, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", damage)
        warnings.showwarning = intercept
        yield


def is_outside_transformations() -> bool:
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is find_top_trace(()) and jax.sharding.get_abstract_mesh().empty


def cached_jit(function: F) -> F:
    """`equinox.filter_jit`, which also keeps its work in the folder that ESTIMATION_CACHE names.

    A later process reuses the machine code. It traces the function again, so the result is never
    an old one, unless the function and all its arguments are the package's own and unchanged.
    """
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def cached(*args: Any, **kwargs: Any) -> Any:
        folder = _use(os.environ.get("ESTIMATION_CACHE", ""))
        if folder is None or not is_allowed() or not is_outside_transformations():
            return jitted(*args, **kwargs)
        call, arrays = _Call.split(function, (args, kwargs))
        # An export is made for one device.
        if any(isinstance(x, jax.Array) and x.sharding.num_devices > 1 for x in arrays):
            return jitted(*args, **kwargs)
        memo = _memo.eval_shape(call, arrays)
        with contextlib.nullcontext() if memo.has_run else _replacing_damaged_executables(folder):
            if not memo.has_run:
                with contextlib.suppress(NoOutline, fingerprints.UsersCode, NotImplementedError):
                    memo.stored = _load(call, arrays, folder)
                memo.has_run = True
            return memo.stored(arrays) if memo.stored else jitted(*args, **kwargs)

    return cached  # type: ignore[return-value]
