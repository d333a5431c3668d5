"""Moved."""

from backtest.pools.kernels.steps import fill_gaps

__all__ = ["fill_gaps"]
