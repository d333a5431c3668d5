"""The blocks that a page is made of, and their HTML. The app shows them live, and the report writes them to a file.

All of a user's text is escaped here.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import Literal

import pandas as pd

from backtest.views.figure import Figure

THEME, TABLE_SCRIPT, APP_SCRIPT = (
    files("backtest.views").joinpath("static", name).read_text(encoding="utf-8")
    for name in ("theme.css", "table.js", "app.js")
)

_COMMAND_LINE = re.compile(r"(?<!\S)--[a-z]|`backtest ")


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    text: str
    tone: Literal["verdict", "note", "warning", "empty", "changes"] = "note"

    @classmethod
    def of(cls, error: Exception) -> "Text":
        """Why there is nothing to show."""
        return cls(for_page(str(error)), "empty")

    def html(self) -> str:
        return f'<p class="{self.tone}">{escape(self.text)}</p>'


def for_page(message: str) -> str:
    """A message without its advice on flags and commands, which a page's reader may not be able to use."""
    message = message.replace(" with --from and --to", "").replace("--from is", "From is").replace("--to is", "To is")
    first, *rest = re.split(r"(?<=\.) ", message)
    return " ".join([first, *(sentence for sentence in rest if not _COMMAND_LINE.search(sentence))])


def notes_of(table: pd.DataFrame) -> str:
    """What a table says that it leaves out, to follow a sentence."""
    return "".join(f" {for_page(note)}" for note in table.attrs.get("notes", ()))


@dataclass(frozen=True)
class Chart:
    """A figure. If drawing it raises a `BacktestError`, the message stands in its place."""

    name: str
    draw: Callable[[], Figure]
    click: Callable[[pd.DataFrame, float, float], Mapping[str, str]] | None = None  # the choices that a click makes
    share: float = 1  # of the room that is left in its row
    min_width: int = 400  # in pixels, below which it takes a row of its own


def caption(figure: Figure) -> str:
    """A figure's title, note and legend as HTML."""
    entries = "".join(
        f'<span><i class="{symbol}" style="color:{colour}"></i>{escape(label)}</span>'
        for label, colour, symbol in figure.legend()
    )
    legend = f'<p class="legend">{entries}</p>' if entries else ""
    return f"<figcaption><h3>{escape(figure.title)}</h3>{Text(figure.note).html()}{legend}</figcaption>"


@dataclass(frozen=True)
class Download:
    """A button for a table that is computed only when asked for."""

    name: str
    label: str
    title: str  # what the table holds, which names its file
    make: Callable[[], pd.DataFrame]
    in_report: bool = False


def file_name(title: str) -> str:
    """The name of a download. Only letters and digits of a user's text reach it."""
    return "-".join(re.findall(r"\w+", title.lower()))[:80] + ".csv"


@dataclass(frozen=True)
class Select:
    """A menu that sets the field `name` of `ViewState`. If its value is a tuple, it takes any number of choices."""

    name: str
    label: str
    options: Mapping[str, str]  # from each value to what the menu shows
    value: str | tuple[str, ...]
    enabled: bool = True
    max_width: int = 240
    placeholder: str = ""  # what no choice means


def flex(block: object) -> dict[str, str]:
    """The CSS with which a block shares its row, or wraps to the next."""
    return {"flex": f"{getattr(block, 'share', 1)} 1 {getattr(block, 'min_width', 300)}px", "min-width": "0"}
