"""The layers that several figures share, and frames made ready for them."""

from collections.abc import Mapping, Sequence
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd
from bokeh.palettes import RdBu11, Viridis256, interp_palette

from backtest.errors import pluralise
from backtest.views import scales, style
from backtest.views.context import ViewContext
from backtest.views.figure import NARROW, Figure, Plot, draw, tooltips
from backtest.views.style import GREY, INK, RULE, number, setting, short, tint

DIVERGING = list(interp_palette(RdBu11[-2:0:-1], 255))  # red for a loss, blue for a gain
SEQUENTIAL = list(Viridis256)
LEVELS = {"low90": 0.05, "low50": 0.25, "median": 0.5, "high50": 0.75, "high90": 0.95}
MAX_EXPERTS = 9  # who are named; the others share one grey
MAX_ROWS = 30
MAX_STEPS = 400  # of stacked weights
MAX_TARGETS = 50  # columns of the heat map
Tips = Mapping[str, str] | None


def line(
    frame: pd.DataFrame, x: str, y: str, look: style.LineStyle, tips: Tips = None, label: str = "", kind: str = "line"
) -> Plot:
    """A line, or with `kind="step"` steps."""
    return draw(frame, kind, x, y, tips, color=look.colour, line_dash=look.dash, line_width=2, label=label)


def lines(
    view: ViewContext, values: pd.DataFrame, what: str, exact: Any = None, gaps: bool = True, kind: str = "line"
) -> list[Plot]:
    """A line over time for each column. Its tooltip shows the `exact` values where those drawn are clipped."""
    layers = []
    tips = {"pool": "name", "time": "when", what: "value" if exact is None else "exact"}
    for name, look in view.catalog.styles(values).items():
        label = view.catalog.label(name)
        frame = view.times[["time"]].assign(value=values[name], name=label).reset_index()
        if exact is not None:
            frame["exact"] = list(map(setting, exact[name]))
        frame = thinned(broken(frame, ["value"]) if gaps else frame, "value")
        layers.append(line(frame, "time", "value", look, tips, label=label, kind=kind))
    return layers


def dots(frame: pd.DataFrame, x: str, y: str, tips: Tips = None, size: float | str = 100) -> Plot:
    """Dots in the colours of the column `colour`."""
    return draw(
        frame, "scatter", x, y, tips, color="colour", size=size, line_color="white", legend=False, colorbar=False
    )


def experts(view: ViewContext, rows: pd.DataFrame, x: str, y: str, merit: pd.Series, tips: Tips, **look: Any) -> Any:
    """Dots in the colours of the experts in `name`."""
    look |= {"line_color": "white", "line_width": 0.5}
    groups = by_expert(view, rows, merit)
    return [draw(own, "scatter", x, y, tips, color=colour, label=label, **look) for own, colour, label in groups]


def by_expert(view: ViewContext, rows: pd.DataFrame, merit: pd.Series) -> list[tuple[pd.DataFrame, str, str]]:
    """The rows, colour and label of each expert in `name`. Those of least merit come first, together and grey."""
    styles = top_experts(view, merit)
    groups = [(rows[rows["name"] == name], look.colour, name) for name, look in styles.items()]
    rest = len(merit) - len(styles)
    if rest:
        groups.insert(0, (rows[~rows["name"].isin(styles)], GREY, pluralise(rest, "other expert")))
    return groups


def top_experts(view: ViewContext, merit: pd.Series) -> dict[str, style.LineStyle]:
    """The experts who get a colour and an entry in the legend, in the store's order."""
    top = merit.sort_values(ascending=False, kind="stable").index[: MAX_EXPERTS + (len(merit) == MAX_EXPERTS + 1)]
    return style.distinct_styles({name: colour for name, colour in view.catalog.expert_colours.items() if name in top})


def star(frame: pd.DataFrame, x: str, y: str, tips: Tips = None) -> Plot:
    """The point that a figure is about."""
    return draw(
        frame, "scatter", x, y, tips, marker="star", size=440, color="white", line_color="black", line_width=1.5
    )


def ring(frame: pd.DataFrame, x: str, y: str, marker: str = "circle", line_color: str = INK) -> Plot:
    """An outline around a point."""
    return draw(frame, "scatter", x, y, marker=marker, size=300, color="#00000000", line_color=line_color, line_width=2)


