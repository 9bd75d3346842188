"""The methods by name."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax

import estimation as est
from estimation.arrays import is_traced

from ..costs import checked_cost
from ..tracing import with_arrays
from .model import StrapdownModel
from .papers.bachmann import Bachmann
from .papers.complementary import GatedComplementary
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
_WIDEST_RANGE = 200.0  # rad/s; a larger number is in deg/s


def as_method(method: Method | str) -> Method:
    if isinstance(method, StrapdownModel | Recursion):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or an instance such as Bachmann(), not {method!r}")
    if (name := method.lower().replace("_", "-")) not in _NAMED:
        raise ValueError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    return _NAMED[name]()


@functools.cache
def _named_with_arrays(name: str) -> Method:
    return with_arrays(as_method(name))


def needs_gyr(method: Method) -> bool:
    return isinstance(method, StrapdownModel) or method.needs_gyr


def configured(method: Method | str, gyr_range: Any, cost: est.Cost | None) -> Method:
    """The method, ready to run, once its options have been checked."""
    ready = _named_with_arrays(method) if isinstance(method, str) else as_method(method)
    if gyr_range is not None and not isinstance(ready, StrapdownModel):
        raise ValueError("only the default method uses the gyroscope's range")
    if not (gyr_range is None or is_traced(gyr_range) or 0 < gyr_range < _WIDEST_RANGE):
        raise ValueError(f"gyr_range must be positive and in rad/s, not {gyr_range}")
    if cost is None:
        return ready if isinstance(method, str) else with_arrays(ready)
    if not isinstance(ready, StrapdownModel | Bachmann):
        raise ValueError(f"{type(ready).__name__} has no cost; the default and Bachmann take one")
    return with_arrays(ready._with_cost(checked_cost(cost)))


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
