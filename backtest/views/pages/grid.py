"""The view Grid: what each fixed cell of a pool's grid would have gained."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.grids import best_cell, cell_totals, in_period
from backtest.errors import InputError, pluralise
from backtest.views import marks, scales, style
from backtest.views.blocks import Chart, Text
from backtest.views.context import ViewContext
from backtest.views.figure import Figure, Plot, draw
from backtest.views.page import Page, Row, or_why
from backtest.views.pages.over_time import parameter_rows
from backtest.views.style import INK, number, parameter_label, setting, short

NO_GRID = "No pool in this store chooses among several cells. Add a local pool, with more than one rho, to the study."
MAX_CELLS = 150  # along an axis of a grid
MAX_ALONG_LINE = 2000  # cells of a grid with one parameter
_TIPS = {"cell": "cell", "gain": "gain"}


def layout(page: Page) -> list[Row]:
    """One pool's grid in a sentence, a figure and a table."""
    grids = page.catalog.grids
    if not grids:
        raise InputError(NO_GRID)
    is_chosen = {page.state.focus, *page.state.pools} & grids.keys()
    pool = page.focus(list(grids) if is_chosen else _richest(grids))
    first, *rest = or_why(_surface_rows, page, pool)
    return [[page.focus_menu(pool, list(grids)), *first], *rest]


def _richest(grids: Mapping[str, Sequence[str]]) -> list[str]:
    return [name for name in grids if "tau" in grids[name]] or list(grids)


def _surface_rows(page: Page, pool: str) -> list[Row]:
    catalog = page.catalog
    view = page.one
    surface = surface_of(view, pool)
    names = surface.parameters
    averages = catalog.averages(pool)
    words = (
        f"{'Averaging its cells by their record so far' if averages else 'Choosing its cell as it went'}, "
        f"{catalog.label(pool)} gained {number(surface.realised_gain, True)} over equal on {view.target}. "
        f"The best fixed cell, {style.cell(names, surface.best[names])}, gains "
        f"{number(surface.best['gain'], True)}, but only hindsight shows it to be the best."
    )
    most = surface.cells.loc[surface.cells["times_chosen"].idxmax()]
    if most["times_chosen"]:
        words += (
            f" It chose {style.cell(names, most[names])} most often, for {int(most['times_chosen']):,} of "
            f"{pluralise(len(surface.path), 'forecast')}."
        )
    if averages:
        words += " A cell counts as chosen when it leads the average."
    cells = surface.cells.sort_values("gain", ascending=False, kind="stable")
    table = page.table(
        "grid",
        f"Cells of {pool}, in hindsight",
        cells.assign(lookahead=pool in catalog.lookahead),
        *(*names, "gain", "times_chosen"),
        headings={name: style.symbol(name) for name in names},
        tips={"gain": "Over equal, had this cell been used throughout."},
    )
    return [
        [Text(words, "verdict")],
        [Chart("grid", partial(grid_surface, view, pool), share=2.9, min_width=560), table],
        *(parameter_rows(view, pool, skip="neighbours") if page.live else ()),
    ]


