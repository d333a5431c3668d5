"""What a fitted pool has been given. New tables are merged with it and aligned again, as in a run on all the data.

A row that is given replaces the one that the pool holds, even if its cells are empty. A row that is not given stays.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.core.history import NEVER
from backtest.core.times import NO_TIME, Calendar, Times, format_times
from backtest.distributions import RIVALS, Distributions
from backtest.errors import InputError, collected_warnings, join_names, pluralise, warn
from backtest.inputs import scoring
from backtest.inputs.aligning import align
from backtest.inputs.checks import checked
from backtest.inputs.joining import merged
from backtest.inputs.labels import Labels, differ, get_indexer, group_rows, respelled
from backtest.inputs.layouts.dating import count_horizons
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.layouts.rows import no_values
from backtest.inputs.outcomes import table_of, with_ages, with_later
from backtest.inputs.reading import Earlier, read_more
from backtest.inputs.schema import Schema
from backtest.inputs.series.vintages import VintageTable
from backtest.inputs.sources import Sources, clock_of, match_outcomes, released
from backtest.inputs.targets import Cases, Targets
from backtest.inputs.variables import OF_OUTCOMES, Variables
from backtest.metrics import available_metrics
from backtest.metrics.metric import SCALED
from backtest.study import Study
from backtest.study.sources import Outcomes

_NO_PAST = (
    "The pool's metric is scaled by the series' past, which its store did not keep. "
    "Give the study's whole table of outcomes once, with --outcomes (outcomes= in Python)."
)
_OF_OUTCOMES = re.compile(rf"\b({'|'.join(OF_OUTCOMES)})\b", re.IGNORECASE)


@dataclass(frozen=True)
class Extension:
    """A history with new data in it."""

    history: "History"
    was: Ints  # the row in it of each row of the history before; -1 if that is gone
    new: ForecastTable | None
    now: Ints  # likewise, of each new case
    unsent: int  # the experts' forecasts that it keeps for those cases, though the new tables lack them


@dataclass(frozen=True)
class Later:
    """Forecasts that follow a history."""

    batch: Batch
    rows: Ints | None  # for each row of their table, its row in the batch
    target: Ints  # the number in the history of each of the batch's targets; -1 if it is new
    series: Ints  # likewise
    listed: Bools  # (N, K) who has ever forecast each target


@dataclass(frozen=True)
class History:
    """The forecasts and outcomes that a pool has been given. The batch has only the variables that the pool uses."""

    schema: Schema
    batch: Batch
    outcomes: VintageTable | None = None  # a table of them, which may reach further back than the forecasts

    @cached_property
    def targets(self) -> Targets:
        """The batch's targets."""
        batch = self.batch
        columns = [tuple(map(str, values.tolist())) for values in batch.target_columns.values()] or [batch.targets]
        names = tuple(batch.target_columns) or ("target",)
        return Targets(names, tuple(zip(*columns, strict=True)), batch.horizon_column)

    @cached_property
    def calendar(self) -> Calendar:
        """Whether a date stands for a day, a month, a quarter or a year shows in when its forecasts count as made."""
        batch = self.batch
        times = np.unique(batch.times)
        calendar = Calendar.of(Times(batch.time_kind, times))
        if len(times) < 3:
            both = Calendar.of(Times(batch.time_kind, np.append(times, batch.rows.origin)))
            calendar = replace(both, example=calendar.example)
        others = (0, 1, 3, 12) if batch.time_kind in ("date", "datetime") else ()
        candidates = (replace(calendar, months=months) for months in (calendar.months, *others))
        rows = batch.rows[:1000]
        return next((each for each in candidates if (each.ends(rows.origin) == rows.made).all()), calendar)

    def extended(
        self, forecasts: Any = None, outcomes: Any = None, covariates: Any = None, *, to_predict: bool = False
    ) -> Extension:
        """The history with some tables in it. Each is what a study's `path` may be, and forecasts may be a hub.

        For a history that is only `to_predict`, the experts that are given for a pending time are its only ones, and
        no averages are added for ranking. Otherwise they join those that the history has.
        """
        study = self.schema.study(forecasts, outcomes, covariates)
        held = self._sources(study, with_table=outcomes is not None)
        assert held.forecasts is not None
        new = self.read(study, held.outcomes, self.targets, held.forecasts.cases)
        if new.forecasts is not None and len(new.targets.columns) > len(self.targets.columns):
            history, place = self._by_horizon()
            extension = history.extended(forecasts, outcomes, covariates, to_predict=to_predict)
            return replace(extension, was=extension.was[place])
        table, was, now, is_old = _merged(held.forecasts, new.forecasts, self.batch.pending & to_predict)
        unsent = np.bincount(table.case[is_old], minlength=len(table.cases))[now]
        blanked = (unsent == 0) & bool(new.forecasts and new.forecasts.has_outcomes)  # or other rows still give it
        sources = _with_outcomes(replace(new, targets=table.targets, forecasts=table), held, was, now, blanked)
        sources = _without_stale_scores(sources, self.batch, was, now, is_old)
        if len(table.cases) > len(was):
            self._require_covariates(new)
        study = self._with_benchmarks(study, sources)
        study = study.filled({"forecasts.rivals": False}) if to_predict else study
        needs_past = study.evaluation.metric in SCALED and self.outcomes is None and self.schema.has_table("outcomes")
        if needs_past and outcomes is None:
            raise InputError(_NO_PAST)
        with collected_warnings():  # they would be about old forecasts
            kept = checked(study, replace(sources, resolutions=self._resolutions()))
            batch = align(study, kept)
        row = rows_in(batch, table)
        if study.evaluation.metric in SCALED and self.outcomes is None and _lost_scales(self.batch, batch, row[was]):
            raise InputError(_NO_PAST)
        batch = self._with_vectors(batch, kept, held, row[was])
        history = History(self.schema, batch, sources.outcomes)
        return Extension(history, row[was], new.forecasts, row[now], int(unsent.sum()))

    def later(self, forecasts: Any) -> Later | None:
        """Pending forecasts, aligned on their own, in time that does not grow with the history's entries.

        None unless the result is as in `extended`: known experts made them after all their targets' outcomes.
        """
        old = self.batch
        study = self.schema.study(forecasts)
        assert study.forecasts is not None
        if old.hub or old.variables or study.forecasts.min_members > 1 or self.calendar.period.unit == "weekday":
            return None
        try:
            with collected_warnings() as warnings:
                new = self.read(study, self.outcomes, *self._sample)
        except InputError:
            return None  # the whole history may settle it
        table = new.forecasts
        assert table is not None
        expert = get_indexer(table.experts, old.experts)
        if not table.has_origins or (expert < 0).any() or table.targets.columns != self.targets.columns:
            return None
        cases = table.cases
        target = get_indexer(table.targets.labels, old.targets)
        n_history, last_time, last_moment = self._ends[:, target[cases.target]]
        is_early = (cases.origin < last_time) | (cases.made(clock_of(new)) < last_moment)
        has_outcome = ~np.isnan(match_outcomes(new, table.targets, cases).latest)
        if (
            is_early.any()
            or has_outcome.any()
            or not np.isnan(table.score).all()
            or self._may_be_respelled(table.targets, target)
        ):
            return None
        table = replace(table, experts=old.experts, expert=expert[table.expert])
        sources = replace(new, calendar=replace(new.calendar, months=clock_of(new).months), forecasts=table)
        sources = replace(sources, outcomes=None, resolutions=self._resolutions())
        sources = replace(sources, cut_at=int(cases.origin.max()), past=(old.rows, target))
        study = self._with_benchmarks(study, sources)
        if RIVALS[0] in old.experts:  # aligning adds them
            sources = replace(sources, forecasts=table.without_entries_of(RIVALS))
        batch = align(study, sources)
        if batch.experts != old.experts:
            return None
        for message in warnings:
            warn(message)
        known = np.append(old.series, -1)[target]
        if (target < 0).any():  # it may be a new horizon of a known series
            known = np.append(old.series, -1)[get_indexer(table.targets.series, self.targets.series)]
        series = np.full(batch.series.max() + 1, -1)
        series[batch.series] = known
        batch = replace(batch, rows=replace(batch.rows, n_history=n_history))
        return Later(batch, table.cases_of_rows, target, series, self._listed[target] | _listed(batch)[:-1])

    @cached_property
    def _listed(self) -> Bools:
        return _listed(self.batch)

    @cached_property
    def _sample(self) -> tuple[Targets, Cases]:
        """Enough cases to show the calendar and the horizons: each time, each origin, and the widest series."""
        batch = self.batch
        rows = batch.rows
        chosen = batch.series[rows.target] == np.bincount(batch.series).argmax()
        for ticks in (rows.time, rows.origin):
            chosen |= ~pd.Index(ticks).duplicated()
        own = rows[chosen]
        used, target = np.unique(own.target, return_inverse=True)
        targets = replace(self.targets, values=tuple(self.targets.values[index] for index in used.tolist()))
        return targets, Cases(target, own.time, own.origin, own.made, own.outcome)

    def _may_be_respelled(self, new: Targets, target: Ints) -> bool:
        """Whether a target that seems new has a label such as 1, where the history writes 01."""
        unknown = [new.values[index] for index in np.flatnonzero(target < 0).tolist()]
        for column, texts in zip(new.columns, zip(*unknown, strict=True), strict=False):
            labels = Labels.of(texts)
            if respelled(labels, (text for (text,) in self.targets.select([column]))).names != labels.names:
                return True
        return False

    @cached_property
    def _ends(self) -> Ints:
        """(3, N + 1) each target's number of outcomes, and their last time and moment; lastly those of a new target."""
        batch = self.batch
        rows = batch.rows
        starts = batch.row_edges[:-1]
        counts = np.add.reduceat(rows.known_order >= 0, starts)
        last = (np.maximum.reduceat(np.where(batch.pending, NO_TIME, each), starts) for each in (rows.time, rows.known))
        return np.column_stack((np.array([counts, *last]), [0, NO_TIME, NO_TIME]))

    def read(self, study: Study, outcomes: VintageTable | None, targets: Targets, cases: Cases) -> Sources:
        """The new tables of a study from the schema, read beside some of the history's cases."""
        batch = self.batch
        if batch.hub is None and (batch.series == batch.series[0]).all():  # a lone series may go unnamed
            study = study.filled({"forecasts.target": self.targets.series[0]})
        new = read_more(
            study, Earlier(self.schema, self.calendar, targets, cases, outcomes, batch.categories, batch.hub)
        )
        table = new.forecasts
        if table is None:
            return new
        columns = set(self.targets.columns)
        fits = set(table.targets.columns) in (columns, columns | {batch.horizon_column})
        if not fits or table.calendar.kind != batch.time_kind:
            raise InputError(
                f"The forecasts do not fit the pool, whose targets are made of {join_names(self.targets.columns)}, "
                f'such as "{batch.targets[0]}", with times such as {format_times(batch.times[-1:], batch.time_kind)[0]}'
                ". Give them the columns, the horizons and the times of its study."
            )
        _refuse_lookalikes(table.experts, batch.experts)
        given = table.distributions
        members = ~np.isin(table.experts, np.array(batch.experts)[batch.benchmark])[table.expert]
        kinds = np.flatnonzero(np.bincount(given.kind[members & given.given & np.isnan(table.score)]))
        if len(kinds) and study.evaluation.metric not in available_metrics(kinds):
            raise InputError(
                f"The pool was fitted under the metric {study.evaluation.metric}, which some of these forecasts "
                "cannot give. Give forecasts of the kind that its study had."
            )
        return new

    def _by_horizon(self) -> tuple["History", Ints]:
        """The history with a target for each horizon, and each row's place in it.

        A study has those only once some time is forecast from two origins.
        """
        batch = self.batch
        rows = batch.rows
        old = self.targets
        horizon = count_horizons(rows.target, rows.origin, rows.time, self.calendar.period)
        pair, first = group_rows(rows.target, horizon)
        values = [
            (*old.values[target], str(own)) for target, own in zip(rows.target[first], horizon[first], strict=True)
        ]
        targets = Targets.of((*old.columns, old.horizon), values, old.horizon)
        source = rows.target[first][get_indexer(targets.values, values)]
        target = get_indexer(values, targets.values)[pair]
        order = np.argsort(target, kind="stable")
        place = np.argsort(order)

        def moved(table: Any) -> Any:
            return replace(table, row=place[table.row])[np.argsort(place[table.row], kind="stable")]

        batch = replace(
            batch, targets=targets.labels, target_columns=targets.coordinates(), resolution=batch.resolution[source],
            rows=replace(rows, target=target)[order], entries=moved(batch.entries), revisions=moved(batch.revisions),
        )  # fmt: skip
        return replace(self, batch=batch), place

    def _sources(self, study: Study, *, with_table: bool) -> Sources:
        """The history as it was read. An outcome stands beside its forecasts only if the table does not give it."""
        batch = self.batch
        rows = batch.rows
        entries = batch.entries
        timing = study.outcomes or Outcomes()
        held = Sources(self.calendar, self.targets, None, self.outcomes, (), timing, categories=batch.categories)
        if self.outcomes is None and (with_table or batch.hub or self.schema.has_table("outcomes")):
            held = replace(held, outcomes=self._outcome_table(held))
        held = replace(held, outcomes=held.outcomes and with_ages(held.outcomes, timing), hub=batch.hub)
        issued = np.where(rows.made == clock_of(held).ends(rows.origin), NO_TIME, rows.made)
        cases = Cases(rows.target, rows.time, rows.origin, issued, no_values(len(rows)))
        tabled = match_outcomes(held, self.targets, cases)
        scored_against = tabled.first if timing.score_against == "first" else tabled.latest
        cases = replace(cases, outcome=np.where(rows.outcome == scored_against, np.nan, rows.outcome))
        given = Distributions.empty(len(entries)) if entries.distributions is None else entries.distributions
        mean, pit, below = (
            no_values(len(entries)) if own is None else own for own in (entries.mean, entries.pit, entries.pit_below)
        )
        listed = np.ones(len(entries), bool)
        table = ForecastTable(
            self.calendar, self.targets, cases, batch.experts, entries.row, entries.expert, entries.first_score, mean,
            given, listed, ~listed, pit, below,
        )  # fmt: skip
        has_rivals = batch.benchmark[np.isin(batch.experts, RIVALS)].any()
        return replace(held, forecasts=table.without_entries_of(RIVALS) if has_rivals else table)

    def _outcome_table(self, held: Sources) -> VintageTable:
        """A store keeps no table of outcomes, only those of its forecasts."""
        rows = self.batch.rows
        later = self.batch.revisions
        first = np.flatnonzero(~np.isnan(rows.first_outcome) & (rows.known != NEVER))
        row = np.append(first, later.row)
        known = np.append(rows.known[first], later.known)
        outcome = np.append(rows.first_outcome[first], later.outcome)
        undated = released(held, self.targets, rows.target[row], rows.time[row])
        vintaged = bool((known != undated).any() or (rows.known == NEVER).any())
        table = table_of(self.targets, self.calendar, rows.target[row], rows.time[row], known, outcome)
        return replace(table, vintaged=vintaged)

    def _resolutions(self) -> dict[str, float]:
        """A target keeps the resolution that its outcomes have shown."""
        batch = self.batch
        given = batch.entries.distributions
        if given is None or given.are_points:
            return {}
        shown = np.unique(batch.rows.target[~np.isnan(batch.rows.first_outcome)])
        return {batch.targets[target]: float(batch.resolution[target]) for target in shown}

    def _with_benchmarks(self, study: Study, sources: Sources) -> Study:
        """A new expert is a benchmark if the study names it so, or names none and it is an ensemble or a baseline."""
        assert study.forecasts is not None
        assert sources.forecasts is not None
        batch = self.batch
        named = {*study.forecasts.benchmarks, *np.array(batch.experts)[batch.benchmark].tolist()}
        if "forecasts.benchmarks" in self.schema.defaults or "benchmarks" not in self.schema.keys("forecasts"):
            named |= {*sources.ensembles, *sources.baselines} - set(batch.experts)
        benchmarks = [name for name in sources.forecasts.experts if name in named]
        return study.model_copy(update={"forecasts": study.forecasts.model_copy(update={"benchmarks": benchmarks})})

    def _require_covariates(self, new: Sources) -> None:
        if self.batch.variables and self.schema.has_table("covariates") and not new.covariates:
            raise InputError(
                f"The pool's study has [covariates], and the pool is local in {join_names(self.batch.variables)}. "
                "Give that table, up to date, with --covariates (covariates= in Python)."
            )

    def _with_vectors(self, batch: Batch, sources: Sources, held: Sources, was: Ints) -> Batch:
        """The pooling vectors are computed again.

        Where a table does not reach back to the first forecast, past forecasts keep the values that it does not change.
        """
        old = self.batch
        if not old.variables:
            return batch
        is_new = ~np.isin(np.arange(len(batch.rows)), was)
        z = np.empty((len(batch.rows), len(old.variables)))
        variables = _variables(sources, batch, old.variables)
        earlier = _variables(held, old, old.variables)
        lacks_table = self.schema.has_table("covariates") and not sources.covariates
        for column, label in enumerate(old.variables):
            z[:, column], is_whole = _values(variables, label, strict=bool(is_new.any() or _OF_OUTCOMES.search(label)))
            if is_whole and not lacks_table:
                continue
            after = z[was, column]
            seen = np.cumsum(~np.isnan(after))
            follows_a_value = seen > np.append(0, seen)[old.row_edges[old.rows.target]]
            kept = ~differ(after, _values(earlier, label, strict=False)[0]) & ~(np.isnan(after) & follows_a_value)
            z[was[kept & (was >= 0)], column] = old.z[kept & (was >= 0), column]
        missing = np.isnan(z[is_new])
        if missing.any():
            names = join_names(old.variables[index] for index in np.flatnonzero(missing.any(axis=0)))
            warn(f"No value of {names} was known to {pluralise(int(missing.any(axis=1).sum()), 'new forecast')}.")
        return replace(batch, variables=old.variables, rows=replace(batch.rows, z=z))


