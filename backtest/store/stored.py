"""Reads results in the same way from a path and from a Dataset. A path needs no xarray, which is slow to import."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.core import times
from backtest.core.arrays import Floats, Ints
from backtest.errors import BacktestError, InputError
from backtest.pools.backtests import Backtest, Contest
from backtest.store.paths import StorePath
from backtest.store.reader import Reader
from backtest.store.results import locate

if TYPE_CHECKING:
    import xarray as xr

ResultsLike: TypeAlias = "xr.Dataset | str | PathLike[str]"

_AXES = ("target", "pool", "time", "expert")


class Results:
    """A store's attributes and arrays."""

    def __init__(self, results: ResultsLike) -> None:
        self._coordinates: dict[str, NDArray[Any]] = {}
        self._contest: tuple[int, Contest] | None = None
        self._source: Reader | xr.Dataset
        self.attrs: Mapping[str, Any]
        if isinstance(results, str | PathLike | StorePath):
            self._source = Reader(locate(results))
            self.attrs = self._source.attributes
            return
        if "chunking" not in getattr(results, "attrs", ()):
            raise InputError("These are not results. Pass a store's path, or what run or open_results returned.")
        if dropped := [axis for axis in _AXES if axis not in results.dims]:
            raise InputError(f'The results have lost the dimension "{dropped[0]}". Select with a list to keep it.')
        self._source, self.attrs = results, results.attrs

    def __contains__(self, name: str) -> bool:
        return self._source.has(name) if isinstance(self._source, Reader) else name in self._source.variables

    def read(self, name: str, *region: slice) -> NDArray[Any]:
        """Part of an array, by its leading axes."""
        if isinstance(self._source, Reader):
            return self._source.read(name, region or Ellipsis)
        return self._source[name].variable[region].values

    def coordinate(self, name: str) -> NDArray[Any]:
        """A coordinate's values, text as Python strings."""
        if name not in self._coordinates:
            values = self.read(name)
            self._coordinates[name] = values.astype(object) if values.dtype.kind in "UT" else values
        return self._coordinates[name]

    def size(self, axis: str) -> int:
        """The length of an axis."""
        return len(self.coordinate(axis))

    @cached_property
    def ticks(self) -> Ints:
        """The time axis."""
        return times.to_ticks(self.coordinate("time"))

    @cached_property
    def times(self) -> NDArray[np.object_]:
        """The time axis, as users spell it."""
        return np.array(times.format_times(self.ticks, self.attrs["time_kind"]), object)

    def recipe(self, pool: int) -> Mapping[str, Any]:
        """A pool's `method` and `settings` and, if it chooses among other pools, their places as `sources`."""
        recipes: Mapping[str, Mapping[str, Any]] = self.attrs["pools"]
        return recipes.get(self.coordinate("pool")[pool]) or recipes[self.coordinate("name")[pool]]

    def backtest(self, target: int, pool: int) -> Backtest:
        """One backtest, ready to be worked out again."""
        whole = self.whole
        target = whole.places("target")[self.coordinate("target")[target]]
        if self._contest is None or self._contest[0] != target:
            self._contest = target, whole.contest(target)
        return Backtest(self._contest[1], whole.pool(whole.places("pool")[self.coordinate("pool")[pool]]))

    def weights(self, target: int, pool: int) -> Floats:
        """One backtest's weights (time, expert), worked out again for a store that holds none."""
        backtest = self.backtest(target, pool)
        own, weights = backtest.target.times, np.full((len(self.ticks), self.size("expert")), np.nan)
        experts = [self.expert_place(name) for name in self.coordinate("expert")]
        weights[np.isin(self.ticks, own)] = backtest.contest.weights(backtest.choose())[np.isin(own, self.ticks)][
            :, experts
        ]
        return weights

    def expert_place(self, name: str) -> int:
        """An expert's place in the whole store, and so in a backtest's arrays."""
        return self.whole.places("expert")[name]

    def pool_name(self, place: int) -> str:
        """The name, without its space, of the pool at a place in the whole store."""
        return str(self.whole.labels("name")[place])

    def pool_labels(self, places: Floats) -> pd.Categorical:
        """The labels of the pools at some places in the whole store, with a gap for NaN."""
        return pd.Categorical.from_codes(np.nan_to_num(places, nan=-1).astype(np.int64), self.whole.labels("pool"))

    @cached_property
    def whole(self) -> Reader:
        """The store itself, of which a Dataset may be a selection."""
        if isinstance(self._source, Reader):
            return self._source
        if not (location := self.attrs.get("location") or self._source.encoding.get("source")):
            raise InputError("These results do not say where their store is. Open it with backtest.open_results.")
        reader = Reader(StorePath.of(location))
        if reader.attributes["created"] != self.attrs["created"]:
            raise BacktestError(f"{location} was replaced after it was opened. Open it again.")
        return reader
