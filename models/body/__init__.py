"""From sensors strapped to a person to joint angles (Ricci 2015, ch. 6; Bachmann eq. 34–37)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
