"""Learn a model's parameters: by likelihood, by any loss, or as a posterior."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
