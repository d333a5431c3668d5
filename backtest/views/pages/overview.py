"""The Overview: which pool wins, and on which targets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import holoviews as hv
import numpy as np
import pandas as pd

from backtest.analysis.selection import partial_note
from backtest.analysis.verdict import verdict_of
from backtest.errors import InputError
from backtest.metrics.metric import SCALED
from backtest.views import marks, scales
from backtest.views.blocks import Chart, Download, Select, Text, for_page
from backtest.views.columns import heading
from backtest.views.context import Names, ViewContext, row_numbers
from backtest.views.figure import NARROW, Figure
from backtest.views.marks import MAX_ROWS, MAX_TARGETS
from backtest.views.page import Page, Row, or_why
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
    view = page.view
    table = _leaderboard_table(page)
    verdict = Text(" ".join(map(for_page, catalog.cached(_verdict, view))), "verdict")
    running = Chart("cumulative", partial(cumulative, view, page.pools))
    count = len(catalog.finished)
    others = {name: heading(name) for name in catalog.shown_metrics}
    show = [Select("show", "More metrics in the leaderboard", others, page.state.show, placeholder="Add a metric")]
    show *= len(others) > 1
    if count < 2:
        return [[verdict], [table], show, [running]]

    starts = range(0, count, MAX_TARGETS)
    pages = {str(number): catalog.finished[first : first + MAX_TARGETS] for number, first in enumerate(starts, 1)}
    options = {at: f"{short(names[0], 18)} to {short(names[-1], 18)}" for at, names in pages.items()}
    at = page.state.page if page.state.page in pages else ""
    hint = "Click a cell to open it." * page.live
    drawn = partial(heat_map, view, pages.get(at), page.pools, marked=view.target, hint=hint)
    gains = Chart("heat-map", drawn, _clicked_cell, min_width=480)
    if count <= _FEW_TARGETS:
        return [[verdict], [table, gains], show, [running]]
    paging = Select("page", "Targets in the heat map", {"": "An even sample"} | options, at)
    return [[verdict], [table], show, [gains], [paging] * (count > MAX_TARGETS), [running], *or_why(_by_target, page)]


def _verdict(view: ViewContext) -> list[str]:
    return verdict_of(view.leaderboard().totals)


def _leaderboard_table(page: Page) -> PageTable:
    view = page.view
    board = view.leaderboard(page.state.pools)
    frame = view.standings([*page.pools, view.against] if page.pools else ())
    columns = ["rank", "pool", "gain", "gain_low", "p_adjusted", *["n"] * (frame["n"].nunique() > 1)]
    metric = view.selection.metric
    columns += [*dict.fromkeys([*[metric] * (metric in SCALED), *view.show]), "score"]
    columns += ["relative", "pairwise", "placebo_p", *["mean_rank", "share_won"] * (len(view.targets) > _FEW_TARGETS)]
    table = page.table(
        "leaderboard",
        f"Leaderboard: {short(view.about, 40)}",
        frame.assign(against=view.against),
        *columns,
        headings={"score": "total", "share_won": "targets won"},
        tips={
            "score": f"The summed {view.measure}. {'Higher' if view.selection.higher_is_better else 'Lower'} is better."
        },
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
    is_cut = len(every) > MAX_LISTED
    table = page.table(
        "targets",
        title,
        every.drop(every.index[half:-half]),
        *("target", "n", "gain", "best_pool", "best_gain"),
        headings={"best_pool": "best pool, in hindsight", "best_gain": "its gain"},
        notes=[f"These are the best {half:,} and the worst {half:,} of {len(every):,} targets."] * is_cut,
        link=(lambda target: page.link(view="time", target=target, focus=pool)) if page.live else None,
    )
    download = Download("targets", "Download all targets", title, lambda: every)
    return [[page.focus_menu(pool), *[download] * is_cut], [table]]


def leaderboard(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each pool's gain with its 95% interval, best first.

    >>> figure = backtest.plot.leaderboard(results, "gdp")
    """
    every = view.standings(view.named(pools))
    rows = marks.in_rows(view, every if pools else every.head(MAX_ROWS))
    note = "Lines are 95% intervals, each taken alone."
    note += f" These are the first {MAX_ROWS} of {len(every):,} rows." * (len(rows) < len(every))
    note += " A gain that is not finite is left out." * bool(rows["gain"].isna().any())
    tips = {"pool": "name", "gain": "gain", "from": "gain_low", "to": "gain_high"}
    layers = [marks.dots(rows, "gain", "row", tips), marks.spans(rows, "gain_low", "gain_high"), marks.rule(x=0)]
    axes = scales.row_axis("pool", rows["name"]) | {"xlabel": f"gain in {view.measure}"}
    axes["xlim"] = scales.limits(rows[["gain", "gain_low", "gain_high"]], 0)
    return Figure(
        layers, f"Gain over {view.called(view.against)}: {short(view.about)}", note, axes, 24 * len(rows) + 20, NARROW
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
    note = f"Blue is ahead of {view.called(view.against)} in {view.measure}, red is behind."
    title = "Gain on each target"
    if targets:
        gains = gains.loc[[view.at(each).one_target for each in ([targets] if isinstance(targets, str) else targets)]]
    elif len(gains) > MAX_TARGETS:
        title = f"Gain on a sample of {MAX_TARGETS} of the {len(gains):,} targets"
        note += f" The sample runs from the best target of {short(gains.columns[0])} to its worst."
        note += " Other pools may do better or worse on targets that are not shown."
        gains = gains.loc[even_sample(gains.iloc[:, 0], MAX_TARGETS)]
    names = list(gains.index)
    figure = marks.matrix(gains.T, "gain", "target", "pool", rows=list(map(view.catalog.label, gains.columns)))
    sides = (names.index(marked) if marked in names else np.nan) + np.array([-0.5, 0.5])
    outline = hv.Segments((sides, [0.5] * 2, sides, [0.5 - gains.shape[1]] * 2)).opts(color=INK, line_width=2)
    return replace(figure, layers=[*figure.layers, outline], title=title, note=f"{note} {hint}".strip())


def gains_by_target(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """Each finished target's gains (a column for each name), NaN where nothing was scored."""
    totals = view.at(None).leaderboard(names).totals
    rows = row_numbers(totals.selection, names)
    targets = view.catalog.results.coordinate("target")[totals.selection.targets]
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
