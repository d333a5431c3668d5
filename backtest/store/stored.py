"""The former home of `Results`."""

from backtest.store.results import Results, ResultsLike

__all__ = ["Results", "ResultsLike"]
