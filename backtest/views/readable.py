"""Writes a table for people, in parts that each fit a terminal or a page. For a paper it has plain headings."""

import shutil
from collections.abc import Iterable, Iterator
from typing import TextIO

import pandas as pd

from backtest.views.columns import cells, column_format, is_number
from backtest.views.formats import MARKUPS

_LABELS = ("name", "pool", "variable", "variant", "expert", "regime", "value", "parameter", "edge")  # say what a row is
_CONTEXT = ("lookahead", "metric", "scale", "name")  # which even a terminal says only once
# The text of LaTeX's `article`, for tables in \footnotesize.
_PAGE_POINTS = 345
_PAGE_ROWS = 45
_LETTER_POINTS = 4.7
_GAP_POINTS = 8
_LONGEST = 34  # letters in a cell of a page


def write_readable(frame: pd.DataFrame, format: str, file: TextIO) -> None:
    """Write a frame and its notes. A column that is the same in every row becomes a note, except on a terminal."""
    markup = MARKUPS[format]
    texts = {str(name): cells(frame, name) for name in frame}
    for name in [name.removesuffix("_low") for name in texts if name.endswith("_low")]:
        ends = zip(texts[f"{name}_low"], texts.pop(f"{name}_high"), strict=True)
        texts[f"{name}_low"] = [f"{low} to {high}" if low else "" for low, high in ends]
    columns = {}
    constants = []
    for name, column in texts.items():
        heading = column_format(name).heading if format != "table" or name.endswith("_low") or name == "name" else name
        heading = heading or name.replace("_", " ")
        if not any(column) or (name == "lookahead" and not frame[name].any()):
            continue
        if len(set(column)) == 1 and (name in _CONTEXT or (format != "table" and len(column) > 1)):
            constants.append(f"{heading} is {column[0]}")
        else:
            columns[name] = [heading, *column]
    notes = [f"In every row, {'; '.join(constants)}."] * bool(constants) + list(frame.attrs.get("notes", ()))
    parts = [columns]
    if format == "latex":
        parts = list(_pages(columns))
    elif format == "table" and file.isatty():
        letters = shutil.get_terminal_size().columns
        parts = [{name: columns[name] for name in panel} for panel in _panels(columns, letters, 1, 2)]
    for part in parts:
        numbers = [is_number(frame[name]) for name in part]
        escaped = [
            [markup.text(column[0]), *map(markup.number if number else markup.text, column[1:])]
            for column, number in zip(part.values(), numbers, strict=True)
        ]
        table = markup.table(list(zip(*escaped, strict=True)), numbers, ()) if part else ""
        if format == "latex":
            size = "footnotesize" if _width(part, part, _LETTER_POINTS, _GAP_POINTS) <= _PAGE_POINTS else "scriptsize"
            table = f"\\noindent{{\\{size}\\setlength{{\\tabcolsep}}{{4pt}}%\n{table.rstrip()}}}\n\\par\\medskip\n"
        file.write(table + "\n" * (format == "table" and part is not parts[-1]))
    file.writelines(f"{markup.before_note}{markup.text(note)}\n" for note in notes)


def _pages(columns: dict[str, list[str]]) -> Iterator[dict[str, list[str]]]:
    """Parts of a table that each fit a page. Every part repeats the headings and the first columns of labels."""
    from backtest.views.style import short  # which imports Bokeh

    columns = {name: [short(cell, _LONGEST) for cell in column] for name, column in columns.items()}
    for panel in _panels(columns, _PAGE_POINTS, _LETTER_POINTS, _GAP_POINTS):
        for first in range(1, len(columns[panel[0]]), _PAGE_ROWS):
            yield {name: [columns[name][0], *columns[name][first : first + _PAGE_ROWS]] for name in panel}


def _panels(columns: dict[str, list[str]], room: float, letter: float, gap: float) -> list[list[str]]:
    """The names of the columns of each part, given the widths of the page, of a letter and of a gap."""
    labels = [name for place, name in enumerate(list(columns)[:2]) if not place or name in _LABELS]
    groups: list[list[str]] = []  # an estimate stays beside its interval and its p-values
    for name in list(columns)[len(labels) :]:
        if groups and (name.endswith("_low") or name.startswith("p_")):
            groups[-1].append(name)
        else:
            groups.append([name])
    panels = [list(labels)]
    for group in groups:
        if len(panels[-1]) > len(labels) and _width(columns, panels[-1] + group, letter, gap) > room:
            panels.append(list(labels))
        panels[-1] += group
    return list(filter(None, panels))


def _width(columns: dict[str, list[str]], names: Iterable[str], letter: float, gap: float) -> float:
    return sum(gap + letter * max(map(len, columns[name])) for name in names)
