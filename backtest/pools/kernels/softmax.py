"""Moved."""

from backtest.pools.kernels.skill_search import scalings

__all__ = ["scalings"]
