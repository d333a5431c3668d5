"""Draws each frame with hvplot. `backtest.plot` publishes these functions, with a store in place of `view`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from backtest.analysis.persistence import LEVEL
from backtest.analysis.variables import weights_along
from backtest.errors import InputError, join_names, pluralise, suggest
from backtest.views import frames, style
from backtest.views.blocks import for_page
from backtest.views.context import Names, ViewContext, is_expert
from backtest.views.figure import NARROW, Figure, Plot, draw, tooltips
from backtest.views.style import GREY, INK, RULE, number, parameter_label, plain, setting, short, tint

MAX_BANDS = 5
MAX_CELLS = 150  # along an axis of a grid
MAX_DOTS = 6000
MAX_EXPERTS = 9  # who are named; the others share one grey
MAX_ROWS = 30
MAX_STEPS = 400  # of stacked weights
MAX_TARGETS = 50  # columns of the heat map
MAX_TIMES = 1500  # of a fan chart

Tips = Mapping[str, str] | None


# Standings


def leaderboard(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each pool's gain with its 95% interval, best first.

    >>> figure = backtest.plot.leaderboard(results, "gdp")
    """
    every = frames.leaderboard(view, _named(view, pools))
    rows = _in_rows(view, every if pools else every.head(MAX_ROWS))
    note = "Lines are 95% intervals, each taken alone."
    note += f" These are the first {MAX_ROWS} of {len(every):,} rows." * (len(rows) < len(every))
    note += " A gain that is not finite is left out." * bool(rows["gain"].isna().any())
    tips = {"pool": "name", "gain": "gain", "from": "gain_low", "to": "gain_high"}
    layers = [_dots(rows, "gain", "row", tips), _spans(rows, "gain_low", "gain_high"), _rule(x=0)]
    axes = _row_axis("pool", rows["name"]) | {"xlabel": f"gain in {view.measure}"}
    axes["xlim"] = _limits(rows[["gain", "gain_low", "gain_high"]], 0)
    return Figure(layers, f"Gain over {_baseline(view)}: {short(view.about)}", note, axes, 24 * len(rows) + 20, NARROW)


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
    gains = frames.gains_by_target(view, [name for name in dict.fromkeys([*view.ranking(), *wanted]) if name in wanted])
    note = f"Blue is ahead of {_baseline(view)} in {view.measure}, red is behind."
    title = "Gain on each target"
    if targets:
        gains = gains.loc[[view.at(each).one_target for each in ([targets] if isinstance(targets, str) else targets)]]
    elif len(gains) > MAX_TARGETS:
        title = f"Gain on a sample of {MAX_TARGETS} of the {len(gains):,} targets"
        note += f" The sample runs from the best target of {short(gains.columns[0])} to its worst."
        note += " Other pools may do better or worse on targets that are not shown."
        gains = gains.loc[frames.even_sample(gains.iloc[:, 0], MAX_TARGETS)]
    names = list(gains.index)
    figure = _matrix(gains.T, "gain", "target", "pool", rows=list(map(view.catalog.label, gains.columns)))
    sides = (names.index(marked) if marked in names else np.nan) + np.array([-0.5, 0.5])
    outline = hv.Segments((sides, [0.5] * 2, sides, [0.5 - gains.shape[1]] * 2)).opts(color=INK, line_width=2)
    return replace(figure, layers=[*figure.layers, outline], title=title, note=f"{note} {hint}".strip())


