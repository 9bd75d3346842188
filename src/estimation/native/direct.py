"""Call a compiled function on NumPy arrays, without going through XLA."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import runtime
from .api import is_allowed
from .handler import DATA, OPERANDS, RESULTS, SIZES


def _kernel(step: Any) -> Any:
    """The step as a C function, or None if it is left to XLA."""
    from . import lowering
    from .emit import emit
    from .loop import Loop

    loop = Loop(step, 0, 0, 1, False)
    try:
        program = lowering.plan(loop)
        text = emit(loop, program, [()] * len(step.in_avals), lanes=1)
        return runtime.entry_point(runtime.register(text, lowering.pays(program, steps=1)))
    except Exception as error:
        lowering.give_way(error)
        return None


class Direct:
    """A function from arrays to a list of arrays, compiled for the shapes of some examples.

    A call takes microseconds, where one through `jax.jit` takes tens. It cannot be transformed. A
    function that the compiled loop does not cover runs through `jax.jit`; so does any without
    `unroll`, which is for one that holds large compiled loops of its own.
    """

    def __init__(
        self, function: Callable[..., Sequence[Any]], *examples: np.ndarray, unroll: bool = True
    ) -> None:
        traced = jax.jit(function).trace(*examples)
        step, self._lock = traced.jaxpr, threading.Lock()
        self._x64, self._jitted = jax.config.jax_enable_x64, None
        self._kernel: Any = _kernel(step) if unroll and is_allowed() and not step.effects else None
        if self._kernel is None:
            self._jitted = traced.lower().compile()
            return
        self._inputs = [np.zeros(aval.shape, aval.dtype) for aval in step.in_avals]
        self._outputs = [np.zeros(aval.shape, aval.dtype) for aval in step.out_avals]
        # The parts of XLA's call frame that a kernel reads.
        self._memory: list[np.ndarray] = [np.ones(len(SIZES), np.int32)]
        operands, results = (
            self._table([self._memory[0], *self._inputs]),
            self._table(self._outputs),
        )
        self._frame = self._struct({OPERANDS: operands, RESULTS: results})

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        if self._jitted is not None:
            with jax.enable_x64(self._x64):
                return [np.asarray(result) for result in self._jitted(*arrays)]
        with self._lock:
            for buffer, array in zip(self._inputs, arrays, strict=True):
                buffer[...] = array
            self._kernel(self._frame)
            return [buffer.copy() for buffer in self._outputs]

    def _struct(self, pointers: dict[int, int]) -> int:
        """The address of new memory, which holds pointers at some byte offsets."""
        words = np.zeros(max(pointers, default=0) // 8 + 1, np.uint64)
        words[[offset // 8 for offset in pointers]] = list(pointers.values())
        self._memory.append(words)
        return words.ctypes.data

    def _table(self, arrays: list[np.ndarray]) -> int:
        return self._struct(
            {8 * i: self._struct({DATA: x.ctypes.data}) for i, x in enumerate(arrays)}
        )
