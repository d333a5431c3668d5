"""Finds the table in a grid of text: its header, and which rows and columns are only decoration."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Ints
from backtest.errors import InputError, warn
from backtest.inputs.limits import MAX_COLUMNS, require_within
from backtest.inputs.readers.table import ROW_NAMES, TIME_NAMES, Table, fold, tidy
from backtest.study.sources import TableSection

HEAD = 60  # the header is looked for in this many rows
_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.\d+|__index_level_\d+__", re.IGNORECASE)


def find_header(head: Sequence[Sequence[str]], section: TableSection) -> tuple[list[str], int]:
    """The columns' titles, and the last row that they take up."""
    top = _header_row(head, section)
    whole = head[top] and head[top][-1].strip() and set(TIME_NAMES) & set(map(fold, head[top][:1000]))
    for start in range(top if whole else 0, top + 1):  # above a whole header, any row is a title
        if stacked := _stacked_header(head, start):
            return stacked
    return list(head[top]), top


def _stacked_header(head: Sequence[Sequence[str]], start: int) -> tuple[list[str], int] | None:
    """A header of several rows, in which a title spans columns: by repeats, as pandas writes it, or by merged cells."""
    width = max(map(len, head[start : start + 5]))
    rows = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in head[start : start + 5]]
    if len(rows) < 3 or not any(rows[0]):
        return None
    spans = [at for at in range(1, width) if rows[1][at] and rows[0][at] in ("", rows[0][at - 1]) and any(rows[0][:at])]
    first = next((at for at in range(width) if rows[-1][at]), width)  # the first column of the body
    if not spans or spans[0] - 1 <= first or not rows[0][spans[0] - 1]:
        return None
    lead = spans[0] - 1  # the columns before the first title that spans
    naming = [at for at, row in enumerate(rows[2:], 2) if any(row[:lead]) and not any(row[lead:])]
    if naming and not re.match(r"\d", rows[naming[0]][first]):  # pandas gives the names of the index a row of their own
        depth, last = naming[0], naming[0]
        names = rows[last]
    else:
        depth = next(at for at, row in enumerate([*rows, ["end"] * width]) if at and row[first])
        names, last = [], depth - 1
    if depth < 2 or depth == len(rows):
        return None
    for level in range(depth - 1):
        for at in range(lead + 1, width):
            if not rows[level][at] and rows[depth - 1][at]:
                rows[level][at] = rows[level][at - 1]
    titles = [joined_title([row[at] for row in rows[:depth]]) for at in range(width)]
    return [name or title for name, title in zip_longest(names[:lead], titles)], start + last


def joined_title(parts: Iterable[object]) -> str:
    """One title for the levels of a header, such as `sales q0.1` or `sales 0.8 lower`."""
    texts = [text for part in parts if (text := str(part).strip()) and not text.startswith("Unnamed: ")]
    if len(texts) > 1 and re.fullmatch(r"0[.,]\d+", texts[-1]):
        texts[-1] = f"q{texts[-1]}"
    return " ".join(texts)


def time_headers(section: TableSection) -> set[str]:
    """The folded headers of which a table has one, if it has times."""
    return {fold(str(section.columns[role])) for role in ("time", "year") if role in section.columns} or set(TIME_NAMES)


