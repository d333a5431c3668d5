"""The view Over time: when pools gained, whom one of them trusted, and what it chose."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis import exports
from backtest.analysis.selection import Names, select
from backtest.errors import InputError, pluralise, suggest
from backtest.pools.problem import FITTED, FITTED_NAME
from backtest.store import schema
from backtest.views import marks, scales, style
from backtest.views.blocks import Chart, Download, Text
from backtest.views.context import MAX_LINES, ViewContext, row_numbers
from backtest.views.figure import Figure, Plot, draw
from backtest.views.marks import MAX_EXPERTS, MAX_STEPS
from backtest.views.page import Page, Row, or_why
from backtest.views.style import GREY, number, parameter_label, setting, short

MAX_DOTS = 6000


def layout(page: Page) -> list[Row]:
    """Cumulative gains, and one pool's scores, weights and parameters on one target."""
    view = page.view
    one = page.one
    pool = page.focus()
    lines = view.pools(page.pools)
    if not page.pools and pool not in lines:
        lines = [*view.pools(None, MAX_LINES - 1), pool]

    def export(table: str) -> pd.DataFrame:
        period = replace(one, start=one.times.index[0], end=one.times.index[-1])
        return exports.export(one.results, table, pool=pool, **period.arguments)

    downloads = [
        Download(name, f"Download its {name}", f"{name} of {pool}: {one.target}", partial(export, name))
        for name in ("scores", "weights")
    ]
    which = Text(f"The figures below show one target, {one.target}. Choose another from the Target menu.")
    nothing = Text(f"{pool} has no parameter to show. The Pooling space view explains it.", "empty")
    return [
        [Chart("cumulative", partial(cumulative, view, lines))],
        [which] if len(view.targets) > 1 else [],
        [page.focus_menu(pool, label="Pool in detail"), *downloads],
        [Chart("scores", partial(scores, one, pool))],
        *or_why(weight_rows, page, one, pool),
        *(parameter_rows(one, pool) or [[nothing]]),
    ]


def weight_rows(page: Page, view: ViewContext, pool: str) -> list[Row]:
    """The figure of a pool's weights and, if that cannot name every expert, a table that does."""
    shares = weights_over_time(view, pool)
    title = f"Every expert's weight in {view.catalog.label(pool)}"
    table = page.table("experts", title, weight_table(shares), bars=["mean", "largest", "latest"], lines=6)
    return [[Chart("weights", partial(weights, view, pool))], [table] if shares.shape[1] > MAX_EXPERTS + 1 else []]


def parameter_rows(view: ViewContext, pool: str, skip: str = "") -> list[Row]:
    """A figure for each parameter that a pool chose."""
    return [
        [Chart(name, partial(parameters, view, pool, parameter=name))]
        for name in view.catalog.parameters
        if name != skip and pool in view.catalog.index and not np.isnan(view.read(name, pool)).all()
    ]


