"""The Overview: which pool wins, and on which targets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import holoviews as hv
import numpy as np
import pandas as pd

from backtest.analysis.selection import Names, partial_note
from backtest.analysis.verdict import verdict_of
from backtest.errors import InputError
from backtest.metrics.metric import SCALED
from backtest.views import marks, scales
from backtest.views.blocks import Chart, Download, Select, Text, for_page
from backtest.views.columns import heading
from backtest.views.context import ViewContext, listed, row_numbers
from backtest.views.figure import Figure
from backtest.views.marks import MAX_ROWS, MAX_TARGETS
from backtest.views.page import Block, Page, Row, or_why
from backtest.views.pages.nights import change_rows
from backtest.views.pages.over_time import cumulative
from backtest.views.style import INK, short
from backtest.views.tables import MAX_LISTED, PageTable

_FEW_TARGETS = 6  # whose heat map fits beside the leaderboard


def layout(page: Page) -> list[Row]:
    """What changed last night, the verdict, the leaderboard, and each pool's gain on each target."""
    return [*change_rows(page.catalog), *or_why(_standings, page)]


def _standings(page: Page) -> list[Row]:
    catalog = page.catalog
    table = _leaderboard_table(page)
    verdict = Text(catalog.cached(_verdict, page.view), "verdict")
    running = Chart("cumulative", partial(cumulative, page.view, page.pools))
    metrics = {name: heading(name) for name in catalog.shown_metrics}
    show = Select("show", "More metrics in the leaderboard", metrics, page.state.show, placeholder="Add a metric")
    menus = [show] if len(metrics) > 1 else []
    if len(catalog.finished) < 2:
        return [[verdict], [table], menus, [running]]
    gains, paging = _heat_map_blocks(page)
    if len(catalog.finished) <= _FEW_TARGETS:
        return [[verdict], [table, gains], menus, [running]]
    return [[verdict], [table], menus, [gains], paging, [running], *or_why(_by_target, page)]


def _heat_map_blocks(page: Page) -> tuple[Chart, Row]:
    """The heat map and, if the targets do not fit into one, the menu that pages through them."""
    targets = page.catalog.finished
    starts = range(0, len(targets), MAX_TARGETS)
    pages = {str(number): targets[first : first + MAX_TARGETS] for number, first in enumerate(starts, 1)}
    options = {number: f"{short(names[0], 18)} to {short(names[-1], 18)}" for number, names in pages.items()}
    chosen = page.state.page if page.state.page in pages else ""
    hint = "Click a cell to open it." if page.live else ""
    drawn = partial(heat_map, page.view, pages.get(chosen), page.pools, marked=page.view.target, hint=hint)
    paging = Select("page", "Targets in the heat map", {"": "An even sample"} | options, chosen)
    return Chart("heat-map", drawn, _clicked_cell, min_width=480), [paging] if len(pages) > 1 else []


def _verdict(view: ViewContext) -> str:
    return " ".join(map(for_page, verdict_of(view.leaderboard().totals)))


def _leaderboard_table(page: Page) -> PageTable:
    view = page.view
    board = view.leaderboard(page.state.pools)
    frame = view.standings([*page.pools, view.against] if page.pools else ())
    columns = ["rank", "pool", "gain", "gain_low", "p_adjusted"]
    if frame["n"].nunique() > 1:
        columns.append("n")
    if view.selection.metric in SCALED:
        columns.append(view.selection.metric)
    columns += [*view.show, "score", "relative", "pairwise", "placebo_p"]
    if len(view.targets) > _FEW_TARGETS:
        columns += ["mean_rank", "share_won"]
    better = "Higher" if view.selection.higher_is_better else "Lower"
    table = page.table(
        "leaderboard",
        f"Leaderboard: {short(view.about, 40)}",
        frame.assign(against=view.against),
        *dict.fromkeys(columns),
        headings={"score": "total", "share_won": "targets won"},
        tips={"score": f"The summed {view.measure}. {better} is better."},
        notes=[note for note in (*board.remarks, *board.warnings) if note != partial_note(page.catalog.results)],
        bars=["share_won"],
        share=1.35,
    )
    longest = max((len(page.catalog.label(name)) for name in frame["pool"]), default=0)
    return replace(table, min_width=70 + 7 * longest + 75 * len(table.shown))


def _clicked_cell(cells: pd.DataFrame, x: float, y: float) -> Mapping[str, str]:
    hit = cells[(cells["x"] == round(x)) & (cells["y"] == round(y))]
    return {"view": "time", "target": hit["target"].iloc[0], "focus": hit["pool"].iloc[0]} if len(hit) else {}


