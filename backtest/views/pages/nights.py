"""A nightly folder: what changed last night, and the ranks from night to night."""

import os
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import pandas as pd

from backtest import store
from backtest.analysis.ranking import standings
from backtest.analysis.selection import Names, select
from backtest.errors import BacktestError, InputError, join_names, pluralise
from backtest.views import marks, scales, style
from backtest.views.blocks import Chart, Text
from backtest.views.context import Catalog, ViewContext, is_expert, listed
from backtest.views.figure import Figure
from backtest.views.page import Page, Row
from backtest.views.style import short
from backtest.views.tables import PageTable

MAX_NIGHTS = 30
_NIGHTS_IN_REPORT = 7  # every night writes one, and must rank each of these again


def layout(page: Page) -> list[Row]:
    """The ranks in each snapshot, up to this one."""
    view = page.view
    assert page.catalog.snapshot is not None
    folder, name = page.catalog.snapshot
    asked: dict[str, Any] = {"folder": folder, "until": name, "nights": MAX_NIGHTS if page.live else _NIGHTS_IN_REPORT}
    rows = rank_table(view, **asked).sort_values("snapshot", ascending=False, kind="stable")
    rows = rows[rows["pool"].isin(page.pools)] if page.pools else rows
    table = page.table(
        "ranks",
        "Ranks in each snapshot",
        rows.assign(made=rows["snapshot"].map(style.snapshot_label)),
        *("made", "pool", "rank", "n", "gain"),
        headings={"made": "snapshot (UTC)", "gain": f"gain over {short(view.against)}"},
    )
    return [[Chart("ranks", partial(ranks, view, page.pools, **asked))], [table]]


def change_rows(catalog: Catalog) -> list[Row]:
    """What changed since the snapshot before, if there was one."""
    night = catalog.changes
    if not night.get("previous"):
        return []
    counts = {kind.replace("_", " "): count for kind, count in night["counts"].items() if count}
    said = ", ".join(f"{kind} ({count:,})" for kind, count in counts.items()) or "no score, outcome or rank"
    said = f"Changed since {style.snapshot_label(night['previous'])} UTC: {said}."
    missing = dict.fromkeys(entry["expert"] for entry in night.get("missing_experts", ()))
    if missing:
        said += f" The missing experts are {join_names(missing, 5)}."
    table = change_table(night)
    total = sum(counts.values())
    notes = [f"{len(table):,} of the {total:,} changes are listed."] if len(table) < total else []
    changes = PageTable("changes", "List of changes", table, notes=notes, lines=8, folded=True)
    return [[Text(said, "changes")], [changes] if counts else []]


def ranks(
    view: ViewContext,
    pools: Names = None,
    *,
    folder: str | os.PathLike[str],
    until: str = "",
    nights: int = MAX_NIGHTS,
) -> Figure:
    """Draw each pool's rank in the newest snapshots of a nightly folder.

    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "outcome"])
    >>> given = {"forecasts": {"path": table.assign(time=range(60), horizon=1), "wide": "point"}, "evaluation": {}}
    >>> _ = backtest.nightly(backtest.Study(**given), "nightly")
    >>> figure = backtest.plot.ranks("nightly")
    """
    table = rank_table(view, folder, until, nights)
    snapshots = list(table["snapshot"].unique())
    skipped = table.attrs["skipped"]
    removed = [pool for pool in table["pool"][~is_expert(table)].unique() if pool not in view.catalog.index]
    shown = listed(pools) or [*view.pools(None, limit=8), *removed[:8]]
    table["night"] = table["snapshot"].map(snapshots.index)
    table["when"] = table["snapshot"].map(style.snapshot_label)
    table["rank"] = table["rank"].astype(float)
    table["height"] = -table["rank"]
    styles = view.catalog.styles(sorted(shown, key=removed.__contains__))
    layers = []
    for name, line in styles.items():
        rows = table[table["pool"] == name]
        if rows.empty:
            view.catalog.checked(name)
        label = name + style.LOOKAHEAD if rows["lookahead"].any() else name
        layers.append(marks.line(rows, "night", "height", line, label=label))
    dots = table[table["pool"].isin(shown)].dropna(subset="rank")
    if dots.empty:
        raise InputError(f"No snapshot ranks {join_names(shown)}. Choose a pool or a benchmark.")
    dots = dots.assign(colour=[styles[name].colour for name in dots["pool"]])
    tips = {"pool": "pool", "snapshot": "when", "rank": "rank", "gain": "gain"}
    layers.append(marks.dots(dots, "night", "height", tips))
    note = "Each snapshot ranks the pools on all that was scored by then."
    if skipped:
        note += f" Left out, for lack of this target, period or baseline: {pluralise(len(skipped), 'snapshot')}."
    title = f"Rank from night to night: {short(view.about, 60)}"
    axes = _rank_axes(snapshots, int(dots["rank"].max()))
    return Figure(layers, title, note, axes, 280, min_width=22 * len(snapshots))