def _lost_scales(old: Batch, new: Batch, was: Ints) -> bool:
    assert old.rows.scale is not None
    assert new.rows.scale is not None
    return bool((np.isnan(new.rows.scale[was]) & ~np.isnan(old.rows.scale)).any())


def _listed(batch: Batch) -> Bools:
    """(N + 1, K) who forecast each target, and lastly nobody for a new one."""
    listed = np.zeros((len(batch.targets) + 1, len(batch.experts)), bool)
    if len(batch.entries) == len(batch.rows) * len(batch.experts):
        listed[:-1] = True
    else:
        listed[batch.rows.target[batch.entries.row], batch.entries.expert] = True
    return listed


def _variables(sources: Sources, batch: Batch, labels: tuple[str, ...]) -> Variables:
    assert sources.forecasts is not None
    entries = batch.entries
    disagreement = no_values(len(batch.rows))
    if any("disagreement" in label.lower() for label in labels):
        means = no_values(len(entries)) if entries.mean is None else entries.mean
        members = ~batch.benchmark[entries.expert]
        disagreement = scoring.disagreement(entries.row, len(batch.rows), means, entries.distributions, members)
    return Variables(sources, sources.targets, sources.forecasts.cases, disagreement)


def _values(variables: Variables, label: str, *, strict: bool) -> tuple[Floats, bool]:
    """A variable, and whether its tables reach back to the first origin. Unless `strict`, they may lack it."""
    text = label.removesuffix(" (in advance)")
    try:
        formula = variables.formula(text, "the pool")
    except InputError as error:
        if strict:
            raise InputError(f"{error} Give the study's whole tables with --covariates or --outcomes.") from None
        return no_values(len(variables.cases)), False
    values = formula.compute(lambda name, lag: variables.read(name, lag, text != label)[0])
    outcomes = variables.sources.outcomes
    tables = (variables.panel(name) or (_OF_OUTCOMES.search(name) and outcomes) for name in formula.names)
    first = variables.cases.origin.min(keepdims=True)
    is_whole = all(table.grid[0] <= table.clock.ends(first)[0] for table in tables if table)
    return np.where(np.isfinite(values), values, np.nan), is_whole


