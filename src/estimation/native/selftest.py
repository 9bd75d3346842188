"""One small loop, taken through every rule and run by XLA, beside its closed form."""

import jax
import jax.numpy as jnp
import numpy as np

from . import runtime
from .api import scan

_LENGTH = 3


def _power(rate: jax.Array) -> jax.Array:
    """exp(_LENGTH * rate), with a call to the C library and an output to drop."""

    def step(product: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return product * jnp.exp(rate), product

    return scan(step, jnp.ones_like(rate), length=_LENGTH)[0]


def self_test() -> None:
    """Raises if the compiled loop cannot be trusted here."""
    runtime.processor()
    rates = np.array([-0.5, 0.25], np.float32)
    with (
        jax.default_device(jax.local_devices(backend="cpu")[0]),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
        jax.debug_nans(False),
    ):
        values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(_power)))(rates))
    runtime.check_calls()
    expected = np.exp(_LENGTH * rates)
    if not np.allclose([values, slopes / _LENGTH], expected, rtol=1e-4):
        raise RuntimeError(f"a test loop gave {values} and {slopes / _LENGTH} for {expected}")
