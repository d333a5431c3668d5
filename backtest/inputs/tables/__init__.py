"""Files and objects of every format, read into one kind of table."""

from backtest.inputs.tables.files import Source, list_sources
from backtest.inputs.tables.formats import load_table, read_table
from backtest.inputs.tables.table import Table, fold

__all__ = ["Source", "Table", "fold", "list_sources", "load_table", "read_table"]
