"""Joins other stores' rows to a selection, so that they are summed and tested as its own are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.blocks import ForecastBlock
from backtest.analysis.selection import Selection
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
        unscaled = [other.under(other.metric) if other.scale == "relative" else other for other in others]
        fields = {name: getattr(first, name) for name in Selection.__dataclass_fields__}
        return replace(cls(**fields), targets=first.targets[in_all], others=unscaled)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The rows of each store in turn. `store` numbers them."""
        parts = [super().rows, *(other.rows for other in self.others)]
        return pd.concat([part.assign(store=number) for number, part in enumerate(parts)], ignore_index=True)

    @property
    def baselines(self) -> Ints:
        return super().baselines if self.rivals is None else self.rivals

    def blocks(self, depth: int = 1) -> Iterator["JoinedBlock"]:
        return (JoinedBlock(self, block.places, block.window) for block in super().blocks(depth))


@dataclass(frozen=True)
class JoinedBlock(ForecastBlock):
    """The first store's forecasts of a block of targets, with what the other stores hold of them."""

    selection: Joined

    def in_each(self, read: Callable[[ForecastBlock], Any]) -> Floats:
        """What `read` gives (stores, F) in each store. NaN where a forecast does not count in one of the others."""
        others = (other.values_at(self.names, self.target, self.ticks, read) for other in self.selection.others)
        return np.vstack([read(self), *others])

    @cached_property
    def row_scores(self) -> Floats:
        others = [
            other.values_at(self.names, self.target, self.ticks, lambda block: block.row_scores, len(other.rows))
            for other in self.selection.others
        ]
        return np.vstack([super().row_scores, np.vstack(others) / self.units[self.target]])

    @cached_property
    def counts(self) -> Bools:
        equal = (self.selection.names == "equal") & (self.selection.kinds == "pool")
        return np.asarray(super().counts & ~np.isnan(self.row_scores[equal]).any(axis=0))

    def awaited(self) -> Ints:
        return np.asarray(np.nanmax(self.in_each(ForecastBlock.awaited), axis=0), np.int64)
