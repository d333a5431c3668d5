"""Moved."""

from backtest.pools.kernels.skill_search import new_tally, totals

__all__ = ["new_tally", "totals"]
