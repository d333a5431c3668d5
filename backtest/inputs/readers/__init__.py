"""Files and objects of every format, read into one kind of table."""

from backtest.inputs.readers.conventions import with_conventions
from backtest.inputs.readers.files import Source, is_litter, list_sources, load_table, read_table, require_small, shown
from backtest.inputs.readers.numbers import GAPS
from backtest.inputs.readers.table import HORIZON_NAMES, ROW_NAMES, TIME_NAMES, Table, fold, named_columns

__all__ = [
    "GAPS",
    "HORIZON_NAMES",
    "ROW_NAMES",
    "TIME_NAMES",
    "Source",
    "Table",
    "fold",
    "is_litter",
    "list_sources",
    "load_table",
    "named_columns",
    "read_table",
    "require_small",
    "shown",
    "with_conventions",
]
