"""Moved to `summary`."""

from backtest.analysis.summary import largest_times, one_time_warnings

__all__ = ["largest_times", "one_time_warnings"]
