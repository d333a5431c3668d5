"""Adds new forecasts and outcomes to a pool's history, as reading the whole study again would."""

import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, Entries, Revisions, Rows
from backtest.core.history import NEVER
from backtest.core.spaces import Space
from backtest.core.times import DAY, format_times, periods_between, to_ticks, to_values
from backtest.distributions import Distributions, points
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs import scoring
from backtest.inputs.labels import changes, differ, get_indexer, group_rows, split_by
from backtest.inputs.layouts import EXPERT_NAMES
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.layouts.rows import WarningCounter
from backtest.inputs.readers import Source, list_sources, load_table
from backtest.inputs.reading import EarlierCases, read
from backtest.inputs.series.tables import build_panel, read_series
from backtest.inputs.sources import Sources, clock_of, match_outcomes, match_revisions
from backtest.inputs.targets import Cases, Targets
from backtest.inputs.variables import Variables
from backtest.study import Study
from backtest.study.document import explain
from backtest.study.sources import Forecasts, NewForecasts, Outcomes

_NAME = "the saved pool"
_TIMING_KEYS = ("release_lag", "max_age", "score_against", "resolution")  # these need no table of outcomes
_STATED = ("mean", "pit", "pit_below")


@dataclass(frozen=True)
class History:
    """The members' forecasts that a pool has seen, with their outcomes.

    The numbers of the distributions are most of a history, and a new round needs few of them. So each distribution in
    `outline` is a point whose value is its index in `parts`, laid end to end, and `filled` fetches those that matter.
    """

    outline: Batch
    parts: tuple[Distributions, ...] = ()

    @classmethod
    def of(cls, batch: Batch) -> "History":
        """The history in a batch, without its benchmarks."""
        kept = np.flatnonzero(~batch.benchmark)
        entries = batch.entries[~batch.benchmark[batch.entries.expert]] if batch.benchmark.any() else batch.entries
        given = entries.distributions
        entries = replace(
            entries,
            expert=np.searchsorted(kept, entries.expert),
            distributions=None if given is None else _pointers(given, 0),
        )
        experts = tuple(batch.experts[index] for index in kept)
        outline = replace(batch, experts=experts, benchmark=batch.benchmark[kept], entries=entries)
        return cls(outline, () if given is None else (given,))

    def fetch(self, pointers: Distributions, wanted: Bools | None = None) -> Distributions:
        """The distributions that some entries of the outline point to: all, or just those that are wanted."""
        at = np.flatnonzero(pointers.given if wanted is None else pointers.given & wanted)
        index, start = pointers[at].values.astype(np.int64), 0
        pieces, order = [pointers], np.arange(len(pointers))
        for part in self.parts:
            own = (index >= start) & (index < start + len(part))
            order[at[own]] = sum(map(len, pieces)) + np.arange(own.sum())
            pieces.append(part[index[own] - start])
            start += len(part)
        return Distributions.concatenate(pieces)[order]

    def filled(self, batch: Batch, rows: Bools | None = None) -> Batch:
        """A part of the outline with its real distributions: all, or those of some rows."""
        if (pointers := batch.entries.distributions) is None:
            return batch
        given = self.fetch(pointers, None if rows is None else rows[batch.entries.row])
        return replace(batch, entries=replace(batch.entries, distributions=given))

    @cached_property
    def targets(self) -> Targets:
        """The targets, in the order in which the pool met them."""
        batch = self.outline
        columns = {name: map(str, values.tolist()) for name, values in batch.target_columns.items()}
        columns = columns or {"target": iter(batch.targets)}  # type: ignore[dict-item]
        return Targets(tuple(columns), tuple(zip(*columns.values(), strict=True)), batch.horizon_column)


@dataclass(frozen=True)
class Extension:
    """A history with new data in it. The masks are over its rows."""

    history: History
    asked: Bools  # the new table has them, and the history had no outcome for them
    edited: Bools  # an expert's forecast or score that the history had was changed


