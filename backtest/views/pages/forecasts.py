"""The view Forecasts: the next ones, the past ones, and how well calibrated they were."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis import forecast
from backtest.analysis.pooled import Forecasts
from backtest.analysis.selection import Names
from backtest.core.times import format_times, to_ticks
from backtest.errors import InputError, suggest
from backtest.store import schema
from backtest.views import marks, scales, style
from backtest.views.blocks import Chart, Download, Select, Text
from backtest.views.context import ViewContext
from backtest.views.figure import NARROW, Figure, Plot, draw
from backtest.views.marks import LEVELS
from backtest.views.page import Page, Row, menu, or_why
from backtest.views.style import INK, short, tint
from backtest.views.tables import MAX_LISTED

NO_DISTRIBUTIONS = (
    "The experts gave only log scores, so there are no distributions to show. "
    "Give each forecast's distribution and the outcomes, or use built-in experts."
)
MAX_TIMES = 1500  # of a fan chart
_RECENT = 12  # outcomes before the newest round, at the least
_OTHER_SCORES = ("crps", "wis", "relative_wis", "cover50", "cover90")
_FAN_TIPS = {"time": "when", "outcome": "outcome", "median": "median", "5%": "low90", "95%": "high90"}


def layout(page: Page) -> list[Row]:
    """The newest round for one series and as a table, then the series' past forecasts, then calibration."""
    catalog = page.catalog
    state = page.state
    pool = page.focus() if state.focus or page.pools else catalog.in_use
    series = page.view.at(catalog.series_of[page.one.one_target])
    view = series if state.target else page.view
    if not series.has_quantiles:
        rows = or_why(_next_rows, page, view, pool) + or_why(_calibration_rows, page, view, pool)
        return [[page.focus_menu(pool)], *rows]
    members = Select("members", "Members", {"": "Hidden", "yes": "Shown"}, state.members and "yes")
    past = state.horizon if state.horizon in series.targets else page.one.one_target
    which = Text(f"The fans show one series, {series.target}. Choose another from the Series menu.")
    return [
        [page.focus_menu(pool), members],
        [which] if page.live and len(view.targets) > len(series.targets) else [],
        [Chart("next", partial(fan, series, pool, newest=True, members=bool(state.members)))],
        *or_why(_next_rows, page, view, pool),
        [menu("horizon", "Past forecasts of", series.targets, past)] if len(series.targets) > 1 else [],
        [Chart("fan", partial(fan, view.at(past), pool))],
        *or_why(_calibration_rows, page, view, pool),
    ]


def _next_rows(page: Page, view: ViewContext, pool: str) -> list[Row]:
    """The newest round's forecasts that await their outcome. Too many for a table are a download."""
    title = f"Next forecasts of {page.catalog.label(pool)}"
    download = []
    notes = []
    if len(view.targets) > MAX_LISTED:
        every = partial(_next_table, view, pool, whole=page.live)
        download = [Download("next", "Download the next forecasts of all series", title, every, in_report=True)]
        notes = [f"This is one of the {len(page.catalog.series):,} series."]
        view = view.at(page.catalog.series_of[page.one.one_target])
    frame = _next_table(view, pool)
    if frame.empty:
        nothing = f"No forecast of {pool} in the newest round awaits its outcome, for {view.about}."
        return [[Text(nothing, "empty")], download]
    headings = {name: name.removeprefix("p:") for name in frame.filter(regex="^p:")}
    headings = {"mean": "mean"} | {f"q{level}": f"{level:.0%}" for level in LEVELS.values()} | headings
    if "mean" in frame and frame["mean"].equals(frame["q0.5"]):  # as for points
        del headings["mean"]
        headings["q0.5"] = "forecast"
    weights = frame.filter(regex="^weight:").rename(columns=lambda name: name.removeprefix("weight:")).fillna(0)
    frame["largest_weights"] = [style.largest(row, 3) for _, row in weights.iterrows()]
    columns = "target", "time", "origin", *headings, "largest_weights"
    title = f"{title}: {short(view.about, 50)}"
    return [[page.table("next", title, frame, *columns, headings=headings, notes=notes, lines=8)], download]