def rows_in(batch: Batch, table: ForecastTable) -> Ints:
    """Each case's row in the batch that was aligned from a table; -1 if `min_members` has left it out."""
    if len(table.cases) == len(batch.rows):
        return np.arange(len(batch.rows))
    times, time = np.unique(table.cases.time, return_inverse=True)
    target = get_indexer(batch.targets, table.targets.labels)[batch.rows.target]
    case = np.searchsorted(
        table.cases.target * len(times) + time, target * len(times) + times.searchsorted(batch.times)
    )
    row = np.full(len(table.cases), -1)
    row[case] = np.arange(len(case))
    return row


def _refuse_lookalikes(given: tuple[str, ...], known: tuple[str, ...]) -> None:
    def plain(name: str) -> str:
        return "".join(unicodedata.normalize("NFKC", name).casefold().split())

    spellings = {plain(name): name for name in known}
    for name in given:
        if name not in known and plain(name) in spellings:
            raise InputError(
                f'The forecasts name the expert "{name}", and the pool knows "{spellings[plain(name)]}". Spell it as '
                "the pool does or, if it is another expert, give it a name that differs in more than case and spacing."
            )


def _merged(old: ForecastTable, new: ForecastTable | None, emptied: Bools) -> tuple[ForecastTable, Ints, Ints, Bools]:
    """One table, the place in it of each old and each new case, and which of its entries are old.

    The old cases that are `emptied` lose all their entries if they are given again.
    """
    if new is None:
        return old, np.arange(len(old.cases)), np.empty(0, np.int64), np.ones(len(old.case), bool)
    table, (now, was) = merged([new, old])
    key = table.case * len(table.experts) + table.expert
    n_new = len(new.case)
    replaced = np.isin(key[n_new:], key[:n_new], kind="table") | (emptied & np.isin(was, now))[old.case]
    kept = np.flatnonzero(np.append(np.ones(n_new, bool), ~replaced))
    kept = kept[np.argsort(key[kept], kind="stable")]
    table = table.entries(kept)
    # As in one table, all the experts of a forecast knew what the earliest of them knew.
    shared = np.bincount(old.case[~replaced], minlength=len(was)) > 0
    for own, before in ((table.cases.origin, old.cases.origin), (table.cases.issued, old.cases.issued)):
        own[was[shared]] = np.minimum(own[was[shared]], before[shared])
    given = table.distributions.given
    has_scores = not np.isnan(table.score[~given]).all()
    all_blank = np.bincount(table.case[given], minlength=len(table.cases)) == 0
    return replace(table, listed=table.listed & (given | has_scores | all_blank[table.case])), was, now, kept >= n_new


