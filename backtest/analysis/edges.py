"""Moved to `grids`."""

from backtest.analysis.grids import edge_table, edge_warnings

__all__ = ["edge_table", "edge_warnings"]
