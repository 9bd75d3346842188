"""From sensors strapped to a person to joint angles (Ricci 2015, ch. 6; Bachmann eq. 34–37)."""

from ..exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
