"""Reads the forecasts that some targets have in a period as ragged rows, however the store is packed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from backtest.combine.intervals import Intervals
from backtest.core.arrays import Floats, Ints
from backtest.core.times import NO_TIME, to_ticks
from backtest.pools import Choice
from backtest.pools.backtests import Group
from backtest.store import schema

if TYPE_CHECKING:
    from backtest.store.results import Results

VALUES_AT_ONCE = 500_000
_LEEWAY = 8  # a run may be this many times larger, if that saves reading a chunk twice


@dataclass(frozen=True)
class Window:
    """F forecasts, ordered by target and then by time. Nothing here grows with the times of other targets."""

    results: "Results"
    targets: Ints  # ascending
    period: slice
    _choices: dict[int, Choice] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def index(self) -> tuple[Ints, Ints, Ints]:
        """Each forecast's place among the targets, in the period, and along time on disk."""
        results = self.results
        if not results.attrs["packed"]:
            origins = results.stored("origin", span(self.targets), self.period)[self.targets - self.targets[0]]
            target, time = np.nonzero(to_ticks(origins) != NO_TIME)
            return target, time, time + (self.period.start or 0)
        ticks = to_ticks(results.stored(schema.STEP_TIME, self.targets))
        axis = results.ticks[self.period]
        time = np.searchsorted(axis, ticks).clip(max=len(axis) - 1)
        target, step = np.nonzero(axis[time] == ticks)
        return target, time[target, step], step

    @cached_property
    def _region(self) -> tuple[slice, Ints]:
        """The positions along time to read, and each forecast's flat position in what is read."""
        target, _, step = self.index
        times = slice(int(step.min()), int(step.max()) + 1) if len(step) else slice(0, 1)
        return times, (self.targets - self.targets[0])[target] * (times.stop - times.start) + step - times.start

    def on_times(self, values: NDArray[Any], gap: Any) -> NDArray[Any]:
        """The values (F, ...) of a window of one target and all times, along the results' times."""
        dense = np.full((self.results.size("time"), *values.shape[1:]), gap).astype(values.dtype)
        dense[self.index[1]] = values
        return dense

    def of_rows(self, variable: str, *pool: int) -> NDArray[Any]:
        """(F, ...) a variable whose first dimensions are target, perhaps pool, and time."""
        if "/" in variable and self.results.whole is not self.results:  # a Dataset lacks the arrays in groups
            return self.results.whole.window(self.in_whole, slice(None)).of_rows(variable)[self.rows]
        times, flat = self._region
        values = self.results.stored(variable, span(self.targets), *pool, times)
        return np.asarray(values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])[flat])

    def of_pools(self, variable: str, pools: Ints) -> Floats:
        """(pools, F) a variable of some pools."""
        times, flat = self._region
        values = np.empty((len(pools), len(flat)))
        for run in self.runs(pools):
            stored = self.results.stored(variable, span(self.targets), span(pools[run]), times).transpose(1, 0, 2)
            values[run] = stored[pools[run] - pools[run][0]].reshape(len(pools[run]), -1).take(flat, axis=1)
        return values

    def runs(self, pools: Ints) -> Iterator[slice]:
        """Runs of the given pools that can be read at once."""
        times = self._region[0]
        size = int(self.targets[-1] + 1 - self.targets[0]) * (times.stop - times.start)
        return runs(pools, self.results.chunking.pools, size)

    def of_experts(self, variable: str, *pool: int) -> Floats:
        """(K, F) a variable whose dimensions are target, perhaps pool, time and expert."""
        values = self.of_rows(variable, *pool).T
        if not self.results.attrs["packed"]:
            return values
        members = self.results.coordinate(schema.MEMBER_EXPERT)[self.targets][self.index[0]]
        return self.spread(values, members.T)

    def spread(self, values: Floats, experts: Ints) -> Floats:
        """(K, F) values (k, F) of the whole store's `experts`, on the results' own. An expert of -1 is nobody."""
        results = self.results
        spread = np.full((results.whole.size("expert") + 1, values.shape[1]), np.nan)
        spread[(experts, np.arange(values.shape[1])) if experts.ndim > 1 else experts] = values
        own: Ints = results.in_whole("expert", np.arange(results.size("expert")))
        return spread[own]

    @cached_property
    def in_whole(self) -> Ints:
        """The targets' ascending indexes in the whole store."""
        return np.sort(self.results.in_whole("target", self.targets))

    @cached_property
    def group(self) -> Group:
        """The targets' inputs, on all their times."""
        return self.results.whole.group_of(self.in_whole)

    def choice(self, pool: int) -> Choice:
        """What a pool chose and forecast for all the rows of `group`."""
        if pool not in self._choices:
            self._choices[pool] = self.results.whole.choices(self.in_whole, int(self.results.in_whole("pool", pool)))
        return self._choices[pool]

    def intervals(self, pool: int) -> Intervals:
        """Those around a pool's points, for all the rows of `group`."""
        return self.results.whole.intervals(self.in_whole, int(self.results.in_whole("pool", pool)))

    @cached_property
    def rows(self) -> Ints:
        """(F,) each forecast's row in `group`."""
        target, time, _ = self.index
        results = self.results
        rows = self.group.batch.rows
        own = np.searchsorted(self.in_whole, results.in_whole("target", self.targets))
        wanted = results.whole.cell(own[target], results.ticks[self.period][time])
        return np.searchsorted(results.whole.cell(rows.target, rows.time), wanted)


def span(indexes: Ints) -> slice:
    """From the first of some ascending indexes to the last."""
    return slice(int(indexes[0]), int(indexes[-1]) + 1)


def runs(indexes: Ints, chunk: int, size: int) -> Iterator[slice]:
    """Cut sorted indexes, each of `size` values, into runs that end with a chunk unless it is far too large."""
    if not len(indexes):
        return
    most = _LEEWAY * VALUES_AT_ONCE // size
    width = max(1, VALUES_AT_ONCE // (size * chunk)) * chunk if chunk <= most else max(1, most)
    # Chunks that hold none of the indexes are never read.
    cut = (np.diff(indexes // width) > 0) | (np.diff(indexes // chunk) > 1)
    edges = [0, *(np.flatnonzero(cut) + 1).tolist(), len(indexes)]
    yield from map(slice, edges[:-1], edges[1:])