def band(frame: pd.DataFrame, x: str, low: str, high: str, colour: str, label: str) -> Plot:
    """The area between two lines."""
    return draw(frame, "area", x, low, y2=high, stacked=False, color=colour, alpha=1, line_width=0, label=label)


def spans(rows: pd.DataFrame, low: str, high: str, width: float = 2) -> Plot:
    """A level line in each `row`, in its `colour`."""
    ends = rows[low], rows["row"], rows[high], rows["row"], rows["colour"]
    return hv.Segments(ends, vdims="colour").opts(color="colour", line_width=width, show_legend=False)


def rule(*, x: Any = None, y: float | None = None, colour: str = RULE, width: float = 1) -> Plot:
    """A line of reference across the whole figure."""
    return (hv.HLine(y) if x is None else hv.VLine(x)).opts(color=colour, line_width=width)


def histogram(values: pd.Series, bins: int, limits: tuple[float, float], colour: str) -> tuple[Plot, dict[str, Any]]:
    """Bars that count the finite values, and the limits of their axes."""
    frame = pd.DataFrame({"value": values[np.isfinite(values)]})
    bars = draw(frame, "hist", None, "value", bins=bins, bin_range=limits, color=colour, line_color="white")
    return bars, {"xlim": limits, "ylim": (0, 1.1 * bars.dimension_values(1).max(initial=1))}


def image(points: pd.DataFrame, value: str, tips: Mapping[str, str], limits: Any, **options: Any) -> Plot:
    """Points of a regular grid in `x` and `y`. A value beyond the limits, or infinite, gets the end's colour."""
    points = points.assign(shade=points[value].clip(*limits)).set_index(["y", "x"]).sort_index()
    y, x = points.index.levels
    columns = ["shade", *tips.values()]
    layers = (points[name].to_numpy().reshape(len(y), len(x)) for name in columns)
    options = {"cmap": DIVERGING, "colorbar": True, "hover_tooltips": tooltips(points, tips)} | options
    return hv.Image((x, y, *layers), vdims=columns).opts(clim=limits, framewise=True, axiswise=True, **options)


def matrix(view: ViewContext, table: pd.DataFrame, what: str, across: str, title: str, note: str = "") -> Figure:
    """Pools' gains, one pool in each row, as coloured cells. They hold their values if there is room."""
    limits = scales.symmetric_limits(table, 1 if table.size < 100 else 0.98)
    rows = list(map(view.catalog.label, table.index))
    count = table.shape[1]
    cells = table.rename_axis(index="pool", columns=across).stack(future_stack=True).reset_index(name="value")
    y, x = np.indices(table.shape).reshape(2, -1)
    texts = [number(value, signed=True) for value in cells["value"]]
    cells = cells.assign(x=x, y=-y, name=np.repeat(rows, count), shade=cells["value"].clip(*limits), text=texts)
    cells = cells.astype(dict.fromkeys([across, "name", "text"], object))  # a heat map cannot reshape Arrow's strings
    tips = {across: across, "pool": "name", what: "text"}
    heat = draw(
        cells, "heatmap", "x", "y", tips, C="shade", cmap=DIVERGING, clim=limits, clabel=what, line_color="white",
        line_width=1,
    )  # fmt: skip
    layers = [heat.opts(clipping_colors={"NaN": GREY})]
    axes: dict[str, Any] = scales.row_axis("pool", rows) | _shortened_axis(across, table.columns) | {"show_grid": False}
    cell_width = 18
    if count <= 16:
        cells["ink"] = np.where(cells["shade"].abs() > 0.62 * limits[1], "#ffffff", "#1c2733")
        layers.append(
            draw(cells, "labels", "x", "y", text="text", text_color="ink", text_font_size="12px", hover_cols=["ink"])
        )
        # A cell must hold its value with its sign, and its column's name unless that is turned.
        heading_width = 0 if axes["xrotation"] else 6 * max(len(name) for _, name in axes["xticks"])
        cell_width = max(7 * max(map(len, texts)) + 10, heading_width)
    min_width = 170 + 6 * max(len(short(name)) for name in rows) + count * cell_width
    height = (34 if len(rows) < 6 else 26) * max(3, len(rows))
    note = f"Blue is ahead of {view.rival} in {view.measure}, red is behind.{note}"
    return Figure(layers, title, note, axes, height, max(NARROW, 16 * count), min_width, cells)


