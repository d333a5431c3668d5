"""Writes a table that comes in parts as CSV or Parquet."""

import gzip
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import pandas as pd

from backtest.analysis.formats import write_csv
from backtest.core.files import replacing
from backtest.errors import InputError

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
    with replacing(path) as draft:
        if name.endswith(".parquet"):
            return _write_parquet(parts, draft)
        with (gzip.open if name.endswith(".gz") else open)(draft, "wt", encoding="utf-8", newline="") as file:
            return write_csv_parts(parts, file)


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
