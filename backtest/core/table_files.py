"""Writes tables for programs to read: CSV in which no name is a spreadsheet's formula, and Parquet."""

import gzip
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from backtest.core.files import replacing
from backtest.errors import InputError

_ROWS_AT_ONCE = 20_000
_ENDINGS = (".csv", ".csv.gz", ".parquet")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_QUOTED = re.compile(r'[",;\t\r\n]')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def safe_csv(frame: pd.DataFrame) -> str:
    """A frame as CSV in which no text is taken for a formula by a spreadsheet.

    >>> safe_csv(pd.DataFrame({"expert": ["@risk"], "horizon": ["-1"], "weight": [0.25]}))
    "expert,horizon,weight\\n'@risk,-1,0.25\\n"
    """
    file = io.StringIO()
    write_csv(frame, file)
    return file.getvalue()


def write_csv(frame: pd.DataFrame, file: TextIO, header: bool = True) -> None:
    """Write spreadsheet-safe CSV at full precision, with blanks for gaps."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if header:
        file.write(",".join(_csv_cell(name) for name in frame.columns) + "\n")
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        part = frame.iloc[first : first + _ROWS_AT_ONCE]
        texts = [_csv_cells(column) for _, column in part.items()]
        lines = pc.binary_join_element_wise(*texts, pa.scalar(","), null_handling="replace")
        file.write("\n".join(lines.to_pylist()) + "\n")


def write_csv_parts(parts: Iterable[pd.DataFrame], file: TextIO) -> int:
    """Write the parts under one header, and count their rows."""
    rows = 0
    for index, part in enumerate(parts):
        write_csv(part, file, header=index == 0)
        rows += len(part)
    return rows


def write_file(parts: Iterable[pd.DataFrame], path: Path, force: bool = False) -> int:
    """Write the parts in the format that the file's name ends in, and count their rows."""
    name = path.name.lower()
    if not name.endswith(_ENDINGS):
        raise InputError(f"{path}: the name gives no format. End it in {', '.join(_ENDINGS[:-1])} or {_ENDINGS[-1]}.")
    with replacing(path, force=force) as temporary:
        if name.endswith(".parquet"):
            return _write_parquet(parts, temporary)
        with (gzip.open if name.endswith(".gz") else open)(temporary, "wt", encoding="utf-8", newline="") as file:
            return write_csv_parts(parts, file)


def _write_parquet(parts: Iterable[pd.DataFrame], path: Path) -> int:
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows = 0
    writer = None
    try:
        for part in parts:
            table = pa.Table.from_pandas(part, preserve_index=False)
            # Plain columns, so that readers get text and not a dictionary of every label in the store.
            table = table.cast(
                pa.schema((field.name, getattr(field.type, "value_type", field.type)) for field in table.schema)
            )
            writer = writer or pq.ParquetWriter(path, table.schema)
            writer.write_table(table)
            rows += len(part)
    finally:
        if writer:
            writer.close()
    return rows


def _csv_cells(column: pd.Series) -> Any:
    """A column as Arrow text, with null for a gap. Arrow gives a float's shortest spelling that reads back exactly."""
    import pyarrow as pa

    if column.dtype == "float64":
        return pa.array(column.to_numpy(), from_pandas=True).cast(pa.string())
    codes, values = pd.factorize(column)
    return pa.array(map(_csv_cell, values.tolist()), pa.string()).take(pa.array(codes, mask=codes < 0))


def _csv_cell(value: Any) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    text = str(value)
    if _FORMULA.match(text) and not isinstance(value, float) and not _NUMBER.fullmatch(text):
        text = "'" + text  # a spreadsheet would run it
    # Some spreadsheets split at a semicolon or tab, and would run a formula that follows one.
    return '"' + text.replace('"', '""') + '"' if _QUOTED.search(text) else text
