"""The view Robustness: what a gain rests on."""

from collections.abc import Sequence
from functools import partial

import holoviews as hv
import numpy as np
import pandas as pd

from backtest.analysis.persistence import LEVEL
from backtest.analysis.placebos import placebo_gains
from backtest.analysis.robustness import SECONDS
from backtest.analysis.selection import Names, partial_note
from backtest.analysis.skill import MATTERS, PROXY
from backtest.analysis.variables import variable_sentence, variable_table, weights_along
from backtest.errors import InputError, join_names, pluralise
from backtest.views import marks, scales, style
from backtest.views.blocks import Chart, Select, Text, for_page, notes_of
from backtest.views.context import ViewContext
from backtest.views.figure import NARROW, Figure, Plot, draw
from backtest.views.marks import MAX_ROWS
from backtest.views.page import Page, Row, or_why
from backtest.views.pages.space import need_space
from backtest.views.style import GREY, LOOKAHEAD, RULE, short

NO_PLACEBOS = "The study ran no placebos. Add placebo = 99 to a space, to see what it gains when shifted in time."
MAX_BANDS = 5


def layout(page: Page) -> list[Row]:
    """Each variable, the space, the grid, chance, and single times."""
    catalog = page.catalog
    names = page.state.pools
    found = page.view.robustness
    hidden = [pool for pool in catalog.pools if names and pool not in names]
    warnings = [
        for_page(text)
        for text in found.warnings
        if text != partial_note(catalog.results) and not _only_about(text, hidden, names)
    ]
    table = page.table(
        "robustness",
        "How much of each gain comes from one time",
        found.gains[~found.gains["pool"].isin(hidden)],
        *("pool", "gain", "time", "time_gain", "share"),
        headings={"time": "largest time", "time_gain": "gain there", "share": "share of the whole"},
        tips={"time": "The time that gives most of the gain or loss."},
    )
    return [*or_why(_space_rows, page), [Text("\n".join(warnings), "warning")] if warnings else [], [table]]


def _space_rows(page: Page) -> list[Row]:
    catalog = page.catalog
    view = page.view
    need_space(view)
    pool = page.focus(catalog.local)
    options = {"": "A few seconds", "yes": f"Up to {SECONDS:g} seconds"}
    charts = [Chart("spaces", partial(space_sensitivity, view, page.pools))]
    if catalog.grids:
        charts.append(Chart("grids", partial(grid_sensitivity, view, page.pools)))
    return [
        [page.focus_menu(pool, catalog.local), Select("rerun", "Time for reruns", options, page.state.rerun and "yes")],
        *or_why(_variable_rows, page, pool),
        charts,
        [Chart("placebos", partial(placebos, view, page.focus(catalog.with_placebos or catalog.local)))],
    ]


def _variable_rows(page: Page, pool: str) -> list[Row]:
    """Which variables matter, and the weights along the chosen one, or else along the first if it does."""
    table = variable_effects(page.view, pool).dropna(axis=1, how="all")
    names = {name: name for name in table["variable"]}
    x = names.get(page.state.x) or next(iter(table["variable"][table["finding"].isin([MATTERS, PROXY])]), "")
    charts = [Chart("variables", partial(variables, page.view, pool))]
    if x:
        charts.append(Chart("variable-weights", partial(weights_by_variable, page.view, pool, x=x)))
    columns = "variable", "effect", "p_adjusted", "expert", "better_where", "beyond", "p_beyond", "finding"
    sentence = variable_sentence(table)
    return [
        [Text(sentence, "verdict")] if sentence else [],
        [Select("x", "Weights by", names if x else {"": "No variable"} | names, x)],
        charts,
        [page.table("variables", "Variables", table, *columns, lines=6)],
    ]


