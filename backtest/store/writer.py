"""Writes blocks of results into a store that is being built, and tells which are whole."""

import json
from collections.abc import Mapping
from typing import Any

import zarr
from numpy.typing import NDArray

from backtest.store import layout
from backtest.store.checked import ROOT, intact, open_array, zarr_store
from backtest.store.layout import Block
from backtest.store.paths import StorePath


class Writer:
    """The result arrays of a staging store."""

    def __init__(self, place: StorePath, arrays: Mapping[str, Mapping[str, Any]]) -> None:
        self._place, self._specs = place, arrays
        self._store = zarr_store(place, read_only=False)
        self._arrays: dict[str, zarr.Array[Any]] = {}

    def write(self, block: Block, results: Mapping[str, NDArray[Any]]) -> None:
        """Write a block's whole chunks. Two tasks writing into one chunk would lose data without any error."""
        with self._place.wrap_errors("written"):
            for name in layout.written_by(block, self._specs):
                if name not in self._arrays:
                    self._arrays[name] = open_array(self._store, self._place, name)
                region = block.region if "pool" in self._specs[name]["axes"] else block.region[0]
                self._arrays[name][region] = results[name]


def is_written(place: StorePath, arrays: Mapping[str, Mapping[str, Any]], block: Block) -> bool:
    """Whether a block's record and all its chunks are there and pass their checksums."""
    names = reversed(layout.written_by(block, arrays))
    return all(intact((place / layout.chunk_key(name, arrays[name], block)).read()) for name in names)


def is_whole(place: StorePath, arrays: Mapping[str, Mapping[str, Any]], *, results: bool = True) -> bool:
    """Whether every array's metadata and chunks are intact; with `results` false, but for the results' chunks."""
    for name, spec in arrays.items():
        try:
            json.loads((place / name / ROOT).read() or b"")
        except ValueError:
            return False
        if (results or not spec["result"]) and not all(intact((place / key).read()) for key in layout.keys(name, spec)):
            return False
    return True