def extend(
    history: History,
    settings: Mapping[str, Any],
    spaces: Sequence[Space],
    tables: Mapping[str, Any],
    *,
    whole_rows: bool,
) -> Extension:
    """Read `tables` (forecasts, outcomes, covariates) as the study with these `settings` did, and add them.

    With `whole_rows`, the experts that the table lists for a pending time are its only ones. Otherwise they join those
    that the history has.
    """
    old, known = history.outline, history.targets
    with _study(history, settings, tables) as study:
        scored = np.unique(old.rows.target[~np.isnan(old.rows.first_outcome)])
        widths = {old.targets[index]: float(old.resolution[index]) for index in scored}
        sources = read(study, earlier=EarlierCases(old.time_kind, known, _cases(old.rows), widths))
    new = sources.forecasts
    assert new is not None
    if set(new.targets.columns) != set(known.columns) or new.calendar.kind != old.time_kind:
        raise InputError(
            f"The forecasts do not fit {_NAME}, whose targets are made of {join_names(known.columns)}, such as "
            f'"{old.targets[0]}", with times such as {format_times(old.times[-1:], old.time_kind)[0]}. Give them the '
            "columns, the horizons and the times of its study."
        )
    values = new.targets.select(known.columns)
    targets = replace(known, values=tuple(dict.fromkeys((*known.values, *values))))
    target = np.concatenate([old.rows.target, get_indexer(values, targets.values)[new.cases.target]])
    row, first = group_rows(target, np.concatenate([old.times, new.cases.time]))
    was, now = row[: len(old.rows)], row[len(old.rows) :]
    settled = _spread(~old.pending, was, len(first), False)
    asked = _spread(True, now, len(first), False) & ~settled

    def merged(before: Ints, after: Ints) -> Ints:
        return np.asarray(np.where(asked, _spread(after, now, len(first), 0), _spread(before, was, len(first), 0)))

    cases = Cases(
        target[first],
        merged(old.times, new.cases.time),
        merged(old.rows.origin, new.cases.origin),
        merged(old.rows.made, new.cases.made(clock_of(sources))),
        _spread(new.cases.outcome, now, len(first), np.nan),
    )
    first_outcome, moment, revisions = _releases(old, was, now, sources, targets, cases)
    outcome = first_outcome.copy()
    outcome[revisions.row] = revisions.outcome
    period, origin_period = (periods_between(0 * t, t, sources.calendar.period) for t in (cases.time, cases.origin))
    unordered = np.zeros(len(first), np.int64)  # a pool's events are ordered by their dates
    rows = Rows(
        cases.target, cases.time, cases.origin, period, origin_period, cases.issued, moment, unordered - 1, unordered,
        outcome, first_outcome, _spread(old.z, was, len(first), np.nan),
    )  # fmt: skip
    resolution = dict(zip(old.targets, old.resolution.tolist(), strict=True)) | dict(sources.resolutions)
    batch = replace(
        old,
        targets=targets.labels,
        target_columns=targets.coordinates(),
        resolution=np.array([resolution[label] for label in targets.labels]),
        rows=rows,
        revisions=revisions,
        hub=sources.hub or old.hub,
    )
    moved = differ(first_outcome, _spread(old.rows.first_outcome, was, len(first), np.nan))
    extended, edited = _with_entries(history, batch, new, was, now, moved, asked & whole_rows)
    # A past forecast keeps the pooling vector that it had, and so does a pending one unless all it needs is at hand.
    needed = [title for title in ("outcomes", "covariates") if settings.get(title, {}).get("path")]
    due = asked & (~_spread(True, was, len(first), False) | all(tables.get(title) is not None for title in needed))
    if spaces and due.any():
        if "covariates" in needed and not sources.covariates:
            raise InputError(
                f"The study of {_NAME} has [covariates], and the pool is local in {join_names(spaces[0].variables)}. "
                "Give that table, up to date, with --covariates (covariates= in Python)."
            )
        if sources.outcomes is None and "outcomes" in needed:
            sources = _with_past_outcomes(extended, sources)
        sources = replace(sources, targets=targets)
        z = _vectors(extended, study, spaces, sources, replace(cases, outcome=outcome), due)
        extended = replace(extended, outline=replace(extended.outline, rows=replace(rows, z=z)))
    return Extension(extended, asked, edited)


