"""Reads Parquet: a file, a folder of them as one table, or a few of their row groups."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from backtest.inputs import limits
from backtest.inputs.readers.grid import from_arrow, library_errors
from backtest.inputs.readers.objects import from_object
from backtest.inputs.readers.table import Table
from backtest.study.sources import TableSection

if TYPE_CHECKING:
    from pyarrow.dataset import Dataset


def is_parquet(path: object) -> bool:
    """Whether a path is named as a Parquet file, or is a folder of such files and no hub."""
    if not isinstance(path, Path):
        return False
    if path.is_dir():
        return any(path.rglob("*.parquet")) and not (path / "hub-config").exists()
    return path.suffix == ".parquet" and path.is_file()


def open_parquet(name: str, path: Path) -> "Dataset":
    """A file or a folder, with the columns of all its files, and those in names of folders such as `store=12`."""
    import pyarrow.dataset as ds

    with library_errors(name, "Parquet"):
        found = ds.dataset(path, format="parquet", partitioning="hive" if path.is_dir() else None)
        schemas = [found.schema, *(file.physical_schema for file in found.get_fragments())]
        return found.replace_schema(pa.unify_schemas(schemas, promote_options="permissive"))


def in_pieces(dataset: "Dataset", size: int) -> Iterator["Dataset"]:
    """Consecutive row groups, about `size` rows at a time."""
    import pyarrow.dataset as ds

    groups = [group for file in dataset.get_fragments() for group in file.split_by_row_group()]
    piece = np.cumsum([0, *(group.row_groups[0].num_rows for group in groups)])[:-1] // size
    for number in np.unique(piece):
        own = [groups[index] for index in np.flatnonzero(piece == number)]
        yield ds.FileSystemDataset(own, dataset.schema, dataset.format, dataset.filesystem)


def read_parquet(name: str, source: "bytes | Dataset", section: TableSection) -> Table:
    """The table in a file's contents, or in what `open_parquet` or `in_pieces` gave."""
    import pyarrow.parquet as pq

    with library_errors(name, "Parquet"):
        if isinstance(source, bytes):
            file = pq.ParquetFile(pa.BufferReader(source))
            rows = file.metadata.num_rows
            read = file.read
        else:
            rows = source.count_rows()
            read = source.to_table
        limits.require_within(rows, limits.MAX_ROWS, name, "rows", limits.IN_PIECES)
        cells = read(use_threads=False)
    written_by_pandas = (cells.schema.metadata or {}).get(b"pandas")
    has_index = any(title.startswith(("__index_level_", "('")) for title in cells.column_names)
    if written_by_pandas and (has_index or b"period[" in written_by_pandas):
        return from_object(name, cells.to_pandas(), section)  # it alone restores an index, or periods
    return from_arrow(name, cells, section)
