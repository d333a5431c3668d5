"""The former name of `Results`."""

from backtest.store.results import Results as Reader

__all__ = ["Reader"]
