"""Calibration and slip-tolerant navigation of Mecanum and omni robots (Ricci 2015, ch. 5)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
