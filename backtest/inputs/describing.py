"""Describes what was read, for `backtest check`."""

from collections.abc import Iterator

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch
from backtest.core.times import NO_TIME, format_times
from backtest.distributions import Kind
from backtest.errors import join_names, pluralise
from backtest.inputs.defaults import describe_defaults
from backtest.inputs.resolutions import describe_resolutions
from backtest.inputs.series.vintages import VintageTable
from backtest.inputs.sources import Sources
from backtest.inputs.targets import Cases, Targets
from backtest.inputs.variables import Variables
from backtest.study import Study

_MAX_LINES = 40  # lines of experts, and of variables


def describe(study: Study, sources: Sources, batch: Batch) -> list[str]:
    """Lines on the files, the targets, each expert's coverage, the gaps, and one forecast's pooling vector."""
    times = np.unique(batch.times)
    lines = [*sources.notes, *(_panel(panel) for panel in (sources.outcomes, *sources.covariates) if panel)]
    lines += describe_defaults(study)
    lines += [
        f"{pluralise(len(batch.targets), 'target')}: {join_names(batch.targets, 6)}.",
        f"{pluralise(len(times), 'time')}, {_span(batch, times)}, every {sources.calendar.period}.",
        f"{pluralise(len(batch.rows), 'forecast')} to pool, {int(batch.pending.sum()):,} of them pending.",
        *describe_resolutions(study, batch.resolution),
        "",
        *_coverage(batch, times, log_score=study.evaluation.metric == "log_score"),
    ]
    if batch.variables:
        lines += ["", *_vector(study, sources, batch)]
    return lines


def _panel(panel: VintageTable) -> str:
    first, last = format_times(panel.calendar.ticks(panel.grid[[0, -1]]), panel.calendar.kind)
    details = [
        f"{pluralise(len(panel.past), 'series', 'series')}",
        f"{first} to {last}",
        f"every {panel.calendar.period}",
    ]
    details += [f"by {' and '.join(panel.keys)}"] if panel.keys else []
    details += ["with vintages"] if panel.vintaged else []
    details += [f"not readable: {join_names(panel.faults, 4)}"] if panel.faults else []
    return f"  {panel.name}: {', '.join(details)}."


def _span(batch: Batch, times: Ints) -> str:
    first, last = format_times([times.min(), times.max()], batch.time_kind)
    return first if first == last else f"{first} to {last}"


def _coverage(batch: Batch, times: Ints, *, log_score: bool) -> Iterator[str]:
    rows = [("expert", "gives", "forecasts", "coverage", "times", "gaps")]
    entries = batch.entries
    for index, name in enumerate(batch.experts[:_MAX_LINES]):
        own = entries.expert == index
        present = batch.any_entry(own)
        scores = entries.log_score[own]
        kinds = np.unique(0 if entries.distributions is None else entries.distributions.kind[own])
        gives = ", ".join(Kind(kind).name.lower() for kind in kinds if kind)
        gives = gives or ("fitted here" if np.isnan(scores).all() and present.any() else "scores")
        gaps = _gaps(batch, times, batch.times[present])
        zeros = int(np.isneginf(scores).sum())
        if zeros and log_score:
            gaps += f"; -inf {pluralise(zeros, 'time')}"
        span = _span(batch, batch.times[present]) if present.any() else "-"
        share = f"{100 * int(present.sum()) // len(present)}%"
        role = " (benchmark)" if batch.benchmark[index] else ""
        rows.append((name + role, gives, f"{present.sum():,}", share, span, gaps))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{cell:{'>' if at in (2, 3) else '<'}{widths[at]}}" for at, cell in enumerate(row))
        yield "  ".join(cells).rstrip()
    if len(batch.experts) > _MAX_LINES:
        yield f"and {pluralise(len(batch.experts) - _MAX_LINES, 'more expert')}"


def _gaps(batch: Batch, times: Ints, own: Ints) -> str:
    """The times between an expert's first and last at which it has no forecast of any target."""
    missed = ~np.isin(times, own) & (times > own.min(initial=times[-1])) & (times < own.max(initial=times[0]))
    if not missed.any():
        return "none"
    run = np.cumsum(~missed)
    spans = (_span(batch, times[missed & (run == number)]) for number in np.unique(run[missed]))
    return f"{int(missed.sum()):,}: {join_names(spans, 2)}"


def _vector(study: Study, sources: Sources, batch: Batch) -> Iterator[str]:
    """The last forecast of the first target."""
    target = batch.target(0)
    variables = _variables(sources, target)
    time, origin = format_times([target.times[-1], target.rows.origin[-1]], batch.time_kind)
    history = pluralise(int(target.rows.n_history[-1]), "forecast")
    known = "" if sources.series else f", with a history of {history}"
    yield f"The pooling vector of {target.name} at {time} (origin {origin}{known}):"
    texts = {s.label(text): (text, s.in_advance(text)) for s in study.spaces.values() for text in s.variables}
    width = max(map(len, texts))
    for label, (text, ahead) in list(texts.items())[:_MAX_LINES]:
        column = batch.variables.index(label)
        value = target.z[-1, column]
        missing = int(np.isnan(batch.z[:, column]).sum())
        line = f"  {label:<{width}}  {'missing' if np.isnan(value) else format(value, '.6g'):>10}"
        line += _dates(variables, text, ahead)
        if missing == len(batch.rows):
            yield f"  {label:<{width}}  known once the experts are fitted"
        else:
            yield line + (f"  (missing for {pluralise(missing, 'forecast')})" if missing else "")
    if len(texts) > _MAX_LINES:
        yield f"  and {pluralise(len(texts) - _MAX_LINES, 'more variable')}"


def _variables(sources: Sources, target: Batch) -> Variables:
    """The reader of variables for one target's forecasts, which come last, after those of its other horizons."""
    values = tuple(str(column[0]) for column in target.target_columns.values()) or target.targets
    size = len(target.times)
    read = sources.forecasts
    if read is None or values not in read.targets.values:
        targets = Targets(sources.targets.columns, (values,), sources.targets.horizon)
        cases = Cases(
            target.rows.target, target.times, target.rows.origin, np.full(size, NO_TIME), np.full(size, np.nan)
        )
        return Variables(sources, targets, cases, np.full(size, np.nan))
    index = read.targets.values.index(values)
    series = read.targets.series_codes
    rows = np.flatnonzero(series[read.cases.target] == series[index])
    rows = rows[np.argsort(read.cases.target[rows] == index, kind="stable")]
    return Variables(sources, read.targets, read.cases[rows], np.full(len(rows), np.nan))


def _dates(variables: Variables, text: str, ahead: bool) -> str:
    """The periods that the last forecast's value comes from."""
    dates: list[str] = []

    def read(name: str, lag: int) -> Floats:
        values, ends = variables.read(name, lag, ahead)
        if ends[-1] != NO_TIME:
            panel = variables.panel(name)
            calendar = panel.calendar if panel else variables.sources.calendar
            dates.extend(format_times(calendar.ticks(ends[-1:]), calendar.kind))
        return values

    variables.formula(text, "").compute(read)
    return f"  from {join_names(dict.fromkeys(dates), 4)}" if dates else ""
