"""Joins the forecasts that are made here to those that were read: built-in experts', and averaged quantiles."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from backtest.combine.combiners import ByLevel, weighted_median
from backtest.combine.members import ALL, Members, Parameters, Rows
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch
from backtest.core.series import ExpertForecasts
from backtest.core.times import NO_TIME, Calendar, format_times
from backtest.distributions import RIVALS, Distributions, Kind
from backtest.errors import InputError
from backtest.inputs.labels import Labels, get_indexer, group_rows
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.layouts.rows import joined as end_to_end
from backtest.inputs.scoring import log_scores
from backtest.inputs.sources import Sources
from backtest.inputs.targets import Cases, Targets

_ENTRIES_AT_ONCE = 1 << 16


def joined(sources: Sources, fitted: ExpertForecasts | None) -> ForecastTable:
    """All the study's forecasts. In an outline, the built-in experts' entries are listed and empty."""
    read = sources.forecasts
    if fitted is None or not fitted.listed.any():
        if read is None or not len(read.cases):
            raise InputError("There are no forecasts: no expert has an origin to forecast from. Give a longer sample.")
        return read
    own = _from_fitted(sources, fitted)
    if read is None or not len(read.cases):
        return own
    twice = sorted(set(read.experts) & set(own.experts))
    if twice:
        raise InputError(f'"{twice[0]}" names both [experts.{twice[0]}] and an expert of [forecasts]. Rename one.')
    table, (_, place) = merged([read, own])
    late = own.cases.origin > table.cases.origin[place]
    if late.any():
        at = int(late.argmax())
        texts = format_times([own.cases.origin[at], table.cases.origin[place[at]]], sources.calendar.kind)
        raise InputError(
            f"The built-in experts forecast {own.case_name(at)} from the origin {texts[0]}, but [forecasts] does from "
            f"{texts[1]}. Give the table an origin column, or make the horizons agree."
        )
    return table


def merged(parts: Sequence[ForecastTable]) -> tuple[ForecastTable, list[Ints]]:
    """One table with all their entries end to end, and the place in it of each one's cases.

    A case is as the first table that has it gives it. The target columns are in the order of the last.
    """
    columns = parts[-1].targets.columns
    values = [part.targets.select(columns) for part in parts]
    targets = Targets.of(columns, chain(*values), parts[-1].targets.horizon)
    target = np.concatenate(
        [get_indexer(own, targets.values)[part.cases.target] for own, part in zip(values, parts, strict=True)]
    )
    cases = [part.cases for part in parts]
    case, first = group_rows(target, end_to_end(cases, "time"))
    places = np.split(case, np.cumsum([len(own) for own in cases])[:-1])
    experts = Labels.concatenate([Labels(part.expert, part.experts) for part in parts])
    table = ForecastTable(
        parts[0].calendar,
        targets,
        Cases(target[first], *(end_to_end(cases, name)[first] for name in ("time", "origin", "issued", "outcome"))),
        experts.names,
        np.concatenate([place[part.case] for place, part in zip(places, parts, strict=True)]),
        experts.codes,
        **{name: end_to_end(parts, name) for name in ("distributions", "listed", "closed", *ForecastTable.NUMBERS)},
    )
    return table, places


def with_rivals(forecasts: ForecastTable, benchmarks: set[str]) -> ForecastTable:
    """The forecasts, with the mean and the median of the members' quantiles as two more experts."""
    members = np.array([name not in benchmarks for name in forecasts.experts])
    quantiles = (forecasts.distributions.kind == Kind.QUANTILES) & members[forecasts.expert]
    if not quantiles.any() or set(RIVALS) & set(forecasts.experts):
        return forecasts
    entries = np.flatnonzero(quantiles)
    entries = entries[np.lexsort((forecasts.expert[entries], forecasts.case[entries]))]
    cases, rivals = _averaged(forecasts.case[entries], forecasts.distributions, entries)
    row, rival = np.nonzero(rivals.given)
    experts = Labels.of(RIVALS, rival)
    added = _table(forecasts.calendar, forecasts.targets, forecasts.cases, cases[row], experts, rivals[rivals.given])
    return merged([forecasts, added])[0]


