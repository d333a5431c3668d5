"""Turns marks into a figure: its title, axes, size and legend, for Bokeh and for Matplotlib."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import holoviews as hv
import numpy as np
from bokeh.models import ColumnDataSource
from bokeh.models.annotations import ColorBar, Legend, LegendItem, Title

from backtest.core.arrays import Floats
from backtest.views.marks import Element, styled
from backtest.views.text import plain, short

Figure = Any  # an `hv.Overlay`

LEGEND_ROOM = 260  # pixels kept right of each figure over time, so that stacked ones line up
_ROW = 20  # pixels of a legend's entry


@dataclass(frozen=True)
class Axis:
    """An axis. With `ticks`, its places are named."""

    label: str
    limits: tuple[Any, Any] | None = None
    ticks: Sequence[tuple[float, str]] | None = None
    slanted: bool = False
    log: bool = False

    @classmethod
    def of_names(cls, label: str, names: Sequence[str], most: int = 34, slanted: bool = False) -> "Axis":
        """Names at 0, 1, 2 and so on."""
        ticks = [(place, short(name, most)) for place, name in enumerate(names)]
        return cls(label, (-0.5, len(names) - 0.5), ticks, slanted)

    @classmethod
    def of_rows(cls, label: str, names: Sequence[str], most: int = 34) -> "Axis":
        """Names from the top down, at 0, -1, -2 and so on."""
        return cls(label, (0.5 - len(names), 0.5), [(-place, short(name, most)) for place, name in enumerate(names)])

    @classmethod
    def around(cls, label: str, *values: Floats | Sequence[float]) -> "Axis":
        """An axis with a little room around the finite values."""
        every = np.concatenate([np.ravel(part) for part in values]).astype(float)
        finite = every[np.isfinite(every)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        room = 0.06 * (high - low) if high - low > 1e-9 * max(abs(high), 1e-3) else 0.5
        return cls(label, (low - room, high + room))


@dataclass(frozen=True)
class Key:
    """An entry of a legend: a line if it has a dash, else a dot."""

    label: str
    colour: str
    dash: str | None = None


def figure(
    marks: Sequence[Element],
    title: str,
    x: Axis,
    y: Axis,
    *,
    note: str = "",
    legend: Sequence[Key] = (),
    height: int = 320,
    aligned: bool = False,
    grid: bool = True,
    narrow: bool = False,
) -> Figure:
    """Overlay the marks. The note stands under the title and says how to read the figure.

    An `aligned` figure has fixed margins, so that it shares its time axis with those above and below. A `narrow`
    one is laid out for half a page.
    """
    lines = textwrap.wrap(note, 84 if narrow else 140)
    height = max(height, _ROW * len(legend) + 100)
    both: dict[str, Any] = {"show_grid": grid}
    words: dict[str, Any] = {"title": plain(title).replace("{", "{{").replace("}", "}}")}
    for side, axis in (("x", x), ("y", y)):
        both |= {f"{side}lim": axis.limits or (None, None), f"log{side}": axis.log}
        words |= {f"{side}label": plain(axis.label), f"{side}rotation": 40 if axis.slanted else 0}
        if axis.ticks is not None:
            words[f"{side}ticks"] = [(place, plain(name)) for place, name in axis.ticks]
    for_bokeh = {
        "height": height,
        "responsive": True,
        "shared_axes": False,
        "toolbar": "right",
        "active_tools": [],  # the wheel scrolls the page
        "hooks": [
            partial(_finish_bokeh, note="\n".join(map(plain, lines)), keys=tuple(legend), aligned=aligned, grid=grid)
        ],
    }
    for_matplotlib = {
        "show_title": False,  # its words are all set by the hook, as plain text
        "fig_inches": 5.5 if narrow else 8,
        "aspect": (500 if narrow else 800) / max(height - 60, 140),
        "hooks": [
            partial(
                _finish_matplotlib,
                title=title,
                note=textwrap.fill(note, 72 if narrow else 105),
                keys=tuple(legend),
                axes=(x, y),
            )
        ],
    }
    return styled(hv.Overlay(list(marks)), both | words | for_bokeh, both | for_matplotlib)


def _finish_bokeh(plot: Any, _: Element, *, note: str, keys: tuple[Key, ...], aligned: bool, grid: bool) -> None:
    """Runs when a figure is first drawn, and again whenever new data are put into it."""
    state, handles = plot.state, plot.handles
    _dress(state, aligned, grid)  # each time, since HoloViews puts its own margins back
    if "note" not in handles:
        handles["note"] = Title(text_font_size="12px", text_font_style="normal", text_color="#5b6570", standoff=9)
        state.above.insert(0, handles["note"])
    handles["note"].text = note
    if keys != handles.get("keys", ()):
        handles["keys"] = keys
        _set_legend(state, handles, keys)
    if "key_box" in handles:
        handles["key_box"].items = list(handles["key_items"])  # HoloViews empties it at each update


def _dress(state: Any, aligned: bool, grid: bool) -> None:
    state.update(
        output_backend="canvas", toolbar_inner=True, outline_line_color=None, min_border_left=64 if aligned else 8
    )
    state.toolbar.update(logo=None, autohide=True)
    state.title.update(text_font_size="14px", text_color="#1c2733", standoff=2)
    state.grid.grid_line_color = "#eceef1" if grid else None
    for axis in state.axis:
        axis.update(axis_line_color="#aab1b9", major_tick_line_color="#aab1b9", minor_tick_line_color=None)
        axis.update(
            axis_label_text_font_style="normal",
            axis_label_text_font_size="12px",
            axis_label_standoff=4,
            major_tick_in=0,
            major_tick_out=4,
        )
    if aligned:
        state.min_border_right = LEGEND_ROOM
    for bar in state.right:
        if isinstance(bar, ColorBar):
            bar.update(width=10, padding=4, bar_line_color=None, major_tick_line_color=None)
            bar.update(title_text_font_style="normal", title_text_font_size="12px", title_standoff=6)


def _set_legend(state: Any, handles: dict[str, Any], keys: tuple[Key, ...]) -> None:
    """Entries point at marks that lie nowhere, so that the real ones need no labels and can be updated in place."""
    nowhere = np.full(len(keys), np.nan)
    data = {
        "at": nowhere,
        "along": [np.full(2, np.nan) for _ in keys],
        "colour": [key.colour for key in keys],
        "dash": [key.dash or "solid" for key in keys],
    }
    if "key_source" not in handles:
        source = handles["key_source"] = ColumnDataSource(data)
        handles["key_dot"] = state.scatter("at", "at", color="colour", size=11, source=source)
        handles["key_line"] = state.multi_line(
            "along", "along", color="colour", line_dash="dash", line_width=2.5, source=source
        )
        handles["key_box"] = Legend(location="top_left", border_line_color=None, label_text_font_size="12px")
        handles["key_box"].update(spacing=0, padding=0, margin=6)
        state.right.insert(0, handles["key_box"])
    handles["key_source"].data = data
    handles["key_items"] = [
        LegendItem(
            label={"value": plain(short(key.label))},
            renderers=[handles["key_line" if key.dash else "key_dot"]],
            index=index,
        )
        for index, key in enumerate(keys)
    ]


def _finish_matplotlib(
    plot: Any, _: Element, *, title: str, note: str, keys: tuple[Key, ...], axes: tuple[Axis, Axis]
) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.lines import Line2D
    from matplotlib.transforms import Bbox

    drawn = plot.handles["axis"]
    as_text = {"parse_math": False, "usetex": False}
    drawn.set_title(title, loc="left", fontsize=11, fontweight="bold", pad=7 + 11.5 * len(note.splitlines()), **as_text)
    drawn.annotate(note, (0, 1), (0, 6), "axes fraction", "offset points", fontsize=8.5, color="#5b6570", **as_text)
    for side, axis in zip((drawn.xaxis, drawn.yaxis), axes, strict=True):
        side.set_label_text(axis.label, fontsize=9.5, **as_text)
        if axis.ticks is not None:
            slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if axis.slanted else {}
            side.set_ticks([place for place, _ in axis.ticks], [name for _, name in axis.ticks], **as_text, **slant)
    if axes[0].limits and isinstance(axes[0].limits[0], np.datetime64):
        drawn.xaxis.set_major_locator(dates := AutoDateLocator(minticks=4, maxticks=9))  # type: ignore[no-untyped-call]
        drawn.xaxis.set_major_formatter(ConciseDateFormatter(dates))  # type: ignore[no-untyped-call]
    beside = Bbox.from_bounds(1.02, 0, 0.025, 1)
    for bar in drawn.figure.axes[1:]:  # HoloViews sizes a colour bar before the figure has its shape
        bar.set_axes_locator(lambda *_: beside.transformed(drawn.transAxes - drawn.figure.transFigure))
        bar.set_box_aspect(None)
        bar.tick_params(labelsize=9)
        bar.yaxis.label.set(fontsize=9.5, **as_text)
    drawn.tick_params(labelsize=9)
    drawn.tick_params(which="both", grid_color="#eceef1")
    drawn.set_axisbelow(True)
    drawn.spines[["top", "right"]].set_visible(False)
    if keys:
        samples = [Line2D([], [], color=k.colour, ls=k.dash or "", marker="" if k.dash else "o") for k in keys]
        box = drawn.legend(samples, ["key"] * len(keys), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
        for text, key in zip(box.get_texts(), keys, strict=True):  # set afterwards: a leading _ would hide an entry
            text.set(text=short(key.label, 48), fontsize=9, **as_text)