def _by_target(page: Page) -> list[Row]:
    pool = page.focus()
    every = target_table(page.view, pool)
    title = f"Gain of {page.catalog.label(pool)} on every target"
    half = MAX_LISTED // 2
    menus: list[Block] = [page.focus_menu(pool)]
    notes = []
    if len(every) > MAX_LISTED:
        menus.append(Download("targets", "Download all targets", title, lambda: every))
        notes.append(f"These are the best {half:,} and the worst {half:,} of {len(every):,} targets.")
    table = page.table(
        "targets",
        title,
        every.drop(every.index[half:-half]),
        *("target", "n", "gain", "best_pool", "best_gain"),
        headings={"best_pool": "best pool, in hindsight", "best_gain": "its gain"},
        notes=notes,
        link=(lambda target: page.link(view="time", target=target, focus=pool)) if page.live else None,
    )
    return [menus, [table]]


def leaderboard(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each pool's gain with its 95% interval, best first.

    >>> figure = backtest.plot.leaderboard(results, "gdp")
    """
    every = view.standings(view.named(pools))
    rows = marks.in_rows(view, every if pools else every.head(MAX_ROWS))
    note = "Lines are 95% intervals, each taken alone."
    if len(rows) < len(every):
        note += f" These are the first {MAX_ROWS} of {len(every):,} rows."
    if rows["gain"].isna().any():
        note += " A gain that is not finite is left out."
    tips = {"pool": "name", "gain": "gain", "from": "gain_low", "to": "gain_high"}
    layers = [marks.dots(rows, "gain", "row", tips), marks.spans(rows, "gain_low", "gain_high"), marks.rule(x=0)]
    title = f"Gain over {view.rival}: {short(view.about)}"
    limits = scales.limits(rows[["gain", "gain_low", "gain_high"]], 0)
    height = 24 * len(rows) + 20
    return marks.row_figure(
        layers, title, note, rows["name"], "pool", height, xlabel=f"gain in {view.measure}", xlim=limits
    )


def heat_map(
    view: ViewContext, targets: Names = None, pools: Names = None, *, marked: str | None = None, hint: str = ""
) -> Figure:
    """Draw each pool's gain on each target. Of more than 50 targets, it shows a sample unless they are named.

    >>> figure = backtest.plot.heat_map(results, baseline="global_opt")
    """
    view = view.at(None)
    wanted = [name for name in view.pools(pools, limit=12) if name != view.against]
    if not wanted:
        raise InputError(f"There is no pool to compare with {view.against}. Choose others, or add methods to [pools].")
    gains = gains_by_target(view, [name for name in dict.fromkeys([*view.ranking(), *wanted]) if name in wanted])
    title = "Gain on each target"
    note = ""
    if targets:
        gains = gains.loc[[view.at(target).one_target for target in listed(targets)]]
    elif len(gains) > MAX_TARGETS:
        title = f"Gain on a sample of {MAX_TARGETS} of the {len(gains):,} targets"
        note += f" The sample runs from the best target of {short(gains.columns[0])} to its worst."
        note += " Other pools may do better or worse on targets that are not shown."
        gains = gains.loc[even_sample(gains.iloc[:, 0], MAX_TARGETS)]
    figure = marks.matrix(view, gains.T, "gain", "target", title, f"{note} {hint}".rstrip())
    sides = (gains.index.tolist().index(marked) if marked in gains.index else np.nan) + np.array([-0.5, 0.5])
    outline = hv.Segments((sides, [0.5] * 2, sides, [0.5 - gains.shape[1]] * 2)).opts(color=INK, line_width=2)
    return replace(figure, layers=[*figure.layers, outline])


def gains_by_target(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """Each finished target's gains (a column for each name), NaN where nothing was scored."""
    totals = view.at(None).leaderboard(names).totals
    rows = row_numbers(totals.selection, names)
    targets = view.results.coordinate("target")[totals.selection.targets]
    gains = totals.by_target["gain"][:, rows]
    return pd.DataFrame(gains, pd.Index(targets, object, name="target"), names).loc[view.catalog.finished]


def target_table(view: ViewContext, name: str) -> pd.DataFrame:
    """One pool's gain on every scored target, best first, beside the best pool without look-ahead there."""
    catalog = view.catalog
    totals = view.at(None).leaderboard([name]).totals
    honest = [pool for pool in catalog.pools if pool not in catalog.lookahead]
    (row,) = row_numbers(totals.selection, [name])
    rivals = row_numbers(totals.selection, honest)
    sums = totals.by_target
    best = sums["score"][:, rivals].argmax(axis=1)
    table = pd.DataFrame(
        {
            "target": catalog.results.coordinate("target")[totals.selection.targets],
            "pool": name,
            "n": sums["n"][:, row],
            "gain": sums["gain"][:, row],
            "best_pool": np.array(honest, object)[best],
            "best_gain": sums["gain"][np.arange(len(best)), rivals[best]],
        }
    )
    return table[table["n"] > 0].sort_values("gain", ascending=False, kind="stable", ignore_index=True)


def even_sample(gains: pd.Series, size: int) -> list[str]:
    """Targets at even steps from the one with the highest gain to the one with the lowest."""
    order = gains.dropna().sort_values(ascending=False, kind="stable").index
    return list(order[np.unique(np.linspace(0, len(order) - 1, min(size, len(order))).round().astype(int))])
