"""The Panel app that `backtest browse` serves, with every script and style taken from the installed packages.

A pane outlives the block that it shows. New data go into the figure that is already on the page, which takes a
fraction of the time of drawing another.
"""

import asyncio
import contextlib
import gc
import html
import io
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from threading import Event
from typing import Any

import holoviews as hv
import panel as pn
from bokeh.models.callbacks import CustomJS
from holoviews.core.data import disable_pipeline
from panel.io.resources import set_resource_mode
from panel.io.server import get_server

from backtest import store
from backtest.analysis.selection import scales_of
from backtest.core.table_files import safe_csv
from backtest.errors import BacktestError
from backtest.store.chunks import read_attributes
from backtest.store.results import locate
from backtest.views import blocks
from backtest.views.blocks import Chart, Download, Select, Text
from backtest.views.context import Catalog
from backtest.views.figure import Figure, Plot
from backtest.views.menus import ChoicesPane, Choose, MenuPane, markup
from backtest.views.page import Block, Page, Row, ViewState
from backtest.views.pages import VIEWS
from backtest.views.style import snapshot_label
from backtest.views.tables import PageTable

# The policy makes the browser itself refuse anything from another host.
_TEMPLATE = """{% extends base %}
{% block preamble %}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:">
{% endblock %}
{% block postamble %}<style>{{ theme | safe }}</style>
<script>{{ script | safe }}</script>{% endblock %}
{% block contents %}{{ embed(roots.page) }}{{ embed(roots.location) }}{% endblock %}
"""
_TABS_STYLE = """
.bk-btn-group { flex-wrap: wrap !important; height: auto; border-bottom: 1px solid #d5d9de; }
:host(.solid) .bk-btn-group .bk-btn.bk-btn-default {
  flex: none; padding: 8px 18px; font-size: 14px; color: #47515c; background: none; box-shadow: none;
  border: none; border-bottom: 3px solid transparent; border-radius: 0;
}
:host(.solid) .bk-btn-group .bk-btn.bk-btn-default.bk-active {
  color: #0072b2; border-bottom-color: #0072b2; box-shadow: none !important;
}
"""
_BUTTON_STYLE = """
:host(.solid) .bk-btn.bk-btn-default { font-size: 12px; background: #fff; border: 1px solid #ccd1d7; }
:host(.solid) .bk-btn.bk-btn-default:hover { background: #f4f5f7; }
"""
# Panel would make a layout as wide as its fixed children together, so that it could never wrap.
_FLUID: dict[str, Any] = {
    "sizing_mode": "stretch_width",
    "stylesheets": [":host { min-width: 0 !important; }"],
}
_UPDATED = {"xlim", "ylim", "clim", "xlabel", "ylabel"}  # the options that a drawn figure takes from new data
_WRAP = {"flex-wrap": "wrap"}


async def serve(path: str, host: str, port: int, announce: Callable[[int], None], stop: Event) -> None:
    """Serve until `stop` is set. `announce` hears the port as soon as the first view is ready."""
    stores = StoreCache(path)

    def page() -> Any:
        document: Any = pn.state.curdoc
        items = {"page": Session(stores, pn.state.location, document).view}
        template = pn.Template(_TEMPLATE, location=True, items=items)
        template.add_variable("theme", blocks.THEME)
        template.add_variable("script", blocks.TABLE_SCRIPT)
        document.js_on_event("document_ready", CustomJS(code=blocks.APP_SCRIPT))
        return template

    hv.Store.set_current_backend("bokeh")
    with set_resource_mode("server"):
        server = get_server(page, port=port, address=host, title=f"{Catalog(path).title} · backtest")
        server._tornado.websocket_origins.add(f"{host}:{server.port}")  # Bokeh allows only "localhost"
        logging.getLogger("backtest").info("Reading the store for the first view.")
        _warm_up(stores)
        server.start()
        announce(server.port or port)
        while not stop.is_set():
            await asyncio.sleep(0.1)
        server.stop()


def _warm_up(stores: "StoreCache") -> None:
    """Compute the first view, whose totals the others share, and load the code that draws it."""
    with contextlib.suppress(BacktestError):
        for row in VIEWS["overview"].rows(stores.page(ViewState())):
            for block in row:
                if isinstance(block, Chart):
                    hv.render(block.draw().embedded(), backend="bokeh")
    gc.freeze()  # so that a collection during a redraw does not visit all that was imported


