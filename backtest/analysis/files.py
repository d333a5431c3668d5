"""Writes a table that comes in parts as CSV or Parquet. A file appears whole or not at all."""

import gzip
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import pandas as pd

from backtest.analysis.formats import write_csv
from backtest.errors import BacktestError, InputError

_ENDINGS = (".csv", ".csv.gz", ".parquet")


def write_csv_parts(parts: Iterable[pd.DataFrame], file: TextIO) -> int:
    """Write the parts under one header, and count their rows."""
    rows = 0
    for place, part in enumerate(parts):
        write_csv(part, file, header=place == 0)
        rows += len(part)
    return rows


def write_file(parts: Iterable[pd.DataFrame], path: Path) -> int:
    """Write the parts in the format that the file's name ends in, and count their rows."""
    name = path.name.lower()
    if not name.endswith(_ENDINGS):
        raise InputError(f"{path}: the name gives no format. End it in {', '.join(_ENDINGS[:-1])} or {_ENDINGS[-1]}.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} exists and is not a file. Choose another --out.")
    draft = path.with_name(f".{os.getpid()}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another --out.") from None
    try:
        if name.endswith(".parquet"):
            rows = _write_parquet(parts, draft)
        else:
            with (gzip.open if name.endswith(".gz") else open)(draft, "wt", encoding="utf-8", newline="") as file:
                rows = write_csv_parts(parts, file)
        draft.replace(path)
    except OSError as error:
        raise BacktestError(f"{path} could not be written: {error.strerror or error}.") from error
    finally:
        draft.unlink(missing_ok=True)
    return rows


def _write_parquet(parts: Iterable[pd.DataFrame], path: Path) -> int:
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows, writer = 0, None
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
