"""Reads a hub's target-data folder as tables of outcomes."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from backtest.core.arrays import Bools, Floats
from backtest.distributions import Kind
from backtest.errors import InputError
from backtest.hub.config import NA
from backtest.hub.files import TABLES
from backtest.hub.parsing import Parser
from backtest.inputs.labels import Labels, distinct_rows, get_indexer, group_rows, split_by
from backtest.inputs.layouts.nonparametric import is_numeric
from backtest.inputs.layouts.rows import ForecastRows
from backtest.inputs.readers import GAPS, TIME_NAMES, Source, Table, load_table
from backtest.inputs.readers.files import is_litter, require_small, shown
from backtest.study.sources import TableSection

_NEED_EXACT = (Kind.QUANTILES, Kind.SAMPLES, Kind.POINT)


@dataclass(frozen=True)
class TargetTables:
    """Tables with the columns time, outcome, any as_of, and those of the target. A category stands as its number."""

    series: list[Table]
    oracle: list[Table]
    binned: list[Table]  # outcomes of which the oracle gives only the bin, in its pmf and cdf rows


def has_standard_files(hub: Path) -> bool:
    """Whether the hub keeps its target data under the hubverse's names."""
    return any(_paths(hub, name) for name in ("time-series", "latest-data", "oracle-output"))


def read_target_data(parser: Parser, records: ForecastRows, base: Path) -> TargetTables:
    """The time series and the oracle output. `base` is the folder that names in messages are relative to."""
    found = TargetTables([], [], [])
    for table in _load(parser, "time-series", base) or _load(parser, "latest-data", base):
        rows = _TargetRows(parser, records, table, parser.config.target_data.time_series.observable_unit)
        found.series.extend(rows.with_outcomes(rows.observed("observation", np.ones(len(table), dtype=bool))))
    for table in _load(parser, "oracle-output", base):
        rows = _TargetRows(parser, records, table, parser.config.target_data.oracle_output.observable_unit)
        exact, binned = rows.oracle()
        found.oracle.extend(rows.with_outcomes(exact))
        found.binned.extend(rows.with_outcomes(binned))
    return found


def _paths(hub: Path, name: str) -> list[Path]:
    """One file, or a folder of files in Hive's partitions."""
    root = hub / "target-data"
    paths = sorted(path for path in root.glob(f"{name}.*") if path.suffix.lower() in TABLES)[:1]
    return paths or sorted(
        path for path in (root / name).rglob("*") if path.suffix.lower() in TABLES and not is_litter(path)
    )


def _load(parser: Parser, name: str, base: Path) -> list[Table]:
    assert parser.section.hub is not None
    root = parser.section.hub / "target-data"
    paths = _paths(parser.section.hub, name)
    require_small(paths, str(root))
    options = TableSection(**parser.section.model_dump(include={"date_order", "decimal", "encoding", "delimiter"}))
    tables = []
    for path in paths:
        table = load_table(Source(path, shown(path, base)), options)
        parts = (unquote(part).partition("=") for part in path.relative_to(root).parts[:-1] if "=" in part)
        added = {key: pa.chunked_array([pa.repeat(value, len(table))]) for key, _, value in parts}
        tables += [replace(table, columns={**added, **table.columns}, dated=True)] if len(table) else []
    return tables


