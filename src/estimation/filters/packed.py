"""A pytree that passes between loops as a few vectors, since XLA's cost there is per array."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.packing import Layout


class Packed(eqx.Module):
    """It carries its own layout, so it can leave a loop and be unpacked outside."""

    vectors: dict[str, Array]
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, tree: PyTree, common: np.dtype | None = None) -> "Packed":
        """As one vector of the `common` dtype, or else one for each dtype."""
        tree = jax.tree.map(jnp.asarray, tree)
        layout = Layout.of(tree, common)
        return cls(layout.pack(tree), layout)

    def unpack(self) -> Any:
        return self.layout.unpack(self.vectors)
