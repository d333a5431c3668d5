"""Files and objects of every format, read into one kind of table."""

from backtest.inputs.readers.files import Source, list_sources
from backtest.inputs.readers.formats import load_table, read_table
from backtest.inputs.readers.table import Table, fold

__all__ = ["Source", "Table", "fold", "list_sources", "load_table", "read_table"]
