"""Dynamic tilt from an accelerometer alone, after Keir (2008)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
