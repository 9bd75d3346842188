"""The 3D page that a replay and the live view share."""

import json
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any


def scene_page(title: str, player: str, scene: dict[str, Any]) -> str:
    """The page that draws `scene`, driven by the script named `player`."""
    assets = files(__package__)
    return Template(assets.joinpath("scene.html").read_text("utf-8")).substitute(
        title=escape(title),
        # Without a "<", no name can close the element that holds it.
        scene=json.dumps(scene, allow_nan=False).replace("<", "\\u003c"),
        script="".join(assets.joinpath(name).read_text("utf-8") for name in ("scene.js", player)),
    )


def name_list(names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else [str(name) for name in names]
