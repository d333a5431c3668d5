"""Finds the table in a grid of text: its header, and which rows and columns are only decoration."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from statistics import mode

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Ints
from backtest.errors import InputError, warn
from backtest.inputs import limits
from backtest.inputs.readers.table import ROW_NAMES, TIME_NAMES, Table, fold, tidy
from backtest.study.sources import TableSection

HEAD = 60  # the header is looked for in this many rows
_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.\d+|__index_level_\d+__", re.IGNORECASE)


@contextmanager
def library_errors(name: str, kind: str, remedy: str = "Write it again.") -> Iterator[None]:
    """Refuse a source that its format's library cannot read. Such libraries raise errors of many classes."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as {kind}: {str(error).rstrip('.') or repr(error)}. {remedy}"
        ) from None


def find_header(head: Sequence[Sequence[str]], section: TableSection) -> tuple[list[str], int]:
    """The columns' titles, and the last row that they take up."""
    top = _header_row(head, section)
    whole = head[top] and head[top][-1].strip() and set(TIME_NAMES) & set(map(fold, head[top][:1000]))
    for start in range(top if whole else 0, top + 1):  # above a whole header, any row is a title
        stacked = _stacked_header(head, start)
        if stacked:
            return stacked
    return list(head[top]), top


def _stacked_header(head: Sequence[Sequence[str]], start: int) -> tuple[list[str], int] | None:
    """A header of several rows, in which a title spans columns: by repeats, as pandas writes it, or by merged cells."""
    cells = np.array([[cell.strip() for cell in column] for column in _by_column(head[start : start + 5])], object).T
    filled = cells != ""
    if len(cells) < 3:
        return None
    continues = filled[1, 1:] & (~filled[0, 1:] | (cells[0, 1:] == cells[0, :-1]))  # the title of the column before
    spanning = np.flatnonzero(continues & np.logical_or.accumulate(filled[0, :-1]))
    if not len(spanning) or not filled[0, spanning[0]] or not filled[-1, : spanning[0]].any():
        return None
    lead = spanning[0]  # the columns before the first title that spans
    first = filled[-1].argmax()  # the first column of the body
    # pandas gives the names of the index a row of their own.
    naming = 2 + np.flatnonzero(filled[2:, :lead].any(axis=1) & ~filled[2:, lead:].any(axis=1))
    has_names = len(naming) > 0 and not re.match(r"\d", cells[naming[0], first])
    depth = naming[0] if has_names else 1 + filled[1:, first].argmax()
    if depth < 2:
        return None
    for at in range(lead + 1, cells.shape[1]):
        merged = np.flatnonzero(~filled[:depth, at] & filled[depth - 1, at])
        cells[merged, at] = cells[merged, at - 1]
    names = list(cells[depth, :lead]) if has_names else []
    titles = map(joined_title, cells[:depth].T)
    return [name or title for name, title in zip_longest(names, titles)], int(start + depth - 1 + has_names)


def joined_title(parts: Iterable[object]) -> str:
    """One title for the levels of a header, such as `sales q0.1` or `sales 0.8 lower`."""
    texts = [text for text in map(str.strip, map(str, parts)) if text and not text.startswith("Unnamed: ")]
    if len(texts) > 1 and re.fullmatch(r"0[.,]\d+", texts[-1]):
        texts[-1] = f"q{texts[-1]}"
    return " ".join(texts)


def time_headers(section: TableSection) -> set[str]:
    """The folded headers of which a table has one, if it has times."""
    return {fold(str(section.columns[role])) for role in ("time", "year") if role in section.columns} or set(TIME_NAMES)


def _header_row(head: Sequence[Sequence[str]], section: TableSection) -> int:
    """The first row that is about as full as those below it; of such rows, one that names the time."""
    filled = [sum(map(bool, map(str.strip, row))) for row in head]
    usual = mode([count for count in filled if count > 1] or [1])
    least = min(usual, max(2, (usual + 1) // 2))
    full = [index for index, count in enumerate(filled) if count >= least and not head[index][0].startswith("# ")]
    wanted = time_headers(section)
    widest = max((filled[index] for index in full), default=0)
    for index in full:
        if filled[index] >= min(widest, 3) and wanted.intersection(map(fold, head[index][:1000])):
            return index
    return next((index for index in full if filled[index] >= usual - 1), 0)


def _by_column(rows: Sequence[Sequence[str]]) -> Iterator[tuple[str, ...]]:
    """The cells of each column. Short rows end in empty cells."""
    return zip_longest(*rows, fillvalue="")


def from_rows(name: str, header: Sequence[str], body: Mapping[int, Sequence[str]], section: TableSection) -> Table:
    """The table in some rows of text, which are given by their numbers."""
    columns = list(_by_column([header, *body.values()]))
    cells = pa.table([pa.array(column[1:], pa.string()) for column in columns], [column[0] for column in columns])
    return from_arrow(name, cells, section, np.array(list(body), dtype=np.int64))


def from_arrow(name: str, cells: pa.Table, section: TableSection, rows: Ints | None = None) -> Table:
    """The table without its blank rows and columns, repeats of its header, and notes at its foot."""
    limits.require_within(cells.num_columns, limits.MAX_COLUMNS, name, "columns", "Give the table in long form.")
    limits.require_within(len(cells), limits.MAX_ROWS, name, "rows", limits.IN_PIECES)
    columns = _titled_columns(name, cells)
    titles = {title: title for title in columns if title != ROW_NAMES}
    if not titles:
        raise InputError(f"{name} is empty. It needs a header and at least one row.")
    table = Table(name, columns, np.arange(len(cells)) + 1 if rows is None else rows, section)
    return _without_notes(table.take(~_matching(table, dict.fromkeys(columns, "")) & ~_matching(table, titles)))


def _titled_columns(name: str, cells: pa.Table) -> dict[str, pa.ChunkedArray]:
    columns: dict[str, pa.ChunkedArray] = {}
    for index, (header, column) in enumerate(zip(cells.column_names, map(_plain, cells.columns), strict=True)):
        title = " ".join(tidy(header).split())
        if _UNNAMED.fullmatch(title):
            if _holding(column, "").all():
                continue
            if columns.keys() - {ROW_NAMES}:
                warn(f"{name}: column {index + 1} has values but no header, and is ignored.")
                continue
            title = ROW_NAMES
        elif title in columns and not columns[title].equals(column):
            raise InputError(f'{name} has two columns named "{title}". Rename or remove one.')
        columns[title] = column
    return columns


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column in a type that Arrow's functions take: without a dictionary, and without Polars' string views."""
    if pa.types.is_dictionary(column.type):
        values = [_plain(pa.chunked_array([chunk.dictionary])).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array([chunk for part in values for chunk in part.chunks] or [pa.array([], pa.string())])
    return pc.cast(column, pa.string()) if column.type in (pa.null(), pa.string_view()) else column


def _holding(column: pa.ChunkedArray, text: str) -> Bools:
    """The cells that hold a text. A gap holds the empty one."""
    if column.type in (pa.string(), pa.large_string()):
        return np.asarray(pc.equal(pc.utf8_trim_whitespace(column), text).fill_null(not text))
    return np.asarray(pc.and_(pc.is_null(column, nan_is_null=True), not text))


def _matching(table: Table, texts: dict[str, str]) -> Bools:
    """The rows whose cells hold these texts, which are given by column."""
    match = np.ones(len(table), dtype=bool)
    for column, text in texts.items():
        match &= _holding(table.columns[column], text)
        if not match.any():  # in most tables, after the first column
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
    return table.take(np.arange(len(table)) < end)