def _averaged(row: Ints, given: Distributions, entries: Ints) -> tuple[Ints, Distributions]:
    """The distinct rows of some entries, which come row by row, and the mean and the median (rows, 2) of each."""
    rows, starts, counts = np.unique(row, return_index=True, return_counts=True)
    blocks = [Distributions.empty((0, len(RIVALS)))]
    step = max(1, _ENTRIES_AT_ONCE // int(counts.max(initial=1)))
    for first in range(0, len(rows), step):  # each row of a block holds the members present, side by side
        count = counts[first : first + step, None]
        present = np.arange(count.max()) < count
        block = given[entries[starts[first] : starts[first] + count.sum()]]
        members = Members(block.scatter(present.shape, np.flatnonzero(present)), Parameters())
        both = [ByLevel(average).combine(members, ALL, present / count) for average in (_plain_mean, weighted_median)]
        blocks.append(Distributions.concatenate([each[:, None] for each in both], axis=1))
    return rows, Distributions.concatenate(blocks)


def _plain_mean(values: Floats, rows: Rows, weights: Floats) -> Floats:
    """Summed in rising order and divided once, so that whole numbers stay whole, whatever the members' order."""
    return np.asarray(np.sort(values[rows], axis=1).sum(axis=1) / np.count_nonzero(weights, axis=1)[:, None])


def with_slips_out_of_rivals(batch: Batch) -> Batch:
    """The batch with the mean and the median of quantiles taken again, and scored again, wherever a member slipped."""
    entries = batch.entries
    given = entries.distributions
    if entries.slip is None or given is None or RIVALS[0] not in batch.experts:
        return batch
    touched = batch.any_entry(entries.slip)[entries.row]
    kept = np.flatnonzero(touched & ~entries.slip & ~batch.benchmark[entries.expert] & (given.kind == Kind.QUANTILES))
    rows, averages = _averaged(entries.row[kept], given, kept)
    rival = get_indexer(batch.experts, RIVALS)[entries.expert]
    stale = touched & (rival >= 0)
    fresh = np.flatnonzero(stale & np.isin(entries.row, rows))
    averages = averages[np.searchsorted(rows, entries.row[fresh]), rival[fresh]]
    given = averages.scatter(given.shape, fresh).filled(given)
    resolution = batch.resolution[batch.rows.target]
    log_score, first_score = (
        log_scores(entries.row, np.where(stale, np.nan, scores), given.where(touched), outcome, resolution, batch.floor)
        for scores, outcome in ((entries.log_score, batch.outcome), (entries.first_score, batch.rows.first_outcome))
    )
    stale[fresh] = False
    entries = replace(entries, log_score=log_score, first_score=first_score, distributions=given)
    return replace(batch, entries=entries[~stale])


def _from_fitted(sources: Sources, fitted: ExpertForecasts) -> ForecastTable:
    pair, start, expert = np.nonzero(fitted.listed)
    values = [_values(sources.targets, name, h) for name, h in zip(fitted.series, fitted.horizon.tolist(), strict=True)]
    targets = Targets.of(sources.targets.columns, (values[index] for index in np.unique(pair)), sources.targets.horizon)
    target: Ints = get_indexer(values, targets.values)[pair]
    time = fitted.times[pair, start]
    case, first = group_rows(target, time)
    size = len(first)
    cases = Cases(
        target[first], time[first], fitted.origins[start[first]], np.full(size, NO_TIME), np.full(size, np.nan)
    )
    given = Distributions.empty(len(case)) if fitted.distributions is None else fitted.distributions[fitted.listed]
    table = _table(sources.calendar, targets, cases, case, Labels.of(fitted.experts, expert), given)
    return replace(table, listed=np.ones(len(case), dtype=bool)) if fitted.distributions is None else table


def _table(
    calendar: Calendar, targets: Targets, cases: Cases, case: Ints, expert: Labels, given: Distributions
) -> ForecastTable:
    """A table of entries that have nothing but their distributions."""
    numbers: dict[str, Any] = dict.fromkeys(ForecastTable.NUMBERS, np.full(len(case), np.nan))
    return ForecastTable(
        calendar, targets, cases, expert.names, case, expert.codes,
        distributions=given, listed=given.given, closed=np.zeros(len(case), dtype=bool), **numbers,
    )  # fmt: skip


def _values(targets: Targets, series: str, horizon: int) -> tuple[str, ...]:
    """A series and a horizon in the study's target columns."""
    parts = series.split("/", len(targets.series_columns) - 1)
    if len(parts) < len(targets.series_columns):
        raise InputError(
            f'[outcomes]: the series "{series}" lacks the {" and ".join(targets.series_columns)} of the targets '
            "in [forecasts]. Give [outcomes] those columns."
        )
    named = {targets.horizon: str(horizon), **dict(zip(targets.series_columns, parts, strict=True))}
    return tuple(named[column] for column in targets.columns)
