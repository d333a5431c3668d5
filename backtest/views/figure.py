"""A figure as hvplot layers with a title and a note, and its two forms: standalone, and part of a web page."""

import io
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import pandas as pd
from bokeh.embed import file_html
from bokeh.models.annotations import ColorBar, Title
from bokeh.models.renderers import GlyphRenderer
from bokeh.resources import INLINE
from holoviews.core.data import disable_pipeline
from hvplot import hvPlot

from backtest.views.style import plain, short

Plot = Any  # a HoloViews element, overlay or layout; HoloViews has no types

WIDE = 640  # pixels between the axes of a standalone figure
NARROW = 420
_POINTS = 0.72  # per pixel: Matplotlib measures in points
_NOTE = "#5b6570"
_AXIS = "#aab1b9"
_GRID = "#eceef1"


def draw(frame: Any, kind: str, x: str | None, y: str, tips: Mapping[str, str] | None = None, **options: Any) -> Plot:
    """One hvplot layer. `tips` maps a tooltip's labels to columns, and a `label` puts the layer in the legend.

    Columns have our own names, never a user's, so that no name is read as a template.
    """
    if tips:
        options["hover_tooltips"] = tooltips(frame, tips)
        options["hover_cols"] = [name for name in dict.fromkeys(tips.values()) if name not in (x, y)]
    label = options.get("label")
    if label:  # with Matplotlib, a label that is also a column's name stands for the column
        options["label"] = plain(short(label, 44)) + ("\u200b" if label in frame else "")
    shared = {"hover": bool(tips), "responsive": True, "shared_axes": False, "sort_date": False}
    return hvPlot(frame)(x, y, kind, **shared | options)


def tooltips(frame: pd.DataFrame, tips: Mapping[str, str]) -> list[tuple[str, str]]:
    """Tooltips as Bokeh takes them."""
    formats = {"f": "{0,0.[000]}"}
    return [(label, f"@{name}{formats.get(frame[name].dtype.kind, '')}") for label, name in tips.items()]


@dataclass(frozen=True)
class Figure:
    """Layers, and the words that go with them. The labelled layers make the legend."""

    layers: Sequence[Plot]
    title: str
    note: str  # how to read the figure
    axes: Mapping[str, Any]  # HoloViews options. A figure on a page must have xlim and ylim.
    height: int = 260  # pixels between the axes
    width: int = WIDE
    min_width: int = 0  # of the whole figure on a page, below which its labels would overlap
    data: pd.DataFrame = field(default_factory=pd.DataFrame)  # what a click is looked up in

    def standalone(self) -> Plot:
        """An ordinary hvplot figure, with its title, legend and note, that both Bokeh and Matplotlib can draw."""
        # The first layer carries the options, since those of an overlay are lost when a user adds a layer.
        first = self.layers[0].opts(
            clone=True,
            backend="bokeh",
            title=plain(self.title).replace("{", "{{").replace("}", "}}"),
            responsive=False,
            frame_width=self.width,
            default_tools=["pan", "box_zoom", "save", "reset"],
            hooks=[_theme, _Note(self.note, self.width)],
            **self._options(),
        )
        # Of the layers that can hold the legend's position, this is the one that suits every figure.
        legend = hv.Scatter([]).opts(legend_position="right", frame_width=self.width, frame_height=self.height)
        return for_matplotlib(hv.Overlay([first, *self.layers[1:], legend]))

    def embedded(self, *hooks: Any) -> Plot:
        """The figure for a page, which writes the title, note and legend as HTML that wraps on a small screen.

        Its layers have no labels, so that another figure's data can take their place. Its axes have their limits, so
        HoloViews need not find the range of every column of every layer, which takes a third of its time.
        """
        layers = [layer.relabel("") if layer.label else layer for layer in self.layers]
        for place, layer in enumerate(layers):
            tools = [] if place else ["pan", "box_zoom", "wheel_zoom", "save", "reset"]
            layer.opts(backend="bokeh", normalize=False, apply_ranges=False, default_tools=tools)
        frame = hv.Overlay([]).opts(  # while it is empty, or else the options of each layer are copied
            backend="bokeh",
            title="",
            responsive="width",
            min_width=self.min_width,
            show_legend=False,
            normalize=False,
            apply_ranges=True,
            hooks=[_theme, _one_look, *hooks],
            **self._options(),
        )
        return frame.clone(layers)

    def legend(self) -> Iterator[tuple[str, str, str]]:
        """Each entry's label, colour, and symbol: `dot`, `box` or a line's dash."""
        for layer in self.layers:
            if layer.label:
                style = layer.opts.get("style", backend="bokeh").kwargs
                symbol = {hv.Curve: style.get("line_dash", "solid"), hv.Scatter: "dot"}.get(type(layer), "box")
                yield layer.label, style["color"], symbol

    def _options(self) -> dict[str, Any]:
        options = {"show_grid": True, "padding": (0.01, 0.06), **self.axes}
        options |= {"frame_height": self.height, "toolbar": "right", "active_tools": []}  # the wheel scrolls the page
        return options | {name: plain(options[name]) for name in ("xlabel", "ylabel")}


