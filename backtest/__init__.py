"""Backtest pools of probabilistic forecasts, without look-ahead.

The public names stand in `__init__.pyi`, where editors and type checkers read them too. Each is imported on first use,
so that `import backtest` and `backtest --help` stay quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
