"""A method's own account of one forecast, in tables and figures."""

from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from backtest.analysis import forecast
from backtest.analysis.blend_account import FORECAST_PARTS, WEIGHT_PARTS
from backtest.analysis.explanation import Explanation
from backtest.errors import InputError
from backtest.views import marks, scales, style
from backtest.views.blocks import Chart
from backtest.views.context import ViewContext
from backtest.views.figure import Figure
from backtest.views.page import Page, Row
from backtest.views.style import INK, plain, short
from backtest.views.tables import PageTable

_MAX_EXPERTS = 12  # rows of a figure
_VISIBLE = 1e-3  # the least change of a weight that gets a colour


def default_time(view: ViewContext, pool: str) -> str:
    """The period's last forecast that had any neighbours, or else its last."""
    times = view.times
    if pool in view.catalog.index:
        with_neighbours = times[view.read("neighbours", pool)[times["index"]] > 0]
        times = times if with_neighbours.empty else with_neighbours
    return str(times.index[-1])


def explanation(view: ViewContext, pool: str, time: object) -> Explanation:
    """The method's own account of one forecast."""
    found: Explanation = view.catalog.cached(forecast.explain, view.results, view.one_target, pool, time)
    return found


def record_table(page: Page, found: Explanation, time: str) -> PageTable:
    """The experts' records and weights, above the past forecasts that they rest on."""
    has_neighbours = bool(len(found.neighbours))
    lines = min(len(found.experts), 6 if has_neighbours else 13)
    listed = found.neighbours.filter(regex="^(?!row$|score:)")
    columns = ["time", "best_expert", "distance", "relevance"]
    if (listed["target"] != page.one.target).any():
        columns.insert(0, "target")
    title = "The past forecasts behind them"
    below = page.table("neighbours", title, listed, *columns, bars=["relevance"], lines=10 - lines)
    mean = f"Its mean {replace(page.one, metric=None, scale='natural').measure}"
    return page.table(
        "weights",
        f"Skill and weights, {time}",
        found.experts,
        *("expert", "weight", "skill", "n", "local_mean", "history_mean", "score"),
        headings={"local_mean": "nearby", "history_mean": "all past", "score": "scored"},
        tips={
            "skill": "The figure that enters the weights.",
            "n": f"How many of the {'neighbours' if has_neighbours else 'past forecasts'} it made.",
            "local_mean": f"{mean} among the neighbours, weighted by relevance.",
            "history_mean": f"{mean} in the whole history.",
            "score": "Its score for this forecast, once the outcome was known.",
        },
        bars=["weight"],
        lines=lines,
        below=below if has_neighbours else None,
        min_width=540,
    )


def detail_rows(page: Page, view: ViewContext, pool: str, time: str) -> list[Row]:
    """The further tables of an explanation, below the figures of its parts or else of its members."""
    details = explanation(view, pool, time).details
    figures = {WEIGHT_PARTS: ("weight-parts", weight_parts), FORECAST_PARTS: ("forecast-parts", forecast_parts)}
    charts = [
        Chart(name, partial(figure, view, pool, time=time))
        for title, (name, figure) in figures.items()
        if title in details
    ]
    if not charts and view.has_quantiles:
        charts = [Chart("members", partial(members, view, pool, time=time))]
    folded: list[Row] = []
    open_tables = []
    for number, (title, frame) in enumerate(details.items()):
        width = 80 * frame.shape[1] + 160
        table = page.table(f"details-{number}", title, frame, lines=8, min_width=width, folded=title in figures)
        if table.folded:
            folded.append([table])
        else:
            open_tables.append(table)
    return [charts, *folded, open_tables]


def members(view: ViewContext, pool: str | None = None, *, time: Any = None) -> Figure:
    """Draw one forecast of a pool above those of its members, by weight. A fitted expert is one of them.

    >>> figure = backtest.plot.members(results, "gdp", "global_opt", time="2005Q1")
    """
    pool = view.pool(pool)
    time = default_time(view, pool) if time is None else time
    found = forecast.forecast(view.results, pool, time, target=view.one_target)
    item = found[0]
    if item.members is None or item.without_distribution or item.is_categorical:
        raise InputError(f"The forecast of {pool} for {time} has weights but no quantiles.")
    levels = {"low": 0.05, "median": 0.5, "high": 0.95}
    every = item.weights.reset_index(name="weight")
    every = every.assign(**{name: item.members.quantile(level) for name, level in levels.items()})[item.members.given]
    rows = every.loc[every["weight"].abs().nlargest(_MAX_EXPERTS).index]
    rows["name"] = [
        f"{short(name, 26)} {weight:.0%}" for name, weight in zip(rows["expert"], rows["weight"], strict=True)
    ]
    rows["colour"] = rows["expert"].map(view.catalog.expert_colours)
    own = pd.DataFrame({name: found.table(level)[f"q{level}"] for name, level in levels.items()})
    rows = pd.concat([own.assign(name=view.called(pool), colour=view.catalog.colours[pool]), rows], ignore_index=True)
    rows["row"] = -1.0 * rows.index
    tips = {"forecast of": "name", "median": "median", "5%": "low", "95%": "high"}
    layers = [marks.dots(rows, "median", "row", tips), marks.spans(rows, "low", "high")]
    note = "Each dot is a median or a point, and each line is a 90% interval. A member's weight follows its name."
    if len(every) > _MAX_EXPERTS:
        note += f" These are the largest {_MAX_EXPERTS} of {len(every):,} weights."
    if np.isfinite(item.outcome):
        layers.append(marks.rule(x=item.outcome, colour=INK))
        note += " The black line is the outcome."
    title = f"The pool and its members for {time}"
    limits = scales.limits(rows[list(levels)], item.outcome)
    height = 22 * len(rows) + 20
    return marks.row_figure(layers, title, note, rows["name"], "", height, xlabel=short(view.about, 50), xlim=limits)


