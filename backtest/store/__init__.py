"""The Zarr store: create, write, replace and open."""

from backtest.store.history import Snapshot, list_snapshots
from backtest.store.results import Results, open_results

__all__ = ["Results", "Snapshot", "list_snapshots", "open_results"]