class _TargetRows:
    """One table of target data, with what the forecasts say about each of its rows."""

    def __init__(self, parser: Parser, records: ForecastRows, table: Table, unit: list[str] | None) -> None:
        config = parser.config
        self.table = table
        self.categories = parser.categories
        dates = filter(None, (config.target_data.date_col, config.time_column, *TIME_NAMES))
        expected = config.target_data.date_col or "target_end_date"
        self.time = table.find(*dates) or table.require(expected, "the hubverse format")
        unit = unit or config.target_data.observable_unit
        self.keys: dict[str, Labels] = {}
        for name in records.row_keys.keys:
            column = table.find(name)
            if column and (unit is None or name in (*unit, *config.target_columns, "horizon")):
                labels = table.labels(column)
                texts = [text or NA for text in labels.names]
                self.keys[name] = Labels.of(
                    config.respelled(name, texts) if name in config.columns else texts, labels.codes
                )
        names = [name for name in config.target_columns if name in self.keys]
        group, targets = distinct_rows((self.keys[name] for name in names), len(table))

        def among(chosen: Bools) -> Bools:
            forecast = distinct_rows((records.row_keys.keys[name][chosen] for name in names), int(chosen.sum()))[1]
            return (get_indexer(targets, forecast if chosen.any() else []) >= 0)[group]

        labelled = records.distributions.kind == Kind.CATEGORIES
        self.numeric = among(~labelled & records.distributions.given)  # the row's target is forecast as a number
        self.labelled = among(labelled)
        # A number inside the outcome's bin scores probabilities exactly, but would misjudge any other forecast.
        self.binned = self.numeric & ~among(np.isin(records.distributions.kind, _NEED_EXACT))

    def observed(self, name: str, rows: Bools) -> Floats:
        """A column of outcomes. Only those of the targets that were read have to be numbers or categories."""
        table = self.table
        column = table.find(name, "value") or table.require(name, "the hubverse format")
        labelled = rows & self.labelled & ~self.numeric
        try:
            outcome = table.numbers(column, rows & ~labelled)
        except InputError:
            outcome = table.numbers(column, rows & self.numeric)
        return np.where(labelled, self._category(table.labels(column)), outcome) if labelled.any() else outcome

    def oracle(self) -> tuple[Floats, Floats]:
        """The outcomes that are given exactly, and stand-ins for those of which only the bin is given."""
        table = self.table
        binned = np.full(len(self.table), np.nan)
        kind = table.find("output_type")
        entry = table.find("output_type_id")
        kinds = table.labels(kind) if kind else Labels.constant("", len(table))
        pmf = kinds.among({"pmf"})
        cdf = kinds.among({"cdf"})
        exact = self.observed("oracle_value", ~pmf & ~cdf)
        if entry is None or not (pmf | cdf).any():
            return exact, binned
        ids = table.labels(entry)
        happened = table.numbers(str(table.find("oracle_value", "value")), pmf | cdf)
        exact = np.where(pmf & (happened == 1) & self.labelled, self._category(ids), exact)
        point = np.array([_point_in(text) for text in ids.names])[ids.codes]
        binned = np.where(pmf & (happened == 1) & self.binned, point, np.nan)
        rows = np.flatnonzero(cdf & self.binned & ~np.isnan(point + happened))
        columns = [table.labels(name) for name in (self.time, table.find("as_of")) if name]
        group, _ = group_rows(*(labels.codes[rows] for labels in (*columns, *self.keys.values())))
        for _, own in split_by(group):
            at = rows[own]
            reached = point[at][happened[at] == 1]  # a threshold is the upper edge of its bin
            binned[at[0]] = reached.min() if len(reached) else point[at].max() + 1
        return exact, binned

    def _category(self, labels: Labels) -> Floats:
        code = get_indexer(labels.names, self.categories)[labels.codes]
        return np.where(code >= 0, code, np.nan)

    def with_outcomes(self, outcome: Floats) -> list[Table]:
        """The rows that have a date and one of these outcomes, if there are any."""
        table = self.table
        dates = self.table.labels(self.time)
        keep = ~np.isnan(outcome) & ~dates.among({text for text in dates.names if text.casefold() in GAPS})
        columns = {"time": table.columns[self.time], "outcome": pa.chunked_array([outcome])}
        for name, labels in self.keys.items():
            columns[name] = pa.chunked_array([pa.array(labels.names, pa.string()).take(labels.codes)])
        as_of = table.find("as_of")
        if as_of:
            columns["as_of"] = table.columns[as_of]
        return [replace(table, columns=columns).take(keep)] if keep.any() else []


def _point_in(label: str) -> float:
    """The number that a label stands for: itself, or one inside the interval that it names. NaN for a word."""
    if not is_numeric(label):
        return np.nan
    edges = [float(text) for text in re.split(",", label.strip("[]()"))]
    low = edges[0]
    high = edges[-1]
    middle = (low + high) / 2 if np.isfinite(high - low) else low + 1 if np.isfinite(low) else high - 1
    whole = float(np.floor(middle))  # so that counts stay counts
    inside = low < whole < high or (whole == low and label[0] == "[" and high - low >= 1)
    return whole if inside else high if high - low == 1 and label[-1] == "]" else middle
