"""Score any orientation estimate against any reference (Ricci 2015, ch. 4)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