def grid_surface(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw what each fixed cell of a pool's grid would have gained in hindsight, and the cells that the pool chose.

    >>> figure = backtest.plot.grid_surface(results, "gdp")
    """
    grids = view.catalog.grids
    if not grids:
        raise InputError(NO_GRID)
    pool = view.pool(pool, _richest(grids))
    surface = surface_of(view, pool)
    drawn = surface.parameters[:2]
    limit = MAX_CELLS if len(drawn) == 2 else MAX_ALONG_LINE
    values = {name: np.unique(surface.cells[name]) for name in drawn}
    values = {name: each[:: -(-len(each) // limit)] for name, each in values.items()}
    gains = surface.cells.groupby(drawn)["gain"].max()
    note = (
        f"Each cell's gain in {view.measure} is for its use throughout. The star "
        f"({number(surface.best['gain'], True)}) is the best, which was not known in advance. "
        f"The pool gained {number(surface.realised_gain, True)}. Dots are the cells that it chose."
    )
    axes = _grid_axis("x", drawn[0], values[drawn[0]])
    if len(drawn) == 1:
        cells = _placed(gains.loc[values[drawn[0]]].reset_index(), values)
        own = scales.finite(pd.DataFrame({"x": axes["xlim"], "gain": surface.realised_gain}))
        layers = [
            marks.line(cells, "x", "gain", style.LineStyle(view.catalog.colours[pool]), _TIPS, "one cell throughout"),
            marks.line(own, "x", "gain", style.LineStyle(INK, "dashed"), label="the pool's own gain"),
            *_chosen_and_best(surface, gains, values, "gain"),
            marks.rule(y=0),
        ]
        axes |= {"ylabel": "gain over equal", "ylim": scales.limits(gains, 0, surface.realised_gain)}
    else:
        cells = gains.reindex(pd.MultiIndex.from_product(values.values(), names=drawn)).reset_index()
        cells = cells.assign(**_placed(cells, values)[["x", "y"]]).rename(columns={drawn[0]: "u", drawn[1]: "v"})
        limits = scales.colour_limits(cells["gain"], 0.85)
        path = _placed(surface.path, values)[["x", "y"]]
        path = path[path.diff().ne(0).any(axis=1)].tail(500)
        tips = {parameter_label(drawn[0]): "u", parameter_label(drawn[1]): "v", "gain": "gain"}
        chosen, best = _chosen_and_best(surface, gains, values, "y")
        layers = [
            marks.image(cells, "gain", tips, limits, cmap=marks.SEQUENTIAL, clabel="gain over equal"),
            draw(path, "line", "x", "y", color="white", line_width=3),
            draw(path, "line", "x", "y", color=INK, line_width=1.2),
            chosen,
            marks.ring(path.tail(1), "x", "y", line_color="white"),
            best,
        ]
        axes |= _grid_axis("y", drawn[1], values[drawn[1]]) | {"show_grid": False}
        note += " Their path ends at the ring."
        if (cells["gain"] < limits[0]).any():
            note += f" Cells below {number(limits[0])} share the darkest colour."
        if surface.parameters[2:]:
            note += f" Each cell takes its best {', '.join(surface.parameters[2:])}."
    if len(cells) < len(gains):
        note += " The grid is thinned."
    return Figure(layers, f"In hindsight, the grid of {view.called(pool)}: {short(view.about, 30)}", note, axes, 340)


def _placed(cells: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    """Cells with their names and their places. They stand at even steps, since a grid may jump to infinity."""
    names = list(values)
    placed = scales.finite(cells).assign(cell=[style.cell(names, row) for row in cells[names].to_numpy()])
    for side, name in zip("xy", names, strict=False):
        placed[side] = np.searchsorted(values[name], cells[name], "right") - 1.0
    return placed


def _chosen_and_best(surface: "Surface", gains: pd.Series, values: Mapping[str, Any], y: str) -> tuple[Plot, Plot]:
    """Dots on the cells that the pool chose, and a star on the best."""
    visits = surface.path.groupby(list(values))["when"].agg(count="size", first="first", last="last").join(gains)
    visits = _placed(visits.reset_index(), values).assign(colour=INK)
    tips = _TIPS | {"times chosen": "count", "first": "first", "last": "last"}
    best = _placed(surface.cells.loc[[surface.best.name]], values)
    return marks.dots(visits, "x", y, tips, size=64), marks.star(best, "x", y, _TIPS)


def _grid_axis(side: str, name: str, values: Any) -> dict[str, Any]:
    last = len(values) - 1
    stride = next((step for step in (1, 2, 5, 10, 20, 50) if last < 11 * step), last // 10)
    first = stride - 1 if values[0] == 1 else 0  # 10, 20, 30 read better than 1, 11, 21
    ticks = [(at, setting(values[at])) for at in sorted({0, *range(first, last - stride // 2, stride), last})]
    room = 0.5 + 0.02 * last  # so that a mark on the grid's edge shows whole
    label = f"{parameter_label(name)} (grid values at even steps)"
    return {f"{side}label": label, f"{side}ticks": ticks, f"{side}lim": (-room, last + room)}


@dataclass(frozen=True)
class Surface:
    """One backtest's grid over a period."""

    parameters: list[str]  # those that have several values
    cells: pd.DataFrame  # each parameter, then `score`, `gain` over equal and `times_chosen`
    path: pd.DataFrame  # the cell chosen at each time, and `when`
    realised_gain: float  # the pool's own
    best: pd.Series  # the row of `cells` that is best in hindsight


def surface_of(view: ViewContext, pool: str) -> Surface:
    """What each fixed cell of a pool's grid would have gained, computed again from the stored inputs."""
    if pool not in view.catalog.grids:
        raise InputError(f"{pool} has no grid to choose from. Choose a pool that has, such as a local one.")
    found: Surface = view.catalog.cached(_surface, replace(view, baseline="equal"), pool)
    return found


def _surface(view: ViewContext, pool: str) -> Surface:
    results = view.results
    backtest = results.backtest(view.index, view.catalog.index[pool])
    totals = view.leaderboard().totals
    grids, score = cell_totals(totals.selection, backtest)
    names = view.catalog.grids[pool]
    index = np.flatnonzero(np.isin(results.ticks, backtest.target.times[in_period(totals.selection, backtest)]))
    chosen = {name: view.read(name, pool)[index] if name in results else np.nan for name in names}
    path = pd.DataFrame(chosen | {"when": results.times[index]}).dropna()
    cells = pd.DataFrame({name: grids[name] for name in names})
    counts = path.value_counts(names).to_dict()
    cells = cells.assign(
        score=totals.selection.sign * score,
        gain=score - totals.total["score"][totals.selection.equal],
        times_chosen=[counts.get(cell, 0) for cell in cells.itertuples(index=False, name=None)],
    )
    realised = float(totals.total["gain"][view.catalog.pools.index(pool)])
    return Surface(names, cells, path, realised, cells.iloc[best_cell(totals.selection, score)])
