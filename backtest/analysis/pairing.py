"""Reads several stores side by side, on the forecasts that all of them scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from backtest.analysis.selection import VALUES_AT_ONCE, Selection
from backtest.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Shared:
    """F forecasts of a run of targets, ordered by target and then by time."""

    target: Ints  # (F,) indexes into `Pairing.targets`
    time: Ints  # (F,) indexes into `Pairing.ticks`
    scores: Floats  # (R, F) the rows of each store in turn; higher is better
    outcomes: Floats  # (stores, F)


@dataclass(frozen=True)
class Pairing:
    """Selections of one metric and scale. The relative scale is that of the first one's baseline."""

    selections: Sequence[Selection]

    @cached_property
    def _indexes(self) -> list[dict[str, int]]:
        return [{each.results.coordinate("target")[at]: at for at in each.targets.tolist()} for each in self.selections]

    @cached_property
    def targets(self) -> list[str]:
        """The targets that every store has, in the first one's order."""
        return [name for name in self._indexes[0] if all(name in own for own in self._indexes)]

    @cached_property
    def ticks(self) -> Ints:
        """The times of the first store's period."""
        return self.selections[0].results.ticks[self.selections[0].period]

    @cached_property
    def edges(self) -> Ints:
        """Where each store's rows begin and end."""
        return np.cumsum([0, *(len(each.rows) for each in self.selections)])

    def __iter__(self) -> Iterator[Shared]:
        first = self.selections[0]
        chunk = first.results.chunking.targets
        size = max(1, 8 * VALUES_AT_ONCE // (int(self.edges[-1]) * len(self.ticks)))
        size = size // chunk * chunk or size
        for start in range(0, len(self.targets), size):
            parts = [self._read(store, start, start + size) for store in range(len(self.selections))]
            keys = reduce(np.intersect1d, (own for own, _ in parts))
            kept = [values[:, np.intersect1d(keys, own, return_indices=True)[2]] for own, values in parts]
            target, time = np.divmod(keys, len(self.ticks))
            scores = np.concatenate([values[1:] for values in kept])
            if first.scale == "relative":
                unit = np.abs(np.bincount(target, scores[first.baseline]))[target] / np.bincount(target)[target]
                scaled = (unit > 0) & np.isfinite(unit)
                target, time, scores = target[scaled], time[scaled], scores[:, scaled] / unit[scaled]
                kept = [values[:, scaled] for values in kept]
            yield Shared(target, time, scores, np.array([values[0] for values in kept]))

    def _read(self, store: int, start: int, stop: int) -> tuple[Ints, Floats]:
        """The forecasts that count in one store: a number for each, and its outcome above its rows' scores."""
        selection = self.selections[store]
        indexes = np.array([self._indexes[store][name] for name in self.targets[start:stop]])
        order, ticks = np.argsort(indexes), selection.results.ticks[selection.period]
        scale = "natural" if selection.scale == "relative" else selection.scale
        usable, keys, values = selection.included & np.isin(ticks, self.ticks), [], []
        for cases in replace(selection, targets=indexes[order], scale=scale).cases():
            scores = cases.scores[selection.shown]
            counts = usable[cases.time] & ~np.isnan(scores[[selection.equal, selection.baseline]]).any(axis=0)
            target = start + order[cases.batch][cases.target]
            keys.append((target * len(self.ticks) + np.searchsorted(self.ticks, ticks[cases.time]))[counts])
            values.append(np.vstack([cases.read_targets("outcome"), scores])[:, counts])
        return np.concatenate(keys), np.hstack(values)
