"""The HoloViews elements that figures are made of, styled alike for Bokeh and Matplotlib.

Each takes a frame whose column names are ours, never a user's, so that no name is read as a template.
`tips` maps a tooltip's labels to columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
import pandas as pd

from backtest.core.arrays import Floats
from backtest.views.colours import DIVERGING, GREY, INK, SEQUENTIAL, Pen

Element = Any  # HoloViews has no types
Tips = Mapping[str, str] | None

POINTS_A_PIXEL = 0.72  # Matplotlib measures in points, Bokeh in pixels


@dataclass(frozen=True)
class Scale:
    """A colour scale, with its bar."""

    label: str
    low: float
    high: float
    diverging: bool = False
    bar: bool = True

    def clip(self, values: Floats) -> Floats:
        """Values, infinite ones too, brought within the scale."""
        return np.asarray(np.clip(values, self.low, self.high))

    @classmethod
    def about_zero(cls, label: str, values: Floats, share: float = 1.0) -> "Scale":
        """Red below zero and blue above, wide enough for that share of the finite values."""
        sizes = np.abs(values[np.isfinite(values)])
        reach = float(np.quantile(sizes, share)) if sizes.size else 0.0
        return cls(label, -(reach or 1.0), reach or 1.0, diverging=True)

    @classmethod
    def over(cls, label: str, values: Floats, share: float = 1.0) -> "Scale":
        """Dark to light, over that share of the finite values that lies highest."""
        finite = values[np.isfinite(values)]
        low, high = (float(np.quantile(finite, 1 - share)), float(finite.max())) if finite.size else (0.0, 0.0)
        return cls(label, low, high) if high > low else cls(label, low - 0.5, high + 0.5)

    def options(self) -> dict[str, Any]:
        """The options that both backends take."""
        colours = DIVERGING if self.diverging else SEQUENTIAL
        return {"cmap": colours, "clim": (self.low, self.high), "colorbar": self.bar, "clabel": self.label}


def styled(element: Element, bokeh: dict[str, Any], matplotlib: dict[str, Any], tips: Tips = None) -> Element:
    """Give an element its options. Matplotlib's are skipped unless it is loaded, which the app never needs."""
    if tips:
        tooltips = [(label, f"@{column}{_tip_format(element, column)}") for label, column in tips.items()]
        bokeh = {**bokeh, "hover_tooltips": tooltips}
    if "matplotlib" in hv.Store.registry:
        element = element.opts(backend="matplotlib", show_legend=False, **matplotlib)
    return element.opts(backend="bokeh", show_legend=False, framewise=True, **bokeh)


def _tip_format(element: Element, column: str) -> str:
    return "{0,0.[000]}" if element.dimension_values(column).dtype.kind == "f" else ""


