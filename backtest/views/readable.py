"""Writes a table for people, in parts that each fit a terminal or a page. For a paper it has plain headings."""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TextIO

import pandas as pd

from backtest.views.columns import TextColumn, cells, heading, interval_cells, is_number
from backtest.views.formats import MARKUPS
from backtest.views.style import short

Columns = dict[str, TextColumn]  # by the frame's names

_LABELS = ("name", "pool", "variable", "variant", "expert", "regime", "value", "parameter", "edge")  # say what a row is
_CONTEXT = ("lookahead", "metric", "scale", "name")  # which even a terminal says only once
# The text of LaTeX's `article`, for tables in \footnotesize.
_PAGE_POINTS = 345
_PAGE_ROWS = 45
_LETTER_POINTS = 4.7
_GAP_POINTS = 8


def write_readable(frame: pd.DataFrame, format: str, file: TextIO) -> None:
    """Write a frame and its notes. A column that is the same in every row becomes a note, except on a terminal."""
    markup = MARKUPS[format]
    on_terminal = format == "table"
    columns = {}
    constants = []
    for name, column in _text_columns(frame, on_terminal):
        may_be_a_note = name in _CONTEXT or (not on_terminal and len(frame) > 1)
        if may_be_a_note and len(set(column.cells)) == 1:
            constants.append(f"{column.heading} is {column.cells[0]}")
        else:
            columns[name] = column
    if format == "latex":
        file.writelines(_latex_pages(columns))
    else:
        room = shutil.get_terminal_size().columns if on_terminal and file.isatty() else float("inf")
        file.write("\n".join(markup.table(map(markup.escaped, panel)) for panel in _panels(columns, room, 1, 2)))
    if constants:
        file.write(markup.notes([f"In every row, {'; '.join(constants)}."]))
    file.write(markup.notes(frame.attrs.get("notes", ())))


def _text_columns(frame: pd.DataFrame, on_terminal: bool) -> Iterator[tuple[str, TextColumn]]:
    """The columns that say anything, with both ends of an interval in one. A terminal has the names of the CSV."""
    for name in frame:
        is_interval = name.endswith("_low")
        texts = interval_cells(frame, name.removesuffix("_low")) if is_interval else cells(frame, name)
        is_repeated = name.endswith("_high") and name.replace("_high", "_low") in frame
        if is_repeated or not any(texts) or (name == "lookahead" and not frame[name].any()):
            continue
        keeps_name = on_terminal and not is_interval and name != "name"
        yield name, TextColumn(name if keeps_name else heading(name), texts, is_number(frame[name]))


def _latex_pages(columns: Columns) -> Iterator[str]:
    """Parts of a table that each fit a page. Every part repeats the headings and the first columns of labels."""
    markup = MARKUPS["latex"]
    shortened = {
        name: TextColumn(short(column.heading), list(map(short, column.cells)), column.is_number)
        for name, column in columns.items()
    }
    for panel in _panels(shortened, _PAGE_POINTS, _LETTER_POINTS, _GAP_POINTS):
        for first in range(0, len(panel[0].cells), _PAGE_ROWS):
            part = [replace(column, cells=column.cells[first : first + _PAGE_ROWS]) for column in panel]
            size = "footnotesize" if _width(part, _LETTER_POINTS, _GAP_POINTS) <= _PAGE_POINTS else "scriptsize"
            table = markup.table(map(markup.escaped, part)).rstrip()
            yield f"\\noindent{{\\{size}\\setlength{{\\tabcolsep}}{{4pt}}%\n{table}}}\n\\par\\medskip\n"


def _panels(columns: Columns, room: float, letter: float, gap: float) -> list[list[TextColumn]]:
    """The columns of each part, given the widths of the page, of a letter and of a gap."""
    labels = []
    groups: list[list[TextColumn]] = []  # an estimate stays beside its interval and its p-values
    for place, (name, column) in enumerate(columns.items()):
        if place == 0 or (place == 1 and name in _LABELS):
            labels.append(column)
        elif groups and (name.endswith("_low") or name.startswith("p_")):
            groups[-1].append(column)
        else:
            groups.append([column])
    panels = [labels]
    for group in groups:
        if panels[-1] != labels and _width(panels[-1] + group, letter, gap) > room:
            panels.append(labels)
        panels[-1] = panels[-1] + group
    return panels if labels else []


def _width(columns: Iterable[TextColumn], letter: float, gap: float) -> float:
    return sum(gap + letter * max(map(len, column.texts)) for column in columns)
