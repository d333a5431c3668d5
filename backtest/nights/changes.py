"""What differs between two snapshots: new data, revisions, ranks, and experts gone missing."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis import leaderboard
from backtest.core.batch import Batch
from backtest.core.times import TimeKind, format_times
from backtest.errors import InputError
from backtest.store.chunks import DamagedStoreError
from backtest.store.results import Results
from backtest.views.formats import write_table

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
    previous: str | None  # the snapshot that it was compared with
    damaged: bool = False  # whether a newer one than that could not be read
    alerts: list[str] = field(default_factory=list)
    entries: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: {kind: [] for kind in KINDS})
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(KINDS, 0))

    def add(self, kind: str, table: pd.DataFrame, time_kind: TimeKind | None = None) -> None:
        """Count all the entries of a kind, and list the first. With `time_kind`, the column `time` holds ticks."""
        listed = table.head(MAX_LISTED)
        if time_kind is not None:
            listed = listed.assign(time=format_times(listed["time"].to_numpy(), time_kind))
        self.counts[kind] = len(table)
        self.entries[kind] = [{key: _plain(value) for key, value in row.items()} for row in listed.to_dict("records")]

    def add_names(self, old: Results | None, new: Results) -> None:
        """Add the targets, experts and pools that came and went. Without old results, all are new."""
        for axis in ("target", "expert", "pool"):
            had = set() if old is None else _named(old, axis)
            has = _named(new, axis)
            self.add(f"new_{axis}s", pd.DataFrame({axis: sorted(has - had)}))
            self.add(f"removed_{axis}s", pd.DataFrame({axis: sorted(had - has)}))

    def add_results(self, old: Results, new: Results) -> None:
        """Add the settings and the ranks that differ."""
        then = json.loads(old.attrs["study"])
        now = json.loads(new.attrs["study"])
        tables = [name for name in sorted(then | now) if then.get(name) != now.get(name)]
        self.add("settings", pd.DataFrame({"table": tables}))
        moves = list(_moved_ranks(old, new))
        if moves:
            self.add("rank_changes", pd.concat(moves))

    def add_inputs(self, old: Batch, new: Batch, differences: pd.DataFrame) -> None:
        """Add what `diff` found for the targets that both batches have."""
        table = differences[differences["target"].isin({*old.targets} & {*new.targets})]
        where = ["target", "time"]
        times = table[table["what"] == "time"]
        self.add("new_times", times.loc[times["old_row"] < 0, where], new.time_kind)
        self.add("removed_times", times.loc[times["new_row"] < 0, where], old.time_kind)
        table = table[table["new_row"] >= 0]
        was_known = (table["old_row"] >= 0) & ~old.pending[table["old_row"]]
        arrived = table[~was_known & ~new.pending[table["new_row"]]]
        self.add("arrived_outcomes", arrived.drop_duplicates("new_row").sort_values("new_row")[where], new.time_kind)
        scores = (table["what"] == "log_score") & table["of"].isin({*old.experts} & {*new.experts})
        variables = (table["what"] == "pooling_variable") & table["of"].isin({*old.variables} & {*new.variables})
        revised = (was_known & (scores | (table["what"] == "outcome"))) | (variables & (table["old_row"] >= 0))
        self.add("revisions", table.loc[revised, [*where, "what", "of", "before", "after"]], new.time_kind)
        self.add("missing_experts", _missing_experts(old, new), new.time_kind)

    def to_json(self, **more: Any) -> str:
        """The text of `changes.json`."""
        head = {"snapshot": self.snapshot, "previous": self.previous, "counts": self.counts, "alerts": self.alerts}
        return json.dumps(head | self.entries | more, indent=1, ensure_ascii=False, allow_nan=False) + "\n"

    def to_markdown(self) -> str:
        """The text of `changes.md`: the alerts, then a section for each kind of change that took place."""
        since = f"Changes since {self.previous}." if self.previous else "The first snapshot."
        if self.damaged and not self.previous:
            since = "No earlier snapshot could be read."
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
        if self.previous and not any(self.counts.values()):
            page.write("\nNo score, outcome or rank changed: only forecasts, or the program's version.\n")
        return page.getvalue()


def _plain(value: Any) -> Any:
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value


def _named(store: Results, axis: str) -> set[str]:
    names = store.coordinate(axis)
    return set(names[store.coordinate("placebo") == 0] if axis == "pool" else names)


def _moved_ranks(old: Results, new: Results) -> Iterator[pd.DataFrame]:
    for by in ("all", "target") if new.size("target") > 1 else ("target",):
        try:
            before, after = (leaderboard(store, by=by)[["target", "pool", "rank"]].dropna() for store in (old, new))
        except DamagedStoreError:
            raise
        except InputError:  # one of them has no scored time yet
            return
        both = after.rename(columns={"rank": "after"}).merge(before.rename(columns={"rank": "before"}))
        moved = both.loc[both["before"] != both["after"], ["target", "pool", "before", "after"]]
        yield moved.astype({"before": int, "after": int})


def _missing_experts(old: Batch, new: Batch) -> pd.DataFrame:
    """The experts who forecast a target's last time before, and not its last time now."""
    now = _last_forecasts(new)
    had = _last_forecasts(old).drop(columns="time").merge(now[["target", "time"]].drop_duplicates())
    both = had.merge(now, how="left", indicator=True)
    return both.loc[both["_merge"] == "left_only", ["target", "time", "expert"]]


def _last_forecasts(batch: Batch) -> pd.DataFrame:
    last = np.isin(batch.entries.row, batch.row_edges[1:] - 1)
    row = batch.entries.row[last]
    target = np.array(batch.targets, object)[batch.rows.target[row]]
    expert = np.array(batch.experts, object)[batch.entries.expert[last]]
    return pd.DataFrame({"target": target, "time": batch.times[row], "expert": expert})