def _pointers(given: Distributions, start: int) -> Distributions:
    return points(np.where(given.given, start + np.arange(len(given)), np.nan))


def _spread(values: Any, at: Ints, length: int, gap: Any) -> Any:
    spread = np.full((length, *np.shape(values)[1:]), gap, np.asarray(values).dtype)
    spread[at] = values
    return spread


def _cases(rows: Rows) -> Cases:
    return Cases(rows.target, rows.time, rows.origin, rows.made, rows.outcome)


@contextmanager
def _study(history: History, settings: Mapping[str, Any], tables: Mapping[str, Any]) -> Iterator[Study]:
    """The pool's study, with the new tables in place of its own."""
    batch, given = history.outline, tables.get("forecasts")
    keys = {key: value for key, value in settings.get("forecasts", {}).items() if key not in ("path", "hub")}
    horizons = settings.get("outcomes", {}).get("horizons", [1])
    if settings.get("experts") and len(horizons) == 1:  # new forecasts are as far ahead as the built-in experts' were
        keys.setdefault("horizon", horizons[0])
    keys["exclude_models"] = [*keys.get("exclude_models", ()), *keys.pop("benchmarks", ())]
    keys |= {"benchmarks": [], "categories": list(batch.categories)}
    sections: dict[str, Any] = {key: settings[key] for key in ("spaces",) if key in settings}
    sections["evaluation"] = {key: value for key, value in settings.get("evaluation", {}).items() if key == "metric"}
    for title in ("outcomes", "covariates"):
        if tables.get(title) is not None:
            sections[title] = {**settings.get(title, {}), "path": tables[title]}
        elif title == "outcomes":
            sections[title] = {key: value for key, value in settings.get(title, {}).items() if key in _TIMING_KEYS}
    with tempfile.TemporaryDirectory() as folder:
        base = Path.cwd()
        if batch.hub is None or given is None:
            keys = {
                key: value
                for key, value in keys.items()
                if key not in ("data_lag", "invalid_rows") and value != "designated"
            }
            keys |= {"path": given} | (
                {"target": history.targets.series[0]} if len(set(history.targets.series)) == 1 else {}
            )
        elif isinstance(given, str | Path) and (Path(given).expanduser() / "hub-config").is_dir():
            keys["hub"] = given
            if rounds := _finished_rounds(batch):
                column = batch.hub["round_column"]
                keys["exclude"] = {
                    **keys.get("exclude", {}),
                    column: [*keys.get("exclude", {}).get(column, ()), *rounds],
                }
        else:
            base = _write_hub(Path(folder), batch.hub, Forecasts(path=given))
            keys = {key: value for key, value in keys.items() if key != "exclude_files" and value != "designated"} | {
                "hub": base
            }
            if tables.get("outcomes") is None:
                dated = bool((batch.rows.made >= batch.rows.origin + DAY).any())
                sections["outcomes"]["path"] = _outcome_table(history, dated=dated)
        # A study must name forecasts, but an update may bring only outcomes.
        study = Study(forecasts={"hub" if batch.hub else "path": "."}, **sections)
        try:
            study = study.model_copy(update={"forecasts": NewForecasts(**keys)})
        except ValidationError as error:
            raise InputError(explain(error, keys, "forecasts")) from None
        study._name, study._folder = _NAME, base
        yield study


def _finished_rounds(batch: Batch) -> list[str]:
    """The dates of a hub's rounds whose outcomes are all in, so that their files need not be read again."""
    assert batch.hub is not None
    if not batch.hub["round_column"]:
        return []
    by_time = [
        (to_ticks(np.array(list(own), "datetime64[s]")), list(own.values())) for own in batch.hub["rounds"].values()
    ]
    waiting = np.unique(batch.times[batch.pending])
    unfinished = {dates[at] for times, dates in by_time for at in np.flatnonzero(np.isin(times, waiting))}
    return sorted({date for _, dates in by_time for date in dates} - unfinished)[:-1]


