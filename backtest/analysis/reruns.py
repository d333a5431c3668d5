"""Moved to `grids`."""

from backtest.analysis.grids import grid_table, rerun_targets, variable_table

__all__ = ["grid_table", "rerun_targets", "variable_table"]
