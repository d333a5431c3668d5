"""The live Panel object behind each block of a view.

A slot outlives the block it shows: new data go into the figure or table that is already on the page, which takes a
fraction of the time of drawing another.
"""

import io
from collections.abc import Callable, Mapping
from typing import Any

import holoviews as hv
import pandas as pd
import panel as pn

from backtest.analysis.formats import safe_csv
from backtest.errors import BacktestError
from backtest.views.blocks import Block, Chart, Download, Picker, Table, Words
from backtest.views.canvas import Figure
from backtest.views.tables import THEME, paragraph, table_html

Choose = Callable[[Mapping[str, str]], None]

_BUTTON_STYLE = """
:host(.solid) .bk-btn.bk-btn-default { font-size: 12px; background: #fff; border: 1px solid #ccd1d7; }
:host(.solid) .bk-btn.bk-btn-default:hover { background: #f4f5f7; }
"""
LABEL_STYLE = "label { font-size: 12px; color: #5b6570; }"


def markup(text: str = "", **layout: Any) -> Any:
    """A pane of our own HTML. Escape users' text before it goes in."""
    layout = {"sizing_mode": "stretch_width", "margin": (4, 8), **layout}
    return pn.pane.HTML(text, disable_math=True, stylesheets=[THEME], **layout)


def _sized(block: Chart | Table) -> dict[str, str]:
    return {"flex": f"{block.share} 1 0", "min-width": "0"}


def download_button(name: str, label: str, make: Callable[[], pd.DataFrame]) -> Any:
    """A button that saves a table as CSV."""
    return pn.widgets.FileDownload(
        callback=lambda: io.BytesIO(safe_csv(make()).encode()),
        filename=f"{name}.csv",
        label=label,
        height=31,
        align="end",
        margin=(4, 8),
        stylesheets=[_BUTTON_STYLE],
    )


class WordsSlot:
    """Shows `Words`."""

    def __init__(self, block: Words, choose: Choose) -> None:
        self.view = markup(align="end" if block.tone == "verdict" else "start")

    def show(self, block: Words) -> None:
        self.view.object = paragraph(block.text, block.tone)


class ChartSlot:
    """Shows a `Chart`, or why there is none."""

    def __init__(self, block: Chart, choose: Choose) -> None:
        self.view = pn.Column(sizing_mode="stretch_width", margin=(6, 8), css_classes=[f"chart-{block.name}"])
        self.block, self.choose = block, choose
        self.pipe: Any = None
        self.shape: object = None

    def show(self, block: Chart) -> None:
        self.block, self.view.styles = block, _sized(block)
        try:
            figure = block.draw()
        except BacktestError as error:
            self.view.objects, self.shape = [markup(paragraph(Words.of(error).text, "empty"), margin=0)], None
            return
        shape = _shape(figure)
        if shape == self.shape:
            self.pipe.send(figure)
            return
        if block.click:
            hooks = figure.opts.get("plot", backend="bokeh").kwargs["hooks"]
            figure = figure.opts(hooks=[*hooks, self._listen], backend="bokeh")
        self.pipe, self.shape = hv.streams.Pipe(figure), shape
        live = hv.DynamicMap(lambda data: data, streams=[self.pipe])
        pane = pn.pane.HoloViews(live, backend="bokeh", linked_axes=False, sizing_mode="stretch_width", margin=0)
        self.view.objects = [pane]

    def _listen(self, plot: Any, _: Figure) -> None:
        if not plot.state.subscribed_events & {"tap"}:
            plot.state.on_event("tap", self._clicked)

    def _clicked(self, event: Any) -> None:
        if self.block.click and event.x is not None and event.y is not None:
            self.choose(self.block.click(self.pipe.data, event.x, event.y))


def _shape(figure: Figure) -> object:
    """What cannot be changed in a figure that is already drawn."""
    options = figure.opts.get("plot", backend="bokeh").kwargs
    marks = [(type(mark), [dimension.name for dimension in mark.dimensions()], len(mark) > 0) for mark in figure]
    bars = [mark.opts.get("plot", backend="bokeh").kwargs.get("colorbar") for mark in figure]
    return marks, bars, options["height"], "xticks" in options, "yticks" in options, options["logy"]


class TableSlot:
    """Shows a `Table`."""

    def __init__(self, block: Table, choose: Choose) -> None:
        self.view = markup(margin=(6, 8, 10, 8))

    def show(self, block: Table) -> None:
        self.view.param.update(object=table_html(block), styles=_sized(block))


class DownloadSlot:
    """Shows a `Download`."""

    def __init__(self, block: Download, choose: Choose) -> None:
        self.block = block
        self.view = download_button(block.name, block.label, lambda: self.block.make())

    def show(self, block: Download) -> None:
        self.block = block


class PickerSlot:
    """Shows a `Picker`."""

    def __init__(self, block: Picker, choose: Choose) -> None:
        self.block, self.choose = block, choose
        self.view = pn.widgets.Select(
            label=block.label, margin=(4, 8), css_classes=[f"pick-{block.name}"], stylesheets=[LABEL_STYLE]
        )
        self.view.param.watch(self._picked, "value")
        self.showing = False

    def show(self, block: Picker) -> None:
        longest = max(map(len, block.options.values()), default=0)
        self.block, self.showing = block, True
        try:
            self.view.param.update(
                options=_distinct(block.options),
                value=block.value,
                width=min(max(7 * longest + 50, 100), block.widest),
                disabled=not block.enabled,
            )
        finally:
            self.showing = False

    def _picked(self, event: Any) -> None:
        if not self.showing and event.new != self.block.value:
            self.choose({self.block.name: event.new})


def _distinct(options: Mapping[str, str]) -> dict[str, str]:
    """Panel wants labels as keys, and a user's name may be one of our own labels, such as "All targets"."""
    by_label: dict[str, str] = {}
    for value, label in options.items():
        by_label[f'"{label}"' if label in by_label else label] = value
    return by_label


_SLOTS: dict[type, Any] = {
    Words: WordsSlot,
    Chart: ChartSlot,
    Table: TableSlot,
    Download: DownloadSlot,
    Picker: PickerSlot,
}


def new_slot(block: Block, choose: Choose) -> Any:
    """An empty slot for this kind of block. It has a `view` and a method `show(block)`."""
    return _SLOTS[type(block)](block, choose)