class StoreCache:
    """A store, or a nightly folder of them, opened once for all of a server's readers."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.snapshots: dict[str, str] = {}
        self._catalog = lru_cache(maxsize=3)(lambda location, created: Catalog(location))

    def page(self, state: ViewState) -> Page:
        """What some choices show now, when snapshots may have come or gone and a run may have replaced the store."""
        self.snapshots = {snapshot.name: snapshot.store for snapshot in store.list_snapshots(self.path)}
        location = locate(self.snapshots.get(state.snapshot, self.path))
        catalog = self._catalog(location.location, (read_attributes(location) or {}).get("created"))
        page = Page.of(catalog, state)
        state = page.state
        notices = page.notices
        if state.snapshot and state.snapshot not in self.snapshots:
            notices += (f'There is no snapshot "{state.snapshot}", so the latest results are shown.',)
            state = replace(state, snapshot="")
        if state.view not in VIEWS or not VIEWS[state.view].applies(page):
            state = replace(state, view="")
        return replace(page, state=state, notices=notices)

    def menus(self, page: Page) -> list[Select]:
        """The menus above a view."""
        options = {"": "Latest"} | {name: snapshot_label(name) for name in reversed(self.snapshots)}
        snapshot = Select("snapshot", "Snapshot", options, page.state.snapshot)
        menus = page.menus(VIEWS[page.view_name].scope)
        return [snapshot, *menus] if self.snapshots else menus


class Session:
    """One reader's page. It keeps their choices in the URL, and redraws the open view when they change."""

    def __init__(self, stores: StoreCache, location: Any, document: Any) -> None:
        self.stores = stores
        self.location = location
        self.document = document
        self.state = ViewState.from_query(location.search)
        self.panes: dict[object, Any] = {}
        self.rows: dict[tuple[object, ...], Any] = {}  # by their panes' keys
        self.menus: dict[str, Any] = {}
        self.created: dict[str, str] = {}  # when the store behind each choice of snapshot was written
        self.drawing = False
        self.waiting = False  # for the tick at which it is drawn again
        self.drawn = 0

        self.heading = markup(margin=(7, 8, 2, 8))
        self.controls = pn.Row(styles=_WRAP, **_FLUID)
        self.tabs = pn.widgets.RadioButtonGroup(sizing_mode="stretch_width", margin=(4, 8), stylesheets=[_TABS_STYLE])
        self.notices = markup(visible=False)
        self.body = pn.Column(min_height=300, css_classes=["view"], **_FLUID)
        self.status = markup(height=3, margin=0)
        parts = (self.status, self.heading, self.controls, self.tabs, self.notices, self.body)
        self.view = pn.Column(*parts, margin=0, styles={"padding": "0 12px 24px"}, **_FLUID)

        self._redraw()
        self.tabs.param.watch(lambda event: self.choose({"view": event.new}), "value")
        self.search = location.search
        location.param.watch(self._followed_link, "search")

    def choose(self, changes: Mapping[str, Any]) -> None:
        """Apply what the reader has just picked, on the next tick, so that the browser first hears that it is busy."""
        state = replace(self.state, **changes)
        if state.metric != self.state.metric and state.scale not in scales_of(state.metric):
            state = replace(state, scale="")
        if self.drawing or state == self.state:
            return
        self.state = state
        self.search = state.query()
        self.location.search = self.search
        if not self.waiting:
            self.waiting = True
            self.status.object = '<div class="working" role="progressbar"></div>'
            self.document.add_next_tick_callback(self._redraw)

    def link(self, changes: Mapping[str, Any]) -> str:
        """The query of the page with other choices."""
        return replace(self.state, **changes).query()

    def _followed_link(self, event: Any) -> None:
        if event.new != self.search:
            self.choose(vars(ViewState.from_query(event.new)))

    def _redraw(self) -> None:
        self.drawing = True
        # Unless frozen, the document lists all its models again after each figure.
        with pn.io.hold(), self.document.models.freeze(), disable_pipeline():
            try:
                page = self.stores.page(self.state)
                self.state = page.state  # without the choices that were dropped, which would block later ones
                self._show_controls(page)
                self._show_rows(page.view_name, VIEWS[page.view_name].rows(page))
            except BacktestError as error:
                self._show_rows("", [[Text(str(error), "warning")]])
            except Exception as error:  # or else the old view would stay under the new choices
                logging.getLogger("backtest").exception("A view failed.")
                self._show_rows("", [[Text(f"This view failed: {error!r}. The terminal has more.", "warning")]])
            finally:
                self.drawing = False
                self.waiting = False
                self.drawn += 1
                self.status.param.update(object="", css_classes=[f"drawn-{self.drawn}"])  # scripts can wait on this

    def _show_controls(self, page: Page) -> None:
        self.heading.object = f"<h1>{html.escape(page.catalog.title)}<small>{html.escape(page.summary)}</small></h1>"
        notices = list(page.notices)
        created = page.catalog.attrs["created"]
        if self.created.setdefault(page.state.snapshot, created) != created:
            notices.append("Newer results were written while this page was open, and they are now shown.")
            self.created[page.state.snapshot] = created
        warnings = "".join(Text(notice, "warning").html() for notice in notices)
        self.notices.param.update(object=warnings, visible=bool(warnings))
        menus = []
        for block in self.stores.menus(page):
            self.menus[block.name] = self.menus.get(block.name) or _pane(block, self)
            self.menus[block.name].show(block)
            menus.append(self.menus[block.name].view)
        if menus != self.controls.objects:
            self.controls.objects = menus
        views = {view.title: name for name, view in VIEWS.items() if view.applies(page)}
        self.tabs.param.update(options=views, value=page.view_name)

    def _show_rows(self, view: str, rows: Sequence[Row]) -> None:
        """Rows and panes that are on the page already stay there, and only their contents change."""
        panes: dict[object, Any] = {}
        laid_out: dict[tuple[object, ...], Any] = {}
        for number, row in enumerate(rows):
            keys = tuple((view, type(block), getattr(block, "name", (number, at))) for at, block in enumerate(row))
            for key, block in zip(keys, row, strict=True):
                panes[key] = self.panes.get(key) or _pane(block, self)
                panes[key].show(block)
            kept = self.rows.get(keys)
            views = (panes[key].view for key in keys)
            laid_out[keys] = pn.Row(*views, styles=_WRAP, **_FLUID) if kept is None else kept
        if list(laid_out) != list(self.rows):
            self.body.objects = list(laid_out.values())
        self.panes = panes
        self.rows = laid_out