def cumulative(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each pool's running total of its gain over the baseline.

    >>> figure = backtest.plot.cumulative(results, "gdp", baseline="global_opt")
    """
    totals = running_gains(view, view.pools(pools))
    note = f"Above zero, a pool is ahead of {view.rival}."
    if np.isinf(totals).any(axis=None):
        note += " A line ends where its gain is no longer finite (−∞ or ∞)."
    layers = [*marks.lines(view, scales.finite(totals), "gain so far", gaps=False), marks.rule(y=0)]
    title = f"Cumulative gain: {short(view.about, 60)}"
    return marks.time_figure(
        view, layers, title, note, 260, ylabel=f"gain in {view.measure}", ylim=scales.limits(totals, 0)
    )


def running_gains(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """Running totals of the gain over the baseline. They are NaN after the last score, and infinite from a −∞ on."""
    totals = view.leaderboard(names).totals
    rows = row_numbers(totals.selection, names)
    columns = view.times["index"].to_numpy() - totals.selection.period.start
    with np.errstate(invalid="ignore"):
        sums = totals.overall.gain[np.ix_(rows, columns)].cumsum(axis=1)
    scored = totals.overall.shared[np.ix_(rows, columns)] > 0
    more_to_come = np.logical_or.accumulate(scored[:, ::-1], axis=1)[:, ::-1]
    return pd.DataFrame(np.where(more_to_come, sums, np.nan).T, view.times.index, names)


def scores(view: ViewContext, pools: Names = None) -> Figure:
    """Draw pools' scores as lines over the experts' scores as dots. Without `pools`, it shows the leading pool.

    >>> figure = backtest.plot.scores(results, "gdp", "global_opt")
    """
    names = view.pools(pools or view.pool(None))
    pooled, experts = score_tables(view, names)
    if experts.empty:
        raise InputError(f"No forecast of {view.target} in this period has a score yet.")
    floor = _floor(experts, pooled)
    sign = view.selection.sign
    merit = (experts.clip(floor) - floor).sum()
    if len(merit) > MAX_EXPERTS + 1 and names != ["equal"]:  # the same experts as in the figure of weights
        merit = _weight_merit(pd.concat([weights_over_time(view, name) for name in names])).reindex(merit.index)
    stride = -(-experts.count().sum() // MAX_DOTS)
    dots = (
        experts.iloc[::stride].rename_axis(columns="name").stack(future_stack=True).dropna().reset_index(name="score")
    )
    dots["time"] = dots["when"].map(view.times["time"])
    dots["value"] = sign * dots["score"].clip(floor)
    dots["exact"] = (sign * dots["score"]).map(setting)
    tips = {"expert": "name", "time": "when", view.measure: "exact"}
    size = 49 if len(dots) < 400 else 25
    layers = marks.experts(view, dots, "time", "value", merit.fillna(0), tips, size=size, alpha=0.85)
    layers += marks.lines(view, sign * pooled.clip(floor), view.measure, exact=sign * pooled)
    note = f"Dots are experts. {'Higher' if sign > 0 else 'Lower'} is better."
    if (experts < floor).any(axis=None):
        note += f" Scores worse than {number(sign * floor)} are drawn there."
    if stride > 1:
        note += f" Experts are drawn at one time in {stride}."
    title = f"Scores of pool and experts: {short(view.about, 60)}"
    limits = scales.limits(sign * experts.clip(floor), sign * pooled.clip(floor))
    return marks.time_figure(view, layers, title, note, 260, ylabel=view.measure, ylim=limits)


def score_tables(view: ViewContext, names: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores of the named pools or experts, and those of all experts who have one. Higher is better."""
    selection = select(view.results, experts=True, **view.at(view.one_target).arguments)
    block = next(selection.blocks())
    by_time = pd.DataFrame(block.row_scores.T, selection.period.start + block.time)
    values = by_time.reindex(view.times["index"]).to_numpy()
    named = pd.DataFrame(values[:, row_numbers(selection, names)], view.times.index, names)
    experts = pd.DataFrame(values[:, len(selection.pools) :], view.times.index, view.catalog.experts)
    return named, experts.dropna(axis=1, how="all")


def _floor(experts: pd.DataFrame, pools: pd.DataFrame) -> float:
    """Where to draw the scores that would otherwise squash the rest into a line."""
    finite = scales.finite(experts).stack(future_stack=True).dropna()
    if finite.empty:
        return -1.0
    low, high = finite.quantile([0.05, 0.95])
    lowest = np.fmin(finite.min(), scales.finite(pools).min(axis=None)) - 0.5 * np.isinf(experts).any(axis=None)
    return float(max(lowest, low - 3 * (high - low) - (high == low)))


def weights(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw the weights that a pool gave, stacked.

    >>> figure = backtest.plot.weights(results, "gdp", "global_opt")
    """
    pool = view.pool(pool)
    shares = weights_over_time(view, pool)
    styles = marks.top_experts(view, _weight_merit(shares))
    steps = marks.steps(view.times["time"], shares)
    others = steps.drop(columns=list(styles))
    bands = [(name, line.colour, steps[name]) for name, line in styles.items()]
    note = "Each was set before its outcome was known."
    if pool in view.catalog.lookahead:
        note = "This pool's space holds the outcome, so these weights could not have been set in advance."
    if (steps < 0).any(axis=None):
        note += " Negative weights hang below zero, so that the others sum to more than 1."
    if len(shares) > MAX_STEPS:
        note += " Steps are means over runs of times."
    if not others.empty:
        bands.append((pluralise(others.shape[1], "other expert"), GREY, others.sum(axis=1)))
        peaks = shares[others.columns].max()
        note += f" The largest weight in the grey band is {peaks.max():.0%}, for {short(peaks.idxmax())}."
    layers, limits = _stacked(bands)
    hover = view.times[["time"]].assign(top=1.0)[:: -(-len(shares) // MAX_STEPS)]
    hover = hover.assign(largest=[style.largest(shares.loc[when], 5) for when in hover.index]).reset_index()
    tips = {"time": "when", "largest weights": "largest"}
    layers.append(draw(hover, "line", "time", "top", tips, alpha=0, hover="vline"))
    title = f"Weights of {view.called(pool)}: {short(view.about, 50)}"
    return marks.time_figure(view, layers, title, note, 220, ylabel="weight", ylim=limits, show_grid=False)


def _stacked(bands: Sequence[tuple[str, str, pd.Series]]) -> tuple[list[Plot], tuple[float, float]]:
    """Labelled and coloured shares, stacked from the top down, with the limits of the stack."""
    top: Any = sum(share.clip(lower=0) for _, _, share in bands)
    highest = max(1.0, float(top.max()))
    bottom = 0 * top
    layers = []
    for label, colour, share in bands:
        above = pd.DataFrame({"low": top - share.clip(lower=0), "high": top})
        below = pd.DataFrame({"low": bottom + share.clip(upper=0), "high": bottom})
        layers.append(marks.band(above.reset_index(), "time", "low", "high", colour, label))
        if (share < 0).any():
            layers.append(marks.band(below.reset_index(), "time", "low", "high", colour, ""))
        top = above["low"]
        bottom = below["low"]
    return layers, (float(bottom.min()), highest)


def weights_over_time(view: ViewContext, name: str) -> pd.DataFrame:
    """The weights of the experts who ever had any. An expert in place of a pool has all the weight when present."""
    catalog = view.catalog
    if name not in catalog.index:
        values = view.read("present") & (np.array(catalog.experts, object) == name)
    else:
        values = view.results.weights(view.index, catalog.index[name])
    frame = pd.DataFrame(np.nan_to_num(values[view.times["index"]].astype(float)), view.times.index, catalog.experts)
    if not frame.to_numpy().any():
        raise InputError(f"{name} has no forecast of {view.target} in this period.")
    if schema.DETAILS + FITTED in catalog.results:  # a pool's fitted expert has the rest
        frame[FITTED_NAME] = (1 - frame.sum(axis=1)).round(9) * frame.any(axis=1)
    return frame.loc[:, frame.any()]


def weight_table(shares: pd.DataFrame) -> pd.DataFrame:
    """Each expert's mean, largest and latest weight in a frame of `weights`, by mean weight."""
    shares = shares[shares.any(axis=1)]
    columns = {"mean": shares.mean(), "largest": shares.max(), "largest_at": shares.idxmax(), "latest": shares.iloc[-1]}
    return pd.DataFrame(columns).sort_values("mean", ascending=False, kind="stable").reset_index(names="expert")


def _weight_merit(shares: pd.DataFrame) -> pd.Series:
    """Squares favour an expert who briefly has much of the weight over one who always has a little."""
    return (shares**2).sum()


def parameters(view: ViewContext, pools: Names = None, *, parameter: str = "rho") -> Figure:
    """Draw the value of a parameter that pools chose at each time, or the count of `neighbours` that they used.

    >>> figure = backtest.plot.parameters(results, "gdp", "local_dm_tau[prices]", parameter="tau")
    """
    values = parameter_values(view, view.pools(pools), parameter)
    label = parameter_label(parameter)
    low, high = np.nan_to_num([scales.finite(values).min(axis=None), scales.finite(values).max(axis=None)]).tolist()
    ceiling = 1.25 * (high or 1)
    title = f"Chosen {label}"
    note = "Each was chosen at its origin, from the record so far."
    if parameter == "neighbours":
        title = "Count of neighbours"
        note = "These are the past forecasts behind the weights."
    elif any(map(view.catalog.averages, values)):
        note += " For a pool that averages its cells, this is the leading one."
    if np.isinf(values).any(axis=None):
        note += f" ∞ is drawn at {setting(ceiling)}."
    axes: dict[str, Any] = {"ylabel": label, "ylim": scales.limits(values.clip(upper=ceiling), 0)}
    if parameter not in ("rho", "neighbours") and high > 20 * low > 0:
        axes |= {"logy": True, "ylim": (low / 1.5, ceiling * 1.2), "yformatter": "%g"}
    layers = marks.lines(view, values.clip(upper=ceiling), label, exact=values, kind="step")
    return marks.time_figure(view, layers, f"{title}: {short(view.about, 60)}", note, 130, **axes)


def parameter_values(view: ViewContext, names: Sequence[str], name: str) -> pd.DataFrame:
    """The values of a parameter that pools chose, for those of them that have it."""
    catalog = view.catalog
    if name not in catalog.parameters:
        raise InputError(f'No pool in this store chose a "{name}". {suggest(name, catalog.parameters)}')
    columns = {pool: view.read(name, pool)[view.times["index"]] for pool in names if pool in catalog.index}
    frame = pd.DataFrame(columns, view.times.index, dtype=float).dropna(axis=1, how="all")
    if frame.empty:
        raise InputError(f"None of these pools has a {parameter_label(name)}. Choose a pool that does.")
    return frame
