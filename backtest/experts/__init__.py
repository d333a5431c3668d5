"""Forecasting models that are refitted at every origin, and the protocol for a user's own."""

from backtest.experts.protocol import Expert, FitError, Past
from backtest.experts.schedule import outline

__all__ = ["Expert", "FitError", "Past", "outline"]
