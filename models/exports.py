"""A family's public names, which its `__init__.pyi` lists and which load on first use."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import lazy_loader


class _Family(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing estimate.py would bind the module over the family's function `estimate`.
        if isinstance(value, ModuleType) and name in vars(self).get("__all__", ()):
            value = getattr(value, name, value)
        super().__setattr__(name, value)


def attach(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], Any], list[str]]:
    """The package's `__getattr__`, `__dir__` and `__all__`."""
    sys.modules[package].__class__ = _Family
    return lazy_loader.attach_stub(package, file)
