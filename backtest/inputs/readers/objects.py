"""Reads pandas, Arrow and xarray objects, and the NetCDF, Zarr and R files that hold such objects."""

import io
import json
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from backtest.core.times import format_times, from_months
from backtest.errors import InputError, join_names, suggest
from backtest.inputs import limits
from backtest.inputs.readers.grid import from_arrow, joined_title, library_errors
from backtest.inputs.readers.table import HORIZON_NAMES, SURE_TIME_NAMES, TIME_NAMES, Table, fold
from backtest.study.sources import TableSection

_TIME_INDEXES = (pd.DatetimeIndex, pd.PeriodIndex)
_DURATION_UNITS = ("days", "hours", "minutes", "seconds")


def from_object(name: str, data: Any, section: TableSection) -> Table:
    """The table in a DataFrame, Series, Dataset, DataArray or Arrow stream. Indexes and dimensions become columns."""
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        cells = _from_pandas(data, section)
    elif hasattr(data, "__arrow_c_stream__"):
        with library_errors(name, "a table", "Give one with named columns."):
            cells = pa.table(data)
    else:
        cells = _from_pandas(_flattened(name, data, section), section)
    return from_arrow(name, cells, section)


def _from_pandas(frame: pd.DataFrame, section: TableSection) -> pa.Table:
    """A frame's columns, after the levels of its index. A level without a name is kept only if it may be the time."""
    header = list(map(joined_title if frame.columns.nlevels > 1 else str, frame.columns))
    cells = [_column(column) for _, column in frame.items()]
    names = SURE_TIME_NAMES if isinstance(frame.index, _TIME_INDEXES) else TIME_NAMES
    has_time = "time" in section.columns or any(fold(title) in names for title in header)
    for level in reversed(range(frame.index.nlevels)):
        values = frame.index.get_level_values(level)
        if values.name is not None and str(values.name) not in header:
            header.insert(0, str(values.name or ""))
        elif values.name is None and not has_time and (level == 0 or isinstance(values, _TIME_INDEXES)):
            header.insert(0, "" if values.dtype.kind in "iu" else "time")
            has_time = True
        else:
            continue
        cells.insert(0, _column(values))
    return pa.table(cells, header)


def read_netcdf(name: str, raw: bytes, section: TableSection) -> Table:
    return _opened(name, io.BytesIO(raw), section, engine="scipy" if raw.startswith(b"CDF") else "h5netcdf")


def read_zarr(name: str, folder: Path, section: TableSection) -> Table:
    if not any((folder / marker).exists() for marker in ("zarr.json", ".zgroup")):
        raise InputError(
            f'{name} is a folder. Name its files, as in "{name}/*.csv", or for a hub write hub = "{name}".'
        )
    for array in folder.glob("*/.zarray"):  # format 2 allows this codec, and not every numcodecs refuses it
        if "pickle" in _codecs(array):
            raise InputError(
                f'{name}: "{array.parent.name}" is pickled, and reading that could run code. '
                "Save it as numbers or text."
            )
    return _opened(name, folder, section, engine="zarr", consolidated=False)


def _codecs(metadata: Path) -> list[object]:
    """The codecs that an array's metadata names. If that cannot be read, Zarr says why."""
    found: list[object] = []
    with suppress(OSError, ValueError, RecursionError):
        json.loads(metadata.read_bytes(), object_hook=lambda entry: found.append(entry.get("id")))
    return found


def _opened(name: str, source: Any, section: TableSection, **options: Any) -> Table:
    import xarray as xr

    with (
        library_errors(name, "a dataset of xarray"),
        xr.open_dataset(source, decode_timedelta=False, **options) as data,
    ):
        return from_object(name, data, section)


def _flattened(name: str, data: Any, section: TableSection) -> pd.DataFrame:
    if not hasattr(data, "data_vars"):
        if not hasattr(data, "to_dataset"):
            raise InputError(f"{name} is not a table. Give a DataFrame, a Series, a Dataset or a DataArray.")
        data = data.to_dataset(name="value" if data.name is None else data.name)
    limits.require_within(math.prod(data.sizes.values()), limits.MAX_ROWS, name, "cells", "Split the study.")
    if not data.sizes:
        raise InputError(f"{name} has no dimensions. It needs at least one, for time.")
    frame = data.to_dataframe()
    leads = [fold(str(section.columns["horizon"]))] if "horizon" in section.columns else HORIZON_NAMES
    for title, variable in data.variables.items():  # other variables in days or hours are plain numbers
        unit = variable.attrs.get("units")
        if fold(str(title)) in leads and unit in _DURATION_UNITS and variable.dtype.kind in "iuf":
            frame[title] = pd.to_timedelta(frame.reset_index()[title].to_numpy(), unit)
    return frame


def _column(values: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(values.dtype, pd.PeriodDtype):
        unit = values.array.freqstr
        if unit in ("Q-DEC", "M"):
            values = values.astype(str)
        else:  # other periods go by their last day, or their first second if shorter than a day
            stamps = values.array.to_timestamp(how="end").normalize()
            values = pd.Series(stamps if unit[0] in "YAQWDB" else values.array.to_timestamp())
    with suppress(pa.ArrowException, OverflowError):
        cells = pa.array(values, from_pandas=True)
        if not isinstance(cells.type, pa.BaseExtensionType):
            return cells
    return pa.array([None if pd.isna(value) is True else str(value) for value in values], pa.string())


def read_r(name: str, raw: bytes, section: TableSection) -> Table:
    """The file's one table, or the one that `object` names. Nothing in the file is run."""
    limits.require_within(len(raw), limits.MAX_WORKBOOK_BYTES, name, "bytes unpacked", "Save it as CSV or Parquet.")
    import rdata

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "ts": _series, "Date": _dates, "POSIXct": _instants}
    classes |= {"yearqtr": lambda years, _: _periods(years, 4), "yearmon": lambda years, _: _periods(years, 12)}
    # rdata warns of classes such as tibble, which fall back on data.frame.
    with library_errors(name, "an R file", "Save the table with write.csv."), warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {section.object or "": found}
    tables = {str(key): _frame(value) for key, value in objects.items() if _frame(value) is not None}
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
