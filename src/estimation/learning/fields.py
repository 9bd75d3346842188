"""The free fields of a pytree as one unconstrained vector, which is zero at the start."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..core.costs import Cost
from ..core.manifolds import is_element, plus, tangent_size
from ..core.trees import is_floating, suggestion
from ..filters.fixed_gain import FixedGain

Rule = str | Sequence[float] | None
Free = Mapping[str, Rule] | Collection[str] | None

_RULES = ("auto", "real", "positive", "triangular")
_POSITIVE = {Cost: ("scale", "dof", "threshold"), FixedGain: ("gain", "damping")}


def named(tree: PyTree, is_leaf: Callable[[Any], bool] | None = is_element) -> dict[str, Any]:
    """The leaves by dotted path, in their order."""
    pairs = jax.tree.leaves_with_path(tree, is_leaf=is_leaf)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def replaced(tree: PyTree, values: Mapping[str, Any], is_leaf: Any = is_element) -> PyTree:
    """A copy of `tree` with some of the leaves that `named` lists replaced."""
    leaves = (named(tree, is_leaf) | dict(values)).values()
    return jax.tree.structure(tree, is_leaf=is_leaf).unflatten(leaves)


def like(old: Any, new: ArrayLike) -> Any:
    """`new`, as the kind of number or array that `old` is."""
    if isinstance(old, int | float):
        return np.asarray(new).item()
    dtype = old.dtype if is_floating(old) else None
    return (jnp if isinstance(old, jax.Array) else np).asarray(new, dtype)


class Field(eqx.Module):
    """Maps offsets to a value between `low` and `high`; for a factor, those bound the diagonal."""

    start: Any
    low: float = eqx.field(static=True, default=-math.inf)
    high: float = eqx.field(static=True, default=math.inf)
    keeps_zeros: bool = eqx.field(static=True, default=False)
    triangular: bool = eqx.field(static=True, default=False)

    def at(self, offsets: Float[Array, " n"]) -> Any:
        if is_element(self.start):
            return plus(self.start, offsets)
        start = jnp.asarray(self.start)
        offsets = offsets.reshape(start.shape).astype(start.dtype)
        if not self.triangular:
            return self._bounded(start, offsets)
        old = jnp.diag(start)
        new, alive = self._bounded(old, jnp.diag(offsets)), old != 0
        # A row grows with its diagonal, so that a change of scale leaves correlations alone.
        growth = jnp.where(alive, new / jnp.where(alive, old, 1), 1)
        below = jnp.tril(start + offsets * old[:, None] * alive[None], -1)
        return jnp.diag(new) + growth[:, None] * below

    def moving(self) -> Bool[np.ndarray, " n"]:
        """Which offsets change the value: not those of kept zeros, or above a diagonal."""
        if is_element(self.start) or not self.keeps_zeros:
            return np.ones(tangent_size(self.start), bool)
        if not self.triangular:
            return np.ravel(self.start) != 0
        alive = np.diag(self.start) != 0
        return np.tril(np.outer(alive, alive)).ravel()

    def limits(self) -> Float[np.ndarray, "2 n"]:
        size = tangent_size(self.start)
        bounded = np.eye(len(self.start), dtype=bool).ravel() if self.triangular else [True] * size
        return np.where(bounded, [[self.low], [self.high]], [[-math.inf], [math.inf]])

    def _bounded(self, start: Array, offsets: Array) -> Array:
        low, high = self.low, self.high
        if math.isfinite(low) and math.isfinite(high):
            fraction = jnp.where(self.keeps_zeros & (start == 0), 0.5, (start - low) / (high - low))
            value = low + (high - low) * jax.nn.sigmoid(jax.scipy.special.logit(fraction) + offsets)
        elif math.isfinite(low):
            value = low + (start - low) * jnp.exp(offsets)
        elif math.isfinite(high):
            value = high - (high - start) * jnp.exp(-offsets)
        else:
            # A start near zero says nothing of the size of the answer.
            return start + jnp.maximum(jnp.abs(start).max(), 1e-2 + 0.99 * ~start.any()) * offsets
        return jnp.where(self.keeps_zeros & (start == 0), 0, value)


class Space(eqx.Module):
    """A pytree, and the ways in which it may change."""

    params: PyTree
    fields: dict[str, Field]

    @classmethod
    def of(
        cls, params: PyTree, free: Free, is_scale: Callable[[str], bool] = lambda _: False
    ) -> "Space":
        """`is_scale` is asked of each field without a rule that is not known to be positive."""
        leaves, positive, fields = named(params), _positive_by_type(params), {}
        for path, rule in _rules(leaves, free).items():
            start = leaves[path]
            if not is_element(start):
                start = np.asarray(start, None if is_floating(start) else float)
            scale = path in positive or (rule == "auto" and is_scale(path))
            # A hard constraint stays one, unless it is what the user asked to tune.
            if scale and not np.any(start) and not _asked_for(path, free):
                continue
            try:
                fields[path] = _field(start, rule, scale)
            except ValueError as error:
                raise ValueError(f"the free field {path!r} {error}") from None
        if not fields:
            raise ValueError("every free field is a zero scale, and a zero stays zero")
        return cls(params, fields)

    def slices(self) -> dict[str, slice]:
        slices, end = {}, 0
        for path in sorted(self.fields):
            slices[path] = slice(end, end := end + tangent_size(self.fields[path].start))
        return slices

    @property
    def size(self) -> int:
        return sum(tangent_size(field.start) for field in self.fields.values())

    def moving(self) -> Bool[np.ndarray, " n"]:
        return np.concatenate([self.fields[path].moving() for path in self.slices()])

    def limits(self) -> Float[np.ndarray, "2 n"]:
        """The bounds that each offset approaches as it falls, and as it rises."""
        return np.concatenate([self.fields[path].limits() for path in self.slices()], axis=1)

    def names(self, chosen: Bool[np.ndarray, " n"]) -> list[str]:
        """The paths of the chosen offsets, with indices where they are only a part of a field."""
        names = []
        for path, own in self.slices().items():
            moving = self.fields[path].moving()
            if (part := chosen[own] & moving).any():
                start = self.fields[path].start
                places = np.argwhere(part if is_element(start) else part.reshape(np.shape(start)))
                names += (
                    [path] if (part == moving).all() else [f"{path}{p}" for p in places.tolist()]
                )
        return names

    def values(self, offsets: Float[Array, " n"]) -> dict[str, Any]:
        return {path: self.fields[path].at(offsets[own]) for path, own in self.slices().items()}

    def at(self, offsets: Float[Array, " n"]) -> PyTree:
        return replaced(self.params, self.values(offsets))

    def concrete(self, offsets: Float[ArrayLike, " n"]) -> PyTree:
        """As `at`, with each field the kind of number or array that the user gave."""
        if not np.any(offsets):
            return self.params
        old, new = named(self.params), eqx.filter_jit(Space.values)(self, jnp.asarray(offsets))
        return replaced(self.params, {p: jax.tree.map(like, old[p], new[p]) for p in new})


def _positive_by_type(params: PyTree) -> set[str]:
    owners = named(params, lambda node: isinstance(node, tuple(_POSITIVE)))
    return {
        f"{path}.{name}".lstrip(".")
        for path, owner in owners.items()
        for kind, names in _POSITIVE.items()
        if isinstance(owner, kind)
        for name in names
    }


def _rules(leaves: dict[str, Any], free: Free) -> dict[str, Rule]:
    """The rule of each free leaf. A longer path overrides a shorter one."""
    if free is None:
        free = [""]
    if not isinstance(free, Mapping):
        free = dict.fromkeys([free] if isinstance(free, str) else free)
    rules: dict[str, Rule] = {}
    for path in sorted(free, key=len):
        below = [p for p in leaves if not path or f"{p}.".startswith(f"{path}.")]
        if not below and path:
            parts = [p.split(".") for p in leaves]
            known = {".".join(p[: i + 1]) for p in parts for i in range(len(p))}
            raise ValueError(f"there is no field {path!r} to free; {suggestion(path, known)}")
        # An integer that is named outright is a float that was typed without its point.
        usable = [
            p
            for p in below
            if is_floating(leaves[p]) or is_element(leaves[p]) or (p == path and _whole(leaves[p]))
        ]
        if not usable:
            raise ValueError(f"{repr(path) if path else 'params'} holds no floats to tune")
        rules |= dict.fromkeys(usable, "auto" if free[path] is None else free[path])
    if not rules:
        raise ValueError("free names no field; pass None to free every floating field")
    return rules


def _asked_for(path: str, free: Free) -> bool:
    return path in ([free] if isinstance(free, str) else free or ())


def _whole(leaf: Any) -> bool:
    return type(leaf) is int or (eqx.is_array(leaf) and leaf.dtype.kind in "iu")


def _limits(rule: Any) -> tuple[float, float]:
    if isinstance(rule, str):
        if rule not in _RULES:
            raise ValueError(f"has the unknown rule {rule!r}; {suggestion(rule, _RULES)}")
        return (0.0 if rule in ("positive", "triangular") else -math.inf), math.inf
    try:
        low, high = map(float, rule)
    except (TypeError, ValueError):
        raise ValueError(f"needs one of {_RULES} or (low, high), not {rule!r}") from None
    if not low < high:
        raise ValueError(f"needs bounds with low below high, not {rule}")
    return low, high


def _field(start: Any, rule: Rule, scale: bool) -> Field:
    low, high = _limits(rule)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(start)):
        raise ValueError(f"must start finite, not at {start}")
    name = rule if isinstance(rule, str) else "bounded"
    if is_element(start):
        if name not in ("auto", "real"):
            raise ValueError("is on a manifold, and cannot have bounds")
        return Field(start)
    if name == "real" or (name == "auto" and not scale):
        return Field(start)

    is_factor = start.ndim == 2 and len(start) == len(start.T) and not np.triu(start, 1).any()
    if name == "triangular" and not is_factor:
        raise ValueError(f"must start as a square lower-triangular matrix, not at {start.tolist()}")
    triangular = is_factor and (scale or name == "triangular")
    keeps_zeros = scale or name != "bounded"
    low = max(low, 0.0) if keeps_zeros else low
    moving = np.diag(start) if triangular else start.ravel()
    moving = moving[moving != 0] if keeps_zeros else moving
    if not moving.size:
        raise ValueError("is zero, and a zero stays zero; start it from a positive guess")
    if not ((low < moving) & (moving < high)).all():
        raise ValueError(f"must start strictly between {low} and {high}, not at {start.tolist()}")
    return Field(start, low, high, keeps_zeros, triangular)
