"""A table on a page, which the browser sorts, searches and downloads. All of a user's text in it is escaped here."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from backtest.core.table_files import safe_csv
from backtest.views.blocks import Text, file_name, for_page
from backtest.views.columns import cells, column_format, comparable_only, heading, interval_cells, is_number
from backtest.views.context import Catalog
from backtest.views.style import GREY, RULE, short

MAX_LISTED = 5000  # targets in a table; a download has them all
MAX_ROWS = 10_000
_MAX_LETTERS = 200  # of a cell
_ROWS_AT_ONCE = 100  # that the browser lays out; more follow as the reader scrolls

_POOLS = ("pool", "best_pool")
_EXPERTS = ("expert", "best_expert")


@dataclass(frozen=True)
class PageTable:
    """Some columns of a frame. Its download has them all, at full precision."""

    name: str
    title: str
    frame: pd.DataFrame
    columns: Sequence[str] = ()  # all, unless given. One that the frame lacks, or that is empty, is left out.
    headings: Mapping[str, str] = field(default_factory=dict)  # in place of those in `columns.py`
    tips: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    bars: Sequence[str] = ()  # the columns that are shares of one
    link: Callable[[str], str] | None = None  # the query that a target opens
    catalog: Catalog | None = None  # for the colours and tags of pools and experts
    share: float = 1
    min_width: int = 340
    lines: int = 11  # rows in sight without scrolling
    below: "PageTable | None" = None
    folded: bool = False  # only its title shows until the reader opens it

    @property
    def shown(self) -> list[str]:
        """The columns that the page shows."""
        return [name for name in self.columns or self.frame if name in self.frame and self.frame[name].notna().any()]

    def html(self) -> str:
        if self.frame.empty:
            return Text(f"{self.title}: there is nothing to list for these choices and this period.", "empty").html()
        frame = self.frame.head(MAX_ROWS)
        notes = [for_page(note) for note in self.notes]
        if len(frame) < len(self.frame):
            notes.append(f"These are the first {len(frame):,} of {len(self.frame):,} rows.")
        shown = self.shown
        visible = comparable_only(frame) if "rank" in frame else frame
        columns = [self._cells(visible, name) for name in shown]
        rows = [f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True)]
        searchable = len(frame) > 2 and not all(is_number(frame[name]) for name in shown)
        search = '<input type="search" placeholder="Search" aria-label="Search">' if searchable else ""
        count = f"{len(frame):,} rows" if len(frame) > self.lines else ""
        table = (
            f'<backtest-table class="table-{self.name}" data-name="{self.name}" data-file="{file_name(self.title)}" '
            f'data-csv="{escape(safe_csv(frame))}"><header><h3>{escape(self.title)}</h3>'
            f'<output class="note">{count}</output>{search}<button class="button">Download CSV</button></header>'
            f'<div class="scroll" style="--lines:{self.lines}"><table>'
            f"<thead><tr>{''.join(map(self._heading, shown))}</tr></thead>"
            f"<tbody>{''.join(rows[:_ROWS_AT_ONCE])}</tbody></table></div>"
            f"<template>{''.join(rows[_ROWS_AT_ONCE:])}</template>"
            f"{''.join(Text(note).html() for note in notes)}</backtest-table>"
        )
        if self.folded:
            return f'<details><summary class="note">{escape(self.title)}</summary>{table}</details>'
        return table + (self.below.html() if self.below else "")

    def _heading(self, name: str) -> str:
        label = self.headings.get(name) or heading(name)
        kind = "number" if is_number(self.frame[name]) else "text"
        tip = self.tips.get(name, column_format(name).tip)
        return f'<th class="{kind}" title="{escape(tip)}"><button>{escape(label)}</button></th>'

    def _cells(self, frame: pd.DataFrame, name: str) -> list[str]:
        if not is_number(frame[name]):
            return [f"<td>{cell}</td>" for cell in self._texts(frame, name)]
        if name == "gain_low":
            marked = _intervals(frame, self._row_colours(frame))
        elif name in self.bars:
            marked = list(map(_bar, frame[name], self._row_colours(frame)))
        else:
            marked = list(map(_typeset, cells(frame, name, on_screen=True)))
        keys = np.nan_to_num(frame[name].to_numpy(float, na_value=np.nan), nan=np.nan, posinf=1e300, neginf=-1e300)
        return [f'<td data-key="{key:.10g}">{cell}</td>' for cell, key in zip(marked, keys, strict=True)]

    def _texts(self, frame: pd.DataFrame, name: str) -> list[str]:
        values = ["" if pd.isna(value) else str(value) for value in frame[name].tolist()]
        texts = [escape(short(value, 30) if name in _EXPERTS else value[:_MAX_LETTERS]) for value in values]
        if name == "target" and self.link is not None:
            return [
                f'<a href="{escape(self.link(value))}">{text}</a>' for value, text in zip(values, texts, strict=True)
            ]
        if self.catalog is None or name not in (*_POOLS, *_EXPERTS):
            return texts
        tags = [self.catalog.tag(value) if name in _POOLS else "" for value in values]
        if name == "pool" and "lookahead" in frame:  # an earlier snapshot may have pools that this one lacks
            tags = np.where(frame["lookahead"], "look-ahead", tags).tolist()
        return [
            f'<i class="dot" style="background:{colour}"></i>{text}' + (tag and f' <b class="tag {tag}">{tag}</b>')
            for text, colour, tag in zip(texts, self._colours(frame, name), tags, strict=True)
        ]

    def _colours(self, frame: pd.DataFrame, name: str) -> list[str]:
        assert self.catalog is not None
        known = self.catalog.colours if name in _POOLS else self.catalog.expert_colours
        return [known.get(value, GREY) for value in frame[name].tolist()]

    def _row_colours(self, frame: pd.DataFrame) -> list[str]:
        """The colour of whoever each row is about."""
        name = next((name for name in ("expert", "pool") if name in frame), None)
        return self._colours(frame, name) if name and self.catalog else [RULE] * len(frame)


def _typeset(number: str) -> str:
    return escape(number).replace("inf", "∞").replace("-", "−")


def _bar(share: float, colour: str) -> str:
    if not math.isfinite(share):
        return ""
    drawn = f'<i class="bar" style="width:{min(max(share, 0), 1):.1%};background:{colour}"></i>'
    return f'{_typeset(f"{share:z.1%}")}<span class="track short">{drawn}</span>'


def _intervals(rows: pd.DataFrame, colours: Sequence[str]) -> list[str]:
    """The intervals of gains, in figures and drawn on one scale."""
    ends = rows[["gain_low", "gain", "gain_high"]].to_numpy(float)
    finite = np.append(ends[np.isfinite(ends)], 0.0)
    low = finite.min()
    width = np.ptp(finite) or 1.0
    marked = []
    notes = rows.get("note", [""] * len(rows))
    for own, text, colour, note in zip(ends, interval_cells(rows), colours, notes, strict=True):
        left, middle, right = 100 * (own - low) / width
        drawn = f'<i class="zero" style="left:{100 * -low / width:.1f}%"></i>'
        if math.isfinite(right - left):
            drawn += f'<i class="span" style="left:{left:.1f}%;width:{right - left:.1f}%;background:{colour}"></i>'
        if math.isfinite(middle):
            drawn += f'<i class="point" style="left:{middle:.1f}%;background:{colour}"></i>'
        figures = f'<span class="range" title="{escape(note)}">{_typeset(text)}</span>'
        marked.append(f'{figures}<span class="track">{drawn}</span>')
    return marked
