"""One reader's page: the shared controls, the open view, and the URL that remembers both."""

import html
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import panel as pn

from backtest.errors import BacktestError
from backtest.views.app.library import Library
from backtest.views.app.slots import LABEL_STYLE, PickerSlot, markup, new_slot
from backtest.views.blocks import Picker, Row, Words
from backtest.views.choices import Choices
from backtest.views.scene import Scene
from backtest.views.tables import paragraph

_TABS_STYLE = """
.bk-btn-group { border-bottom: 1px solid #d5d9de; }
:host(.solid) .bk-btn-group .bk-btn.bk-btn-default {
  flex: none; padding: 8px 18px; font-size: 14px; color: #47515c; background: none; box-shadow: none;
  border: none; border-bottom: 3px solid transparent; border-radius: 0;
}
:host(.solid) .bk-btn-group .bk-btn.bk-btn-default.bk-active {
  color: #0072b2; border-bottom-color: #0072b2; box-shadow: none !important;
}
"""
_POOLS_STYLE = """
.choices__inner { min-height: 31px; padding: 1px 4px 0; }
.choices__input { margin-bottom: 0; padding: 6px 0 5px 4px; }
.choices__list--multiple .choices__item { margin: 2px 4px 2px 0; padding: 3px 8px; }
.choices__list--dropdown { z-index: 100; }
"""


class Page:
    """Holds the reader's `Choices` and redraws the open view, and no other, when they change."""

    def __init__(self, library: Library, location: Any, document: Any) -> None:
        self.library, self.location, self.document = library, location, document
        self.choices = Choices.from_query(location.search)
        self.slots: dict[object, Any] = {}
        self.rows: dict[tuple[object, ...], Any] = {}  # by their slots' keys
        self.pickers: dict[str, PickerSlot] = {}
        self.syncing = self.waiting = False
        self.drawn = 0

        self.heading = markup(margin=(7, 8, 2, 8))
        self.pools = pn.widgets.MultiChoice(
            label="Pools",
            placeholder="The leading pools. Type to choose others.",
            search_option_limit=30,
            sizing_mode="stretch_width",
            margin=(4, 8),
            css_classes=["pick-pools"],
            stylesheets=[_POOLS_STYLE, LABEL_STYLE],
        )
        self.controls = pn.Row(sizing_mode="stretch_width")
        self.tabs = pn.widgets.RadioButtonGroup(sizing_mode="stretch_width", margin=(4, 8), stylesheets=[_TABS_STYLE])
        self.notices = markup(visible=False)
        self.body = pn.Column(sizing_mode="stretch_width", min_height=300, css_classes=["view"])
        self.status = markup(height=3, margin=0)
        parts = (self.status, self.heading, self.controls, self.tabs, self.notices, self.body)
        self.view = pn.Column(*parts, sizing_mode="stretch_width", margin=(0, 16, 24, 16))

        self._redraw()
        self.pools.param.watch(lambda event: self.choose({"pools": tuple(event.new)}), "value")
        self.tabs.param.watch(lambda event: self.choose({"view": event.new}), "value")

    def choose(self, changes: Mapping[str, Any]) -> None:
        """Apply what the reader has just picked."""
        choices = replace(self.choices, **changes)
        if self.syncing or choices == self.choices:
            return
        self.choices = choices
        self.location.search = choices.query()
        self._redraw_soon()

    def _redraw_soon(self) -> None:
        """On the next tick, so that the browser hears first that the view is busy."""
        if not self.waiting:
            self.waiting = True
            self.status.object = '<div class="working" role="progressbar"></div>'
            self.document.add_next_tick_callback(self._redraw)

    def _redraw(self) -> None:
        # Unless frozen, the document lists all its models again after each figure.
        with pn.io.hold(), self.document.models.freeze():
            try:
                scene = self.library.scene(self.choices)
                self._show_controls(scene)
                self._show_rows(scene.choices.view, self.library.views[scene.choices.view].rows(scene))
            except BacktestError as error:
                self._show_rows("", [[Words(str(error), "warning")]])
            except Exception as error:  # else the old view would stay under the new choices
                logging.getLogger("backtest").exception("A view failed.")
                self._show_rows("", [[Words(f"This view failed: {error!r}. The terminal has more.", "warning")]])
            finally:
                self.waiting, self.drawn = False, self.drawn + 1
                self.status.param.update(object="", css_classes=[f"drawn-{self.drawn}"])  # scripts can wait on this

    def _show_controls(self, scene: Scene) -> None:
        self.heading.object = f"<h1>{html.escape(self.library.name)}<small>{html.escape(scene.summary)}</small></h1>"
        warnings = "".join(paragraph(notice, "warning") for notice in scene.notices)
        self.notices.param.update(object=warnings, visible=bool(warnings))
        menus = [self._picker(block) for block in self.library.pickers(scene)]
        controls = [*menus[:-3], self.pools, *menus[-3:]]
        if controls != self.controls.objects:
            self.controls.objects = controls
        self.syncing = True
        try:
            # This widget, unlike the others, reads its labels as HTML.
            labels = {html.escape(scene.reader.label(pool)): pool for pool in scene.reader.pools}
            self.pools.param.update(options=labels, value=list(scene.choices.pools))
            views = {view.title: name for name, view in self.library.views.items()}
            self.tabs.param.update(options=views, value=scene.choices.view)
        finally:
            self.syncing = False

    def _picker(self, block: Picker) -> Any:
        if block.name not in self.pickers:
            self.pickers[block.name] = PickerSlot(block, self.choose)
        self.pickers[block.name].show(block)
        return self.pickers[block.name].view

    def _show_rows(self, view: str, rows: Sequence[Row]) -> None:
        """Rows and slots that are on the page already stay there, and only their contents change."""
        slots: dict[object, Any] = {}
        laid_out: dict[tuple[object, ...], Any] = {}
        for number, row in enumerate(filter(None, rows)):
            keys = tuple(
                (view, type(block), (number, place) if isinstance(block, Words) else block.name)
                for place, block in enumerate(row)
            )
            for key, block in zip(keys, row, strict=True):
                slots[key] = self.slots.get(key) or new_slot(block, self.choose)
                slots[key].show(block)
            kept = self.rows.get(keys)
            views = (slots[key].view for key in keys)
            laid_out[keys] = pn.Row(*views, sizing_mode="stretch_width") if kept is None else kept
        if list(laid_out) != list(self.rows):
            self.body.objects = list(laid_out.values())
        self.slots, self.rows = slots, laid_out