def _next_table(view: ViewContext, pool: str, whole: bool = True) -> pd.DataFrame:
    """Unless `whole`, it has seven digits and no weights, which keeps a report small."""
    table = forecast.newest_round(view.results, pool, view.target).table(list(LEVELS.values()))
    places = pd.Index(view.targets, object).get_indexer(table["target"])
    table = table.iloc[np.argsort(places, kind="stable")].reset_index(drop=True)
    if whole:
        return table
    table = table.filter(regex="^(?!weight:|recalibration:)")
    numbers = table.filter(regex=r"^(mean$|q0\.|p:)")
    return table.assign(**numbers.map(lambda value: float(f"{value:.7g}")))


def _calibration_rows(page: Page, view: ViewContext, pool: str) -> list[Row]:
    view = _with_coverage(view)
    if "pit" not in view.results and len(view.targets) > MAX_LISTED:
        how = "Add it under More metrics, in the Overview." if page.live else "Ask for it with --show cover80."
        return [[Text(f"The coverage of so many points' intervals is slow to compute. {how}", "empty")]]
    charts = [Chart("pit", partial(pit, view, pool))] if "pit" in view.results else []
    charts.append(Chart("coverage", partial(coverage, view, page.pools)))
    title = f"Other scores: {short(view.about, 40)}"
    columns = "pool", "n", "mean_score", *(name for name in _OTHER_SCORES if name.upper() != view.measure)
    headings = {"mean_score": f"mean {view.measure}"}
    return [charts, [page.table("metrics", title, view.standings(page.state.pools), *columns, headings=headings)]]


def fan(view: ViewContext, pool: str | None = None, *, newest: bool = False, members: bool = False) -> Figure:
    """Draw a pool's median and its 50% and 90% intervals, with the outcomes.

    For the name of a series, it draws the newest round across all horizons, after the recent outcomes. For a target,
    it draws every past forecast, and a pending one as a bar.

    >>> figure = backtest.plot.fan(results, "gdp", "global_opt")
    """
    catalog = view.catalog
    if schema.KIND not in catalog.results:
        raise InputError(NO_DISTRIBUTIONS)
    if view.target is None and len(catalog.series) == 1:
        view = view.at(next(iter(catalog.series)))
    if view.target is None:
        raise InputError(f"This figure shows one target or series. Name it with target=. {suggest('', catalog.series)}")
    if not view.has_quantiles:
        raise InputError(f"{view.target} has categories, so there is no fan. `backtest forecast` gives their chances.")
    if newest or members or view.target not in catalog.series_of:
        pool = catalog.in_use if pool is None else catalog.checked(pool)
        return _next_fan(view, pool, members)
    return _past_fan(view, view.pool(pool))


def _past_fan(view: ViewContext, pool: str) -> Figure:
    whole = fan_table(view, pool)
    table = whole.join(view.times["time"]).tail(MAX_TIMES).reset_index()
    pending = table["median"].notna() & table["outcome"].bfill().isna()
    note = "Each forecast is as it stood at its origin."
    if table["low90"][pending].notna().any():
        note += " A bar is a forecast that awaits its outcome."
    if len(whole) > MAX_TIMES:
        note += f" Only the latest {MAX_TIMES:,} are drawn."
    title = f"Forecasts of {view.called(pool)}: {short(view.about, 50)}"
    figure = marks.time_figure(
        view, _fan_layers(view, pool, table, pending), title, note, 280, **_fan_axes(view, table)
    )
    return replace(figure, data=table)


def fan_table(view: ViewContext, name: str) -> pd.DataFrame:
    """The outcome, and the quantiles of `LEVELS`, at each of a target's times."""
    table = forecast.fan(view.results, view.one_target, name, list(LEVELS.values()))
    table.index = format_times(to_ticks(table.pop("time").to_numpy()), view.time_kind)
    table = table.set_axis(["outcome", *LEVELS], axis=1).reindex(view.times.index).astype(float)
    if table["median"].isna().all():
        raise InputError(f"{name} has no distribution for {view.target} in this period, since some experts gave none.")
    return table


