"""Reads the files of a hub's model-output folder."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.core.times import NO_TIME, Period, periods_between, step
from backtest.errors import InputError
from backtest.inputs.hubverse.config import Config
from backtest.inputs.labels import Labels, group_rows
from backtest.inputs.layouts import nonparametric
from backtest.inputs.layouts.reading import ParseContext
from backtest.inputs.layouts.records import ForecastRows, RowKeys
from backtest.inputs.layouts.tables import MAX_HORIZON
from backtest.inputs.readers import Table
from backtest.inputs.readers.files import is_litter, require_small, shown

TABLES = (".csv", ".tsv", ".parquet", ".pqt", ".gz", ".arrow")
_NOT_AHEAD = "Left out {} of targets that are not forecast a number of periods ahead, such as a season's peak"


def list_outputs(folder: Path, config: Config, reading: ParseContext) -> list[tuple[str, Path]]:
    """Each wanted model's files. The model's name is its folder's."""
    root = folder / config.output_folder
    if not root.is_dir():
        raise InputError(f"{folder} has no folder {config.output_folder}. Add the models' forecasts there.")
    models = sorted(path.name for path in root.iterdir() if path.is_dir() and not is_litter(path))
    wanted = reading.wanted("expert", Labels.of(models))
    files = []
    for model in (model for model, keep in zip(models, wanted, strict=True) if keep):
        for path in sorted((root / model).rglob("*")):
            if path.suffix.lower() in TABLES and not is_litter(path):
                files.append((model, path))
            elif path.is_file() and not is_litter(path) and path.suffix.lower() not in (".md", ".txt", ".yml", ".yaml"):
                reading.tally.add(
                    1, "file", "Ignored {} in formats other than CSV, Parquet and Arrow", shown(path, folder)
                )
    require_small([path for _, path in files], f"The hub {folder}")
    return files


def output_records(table: Table, model: str, config: Config, reading: ParseContext) -> list[ForecastRows]:
    """One file's forecasts. Until origins are worked out, `issued` holds each one's round."""
    for name in ("output_type", "output_type_id", "value", config.round_column):
        table.role(name) or table.require(name, "the hubverse format")
    reading.tally.add(not len(table), "file", "Found no rows in {}", table.name)
    table = reading.filtered(config.with_zeros(table))
    if not len(table):
        return []
    keys = {name: _key(table, name) for name in config.series_columns}
    group, first = group_rows(np.zeros(len(table), np.int64), *(labels.codes for labels in keys.values()))
    tasks = [config.task({name: labels.text(row) for name, labels in keys.items()}) for row in first]
    rounds = _dates(table, table.role(config.round_column), required=True)
    time = _dates(table, table.role(config.time_column) if config.time_column else None, required=False)
    horizon = _horizons(table)
    ahead = np.array([task.step_ahead for task in tasks])[group] & ((time != NO_TIME) | (horizon != NO_TIME))
    for period, rows in by_period([task.period for task in tasks], group):
        undated, uncounted = (rows & ahead & (column == NO_TIME) for column in (time, horizon))
        time[undated] = step(rounds[undated], period, horizon[undated])
        horizon[uncounted] = periods_between(rounds[uncounted], time[uncounted], period)
    reading.tally.add(int((~ahead).sum()), "row", _NOT_AHEAD, table.place(int(ahead.argmin())))
    numbers, codes = np.unique(horizon, return_inverse=True)
    keys["horizon"] = Labels.of([str(number) for number in numbers], codes)
    expert, file = (Labels.constant(name, len(table)) for name in (model, table.name))
    origin, outcome = np.full(len(table), NO_TIME), np.full(len(table), np.nan)
    heads = RowKeys("date", keys, expert, time, origin, horizon, rounds, outcome, file, table.rows)
    if not ahead.all():
        table, heads = table.take(ahead), heads[ahead]
    if not len(table):
        return []
    parts, taken = nonparametric.records(table, heads, reading)
    table.check(str(table.role("output_type")), ~taken, "but every row needs one. Fill it in, or remove the row.")
    return parts


def by_period(periods: list[Period], group: Ints) -> Iterator[tuple[Period, Bools]]:
    """Each distinct one of the groups' periods, and the rows that have it."""
    for period in dict.fromkeys(periods):
        yield period, np.array([other == period for other in periods])[group]


def _key(table: Table, name: str) -> Labels:
    """A task column that a round or a target does not use is NA."""
    if (column := table.role(name)) is None:
        if name in ("target", "location"):
            table.require(name, "tasks.json")
        return Labels.constant("NA", len(table))
    labels = table.labels(column)
    return Labels.of([text or "NA" for text in labels.names], labels.codes)


def _dates(table: Table, column: str | None, *, required: bool) -> Ints:
    if column is None:
        return np.full(len(table), NO_TIME)
    times = table.times(column, required=required)
    if times.kind != "date":
        table.check(column, times.ticks != NO_TIME, "which is not a date. Write it as 2026-01-31.")
    return times.ticks


def _horizons(table: Table) -> Ints:
    if (column := table.role("horizon")) is None:
        return np.full(len(table), NO_TIME)
    values = table.numbers(column)
    gap = np.isnan(values)
    whole = (values == np.rint(values)) & (abs(values) <= MAX_HORIZON)
    table.check(column, ~gap & ~whole, f"which is not a whole number up to {MAX_HORIZON:,}. Give the periods ahead.")
    return np.where(gap, NO_TIME, np.where(gap, 0, values).astype(np.int64))