def _values(frame: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    return [column for column in frame.columns if column not in keys]


def _set_dash(plot: Any, _: Element, *, dash: str) -> None:
    """As an option it would clash with the solid line that HoloViews asks of Matplotlib for dates."""
    plot.handles["artist"].set_linestyle(dash)


def _place_dates(plot: Any, element: Element) -> None:
    """HoloViews gives Matplotlib the dates of rectangles and segments as raw ticks, where it expects days."""
    from matplotlib.dates import date2num
    from matplotlib.patches import Rectangle

    x0, y0, x1, y1 = (element.dimension_values(place) for place in range(4))
    if x0.dtype.kind != "M" or not len(x0):
        return
    x0, x1 = date2num(x0), date2num(x1)  # type: ignore[no-untyped-call]
    if isinstance(element, hv.Rectangles):
        sizes = zip(x0, y0, x1 - x0, y1 - y0, strict=True)
        plot.handles["artist"].set_paths([Rectangle((x, y), width, height) for x, y, width, height in sizes])
    else:
        plot.handles["artist"].set_segments(np.column_stack([x0, y0, x1, y1]).reshape(-1, 2, 2))
    plot.handles["axis"].set_xlim(x0.min() - 1, x1.max() + 1)  # until the figure sets its own


def line(
    frame: pd.DataFrame, x: str, y: str, pen: Pen, tips: Tips = None, *, width: float = 2, steps: bool = False
) -> Element:
    """A line, broken at NaN."""
    both = {"color": pen.colour, "interpolation": "steps-mid" if steps else "linear"}
    return styled(
        hv.Curve(frame, x, [y, *_values(frame, [x, y])]),
        {**both, "line_width": width, "line_dash": pen.dash},
        {**both, "linewidth": width * POINTS_A_PIXEL, "hooks": [partial(_set_dash, dash=pen.dash)]},
        tips,
    )


def dots(frame: pd.DataFrame, x: str, y: str, tips: Tips = None, *, size: float = 7, alpha: float = 1) -> Element:
    """Dots in the colours of the frame's `colour` column."""
    both = {"color": hv.dim("colour"), "alpha": alpha}
    return styled(
        hv.Points(frame, [x, y], _values(frame, [x, y])),
        {**both, "size": size, "line_color": "white", "line_width": 0.5},
        {**both, "s": (size * POINTS_A_PIXEL) ** 2, "edgecolors": "white", "linewidth": 0.35},
        tips,
    )


def rings(
    frame: pd.DataFrame,
    x: str,
    y: str,
    tips: Tips = None,
    *,
    marker: str = "circle",
    size: float = 14,
    colour: str = INK,
) -> Element:
    """Hollow circles or diamonds."""
    return styled(
        hv.Points(frame, [x, y], _values(frame, [x, y])),
        {"marker": marker, "size": size, "fill_alpha": 0, "line_color": colour, "line_width": 1.6},
        {
            "marker": "o" if marker == "circle" else "D",
            "s": (0.6 * size) ** 2,
            "facecolors": "none",
            "edgecolors": colour,
            "linewidth": 1,
        },
        tips,
    )


def star(frame: pd.DataFrame, x: str, y: str, tips: Tips = None) -> Element:
    """The mark of the point that a figure is about."""
    return styled(
        hv.Points(frame, [x, y], _values(frame, [x, y])),
        {"marker": "star", "size": 20, "color": "white", "line_color": "black", "line_width": 1.5},
        {"marker": "*", "s": 260, "facecolors": "white", "edgecolors": "black", "linewidth": 1},
        tips,
    )


def segments(frame: pd.DataFrame, corners: Sequence[str], tips: Tips = None, *, width: float = 2) -> Element:
    """Straight lines from (x0, y0) to (x1, y1), in the colours of the `colour` column."""
    return styled(
        hv.Segments(frame, list(corners), _values(frame, corners)),
        {"color": hv.dim("colour"), "line_width": width},
        {"color": hv.dim("colour"), "linewidth": width * POINTS_A_PIXEL, "hooks": [_place_dates]},
        tips,
    )


def boxes(frame: pd.DataFrame, tips: Tips = None, *, value: str = "colour", scale: Scale | None = None) -> Element:
    """Rectangles with the corners left, bottom, right and top, in their `colour` or by a value on a scale."""
    corners = ["left", "bottom", "right", "top"]
    element = hv.Rectangles(frame, corners, _values(frame, corners))
    if scale is None:
        return styled(
            element,
            {"fill_color": hv.dim(value), "line_color": hv.dim(value), "line_width": 0.6},
            {"facecolor": hv.dim(value), "edgecolor": hv.dim(value), "linewidth": 0.3, "hooks": [_place_dates]},
            tips,
        )
    both = {**scale.options(), "color": hv.dim(value), "clipping_colors": {"NaN": GREY}}
    return styled(element, {**both, "line_color": "white"}, {**both, "edgecolor": "white"}, tips)


def surface(x: Floats, y: Floats, layers: Mapping[str, Any], scale: Scale, tips: Tips = None) -> Element:
    """An image of the first layer (y, x) on evenly spaced axes. The other layers are for the tooltip."""
    (left, right), (bottom, top) = _edges(x), _edges(y)
    element = hv.Image((x, y, *layers.values()), ["x", "y"], list(layers), bounds=(left, bottom, right, top))
    return styled(
        element,
        {**scale.options(), "clipping_colors": {"NaN": "#00000000"}},
        {**scale.options(), "interpolation": "nearest"},
        tips,
    )


def _edges(centres: Floats) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
    return centres[0] - half, centres[-1] + half


def band(frame: pd.DataFrame, x: str, low: str, high: str, colour: str) -> Element:
    """The area between two lines."""
    element = hv.Area(frame[[x, low, high]], x, [low, high])
    return styled(element, {"color": colour, "line_alpha": 0}, {"color": colour, "facecolor": colour, "linewidth": 0})


def histogram(values: Floats, edges: Floats, colour: str) -> Element:
    """Counts of the values between the edges."""
    from hvplot import hvPlot

    element = hvPlot(pd.DataFrame({"value": values})).hist("value", bins=list(edges), hover=False).opts.clear()
    return styled(element, {"color": colour, "line_color": "white"}, {"facecolor": colour, "edgecolor": "white"})


def words(frame: pd.DataFrame, x: str, y: str) -> Element:
    """The `text` column, centred at its places, in the `ink` column's colours."""
    element = hv.Labels(frame[[x, y, "text", "ink"]], [x, y], ["text", "ink"])
    return styled(element, {"text_color": hv.dim("ink"), "text_font_size": "12px"}, {"color": hv.dim("ink"), "size": 9})


def rule(*, x: Any = None, y: float | None = None, colour: str = INK, width: float = 1) -> Element:
    """A line right across the figure, at an x or at a y."""
    return styled(
        hv.HLine(y) if x is None else hv.VLine(x),
        {"color": colour, "line_width": width},
        {"color": colour, "linewidth": width * POINTS_A_PIXEL},
    )
