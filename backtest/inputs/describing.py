"""Words what was read, for `backtest check`."""

from collections.abc import Iterator

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Aligned
from backtest.core.times import NO_TIME, format_times
from backtest.distributions import Kind
from backtest.errors import join_names, pluralise
from backtest.inputs.labels import places
from backtest.inputs.series.panel import VintageTable
from backtest.inputs.sources import Sources
from backtest.inputs.targets import Cases, Targets
from backtest.inputs.variables import Variables
from backtest.study import Study

_MOST = 40  # lines of experts, and of variables


def describe(study: Study, sources: Sources, aligned: Aligned) -> list[str]:
    """Lines on the files, the targets, each expert's coverage, the gaps, and one forecast's pooling vector."""
    made = aligned.origin != NO_TIME
    pending = made & np.isnan(aligned.outcome) & np.isnan(aligned.expert_score).all(axis=-1)
    lines = [*sources.notes, *(_panel(panel) for panel in (sources.outcomes, *sources.covariates) if panel)]
    span = _span(aligned, np.asarray(made.any(axis=0)))
    lines += [
        f"{pluralise(len(aligned.targets), 'target')}: {join_names(aligned.targets, 6)}.",
        f"{pluralise(len(aligned.times), 'time')}, {span}, every {sources.calendar.period}.",
        f"{pluralise(int(made.sum()), 'forecast')} to pool, {int(pending.sum()):,} of them pending.",
        *_resolutions(aligned),
        "",
        *_coverage(aligned, made),
    ]
    if aligned.variables:
        lines += ["", *_vector(study, sources, aligned, made)]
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


def _span(aligned: Aligned, times: Bools) -> str:
    first, last = format_times(aligned.times[np.flatnonzero(times)[[0, -1]]], aligned.time_kind)
    return first if first == last else f"{first} to {last}"


def _resolutions(aligned: Aligned) -> Iterator[str]:
    if aligned.resolution is not None:
        for width in np.unique(aligned.resolution[aligned.resolution > 0]):
            count = pluralise(int((aligned.resolution == width).sum()), "target")
            yield f"Scores are log probabilities of bins {width:g} wide for {count}."


def _coverage(aligned: Aligned, made: Bools) -> Iterator[str]:
    rows = [("expert", "gives", "forecasts", "coverage", "times", "gaps")]
    for index, name in enumerate(aligned.experts[:_MOST]):
        present = aligned.present[..., index]
        kinds = np.unique(0 if aligned.distributions is None else aligned.distributions.kind[..., index][present])
        gives = ", ".join(Kind(kind).name.lower() for kind in kinds if kind)
        scores = aligned.expert_score[..., index]
        gives = gives or ("fitted here" if np.isnan(scores).all() and present.any() else "scores")
        gaps = _gaps(aligned, made & ~present)
        if zeros := int(np.isneginf(scores).sum()):
            gaps += f"; -inf {pluralise(zeros, 'time')}"
        span = _span(aligned, np.asarray(present.any(axis=0))) if present.any() else "-"
        share = f"{100 * int(present.sum()) // int(made.sum())}%"
        role = " (benchmark)" if aligned.benchmark[index] else ""
        rows.append((name + role, gives, f"{present.sum():,}", share, span, gaps))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{cell:{'>' if at in (2, 3) else '<'}{widths[at]}}" for at, cell in enumerate(row))
        yield "  ".join(cells).rstrip()
    if len(aligned.experts) > _MOST:
        yield f"and {pluralise(len(aligned.experts) - _MOST, 'more expert')}"


def _gaps(aligned: Aligned, absent: Bools) -> str:
    if not absent.any():
        return "none"
    times = absent.any(axis=0)
    run = np.cumsum(~times)
    runs = np.unique(run[times])
    shown = [_span(aligned, times & (run == number)) for number in runs[:2]]
    return f"{int(absent.sum()):,}: {', '.join(shown)}" + (f" and {len(runs) - 2:,} more" if len(runs) > 2 else "")


def _vector(study: Study, sources: Sources, aligned: Aligned, made: Bools) -> Iterator[str]:
    """The last forecast of the first target."""
    target, times = 0, np.flatnonzero(made[0])
    variables = _variables(sources, aligned, target, times)
    time, origin = format_times([aligned.times[times[-1]], aligned.origin[target, times[-1]]], aligned.time_kind)
    history = pluralise(int(aligned.n_history[target, times[-1]]), "forecast")
    known = "" if sources.series else f", with a history of {history}"
    yield f"The pooling vector of {aligned.targets[target]} at {time} (origin {origin}{known}):"
    texts = {s.label(text): (text, s.in_advance(text)) for s in study.spaces.values() for text in s.variables}
    width = max(map(len, texts))
    for label, (text, ahead) in list(texts.items())[:_MOST]:
        values = aligned.z[..., aligned.variables.index(label)]
        value, missing = values[target, times[-1]], int(np.isnan(values[made]).sum())
        line = f"  {label:<{width}}  {'missing' if np.isnan(value) else format(value, '.6g'):>10}"
        line += _dates(variables, text, ahead)
        if missing == made.sum():
            yield f"  {label:<{width}}  known once the experts are fitted"
        else:
            yield line + (f"  (missing for {pluralise(missing, 'forecast')})" if missing else "")
    if len(texts) > _MOST:
        yield f"  and {pluralise(len(texts) - _MOST, 'more variable')}"


def _variables(sources: Sources, aligned: Aligned, target: int, times: Ints) -> Variables:
    """The reader of variables for one target's forecasts."""
    read, label = sources.forecasts, aligned.targets[target]
    values = tuple(str(column[target]) for column in aligned.target_columns.values()) or (label,)
    ticks, issued, outcome = aligned.times[times], np.full(len(times), NO_TIME), np.full(len(times), np.nan)
    if read is not None and label in read.targets.labels:
        own = read.slots[read.slots.target == read.targets.labels.index(label)]
        at = places(own.time.tolist(), ticks.tolist())
        issued[at], outcome[at] = own.issued, own.outcome
    slots = Cases(np.zeros_like(times), ticks, aligned.origin[target, times], issued, outcome)
    targets = Targets(sources.targets.columns, (values,), sources.targets.horizon)
    return Variables(sources, targets, slots, np.full(len(times), np.nan))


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
