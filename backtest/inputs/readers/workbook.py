"""Reads one sheet of an xlsx workbook."""

import datetime as dt
import io
import re
import warnings
import zipfile
from dataclasses import replace
from itertools import chain, zip_longest
from typing import Any

import openpyxl

from backtest.errors import InputError, join_names, suggest
from backtest.inputs import limits
from backtest.inputs.readers.grid import HEAD, find_header, from_rows, library_errors, time_headers
from backtest.inputs.readers.numbers import likely_decimal
from backtest.inputs.readers.table import Table, fold
from backtest.study.sources import TableSection

_Rows = dict[int, list[str]]  # by their numbers
_UNCALCULATED = re.compile(rb"</f>(</c>|<v></v>|<v ?/>)")  # a formula without a value


def read_workbook(name: str, raw: bytes, section: TableSection) -> Table:
    """The table on the study's sheet, or else on the one that has a time column."""
    with library_errors(name, "an xlsx workbook", "Save it again, or as CSV."), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        archive = zipfile.ZipFile(io.BytesIO(raw))
        size = sum(member.file_size for member in archive.infolist())
        limits.require_within(size, limits.MAX_WORKBOOK_BYTES, name, "bytes unpacked", "Save it as CSV or Parquet.")
        sheet = _sheet(name, openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True), section)
        typed = sheet.iter_rows(max_row=HEAD, values_only=True)
        mark = section.decimal or likely_decimal(cell for row in typed for cell in row if isinstance(cell, str))
        rows = _rows(sheet, mark=mark)
        if any(_UNCALCULATED.search(archive.read(member)) for member in archive.namelist() if "worksheets/" in member):
            _require_values(name, rows, _rows(openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[sheet.title]))
    if not rows:
        raise InputError(f'{name}: the sheet "{sheet.title}" is empty. Name another with sheet = "NAME".')
    header, top = find_header(list(rows.values())[:HEAD], section)
    body = dict(list(rows.items())[top + 1 :])
    return replace(from_rows(name, header, body, section), likely_decimal=mark)


def _sheet(name: str, book: Any, section: TableSection) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    wanted = section.sheet
    if isinstance(wanted, int) and 1 <= wanted <= len(sheets):
        return book.worksheets[wanted - 1]
    title = _likeliest_sheet(name, sheets, section) if wanted is None else str(wanted)
    if title not in sheets:
        raise InputError(f'{name} has no sheet "{title}". {suggest(title, sheets)}')
    return sheets[title]


def _likeliest_sheet(name: str, sheets: dict[str, Any], section: TableSection) -> str:
    """The one sheet that has a time column, visible if any is; or else the first that is not empty."""
    heads = {title: set(map(fold, chain(*_rows(sheet, HEAD).values()))) for title, sheet in sheets.items()}
    tables = [title for title in sheets if heads[title] & time_headers(section)]
    tables = [title for title in tables if sheets[title].sheet_state == "visible"] or tables
    if len(tables) > 1:
        raise InputError(f'{name} has tables on several sheets: {join_names(tables)}. Choose one with sheet = "NAME".')
    return [*tables, *filter(heads.get, sheets), *sheets][0]


def _rows(sheet: Any, most: int | None = None, mark: str | None = None) -> _Rows:
    """The rows that are not blank, as text. Numbers get the decimal mark of those that the sheet holds as text."""
    sheet.reset_dimensions()  # some programs record them wrongly, and rows would be lost
    rows = ([_text(cell, mark) for cell in row] for row in sheet.iter_rows(max_row=most, values_only=True))
    return {number: row for number, row in enumerate(rows, 1) if any(row)}


def _require_values(name: str, values: _Rows, formulas: _Rows) -> None:
    """A formula that was never calculated would pass for a gap."""
    for number, row in formulas.items():
        for formula, value in zip_longest(row, values.get(number, ()), fillvalue=""):
            if formula.startswith("=") and not value and '""' not in formula:
                raise InputError(
                    f"{name}, row {number}: the formula {formula[:60]} has no saved value. "
                    "Open the workbook in a spreadsheet program and save it."
                )


def _text(cell: Any, mark: str | None) -> str:
    if isinstance(cell, dt.datetime):  # a fraction of a day does not hold whole seconds exactly
        return (cell + dt.timedelta(milliseconds=500)).isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    if isinstance(cell, float):
        return f"{cell:.17e}".replace(".", ",") if mark == "," else str(cell)
    return "" if cell is None else str(cell).strip()
