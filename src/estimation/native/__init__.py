"""A drop-in `lax.scan` whose step is lowered to scalars and compiled, loop and all, with LLVM.

The path of a step: `api` traces it, `loop` and `transforms` carry it through JAX's
transformations, `scalarize` turns it into a `graph`, `schedule` orders that, `emit` writes LLVM
text, and `runtime` compiles it and hands it to XLA. If any of that fails, `health` leaves the loop
to `lax.scan`. This package knows nothing of estimation.
"""

from .api import call, map, route, scan, zeros_absorb
from .direct import Direct
from .routes import Route, explain
from .runtime import set_cache_folder

__all__ = [
    "Direct",
    "Route",
    "call",
    "explain",
    "map",
    "route",
    "scan",
    "set_cache_folder",
    "zeros_absorb",
]