def _rank_axes(snapshots: list[str], last: int) -> dict[str, Any]:
    """Snapshots across, by their dates if those differ, and ranks down to the `last`."""
    labels = [name[:10] for name in snapshots]
    if len(set(labels)) < len(labels):
        labels = list(map(style.snapshot_label, snapshots))
    ticks = [(-rank, str(rank)) for rank in range(1, last + 1, -(-last // 15))]
    return scales.column_axis("snapshot (UTC)", labels) | {
        "ylabel": "rank",
        "ylim": (-last - 0.5, -0.5),
        "yticks": ticks,
    }


def rank_table(
    view: ViewContext, folder: str | os.PathLike[str], until: str = "", nights: int = MAX_NIGHTS
) -> pd.DataFrame:
    """Each pool's rank and gain in the newest snapshots, up to the one called `until`.

    `attrs["skipped"]` names the snapshots that lack the target, the period or the baseline.
    """
    stores = {each.name: each.store for each in store.list_snapshots(folder) if not until or each.name <= until}
    if view.catalog.snapshot == (folder, until):  # a night writes its report before it is published
        stores[until] = view.results.location
    if not stores:
        raise InputError(f"{folder} has no snapshots. Name a folder that `backtest nightly` wrote.")
    boards = {}
    skipped = {}
    for name in list(stores)[-nights:]:
        try:
            boards[name] = _ranks_of_night(stores[name], tuple(view.arguments.items()))
        except BacktestError as error:
            skipped[name] = error
    if not boards:
        raise InputError(f"No snapshot has ranks to show. {list(skipped.values())[-1]}")
    table = pd.concat(boards, names=["snapshot"]).reset_index(level=0).reset_index(drop=True)
    table.attrs["skipped"] = list(skipped)
    return table


@lru_cache(maxsize=8 * MAX_NIGHTS)  # a snapshot never changes
def _ranks_of_night(location: str, arguments: tuple[tuple[str, str], ...]) -> pd.DataFrame:
    rows = standings(select(location, **dict(arguments)), "all", metrics=False).frame  # type: ignore[arg-type]
    return rows[["pool", "method", "rank", "gain", "n", "lookahead"]]


def change_table(night: Mapping[str, Any]) -> pd.DataFrame:
    """The entries of a snapshot's `changes.json`, one in each row, with those that may need attention first."""
    kinds = sorted(night["counts"], key=lambda kind: kind not in ("revisions", "missing_experts"))
    rows = [
        (kind.replace("_", " "), entry.get("target", ""), entry.get("time", ""), _details(entry))
        for kind in kinds
        for entry in night.get(kind, ())
    ]
    return pd.DataFrame(rows, columns=["change", "target", "time", "details"])


def _details(entry: Mapping[str, Any]) -> str:
    """An entry in words, such as "log_score bvar, from -1.2 to -1.3"."""
    what = " ".join(str(value) for key, value in entry.items() if key not in ("target", "time", "before", "after"))
    if "after" not in entry:
        return what
    before, after = (f"{v:.6g}" if isinstance(v, float) else v or "none" for v in (entry["before"], entry["after"]))
    return f"{what.strip()}, from {before} to {after}"
