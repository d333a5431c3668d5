"""Finds a block's backtests in an earlier store, and copies them onto the new axes."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Ints
from backtest.store.checked import DamagedStoreError
from backtest.store.layout import Block
from backtest.store.reader import Reader


class PreviousStore:
    """A finished store, seen from the one that is being built."""

    def __init__(self, old: Reader, new: Reader) -> None:
        self._old = old
        self._places = {
            axis: np.array([old.places(axis).get(label, -1) for label in new.labels(axis)], dtype=np.int64)
            for axis in ("target", "pool", "time", "expert")
        }

    def _overlap(self, block: Block) -> tuple[Ints, Ints, tuple[Ints, Ints]]:
        """The block's rows and columns that the old store has too, and their places there."""
        targets, pools = self._places["target"][block.region[0]], self._places["pool"][block.region[1]]
        rows, columns = np.flatnonzero(targets >= 0), np.flatnonzero(pools >= 0)
        return rows, columns, (targets[rows], pools[columns])

    def holds(self, block: Block, fingerprints: NDArray[np.uint64]) -> Bools:
        """Which of a block's backtests were done there, from the same inputs and settings."""
        found = np.zeros(fingerprints.shape, dtype=bool)
        rows, columns, there = self._overlap(block)
        if len(rows) and len(columns):
            with suppress(DamagedStoreError):
                same = self._old.read("fingerprint", there) == fingerprints[np.ix_(rows, columns)]
                found[np.ix_(rows, columns)] = same & self._old.read("done", there)
        return found

    def copy(self, block: Block, results: Mapping[str, NDArray[Any]]) -> None:
        """Fill in the backtests that are not done yet. Those in damaged chunks are left to be worked out."""
        wanted = self.holds(block, results["fingerprint"]) & ~results["done"]
        # A parameter that the old store lacks belongs to other methods, but its weights cannot be done without.
        if not wanted.any() or ("weight" in results and not self._old.has("weight")):
            return
        rows, columns, there = self._overlap(block)
        names = [name for name in results if name not in ("done", "fingerprint") and self._old.has(name)]
        try:
            arrays = {name: self._old.read(name, there) for name in names}
        except DamagedStoreError:
            return
        taken = wanted[np.ix_(rows, columns)]
        for name, array in arrays.items():
            results[name][wanted] = self._realigned(array[taken])
        results["done"][wanted] = True

    def _realigned(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values (n, time[, expert]) on the new axes. A time new to the store is a gap; a new expert has weight 0."""
        times, experts = self._places["time"], self._places["expert"]
        values = values[:, times]
        values[:, times < 0] = np.nan
        if values.ndim == 3:
            weighed = ~np.isnan(values).all(axis=2, keepdims=True)
            values = np.where(experts >= 0, values[:, :, experts], np.where(weighed, 0.0, np.nan))
        return values
