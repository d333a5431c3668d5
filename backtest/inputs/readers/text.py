"""Reads delimited text in any usual encoding and dialect."""

import csv
import io
import re
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from backtest.errors import InputError, pluralise, warn
from backtest.inputs.limits import MAX_COLUMNS, require_within
from backtest.inputs.readers.grid import HEAD, find_header, from_arrow, from_rows, is_note
from backtest.inputs.readers.numbers import likely_decimal
from backtest.inputs.readers.table import Table
from backtest.study.document import to_text
from backtest.study.sources import TableSection

_DELIMITERS = (",", ";", "\t", "|")
_SAMPLE = 30  # lines


def read_text(name: str, raw: bytes, section: TableSection) -> Table:
    """The table in a CSV or TSV file. Every cell stays text."""
    raw = _decode(name, raw, section.encoding).rstrip("\x1a").encode()
    with io.TextIOWrapper(io.BytesIO(raw), "utf-8", newline="") as stream:
        lines = list(islice(stream, HEAD))
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty. It needs a header and at least one row.")
    try:
        delimiter = section.delimiter or _delimiter(lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        head, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
        header, top = find_header(head, section)
        require_within(len(header), MAX_COLUMNS, name, "columns", "Give the table in long form.")
        start = len("".join(lines[: ends[top]]).encode())
        table = _regular(name, raw, start, header, ends[top], delimiter, section)
        if table is None:
            table = _irregular(name, raw, header, top, delimiter, section)
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as a table: {error}. Look for a quotation mark left open.") from None
    cells = chain.from_iterable(row[:200] for row in head[top + 1 :])
    return replace(table, likely_decimal=likely_decimal(cells) or ("?" if delimiter == ";" else None))


def _decode(name: str, raw: bytes, encoding: str | None) -> str:
    text = raw.decode(encoding, "replace").removeprefix("\ufeff") if encoding else to_text(raw)
    if re.search("[\0-\x08]", text[:20]) or (encoding and "\ufffd" in text):
        raise InputError(
            f"{name} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}, nor of a format that is read. "
            "Set encoding, or save it as CSV, Parquet or xlsx."
        )
    return text


def _delimiter(lines: list[str]) -> str:
    """Spaces are not offered to the detector, which finds them in titles. They part the cells if nothing else does."""
    from clevercsv import Detector

    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\r\n"), re.IGNORECASE)  # Excel's way to state it
    if declared:
        return declared[1]
    sample = [line.replace("\0", "") for line in lines if not line.startswith("# ")][:_SAMPLE]
    dialect = Detector().detect("".join(sample), delimiters=_DELIMITERS)
    return getattr(dialect, "delimiter", ",") or " "


def _regular(
    name: str, raw: bytes, start: int, header: list[str], line: int, delimiter: str, section: TableSection
) -> Table | None:
    """The table, if Arrow's fast reader can be trusted with it: every row as wide as the header, quotes in order."""
    quotes = np.count_nonzero(np.frombuffer(raw, np.uint8) == ord('"'))  # several times as fast as `count`
    if delimiter == " " or quotes % 2 or (quotes and b" " in raw and f'{delimiter} "'.encode() in raw):
        return None
    names = [str(index) for index in range(len(header))]
    try:
        cells = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(raw)[start:]),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=bool(quotes)),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return from_arrow(name, cells.rename_columns(header), section, np.arange(len(cells)) + line + 1)


def _has_row_names(header: list[str], body: list[list[str]]) -> bool:
    """R's write.table gives its row names no header."""
    names = [row[0] for row in body]
    counted = names == [str(number) for number in range(1, len(body) + 1)]
    return all(len(row) == len(header) + 1 for row in body) and counted and any(row[-1].strip() for row in body)


def _irregular(name: str, raw: bytes, header: list[str], top: int, delimiter: str, section: TableSection) -> Table:
    """The table, read row by row."""
    body = _body(name, raw, len(header), top, delimiter)
    if _has_row_names(header, list(body.values())):
        header = ["", *header]
    width = max((index + 1 for index, cell in enumerate(header) if cell.strip()), default=0)
    for number, row in body.items():
        if any(map(str.strip, row[width:])):
            raise InputError(
                f"{name}, row {number} has {len(row)} cells, but the header has {width}. "
                f'Put quotation marks around any cell that holds "{delimiter}".'
            )
        if len(row) < width and not is_note(row):
            raise InputError(
                f"{name}, row {number} has {pluralise(len(row), 'cell')}, but the header has {width}, so it is unclear "
                f'which are missing. Write "{delimiter}" for every cell, also an empty one.'
            )
    return from_rows(name, header, body, section)


def _body(name: str, raw: bytes, width: int, top: int, delimiter: str) -> dict[int, list[str]]:
    """The rows below the header, by the lines on which they begin, without blank ones and comments."""
    reader = csv.reader(io.StringIO(raw.decode(), newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    comments = []
    line = 1
    for index, row in enumerate(reader):
        if index >= top and reader.line_num > line and delimiter in row[-1] and raw.count(b'"') % 2:
            raise InputError(f"{name}, row {line}: a quotation mark is left open. Close or remove it.")
        if index > top and any(map(str.strip, row)):
            # A row as wide as the header is data, even if it begins with a label such as "# of cases".
            if row[0].startswith("# ") and len(row) != width:
                comments.append(line)
            else:
                rows[line] = row
        line = reader.line_num + 1
    if comments:
        warn(f"{name}: ignored {pluralise(len(comments), 'line')} of comment (first: row {comments[0]}).")
    return rows
