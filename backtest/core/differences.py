"""Compares two batches value by value, on all targets at once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch, find

KINDS = ("time", "outcome", "forecast", "log_score", "pooling_variable")


@dataclass(frozen=True)
class Numbers:
    """The numbers of one kind that a batch has, without gaps, in the order of row and name."""

    row: Ints
    name: Ints  # an index into `names`
    value: Floats
    names: tuple[str, ...]  # experts or variables


def values(batch: Batch, kind: str) -> Numbers:
    """A `time` is a 1 for each row. A `forecast` is a weighted sum of its numbers, or else its log score."""
    if kind in ("forecast", "log_score"):
        entries = batch.entries
        numbers = _forecast_sums(batch) if kind == "forecast" else entries.log_score
        given = ~np.isnan(numbers)
        return Numbers(entries.row[given], entries.expert[given], numbers[given], batch.experts)
    columns = {"time": np.ones((len(batch.rows), 1)), "outcome": batch.outcome[:, None], "pooling_variable": batch.z}
    row, name = np.nonzero(~np.isnan(columns[kind]))
    return Numbers(row, name, columns[kind][row, name], batch.variables if kind == "pooling_variable" else ("",))


def _forecast_sums(batch: Batch) -> Floats:
    given = batch.entries.distributions
    if given is None:
        return batch.entries.log_score
    owner = np.repeat(np.arange(len(given)), given.size)
    position = np.arange(len(owner)) - (np.cumsum(given.size) - given.size)[owner]
    # With equal weights, an interval that widens on both sides would go unseen.
    terms = np.nan_to_num(given.values, posinf=0, neginf=0) * (1 + position / given.size[owner])
    return np.where(given.given, np.bincount(owner, terms, len(given)), batch.entries.log_score)


def same_rows(old: Batch, new: Batch) -> Ints:
    """For each row of one batch, the other's row of the same target and time, or -1."""
    target = pd.Index(new.targets).get_indexer(old.targets)[old.rows.target]
    ticks = np.union1d(old.times, new.times)
    keys = np.where(target < 0, -1, target * len(ticks) + np.searchsorted(ticks, old.times))
    return find(keys, new.rows.target * len(ticks) + np.searchsorted(ticks, new.times))


def diff(old: Batch, new: Batch, rtol: float = 1e-12, atol: float = 0.0) -> pd.DataFrame:
    """One row for each value that has come, gone or changed. Targets, experts and variables are matched by name.

    The columns are `target`, `time` (a tick), `what` (one of `KINDS`), `of` (the expert or variable), `before` and
    `after` (NaN where there is none), and `old_row` and `new_row` (-1 where that batch lacks the target's time).
    """
    targets = pd.Index(new.targets).union(pd.Index(old.targets), sort=False)
    old_target = targets.get_indexer(old.targets)[old.rows.target]
    new_row_of = same_rows(old, new)
    old_row_of = np.full(len(new.rows), -1)
    old_row_of[new_row_of[new_row_of >= 0]] = np.flatnonzero(new_row_of >= 0)
    names = pd.Index(["", *new.experts, *old.experts, *new.variables, *old.variables]).unique()
    parts = []
    for code, kind in enumerate(KINDS):
        before = values(old, kind)
        after = values(new, kind)
        row = new_row_of[before.row]
        name = pd.Index(after.names).get_indexer(before.names)[before.name]
        keys = np.where((row >= 0) & (name >= 0), row * len(after.names) + name, -1)
        found = find(keys, after.row * len(after.names) + after.name)
        now = np.append(after.value, np.nan)[found]
        changed = ~np.isclose(now, before.value, rtol, atol)
        added = np.ones(len(after.row), bool)
        added[found[found >= 0]] = False
        gone_rows = before.row[changed]
        added_rows = after.row[added]
        pairs = {
            "target": (old_target[gone_rows], new.rows.target[added_rows]),
            "time": (old.times[gone_rows], new.times[added_rows]),
            "of": (
                names.get_indexer(before.names)[before.name[changed]],
                names.get_indexer(after.names)[after.name[added]],
            ),
            "before": (before.value[changed], np.full(len(added_rows), np.nan)),
            "after": (now[changed], after.value[added]),
            "old_row": (gone_rows, old_row_of[added_rows]),
            "new_row": (row[changed], added_rows),
        }
        parts.append(pd.DataFrame({column: np.concatenate(pair) for column, pair in pairs.items()}).assign(what=code))
    table = pd.concat(parts, ignore_index=True).sort_values(["target", "what", "time", "of"], ignore_index=True)
    for column, labels in {"target": targets, "what": KINDS, "of": names}.items():
        table[column] = pd.Categorical.from_codes(table[column], labels)
    return table
