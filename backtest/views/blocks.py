"""The blocks that a page is made of, and their HTML. The app shows them live, and the report writes them to a file.

All of a user's text is escaped here.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import Literal

import numpy as np
import pandas as pd

from backtest.core.table_files import safe_csv
from backtest.views.columns import cells, column_format, interval_cells, is_number
from backtest.views.figure import Figure

THEME, TABLE_SCRIPT, APP_SCRIPT = (
    files("backtest.views").joinpath("static", name).read_text(encoding="utf-8")
    for name in ("theme.css", "table.js", "app.js")
)

MAX_LETTERS = 200  # of a name
MAX_ROWS = 100_000  # of a table
_ROWS_AT_ONCE = 100  # that the browser lays out; more follow as the reader scrolls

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


def file_name(title: str) -> str:
    """The name of a download. Only letters and digits of a user's text reach it."""
    return "-".join(re.findall(r"\w+", title.lower()))[:80] + ".csv"


@dataclass(frozen=True)
class Select:
    """A menu that sets the field `name` of `ViewState`."""

    name: str
    label: str
    options: Mapping[str, str]  # from each value to what the menu shows
    value: str
    enabled: bool = True
    max_width: int = 240


@dataclass(frozen=True)
class Column:
    """A column of a table, ready for the page."""

    heading: str
    cells: Sequence[str]  # HTML
    keys: Sequence[float] | None = None  # what numbers are sorted by; text has none
    tip: str = ""

    def html(self) -> list[str]:
        if self.keys is None:
            return [f"<td>{cell}</td>" for cell in self.cells]
        keys = np.nan_to_num(np.array(self.keys, float), nan=np.nan, posinf=1e300, neginf=-1e300)
        return [f'<td data-key="{key:.10g}">{cell}</td>' for cell, key in zip(self.cells, keys, strict=True)]


@dataclass(frozen=True)
class PageTable:
    """A table that the browser sorts and searches, and downloads with all the frame's columns at full precision."""

    name: str
    title: str
    frame: pd.DataFrame
    columns: Callable[[pd.DataFrame], Sequence[Column]]
    notes: Sequence[str] = ()
    share: float = 1
    min_width: int = 340
    lines: int = 11  # rows in sight without scrolling
    below: "PageTable | None" = None
    folded: bool = False  # only its title shows until the reader opens it

    def html(self) -> str:
        if self.frame.empty:
            return Text(f"{self.title}: there is nothing to list for these choices and this period.", "empty").html()
        frame = self.frame.head(MAX_ROWS)
        notes = [for_page(note) for note in self.notes]
        if len(frame) < len(self.frame):
            notes.append(f"These are the first {len(frame):,} of {len(self.frame):,} rows.")
        columns = self.columns(frame)
        searchable = len(frame) > 2 and any(column.keys is None for column in columns)
        search = '<input type="search" placeholder="Search" aria-label="Search">' * searchable
        headings = "".join(
            f'<th class="{"text" if column.keys is None else "number"}" title="{escape(column.tip)}">'
            f"<button>{escape(column.heading)}</button></th>"
            for column in columns
        )
        rows = [f"<tr>{''.join(row)}</tr>" for row in zip(*(column.html() for column in columns), strict=True)]
        count = f"{len(frame):,} rows" if len(frame) > self.lines else ""
        table = (
            f'<backtest-table class="table-{self.name}" data-name="{self.name}" data-file="{file_name(self.title)}" '
            f'data-csv="{escape(safe_csv(frame))}"><header><h3>{escape(self.title)}</h3>'
            f'<output class="note">{count}</output>{search}<button class="button">Download CSV</button></header>'
            f'<div class="scroll" style="--lines:{self.lines}"><table><thead><tr>{headings}</tr></thead>'
            f"<tbody>{''.join(rows[:_ROWS_AT_ONCE])}</tbody></table></div>"
            f"<template>{''.join(rows[_ROWS_AT_ONCE:])}</template>"
            f"{''.join(Text(note).html() for note in notes)}</backtest-table>"
        )
        if self.folded:
            return f'<details><summary class="note">{escape(self.title)}</summary>{table}</details>'
        return table + (self.below.html() if self.below else "")


