"""Call the function that a config names, with the config's options."""

import importlib
import importlib.util
import inspect
import sys
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pydantic

from ..io.output.atomic import protect
from .trees import suggestion


def call_reference(
    reference: str,
    options: Mapping[str, Any],
    folder: Path,
    overrides: Mapping[str, Any] | None = None,
) -> Any:
    """Paths in the config are relative to `folder`; those in `overrides` of its options are not."""
    function = _find(reference, folder)
    options = _checked(function, options, folder) | _checked(function, overrides or {}, Path())
    try:
        inspect.signature(function).bind(**options)
    except TypeError as error:
        raise ValueError(f"the options of {reference}: {error}") from None
    return function(**options)


def _find(reference: str, folder: Path) -> Callable[..., Any]:
    """The function at "package.module:name" or "file.py:name"."""
    source, _, name = reference.rpartition(":")
    if not source or (source.startswith(".") and not source.endswith(".py")):
        raise ValueError(f'{reference!r} must look like "file.py:function" or "module:function"')
    if source.endswith(".py"):
        path = folder / source
        if not path.is_file():
            files = [file.name for file in path.parent.glob("*.py")]
            raise ValueError(f"{reference}: there is no {path}; {suggestion(path.name, files)}")
        protect(path)
        spec: Any = importlib.util.spec_from_file_location(f"_config_function_{path.stem}", path)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        # As for a script, the file's neighbours can be imported.
        sys.path.append(str(path.parent.resolve()))
        # Python's stored bytecode would hide an edit that keeps the file's size and second.
        exec(compile(path.read_bytes(), spec.origin, "exec", dont_inherit=True), vars(module))
    else:
        try:
            module = importlib.import_module(source)
        except ModuleNotFoundError as error:
            raise ValueError(f"{reference}: no module {error.name!r} is installed") from None
    functions = {n: f for n, f in vars(module).items() if inspect.isfunction(f)}
    if not callable(function := getattr(module, name, None)):
        raise ValueError(f"{source} has no function {name!r}; {suggestion(name, functions)}")
    return function


def _checked(function: Callable[..., Any], options: Mapping[str, Any], folder: Path) -> dict:
    """Options converted to the types of the function's arguments, with paths under `folder`."""
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    try:
        hints = typing.get_type_hints(function, include_extras=True)
    except NameError:
        hints = {}
    lenient, checked = pydantic.ConfigDict(arbitrary_types_allowed=True), {}
    for name, value in options.items():
        if name not in parameters and not takes_any:
            raise ValueError(f"there is no option {name!r}; {suggestion(name, parameters)}")
        fields: Any = {"value": (hints.get(name, Any), ...)}
        try:
            option = pydantic.create_model("Option", __config__=lenient, **fields)(value=value)
        except pydantic.ValidationError as error:
            raise ValueError(f"option {name}: {error.errors()[0]['msg']} (got {value!r})") from None
        checked[name] = _under(folder, option.value)
    return checked


def _under(folder: Path, value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_under(folder, item) for item in value)
    if isinstance(value, dict):
        return {key: _under(folder, item) for key, item in value.items()}
    return folder / value.expanduser() if isinstance(value, Path) else value
