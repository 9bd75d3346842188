"""Find the plain fields that a model uses as a cost's scale, so that they can stay positive."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .. import native
from ..core.data import Data, Row, rows_of
from ..core.manifolds import is_element
from ..core.model import Model
from ..core.readings import unpack
from ..core.system import System
from ..core.trees import compiled, is_floating, take
from .fields import named, replaced


@compiled
def _costs_are_valid(model: Model, rows: Row) -> Bool[Array, ""]:
    system, row = System.on(model, {}, rows)

    def valid() -> Array:
        x, prior = system.prior({})
        noises = [prior, system.transition((x, {}), row.u, row.dt)[1]]
        noises += [unpack(*e, system.dtype)[1] for e in system.entries((x, {}), row.u).items()]
        return jnp.stack([noise.valid for noise in noises]).all()

    return native.call(valid)


def scale_finder(params: PyTree, example: PyTree) -> Callable[[str], bool]:
    """A test of whether a field is one whose negative makes a cost of its model invalid."""
    models = named(params, lambda node: isinstance(node, Model))
    parts = jax.tree.leaves(example, is_leaf=lambda node: isinstance(node, Data))
    data = next((part for part in parts if isinstance(part, Data)), None)

    def is_scale(path: str) -> bool:
        owner = next((p for p in models if f"{path}.".startswith(f"{p}.")), "")
        model, value = models.get(owner), named(params)[path]
        if data is None or not isinstance(model, Model) or is_element(value):
            return False
        value = np.asarray(value, None if is_floating(value) else float)
        if not (value > 0).any() or (value.ndim < 2 and (value < 0).any()):
            return False
        row = take(rows_of(data), int(np.argmax(data.dt)))
        inner = path.removeprefix(owner).lstrip(".")
        try:
            before, after = (
                bool(_costs_are_valid(replaced(model, {inner: np.asarray(v)}), row))
                for v in (value, -value)
            )
        except (TypeError, ValueError, KeyError, AttributeError, IndexError):
            # A loss may give its model other data than the example's.
            return False
        return before and not after

    return is_scale