def _write_hub(folder: Path, hub: Mapping[str, Any], section: Forecasts) -> Path:
    """Lay tables of model output out as a hub, so that they are checked and read as the hub's own files are.

    A hub lists new dates as it goes on, so those after the last that the saved configuration has are allowed too.
    """
    config, dates = (
        deepcopy(hub["config"]),
        {name: set[str]() for name in (hub["round_column"], hub["time_column"]) if name},
    )
    for number, source in enumerate(list_sources(section.path, Path.cwd(), "forecasts")):
        table = load_table(source, section)
        column = table.role(*EXPERT_NAMES)
        if column is None and not isinstance(source.data, Path):
            raise InputError(f'{table.name} has no column "model_id". Add it, or give the folder of the hub.')
        for name in (name for name in dates if name in table.columns):
            dates[name].update(text[:10] for text in table.distinct(name))
        models = table.labels(column, required=True) if column else None
        cells = pa.table({name: values for name, values in table.columns.items() if name != column})
        for code, rows in split_by(models.codes) if models else [(0, np.arange(len(table)))]:
            model = models.names[code] if models else source.data.resolve().parent.name
            if Path(model).name != model or model.startswith("."):
                raise InputError(f'{table.name}: "{model}" is no name for a model of a hub. Write it as team-model.')
            (own := folder / "model-output" / model).mkdir(parents=True, exist_ok=True)
            with pa.ipc.new_file(own / f"{number + 1}.arrow", cells.schema) as file:
                file.write_table(cells.take(rows))
    for name, given in dates.items():
        allowed = [task["task_ids"].get(name, {}) for round_ in config["rounds"] for task in round_["model_tasks"]]
        lasts = [
            max(
                (text for key in ("required", "optional") for text in own.get(key) or () if text[0].isdigit()),
                default="",
            )
            for own in allowed
        ]
        for own, last in zip(allowed, lasts, strict=True):
            if last and last == max(lasts):
                own["optional"] = [*(own.get("optional") or ()), *sorted(date for date in given if date > last)]
    (folder / "hub-config").mkdir()
    for name, part in {
        "tasks": config,
        "admin": {**config.get("admin", {}), "model_output_dir": "model-output"},
    }.items():
        (folder / "hub-config" / f"{name}.json").write_text(json.dumps(part))
    return folder


def _outcome_table(history: History, *, dated: bool) -> pa.Table:
    """The history's outcomes as a table of [outcomes]: each release, or only the first."""
    batch, targets = history.outline, history.targets
    later = batch.revisions if dated else Revisions()
    own = np.flatnonzero(~np.isnan(batch.rows.first_outcome) & (batch.rows.known != NEVER))
    row, moment = np.r_[own, later.row], np.r_[batch.rows.known[own], later.known]
    series = get_indexer(targets.series, dict.fromkeys(targets.series))[batch.rows.target[row]]
    _, first = group_rows(series, batch.times[row], moment)
    names = np.array(targets.select(targets.series_columns), object)[batch.rows.target[row[first]]]
    columns: dict[str, Any] = dict(zip(targets.series_columns, names.T, strict=True))
    columns["time"] = format_times(batch.times[row[first]], batch.time_kind)
    columns["outcome"] = np.r_[batch.rows.first_outcome[own], later.outcome][first]
    return pa.table(columns | ({"as_of": to_values(moment[first], batch.time_kind)} if dated else {}))


def _with_past_outcomes(history: History, sources: Sources) -> Sources:
    """The history's outcomes stand in for the study's table of them."""
    section = Outcomes(path=_outcome_table(history, dated=True), max_age=sources.timing.max_age)
    table = load_table(Source(section.path, _NAME), section)
    if not len(table):
        return sources
    panel = build_panel([read_series(table, section, history.targets)], section, sources.calendar, WarningCounter())
    return replace(sources, outcomes=panel)


