"""A digest of what a study computes, which tells when its stored trials need a full check.

A digest that changes for nothing costs only time, so doubtful values are included.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import pickle
import secrets
import sys
import sysconfig
import types
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ..core.fingerprints import is_shipped
from .chunks import trial_programs
from .study import Study

_INSTALLED = tuple(sysconfig.get_path(n) for n in ("stdlib", "platstdlib", "purelib", "platlib"))


def is_users(namespace: Mapping[str, Any]) -> bool:
    """Whether these are the globals of code that is neither this package's nor installed."""
    name, file = str(namespace.get("__name__")), namespace.get("__file__") or ""
    is_installed = file.startswith(_INSTALLED) or "site-packages" in file
    return not (is_installed or is_shipped(name) or name in sys.builtin_module_names)


def _is_users_class(cls: type) -> bool:
    return is_users(getattr(sys.modules.get(cls.__module__), "__dict__", {}))


def code_digest(study: Study) -> str:
    """Of the traced programs, or else of the user's functions and all the values they name."""
    functions = [study.simulate, study.estimators, study.metrics]
    code = trial_programs(study) if study.vectorised else functions
    try:
        return _Digest()(code)
    except RecursionError:
        return secrets.token_hex()


class _Digest:
    def __init__(self) -> None:
        # Each value is kept beside its digest, so that its id is not used again.
        self._known: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any) -> str:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, "cycle"
            text = repr([type(value).__name__, *map(self, self._parts(value))])
            self._known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> Iterable[Any]:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            array = np.asarray(value)
            content = array.tolist() if array.dtype == object else array.tobytes().hex()
            return str(array.dtype), array.shape, content
        if isinstance(value, core.ClosedJaxpr):
            return value.jaxpr, value.consts
        if isinstance(value, core.Jaxpr):
            return _equations(value)
        if isinstance(value, Mapping):
            return value.items()
        if isinstance(value, set | frozenset):
            return sorted(map(self, value))
        if isinstance(value, list | tuple):
            return value
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names
        if inspect.isfunction(value):
            return _function_parts(value)
        if inspect.ismodule(value):
            return _members(value) if is_users(vars(value)) else [value.__name__]
        if isinstance(value, type):
            is_own = _is_users_class(value)
            return [*value.__bases__, *_members(value)] if is_own else [value.__qualname__]
        return _object_parts(value)


def _equations(jaxpr: core.Jaxpr) -> list[Any]:
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(atoms: Iterable[Any]) -> list[Any]:
        return [np.asarray(a.val) if isinstance(a, core.Literal) else numbers[a] for a in atoms]

    equations = []
    for eqn in jaxpr.eqns:
        # No derivative is taken any more, and the rules for them hold JAX's own memos.
        is_rule = eqn.primitive.name.startswith("custom_")
        params = list(core.jaxprs_in_params(eqn.params)) if is_rule else sorted(eqn.params.items())
        equations.append((eqn.primitive.name, operands(eqn.invars), params))
        numbers |= {var: len(numbers) + i for i, var in enumerate(eqn.outvars)}
    return [*equations, operands(jaxpr.outvars)]


def _function_parts(function: types.FunctionType) -> list[Any]:
    parts: list[Any] = [function.__name__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # A variable that was never set.
            parts.append(cell.cell_contents)
    if is_users(function.__globals__):
        names = sorted(_globals_read(function.__code__))
        parts += [function.__code__, [function.__globals__.get(name) for name in names]]
    return parts


def _globals_read(code: types.CodeType) -> set[str]:
    steps = dis.get_instructions(code)
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return names.union(*(_globals_read(c) for c in code.co_consts if inspect.iscode(c)))


def _members(owner: Any) -> list[Any]:
    items = sorted(vars(owner).items())
    return [(name, v) for name, v in items if not name.startswith("__") or inspect.isfunction(v)]


def _object_parts(value: Any) -> list[Any]:
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if (callable(value) or isinstance(value, classmethod)) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, f.name, None) for f in dataclasses.fields(value))]
    if _is_users_class(type(value)) and hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    try:
        return [pickle.dumps(value)]
    except Exception:
        return []