def _shortened_axis(label: str, names: Sequence[str]) -> dict[str, Any]:
    """Names across. A hub's targets all start alike, so that part goes into the axis's label."""
    head = names[0].partition("/")[0]
    if head and all(name.startswith(f"{head}/") for name in names):
        return scales.column_axis(f"{label} ({short(head, 60)})", [name.partition("/")[2] for name in names])
    return scales.column_axis(label, names)


def fan_layers(table: pd.DataFrame, x: str, look: style.LineStyle, label: str) -> list[Plot]:
    """A median in its two intervals. An expert's points have none."""
    bands = [
        band(table, x, f"low{level}", f"high{level}", tint(look.colour, strength), label.format(level))
        for level, strength in ((90, 0.2), (50, 0.45))
        if table[f"low{level}"].notna().any()
    ]
    return [*bands, line(table, x, "median", look, label="median" if bands else "forecast")]


def in_rows(view: ViewContext, rows: pd.DataFrame) -> pd.DataFrame:
    """Pools one above the other, each with its `row`, its `name` as shown and its `colour`."""
    names = list(map(view.catalog.label, rows["pool"]))
    colours = rows["pool"].map(view.catalog.colours)
    return scales.finite(rows).assign(row=-np.arange(len(rows), dtype=float), name=names, colour=colours)


def row_figure(
    layers: Sequence[Plot], title: str, note: str, names: Any, ylabel: str, height: int = 0, **axes: Any
) -> Figure:
    """A narrow figure with a row for each name."""
    axes |= scales.row_axis(ylabel, names)
    return Figure(layers, title, note, axes, height or max(200, 26 * len(names) + 40), NARROW)


def time_figure(view: ViewContext, layers: Sequence[Plot], title: str, note: str, height: int, **axes: Any) -> Figure:
    """A figure over the period, with the times that the study excludes shaded."""
    time = view.times["time"]
    included = view.selection.included[view.times["index"] - view.selection.period.start]
    runs = time[~included].groupby(included.cumsum()[~included])
    half = scales.step(time) / 2
    shades = [
        hv.VSpan(run.min() - half, run.max() + half).opts(color=RULE, alpha=0.25, line_width=0) for _, run in runs
    ]
    if shades:
        note += " Shaded periods are excluded from sums and tests."
    return Figure([*layers, *shades], title, note, scales.time_axis(time, view.time_kind) | axes, height)


def broken(frame: pd.DataFrame, values: Sequence[str]) -> pd.DataFrame:
    """A frame with a row of NaN at both ends of each gap in `time`, so that no line or step reaches into it."""
    gap = scales.after_gap(frame["time"])
    blank = frame.assign(**dict.fromkeys(values, np.nan))
    return pd.concat([blank[gap], frame, blank[gap.shift(-1, fill_value=False)]]).sort_index(kind="stable")


def thinned(frame: pd.DataFrame, column: str, limit: int = 2000) -> pd.DataFrame:
    """About `limit` rows of a line at the most: the lowest and the highest of each run of rows."""
    if len(frame) <= limit:
        return frame
    values = frame[column].to_numpy(dtype=float)
    runs = np.array_split(np.arange(len(frame)), limit // 2)
    keep = [run[pick(values[run])] for run in runs for pick in (np.argmin, np.argmax)]  # both pick a NaN first
    return frame.iloc[np.unique([0, *keep, len(frame) - 1])]


def steps(time: pd.Series, shares: pd.DataFrame) -> pd.DataFrame:
    """The corners of stacked steps, by time: each step is the mean of a run of times, and gaps have no weight."""
    half = scales.step(time) / 2
    gap = scales.after_gap(time).to_numpy()
    left = (time - time.diff() / 2).mask(gap).fillna(time - half)
    right = left.shift(-1).mask(np.roll(gap, -1)).fillna(time + half)
    runs = np.arange(len(time)) // -(-len(time) // MAX_STEPS) + gap.cumsum() * (gap.sum() <= MAX_STEPS)
    means = shares.groupby(runs).mean()
    left = left.groupby(runs).first()
    right = right.groupby(runs).last()
    opens = left > right.shift()
    closes = right < left.shift(-1)
    corners = [(left[opens], 0 * means[opens]), (left, means), (right, means), (right[closes], 0 * means[closes])]
    order = np.argsort(np.concatenate([times.index for times, _ in corners]), kind="stable")
    return pd.concat([values.set_axis(pd.Index(times, name="time")) for times, values in corners]).iloc[order]
