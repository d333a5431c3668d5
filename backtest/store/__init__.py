"""The Zarr store: create, write, replace and open."""

from backtest.store.history import Snapshot, list_snapshots
from backtest.store.results import as_results, blocks, open_results, read_backtest, read_target, read_weights

__all__ = [
    "Snapshot",
    "as_results",
    "blocks",
    "list_snapshots",
    "open_results",
    "read_backtest",
    "read_target",
    "read_weights",
]