def _theme(plot: Any, _: Plot) -> None:
    """Quiet axes and grid lines, which HoloViews has no options for."""
    state = plot.state
    state.update(output_backend="canvas", outline_line_color=None, min_border_left=64)
    state.toolbar.update(logo=None, autohide=True)
    state.grid.grid_line_color = _GRID if plot.show_grid else None
    for axis in state.axis:
        axis.update(axis_line_color=_AXIS, major_tick_line_color=_AXIS, minor_tick_line_color=None, major_tick_in=0)
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="12px", axis_label_standoff=4)
    for bar in state.right:
        if isinstance(bar, ColorBar):
            bar.update(width=10, padding=4, bar_line_color=None, major_tick_line_color=None)
            bar.update(title_text_font_style="normal", title_text_font_size="12px", title_standoff=6)


def _one_look(plot: Any, _: Plot) -> None:
    """On a page nothing is selected or muted, so a layer's glyphs for those states need not be sent or updated."""
    for renderer in plot.state.renderers:
        if isinstance(renderer, GlyphRenderer):
            renderer.update(selection_glyph=None, nonselection_glyph=None, muted_glyph=None)


@dataclass(frozen=True)
class _Note:
    """A hook that writes a note below a figure, with either back end."""

    text: str
    width: int

    def __call__(self, plot: Any, _: Plot) -> None:
        text = textwrap.fill(self.text, self.width // 6)
        if plot.backend == "bokeh":
            lines = "\n".join(map(plain, text.splitlines()))
            plot.state.add_layout(Title(text=lines, text_font_style="normal", text_color=_NOTE), "below")
            return
        axes = plot.handles["axis"]
        below = {"xycoords": (axes.transAxes, axes.xaxis.label), "textcoords": "offset points", "va": "top"}
        axes.annotate(text, (0, 0), (0, -5), fontsize=8.5, color=_NOTE, parse_math=False, **below)
        axes.tick_params(which="both", grid_color=_GRID)
        axes.set_axisbelow(True)


@contextmanager
def bokeh_options() -> Iterator[None]:
    """hvplot reads its keywords as those of the current back end, which a user may have changed."""
    current = hv.Store.current_backend
    if current == "bokeh":  # setting it rebuilds every options builder
        yield
        return
    hv.Store.set_current_backend("bokeh")
    try:
        yield
    finally:
        hv.Store.set_current_backend(current)


def for_matplotlib(plot: Plot) -> Plot:
    """A copy of a figure whose Matplotlib options follow its Bokeh options."""
    import_module("holoviews.plotting.mpl")  # only now, since the app and the report never need it

    return plot.map(_translated, [hv.Element, hv.Overlay, hv.NdOverlay, hv.Layout])


def _translated(part: Plot) -> Plot:
    if isinstance(part, hv.Layout):  # room for each panel's legend and note
        return part.opts(clone=True, backend="matplotlib", fig_inches=6.4, hspace=0.7, vspace=0.7, sublabel_format="")
    given = part.opts.get(backend="bokeh", defaults=False).kwargs
    options = {name: value for name, value in given.items() if name not in ("legend_opts", "legend_position", "size")}
    options |= _mark_options(part, given) | _frame_options(given)
    groups = hv.Store.options("matplotlib")[type(part).__name__].groups.values()
    known = {name: value for name, value in options.items() if any(name in each.allowed_keywords for each in groups)}
    if isinstance(part, hv.Overlay | hv.NdOverlay):
        known["fig_inches"] = next(iter(part)).opts.get(backend="matplotlib").kwargs.get("fig_inches", 8)
    return part.opts(clone=True, backend="matplotlib", **known)


def _mark_options(part: Plot, given: Mapping[str, Any]) -> dict[str, Any]:
    """Matplotlib's options for the look of a layer, from Bokeh's."""
    renamed = {"line_color": "edgecolors" if isinstance(part, hv.Scatter) else "edgecolor", "text_color": "color"}
    if isinstance(part, hv.Area | hv.Histogram):
        renamed["color"] = "facecolor"
    options = {new: given[old] for old, new in renamed.items() if old in given}
    options["show_values"] = False  # in a heat map
    options["hooks"] = [hook for hook in given.get("hooks", ()) if isinstance(hook, _Note)]
    if "line_width" in given:
        options["linewidth"] = options["linewidths"] = _POINTS * given["line_width"]
    if "size" in given:
        options["s"] = (_POINTS * given["size"]) ** 2
    if "marker" in given:
        options["marker"] = {"diamond": "d", "star": "*"}.get(given["marker"], "o")
    if given.get("line_dash", "solid") != "solid":  # as an option, it clashes with HoloViews' own format for dates
        options["hooks"].append(partial(_set_dash, given["line_dash"]))
    return options


def _frame_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Matplotlib's options for the size, the axes and the legend of a figure, from Bokeh's."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    options: dict[str, Any] = {}
    if isinstance(given.get("xlim", [None])[0], pd.Timestamp):
        options["xformatter"] = ConciseDateFormatter(AutoDateLocator(), show_offset=False)  # type: ignore[no-untyped-call]
    width, height = (given.get(f"frame_{side}") or given.get(side) for side in ("width", "height"))
    if width and height:
        options |= {"aspect": width / height, "fig_inches": width / 80, "show_frame": False}
        options["legend_opts"] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
        options["fontsize"] = {"title": 11, "labels": 9.5, "ticks": 9, "legend": 9}
    return options


def _set_dash(dash: str, plot: Any, _: Plot) -> None:
    plot.handles["artist"].set_linestyle(dash)


def render(plot: Plot, kind: str, dpi: int, name: str) -> bytes:
    """A figure as the content of a file: HTML from Bokeh, and the other kinds from Matplotlib."""
    if kind == "html":
        return file_html(hv.render(plot, backend="bokeh"), INLINE, name).encode()
    import matplotlib as mpl

    content = io.BytesIO()
    # Journals ask for TrueType, and a name with dollar signs is not a formula.
    with mpl.rc_context({"pdf.fonttype": 42, "text.parse_math": False}), disable_pipeline():
        if hv.Store.current_backend == "bokeh":  # the user's own layers and options are Bokeh's
            plot = for_matplotlib(plot)
        drawn = hv.renderer("matplotlib").get_plot_state(plot)  # `hv.render` would draw it twice
        drawn.savefig(content, format=kind, dpi=dpi, bbox_inches="tight")
    return content.getvalue()


def panels(plots: Sequence[Plot]) -> Plot:
    """One figure, or several one above the other."""
    return plots[0] if len(plots) == 1 else hv.Layout(plots).cols(1)


def show_in_notebook() -> None:
    """In Jupyter, let a figure that ends a cell draw itself. A user's own `hv.extension` is left alone."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel") and not hv.extension._loaded:
        hv.extension("bokeh", logo=False)
