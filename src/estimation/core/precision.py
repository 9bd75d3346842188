"""Float64 for one call, in a process whose JAX computes in float32."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np

from .caching import is_outside_transformations


def float64() -> contextlib.AbstractContextManager[Any]:
    """A context in which JAX computes in float64, whatever its global flag says.

    Inside `jit`, `vmap` or `grad` it does nothing: JAX lowers and differentiates the code later,
    under the caller's flag, and cannot mix the two.
    """
    if jax.enable_x64.value or not is_outside_transformations():
        return contextlib.nullcontext()
    _convert_constants_for_each_flag()
    return jax.enable_x64(True)


@functools.cache
def _convert_constants_for_each_flag() -> None:
    """JAX 0.10 remembers its copy of a NumPy array whatever the flag was, so a constant that was
    traced in one precision breaks a later trace in the other. This keeps one copy for each."""
    with contextlib.suppress(ImportError, AttributeError):  # Private names, which may go.
        from jax._src import dtypes, literals
        from jax._src.lib import weakref_lru_cache

        def converted(array: np.ndarray) -> Any:
            return literals.TypedNdArray(np.asarray(array, dtypes.canonicalize_dtype(array.dtype)))

        probe, copies = np.ones(1), []
        for flag in (False, True):
            with jax.enable_x64(flag):
                copies.append(dtypes.canonicalize_value(probe))
        if copies[0].dtype == copies[1].dtype:
            by_flag = [weakref_lru_cache.weak_key_weak_value_cache(converted) for _ in copies]
            dtypes.register_canonicalize_value_handler(
                np.ndarray, lambda array: by_flag[jax.enable_x64.value](array)
            )
