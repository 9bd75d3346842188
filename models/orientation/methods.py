"""The methods by name."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import numpy as np

import estimation as est

from .model import StrapdownModel
from .papers.complementary import Bachmann, GatedComplementary
from .papers.olarnnithipong import Olarnnithipong
from .papers.recursion import Recursion
from .papers.static import Triad, Wahba

Method = StrapdownModel | Recursion

_NAMED: dict[str, Callable[[], Method]] = {
    "default": StrapdownModel,
    "bachmann": Bachmann,
    "bachmann-full": lambda: Bachmann(order="full"),
    "bachmann-gyro-free": lambda: Bachmann(gain=20.0, use_gyr=False),
    "bachmann-time-weighted": lambda: Bachmann(gravity_seconds=1.0),
    "olarnnithipong": Olarnnithipong,
    "olarnnithipong-gravity": lambda: Olarnnithipong(form="gravity"),
    "fixed-bias": lambda: Olarnnithipong(form="fixed_bias"),
    "complementary": GatedComplementary,
    "triad": Triad,
    "wahba": Wahba,
}
METHODS = tuple(_NAMED)


def as_method(method: Method | str) -> Method:
    if isinstance(method, StrapdownModel | Recursion):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or an instance such as Bachmann(), not {method!r}")
    if (name := method.lower().replace("_", "-")) not in _NAMED:
        raise ValueError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    return _NAMED[name]()


def with_arrays(method: Method | str) -> Method:
    """With its numbers as arrays, new values of a method's parameters need no new compile."""
    if isinstance(method, str):
        return _named_with_arrays(method)
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(method))
    if traced and not jax.config.jax_enable_x64:
        raise ValueError(
            "the methods compute in float64, so to differentiate or batch their parameters, "
            'first call jax.config.update("jax_enable_x64", True)'
        )
    return jax.tree.map(
        lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x, float), as_method(method)
    )


@functools.cache
def _named_with_arrays(name: str) -> Method:
    return with_arrays(as_method(name))


def needs_gyr(method: Method) -> bool:
    return isinstance(method, StrapdownModel) or method.needs_gyr


def check_options(method: Method, gyr_range: float | None) -> None:
    if gyr_range is None:
        return
    if not isinstance(method, StrapdownModel):
        raise ValueError("only the default method uses the gyroscope's range")
    if not 0 < gyr_range < 200:
        raise ValueError(f"gyr_range must be positive and in rad/s, not {gyr_range}")


def with_numbers(method: Method, values: Mapping[str, float]) -> Method:
    """A copy with the parameters at some dotted paths replaced."""
    paths = (path for path, _ in jax.tree.leaves_with_path(method))
    known = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    for name, value in values.items():
        if name not in known:
            has = ", ".join(known) or "none"
            raise ValueError(f"this method has no parameter {name!r}; it has {has}")
        if not math.isfinite(value) or (value < 0 and name != "latency"):
            raise ValueError(f"{name} must be a finite number of 0 or more, not {value}")
    return est.set_fields(method, values)
