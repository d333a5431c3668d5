"""Takes from an earlier store the scores of forecasts that have not changed, so that only new times are scored."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from backtest._version import __version__
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch
from backtest.distributions import Distributions
from backtest.engine.reuse import PreviousStore
from backtest.pools import Choice
from backtest.pools.backtests import with_experts
from backtest.store import schema
from backtest.store.chunks import DamagedStoreError
from backtest.store.results import Results


@dataclass(frozen=True)
class PreviousMeasures:
    """The CRPS, WIS, PIT and coverage that an earlier store has of a target's first rows, whose inputs are the same."""

    old: Results
    target: int  # in the earlier store
    before: Batch  # the target's inputs there
    count: int  # of rows. The last is never among them, so there is always one to score.

    @classmethod
    def find(cls, earlier: Sequence[PreviousStore], batch: Batch) -> "PreviousMeasures | None":
        """Those of the first store that has the target with the same experts."""
        for old in (previous.old for previous in earlier):
            target, same_code = old.index("target").get(batch.name), old.attrs["package_version"] == __version__
            if target is None or not same_code or schema.MEASURES[0] not in old:
                continue
            with suppress(DamagedStoreError):
                before = old.target(target)
                names = [[(each.experts[k], each.benchmark[k]) for k in each.listed] for each in (before, batch)]
                if names[0] == names[1] and np.array_equal(before.resolution, batch.resolution, equal_nan=True):
                    inputs = [(each.times, each.outcome, each.forecasts(each.listed)) for each in (before, batch)]
                    return cls(old, target, before, _count_same(min(len(before.rows), len(batch.rows) - 1), *inputs))
        return None

    @property
    def _steps(self) -> Ints:
        return np.searchsorted(self.old.own_axes(self.target)[0], self.before.times[: self.count])

    def of_experts(self) -> dict[str, Floats]:
        """Each measure (n, listed) of the first n rows; none if the store lacks them."""
        cells = np.ix_(self._steps, np.searchsorted(self.old.own_axes(self.target)[1], self.before.listed))
        with suppress(DamagedStoreError):
            if self.old.stored("done", self.target, 0):
                return {name: self.old.stored(f"expert_{name}", self.target)[cells] for name in schema.MEASURES}
        return {}

    def of_pool(self, label: str, choice: Choice) -> dict[str, Floats]:
        """Each measure (n,) of the first n rows, if a pool's weights and forecasts there are the same too."""
        old, pool = self.old, self.old.index("pool").get(label)
        with suppress(DamagedStoreError):
            if pool is not None and "weight" in old and old.stored("done", self.target, pool):
                kept = old.kept(self.target, pool, self.before.times[: self.count])
                kept = with_experts(kept, old.own_axes(self.target)[1], self.before.members)
                empty = Distributions.empty(self.count)
                issued = [(each.weights, empty if each.forecast is None else each.forecast) for each in (kept, choice)]
                if _count_same(self.count, *issued) == self.count:
                    return {name: old.of_backtest(name, self.target, pool)[self._steps] for name in schema.MEASURES}
        return {}


def _count_same(count: int, old: Sequence[Any], new: Sequence[Any]) -> int:
    """How many of the first `count` rows are the same in each pair of arrays or of distributions."""
    for one, other in zip(old, new, strict=True):
        if one is None or other is None or not count:
            return 0
        one, other = one[:count], other[:count]
        if isinstance(one, Distributions):
            count = _count_same(count, (one.kind, one.size), (other.kind, other.size))
            ends = np.cumsum(one.size.reshape(len(one), -1).sum(axis=1))[:count]
            numbers = _count_same(int(ends.max(initial=0)), [one.values], [other.values])
            count = int(np.searchsorted(ends, numbers, side="right"))
        else:
            differs = (one != other) & ~(np.isnan(one) & np.isnan(other))
            count = int(np.r_[differs.reshape(count, -1).any(axis=1), True].argmax())
    return count
