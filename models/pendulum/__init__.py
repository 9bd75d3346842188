"""Dynamic tilt from an accelerometer alone, after Keir (2008)."""

from ..exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