class HtmlPane:
    """Shows a `Text` or a `PageTable`."""

    def __init__(self, block: Text | PageTable) -> None:
        self.view = markup(margin=(6, 8), align="end" if getattr(block, "tone", "") == "verdict" else "start")

    def show(self, block: Text | PageTable) -> None:
        self.view.param.update(object=block.html(), styles=blocks.flex(block))


class ChartPane:
    """Shows a `Chart`, or why there is none."""

    def __init__(self, block: Chart, choose: Choose) -> None:
        self.block = block
        self.choose = choose
        self.caption = markup(margin=0)
        self.view = pn.Column(sizing_mode="stretch_width", margin=(6, 8), css_classes=[f"chart-{block.name}"])
        self.shape: object = None

    def show(self, block: Chart) -> None:
        self.block = block
        self.view.styles = blocks.flex(block) | {"overflow": "auto hidden"}
        try:
            self.figure = block.draw()
        except BacktestError as error:
            self.caption.object = Text.of(error).html()
            self.view.objects = [self.caption]
            self.shape = None
            return
        self.caption.object = blocks.caption(self.figure)
        plot = self.figure.embedded(self._listen)
        shape = _shape(self.figure)
        if shape == self.shape:
            self.pipe.send(plot)
            return
        self.pipe: Any = hv.streams.Pipe(plot)
        live = hv.DynamicMap(lambda data: data, streams=[self.pipe])
        pane = pn.pane.HoloViews(live, backend="bokeh", linked_axes=False, sizing_mode="stretch_width", margin=0)
        pane.styles = {"clip-path": "inset(-1e4px -1e4px -1e4px 2px)"}  # Bokeh leaves specks along the left edge
        self.view.objects = [self.caption, pane]
        self.shape = shape

    def _listen(self, plot: Any, _: Plot) -> None:
        if self.block.click and "tap" not in plot.state.subscribed_events:
            plot.state.on_event("tap", self._clicked)

    def _clicked(self, event: Any) -> None:
        if self.block.click and event.x is not None and event.y is not None:
            self.choose(self.block.click(self.figure.data, event.x, event.y))


def _shape(figure: Figure) -> object:
    """All that a figure on the page must share with a new one to take its data. It keeps most of its options."""
    layers = []
    for layer in figure.layers:
        options = layer.opts.get(defaults=False).kwargs
        settled = {name: value for name, value in options.items() if name not in _UPDATED}
        dimensions = [(each.name, each.range) for each in layer.dimensions()]  # a heat map's colour limits are a range
        layers.append((type(layer), dimensions, len(layer) > 0, repr(settled)))
    axes = {name: None if name in _UPDATED else value for name, value in figure.axes.items()}
    return layers, axes, figure.height, figure.min_width


class DownloadPane:
    """Shows a `Download`."""

    def __init__(self, block: Download) -> None:
        self.block = block
        self.view = pn.widgets.FileDownload(
            callback=lambda: io.BytesIO(safe_csv(self.block.make()).encode()),
            filename=blocks.file_name(block.title),
            label=block.label,
            height=31,
            align="end",
            margin=(4, 8),
            stylesheets=[_BUTTON_STYLE],
        )

    def show(self, block: Download) -> None:
        self.block = block
        self.view.filename = blocks.file_name(block.title)


def _pane(block: Block, session: Session) -> Any:
    if isinstance(block, Select) and isinstance(block.value, str):
        return MenuPane(block, session.choose, session.link)
    if isinstance(block, Select):
        return ChoicesPane(block, session.choose)
    if isinstance(block, Chart):
        return ChartPane(block, session.choose)
    return DownloadPane(block) if isinstance(block, Download) else HtmlPane(block)
