"""Figures of who is ahead: the leaderboard's intervals, the heat map of gains, and ranks from night to night."""

import os
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from backtest import store
from backtest.analysis.ranking import standings
from backtest.analysis.selection import select
from backtest.analysis.totals import Totals
from backtest.core.arrays import Ints
from backtest.errors import BacktestError, InputError
from backtest.views import marks
from backtest.views.canvas import Axis, Figure, figure
from backtest.views.colours import INK, RULE, told_apart
from backtest.views.figures.over_time import pool_keys
from backtest.views.marks import Scale
from backtest.views.reader import Bound, Reader, Source, is_expert, reading
from backtest.views.text import number, short

MAX_ROWS = 30
MAX_TARGETS = 50  # columns of the heat map
MAX_NIGHTS = 30


def leaderboard(
    results: Source,
    target: str | None = None,
    pools: Sequence[str] | None = None,
    *,
    baseline: str = "equal",
    start: Bound = None,
    end: Bound = None,
) -> Figure:
    """Each pool's gain with its 95% interval, best first. Without a target, summed over all.

    >>> plot.leaderboard("macro.zarr", "tcpi")  # doctest: +SKIP
    """
    reader = reading(results)
    board = reader.standings(target, start, end, baseline)
    rows = board.frame
    rows = rows[rows["pool"].isin(reader.chosen_pools(pools, target, start, end))] if pools else rows.head(MAX_ROWS)
    frame = pd.DataFrame(
        {
            "place": -np.arange(len(rows), dtype=float),
            "gain": rows["gain"].where(np.isfinite(rows["gain"])).to_numpy(),
            "low": rows["gain_low"].to_numpy(),
            "high": rows["gain_high"].to_numpy(),
            "pool": [reader.label(pool) for pool in rows["pool"]],
            "colour": [reader.pen(*row).colour for row in zip(rows["pool"], is_expert(rows), strict=True)],
        }
    )
    against = short(reader.label(board.totals.scope.against))
    note = "Lines are 95% intervals, each taken alone."
    if not pools and len(board.frame) > MAX_ROWS:
        note += f" These are the first {MAX_ROWS} of {len(board.frame):,} rows."
    if frame["gain"].isna().any():
        note += " A gain that is not finite is left out."
    return figure(
        [
            marks.rule(x=0, colour=RULE),
            marks.segments(frame.assign(same=frame["place"]), ["low", "place", "high", "same"]),
            marks.dots(frame, "gain", "place", {"pool": "pool", "gain": "gain", "from": "low", "to": "high"}, size=10),
        ],
        f"Gain over {against}: {short(reader.about(target))}",
        Axis.around("log score gained", frame[["gain", "low", "high"]].to_numpy(), [0]),
        Axis.of_rows("pool", list(frame["pool"])),
        note=note,
        height=110 + 24 * len(frame),
        narrow=True,
    )


def sampled_targets(reader: Reader, totals: Totals, most: int, leader: str) -> Ints:
    """Places among the totals' scored targets, at even steps from where a pool gained most to where it gained least."""
    scored = np.flatnonzero(totals.n[:, totals.scope.baseline])
    order = scored[np.argsort(-totals.gain[scored, reader.pools.index(leader)], kind="stable")]
    return np.asarray(order[np.unique(np.linspace(0, len(order) - 1, most).round().astype(np.int64))])


def heat_map(
    results: Source,
    targets: Sequence[str] | None = None,
    pools: Sequence[str] | None = None,
    *,
    baseline: str = "equal",
    start: Bound = None,
    end: Bound = None,
    marked: str | None = None,
    hint: str = "",
) -> Figure:
    """Each pool's gain on each target. Of more than 50 targets, an even sample unless they are named.

    The target `marked` is outlined, and `hint` follows the note under the title.

    >>> plot.heat_map("flu.zarr", baseline="global_opt")  # doctest: +SKIP
    """
    reader = reading(results)
    totals = reader.standings(None, start, end, baseline).totals
    against, names = totals.scope.against, [reader.targets[place] for place in totals.scope.targets]
    wanted = set(reader.chosen_pools(pools, None, start, end, most=12)) - {against}
    shown = [pool for pool in reader.ranked(None, start, end) if pool in wanted]
    if not shown:
        raise InputError(f"There is no pool to compare with {against}. Choose others, or add methods to [pools].")
    note = f"Blue is ahead of {short(reader.label(against), 24)}, red is behind."
    columns: Ints
    if targets:
        columns = np.array([names.index(reader.target(target)) for target in targets])
    elif len(names) > MAX_TARGETS:
        columns = sampled_targets(reader, totals, MAX_TARGETS, shown[0])
        note += f" {len(columns)} of {len(names):,} targets, at even steps from the first pool's best to its worst."
    else:
        columns = np.array([names.index(target) for target in reader.finished])
    cells = np.ix_(columns, np.array([reader.pools.index(pool) for pool in shown]))
    gain = np.where(totals.n[cells] > 0, totals.gain[cells], np.nan).ravel()
    x, y = (values.ravel().astype(float) for values in np.indices((len(columns), len(shown))))
    scale = Scale.about_zero("gain", gain, 1 if len(gain) < 100 else 0.98)
    names = [names[column] for column in columns]
    frame = pd.DataFrame({"left": x - 0.5, "bottom": -y - 0.5, "right": x + 0.5, "top": 0.5 - y}).assign(
        gain=scale.clip(gain),
        text=[number(value, signed=True) for value in gain],
        target=np.repeat(np.array(names, object), len(shown)),
        pool=shown * len(names),
        who=[reader.label(pool) for pool in shown] * len(names),
    )
    layers = [marks.boxes(frame, {"target": "target", "pool": "who", "gain": "text"}, value="gain", scale=scale)]
    if len(names) <= 16:
        ink = np.where(np.abs(frame["gain"]) > 0.62 * scale.high, "#ffffff", "#1c2733")
        layers.append(marks.words(frame.assign(x=x, y=-y, ink=ink), "x", "y"))
    sides = (names.index(marked) if marked in names else np.nan) + np.array([-0.5, 0.5])
    outline = pd.DataFrame({"x0": sides, "y0": 0.5, "x1": sides, "y1": 0.5 - len(shown), "colour": INK})
    layers.append(marks.segments(outline, ["x0", "y0", "x1", "y1"]))
    heads = {name.partition("/")[0] if "/" in name else "" for name in names}
    shared = heads.pop() if len(heads) == 1 else ""  # a hub's targets all start alike
    ticks = [name.removeprefix(f"{shared}/") if shared else name for name in names]
    longest = min(max(map(len, ticks)), 26)
    slanted = longest * len(names) > (52 if len(names) <= 6 else 120)
    return figure(
        layers,
        "Gain on each target",
        Axis.of_names(f"target ({short(shared, 60)})" if shared else "target", ticks, 26, slanted),
        Axis.of_rows("pool", [reader.label(pool) for pool in shown]),
        note=f"{note} {hint}",
        height=max(105 + (34 if len(shown) < 6 else 29 if len(names) <= 6 else 25) * len(shown), 170)
        + (4 * longest if slanted else 0),
        grid=False,
        narrow=len(names) <= 6,
    )


