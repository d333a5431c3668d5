"""Reads data frames, matrices and time series from R's .rds and .RData files."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import rdata

from backtest.core.times import format_times
from backtest.core.times.ticks import from_months
from backtest.errors import InputError, join_names, suggest
from backtest.inputs import limits
from backtest.inputs.readers.objects import from_object
from backtest.inputs.readers.table import Table
from backtest.study.sources import TableSection


def read_r(name: str, raw: bytes, section: TableSection) -> Table:
    """The file's one table, or the one that `object` names. Nothing in the file is run."""
    limits.require_within(len(raw), limits.MAX_WORKBOOK_BYTES, name, "bytes unpacked", "Save it as CSV or Parquet.")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "ts": _series, "Date": _dates, "POSIXct": _instants}
    classes |= {"yearqtr": lambda years, _: _periods(years, 4), "yearmon": lambda years, _: _periods(years, 12)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes such as tibble, which fall back on data.frame
            parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
            found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except Exception as error:  # rdata raises many kinds
        raise InputError(f"{name} cannot be read as an R file: {error!r}. Save the table with write.csv.") from None
    objects = found if isinstance(found, dict) else {section.object or "": found}
    tables = {str(key): frame for key, value in objects.items() if (frame := _frame(value)) is not None}
    if not tables:
        raise InputError(f"{name} holds no data frame, matrix with column names or ts. Save one.")
    if section.object is None and len(tables) > 1:
        raise InputError(f'{name} holds several tables: {join_names(tables)}. Choose one with object = "NAME".')
    chosen = section.object or next(iter(tables))
    if chosen not in tables:
        raise InputError(f'{name} holds no table "{chosen}". {suggest(chosen, tables)}')
    return from_object(name, tables[chosen], section)


def _frame(value: Any) -> pd.DataFrame | None:
    if hasattr(value, "dims") and value.ndim == 2 and value.dims[1] in value.coords:
        return value.to_pandas().rename_axis(index=None, columns=None)
    return value if isinstance(value, pd.DataFrame) else None


def _series(values: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    frame = _frame(values)
    if frame is None:
        frame = pd.DataFrame(_floats(values))
        frame.columns = ["value"] if frame.shape[1] == 1 else [f"Series {index + 1}" for index in frame.columns]
    start, _, frequency = (float(number) for number in attributes["tsp"])
    years = start + np.arange(len(frame)) / frequency
    if frequency in (4, 12) and start >= 1000:
        times: Any = _periods(years, int(frequency))
    else:  # years, or periods counted from 1
        times = np.arange(len(frame)) + (round(start) if frequency == 1 else 1)
    return frame.set_axis(pd.Index(times, name="time"))


def _periods(years: Any, frequency: int) -> Any:
    months = np.rint((_floats(years) - 1970) * 12).astype(np.int64)
    return np.array(format_times(from_months(months), "quarter" if frequency == 4 else "month"), dtype=object)


def _dates(days: Any, _: Mapping[str, Any]) -> Any:
    return pd.to_datetime(np.floor(_floats(days)), unit="D").to_numpy()


def _instants(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    zone = next(iter(attributes.get("tzone", [])), "") or "UTC"
    return pd.to_datetime(np.rint(_floats(seconds)), unit="s", utc=True).tz_convert(str(zone)).array


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
