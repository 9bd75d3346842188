"""Versioned, readable files for what users keep: calibrations, tuned parameters, results."""

import json
import math
import os
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from .. import limits
from ..text.decoding import LEGACY, read_small_text
from .atomic import PathLike, write_text


def save_document(
    path: PathLike,
    content: Mapping[str, Any],
    *,
    format: str,
    version: int = 1,
    inputs: Iterable[PathLike] = (),
) -> Path:
    """Write `content` atomically, headed by `format` and `version` fields.

    The file is TOML if `path` ends in .toml, and JSON otherwise. Arrays become nested lists, and
    floats keep every digit. JSON stores NaN as null, which `np.asarray(value, float)` turns back;
    TOML leaves out keys whose value is None. `format` names the kind of document, as in
    "estimation.imu-calibration".
    """
    if clash := {"format", "version"} & set(content):
        raise ValueError(f"the key {clash.pop()!r} is reserved in a document")
    as_toml = Path(path).suffix.lower() == ".toml"
    document = _plain({"format": format, "version": version, **content}, as_toml)
    if as_toml:
        import tomli_w

        return write_text(path, tomli_w.dumps(document), inputs=inputs)
    return write_text(path, _json_text(document) + "\n", inputs=inputs)


def load_document(path: PathLike, *, format: str, version: int = 1) -> dict[str, Any]:
    """Read a document of this `format`, of any version up to `version`.

    The result includes the file's own `format` and `version` fields.
    """
    document = parse_file(Path(path), limits.DOCUMENT_BYTES)
    found = document.get("format")
    if found != format:
        kind = "it has no 'format' field" if found is None else f"its format is {found!r:.80}"
        raise ValueError(f"{path} is not a file of format {format!r}: {kind}")
    stored = document.get("version")
    if type(stored) is not int or stored < 1:
        raise ValueError(f"{path}: 'version' must be a whole number from 1, not {stored!r:.40}")
    if stored > version:
        raise ValueError(
            f"{path} has version {stored} of {format!r}, and this release reads up to version "
            f"{version}; upgrade the estimation package"
        )
    return document


def parse_file(path: Path, limit: int) -> dict[str, Any]:
    """Parse TOML or JSON, within the limits on size and nesting."""
    text, encoding = read_small_text(path, limit)
    # Text copied from a web page brings no-break spaces; macOS stores accents apart from letters.
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    too_deep = ValueError(f"{path} is nested deeper than the limit of {limits.NESTING} levels")
    # tomllib takes quadratic time over a long dotted key, so those are refused before parsing.
    if not is_json and any(_key_depth(line) > limits.NESTING for line in text.split("\n")):
        raise too_deep
    try:
        document = json.loads(text) if is_json else tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        kind = "JSON" if is_json else "TOML"
        detail = "; save it as UTF-8" if encoding == LEGACY else _quote(text, error)
        raise ValueError(f"{path} is not valid {kind}: {error}{detail}") from None
    if not isinstance(document, dict):
        raise ValueError(f"{path} must hold named fields, not a {type(document).__name__}")
    level: list[Any] = [document]
    for _ in range(limits.NESTING):
        children = [v for node in level for v in (node.values() if type(node) is dict else node)]
        if encoding == LEGACY:
            _refuse_guessed_text(
                path, [*children, *(k for n in level if type(n) is dict for k in n)]
            )
        level = [child for child in children if isinstance(child, dict | list)]
    if level:
        raise too_deep
    return document


def _refuse_guessed_text(path: Path, values: list[Any]) -> None:
    """A legacy code page is harmless in comments, but a name could be silently misread."""
    for value in values:
        if isinstance(value, str) and not value.isascii():
            raise ValueError(
                f"{path} is in a legacy code page, so the text {value!r:.60} is ambiguous; "
                "save the file as UTF-8"
            )


def _key_depth(line: str) -> int:
    key = line.partition("#")[0].partition("=")[0]
    return 0 if "," in key else key.count(".")


def _quote(text: str, error: ValueError) -> str:
    """Show the line that a TOML error points at."""
    number = str(error).partition("(at line ")[2].partition(",")[0]
    if not number.isdigit():
        return ""
    line = text.split("\n")[int(number) - 1].strip()
    advice = " (use straight quotes)" if set(line) & set("“”‘’") else ""
    return f": {line[:80]!r}{advice}"


def _plain(value: Any, as_toml: bool) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        kept = {k: v for k, v in value.items() if not (as_toml and v is None)}
        return {str(key): _plain(item, as_toml) for key, item in kept.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, as_toml) for item in value]
    if isinstance(value, float) and math.isnan(value) and not as_toml:
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _json_text(value: Any, indent: str = "") -> str:
    """Indented JSON with each vector, or row of a matrix, on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = [f"{inner}{_json_text(k)}: {_json_text(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + ",\n".join(inner + _json_text(v, inner) for v in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False)
