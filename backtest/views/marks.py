"""The layers that several figures share, and frames made ready for them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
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


def line(frame: pd.DataFrame, x: str, y: str, look: style.LineStyle, tips: Tips = None, **options: Any) -> Plot:
    """A line, or with `kind="step"` steps."""
    kind = options.pop("kind", "line")
    return draw(frame, kind, x, y, tips, color=look.colour, line_dash=look.dash, line_width=2, **options)


def lines(
    view: ViewContext, values: pd.DataFrame, what: str, exact: Any = None, gaps: bool = True, kind: str = "line"
) -> list[Plot]:
    """A line over time for each column. Its tooltip shows the `exact` values where those drawn are clipped."""
    layers = []
    tips = {"pool": "name", "time": "when", what: "value" if exact is None else "exact"}
    for name, look in view.catalog.styles(values).items():
        label = view.catalog.label(name)
        frame = view.times[["time"]].assign(value=values[name], name=label)
        frame = frame if exact is None else frame.assign(exact=exact[name].map(setting))
        frame = thinned(broken(frame.reset_index(), ["value"]) if gaps else frame.reset_index(), "value")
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
    return [(rows[~rows["name"].isin(styles)], GREY, pluralise(rest, "other expert"))] * bool(rest) + groups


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
    return bars, {"xlim": limits, "ylim": (0, 1.1 * max(1, *bars.dimension_values(1)))}


def image(points: pd.DataFrame, value: str, tips: Mapping[str, str], limits: Any, **options: Any) -> Plot:
    """Points of a regular grid in `x` and `y`. A value beyond the limits, or infinite, gets the end's colour."""
    points = points.assign(shade=points[value].clip(*limits)).set_index(["y", "x"]).sort_index()
    y, x = points.index.levels
    columns = ["shade", *tips.values()]
    layers = (points[name].to_numpy().reshape(len(y), len(x)) for name in columns)
    options = {"cmap": DIVERGING, "colorbar": True, "hover_tooltips": tooltips(points, tips)} | options
    return hv.Image((x, y, *layers), vdims=columns).opts(clim=limits, framewise=True, axiswise=True, **options)


def matrix(table: pd.DataFrame, what: str, across: str, down: str, rows: Sequence[str]) -> Figure:
    """A table of gains as coloured cells, with their values if there is room. The caller adds a title and a note."""
    limits = scales.symmetric_limits(table, 1 if table.size < 100 else 0.98)
    cells = table.rename_axis(index=down, columns=across).stack(future_stack=True).rename("value").reset_index()
    y, x = np.indices(table.shape).reshape(2, -1)
    cells = cells.assign(x=x, y=-y, name=np.array(rows, object)[y], shade=cells["value"].clip(*limits))
    cells = cells.assign(text=[number(value, signed=True) for value in cells["value"]])
    cells = cells.astype(dict.fromkeys([across, "name", "text"], object))  # a heat map cannot reshape Arrow's strings
    tips = {across: across, down: "name", what: "text"}
    look: dict[str, Any] = {
        "cmap": DIVERGING,
        "clim": limits,
        "clabel": what,
        "line_color": "white",
        "line_width": 1,
    }
    layers = [draw(cells, "heatmap", "x", "y", tips, C="shade", **look).opts(clipping_colors={"NaN": GREY})]
    count = table.shape[1]
    if count <= 16:
        cells["ink"] = np.where(cells["shade"].abs() > 0.62 * limits[1], "#ffffff", "#1c2733")
        look = {"text": "text", "text_color": "ink", "text_font_size": "12px", "hover_cols": ["ink"]}
        layers.append(draw(cells, "labels", "x", "y", **look))
    names = list(table.columns)
    heads = {name.partition("/")[0] if "/" in name else "" for name in names}
    shared = heads.pop() if len(heads) == 1 else ""
    if shared:  # a hub's targets all start alike
        across = f"{across} ({short(shared, 60)})"
        names = [name.removeprefix(f"{shared}/") for name in names]
    axes = scales.row_axis(down, rows) | scales.column_axis(across, names) | {"show_grid": False}
    # A cell must hold its value with its sign, and its column's name unless that is turned.
    cell = max(7 * max(map(len, cells["text"])) + 10, 0 if axes["xrotation"] else 6 * max(map(len, names)))
    room = 170 + 6 * max(len(short(name)) for name in rows) + count * (cell if count <= 16 else 18)
    size = {"height": (34 if len(rows) < 6 else 26) * max(3, len(rows)), "width": max(NARROW, 16 * count)}
    return Figure(layers, "", "", axes, min_width=room, data=cells, **size)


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


def with_exclusions(view: ViewContext, figure: Figure) -> Figure:
    """A figure over time, with the periods that the study excludes shaded."""
    time = view.times["time"]
    included = view.selection.included[view.times["index"].to_numpy() - view.selection.period.start]
    if included.all():
        return figure
    runs = time[~included].groupby(included.cumsum()[~included])
    half = scales.step(time) / 2
    look = {"color": RULE, "alpha": 0.25, "line_width": 0}
    shades = [hv.VSpan(run.iloc[0] - half, run.iloc[-1] + half).opts(**look) for _, run in runs]
    note = f"{figure.note} Shaded periods are excluded from sums and tests."
    return replace(figure, layers=[*figure.layers, *shades], note=note)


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
