"""Tables and paragraphs as HTML, the same in the app and the report. All of a user's text is escaped here."""

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

import numpy as np
import pandas as pd

from backtest.analysis.formats import rounded, safe_csv
from backtest.views.blocks import Column, Table

THEME = files("backtest.views").joinpath("static/theme.css").read_text(encoding="utf-8")
SCRIPT = files("backtest.views").joinpath("static/table.js").read_text(encoding="utf-8")

MAX_DOWNLOADED = 20_000  # rows
MAX_LETTERS = 200  # of a name
_SEARCH_FROM = 3  # rows


def paragraph(text: str, tone: str) -> str:
    """Text as a paragraph."""
    return f'<p class="{tone}">{escape(text)}</p>'


def texts(heading: str, values: Iterable[object], tip: str = "") -> Column:
    """A column of text."""
    return Column(heading, [escape(str(value)[:MAX_LETTERS]) for value in values], tip=tip)


def names(heading: str, values: Iterable[str], colours: Iterable[str], tags: Iterable[str] | None = None) -> Column:
    """Pools or experts, each after its colour and before its tag, such as `look-ahead`."""
    cells = texts(heading, values).cells
    marked = zip(cells, colours, [""] * len(cells) if tags is None else tags, strict=True)
    return Column(
        heading,
        [
            f'<i class="dot" style="background:{colour}"></i>{cell}' + (tag and f' <b class="tag {tag}">{tag}</b>')
            for cell, colour, tag in marked
        ],
    )


def numbers(heading: str, values: pd.Series, tip: str = "", *, like: str = "", signed: bool = False) -> Column:
    """Numbers, rounded as in the leaderboard's column of the same name, or the one called `like`."""
    cells = [_number(value, like or str(values.name), signed) for value in values.tolist()]
    return Column(heading, cells, values.to_numpy(float, na_value=np.nan).tolist(), tip)


def measures(heading: str, values: pd.Series, tip: str = "") -> Column:
    """Positive numbers of any size, all to the decimals that give the smallest four figures."""
    least = values[values > 0].min()
    decimals = int(np.clip(3 - np.floor(np.log10(least)), 0, 8)) if np.isfinite(least) else 0
    cells = ["" if math.isnan(value) else f"{value:,.{decimals}f}".replace("inf", "∞") for value in values]
    return Column(heading, cells, values.tolist(), tip)


def _number(value: float, column: str, signed: bool = False) -> str:
    text = escape(rounded(value, column)).replace("inf", "∞")
    return "+" + text if signed and text.strip("0.") and value > 0 else text.replace("-", "−")


def intervals(heading: str, rows: pd.DataFrame, colours: Iterable[str], tip: str = "") -> Column:
    """A leaderboard's intervals, in figures and drawn on one scale."""
    ends = rows[["gain_low", "gain", "gain_high"]].to_numpy(float)
    finite = np.append(ends[np.isfinite(ends)], 0.0)
    low, width = finite.min(), np.ptp(finite) or 1.0
    zero, cells = 100 * -low / width, []
    for (first, gain, last), colour, note in zip(ends, colours, rows["note"], strict=True):
        left, middle, right = 100 * (np.array([first, gain, last]) - low) / width
        drawn = f'<i class="zero" style="left:{zero:.1f}%"></i>'
        if math.isfinite(right - left):
            drawn += f'<i class="span" style="left:{left:.1f}%;width:{right - left:.1f}%;background:{colour}"></i>'
        if math.isfinite(middle):
            drawn += f'<i class="point" style="left:{middle:.1f}%;background:{colour}"></i>'
        text = f"{_number(first, 'gain')} to {_number(last, 'gain')}" if math.isfinite(first) else ""
        cells.append(f'<span class="range" title="{escape(note)}">{text}</span><span class="track">{drawn}</span>')
    return Column(heading, cells, ends[:, 0].tolist(), tip)


def bars(heading: str, shares: pd.Series, colours: Iterable[str]) -> Column:
    """Shares of one, in figures and as bars."""
    cells = [
        f'{share:.1%}<span class="track short"><i class="bar" style="width:{share:.1%};background:{colour}"></i></span>'
        if math.isfinite(share)
        else ""
        for share, colour in zip(shares, colours, strict=True)
    ]
    return Column(heading, cells, shares.tolist())


def table_html(table: Table) -> str:
    """A table that sorts, searches and downloads in the browser, with no server behind it."""
    frame, notes = table.frame, list(table.notes)
    if len(frame) > table.most:
        notes.append(f"These are the first {table.most:,} of {len(frame):,} rows.")
    shown = frame.head(table.most)
    columns = table.columns(shown)
    content = base64.b64encode(safe_csv(frame.head(MAX_DOWNLOADED)).encode()).decode()
    label = "CSV" if len(frame) <= MAX_DOWNLOADED else f"CSV of the first {MAX_DOWNLOADED:,}"
    searchable = len(shown) >= _SEARCH_FROM and any(column.keys is None for column in columns)
    search = '<input type="search" placeholder="Search" aria-label="Search">' * searchable
    headings = "".join(
        f'<th class="{"text" if column.keys is None else "number"}" title="{escape(column.tip)}">'
        f"<button>{escape(column.heading)}</button></th>"
        for column in columns
    )
    rows = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*map(_cells, columns), strict=True))
    return (
        f'<backtest-table class="table-{table.name}"><header><h3>{escape(table.title)}</h3>{search}'
        f'<a class="button" download="{table.name}.csv" href="data:text/csv;base64,{content}">Download {label}</a>'
        f'</header><div class="scroll" style="--lines:{table.lines}">'
        f"<table><thead><tr>{headings}</tr></thead><tbody>{rows}</tbody></table></div>"
        f"{''.join(paragraph(note, 'note') for note in notes)}</backtest-table>"
    ) + (table_html(table.below) if table.below else "")


def _cells(column: Column) -> Sequence[str]:
    if column.keys is None:
        return [f"<td>{cell}</td>" for cell in column.cells]
    keys = np.nan_to_num(np.array(column.keys, float), nan=np.nan, posinf=1e300, neginf=-1e300)
    return [f'<td data-key="{key:.10g}">{cell}</td>' for cell, key in zip(column.cells, keys, strict=True)]
