"""What differs between two snapshots: new data, revisions, ranks, and experts gone missing."""

import io
import json
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis import leaderboard
from backtest.analysis.formats import write_table
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.core.times import format_times
from backtest.errors import InputError
from backtest.store.paths import StorePath
from backtest.store.results import Results

MAX_LISTED = 1000  # entries of one kind; all are counted
MAX_SHOWN = 20
_TITLES = {
    "settings": "Changed tables of the study",
    "arrived_outcomes": "Outcomes that arrived",
    "missing_experts": "Experts gone missing",
    "rank_changes": "Changes of rank",
}
KINDS = (
    "new_targets", "removed_targets", "new_experts", "removed_experts", "new_pools", "removed_pools", "settings",
    "new_times", "removed_times", "arrived_outcomes", "revisions", "missing_experts", "rank_changes",
)  # fmt: skip


@dataclass
class Changes:
    """Entries by kind, each a small table row."""

    snapshot: str
    previous: str | None
    compared: bool = True  # false if the previous snapshot is damaged
    alerts: list[str] = field(default_factory=list)
    entries: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: {kind: [] for kind in KINDS})
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, kind: str, /, **entry: Any) -> None:
        """Count an entry, and list it if there is room."""
        self.counts[kind] += 1
        if self.counts[kind] <= MAX_LISTED:
            self.entries[kind].append({key: _plain(value) for key, value in entry.items()})

    def to_json(self) -> str:
        """For programs."""
        head = {"snapshot": self.snapshot, "previous": self.previous, "counts": {k: self.counts[k] for k in KINDS}}
        return (
            json.dumps(head | {"alerts": self.alerts} | self.entries, indent=1, ensure_ascii=False, allow_nan=False)
            + "\n"
        )

    def to_markdown(self) -> str:
        """For people: the alerts, then a section for each kind of change that took place."""
        since = f"Changes since {self.previous}." if self.previous else "The first snapshot."
        if not self.compared:
            since = f"The snapshot before, {self.previous}, is damaged, so this one could not be compared with it."
        page = io.StringIO()
        page.write(f"# Snapshot {self.snapshot}\n\n{since}\n")
        if self.alerts:
            page.write(f"\n## Alerts ({len(self.alerts):,})\n\n")
            write_table(pd.DataFrame({"alert": self.alerts}), "markdown", page)
        for kind in filter(self.counts.get, KINDS):
            count = self.counts[kind]
            page.write(f"\n## {_TITLES.get(kind, kind.replace('_', ' ').capitalize())} ({count:,})\n\n")
            write_table(pd.DataFrame(self.entries[kind][:MAX_SHOWN]), "markdown", page)
            if count > MAX_SHOWN:
                page.write(f"\nAnd {count - MAX_SHOWN:,} more; see changes.json.\n")
        if self.previous and self.compared and not self.counts:
            page.write("\nNo score, outcome or rank changed: only pending forecasts, or the program's version.\n")
        return page.getvalue()


def _plain(value: Any) -> Any:
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value


def compare(old: StorePath | None, new: StorePath, changes: Changes) -> Changes:
    """Fill in what the new store has that the old one had not. Without an old one, all is new."""
    after = Results(new)
    before = None if old is None else Results(old, finished=False)
    for axis in ("target", "expert", "pool"):
        had, has = set() if before is None else _named(before, axis), _named(after, axis)
        for kind, names in (("new", has - had), ("removed", had - has)):
            for name in sorted(names):
                changes.add(f"{kind}_{axis}s", **{axis: name})
    if before is None:
        return changes
    tables = [json.loads(reader.attrs["study"]) for reader in (before, after)]
    for table in sorted({*tables[0], *tables[1]}):
        if tables[0].get(table) != tables[1].get(table):
            changes.add("settings", table=table)
    for index, name in enumerate(after.labels("target")):
        if name in before.index("target") and before.attrs["time_kind"] == after.attrs["time_kind"]:
            _TargetChanges(before, after, before.target(before.index("target")[name]), after.target(index)).add(changes)
    _add_ranks((before, after), changes, several=len(after.labels("target")) > 1)
    return changes


def _named(store: Results, axis: str) -> set[str]:
    if axis == "pool":
        return {
            pool for pool, placebo in zip(store.labels("pool"), store.labels("placebo"), strict=True) if not placebo
        }
    return set(store.labels(axis))


def _add_ranks(stores: tuple[Results, Results], changes: Changes, *, several: bool) -> None:
    for by in ("all", "target") if several else ("target",):
        try:
            before, after = (leaderboard(store, by=by) for store in stores)
        except InputError:  # one of them has no scored time yet
            return
        both = after.merge(before, on=["target", "pool"], suffixes=("", "_before")).dropna(
            subset=["rank", "rank_before"]
        )
        for row in both[both["rank"] != both["rank_before"]].itertuples():
            changes.add(
                "rank_changes", target=row.target, pool=row.pool, before=int(row.rank_before), after=int(row.rank)
            )


@dataclass(frozen=True)
class _TargetChanges:
    old_store: Results
    new_store: Results
    old: Batch
    new: Batch

    def add(self, changes: Changes) -> None:
        old, new = self.old, self.new
        for kind, times in (("new_times", (new.times, old.times)), ("removed_times", (old.times, new.times))):
            for time in self._spelled(np.setdiff1d(*times)):
                changes.add(kind, target=new.name, time=time)
        known = ~old.pending
        for time in self._spelled(np.setdiff1d(new.times[~new.pending], old.times[known])):
            changes.add("arrived_outcomes", target=new.name, time=time)
        experts = self.old_store.labels("expert"), self.new_store.labels("expert")
        outcomes = old.outcome[:, None], new.outcome[:, None]
        self._add_revisions(changes, "outcome", outcomes, ([""], [""]), known)
        self._add_revisions(changes, "log_score", (old.expert_score, new.expert_score), experts, known)
        self._add_revisions(changes, "pooling_variable", (old.z, new.z), (old.variables, new.variables), known | True)
        if len(old.times) and len(new.times):
            had, has = (
                {names[k] for k in np.flatnonzero(t.present[-1])} for names, t in zip(experts, (old, new), strict=True)
            )
            for expert in sorted(had - has):
                changes.add("missing_experts", target=new.name, time=self._spelled(new.times[-1:])[0], expert=expert)

    def _add_revisions(
        self, changes: Changes, what: str, values: tuple[Floats, Floats], names: tuple[Any, Any], settled: Bools
    ) -> None:
        times, old_rows, new_rows = np.intersect1d(self.old.times, self.new.times, return_indices=True)
        shared, old_columns, new_columns = np.intersect1d(*names, return_indices=True)
        before, after = values[0][np.ix_(old_rows, old_columns)], values[1][np.ix_(new_rows, new_columns)]
        differs = ~np.isclose(before, after, rtol=1e-12, atol=0, equal_nan=True) & settled[old_rows, None]
        rows, columns = np.nonzero(differs)
        for time, row, column in zip(self._spelled(times[rows]), rows, columns, strict=True):
            numbers = {"before": float(before[row, column]), "after": float(after[row, column])}
            changes.add("revisions", target=self.new.name, time=time, what=what, of=str(shared[column]), **numbers)

    def _spelled(self, times: Ints) -> list[str]:
        return format_times(times, self.new_store.attrs["time_kind"])