def weight_parts(view: ViewContext, pool: str | None = None, *, time: Any = None) -> Figure:
    """Draw how each part of `local_blend` moved each expert's weight in one forecast, starting from equal weights.

    >>> figure = backtest.plot.weight_parts(results, "gdp")
    """
    every, title = _parts(view, pool, time, WEIGHT_PARTS)
    shown = every["weight"].abs().nlargest(_MAX_EXPERTS).index.sort_values()
    rows = every.loc[shown].reset_index(drop=True)
    parts = rows.iloc[:, 2:-1]
    parts = parts.loc[:, parts.abs().max() > _VISIBLE]
    start = rows.iloc[:, 1]
    right = parts.clip(lower=0).cumsum(axis=1).add(start, axis=0)
    left = parts.clip(upper=0).cumsum(axis=1).add(start, axis=0)
    heights = -1.0 * rows.index
    layers = []
    for (name, change), colour in zip(parts.items(), cycle(style.POOL_COLOURS)):
        end = right[name].where(change > 0, left[name])
        bars = hv.Segments((end - change, heights, end, heights), label=plain(short(str(name))))
        layers.append(bars.opts(color=colour, line_width=12))
    ends = pd.DataFrame({"weight": rows["weight"], "row": heights, "name": rows["expert"], "colour": INK})
    layers += [marks.dots(ends, "weight", "row", {"expert": "name", "weight": "weight"}), marks.rule(x=start.max())]
    note = (
        "The line is the equal weight. Parts to its right add weight, and parts to its left take it away. "
        "The dot is the weight that results."
    )
    if len(rows) < len(every):
        note += f" These are the largest {len(rows)} of {len(every):,} weights."
    limits = scales.limits(left, right, start, rows["weight"], 0)
    return marks.row_figure(layers, title, note, rows["expert"], "expert", xlabel="weight", xlim=limits)


def forecast_parts(view: ViewContext, pool: str | None = None, *, time: Any = None) -> Figure:
    """Draw the steps by which `local_blend` went from the equal pool's forecast to its own.

    >>> figure = backtest.plot.forecast_parts(results, "gdp")
    """
    table, title = _parts(view, pool, time, FORECAST_PARTS)
    centre = table.columns[1 + (table.shape[1] - 1) // 2]  # of quantiles, the middle one
    reached = table[centre].cumsum()
    reached.iloc[-1] = table[centre].iloc[-1]
    rows = pd.DataFrame({"part": table["part"], "end": reached, "start": reached.shift().fillna(reached)})
    rows["change"] = rows["end"] - rows["start"]
    moves = rows["change"].abs() > 1e-9 * rows["end"].abs()
    rows = rows[moves | rows.index.isin(rows.index[[0, -1]])].reset_index(drop=True)
    rows["row"] = -1.0 * rows.index
    rows["colour"] = np.where(rows["change"] < 0, marks.DIVERGING[20], marks.DIVERGING[-20])
    tips = {"part": "part", "change": "change", "forecast so far": "end"}
    layers = [marks.spans(rows, "start", "end", 12), marks.dots(rows.assign(colour=INK), "end", "row", tips, 50)]
    note = "Each dot is the forecast once that part is added. Blue raises it, and red lowers it."
    if len(rows) < len(table):
        note += " Parts that leave it as it was are not drawn."
    label = {"point": "forecast", "q0.5": "median"}.get(centre, centre)
    return marks.row_figure(layers, title, note, rows["part"], "part", xlabel=label, xlim=scales.limits(reached))


def _parts(view: ViewContext, pool: str | None, time: object, title: str) -> tuple[pd.DataFrame, str]:
    """A table of an explanation's parts, and the title of its figure."""
    catalog = view.catalog
    blends = [name for name, index in catalog.index.items() if catalog.results.recipe(index)["method"] == "local_blend"]
    pool = view.pool(pool, blends)
    time = default_time(view, pool) if time is None else time
    details = explanation(view, pool, time).details
    if title not in details:
        raise InputError(f"This forecast of {pool} does not come in such parts. Those of local_blend do.")
    return details[title], f"{title}: {view.called(pool)} for {time}"
