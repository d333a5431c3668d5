"""Reads one sheet of an xlsx workbook."""

import datetime as dt
import io
import warnings
import zipfile
from dataclasses import replace
from typing import Any

import openpyxl

from backtest.errors import InputError, join_names, suggest
from backtest.inputs import limits
from backtest.inputs.readers.grid import HEAD, find_header, from_rows, time_headers
from backtest.inputs.readers.table import Table, fold, likely_decimal
from backtest.study.sources import TableSection

_Rows = list[tuple[int, list[str]]]


def read_workbook(name: str, raw: bytes, section: TableSection) -> Table:
    """The table on the study's sheet, or else on the one that has a time column."""
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        limits.require_within(size, limits.MAX_WORKBOOK_BYTES, name, "bytes unpacked", "Save it as CSV or Parquet.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheet = _sheet(name, book, section)
            typed = sheet.iter_rows(max_row=HEAD, values_only=True)
            mark = section.decimal or likely_decimal(cell for row in typed for cell in row if isinstance(cell, str))
            rows = _rows(sheet, mark=mark or ".")
            _require_values(name, raw, sheet.title, rows)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{name} is not a readable xlsx workbook: {error}. Save it again, or as CSV.") from None
    rows = [(number, row) for number, row in rows if any(row)]
    if not rows:
        raise InputError(f'{name}: the sheet "{sheet.title}" is empty. Name another with sheet = "NAME".')
    header, top = find_header([row for _, row in rows[:HEAD]], section)
    numbers, cells = zip(*rows[top:], strict=True)
    return replace(from_rows(name, [header, *cells[1:]], numbers, section), likely_decimal=mark)


def _sheet(name: str, book: Any, section: TableSection) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if (wanted := section.sheet) is not None:
        if isinstance(wanted, int) and 1 <= wanted <= len(sheets):
            return book.worksheets[wanted - 1]
        if str(wanted) not in sheets:
            raise InputError(f'{name} has no sheet "{wanted}". {suggest(str(wanted), sheets)}')
        return sheets[str(wanted)]
    times = time_headers(section)
    heads = {title: [row for _, row in _rows(sheet, HEAD) if any(row)] for title, sheet in sheets.items()}
    tables = [title for title, head in heads.items() if any(times & set(map(fold, row)) for row in head)]
    tables = [title for title in tables if sheets[title].sheet_state == "visible"] or tables
    if len(tables) > 1:
        raise InputError(f'{name} has tables on several sheets: {join_names(tables)}. Choose one with sheet = "NAME".')
    return sheets[[*tables, *(title for title, head in heads.items() if head), *sheets][0]]


def _rows(sheet: Any, most: int | None = None, mark: str = ".") -> _Rows:
    """Numbers are written with the decimal mark of those that the sheet holds as text."""
    sheet.reset_dimensions()  # some programs record them wrongly, and rows would be lost
    rows = sheet.iter_rows(max_row=most, values_only=True)
    return [(number, [_text(cell, mark) for cell in row]) for number, row in enumerate(rows, 1)]


def _require_values(name: str, raw: bytes, title: str, rows: _Rows) -> None:
    """A formula that was never calculated would pass for a gap."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    sheets = (archive.read(member) for member in archive.namelist() if "worksheets/" in member)
    if not any(mark in sheet for sheet in sheets for mark in (b"</f></c>", b"</f><v></v>", b"</f><v/>", b"</f><v />")):
        return
    written = _rows(openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[title])
    for (number, values), (_, formulas) in zip(rows, written, strict=True):
        for value, formula in zip(values, formulas, strict=False):
            if formula.startswith("=") and not value and '""' not in formula:
                raise InputError(
                    f"{name}, row {number}: the formula {formula[:60]} has no saved value. "
                    "Open the workbook in a spreadsheet program and save it."
                )


def _text(cell: Any, mark: str) -> str:
    if isinstance(cell, dt.datetime):  # a fraction of a day does not hold whole seconds exactly
        return (cell + dt.timedelta(milliseconds=500)).isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    if isinstance(cell, float):
        return f"{cell:.17e}".replace(".", ",") if mark == "," else str(cell)
    return "" if cell is None else str(cell).strip()
