"""What is needed of a study's forecasts to plan its run and lay out its store, without holding them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from backtest.combine import max_pooled_size
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch, Columns, Entries, Revisions
from backtest.pools.backtests import Pool
from backtest.pools.scoring import has_spread


@dataclass(frozen=True)
class Extents(Columns):
    """How much each target has."""

    rows: Ints
    entries: Ints
    values: Ints  # the numbers in its experts' distributions
    first: Ints  # its first time
    last: Ints


@dataclass(frozen=True)
class Outline:
    """The labels and counts of a batch. The outlines of its parts add up to that of the whole."""

    head: Batch  # all targets, with no rows
    extents: Extents
    times: Ints
    members: Ints  # (N, most) each target's experts, and then -1
    fields: frozenset[str]  # of rows and entries, if they hold anything of their own
    has_spread: bool
    pooled_size: int

    @classmethod
    def of(cls, batch: Batch) -> Self:
        """The outline of forecasts that are in memory."""
        rows = batch.rows
        entries = batch.entries
        given = entries.distributions
        edges = batch.row_edges
        entry_edges = np.searchsorted(entries.row, edges)
        value_edges = np.zeros_like(edges) if given is None else np.r_[0, given.size.cumsum()][entry_edges]
        fields = {*rows.columns(), *entries.columns()}
        if np.array_equal(rows.outcome, rows.first_outcome, equal_nan=True):
            fields -= {"first_outcome", "first_score"}
        first = rows.time[edges[:-1]]
        last = rows.time[edges[1:] - 1]
        none = np.empty(0, np.int64)
        return cls(
            replace(
                batch, rows=rows[none], entries=Entries(none, none, np.empty(0), np.empty(0)), revisions=Revisions()
            ),
            Extents(np.diff(edges), np.diff(entry_edges), np.diff(value_edges), first, last),
            np.unique(rows.time),
            _members_by_target(batch),
            frozenset(fields),
            has_spread(given),
            0 if given is None else max_pooled_size(given),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The outline of the targets of several, which have the same experts."""
        width = max(part.members.shape[1] for part in parts)
        members = [np.pad(p.members, ((0, 0), (0, width - p.members.shape[1])), constant_values=-1) for p in parts]
        return cls(
            Batch.concatenate([part.head for part in parts]),
            Extents.concatenate([part.extents for part in parts]),
            reduce(np.union1d, (part.times for part in parts)),
            np.concatenate(members),
            frozenset().union(*(part.fields for part in parts)),
            any(part.has_spread for part in parts),
            max(part.pooled_size for part in parts),
        )

    def sizes(self, pool: Pool) -> Floats:
        """(N,) about how many numbers a pool holds at once for each target."""
        values = self.extents.values.sum() / max(self.extents.entries.sum(), 1)
        numbers = max(values / 2, 5) if self.has_spread else 1
        n_variables = len(pool.space.variables) if pool.space else 0
        return self.extents.rows.astype(np.float64) * np.count_nonzero(~self.head.benchmark) * (numbers + n_variables)


def _members_by_target(batch: Batch) -> Ints:
    """(N, most) each target's experts, and then -1."""
    targets, experts = batch.target_experts
    column = np.arange(len(targets)) - np.searchsorted(targets, targets)
    table = np.full((len(batch.targets), int(column.max(initial=0)) + 1), -1)
    table[targets, column] = experts
    return table