def ranks(
    view: ViewContext,
    pools: Names = None,
    *,
    folder: str | os.PathLike[str],
    until: str = "",
    nights: int = frames.MAX_NIGHTS,
) -> Figure:
    """Draw each pool's rank in the newest snapshots of a nightly folder.

    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "outcome"])
    >>> given = {"forecasts": {"path": table.assign(time=range(60), horizon=1), "wide": "point"}, "evaluation": {}}
    >>> _ = backtest.nightly(backtest.Study(**given), "nightly")
    >>> figure = backtest.plot.ranks("nightly")
    """
    table = frames.ranks(view, folder, until, nights)
    snapshots, skipped = list(table["snapshot"].unique()), table.attrs["skipped"]
    removed = [pool for pool in table["pool"][~is_expert(table)].unique() if pool not in view.catalog.index]
    shown = [pools] if isinstance(pools, str) else list(pools or [*view.pools(None, limit=8), *removed[:8]])
    table = table.assign(night=table["snapshot"].map(snapshots.index), when=table["snapshot"].map(style.snapshot_label))
    table = table.assign(rank=table["rank"].astype(float), height=-table["rank"].astype(float))
    styles = view.catalog.styles(sorted(shown, key=removed.__contains__))
    lines = []
    for name, line in styles.items():
        rows = table[table["pool"] == (name if name in set(table["pool"]) else view.catalog.checked(name))]
        label = name + style.LOOKAHEAD * bool(rows["lookahead"].any())
        lines.append(_line(rows, "night", "height", line, label=label))
    dots = table[table["pool"].isin(shown)].dropna(subset="rank")
    if dots.empty:
        raise InputError(f"No snapshot ranks {join_names(shown)}. Choose a pool or a benchmark.")
    dots = dots.assign(colour=[styles[name].colour for name in dots["pool"]])
    tips = {"pool": "pool", "snapshot": "when", "rank": "rank", "gain": "gain"}
    days, last = [name[:10] for name in snapshots], int(dots["rank"].max())
    axes = _column_axis(
        "snapshot (UTC)", days if len(set(days)) == len(days) else [*map(style.snapshot_label, snapshots)]
    )
    axes |= {"ylabel": "rank", "ylim": (-last - 0.5, -0.5)}
    axes["yticks"] = [(-rank, str(rank)) for rank in range(1, last + 1, -(-last // 15))]
    note = "Each snapshot ranks the pools on all that was scored by then."
    if skipped:
        note += f" Left out, for lack of this target, period or baseline: {pluralise(len(skipped), 'snapshot')}."
    title = f"Rank from night to night: {short(view.about, 60)}"
    return Figure([*lines, _dots(dots, "night", "height", tips)], title, note, axes, 280, min_width=22 * len(snapshots))


# Over time


def cumulative(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each pool's running total of its gain over the baseline.

    >>> figure = backtest.plot.cumulative(results, "gdp", baseline="global_opt")
    """
    totals = frames.cumulative(view, view.pools(pools))
    note = f"Above zero, a pool is ahead of {_baseline(view)}."
    note += " A line ends where its gain is no longer finite (−∞ or ∞)." * bool(np.isinf(totals).any(axis=None))
    layers = [*_lines(view, _finite(totals), "gain so far", broken=False), _rule(y=0)]
    axes = _time_axis(view) | {"ylabel": f"gain in {view.measure}", "ylim": _limits(totals, 0)}
    return _with_exclusions(view, Figure(layers, f"Cumulative gain: {short(view.about, 60)}", note, axes))


def scores(view: ViewContext, pools: Names = None) -> Figure:
    """Draw pools' scores as lines over the experts' scores as dots. Without `pools`, it shows the leading pool.

    >>> figure = backtest.plot.scores(results, "gdp", "global_opt")
    """
    names = view.pools(pools or view.pool(None))
    pooled, experts = frames.scores(view, names)
    if experts.empty:
        raise InputError(f"No forecast of {view.target} in this period has a score yet.")
    floor, sign = _floor(experts, pooled), view.selection.sign
    merit = (experts.clip(floor) - floor).sum()
    if len(merit) > MAX_EXPERTS + 1 and names != ["equal"]:  # the same experts as in the figure of weights
        merit = _weight_merit(pd.concat([frames.weights(view, name) for name in names])).reindex(merit.index)
    dots = experts.iloc[:: (stride := -(-experts.count().sum() // MAX_DOTS))]
    dots = dots.rename_axis(columns="name").stack(future_stack=True).dropna().rename("exact").reset_index()
    dots = dots.assign(time=dots["when"].map(view.times["time"]), value=sign * dots["exact"].clip(floor))
    dots = dots.assign(exact=(sign * dots["exact"]).map(setting))
    tips = {"expert": "name", "time": "when", view.measure: "exact"}
    layers = _experts(
        view, dots, "time", "value", merit.fillna(0), tips, size=49 if len(dots) < 400 else 25, alpha=0.85
    )
    note = f"Dots are experts. {'Higher' if sign > 0 else 'Lower'} is better."
    note += f" Scores worse than {number(sign * floor)} are drawn there." * bool((experts < floor).any(axis=None))
    note += f" Experts are drawn at one time in {stride}." * int(stride > 1)
    layers += _lines(view, sign * pooled.clip(floor), view.measure, exact=sign * pooled)
    axes = _time_axis(view) | {
        "ylabel": view.measure,
        "ylim": _limits(*(sign * part.clip(floor) for part in (experts, pooled))),
    }
    return _with_exclusions(view, Figure(layers, f"Scores of pool and experts: {short(view.about, 60)}", note, axes))


def weights(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw the weights that a pool gave, stacked.

    >>> figure = backtest.plot.weights(results, "gdp", "global_opt")
    """
    shares = frames.weights(view, pool := view.pool(pool))
    styles = _top_experts(view, _weight_merit(shares))
    steps = _steps(view.times["time"], shares)
    others = steps.drop(columns=list(styles))
    bands = [(name, line.colour, steps[name]) for name, line in styles.items()]
    bands += [(pluralise(others.shape[1], "other expert"), GREY, others.sum(axis=1))] * (not others.empty)
    layers, top = [], steps.sum(axis=1)
    for label, colour, share in bands:  # stacked downwards, in the legend's order
        band = pd.DataFrame({"low": top - share, "high": top}).reset_index()
        layers.append(_band(band, "time", "low", "high", colour, label))
        top = top - share
    largest = pd.DataFrame({"time": view.times["time"], "top": 1.0})[:: -(-len(shares) // MAX_STEPS)]
    largest = largest.assign(largest=[style.largest(shares.loc[when], 5) for when in largest.index]).reset_index()
    tips = {"time": "when", "largest weights": "largest"}
    layers.append(draw(largest, "line", "time", "top", tips, alpha=0, hover="vline"))
    note = "Each was set before its outcome was known."
    if pool in view.catalog.lookahead:
        note = "This pool's space holds the outcome, so these weights could not have been set in advance."
    note += " Steps are means over runs of times." * (len(shares) > MAX_STEPS)
    if not others.empty:
        peak = frames.weight_table(shares[others.columns]).nlargest(1, "largest").iloc[0]
        note += f" The largest weight in the grey band is {peak['largest']:.0%}, for {short(peak['expert'])}."
    axes = _time_axis(view) | {"ylabel": "weight", "ylim": (0, 1), "show_grid": False}
    return _with_exclusions(
        view, Figure(layers, f"Weights of {_pool(view, pool)}: {short(view.about, 50)}", note, axes, 220)
    )


def parameters(view: ViewContext, pools: Names = None, *, parameter: str = "rho") -> Figure:
    """Draw the value of a parameter that pools chose at each time, or the count of `neighbours` that they used.

    >>> figure = backtest.plot.parameters(results, "gdp", "local_dm_tau[prices]", parameter="tau")
    """
    values, label = frames.parameter(view, view.pools(pools), parameter), parameter_label(parameter)
    low, high = (float(np.nan_to_num(end(_finite(values), axis=None))) for end in (pd.DataFrame.min, pd.DataFrame.max))
    ceiling = 1.25 * (high or 1)
    title, note = f"Chosen {label}", "Each was chosen at its origin, from the record so far."
    if parameter == "neighbours":
        title, note = "Count of neighbours", "These are the past forecasts behind the weights."
    elif any(map(view.catalog.averages, values)):
        note += " For a pool that averages its cells, this is the leading one."
    note += f" ∞ is drawn at {setting(ceiling)}." * bool(np.isinf(values).any(axis=None))
    axes = _time_axis(view) | {"ylabel": label, "ylim": _limits(values.clip(upper=ceiling), 0)}
    if parameter not in ("rho", "neighbours") and high > 20 * low > 0:
        axes |= {"logy": True, "ylim": (low / 1.5, ceiling * 1.2), "yformatter": "%g"}
    layers = _lines(view, values.clip(upper=ceiling), label, exact=values, kind="step")
    return _with_exclusions(view, Figure(layers, f"{title}: {short(view.about, 60)}", note, axes, 130))


def _with_exclusions(view: ViewContext, figure: Figure) -> Figure:
    """A figure over time, with the periods that the study excludes shaded."""
    time = view.times["time"]
    included = view.selection.included[view.times["index"].to_numpy() - view.selection.period.start]
    if included.all():
        return figure
    runs = time[~included].groupby(included.cumsum()[~included])
    half = _step(time) / 2
    look = {"color": RULE, "alpha": 0.25, "line_width": 0}
    shades = [hv.VSpan(run.iloc[0] - half, run.iloc[-1] + half).opts(**look) for _, run in runs]
    note = f"{figure.note} Shaded periods are excluded from sums and tests."
    return replace(figure, layers=[*figure.layers, *shades], note=note)


def _weight_merit(shares: pd.DataFrame) -> pd.Series:
    """Squares favour an expert who briefly has much of the weight over one who always has a little."""
    return (shares**2).sum()


def _floor(experts: pd.DataFrame, pools: pd.DataFrame) -> float:
    """Where to draw the scores that would otherwise squash the rest into a line."""
    if (finite := _finite(experts).stack(future_stack=True).dropna()).empty:
        return -1.0
    low, high = finite.quantile([0.05, 0.95])
    lowest = np.fmin(finite.min(), _finite(pools).min(axis=None)) - 0.5 * np.isinf(experts).any(axis=None)
    return float(max(lowest, low - 3 * (high - low) - (high == low)))


# Forecasts


def fan(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw a pool's median and its 50% and 90% intervals, with the outcomes. A pending forecast is a bar.

    >>> figure = backtest.plot.fan(results, "gdp", "global_opt")
    """
    whole = frames.fan(view, pool := view.pool(pool))
    table = whole.join(view.times["time"]).tail(MAX_TIMES).reset_index()
    line, made = view.catalog.styles([pool])[pool], table["median"].notna()
    pending = made & (table.index > np.max(np.flatnonzero(table["outcome"].notna()), initial=-1))
    bars = table[pending | (made & ~made.shift(1, fill_value=False) & ~made.shift(-1, fill_value=False))]
    tips = {"time": "when", "outcome": "outcome", "median": "median", "5%": "low90", "95%": "high90"}
    broken = _broken(table, list(frames.LEVELS))
    layers = _fan_layers(broken, "time", line, "{}% interval")
    for level, width in ((90, 2), (50, 6)):  # a gap after each bar, so that one line draws them all
        ends = bars.assign(gap=np.nan).melt("time", [f"low{level}", f"high{level}", "gap"], ignore_index=False)
        ends = ends.sort_index(kind="stable").join(bars.drop(columns="time"))
        layers.append(draw(ends, "line", "time", "value", tips, color=line.colour, line_width=width))
    size = 40 if len(table) < 300 else 16
    layers.append(draw(table, "scatter", "time", "outcome", tips, color=INK, size=size, label="outcome"))
    note = "Each forecast is as it stood at its origin."
    note += " A bar is a forecast that awaits its outcome." * bool(bars["low90"][pending].notna().any())
    note += f" Only the latest {MAX_TIMES:,} are drawn." * (len(whole) > MAX_TIMES)
    axes = _time_axis(view, len(table)) | {"ylabel": short(view.about, 36)}
    axes["ylim"] = _limits(table[["outcome", *frames.LEVELS]])
    if categories := view.catalog.attrs["categories"]:
        axes |= {"yticks": [(at, plain(short(name, 24))) for at, name in enumerate(categories)]}
    return _with_exclusions(
        view, Figure(layers, f"Forecasts of {_pool(view, pool)}: {short(view.about, 50)}", note, axes, 280)
    )


def pit(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw a histogram of where the outcomes fell in a pool's distributions.

    >>> figure = backtest.plot.pit(results, pool="equal")
    """
    values = frames.pit(view, pool := view.pool(pool))
    bins = 10 if len(values) < 2000 else 20
    colour = tint(view.catalog.colours[pool], 0.7)
    bars = draw(values, "hist", None, "pit", bins=bins, bin_range=(0, 1), color=colour, line_color="white")
    note = "Calibrated forecasts lie along the line. A hump means too wide, a U too narrow."
    axes = {"xlabel": "probability below the outcome", "ylabel": "forecasts", "xlim": (0, 1)}
    title = f"PIT of {_pool(view, pool)}: {short(view.about, 24)}"
    return Figure([bars, _rule(y=len(values) / bins, colour=INK)], title, note, axes, 230, NARROW)


def coverage(view: ViewContext, pools: Names = None) -> Figure:
    """Draw the share of outcomes inside each pool's 50% and 90% intervals.

    >>> figure = backtest.plot.coverage(results)
    """
    rows = _in_rows(view, frames.coverage(view, view.pools(pools, limit=8)))
    layers, tips = [], {"pool": "name", "% in the 50% interval": "cover50", "% in the 90% interval": "cover90"}
    for level in (50, 90):
        stems = _spans(rows.assign(level=float(level)), "level", f"cover{level}")
        layers += [_dots(rows, f"cover{level}", "row", tips), stems, _rule(x=level)]
    axes = _row_axis("pool", rows["name"]) | {"xlabel": "outcomes inside the interval (%)"}
    axes["xlim"] = (np.fmin(rows["cover50"].min() - 5, 35), 102)
    note = "The lines mark the 50% and 90% intervals. A dot left of its line means too narrow."
    return Figure(layers, f"Coverage: {short(view.about)}", note, axes, max(230, 20 * len(rows)), NARROW)


def _fan_layers(table: pd.DataFrame, x: str, line: style.LineStyle, label: str) -> list[Plot]:
    """A median in its two intervals. A point forecast has none."""
    bands = [
        _band(table, x, f"low{level}", f"high{level}", tint(line.colour, strength), label.format(level))
        for level, strength in ((90, 0.2), (50, 0.45))
        if table[f"low{level}"].notna().any()
    ]
    return [*bands, _line(table, x, "median", line, label="median" if bands else "forecast")]


# The grid


def grid_surface(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw what each fixed cell of a pool's grid would have gained in hindsight, and the cells that the pool chose.

    >>> figure = backtest.plot.grid_surface(results, "gdp")
    """
    if not (grids := view.catalog.grids):
        raise InputError(frames.NO_GRID)
    pool = view.pool(pool, [name for name in grids if "tau" in grids[name]] or list(grids))
    surface = frames.surface(view, pool)
    drawn, others = surface.parameters[:2], surface.parameters[2:]
    values = {name: np.unique(surface.cells[name]) for name in drawn}
    values = {name: each[:: -(-len(each) // (MAX_CELLS if drawn[1:] else 2000))] for name, each in values.items()}

    def placed(cells: pd.DataFrame) -> pd.DataFrame:
        """Cells stand at even steps, since a grid may jump to 1000 or to infinity."""
        steps = {at: np.searchsorted(values[n], cells[n], "right") - 1.0 for at, n in zip("xy", drawn, strict=False)}
        return _finite(cells).assign(**steps, cell=[style.cell(drawn, row) for row in cells[drawn].to_numpy()])

    gains = surface.cells.groupby(drawn)["gain"].max()
    visits = surface.path.groupby(drawn)["when"].agg(count="size", first="first", last="last").join(gains)
    visits, tips = placed(visits.reset_index()), {"cell": "cell", "gain": "gain"}
    visit_tips = tips | {"times chosen": "count", "first": "first", "last": "last"}
    best, y = placed(surface.cells.loc[[surface.best.name]]), "y" if drawn[1:] else "gain"
    chosen = _dots(visits.assign(colour=INK), "x", y, visit_tips, size=64)
    axes = {key: at for side, n in zip("xy", drawn, strict=False) for key, at in _grid_axis(side, n, values[n]).items()}
    note = f"Each cell's gain in {view.measure} is for its use throughout. The star "
    note += f"({number(surface.best['gain'], True)}) is the best, which was not known in advance."
    note += f" The pool gained {number(surface.realised_gain, True)}."
    note += " Dots are the cells that it chose."
    if not drawn[1:]:
        cells = placed(gains.loc[values[drawn[0]]].reset_index())
        own = pd.DataFrame({"x": axes["xlim"], "gain": surface.realised_gain})
        layers = [
            _line(cells, "x", "gain", view.catalog.styles([pool])[pool], tips, label="one cell throughout"),
            _line(_finite(own), "x", "gain", style.LineStyle(INK, "dashed"), label="the pool's own gain"),
            *(chosen, _star(best, "x", y, tips), _rule(y=0)),
        ]
        axes |= {"ylabel": "gain over equal", "ylim": _limits(gains, 0, surface.realised_gain)}
    else:
        cells = gains.reindex(pd.MultiIndex.from_product(values.values(), names=drawn)).reset_index()
        cells = cells.assign(**placed(cells)[["x", "y"]]).rename(columns=dict(zip(drawn, "uv", strict=True)))
        low, high = _scale(cells["gain"], 0.85)
        path = placed(surface.path)[["x", "y"]]
        path = path[path.diff().ne(0).any(axis=1)].tail(500)
        cell_tips = {parameter_label(drawn[0]): "u", parameter_label(drawn[1]): "v", "gain": "gain"}
        layers = [
            _image(cells, "gain", cell_tips, (low, high), cmap=style.SEQUENTIAL, clabel="gain over equal"),
            draw(path, "line", "x", "y", color="white", line_width=3),
            draw(path, "line", "x", "y", color=INK, line_width=1.2),
            *(chosen, _ring(path.tail(1), "x", "y", line_color="white"), _star(best, "x", y, tips)),
        ]
        axes["show_grid"] = False
        note += " Their path ends at the ring."
        note += f" Cells below {number(low)} share the darkest colour." * bool((cells["gain"] < low).any())
        note += f" Each cell takes its best {', '.join(others)}." * bool(others)
    note += " The grid is thinned." * (len(cells) < len(gains))
    return Figure(layers, f"In hindsight, the grid of {_pool(view, pool)}: {short(view.about, 30)}", note, axes, 340)


def _grid_axis(side: str, name: str, values: Any) -> dict[str, Any]:
    last = len(values) - 1
    stride = next((step for step in (1, 2, 5, 10, 20, 50) if last < 11 * step), last // 10)
    first = stride - 1 if values[0] == 1 else 0  # 10, 20, 30 read better than 1, 11, 21
    ticks = [(at, setting(values[at])) for at in sorted({0, *range(first, last - stride // 2, stride), last})]
    room = 0.5 + 0.02 * last  # so that a mark on the grid's edge shows whole
    label = f"{parameter_label(name)} (grid values at even steps)"
    return {f"{side}label": label, f"{side}ticks": ticks, f"{side}lim": (-room, last + room)}


# The pooling space


def neighbours(
    view: ViewContext, pool: str | None = None, *, x: str | None = None, y: str | None = None, time: Any = None
) -> Figure:
    """Draw the history of one forecast on two variables, coloured by the best expert, with its neighbours solid.

    >>> figure = backtest.plot.neighbours(results, "gdp", time="2005Q1")
    """
    near = frames.history(view, pool, time)
    x, y = frames.plane(near, x, y)
    whole = frames.neighbours(near, x, y)
    past = whole.sort_values("relevance", kind="stable").tail(frames.MAX_POINTS).rename(columns={"best_expert": "name"})
    merit, scale = past["name"].value_counts(), 1 if len(past) < 400 else 0.5
    solid = past[past["relevance"] > 0.02 * past["relevance"].max()]
    colours = {name: line.colour for name, line in _top_experts(view, merit).items()}
    solid = solid.assign(colour=[colours.get(name, GREY) for name in solid["name"]])
    solid = solid.assign(area=scale * (25 + 105 * solid["relevance"] / solid["relevance"].max()))
    tips = {"target": "target", "time": "when", "best expert": "name", "distance": "distance", "relevance": "relevance"}
    layers = _experts(view, past, "x", "y", merit, tips, size=50 * scale, alpha=0.4 if len(solid) else 1)
    now = pd.DataFrame({"x": [near.now[x]], "y": near.now[y] if y else np.nan})
    layers += [_dots(solid, "x", "y", size="area"), _star(now, "x", "y") if y else _rule(x=now["x"].item(), colour=INK)]
    note = f"Each dot is a past forecast, in its best expert's colour. The {'star' if y else 'line'} is this one."
    note += " Its neighbours are solid, and larger where they count for more." * bool(len(solid))
    if hidden := len(set(near.variables) - {x, y}):
        note += f" Distance also counts {pluralise(hidden, 'variable')} not drawn."
    note += f" Only the {len(past):,} most relevant or latest are drawn." * (len(whole) > len(past))
    axes = {"xlabel": _variable(view, x), "ylabel": _variable(view, y) if y else "best expert's gain"}
    axes |= {f"{side}lim": _limits(past[side], now[side]) for side in "xy"}  # type: ignore[misc]
    title = f"{_pool(view, near.pool)} at {near.time}: {short(view.about, 24)}"
    return Figure(layers, title, note, axes, 340, NARROW, data=past)


def local_skill(
    view: ViewContext,
    expert: str | None = None,
    *,
    pool: str | None = None,
    x: str | None = None,
    y: str | None = None,
    time: Any = None,
    colour_bar: bool = True,
) -> Figure:
    """Draw an expert's mean gain over the equal pool near each point, in the history of one forecast.

    Near means within 0.75 standard deviations on the variables drawn. All experts share one scale.

    >>> figure = backtest.plot.local_skill(results, "gdp", "bvar")
    """
    near = frames.history(view, pool, time)
    x, y = frames.plane(near, x, y)
    if expert is None or expert not in near.scores.columns:
        asked = "Name an expert with expert=." if expert is None else f'No pooled expert is called "{expert}".'
        raise InputError(f"{asked} {suggest(expert or '', near.scores.columns)}")
    points, skills = frames.local_skill(near, x, y)
    points, label = points.assign(gain=skills[expert]), "gain per forecast"
    tips = {label: "gain", "forecasts near": "count"}
    axes: dict[str, Any] = {"xlabel": _variable(view, x), "xlim": (points["x"].min(), points["x"].max())}
    if y is None:
        layers = [_line(_finite(points), "x", "gain", view.catalog.styles([expert])[expert], tips), _rule(y=0)]
        axes |= {"ylabel": label, "ylim": _limits(skills, 0)}
    else:
        image = _image(points, "gain", tips, _symmetric(skills, 0.95), clabel=label, colorbar=colour_bar)
        layers = [image, _star(pd.DataFrame({"x": [near.now[x]], "y": near.now[y]}), "x", "y")]
        axes |= {"ylabel": _variable(view, y), "ylim": (points["y"].min(), points["y"].max()), "show_grid": False}
    return Figure(layers, short(expert, 30), "Local skill, against the equal pool", axes, 200, 280)


def _variable(view: ViewContext, name: str) -> str:
    """A variable's name, marked if only look-ahead spaces have it."""
    spaces = [space for space in view.catalog.attrs["spaces"].values() if name in space["variables"]]
    return short(name, 40) + style.LOOKAHEAD * bool(spaces and all(space["lookahead"] for space in spaces))


# Robustness


def space_sensitivity(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each local pool's gain in every space that it ran in, and the gain of choosing the space as it went.

    >>> figure = backtest.plot.space_sensitivity(results, "gdp")
    """
    gains = frames.space_gains(view, _named(view, pools))
    families = list(gains["family"].unique()[:MAX_ROWS])
    gains = _in_rows(view, gains[gains["family"].isin(families)])
    gains["row"], by_family = -gains["family"].map(families.index).astype(float), gains.groupby("family")
    # The golden ratio spreads dots of like gain evenly across their row.
    spread = (by_family.cumcount() * 0.618 % 1 - 0.5) * 0.56 * (by_family["gain"].transform("size") > 4)
    layers = [
        _dots(gains.assign(row=gains["row"] + spread), "gain", "row", {"pool": "name", "gain": "gain"}),
        _ring(gains.drop_duplicates("family"), "realised_gain", "row", marker="diamond"),
        _rule(x=0),
    ]
    note = "Each dot is one space. The best of many is partly luck."
    note += " A diamond is what best_space gained by choosing as it went." * bool(gains["realised_gain"].notna().any())
    note += " A gain that is not finite is left out." * bool(gains["gain"].isna().any())
    axes = _row_axis("pool", families) | _gain_axis(view, gains[["gain", "realised_gain"]])
    return Figure(layers, f"Gain across spaces: {short(view.about)}", note, axes, _height(len(families)), NARROW)


def grid_sensitivity(view: ViewContext, pools: Names = None) -> Figure:
    """Draw the range of gains over each pool's fixed cells, in its best space, beside its own gain.

    The grids are computed again. For many targets, that is done on a sample and takes up to about 30 s.

    >>> figure = backtest.plot.grid_sensitivity(results, "gdp")
    """
    every = frames.grid_gains(view, _named(view, pools)).head(MAX_ROWS)
    rows = _in_rows(view, every)
    rows["worst"] = rows["worst"].fillna(rows[["median", "gain", "best"]].min(axis=1))
    tips = {"pool": "name", "gain": "gain", "worst": "worst", "median": "median", "best": "best", "at": "best_cell"}
    ticks = hv.Segments((rows["median"], rows["row"] - 0.2, rows["median"], rows["row"] + 0.2))
    bars = _spans(rows.assign(colour=GREY), "worst", "best", width=7)
    layers = [bars, ticks.opts(color=RULE, line_width=2), _dots(rows, "gain", "row", tips), _rule(x=0)]
    note = "Bars run from the worst fixed cell to the best, in hindsight, with a tick at the median."
    note += f" A dot is the pool's own gain.{_notes(every)}"
    note += " Cells at −∞ are left out." * bool(np.isinf(every["worst"]).any())
    axes = _row_axis("pool", rows["name"]) | _gain_axis(view, rows[["worst", "median", "best", "gain"]])
    return Figure(layers, f"Gain across grids: {short(view.about)}", note, axes, _height(len(rows)), NARROW)


def variables(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw the effect of each of a local pool's variables on the experts' skill, on its own and beyond the others.

    >>> figure = backtest.plot.variables(results, "gdp")
    """
    every = frames.variable_effects(view, pool)
    rows = every.head(MAX_ROWS).assign(row=lambda rows: -1.0 * rows.index)
    layers = []
    for column, p_value, label, colour, shift in (
        ("effect", "p_adjusted", "on its own", style.POOL_COLOURS[0], 0.17),
        ("beyond", "p_beyond", "beyond the others", style.POOL_COLOURS[1], -0.17),
    ):
        own = rows.assign(row=rows["row"] + shift, colour=colour)
        tips = {"variable": "variable", label: column, "p": p_value, "finding": "finding"}
        dots = draw(own, "scatter", column, "row", tips, color=colour, size=60, label=label)
        layers += [_spans(own, f"{column}_low", f"{column}_high"), dots]
    names = [_variable(view, name) for name in rows["variable"]]
    names = np.where(rows["p_adjusted"] < LEVEL, "★ ", "") + np.array(names, object)
    axes = _row_axis("variable", list(names)) | {"xlabel": "change in how often an expert beats the others"}
    axes["xlim"] = _limits(rows.filter(regex="^(effect|beyond)"), 0)
    note = "Each compares one half of the variable's range with the other. Lines are 95% intervals, each taken alone. "
    note += f"A star marks an effect that stands after allowing for all {len(every):,} variables.{_notes(every)}"
    note += f" These are the first {MAX_ROWS}." * (len(rows) < len(every))
    title = f"Effect of each variable on skill: {short(view.about)}"
    return Figure([*layers, _rule(x=0)], title, note, axes, _height(len(rows)), NARROW)


def weights_by_variable(view: ViewContext, pool: str | None = None, *, x: str | None = None) -> Figure:
    """Draw each expert's weight across the range of one variable. The default is the one that matters most.

    The pool is run again with that variable as its whole space.

    >>> figure = backtest.plot.weights_by_variable(results, "gdp")
    """
    first = frames.variable_effects(view, pool).iloc[0]
    x = x or first["variable"]
    table = weights_along(view.leaderboard().totals, first["name"], x, view.seconds)
    spread = table.groupby("expert")["weight"].var().fillna(0).nlargest(MAX_BANDS)
    bands = []
    lines = []
    for name, line in _top_experts(view, spread).items():
        own = table[table["expert"] == name]
        bands.append(_band(own, "value", "low", "high", line.colour, "").opts(alpha=0.18))
        lines.append(_line(own, "value", "weight", line, {"expert": "expert", "weight": "weight"}, label=name))
    note = "The pool is run with this variable alone. Lines are mean weights, and bands hold the middle 80%."
    note += f" These are the {MAX_BANDS} experts whose weight moves most." * (table["expert"].nunique() > MAX_BANDS)
    label = _variable(view, x) + ", standardised within each target" * table.attrs["standardised"]
    axes = {"xlabel": label, "ylabel": "weight", "xlim": _limits(table["value"]), "ylim": _limits(table["high"], 0)}
    title = f"Weights of {short(first['name'])} by {short(x)}: {short(view.about, 24)}"
    return Figure([*bands, *lines], title, note + _notes(table), axes, 260, NARROW)


def placebos(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw the gains of a pool's placebos, whose pooling vectors are shifted in time, and its own gain among them.

    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "outcome"])
    >>> given = {"forecasts": {"path": table.assign(time=range(60), horizon=1), "wide": "point"}, "evaluation": {}}
    >>> study = backtest.Study(**given, spaces={"recent": {"variables": ["level"], "placebo": 9}})
    >>> figure = backtest.plot.placebos(backtest.run(study), pool="local_dm[recent]")
    """
    if not view.catalog.with_placebos:
        raise InputError(frames.NO_PLACEBOS)
    gains, test = frames.placebo_gains(view, pool := view.pool(pool, view.catalog.with_placebos))
    finite, limits = _finite(gains[["gain"]]).dropna(), _limits(gains["gain"], test["gain"])
    bars = draw(finite, "hist", None, "gain", bins=25, bin_range=limits, color=GREY, line_color="white")
    note = f"{test['as_good']} of {pluralise(test['placebos'], 'placebo')} did as well as the pool "
    note += f"(p = {test['p_value']:.2g}). The line is the pool's own gain."
    note += f" {len(gains) - len(finite)} with a gain that is not finite are left out." * (len(finite) < len(gains))
    own = [_rule(x=test["gain"], colour=view.catalog.colours[pool], width=3)] if np.isfinite(test["gain"]) else []
    axes = {"xlabel": f"gain over {_baseline(view)}", "xlim": limits, "ylabel": "placebos"}
    return Figure([bars, *own], f"Placebos of {_pool(view, pool)}: {short(view.about, 20)}", note, axes, 230, NARROW)


def _notes(table: pd.DataFrame) -> str:
    """What a table says that it leaves out."""
    return "".join(f" {for_page(note)}" for note in table.attrs.get("notes", ()))


# Variants and regimes


def specification_curve(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw a pool's gain in each variant of the study, sorted, with 95% intervals, above the choices that made it.

    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "outcome"])
    >>> given = {"forecasts": {"path": table.assign(time=range(60), horizon=1), "wide": "point"}, "evaluation": {}}
    >>> study = backtest.Study(**given, vary={"evaluation.start": [10, 30]})
    >>> figure = backtest.plot.specification_curve(backtest.run(study))
    """
    if not view.catalog.attrs.get("variants"):
        raise InputError(frames.NO_VARIANTS)
    rows, every = frames.specification(view, pool := view.pool(pool))
    rows, choices = _finite(rows).assign(x=np.arange(len(rows), dtype=float)), every.iloc[:, :MAX_ROWS]
    rows["colour"] = np.where(rows["variant"] == "base", INK, view.catalog.colours[pool])
    low, high = _limits(rows[["gain", "gain_low", "gain_high"]], 0)
    step = (high - low) / 12  # the choices share the gains' axis, so that the two stay aligned at any width
    heights = low - step * (1 + np.arange(choices.shape[1]))
    variant, choice = np.nonzero(choices.to_numpy())
    tips = {"variant": "variant", "gain": "gain", "from": "gain_low", "to": "gain_high", "p": "p_value"}
    spans = hv.Segments((rows["x"], rows["gain_low"], rows["x"], rows["gain_high"], rows["colour"]), vdims="colour")
    size = 80 if len(rows) < 60 else 25
    layers = [
        _dots(rows, "x", "gain", tips, size),
        spans.opts(color="colour", line_width=1.5, show_legend=False),
        _dots(rows.iloc[variant].assign(y=heights[choice]), "x", "y", tips, size),
        *(_rule(y=0), _rule(y=low, colour=INK)),
    ]
    unit = 10 ** np.floor(np.log10((high - low) / 2))
    unit *= next(factor for factor in (1, 2, 5) if (high - low) / unit / factor <= 8)
    ticks = [(at, setting(at + 0)) for at in (unit * np.arange(np.ceil(low / unit), high / unit)).tolist()]
    ticks += [(at, plain(short(name, 40))) for at, name in zip(heights.tolist(), choices, strict=True)]
    axes = {"xlabel": "variants, by gain", "xticks": [(0, "")], "xlim": (-0.7, len(rows) - 0.3), "ylabel": ""}
    axes |= {"yticks": ticks, "ylim": (low - step * (choices.shape[1] + 0.7), high)}
    note = f"Above is the gain in {view.measure} over {_baseline(view)}, with its 95% interval. Below are the choices "
    note += "of each variant. The study itself is black."
    note += f" The first {MAX_ROWS} of {every.shape[1]:,} choices are shown." * (every.shape[1] > MAX_ROWS)
    note += " The variants differ in their metric, so their gains differ in units." * (rows["metric"].nunique() > 1)
    title = f"Specification curve of {_pool(view, pool)}: {short(view.about)}"
    return Figure(layers, title, note, axes, 18 * (13 + choices.shape[1]), min_width=520)


def regimes(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each pool's gain per forecast in each regime.

    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "outcome"])
    >>> given = {"forecasts": {"path": table.assign(time=range(60), horizon=1), "wide": "point"}, "evaluation": {}}
    >>> given["evaluation"]["regimes"] = {"crisis": ["20/35"]}
    >>> study = backtest.Study(**given)
    >>> figure = backtest.plot.regimes(backtest.run(study))
    """
    gains = frames.regime_gains(view, [name for name in view.pools(pools, limit=10) if name != view.against])
    if gains.empty:
        raise InputError(f"There is no pool to compare with {view.against}. Choose others.")
    gains = gains.assign(case=gains["regime"] + " = " + gains["value"].astype(str))
    table = gains.groupby(["pool", "case"], sort=False)["mean_gain"].first().unstack(sort=False).iloc[:, :MAX_TARGETS]
    figure = _matrix(table, "gain per forecast", "regime", "pool", rows=list(map(view.catalog.label, table.index)))
    note = f"Blue is ahead of {_baseline(view)} in {view.measure}, red is behind."
    return replace(figure, title=f"Gain per forecast in each regime: {short(view.about)}", note=note)


def fluctuation(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw the fluctuation test of Giacomini and Rossi (2010): a pool's standardised gain in a rolling window.

    >>> figure = backtest.plot.fluctuation(results, "gdp", "global_opt")
    """
    table = frames.fluctuation(view, pool := view.pool(pool))
    statistic, critical = table.set_index("time")[["statistic"]].set_axis([pool], axis=1), table["critical"].iloc[0]
    layers = _lines(view, statistic.reindex(view.times.index), "statistic")
    layers += [_rule(y=0), *(_rule(y=side * critical, colour=INK) for side in (-1, 1))]
    note = f"Each point tests the {table.attrs['window']:,} times that end there. Beyond a black line, the pool was "
    note += f"better (above) or worse (below) than {_baseline(view)} at the 5% level, allowing for all windows."
    axes = _time_axis(view) | {"ylabel": "standardised gain", "ylim": _limits(statistic, -critical, critical)}
    return _with_exclusions(
        view, Figure(layers, f"Stability of the gain of {_pool(view, pool)}: {short(view.about)}", note, axes, 220)
    )


# The simulation study


def skill_surface(table: pd.DataFrame, expert: str | None = None) -> Figure:
    """Draw an expert's true local ELPD over the plane or, without `expert`, the difference between two experts.

    The table has the columns expert, x1, x2 and elpd, on a regular grid.

    >>> figure = backtest.plot.skill_surface(backtest.simulate(replications=2).surfaces)
    """
    rows, name = frames.simulated(table, ["expert", "x1", "x2", "elpd"], expert)
    elpd, names = rows.set_index(["x1", "x2"])["elpd"], table["expert"].unique()
    title, note = f"Local ELPD of {name}", "This is the expected log score at each point. Higher is better."
    limits, colours, label = _scale(table["elpd"]), style.SEQUENTIAL, "ELPD"
    if expert is None and len(names) == 2:
        elpd = table[table["expert"] == names[0]].set_index(["x1", "x2"])["elpd"] - elpd
        title, note = f"Local ELPD: {names[0]} minus {name}", f"Blue is where {names[0]} is better."
        limits, colours, label = _symmetric(elpd), style.DIVERGING, "difference in ELPD"
    image = _image(elpd.rename_axis(["x", "y"]).reset_index(), "elpd", {label: "elpd"}, limits, cmap=colours)
    axes = {"xlabel": "x₁", "ylabel": "x₂", "clabel": label, "show_grid": False, "padding": 0}
    return Figure([image], title, note, axes, 360, NARROW)


def estimation_error(table: pd.DataFrame, point: str | None = None) -> Figure:
    """Draw the spread of the caliper's error in an expert's local ELPD at one point, against its width.

    The table has the columns point, rho and error, with one row for each replication.

    >>> figure = backtest.plot.estimation_error(backtest.simulate(replications=2).errors)
    """
    rows, point = frames.simulated(table, ["point", "rho", "error"], point)
    spread = rows.dropna().groupby("rho")["error"].quantile(list(frames.LEVELS.values())).unstack()
    spread = spread.set_axis(list(frames.LEVELS), axis=1).reset_index()
    layers = [*_fan_layers(spread, "rho", style.LineStyle(style.POOL_COLOURS[0]), "middle {}%"), _rule(y=0)]
    note = "It covers the replications in which the caliper held a forecast."
    axes = {"xlabel": parameter_label("rho"), "ylabel": "estimate minus truth"}
    return Figure(layers, f"Error in the estimate of local ELPD at z = {point}", note, axes)


def expected_score(table: pd.DataFrame, point: str | None = None) -> Figure:
    """Draw each pool's expected log score at one point, against the caliper's width.

    The table has the columns point, pool, rho and score, with one row for each replication.

    >>> figure = backtest.plot.expected_score(backtest.simulate(replications=2).scores)
    """
    rows, point = frames.simulated(table, ["point", "pool", "rho", "score"], point)
    means = rows.groupby(["pool", "rho"], as_index=False)["score"].mean()
    colours, tips = style.pool_colours(rows["pool"].unique()), {"pool": "pool", "ρ": "rho", "score": "score"}
    layers = [
        _line(own, "rho", "score", style.LineStyle(colours[name]), tips, label=name)
        for name, own in means.groupby("pool")
    ]
    axes = {"xlabel": parameter_label("rho"), "ylabel": "expected log score"}
    return Figure(layers, f"Expected log score at z = {point}", "The mean over replications. Higher is better.", axes)


# Layers that several figures share


def _line(frame: pd.DataFrame, x: str, y: str, line: style.LineStyle, tips: Tips = None, **options: Any) -> Plot:
    kind = options.pop("kind", "line")
    return draw(frame, kind, x, y, tips, color=line.colour, line_dash=line.dash, line_width=2, **options)


def _lines(
    view: ViewContext, values: pd.DataFrame, what: str, exact: Any = None, broken: bool = True, kind: str = "line"
) -> list[Plot]:
    """A line over time for each column. Its tooltip shows the `exact` values where those drawn are clipped."""
    layers, tips = [], {"pool": "name", "time": "when", what: "value" if exact is None else "exact"}
    for name, line in view.catalog.styles(values).items():
        label = view.catalog.label(name)
        frame = view.times[["time"]].assign(value=values[name], name=label)
        frame = frame if exact is None else frame.assign(exact=exact[name].map(setting))
        frame = _thinned(_broken(frame.reset_index(), ["value"]) if broken else frame.reset_index(), "value")
        layers.append(_line(frame, "time", "value", line, tips, label=label, kind=kind))
    return layers


def _dots(frame: pd.DataFrame, x: str, y: str, tips: Tips = None, size: float | str = 100) -> Plot:
    return draw(
        frame, "scatter", x, y, tips, color="colour", size=size, line_color="white", legend=False, colorbar=False
    )


def _experts(view: ViewContext, dots: pd.DataFrame, x: str, y: str, merit: pd.Series, tips: Tips, **look: Any) -> Any:
    """Dots in the colours of the experts in `name`. Those of least merit are grey, and lie beneath the others."""
    styles, look = _top_experts(view, merit), look | {"line_color": "white", "line_width": 0.5}
    groups = [(dots[dots["name"] == name], line.colour, name) for name, line in styles.items()]
    if rest := len(merit) - len(styles):
        groups.insert(0, (dots[~dots["name"].isin(styles)], GREY, pluralise(rest, "other expert")))
    return [draw(rows, "scatter", x, y, tips, color=colour, label=label, **look) for rows, colour, label in groups]


def _top_experts(view: ViewContext, merit: pd.Series) -> dict[str, style.LineStyle]:
    """The experts who get a colour and an entry in the legend, in the store's order."""
    top = merit.sort_values(ascending=False, kind="stable").index[: MAX_EXPERTS + (len(merit) == MAX_EXPERTS + 1)]
    return style.distinct_styles({name: colour for name, colour in view.catalog.expert_colours.items() if name in top})


def _star(frame: pd.DataFrame, x: str, y: str, tips: Tips = None) -> Plot:
    return draw(
        frame, "scatter", x, y, tips, marker="star", size=440, color="white", line_color="black", line_width=1.5
    )


def _ring(frame: pd.DataFrame, x: str, y: str, marker: str = "circle", line_color: str = INK) -> Plot:
    return draw(frame, "scatter", x, y, marker=marker, size=300, color="#00000000", line_color=line_color, line_width=2)


def _band(frame: pd.DataFrame, x: str, low: str, high: str, colour: str, label: str) -> Plot:
    return draw(frame, "area", x, low, y2=high, stacked=False, color=colour, alpha=1, line_width=0, label=label)


def _spans(rows: pd.DataFrame, low: str, high: str, width: float = 2) -> Plot:
    ends = rows[low], rows["row"], rows[high], rows["row"], rows["colour"]
    return hv.Segments(ends, vdims="colour").opts(color="colour", line_width=width, show_legend=False)


def _rule(*, x: Any = None, y: float | None = None, colour: str = RULE, width: float = 1) -> Plot:
    return (hv.HLine(y) if x is None else hv.VLine(x)).opts(color=colour, line_width=width)


def _image(points: pd.DataFrame, value: str, tips: Mapping[str, str], limits: Any, **options: Any) -> Plot:
    """Points of a regular grid in `x` and `y`. A value beyond the limits, or infinite, gets the end's colour."""
    points = points.assign(shade=points[value].clip(*limits)).set_index(["y", "x"]).sort_index()
    y, x = points.index.levels
    columns = ["shade", *tips.values()]
    layers = (points[name].to_numpy().reshape(len(y), len(x)) for name in columns)
    options = {"cmap": style.DIVERGING, "colorbar": True, "hover_tooltips": tooltips(points, tips)} | options
    return hv.Image((x, y, *layers), vdims=columns).opts(clim=limits, framewise=True, axiswise=True, **options)


def _matrix(table: pd.DataFrame, what: str, across: str, down: str, rows: Sequence[str]) -> Figure:
    """A table of gains as coloured cells, with their values if there is room. The caller adds a title and a note."""
    limits = _symmetric(table, 1 if table.size < 100 else 0.98)
    cells = table.rename_axis(index=down, columns=across).stack(future_stack=True).rename("value").reset_index()
    y, x = np.indices(table.shape).reshape(2, -1)
    cells = cells.assign(x=x, y=-y, name=np.array(rows, object)[y], shade=cells["value"].clip(*limits))
    cells = cells.assign(text=[number(value, signed=True) for value in cells["value"]])
    cells = cells.astype(dict.fromkeys([across, "name", "text"], object))  # a heat map cannot reshape Arrow's strings
    tips = {across: across, down: "name", what: "text"}
    look: dict[str, Any] = {
        "cmap": style.DIVERGING,
        "clim": limits,
        "clabel": what,
        "line_color": "white",
        "line_width": 1,
    }
    layers = [draw(cells, "heatmap", "x", "y", tips, C="shade", **look).opts(clipping_colors={"NaN": GREY})]
    if (count := table.shape[1]) <= 16:
        cells["ink"] = np.where(cells["shade"].abs() > 0.62 * limits[1], "#ffffff", "#1c2733")
        look = {"text": "text", "text_color": "ink", "text_font_size": "12px", "hover_cols": ["ink"]}
        layers.append(draw(cells, "labels", "x", "y", **look))
    names = list(table.columns)
    heads = {name.partition("/")[0] if "/" in name else "" for name in names}
    if len(heads) == 1 and (shared := heads.pop()):  # a hub's targets all start alike
        across, names = f"{across} ({short(shared, 60)})", [name.removeprefix(f"{shared}/") for name in names]
    axes = _row_axis(down, rows) | _column_axis(across, names) | {"show_grid": False}
    # A cell must hold its value with its sign, and its column's name unless that is turned.
    cell = max(7 * max(map(len, cells["text"])) + 10, 0 if axes["xrotation"] else 6 * max(map(len, names)))
    room = 170 + 6 * max(len(short(name)) for name in rows) + count * (cell if count <= 16 else 18)
    size = {"height": (34 if len(rows) < 6 else 26) * max(3, len(rows)), "width": max(NARROW, 16 * count)}
    return Figure(layers, "", "", axes, min_width=room, data=cells, **size)


# Axes, and frames made ready to draw


def _pool(view: ViewContext, name: str) -> str:
    return short(view.catalog.label(name), 44)


def _baseline(view: ViewContext) -> str:
    return _pool(view, view.against)


def _named(view: ViewContext, pools: Names) -> list[str]:
    return view.pools(pools) if pools else []


def _finite(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.replace([np.inf, -np.inf], np.nan)


def _finite_values(*parts: Any) -> Any:
    values = np.concatenate([np.ravel(part) for part in parts]).astype(float)
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def _limits(*parts: Any) -> tuple[float, float]:
    """An axis's limits, with a little room around the finite values."""
    low, high = np.quantile(_finite_values(*parts), [0, 1]).tolist()
    room = 0.06 * (high - low) if high - low > 1e-9 * max(abs(high), 1e-3) else 0.5
    return low - room, high + room


def _scale(values: Any, share: float = 1) -> tuple[float, float]:
    """A colour scale's limits, around the highest `share` of the finite values."""
    low, high = np.quantile(_finite_values(values), [1 - share, 1]).tolist()
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def _symmetric(values: Any, share: float = 1) -> tuple[float, float]:
    """A colour scale's limits, centred on zero and wide enough for that share of the finite values."""
    reach = float(np.quantile(np.abs(_finite_values(values)), share)) or 1.0
    return -reach, reach


def _in_rows(view: ViewContext, rows: pd.DataFrame) -> pd.DataFrame:
    """Pools one above the other, each with its `row`, its `name` as shown and its `colour`."""
    names, colours = list(map(view.catalog.label, rows["pool"])), rows["pool"].map(view.catalog.colours)
    return _finite(rows).assign(row=-np.arange(len(rows), dtype=float), name=names, colour=colours)


def _height(rows: int) -> int:
    return max(200, 26 * rows + 40)


def _row_axis(label: str, names: Sequence[str]) -> dict[str, Any]:
    ticks = [(-row, plain(short(name))) for row, name in enumerate(names)]
    return {"ylabel": label, "yticks": ticks, "ylim": (0.5 - len(names), 0.5)}


def _column_axis(label: str, names: Sequence[str]) -> dict[str, Any]:
    ticks = [(column, plain(short(name, 26))) for column, name in enumerate(names)]
    longest = max(len(name) for _, name in ticks)
    rotation = 0 if longest <= 3 or longest * len(names) <= 36 else 45 if len(names) <= 16 else 90
    return {"xlabel": label, "xticks": ticks, "xlim": (-0.5, len(names) - 0.5), "xrotation": rotation}


def _gain_axis(view: ViewContext, gains: pd.DataFrame) -> dict[str, Any]:
    return {"xlabel": f"gain in {view.measure} over {_baseline(view)}", "xlim": _limits(gains, 0)}


def _time_axis(view: ViewContext, latest: int = 0) -> dict[str, Any]:
    time = view.times["time"].iloc[-latest:]
    room = max(_step(time) / 2, (time.iloc[-1] - time.iloc[0]) / 150)
    label = view.time_kind if view.time_kind in ("quarter", "month", "date") else "time"
    return {"xlabel": label, "xlim": (time.iloc[0] - room, time.iloc[-1] + room)}


def _step(time: pd.Series) -> Any:
    """The usual distance between two times."""
    return time.diff().median() if len(time) > 1 else 1.0 if time.dtype.kind == "f" else pd.Timedelta(days=1)


def _after_gap(time: pd.Series) -> pd.Series:
    """Which times follow a gap, such as the summer between two seasons. A long weekend is no gap."""
    return time.diff() > 4.5 * _step(time)


def _broken(frame: pd.DataFrame, values: Sequence[str]) -> pd.DataFrame:
    """A frame with a row of NaN at both ends of each gap in `time`, so that no line or step reaches into it."""
    gap, blank = _after_gap(frame["time"]), frame.assign(**dict.fromkeys(values, np.nan))
    return pd.concat([blank[gap], frame, blank[gap.shift(-1, fill_value=False)]]).sort_index(kind="stable")


def _steps(time: pd.Series, shares: pd.DataFrame) -> pd.DataFrame:
    """The corners of stacked steps, by time: each step is the mean of a run of times, and gaps have no weight."""
    half, gap = _step(time) / 2, _after_gap(time).to_numpy()
    left = (time - time.diff() / 2).mask(gap).fillna(time - half)
    right = left.shift(-1).mask(np.roll(gap, -1)).fillna(time + half)
    runs = np.arange(len(time)) // -(-len(time) // MAX_STEPS) + gap.cumsum() * (gap.sum() <= MAX_STEPS)
    means, left, right = shares.groupby(runs).mean(), left.groupby(runs).first(), right.groupby(runs).last()
    opens, closes = left > right.shift(), right < left.shift(-1)
    corners = [(left[opens], 0 * means[opens]), (left, means), (right, means), (right[closes], 0 * means[closes])]
    order = np.argsort(np.concatenate([times.index for times, _ in corners]), kind="stable")
    return pd.concat([values.set_axis(pd.Index(times, name="time")) for times, values in corners]).iloc[order]


def _thinned(frame: pd.DataFrame, column: str, limit: int = 2000) -> pd.DataFrame:
    """About `limit` rows of a line at the most: the lowest and the highest of each run of rows."""
    if len(frame) <= limit:
        return frame
    values = frame[column].to_numpy(dtype=float)
    runs = np.array_split(np.arange(len(frame)), limit // 2)
    keep = [run[pick(values[run])] for run in runs for pick in (np.argmin, np.argmax)]  # both pick a NaN first
    return frame.iloc[np.unique([0, *keep, len(frame) - 1])]