def clicked_cell(drawn: Figure, x: float, y: float) -> tuple[str, str] | None:
    """The target and the pool of the heat map's cell at a point."""
    cells = next(iter(drawn)).data
    hit = cells[(cells["left"] <= x) & (x < cells["right"]) & (cells["bottom"] <= y) & (y < cells["top"])]
    return (hit["target"].iloc[0], hit["pool"].iloc[0]) if len(hit) else None


@lru_cache(maxsize=8 * MAX_NIGHTS)  # a snapshot never changes
def _night(location: str, target: str | None, start: Bound, end: Bound) -> pd.DataFrame:
    scope = select(location, start=start, end=end, target=target)
    return standings(scope, "all").frame[["pool", "method", "rank", "gain", "n", "lookahead"]]


def rank_table(folder: str | os.PathLike[str], target: str | None, start: Bound, end: Bound) -> pd.DataFrame:
    """Each pool's rank and gain in the newest snapshots. Those that lack the target or the period are left out."""
    snapshots = store.list_snapshots(folder)[-MAX_NIGHTS:]
    if not snapshots:
        raise InputError(f"{folder} has no snapshots. Name a folder that `backtest nightly` wrote.")
    nights, fault = {}, None
    for snapshot in snapshots:
        try:
            nights[snapshot.name] = _night(snapshot.store, target, start, end)
        except BacktestError as error:
            fault = error
    if not nights:
        raise InputError(f"No snapshot has ranks to show. {fault}")
    return pd.concat(nights, names=["snapshot"]).reset_index(level=0).reset_index(drop=True)


def night_label(name: str) -> str:
    """A snapshot's name as a date and a time of day."""
    return f"{name[:10]} {name[11:13]}:{name[13:15]}:{name[15:17]}"


def ranks(
    folder: str | os.PathLike[str],
    target: str | None = None,
    pools: Sequence[str] | None = None,
    *,
    start: Bound = None,
    end: Bound = None,
) -> Figure:
    """Each pool's rank in the newest 30 snapshots of a nightly folder.

    >>> plot.ranks("nightly", "gdp")  # doctest: +SKIP
    """
    table = rank_table(folder, target, start, end)
    nights = list(table["snapshot"].unique())
    reader = Reader(next(each.store for each in store.list_snapshots(folder) if each.name == nights[-1]))
    known = [pool for pool in ([pools] if isinstance(pools, str) else pools or ()) if pool in reader.places]
    shown = reader.chosen_pools(known or pools, target, start, end, most=8)
    table = table[table["pool"].isin(shown) & ~is_expert(table)]
    frame = pd.DataFrame(
        {
            "night": [float(nights.index(name)) for name in table["snapshot"]],
            "height": -table["rank"].to_numpy(float),
            "rank": table["rank"].to_numpy(float),
            "gain": table["gain"].to_numpy(),
            "when": list(map(night_label, table["snapshot"])),
            "pool": list(map(reader.label, table["pool"])),
            "colour": [reader.pens[pool].colour for pool in table["pool"]],
        }
    )
    pens = told_apart(reader.pens, shown)
    lines = [marks.line(frame[frame["pool"] == reader.label(p)], "night", "height", pens[p]) for p in shown]
    days = [name[:10] for name in nights]
    labels = days if len(set(days)) == len(days) else list(map(night_label, nights))
    last = int(frame["rank"].max())
    tips = {"pool": "pool", "snapshot": "when", "rank": "rank", "gain over equal": "gain"}
    return figure(
        [*lines, marks.dots(frame, "night", "height", tips, size=10)],
        f"Rank from night to night: {short(reader.about(target), 60)}",
        Axis.of_names("snapshot (UTC)", labels, slanted=len(nights) > 6),
        Axis("rank", (-last - 0.5, -0.5), [(-rank, str(rank)) for rank in range(1, last + 1, -(-last // 15))]),
        note="Each snapshot ranks the pools on all that was scored by then.",
        legend=pool_keys(reader, shown),
        height=380,
        aligned=True,
    )
