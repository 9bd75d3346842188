"""The sensor error model, which `estimation.inertial` holds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from estimation.inertial import SensorModel as SensorModel


def namespace(*values: Any) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(values)) else np
