"""Joins other stores' rows to a selection, so that they are summed and tested as its own are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.selection import ForecastBlock, Selection
from backtest.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Joined(Selection):
    """The first store's selection, followed by the rows of others, on the forecasts that count in all of them.

    All have one metric. The relative scale is that of the first one's baseline.
    """

    others: Sequence[Selection] = ()
    rivals: Ints | None = None  # (R,) the row that each row's gain is measured from, in place of the baseline

    @classmethod
    def of(cls, first: Selection, others: Sequence[Selection]) -> "Joined":
        """The selections on the targets that all of them have."""
        names = pd.Index(first.results.coordinate("target")[first.targets])
        in_all = np.all([names.isin(other.results.coordinate("target")[other.targets]) for other in others], axis=0)
        fields = {name: getattr(first, name) for name in Selection.__dataclass_fields__}
        return replace(cls(**fields), targets=first.targets[in_all], others=others)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The rows of each store in turn. `store` numbers them."""
        parts = [super().rows, *(other.rows for other in self.others)]
        return pd.concat([part.assign(store=number) for number, part in enumerate(parts)], ignore_index=True)

    @property
    def baselines(self) -> Ints:
        return super().baselines if self.rivals is None else self.rivals

    def cases(self, depth: int = 1) -> Iterator["JoinedBlock"]:
        return (JoinedBlock(self, cases.batch) for cases in super().cases(depth))


@dataclass(frozen=True)
class JoinedBlock(ForecastBlock):
    """The first store's forecasts of a run of targets, with what the other stores hold of them."""

    selection: Joined

    def of_others(
        self, read: Callable[[ForecastBlock], Any], rows: Callable[[Selection], int] = lambda _: 1
    ) -> list[Floats]:
        """What `read` gives (rows, F) in each other store, at these forecasts. NaN where one does not count there."""
        results = self.selection.results
        names = results.coordinate("target")[self.targets]
        own = pd.MultiIndex.from_arrays([self.target, results.ticks[self.selection.period][self.time]])
        found = []
        for other in self.selection.others:
            targets = np.array([other.results.index("target")[name] for name in names])
            order = np.argsort(targets)
            values = np.full((rows(other), len(own)), np.nan)
            scale = "natural" if other.scale == "relative" else other.scale
            for cases in replace(other, targets=targets[order], scale=scale).cases():
                keys = order[cases.batch][cases.target], other.results.ticks[other.period][cases.time]
                place = own.get_indexer(pd.MultiIndex.from_arrays(keys))
                kept = cases.counts & (place >= 0)
                values[:, place[kept]] = read(cases)[..., kept]
            found.append(values)
        return found

    @cached_property
    def row_scores(self) -> Floats:
        others = self.of_others(lambda cases: cases.row_scores, lambda other: len(other.rows))
        return np.concatenate([super().row_scores, *map(self._on_scale, others)])

    @cached_property
    def counts(self) -> Bools:
        equal = (self.selection.rows["pool"] == "equal") & (self.selection.kinds == "pool")
        return np.asarray(super().counts & ~np.isnan(self.row_scores[equal]).any(axis=0))

    def awaited(self) -> Ints:
        return np.asarray(
            np.nanmax(np.vstack([super().awaited(), *self.of_others(ForecastBlock.awaited)]), axis=0), np.int64
        )
