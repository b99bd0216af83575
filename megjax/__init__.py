"""MEG sources and their directed couplings, on JAX.

Names load on first use, so importing megjax costs nothing and changes no JAX setting.
``__init__.pyi`` lists them.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
