"""The `cost=` of the families' entry points."""

from typing import Any

import numpy as np

import estimation as est
from estimation.arrays import is_traced


def checked_cost(cost: Any) -> est.Cost:
    """A cost whose scale is one multiplier of a model's own."""
    if not isinstance(cost, est.Cost):
        raise TypeError(f"cost must be a cost such as est.Huber(1.0), not {cost!r}")
    if np.ndim(cost.scale) or not (is_traced(cost.scale) or cost.scale > 0):
        raise ValueError(f"the cost's scale must be one positive multiplier, not {cost.scale}")
    return cost