def _next_fan(view: ViewContext, pool: str, members: bool) -> Figure:
    whole = view.results.whole
    found = forecast.newest_round(view.results, pool, view.target, pending=False)
    ahead = found.table(list(LEVELS.values())).set_index("time")
    ahead = pd.DataFrame({name: ahead[f"q{level}"] for name, level in LEVELS.items()})
    if ahead["median"].isna().all():
        raise InputError(f"{pool} has no forecast with a distribution in the newest round of {view.target}.")
    batch = whole.group_of(np.sort(whole.positions("target", view.targets))).batch
    outcomes = pd.Series(batch.outcome).groupby(batch.times).first()
    table = view.on_axis(outcomes.index.to_numpy()).assign(outcome=outcomes.to_numpy()).join(ahead)
    table = table.dropna(subset=["outcome", "median"], how="all").rename_axis("when")
    table = table.tail(len(ahead) + max(_RECENT, 3 * len(ahead))).reset_index()
    note = f"These are the recent outcomes, and the newest round, whose origin is {found[0].origin}."
    if table["outcome"][table["median"].notna()].notna().all():
        note += " All its outcomes are known."
    layers = [
        *_fan_layers(view, pool, table, False),
        draw(marks.broken(table, ["outcome"]), "line", "time", "outcome", color=INK, line_width=1),
        marks.dots(table.assign(colour=view.catalog.colours[pool]), "time", "median", _FAN_TIPS, 70),
    ]
    title = f"Newest forecast of {view.called(pool)}: {short(view.about, 50)}"
    figure = Figure(layers, title, note, _fan_axes(view, table), 280, data=table)
    return _with_members(view, figure, found) if members else figure


def _fan_layers(view: ViewContext, pool: str, table: pd.DataFrame, as_bars: Any) -> list[Plot]:
    """Intervals as bands, with the outcomes. A forecast that stands alone is a bar too."""
    look = style.LineStyle(view.catalog.colours[pool])
    made = table["median"].notna()
    bars = table[as_bars | (made & ~made.shift(1, fill_value=False) & ~made.shift(-1, fill_value=False))]
    layers = marks.fan_layers(marks.broken(table, list(LEVELS)), "time", look, "{}% interval")
    for level, width in ((90, 2), (50, 6)):  # a gap after each bar, so that one line draws them all
        ends = bars.assign(gap=np.nan).melt("time", [f"low{level}", f"high{level}", "gap"], ignore_index=False)
        ends = ends.sort_index(kind="stable").join(bars.drop(columns="time"))
        layers.append(draw(ends, "line", "time", "value", _FAN_TIPS, color=look.colour, line_width=width))
    size = 40 if len(table) < 300 else 16
    layers.append(draw(table, "scatter", "time", "outcome", _FAN_TIPS, color=INK, size=size, label="outcome"))
    return layers


def _fan_axes(view: ViewContext, table: pd.DataFrame) -> dict[str, Any]:
    axes = {"ylabel": short(view.about, 36), "ylim": scales.limits(table[["outcome", *LEVELS]])}
    return axes | scales.time_axis(table["time"], view.time_kind)


def _with_members(view: ViewContext, figure: Figure, found: Forecasts) -> Figure:
    """A fan with each member's median over it. One that would squash the rest is drawn at the edge."""
    parts = []
    for item in found:
        assert item.members is not None
        medians = np.where(item.members.given, item.members.quantile(0.5), np.nan)
        parts.append(item.weights.reset_index(name="weight").assign(when=item.time, median=medians))
    rows = pd.concat(parts).rename(columns={"expert": "name"}).dropna(subset="median")
    rows = rows.merge(figure.data[["when", "time"]], on="when").sort_values(["name", "time"])
    low, high = figure.axes["ylim"]
    rows["value"] = rows["median"].clip(2 * low - high, 2 * high - low)
    merit = (rows["weight"] ** 2).groupby(rows["name"]).sum()
    ends = rows.drop_duplicates("name", keep="last").assign(value=np.nan)  # so that one line draws several members
    paths = pd.concat([rows, ends]).sort_values("name", kind="stable")
    layers = [
        draw(own, "line", "time", "value", color=colour, line_width=1)
        for own, colour, _ in marks.by_expert(view, paths, merit)
    ]
    tips = {"member": "name", "time": "when", "median": "median", "weight": "weight"}
    layers += marks.experts(view, rows, "time", "value", merit, tips, size=30)
    note = f"{figure.note} Coloured dots are the members' medians."
    if (rows["value"] != rows["median"]).any():
        note += " Those that lie far out are drawn at the edge."
    axes = {**figure.axes, "ylim": scales.limits(figure.data[["outcome", *LEVELS]], rows["value"])}
    return replace(figure, layers=[*figure.layers, *layers], note=note, axes=axes)


