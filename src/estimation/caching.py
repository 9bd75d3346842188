"""Compiled functions that outlive the process, so that a second run need not even trace them."""

import contextlib
import functools
import hashlib
import json
import os
import re
import shutil
import sys
import sysconfig
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .native import runtime
from .native.api import is_allowed
from .outlines import NoOutline, fill, outline

F = TypeVar("F", bound=Callable[..., Any])
_loaded: dict[str, Callable[[list[Any]], Any] | None] = {}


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


@functools.cache
def _own_stamp() -> str:
    """What the framework's traces depend on: its source, its libraries and the processor."""
    models = sys.modules.get("estimation.models")
    folders = [Path(__file__).parent, *map(Path, getattr(models, "__path__", ()))]
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    versions = [
        metadata.version(name) for name in ("jax", "jaxlib", "jaxlie", "equinox", "llvmlite")
    ]
    return repr((_file_stamps(files), versions, runtime.host(), runtime.available_threads()))


def _file_stamps(files: Any) -> list[tuple[str, int, int]]:
    stats = ((str(file), os.stat(file)) for file in files if os.path.exists(file))
    return [(file, stat.st_mtime_ns, stat.st_size) for file, stat in stats]


def _users_stamp(signature: str) -> str:
    """The user's own modules, and any other that the call's types come from."""
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib"))
    files = {
        file
        for name, module in list(sys.modules.items())
        if (file := vars(module).get("__file__") if hasattr(module, "__dict__") else None)
        and name.partition(".")[0] != "estimation"
        and (not file.startswith(installed) or f'"{name}"' in signature)
    }
    return repr(_file_stamps(sorted(files)))


def _export(function: Callable[..., Any], inputs: list[Any], arrays: list[Any]) -> bytes:
    header: dict[str, Any] = {}

    @jax.jit
    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = fill(inputs, iter(arrays))
        leaves, tree = jax.tree.flatten(function(*args, **kwargs))
        # Stand-ins that hold their own position give the order in which the outline needs them.
        marks = [np.array(i) if eqx.is_array(leaf) else leaf for i, leaf in enumerate(leaves)]
        order: list[Any] = []
        header["outputs"] = outline(tree.unflatten(marks), order)
        return [leaves[int(mark)] for mark in order]

    text = flat.lower(*arrays).as_text()
    header["kernels"] = sorted(set(re.findall(runtime.PREFIX + r"\w+", text)))
    allowed = [jax.export.DisabledSafetyCheck.custom_call(name) for name in header["kernels"]]
    exported = jax.export.export(flat, disabled_checks=allowed)(*arrays)
    return json.dumps(header).encode() + b"\n" + bytes(exported.serialize())


def _restore(stored: bytes, arrays: list[Any], folder: Path) -> Callable[[list[Any]], Any] | None:
    line, _, body = stored.partition(b"\n")
    header = json.loads(line)
    if not all(map(runtime.register_stored, header["kernels"])):
        return None
    lowered = jax.jit(jax.export.deserialize(bytearray(body)).call).lower(*arrays)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        executable = lowered.compile()
    # JAX compiles again when an entry of its own is damaged, but never replaces that entry.
    if any("compilation cache" in str(warning.message) for warning in caught):
        shutil.rmtree(folder / "xla", ignore_errors=True)
        (folder / "xla").mkdir(exist_ok=True)
    return lambda arrays: fill(header["outputs"], iter(executable(*arrays)))


def _load(
    function: Callable[..., Any], signature: str, inputs: list[Any], arrays: list[Any], folder: Path
) -> Callable[[list[Any]], Any] | None:
    key = hashlib.sha256((signature + _own_stamp() + _users_stamp(signature)).encode()).hexdigest()
    path = folder / "functions" / key[:40]
    stored = runtime.read_checked(path)
    if stored and (restored := _restore(stored, arrays, folder)):
        return restored
    try:
        stored = _export(function, inputs, arrays)
    except (NoOutline, NotImplementedError):
        return None
    runtime.write_checked(path, stored)
    return _restore(stored, arrays, folder)


def cached_jit(function: F) -> F:
    """`equinox.filter_jit`, which also keeps its work in the folder that ESTIMATION_CACHE names.

    A later process reuses it for the same shapes while no source file has changed, so the function
    must depend on its arguments and on source code alone. Without that variable, or for a call
    that holds closures or tracers, it is plain `filter_jit`.
    """
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        folder = _use(os.environ.get("ESTIMATION_CACHE", ""))
        if folder is None or not is_allowed():
            return jitted(*args, **kwargs)
        arrays: list[Any] = []
        try:
            name, inputs = outline(function, []), outline((args, kwargs), arrays)
        except NoOutline:
            return jitted(*args, **kwargs)
        signature = json.dumps([name, inputs, jax.config.jax_enable_x64, jax.default_backend()])
        if signature not in _loaded:
            _loaded[signature] = _load(function, signature, inputs, arrays, folder)
        loaded = _loaded[signature]
        return jitted(*args, **kwargs) if loaded is None else loaded(arrays)

    return call  # type: ignore[return-value]