Block = Text | Chart | PageTable | Download | Select
Row = Sequence[Block]


def flex(block: Block) -> dict[str, str]:
    """The CSS with which a block shares its row, or wraps to the next."""
    return {"flex": f"{getattr(block, 'share', 1)} 1 {getattr(block, 'min_width', 300)}px", "min-width": "0"}


def links(column: Column, queries: Iterable[str]) -> Column:
    """A column whose cells open other pages of the app."""
    linked = [f'<a href="{escape(query)}">{cell}</a>' for cell, query in zip(column.cells, queries, strict=True)]
    return Column(column.heading, linked)


def texts(heading: str, values: Iterable[object], tip: str = "") -> Column:
    """A column of text."""
    return Column(heading, [escape(str(value)[:MAX_LETTERS]) for value in values], tip=tip)


def names(heading: str, values: Iterable[str], colours: Iterable[str], tags: Iterable[str] | None = None) -> Column:
    """Pools or experts, each after its colour and before its tag, such as `look-ahead`."""
    plain = texts(heading, values).cells
    marked = zip(plain, colours, [""] * len(plain) if tags is None else tags, strict=True)
    return Column(
        heading,
        [
            f'<i class="dot" style="background:{colour}"></i>{cell}' + (tag and f' <b class="tag {tag}">{tag}</b>')
            for cell, colour, tag in marked
        ],
    )


def numbers(frame: pd.DataFrame, name: str, heading: str = "", tip: str = "", *, like: str = "") -> Column:
    """A column of numbers in its own format, or `like` another's. The format has a heading and a tip of its own."""
    form = column_format(name)
    marked = [_typeset(text) for text in cells(frame, name, like=like, on_screen=True)]
    keys = frame[name].to_numpy(float, na_value=np.nan).tolist()
    return Column(heading or form.heading or name.replace("_", " "), marked, keys, tip or form.tip)


def _typeset(number: str) -> str:
    return escape(number).replace("inf", "∞").replace("-", "−")


def intervals(rows: pd.DataFrame, colours: Iterable[str]) -> Column:
    """A leaderboard's intervals, in figures and drawn on one scale."""
    ends = rows[["gain_low", "gain", "gain_high"]].to_numpy(float)
    finite = np.append(ends[np.isfinite(ends)], 0.0)
    low = finite.min()
    width = np.ptp(finite) or 1.0
    zero = 100 * -low / width
    marked = []
    notes = rows.get("note", [""] * len(rows))
    for (first, gain, last), text, colour, note in zip(ends, interval_cells(rows), colours, notes, strict=True):
        left, middle, right = 100 * (np.array([first, gain, last]) - low) / width
        drawn = f'<i class="zero" style="left:{zero:.1f}%"></i>'
        if math.isfinite(right - left):
            drawn += f'<i class="span" style="left:{left:.1f}%;width:{right - left:.1f}%;background:{colour}"></i>'
        if math.isfinite(middle):
            drawn += f'<i class="point" style="left:{middle:.1f}%;background:{colour}"></i>'
        figures = f'<span class="range" title="{escape(note)}">{_typeset(text)}</span>'
        marked.append(f'{figures}<span class="track">{drawn}</span>')
    form = column_format("gain_low")
    return Column(form.heading, marked, ends[:, 0].tolist(), form.tip)


def bars(heading: str, shares: pd.Series, colours: Iterable[str]) -> Column:
    """Shares of one, in figures and as bars."""
    drawn = [
        f'{share:.1%}<span class="track short"><i class="bar" style="width:{share:.1%};background:{colour}"></i></span>'
        if math.isfinite(share)
        else ""
        for share, colour in zip(shares, colours, strict=True)
    ]
    return Column(heading, drawn, shares.tolist())


def plain_columns(frame: pd.DataFrame) -> list[Column]:
    """Every column of a frame, headed by its name."""
    return [
        numbers(frame, str(name), str(name).replace("_", " "))
        if is_number(column)
        else texts(str(name).replace("_", " "), column)
        for name, column in frame.items()
    ]