def pit(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw a histogram of where the outcomes fell in a pool's distributions.

    >>> figure = backtest.plot.pit(results, pool="equal")
    """
    pool = view.pool(pool)
    values = pit_values(view, pool)
    bins = 10 if len(values) < 2000 else 20
    colour = tint(view.catalog.colours[pool], 0.7)
    bars, axes = marks.histogram(values["pit"], bins, (0, 1), colour)
    note = "Calibrated forecasts lie along the line. A hump means too wide, a U too narrow."
    axes |= {"xlabel": "probability below the outcome", "ylabel": "forecasts"}
    title = f"PIT of {view.called(pool)}: {short(view.about, 24)}"
    return Figure([bars, marks.rule(y=len(values) / bins, colour=INK)], title, note, axes, 230, NARROW)


def pit_values(view: ViewContext, name: str) -> pd.DataFrame:
    """The forecasts' probabilities below their outcomes, in the column `pit`."""
    _with_coverage(view)
    if "pit" not in view.results:
        raise InputError("Point forecasts have no distribution, so there is no PIT. Draw their coverage.")
    selection = view.selection
    names = [*selection.rows["pool"][: len(selection.pools)], *view.catalog.experts]
    row = names.index(name)
    counted = np.concatenate([block.read("pit")[row, selection.included[block.time]] for block in selection.blocks()])
    frame = pd.DataFrame({"pit": counted}).dropna()
    if frame.empty:
        raise InputError(f"{name} has no forecast in this period with both a distribution and an outcome.")
    return frame


def coverage(view: ViewContext, pools: Names = None) -> Figure:
    """Draw the share of outcomes inside each pool's 50% and 90% intervals.

    >>> figure = backtest.plot.coverage(results)
    """
    rows = marks.in_rows(view, coverage_table(view, view.pools(pools, limit=8)))
    layers = []
    tips = {"pool": "name", "% in the 50% interval": "cover50", "% in the 90% interval": "cover90"}
    for level in (50, 90):
        stems = marks.spans(rows.assign(level=float(level)), "level", f"cover{level}")
        layers += [marks.dots(rows, f"cover{level}", "row", tips), stems, marks.rule(x=level)]
    title = f"Coverage: {short(view.about)}"
    note = "The lines mark the 50% and 90% intervals. A dot left of its line means too narrow."
    label = "outcomes inside the interval (%)"
    limits = np.fmin(rows["cover50"].min() - 5, 35), 102
    height = max(230, 20 * len(rows))
    return marks.row_figure(layers, title, note, rows["name"], "pool", height, xlabel=label, xlim=limits)


def coverage_table(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """The percentage of outcomes inside each pool's 50% and 90% intervals."""
    rows = _with_coverage(view).standings(names)
    if "cover50" not in rows:
        raise InputError("No pool has a distribution at every scored time of this period, so none has a coverage.")
    return rows[["pool"]].join(100 * rows[["cover50", "cover90"]])


def _with_coverage(view: ViewContext) -> ViewContext:
    """A view whose leaderboard has the coverage. That of points is not stored, and must be asked for."""
    if "pit" in view.results:
        return view
    if schema.KIND not in view.results:
        raise InputError(NO_DISTRIBUTIONS)
    if not view.has_quantiles:
        raise InputError("Forecasts of categories have no intervals, so there is no calibration to show.")
    return replace(view, show=("cover50", "cover90"))
