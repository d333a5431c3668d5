"""The largest inputs that are read, and the refusal of larger ones."""

from backtest.errors import InputError

MAX_FILES = 200_000
MAX_FILE_BYTES = 2_000_000_000  # unpacked
MAX_WORKBOOK_BYTES = 500_000_000  # unpacked; also for R files, which are parsed in Python too
MAX_TOTAL_BYTES = 10_000_000_000
MAX_ROWS = 100_000_000  # in all the files of one section
MAX_ROWS_IN_PIECES = 2_000_000_000  # of forecasts that the workers read
IN_PIECES = "Give the forecasts to `run` as Parquet, which workers read in pieces, or split the study."
MAX_COLUMNS = 100_000
MAX_CELLS = 200_000_000  # targets × times × experts, or × variables
MAX_FORMULA = 200  # characters


def require_within(count: int, limit: int, where: str, unit: str, remedy: str) -> None:
    """Refuse a count past its limit."""
    if count > limit:
        raise InputError(f"{where} has {count:,} {unit}, and the limit is {limit:,}. {remedy}")
