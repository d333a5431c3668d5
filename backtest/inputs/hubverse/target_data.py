"""Reads a hub's target-data folder as tables of outcomes."""

from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from backtest.inputs.hubverse.config import Config
from backtest.inputs.hubverse.outputs import TABLES
from backtest.inputs.labels import places
from backtest.inputs.layouts.reading import ParseContext
from backtest.inputs.readers import Source, Table, load_table
from backtest.inputs.readers.files import is_litter, require_small, shown
from backtest.inputs.readers.numbers import GAPS
from backtest.inputs.readers.table import TIME_NAMES
from backtest.study.sources import TableSection


def target_tables(folder: Path, name: str, config: Config, reading: ParseContext, base: Path) -> list[Table]:
    """The tables of `oracle-output` or `time-series`, with the columns time, outcome, any as_of, and the target's.

    Each is one file, or a folder of files in Hive's partitions. `base` is the folder that names are relative to.
    """
    root = folder / "target-data"
    paths = sorted(path for path in root.glob(f"{name}.*") if path.suffix.lower() in TABLES)[:1]
    paths = paths or sorted(
        path for path in (root / name).rglob("*") if path.suffix.lower() in TABLES and not is_litter(path)
    )
    require_small(paths, str(root))
    options = reading.section.model_dump(include={"date_order", "decimal", "encoding", "delimiter"})
    tables = []
    for path in paths:
        table = load_table(Source(path, shown(path, base)), TableSection(**options))
        parts = (unquote(part).partition("=") for part in path.relative_to(root).parts[:-1] if "=" in part)
        added = {key: pa.chunked_array([pa.repeat(value, len(table))]) for key, _, value in parts}
        table = _outcomes(
            config.with_zeros(replace(table, columns={**added, **table.columns}, dated=True)), name, config, reading
        )
        tables += [table] if len(table) else []
    return tables


def _outcomes(table: Table, name: str, config: Config, reading: ParseContext) -> Table:
    dates = filter(None, (config.date_column, config.time_column, *TIME_NAMES))
    time = table.find(*dates) or table.require(config.date_column or "target_end_date", "the hubverse format")
    value = "oracle_value" if name == "oracle-output" else "observation"
    outcome = table.numbers(table.find(value, "value") or table.require(value, "the hubverse format"))
    if kind := table.find("output_type"):
        types = table.labels(kind)
        code = np.full(len(table), -1)
        if entry := table.find("output_type_id"):
            labels = table.labels(entry)
            code = places(labels.names, reading.categories)[labels.codes]
        happened = np.where((outcome == 1) & (code >= 0), code, np.nan)
        outcome = np.where(types.among({"pmf"}), happened, np.where(types.among({"cdf"}), np.nan, outcome))
    keep, dates_given = ~np.isnan(outcome), table.labels(time)
    keep &= ~dates_given.among({text for text in dates_given.names if text.casefold() in GAPS})
    columns = {"time": table.columns[time], "outcome": pa.chunked_array([outcome])}
    for key in (*config.series_columns, "horizon"):
        if column := table.find(key):
            labels = table.labels(column)
            columns[key] = pa.chunked_array(
                [pa.array([text or "NA" for text in labels.names], pa.string()).take(labels.codes)]
            )
    if column := table.find("as_of"):
        columns["as_of"] = table.columns[column]
    return replace(table, columns=columns).take(keep)