def _header_row(head: Sequence[Sequence[str]], section: TableSection) -> int:
    """The first row that is about as full as those below it; of such rows, one that names the time."""
    filled = [sum(map(bool, map(str.strip, row))) for row in head]
    usual = Counter(count for count in filled if count > 1).most_common(1)
    least = max(2, (usual[0][0] + 1) // 2) if usual else 1
    full = [index for index, count in enumerate(filled) if count >= least and not head[index][0].startswith("# ")]
    wanted = time_headers(section)
    widest = max((filled[index] for index in full), default=0)
    for index in full:
        if filled[index] >= min(widest, 3) and wanted & {fold(cell) for cell in head[index][:1000]}:
            return index
    return next((index for index in full if filled[index] >= usual[0][0] - 1), 0) if usual else [*full, 0][0]


def from_rows(name: str, rows: Sequence[Sequence[str]], numbers: Sequence[int], section: TableSection) -> Table:
    """The table in rows of text, the first of which is its header. Short rows end in empty cells."""
    width = max(map(len, rows))
    padded = [row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows]
    cells = [pa.chunked_array([pa.array(column[1:], pa.string())]) for column in zip(*padded, strict=True)]
    return from_columns(name, padded[0], cells, np.array(numbers[1:], dtype=np.int64), section)


def from_columns(
    name: str, header: Sequence[str], cells: Sequence[pa.ChunkedArray], rows: Ints, section: TableSection
) -> Table:
    """The table without its blank rows and columns, repeats of its header, and notes at its foot."""
    require_within(len(header), MAX_COLUMNS, name, "columns", "Give the table in long form.")
    columns: dict[str, pa.ChunkedArray] = {}
    for index, (title, column) in enumerate(zip(header, cells, strict=True)):
        title = " ".join(tidy(title).split())
        column = _plain(column)
        if _UNNAMED.fullmatch(title):
            if _holding(column, [""]).all():
                continue
            if columns.keys() - {ROW_NAMES}:
                warn(f"{name}: column {index + 1} has values but no header, and is ignored.")
                continue
            title = ROW_NAMES
        elif title in columns and not columns[title].equals(column):
            raise InputError(f'{name} has two columns named "{title}". Rename or remove one.')
        columns[title] = column
    named = {title: column for title, column in columns.items() if title != ROW_NAMES}
    if not named:
        raise InputError(f"{name} is empty. It needs a header and at least one row.")
    table, (title, column) = Table(name, columns, rows, section), next(iter(named.items()))
    if _holding(column, ["", title]).any():  # most tables are cleared by this one column
        blank = _matching(list(columns.values()), [""] * len(columns), len(rows))
        table = table.take(~blank & ~_matching(list(named.values()), list(named), len(rows)))
    return _without_notes(table)


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column in a type that Arrow's functions take: without a dictionary, and without Polars' string views."""
    if pa.types.is_dictionary(column.type):
        values = [_plain(pa.chunked_array([chunk.dictionary])).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array([chunk for part in values for chunk in part.chunks] or [pa.array([], pa.string())])
    return pc.cast(column, pa.string()) if column.type in (pa.null(), pa.string_view()) else column


def _holding(column: pa.ChunkedArray, texts: Sequence[str]) -> Bools:
    """The cells that hold one of these texts. A gap holds the empty one."""
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return np.asarray(pc.is_null(column, nan_is_null=True).to_numpy() & ("" in texts))
    trimmed = pc.utf8_trim_whitespace(column.fill_null("") if column.null_count else column)
    return np.asarray(reduce(pc.or_, (pc.equal(trimmed, text) for text in texts)).to_numpy())


def _matching(cells: Sequence[pa.ChunkedArray], texts: Sequence[str], length: int) -> Bools:
    """The rows whose cells hold these texts."""
    match = np.ones(length, dtype=bool)
    for column, text in zip(cells, texts, strict=True):
        match &= _holding(column, [text])
        if not match.any():
            break
    return match


def is_note(cells: Sequence[str]) -> bool:
    """Whether a row is a remark: nothing but some words, in its first cell that is filled."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return len(filled) == 1 and bool(
        re.match(r"#|```|\W*[^\W\d]{2,}\W+[^\W\d]{2,}|\W*[^\W\d]{4,}:|\(\d+ rows?\)", filled[0])
    )


def _without_notes(table: Table) -> Table:
    end = len(table)
    while end and len(table.columns) > 1 and is_note([table.cell(column, end - 1) for column in table.columns]):
        end -= 1
    if end < len(table):
        warn(f"{table.location(end)}: taken for a note below the table, and ignored with any rows after it.")
        return replace(table, columns={k: v[:end] for k, v in table.columns.items()}, rows=table.rows[:end])
    return table
