"""TOML configs, checked against a pydantic model."""

import difflib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from .. import limits
from .atomic import PathLike, protect
from .documents import parse_file

Config = TypeVar("Config", bound=pydantic.BaseModel)
_MISTAKES_SHOWN = 5


def load_config(path: PathLike, model: type[Config]) -> Config:
    """Read a TOML (or JSON) file into the pydantic `model`, or raise a one-line `ValueError`.

    Each mistake is reported by key. An unknown key is a mistake at any depth, and comes with the
    nearest known one, unless its model sets `extra="allow"`. Declare `version: Literal[1] = 1` in
    the model, and a file of a later version gets a message that says so.
    """
    path = Path(path)
    protect(path)
    content = parse_file(path, limits.CONFIG_BYTES)
    try:
        config = model.model_validate(content)
    except pydantic.ValidationError as error:
        # A misspelt key also leaves the right one missing: the misspelling is the cause.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        versions = [p for p in problems if p["loc"] == ("version",) and p["type"] != "missing"]
        mistakes = [_describe(problem, model) for problem in versions or problems]
        if not versions:
            mistakes[:0] = [m for m in _unknown(content, model, ()) if m not in mistakes]
    else:
        mistakes = list(_ignored(content, config, ()))
    if mistakes:
        hidden = len(mistakes) - _MISTAKES_SHOWN
        more = f"; and {hidden} more" if hidden > 0 else ""
        raise ValueError(f"{path}: {'; '.join(mistakes[:_MISTAKES_SHOWN])}{more}")
    return config


def _describe(problem: Mapping[str, Any], model: type[pydantic.BaseModel]) -> str:
    location, value = problem["loc"], problem["input"]
    if problem["type"] == "extra_forbidden":
        return _unknown_key(location, _keys_below(model, set()))
    if problem["type"] == "missing":
        return f"{_dotted(location)} is missing"
    message = problem["msg"].removeprefix("Value error, ")
    if location == ("version",) and type(value) is int and value > 1:
        return f"version {value} is newer than this release reads; upgrade the estimation package"
    shown = "" if isinstance(value, dict) else f" (got {value!r:.60})"
    return f"{_dotted(location)}: {message}{shown}" if location else message


def _keys(model: type[pydantic.BaseModel]) -> set[str]:
    keys = set(model.model_fields)
    for field in model.model_fields.values():
        aliases = getattr(field.validation_alias, "choices", [field.validation_alias])
        keys.update(alias for alias in aliases if isinstance(alias, str))
    return keys


def _keys_below(annotation: Any, seen: set[type]) -> set[str]:
    keys: set[str] = set()
    children = list(typing.get_args(annotation))
    if not children and isinstance(annotation, type) and annotation not in seen:
        seen.add(annotation)
        if issubclass(annotation, pydantic.BaseModel):
            keys = _keys(annotation)
            children = [field.annotation for field in annotation.model_fields.values()]
    return keys.union(*(_keys_below(child, seen) for child in children))


def _unknown(content: dict, model: type[pydantic.BaseModel], location: tuple) -> Iterator[str]:
    if model.model_config.get("extra", "ignore") == "ignore":
        known = _keys(model)
        yield from (_unknown_key((*location, key), known) for key in content if key not in known)


def _ignored(content: Any, parsed: Any, location: tuple) -> Iterator[str]:
    """Find the keys that pydantic dropped without a word."""
    if isinstance(parsed, pydantic.BaseModel) and isinstance(content, dict):
        yield from _unknown(content, type(parsed), location)
        parsed = dict(parsed)
    if isinstance(parsed, dict) and isinstance(content, dict):
        for key, item in content.items():
            yield from _ignored(item, parsed.get(key), (*location, key))
    elif isinstance(parsed, list | tuple) and isinstance(content, list):
        for index, pair in enumerate(zip(content, parsed, strict=False)):
            yield from _ignored(*pair, (*location, index))


def _unknown_key(location: tuple, known: set[str]) -> str:
    key = str(location[-1])
    if key in known:
        return f"the key {_dotted(location)} belongs in another section"
    nearest = difflib.get_close_matches(key.lower(), sorted(known), n=1)
    advice = f" (did you mean {nearest[0]}?)" if nearest else ""
    return f"unknown key {_dotted(location)}{advice}"


def _dotted(location: tuple) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part:.60}" for part in location)
    return "".join(parts).lstrip(".")
