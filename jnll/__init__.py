"""Accurate surrogates from few simulation runs, by nonlinear level set learning.

The public names are listed in `__init__.pyi`. They load on first use, so that the command line can
set JAX up before importing it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