def _with_outcomes(sources: Sources, held: Sources, was: Ints, now: Ints, blanked: Bools) -> Sources:
    """The newest word on an outcome counts, whether it stands beside the forecasts or in a table.

    `blanked` marks the new cases in which an empty cell withdraws the outcome.
    """
    table = sources.forecasts
    assert table is not None
    assert held.forecasts is not None
    outcome = np.full(len(table.cases), np.nan)
    bare = replace(table.cases, outcome=no_values(len(outcome)))
    tabled = match_outcomes(sources, table.targets, bare).latest
    outcome[was] = held.forecasts.cases.outcome
    outcome[differ(tabled, match_outcomes(held, table.targets, bare).latest)] = np.nan
    stated = now[blanked | ~np.isnan(table.cases.outcome[now])]
    outcome[stated] = table.cases.outcome[stated]
    panel = sources.outcomes
    news = table.cases[stated[~np.isnan(outcome[stated]) & (outcome[stated] != tabled[stated])]]
    if panel is not None and panel is held.outcomes and held.hub is None and len(news):
        # They join the table, in which later forecasts look for the series' past.
        known = released(sources, table.targets, news.target, news.time)
        later = table_of(table.targets, panel.clock, news.target, news.time, known, news.outcome)
        later = replace(later, calendar=panel.calendar)
        panel = with_later(panel, later, later, table.targets)
    table = replace(table, cases=replace(table.cases, outcome=outcome))
    return replace(sources, forecasts=table, outcomes=panel and with_ages(panel, sources.timing))


def _without_stale_scores(sources: Sources, batch: Batch, was: Ints, now: Ints, is_old: Bools) -> Sources:
    """An old distribution is scored again if its outcome has changed or been revised, or its row was given again."""
    table = sources.forecasts
    assert table is not None
    if table.distributions.are_points:
        return sources
    observed = match_outcomes(sources, table.targets, table.cases)
    stale = differ(observed.first, observed.latest)
    stale[was] |= differ(observed.first[was], batch.rows.first_outcome)
    stale[now] = True
    score = np.where(stale[table.case] & table.distributions.given & is_old, np.nan, table.score)
    return replace(sources, forecasts=replace(table, score=score))