def _releases(
    old: Batch, was: Ints, now: Ints, sources: Sources, targets: Targets, cases: Cases
) -> tuple[Floats, Ints, Revisions]:
    """Each row's first outcome, when that was published, and the later releases.

    A dated release adds to those in the history. An undated outcome that differs from the newest one corrects it.
    """
    observed, dated = match_outcomes(sources, targets, cases), bool(sources.outcomes and sources.outcomes.vintaged)
    first, moment = (
        _spread(old.rows.first_outcome, was, len(cases), np.nan),
        _spread(old.rows.known, was, len(cases), NEVER),
    )
    listed = _spread(True, now, len(cases), False)
    # A hub's oracle is matched only with the forecasts that were read, and may differ from its time series.
    given = ~np.isnan(observed.first) & (listed | dated | (sources.hub is None))
    fresh = (np.isnan(first) | (moment == NEVER)) & (given | (listed & np.isnan(first)))
    first, moment = np.where(fresh, observed.first, first), np.where(fresh, observed.known, moment)
    own = np.flatnonzero(~np.isnan(first))
    releases = Revisions.concatenate(
        [Revisions(own, moment[own], first[own]), replace(old.revisions, row=was[old.revisions.row])]
    )
    last = np.full(len(cases), -1)
    np.maximum.at(last, releases.row, np.arange(len(releases)))
    rows = np.flatnonzero(given)
    if dated:
        offered = [
            Revisions(rows, observed.known[rows], observed.first[rows]),
            match_revisions(sources, targets, cases),
        ]
        newer = (part[(part.known > releases.known[last[part.row]]) & (part.known != NEVER)] for part in offered)
        releases = Revisions.concatenate([releases, *newer])
    else:
        rows = rows[~np.isclose(releases.outcome[last[rows]], observed.first[rows], rtol=1e-12, atol=0)]
        releases.outcome[last[rows]] = observed.first[rows]
    releases = releases[np.lexsort((releases.known, releases.row))]
    opens = changes(releases.row)
    first[releases.row[opens]] = releases.outcome[opens]
    return first, moment, releases[~opens & changes(releases.outcome)]


def _with_entries(
    history: History, batch: Batch, new: ForecastTable, was: Ints, now: Ints, moved: Bools, emptied: Bools
) -> tuple[History, Bools]:
    """The history with the new entries in it, and the rows in which they change an old one.

    `batch` has the merged rows, of which `was` are the old ones and `now` the new table's. Rows whose first outcome
    has `moved` are scored again, and those that are `emptied` keep no old entry.
    """
    old, new = history.outline.entries, new.entries(new.listed)
    experts = tuple(dict.fromkeys((*batch.experts, *(new.experts[code] for code in np.unique(new.expert)))))
    row, expert = now[new.case], get_indexer(new.experts, experts)[new.expert]
    resolution = batch.resolution[batch.rows.target]
    given = scoring.with_closed_bins(new.distributions, new.closed, resolution[row])
    extended = History(batch, (*history.parts, given))
    pointers = Distributions.empty(len(old)) if old.distributions is None else old.distributions
    gaps = np.full(len(old), np.nan)
    stated = {name: gaps if getattr(old, name) is None else getattr(old, name) for name in _STATED}
    score = np.where(moved[was[old.row]] & pointers.given, np.nan, old.first_score)
    before = Entries(was[old.row], old.expert, score, score, pointers, **stated)
    pointers = _pointers(given, sum(map(len, history.parts)))
    after = Entries(row, expert, new.score, new.score, pointers, new.mean, new.pit, new.pit_below)

    keys = before.row * len(experts) + before.expert
    twin = np.searchsorted(keys, row * len(experts) + expert).clip(max=len(keys) - 1)
    again = keys[twin] == row * len(experts) + expert
    blank = np.isnan(new.score) & ~given.given
    edited = _spread(True, row[again][_differ(extended, before[twin[again]], after[again])], len(moved), False)
    kept = ~emptied[before.row]
    kept[twin[again]] = blank[again]
    entries = Entries.concatenate([before[kept], after[~(again & blank)]])
    entries = entries[np.argsort(entries.row * len(experts) + entries.expert, kind="stable")]

    assert entries.distributions is not None
    touched = moved | _spread(True, row, len(moved), False)
    own, scores = touched[entries.row], entries.first_score
    outcome, has_distribution = batch.rows.first_outcome, entries.distributions.given
    if own.any():
        within, fetched = (np.cumsum(touched) - 1)[entries.row[own]], extended.fetch(entries.distributions[own])
        scores[own] = scoring.log_scores(
            within, scores[own], fetched, outcome[touched], resolution[touched], batch.floor
        )
    pending = np.isnan(outcome) & (np.bincount(entries.row, ~np.isnan(scores), len(outcome)) == 0)
    present = pending[entries.row] | ~np.isnan(scores) | (has_distribution & ~np.isnan(outcome[entries.row]))
    absent: dict[str, Any] = {name: None for name in _STATED if np.isnan(getattr(entries, name)).all()}
    absent |= {} if has_distribution.any() else {"distributions": None}
    entries = replace(entries, log_score=scores, **absent)
    batch = replace(
        batch,
        experts=experts,
        benchmark=np.zeros(len(experts), bool),
        entries=entries if present.all() else entries[present],
    )
    return replace(extended, outline=batch), edited


