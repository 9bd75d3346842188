"""Digests of all that a trace of the package's own code depends on, other than its arguments.

Python may run something else than the files now hold: they may have been saved since, their
bytecode may be stale, or a name may have been patched. So the loaded objects are digested too.
"""

import dataclasses
import functools
import hashlib
import importlib
import inspect
import marshal
import re
import sys
import types
from collections.abc import Iterable, Mapping
from importlib import metadata, util
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..native import runtime

_PACKAGE = __name__.partition(".")[0]
# These use no JAX, or only call the rest, so none of their code is ever traced.
_NEVER_TRACED = ("cli", "io", "report")
_TRACED_LIBRARIES = ("equinox", "jax", "jaxlib", "jaxlie", "llvmlite", "numpy", "scipy")
_LIBRARIES = frozenset(
    {*sys.stdlib_module_names, *_TRACED_LIBRARIES}
    | {"jax_dataclasses", "jaxtyping", "lazy_loader", "matplotlib", "numpyro", "optax"}
    | {"annotated_types", "pydantic", "pydantic_core", "rich", "typer", "typing_extensions"}
)
# Where the decorators of Python, JAX and equinox keep the functions that they wrap.
_WRAPPED = (
    *("__wrapped__", "__func__", "fget", "func", "args", "keywords"),
    *("fun", "jvp", "fwd", "bwd", "fn", "method"),
)
_CONTEXT = type(jax.make_user_context())


class UsersCode(Exception):
    """Code from outside the package, which may read anything while it is traced."""


@functools.cache
def is_shipped(module: str | None) -> bool:
    return str(module).partition(".")[0] == _PACKAGE


def _digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()


def _files() -> str:
    """The contents of the package's source and data files."""
    models = util.find_spec(f"{_PACKAGE}.models")
    folders = [Path(__file__).parents[1], *((models and models.submodule_search_locations) or ())]
    try:
        files = [
            (file.name, hashlib.sha256(file.read_bytes()).digest())
            for folder in folders
            for file in sorted(Path(folder).rglob("[!.]*.*"), key=str)
            if file.suffix != ".pyc" and file.is_file()
        ]
    except OSError:
        return ""
    return _digest(files)


_FILES_AT_IMPORT = _files()
# The one traced library that does not state its version itself.
_JAXLIE_AT_IMPORT = metadata.version("jaxlie")


def files_are_as_imported() -> bool:
    """If not, the modules of this process may be a mixture of two versions."""
    return _files() == _FILES_AT_IMPORT != ""


def loaded_modules() -> list[str]:
    names = (name for name in list(sys.modules) if is_shipped(name))
    return sorted(name for name in names if f"{name}.".split(".")[1] not in _NEVER_TRACED)


def of_modules(names: Iterable[str]) -> str:
    """A digest of some modules as they are in memory. Raises `UsersCode` if they hold any."""
    return _digest([(name, _namespace(importlib.import_module(name))) for name in names])


def of_function(function: Any) -> str:
    return _digest(_describe(function, ()))


def of_surroundings() -> str:
    """A digest of the package's files, the libraries, JAX's flags and the machine."""
    flags = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    versions = [getattr(importlib.import_module(n), "__version__", "") for n in _TRACED_LIBRARIES]
    devices = [(device.platform, device.device_kind) for device in jax.devices()]
    machine = (sys.version, devices, runtime.host(), runtime.available_threads())
    return _digest([_FILES_AT_IMPORT, _JAXLIE_AT_IMPORT, versions, sorted(flags.items()), machine])


def _namespace(module: types.ModuleType) -> list[Any]:
    """Functions, classes and CONSTANTS. Other names hold state, such as locks and memos."""
    items = {
        name: value
        for name, value in sorted(vars(module).items())
        if not name.startswith("__")
        and (callable(value) or inspect.ismodule(value) or not name.islower())
    }
    if hasattr(module, "__path__"):
        # A package gains its modules, and their public names, only as they are used.
        prefix = f"{module.__name__}."
        inner = {name: m for name, m in list(sys.modules.items()) if name.startswith(prefix)}
        items = {
            name: value
            for name, value in items.items()
            if value is not inner.get(prefix + name)
            and not any(vars(m).get(name, m) is value for m in inner.values())
        }
    return [(name, _describe(value, (), module.__name__)) for name, value in items.items()]


def _describe(value: Any, within: tuple[int, ...], module: str = "") -> Any:
    """Plain data that are alike in every process. `module` is the one that lists `value`."""
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        return value
    if id(value) in within:
        return "cycle"
    if type(value) in (list, tuple):
        inner = (*within, id(value))
        return type(value).__name__, [_describe(item, inner) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        content = array.tolist() if array.dtype == object else _digest(array.tobytes())
        return type(value).__name__, str(array.dtype), array.shape, content
    if inspect.ismodule(value):
        return _known(value.__name__)
    if isinstance(value, type) or inspect.isfunction(value):
        home = _known(_home(value))
        name = (home, value.__qualname__)
        listed = getattr(sys.modules.get(home), "__dict__", {}).get(value.__qualname__) is value
        # What a module lists is described there, once.
        if (listed and home != module) or (isinstance(value, type) and not is_shipped(home)):
            return name
    else:
        name = _describe(type(value), within)
    return name, [_describe(part, (*within, id(value))) for part in _parts(value)]


def _home(value: Any) -> str:
    """The module whose globals a function reads; `functools.wraps` changes its `__module__`."""
    if isinstance(value, type):
        return value.__module__
    home = value.__globals__.get("__name__", "")
    if is_shipped(home) and value.__globals__ is not getattr(sys.modules.get(home), "__dict__", 0):
        raise UsersCode
    return home


@functools.cache
def _known(module: str) -> str:
    if not (is_shipped(module) or module.partition(".")[0] in _LIBRARIES):
        raise UsersCode
    return module


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, type):
        return (*value.__bases__, *_members(value))
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if not is_shipped(_home(value)):
            return [cell for cell in cells if inspect.isfunction(cell) and is_shipped(_home(cell))]
        # Later versions of the format depend on reference counts.
        code = hashlib.sha256(marshal.dumps(value.__code__, 2)).digest()
        return code, value.__defaults__, value.__kwdefaults__, cells
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(item, ())) for item in value)
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, _CONTEXT):
        return [value.value]
    if callable(value) or hasattr(type(value), "__get__"):
        wrapped = [(name, getattr(value, name)) for name in _WRAPPED if hasattr(value, name)]
        if wrapped:
            return wrapped
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return [re.sub(r"0x[0-9a-fA-F]+", "", repr(value))]


def _members(cls: type) -> list[Any]:
    """Methods and attributes, without what Python and libraries keep for themselves."""
    members = dict(vars(cls))
    if hasattr(cls, "_field_defaults"):
        members["__new__"] = cls.__new__.__defaults__
    return [
        (name, member)
        for name, member in sorted(members.items())
        if not name.startswith("__") or inspect.isroutine(member) or name == "__new__"
    ]
