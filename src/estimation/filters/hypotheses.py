"""What sets the members of a bank apart: the fields that each replaces."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from ..core.system import System
from ..core.tracing import namespace
from ..core.trees import cast, get_field, is_floating, select, set_fields, shapes, suggestion
from .base import Filter

Fields = dict[str, PyTree]
# Paths that start with these lead into the inner filter, and to a static parameter's prior.
_METHOD, _STATIC = "method.", "static."


def as_members(members: Any, owner: str) -> list[Fields]:
    if not (
        isinstance(members, Sequence)
        and members
        and all(isinstance(member, Mapping) for member in members)
    ):
        raise TypeError(
            f"{owner} needs a list with a dict of fields for each member, as in "
            f'[{{"start": 0.0}}, {{"start": 3.0}}], not {members!r}'
        )
    return [{path: _as_arrays(path, x) for path, x in member.items()} for member in members]


def _as_arrays(path: str, value: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        array = namespace(leaf).asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"members can differ only in numbers, but {path!r} holds {leaf!r}")
        return array

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))

    return jax.tree.map(convert, value, is_leaf=is_numbers)


def stacked(members: list[Fields]) -> tuple[Fields, dict[str, Bool[np.ndarray, " members"]]]:
    """Each field for all members; and for those that only some replace, which ones do."""
    fields, given = {}, {}
    for path in sorted({path for member in members for path in member}):
        first = next(member[path] for member in members if path in member)
        values = [member.get(path, first) for member in members]
        for value in values:
            _require_alike(path, value, first, "in another member")
        fields[path] = jax.tree.map(lambda *xs: namespace(xs).stack(xs), *values)
        if not all(path in member for member in members):
            given[path] = np.array([path in member for member in members])
    return fields, given


def _require_alike(path: str, value: PyTree, other: PyTree, where: str) -> None:
    if jax.tree.structure(value) != jax.tree.structure(other) or shapes(value) != shapes(other):
        raise ValueError(
            f"the members run side by side, so {path!r} must have one type and shape in all, but "
            f"is {value!r} in one and {other!r} {where}"
        )


def resolved(system: System, method: Filter, fields: Fields, given: dict[str, Any]) -> Fields:
    """One member's value of every field that any member replaces."""
    values = {}
    for path, value in fields.items():
        usual = _usual(system, method, path)
        if all(map(is_floating, jax.tree.leaves(usual))):
            value = jax.tree.map(lambda x: jnp.asarray(x, system.dtype), value)
        if path in given:
            _require_alike(path, value, usual, "where it is not replaced")
            value = select(given[path], value, usual)
        values[path] = cast(value, system.dtype)
    return values


def _usual(system: System, method: Filter, path: str) -> PyTree:
    if _leads_to(_METHOD, system, path):
        return get_field(method, path.removeprefix(_METHOD))
    if not _leads_to(_STATIC, system, path):
        return get_field(system.model, path)
    name = path.removeprefix(_STATIC)
    if name not in system.priors:
        raise ValueError(f"{name!r} is no static parameter; {suggestion(name, system.priors)}")
    return system.priors[name]


def _leads_to(prefix: str, system: System, path: str) -> bool:
    """A model's own field of that name comes first."""
    return path.startswith(prefix) and prefix[:-1] not in system.model.__dataclass_fields__


def applied(system: System, method: Filter, values: Fields) -> tuple[System, Filter]:
    """One member's system and filter."""
    rest = dict(values)

    def taken(prefix: str) -> Fields:
        paths = [path for path in values if _leads_to(prefix, system, path)]
        return {path.removeprefix(prefix): rest.pop(path) for path in paths}

    method, priors = set_fields(method, taken(_METHOD)), system.priors | taken(_STATIC)
    return system._with("priors", priors).with_fields(rest), method


def revised(
    fields: Fields, given: dict[str, Any], new: Mapping[str, Any]
) -> tuple[Fields, dict[str, Any]]:
    """One member's fields with `new` values for some, in the shapes and dtypes that they have."""
    fields, given = dict(fields), dict(given)
    for path, value in new.items():
        if path not in fields:
            raise ValueError(
                f"the scouts' start sets {path!r}, which no member replaces; give it a first value "
                "among the scouts' fields"
            )
        value = _as_arrays(path, value)
        _require_alike(path, value, fields[path], "before the scouts' start sets it")
        fields[path] = jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), value, fields[path])
        if path in given:
            given[path] = jnp.array(True)
    return fields, given