def _differ(history: History, before: Entries, after: Entries) -> Bools:
    """Which entries are given otherwise than before. A blank changes nothing, and a score may fill a gap."""
    assert before.distributions is not None
    assert after.distributions is not None
    one, other = history.fetch(before.distributions), history.fetch(after.distributions)
    found = other.given & ((one.kind != other.kind) | (one.size != other.size))
    alike = np.flatnonzero(other.given & ~found)
    found[np.repeat(alike, one.size[alike])[one[alike].values != other[alike].values]] = True
    floor = -np.inf if history.outline.floor is None else history.outline.floor
    for name in ("first_score", *_STATED):
        old, new = getattr(before, name), getattr(after, name)
        found |= ~np.isnan(old) & ~np.isnan(new) & (old != (np.maximum(new, floor) if name == "first_score" else new))
    return np.asarray(found)


def _vectors(
    history: History, study: Study, spaces: Sequence[Space], sources: Sources, cases: Cases, due: Bools
) -> Floats:
    """The pooling vectors, with those of the rows that are `due` computed."""
    batch, spread = history.outline, np.full(len(cases), np.nan)
    sections, z = [study.spaces[space.family] for space in spaces], batch.z.copy()
    if any("disagreement" in text.lower() for section in sections for text in section.variables):
        entries = history.filled(batch).entries
        means = np.full(len(entries), np.nan) if entries.mean is None else entries.mean
        spread = scoring.disagreement(
            entries.row, len(cases), means, entries.distributions, np.ones(len(entries), bool)
        )
    variables = Variables(sources, history.targets, cases, spread)
    columns = {
        section.label(text, part): (part, section.in_advance(text))
        for section in sections
        for text in section.variables
        for part in variables.parts(text)
    }
    for index, label in enumerate(batch.variables):
        part, ahead = columns.get(label, (label, False))
        try:
            formula = variables.formula(part, _NAME)
        except InputError as error:
            raise InputError(f"{error} Give the study's whole tables with --covariates or --outcomes.") from None
        values = formula.compute(lambda name, lag, ahead=ahead: variables.read(name, lag, ahead)[0])  # type: ignore[misc]
        z[due, index] = np.where(np.isfinite(values), values, np.nan)[due]
    if (missing := np.isnan(z) & due[:, None]).any():
        names = join_names(batch.variables[index] for index in np.flatnonzero(missing.any(axis=0)))
        warn(f"No value of {names} was known to {pluralise(int(missing.any(axis=1).sum()), 'new forecast')}.")
    return z
