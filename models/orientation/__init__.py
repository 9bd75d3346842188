"""Orientation from a gyroscope, an accelerometer and an optional magnetometer."""

from ..exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
