"""A benchmark for machine-learned subgrid parameterizations of the atmosphere.

The names in `__all__` are the public interface; the modules behind them may change. They are
listed once, in `__init__.pyi`, where editors and type checkers see them. They load on first use,
so that the command line starts without importing torch.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
