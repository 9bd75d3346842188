"""A hand from inertial sensors and one optical marker."""

from ..exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
