"""Filters, MAP smoothers, gradients and posteriors from one state-space model.

The public names are listed in `__init__.pyi`. They load on first use, so that reading a file or
printing a command's help does not import JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
