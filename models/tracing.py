"""What several families need to run the same steps plainly and under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

import estimation as est
from estimation import arrays

T = TypeVar("T")


def with_arrays(model: T) -> T:
    """With its numbers as arrays, new values of a model's fields need no new compile."""
    return jax.tree.map(lambda x: x if arrays.is_traced(x) else np.array(x, float), model)


def decided(choose: Callable[..., T], default: T, *values: Any) -> tuple[T, est.Status]:
    """`choose(*values)` in NumPy, for choices that have no gradient, such as which rows to keep.

    Under a trace it runs on the host. A ValueError then gives `default`, and a failed status.
    """
    if not arrays.is_traced(values):
        return choose(*arrays.on_host(values)), est.Status.success()
    like = jax.eval_shape(lambda: (default, np.False_))

    def on_host(*values: Any) -> Any:
        try:
            found = choose(*jax.tree.map(lambda x: np.array(x, float), values)), False
        except ValueError:
            found = default, True
        return jax.tree.map(lambda x, one: np.asarray(x, one.dtype), found, like)

    found, failed = jax.pure_callback(
        on_host, like, *arrays.stop_gradient(values), vmap_method="sequential"
    )
    return found, est.Status.success().flagged(failed, est.Cause.IMPLAUSIBLE)
