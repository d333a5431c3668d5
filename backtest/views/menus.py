"""The app's menus. A long one is searched on the server, so that the browser never holds all its options."""

import html
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import panel as pn

from backtest.views.blocks import THEME, Select
from backtest.views.style import folded, short

Choose = Callable[[Mapping[str, Any]], None]

MAX_OPTIONS = 1000  # in a menu's own list
_FEW_TARGETS = 10  # that need no search
_MAX_MATCHES = 12

_LABEL_STYLE = "label { font-size: 12px; color: #5b6570; }"
_CHOICES_STYLE = """
.choices__inner { min-height: 31px; padding: 1px 4px 0; }
.choices__input { margin-bottom: 0; padding: 6px 0 5px 4px; }
.choices__list--multiple .choices__item { margin: 2px 4px 2px 0; padding: 3px 8px; }
.choices__list--dropdown { z-index: 100; }
"""


def markup(text: str = "", **layout: Any) -> Any:
    """A pane of our own HTML. Escape users' text before it goes in."""
    layout = {"sizing_mode": "stretch_width", "margin": (4, 8), **layout}
    return pn.pane.HTML(text, disable_math=True, stylesheets=[THEME], **layout)


class MenuPane:
    """Shows a `Select` of one value, with a field to search it if it is long."""

    def __init__(self, block: Select, choose: Choose, link: Callable[[Mapping[str, Any]], str]) -> None:
        self.block = block
        self.choose = choose
        self.link = link
        look: dict[str, Any] = {"margin": 0, "stylesheets": [_LABEL_STYLE]}
        self.list = pn.widgets.Select(styles={"max-width": "calc(100vw - 40px)"}, **look)
        self.list.param.watch(lambda event: choose({block.name: event.new}), "value")
        self.field = pn.widgets.TextInput(label="Search", placeholder="Type a name", width=110, **look)
        self.field.param.watch(self._list_matches, "value_input")
        self.field.param.watch(self._choose_first, "enter_pressed")
        self.matches = markup(margin=0, height=0, sizing_mode="fixed", width=110)
        self.search = pn.Column(self.field, self.matches, margin=(0, 0, 0, 6), width=110)
        self.view = pn.Row(self.list, margin=(4, 8), css_classes=[f"pick-{block.name}"])

    def show(self, block: Select) -> None:
        self.block = block
        values = list(block.options)
        label = block.label
        if len(values) > MAX_OPTIONS:
            kept = {*values[:: -(-len(values) // MAX_OPTIONS)], values[-1], block.value}
            values = [value for value in values if value in kept]
            label += " (a sample)"
        options: dict[str, str] = {}
        for value in values:  # a user's name may be one of our labels, such as "All targets"
            shown = block.options[value]
            options[f'"{shown}"' if shown in options else shown] = value
        width = min(max(7 * max(map(len, options), default=0) + 50, 100), block.max_width)
        self.list.param.update(label=label, options=options, value=block.value, width=width, disabled=not block.enabled)
        self.field.param.update(value="", value_input="")
        searched = len(block.options) > (_FEW_TARGETS if block.name == "target" else MAX_OPTIONS)
        if len(self.view) != 1 + searched:
            self.view.objects = [self.list, self.search] if searched else [self.list]

    def _list_matches(self, event: Any) -> None:
        found = search(self.block.options, event.new)
        lines = [
            f'<a href="{html.escape(self.link({self.block.name: value}))}">'
            f"{html.escape(short(self.block.options[value], 44))}</a>"
            for value in found[:_MAX_MATCHES]
        ]
        if len(found) > _MAX_MATCHES:
            lines.append(f"<p>and {len(found) - _MAX_MATCHES:,} more</p>")
        listed = "".join(lines) or "<p>Nothing matches</p>"
        self.matches.object = f'<div class="matches">{listed}</div>' if event.new.strip() else ""

    def _choose_first(self, _: Any) -> None:
        for value in search(self.block.options, self.field.value_input or "")[:1]:
            self.choose({self.block.name: value})


class ChoicesPane:
    """Shows a `Select` of any number of values."""

    def __init__(self, block: Select, choose: Choose) -> None:
        self.view = pn.widgets.MultiChoice(
            label=block.label,
            placeholder=block.placeholder,
            search_option_limit=30,
            sizing_mode="stretch_width",
            min_width=170,
            margin=(4, 8),
            css_classes=[f"pick-{block.name}"],
            stylesheets=[_CHOICES_STYLE, _LABEL_STYLE],
        )
        self.view.param.watch(lambda event: choose({block.name: tuple(event.new)}), "value")

    def show(self, block: Select) -> None:
        options = {html.escape(label): value for value, label in block.options.items()}  # it reads labels as HTML
        self.view.param.update(options=options, value=list(block.value))


def search(options: Mapping[str, str], text: str) -> list[str]:
    """The values whose labels hold every word of a text, whatever its case and accents. The closest come first."""
    words = folded(text).split()
    if not words:
        return []
    found = list(zip(options, _all_folded(tuple(options.values())), strict=True))
    for word in words:
        found = [pair for pair in found if word in pair[1]]
    whole = " ".join(words)
    found.sort(key=lambda pair: (pair[1] != whole, not pair[1].startswith(whole)))
    return [value for value, _ in found]


@lru_cache(4)
def _all_folded(labels: tuple[str, ...]) -> list[str]:
    return list(map(folded, labels))
