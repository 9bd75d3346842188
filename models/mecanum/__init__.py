"""Calibration and slip-tolerant navigation of Mecanum and omni robots (Ricci 2015, ch. 5)."""

from ..exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
