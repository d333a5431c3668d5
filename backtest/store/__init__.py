"""The Zarr store: create, write, replace and open."""

from backtest.store.history import Snapshot, list_snapshots
from backtest.store.results import Results, as_results, open_results, read_target

__all__ = ["Results", "Snapshot", "as_results", "list_snapshots", "open_results", "read_target"]
