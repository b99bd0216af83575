"""Host code that chains the kernels. Every workflow runs in float64."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["simulate"])
