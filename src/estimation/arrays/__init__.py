"""For code that prepares data around an estimator, and must run plainly and under a trace alike."""

from ..core.packing import pack, unpack
from ..core.padding import chunks, padded, padded_length, scan_chunks
from ..core.precision import float64
from ..core.tracing import concrete, eager, latest, namespace, on_host
from ..core.trees import is_traced, select, stop_gradient, take

__all__ = [
    "chunks",
    "concrete",
    "eager",
    "float64",
    "is_traced",
    "latest",
    "namespace",
    "on_host",
    "pack",
    "padded",
    "padded_length",
    "scan_chunks",
    "select",
    "stop_gradient",
    "take",
    "unpack",
]