def space_sensitivity(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each local pool's gain in every space that it ran in, and the gain of choosing the space as it went.

    >>> figure = backtest.plot.space_sensitivity(results, "gdp")
    """
    need_space(view)
    found = view.robustness
    chosen = found.spaces[["name", "lookahead", "earned"]]  # by best_space, within each family of pools
    gains = chosen.merge(_only(found.gains[found.gains["space"] != ""], view.named(pools)), on=["name", "lookahead"])
    gains = gains[["pool", "gain", "earned"]].assign(family=gains["name"] + np.where(gains["lookahead"], LOOKAHEAD, ""))
    families = list(gains["family"].unique()[:MAX_ROWS])
    gains = marks.in_rows(view, gains[gains["family"].isin(families)])
    gains["row"] = -gains["family"].map(families.index).astype(float)
    by_family = gains.groupby("family")
    # The golden ratio spreads dots of like gain evenly across their row.
    spread = (by_family.cumcount() * 0.618 % 1 - 0.5) * 0.56 * (by_family["gain"].transform("size") > 4)
    layers = [
        marks.dots(gains.assign(row=gains["row"] + spread), "gain", "row", {"pool": "name", "gain": "gain"}),
        marks.ring(gains.drop_duplicates("family"), "earned", "row", marker="diamond"),
        marks.rule(x=0),
    ]
    note = "Each dot is one space. The best of many is partly luck."
    if gains["earned"].notna().any():
        note += " A diamond is what best_space gained by choosing as it went."
    if gains["gain"].isna().any():
        note += " A gain that is not finite is left out."
    return _gain_figure(view, layers, "spaces", note, families, gains[["gain", "earned"]])


def grid_sensitivity(view: ViewContext, pools: Names = None) -> Figure:
    """Draw the range of gains over each pool's fixed cells, in its best space, beside its own gain.

    The grids are computed again. For many targets, that is done on a sample and takes up to about 30 s.

    >>> figure = backtest.plot.grid_sensitivity(results, "gdp")
    """
    every = view.robustness.grids
    if every.empty:
        raise InputError("No pool in this store has a grid that can be computed again.")
    names = view.named(pools)
    family = view.catalog.family
    every = _only(every, names, every["pool"].map(family).isin([family.get(name) for name in names])).head(MAX_ROWS)
    rows = marks.in_rows(view, every)
    rows["worst"] = rows["worst"].fillna(rows[["median", "gain", "best"]].min(axis=1))
    tips = {"pool": "name", "gain": "gain", "worst": "worst", "median": "median", "best": "best", "at": "best_cell"}
    ticks = hv.Segments((rows["median"], rows["row"] - 0.2, rows["median"], rows["row"] + 0.2))
    bars = marks.spans(rows.assign(colour=GREY), "worst", "best", width=7)
    layers = [bars, ticks.opts(color=RULE, line_width=2), marks.dots(rows, "gain", "row", tips), marks.rule(x=0)]
    note = "Bars run from the worst fixed cell to the best, in hindsight, with a tick at the median."
    note += f" A dot is the pool's own gain.{notes_of(every)}"
    if np.isinf(every["worst"]).any():
        note += " Cells at −∞ are left out."
    return _gain_figure(view, layers, "grids", note, rows["name"], rows[["worst", "median", "best", "gain"]])


def _gain_figure(
    view: ViewContext, layers: Sequence[Plot], across: str, note: str, names: Sequence[str], gains: pd.DataFrame
) -> Figure:
    title = f"Gain across {across}: {short(view.about)}"
    label = f"gain in {view.measure} over {view.rival}"
    return marks.row_figure(layers, title, note, names, "pool", xlabel=label, xlim=scales.limits(gains, 0))


def variables(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw the effect of each of a local pool's variables on the experts' skill, on its own and beyond the others.

    >>> figure = backtest.plot.variables(results, "gdp")
    """
    every = variable_effects(view, pool)
    rows = every.head(MAX_ROWS).assign(row=lambda rows: -1.0 * rows.index)
    layers = []
    for column, p_value, label, colour, shift in (
        ("effect", "p_adjusted", "on its own", style.POOL_COLOURS[0], 0.17),
        ("beyond", "p_beyond", "beyond the others", style.POOL_COLOURS[1], -0.17),
    ):
        own = rows.assign(row=rows["row"] + shift, colour=colour)
        tips = {"variable": "variable", label: column, "p": p_value, "finding": "finding"}
        dots = draw(own, "scatter", column, "row", tips, color=colour, size=60, label=label)
        layers += [marks.spans(own, f"{column}_low", f"{column}_high"), dots]
    layers.append(marks.rule(x=0))
    names = rows["variable"].map(view.catalog.variable_label)
    names = names.mask(rows["p_adjusted"] < LEVEL, "★ " + names)
    note = (
        "Each compares one half of the variable's range with the other. Lines are 95% intervals, each taken alone. "
        f"A star marks an effect that stands after allowing for all {len(every):,} variables.{notes_of(every)}"
    )
    if len(rows) < len(every):
        note += f" These are the first {MAX_ROWS}."
    title = f"Effect of each variable on skill: {short(view.about)}"
    label = "change in how often an expert beats the others"
    limits = scales.limits(rows.filter(regex="^(effect|beyond)"), 0)
    return marks.row_figure(layers, title, note, names, "variable", xlabel=label, xlim=limits)


def weights_by_variable(view: ViewContext, pool: str | None = None, *, x: str | None = None) -> Figure:
    """Draw each expert's weight across the range of one variable. The default is the one that matters most.

    The pool is run again with that variable as its whole space.

    >>> figure = backtest.plot.weights_by_variable(results, "gdp")
    """
    first = variable_effects(view, pool).iloc[0]
    x = x or first["variable"]
    table = weights_along(view.leaderboard().totals, first["name"], x, view.seconds)
    spread = table.groupby("expert")["weight"].var().fillna(0).nlargest(MAX_BANDS)
    bands = []
    lines = []
    for name, line in marks.top_experts(view, spread).items():
        own = table[table["expert"] == name]
        bands.append(marks.band(own, "value", "low", "high", line.colour, "").opts(alpha=0.18))
        lines.append(marks.line(own, "value", "weight", line, {"expert": "expert", "weight": "weight"}, label=name))
    note = "The pool is run with this variable alone. Lines are mean weights, and bands hold the middle 80%."
    if table["expert"].nunique() > MAX_BANDS:
        note += f" These are the {MAX_BANDS} experts whose weight moves most."
    label = view.catalog.variable_label(x)
    if table.attrs["standardised"]:
        label += ", standardised within each target"
    axes = {
        "xlabel": label,
        "ylabel": "weight",
        "xlim": scales.limits(table["value"]),
        "ylim": scales.limits(table["high"], 0),
    }
    title = f"Weights of {short(first['name'])} by {short(x)}: {short(view.about, 24)}"
    return Figure([*bands, *lines], title, note + notes_of(table), axes, 260, NARROW)


def placebos(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw the gains of a pool's placebos, whose pooling vectors are shifted in time, and its own gain among them.

    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "outcome"])
    >>> given = {"forecasts": {"path": table.assign(time=range(60), horizon=1), "wide": "point"}, "evaluation": {}}
    >>> study = backtest.Study(**given, spaces={"recent": {"variables": ["level"], "placebo": 9}})
    >>> figure = backtest.plot.placebos(backtest.run(study), pool="local_dm[recent]")
    """
    if not view.catalog.with_placebos:
        raise InputError(NO_PLACEBOS)
    pool = view.pool(pool, view.catalog.with_placebos)
    tests = view.robustness.placebos
    if pool not in set(tests["pool"]):
        raise InputError(f"{pool} has no placebos. Choose a pool that has, such as {view.catalog.with_placebos[0]}.")
    test = tests[tests["pool"] == pool].iloc[0]
    gains = view.computed(placebo_gains, by="all")
    gains = gains["gain"][gains["pool"] == pool]
    bars, axes = marks.histogram(gains, 25, scales.limits(gains, test["gain"]), GREY)
    note = f"{test['as_good']} of {pluralise(test['placebos'], 'placebo')} did as well as the pool "
    note += f"(p = {test['p_value']:.2g}). The line is the pool's own gain."
    left_out = np.count_nonzero(~np.isfinite(gains))
    if left_out:
        note += f" {left_out} with a gain that is not finite are left out."
    layers = [bars]
    if np.isfinite(test["gain"]):
        layers.append(marks.rule(x=test["gain"], colour=view.catalog.colours[pool], width=3))
    axes |= {"xlabel": f"gain over {view.rival}", "ylabel": "placebos"}
    return Figure(layers, f"Placebos of {view.called(pool)}: {short(view.about, 20)}", note, axes, 230, NARROW)


def variable_effects(view: ViewContext, pool: str | None) -> pd.DataFrame:
    """A local pool's rows of `robustness --table variables`, without the gains. The default is the leading one."""
    need_space(view)
    name = view.catalog.family.get(view.pool(pool, view.catalog.local), pool)
    found: pd.DataFrame = view.catalog.cached(_variable_effects, view, name)
    return found


def _variable_effects(view: ViewContext, name: str) -> pd.DataFrame:
    return variable_table(view.leaderboard().totals, [name], 0.0)


def _only(rows: pd.DataFrame, names: Sequence[str], wanted: pd.Series | None = None) -> pd.DataFrame:
    """The rows of the named pools, or all rows if none is named."""
    if not names:
        return rows
    rows = rows[rows["pool"].isin(names) if wanted is None else wanted]
    if rows.empty:
        raise InputError(f"This figure has nothing to show for {join_names(names)}. Choose a local pool.")
    return rows


def _only_about(text: str, hidden: Sequence[str], shown: Sequence[str]) -> bool:
    return any(name in text for name in hidden if name != "equal") and not any(name in text for name in shown)
