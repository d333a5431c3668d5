"""A pool as an estimator: it is fitted in memory, asked for new forecasts, taught their outcomes and saved."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from backtest import inputs
from backtest.analysis.frames import Frame, Predictions
from backtest.analysis.pooled import PooledRows
from backtest.core.arrays import Bools, Ints
from backtest.core.batch import Batch, sharing_groups
from backtest.core.times import format_times, within
from backtest.errors import InputError, join_names, pluralise, suggest, warn
from backtest.inputs.history import Extension, History, Later
from backtest.inputs.labels import differ
from backtest.inputs.readers.parquet import is_parquet
from backtest.inputs.schema import Schema
from backtest.inputs.slips import describe_slips
from backtest.pools import Choice
from backtest.pools.backtests import Group, Pool, with_experts
from backtest.pools.fitted import FittedGroup
from backtest.pools.sums import TooEarly
from backtest.store.memory import InMemory
from backtest.store.results import Results
from backtest.store.saved import SavedPool, read_pool, write_pool
from backtest.study import Study, as_study
from backtest.study.axis import pool_axis, require_usable
from backtest.study.defaults import stored_defaults, stored_settings
from backtest.study.pools import DEFAULT_METHOD
from backtest.study.vary import value_at, with_value


@dataclass(frozen=True, eq=False, repr=False)
class FittedPool:
    """A pool as it stands after its last outcome. `backtest.fit` makes one, and `backtest.load` reads one.

    It holds the forecasts and outcomes that it has seen, so it needs no file or store. It can be pickled, and
    `backtest.leaderboard` and `backtest.verdict` take it in place of a store.

    Attributes
    ----------
    notes : tuple of str
        What `fit` assumed, or what the last `update` took.

    Examples
    --------
    >>> pool = backtest.fit(results, "global_opt")
    >>> pool.label, "gdp" in pool.targets
    ('global_opt', True)
    """

    _pool: Pool
    _history: History
    _given: Frame | None = None  # the frames that its forecasts came in
    notes: tuple[str, ...] = ()
    _seen: dict[str, Any] = field(default_factory=dict)  # see `SavedPool.seen`

    @property
    def label(self) -> str:
        """The pool's name, with its space."""
        return self._pool.label

    @property
    def targets(self) -> tuple[str, ...]:
        """The targets that it has seen."""
        return self._history.batch.targets

    @property
    def experts(self) -> tuple[str, ...]:
        """The members that it has seen."""
        batch = self._history.batch
        return tuple(name for name, benchmark in zip(batch.experts, batch.benchmark, strict=True) if not benchmark)

    @property
    def last_outcome(self) -> str | None:
        """The latest time that has an outcome or a score."""
        batch = self._history.batch
        times = batch.times[~batch.pending]
        return format_times([times.max()], batch.time_kind)[0] if len(times) else None

    def __repr__(self) -> str:
        counts = f"{pluralise(len(self.experts), 'expert')}, {pluralise(len(self.targets), 'target')}"
        return f"<FittedPool {self.label}: {counts}, outcomes to {self.last_outcome}>"

    def frame(self, level: ArrayLike | None = None) -> Any:
        """The frames that the pool was fitted on and updated with, and its own forecasts as one more model.

        Each pooled forecast rests only on the outcomes that were known at its origin.

        Parameters
        ----------
        level
            The coverage of central intervals in percent, such as ``[80, 95]``.

        Returns
        -------
        pandas.DataFrame or polars.DataFrame
            As from ``predict(...).frame()``.

        Examples
        --------
        >>> cv = pd.DataFrame({"ds": [1, 2, 3], "cutoff": [0, 1, 2], "y": [5, 7, 6], "a": [4, 6, 7], "b": [6, 6, 4]})
        >>> backtest.fit(cv, "equal").frame()["equal"].tolist()
        [5.0, 6.0, 5.5]
        """
        part, given = self._rows_of(self._fit, np.ones(len(self._history.batch.rows), bool), self._given)
        return Predictions([part], np.arange(len(part)), (), given, self._of_means).frame(level)

    def as_results(self) -> Results:
        """The pool's backtest beside the equal pool's, as the analysis takes it."""
        batch = self._history.batch
        evaluation = self._history.schema.evaluation.model_dump(include={"start", "end", "baseline", "exclude"})
        if evaluation["baseline"] not in (*batch.experts, self.label):
            del evaluation["baseline"]
        return InMemory(self._group(batch), [(self._pool, self._fit.choice)], evaluation, self._history.schema.settings)

    def save(self, path: str | PathLike[str], *, force: bool = False) -> Path:
        """Write the pool as a Zarr folder. It replaces only an earlier pool of the same study.

        Parameters
        ----------
        path
            The folder, such as ``pool.zarr``.
        force
            Replace any saved pool or store, with all that its folder holds.

        Returns
        -------
        pathlib.Path
            The folder.

        Examples
        --------
        >>> backtest.fit(results, "global_opt").save("pool.zarr").name
        'pool.zarr'
        """
        frame = None if self._given is None else (self._given.data, self._given.rows)
        return write_pool(path, SavedPool(self._pool, self._history, frame, self._seen), force=force)

    def predict(self, forecasts: Any, covariates: Any = None, *, outcomes: Any = None) -> Predictions:
        """Pool new forecasts, as a run of the whole study with them added would. The pool itself is not changed.

        Parameters
        ----------
        forecasts
            The experts' forecasts, laid out as the study's were: a DataFrame, a file, a glob or a list of them. For a
            hub, also its folder. Experts are matched by name, and may be absent or new.
        covariates
            The study's table of covariates, up to date. A local pool needs it if its study has one.
        outcomes
            The study's table of outcomes, if it has one and more have come in.

        Returns
        -------
        Predictions
            As from `backtest.forecast`, for each given time whose outcome the pool does not know. Its ``frame()``
            gives them in the layout of `forecasts`.

        Examples
        --------
        >>> new = pd.DataFrame({"time": "2030Q1", "target": "gdp", "expert": ["ar", "bvar"], "mean": [2, 3], "sd": 1})
        >>> 2 <= backtest.fit(results, "global_opt").predict(new)["gdp"].mean() <= 3
        True
        """
        if covariates is None and outcomes is None and self._fit.can_resume:
            with suppress(TooEarly):
                later = self._history.later(forecasts)
                if later is not None:
                    return self._resumed(forecasts, later)
        old = self._history.batch
        extension = self._history.extended(forecasts, outcomes, covariates, to_predict=True)
        batch = extension.history.batch
        row = np.arange(len(batch.rows))
        asked = np.isin(row, extension.now) & ~np.isin(row, extension.was[~old.pending])
        wanted = asked & batch.upcoming if (asked & batch.pending).any() else asked
        if not wanted.any():
            raise InputError(
                f"The pool knows the outcome of every forecast that was given; its last is for {self.last_outcome}. "
                "Give later ones. Its past forecasts come from `frame()`, or from its store with `backtest forecast`."
            )
        fit = FittedGroup(self._group(batch), self._pool)
        shared = sharing_groups(len(batch.targets), batch.target_columns, fit.has_points or self._pool.options.share)
        needed = np.flatnonzero(np.isin(shared, shared[batch.rows.target[wanted]]))
        rows = batch.rows_of(needed)
        given = self._frame(forecasts, extension)
        given = given and given.renumbered(_places(np.isin(row, rows)))
        notes = _newcomers(old, batch) + describe_slips(batch, wanted)
        return self._predictions(*self._rows_of(replace(fit, group=fit.group.take(needed)), wanted[rows], given), notes)

    def _resumed(self, forecasts: Any, later: Later) -> Predictions:
        batch = later.batch
        group = self._group(batch)
        choice, intervals = self._fit.resume(group, later.target, later.series)
        members = np.union1d(self._history.batch.members, batch.members)
        choice = with_experts(choice, batch.members, members)
        wanted = _weighed(choice)
        part = PooledRows.of(self.label, group, choice, wanted, self._pool.combiner, members, intervals)
        given = Frame.of(forecasts, self._history.schema.section(), later.rows, _places(wanted))
        notes = _new_targets(
            sorted(set(batch.take(np.flatnonzero(later.series[batch.series] < 0)).series_names))
        ) + describe_slips(batch, wanted)
        return self._predictions(replace(part, listed=later.listed[:, members]), given, notes)

    def update(self, forecasts: Any = None, covariates: Any = None, *, outcomes: Any = None) -> "FittedPool":
        """Teach the pool forecasts and the outcomes that have come in.

        Parameters
        ----------
        forecasts
            As for `predict`, with the outcomes or scores that are known. A row replaces the one that the pool
            holds, even if its cells are empty, and a row that is not given stays.
        covariates
            As for `predict`. They are needed for forecasts that the pool has not seen, and for corrections.
        outcomes
            A table of outcomes, for these forecasts and for those that the pool holds.

        Returns
        -------
        FittedPool
            A new pool, whose ``notes`` say what it took. This one is not changed.

        Examples
        --------
        >>> new = pd.DataFrame({"time": "2030Q1", "target": "gdp", "expert": ["ar", "bvar"], "mean": [2, 3], "sd": 1})
        >>> backtest.fit(results, "global_opt").update(new.assign(outcome=2.5)).last_outcome
        '2030Q1'
        """
        if forecasts is None and outcomes is None:
            raise InputError("There is nothing to learn from. Give forecasts with their outcomes, or outcomes.")
        extension = self._history.extended(forecasts, outcomes, covariates)
        given = self._given and self._given.renumbered(extension.was)
        later = self._frame(forecasts, extension)
        if given and later:
            given = given.followed_by(later)
        batch = extension.history.batch
        if given and not batch.categories:
            given = given.with_outcomes(batch.outcome)
        notes = _taken(self._history.batch, extension, expects_outcomes=outcomes is not None)
        return FittedPool(self._pool, extension.history, given, tuple(notes), self._seen)

    def _frame(self, forecasts: Any, extension: Extension) -> Frame | None:
        if extension.new is None:
            return None
        return Frame.of(forecasts, self._history.schema.section(), extension.new.cases_of_rows, extension.now)

    def _group(self, batch: Batch) -> Group:
        schema = self._history.schema
        evaluation = schema.evaluation
        tune = within(batch.times, batch.time_kind, evaluation.tune_from, None)
        return Group(batch, evaluation.objective(), tune, schema.settings.get("seed", 0))

    @cached_property
    def _fit(self) -> FittedGroup:
        return FittedGroup(self._group(self._history.batch), self._pool)

    def _rows_of(self, fit: FittedGroup, wanted: Bools, given: Frame | None) -> tuple[PooledRows, Frame | None]:
        group = replace(fit.group)
        choice = fit.choice(np.arange(len(group.batch.targets)), group)
        wanted = wanted & _weighed(choice)
        part = PooledRows.of(self.label, group, choice, wanted, self._pool.combiner)
        return part, given and given.renumbered(_places(wanted))

    def _predictions(self, part: PooledRows, given: Frame | None, notes: list[str]) -> Predictions:
        labels = {source.index: source.label for source in self._pool.sources}
        found = Predictions.of([replace(part, lookahead=self._pool.lookahead, followed=labels.__getitem__)], notes)
        return Predictions(found.parts, found.order, found.notes, given, self._of_means)

    @property
    def _of_means(self) -> bool:
        return self._fit.group.objective.metric.needs == "mean"


def _weighed(choice: Choice) -> Bools:
    return np.asarray(np.nan_to_num(choice.weights).any(axis=1))


def _places(kept: Bools) -> Ints:
    """Each row's place among those that are kept; -1 for the others."""
    return np.where(kept, np.cumsum(kept) - 1, -1)


def _newcomers(old: Batch, new: Batch) -> list[str]:
    experts = [name for name in np.array(new.experts)[~new.benchmark].tolist() if name not in old.experts]
    notes = [f"New to the pool, and so without a record: {join_names(experts)}."] if experts else []
    return notes + _new_targets(sorted(set(new.series_names).difference(old.series_names)))


def _new_targets(targets: list[str]) -> list[str]:
    return [f"Series that are new to the pool: {join_names(targets, 4)}."] if targets else []


def _taken(old: Batch, extension: Extension, *, expects_outcomes: bool) -> list[str]:
    """What an update changed. It warns of outcomes that were withdrawn, and of a table of them that changed none."""
    new = extension.history.batch
    was = extension.was[extension.was >= 0]
    before = old.rows[extension.was >= 0] if len(was) < len(old.rows) else old.rows
    known = np.isin(np.arange(len(new.rows)), extension.was[~old.pending])
    changed = np.zeros(len(new.rows), bool)
    changed[was] = differ(before.outcome, new.outcome[was]) | differ(before.first_outcome, new.rows.first_outcome[was])
    counts = {
        "new": ~known & ~new.pending,
        "corrected or revised": known & ~new.pending & changed,
        "withdrawn": known & new.pending,
    }
    taken = [f"{rows.sum():,} {what}" for what, rows in counts.items() if rows.any()]
    notes = [f"Outcomes: {', '.join(taken) or 'none is new'}."]
    given = np.isin(np.arange(len(new.rows)), extension.now)
    if given.any():
        again = int(given[was].sum())
        notes.append(f"Forecasts: {given.sum() - again:,} new, and {again:,} given again in place of those held.")
    if extension.unsent:
        notes.append(f"Kept {pluralise(extension.unsent, 'forecast')} of those times by experts who had no row now.")
    if counts["withdrawn"].any():
        row = new.rows[counts["withdrawn"].argmax()]
        first = f"{new.targets[int(row.target)]} at {format_times([row.time], new.time_kind)[0]}"
        count = pluralise(int(counts["withdrawn"].sum()), "forecast")
        warn(f"Empty cells withdrew the outcome of {count} (first: {first}).")
    elif expects_outcomes and not taken and np.array_equal(old.revisions.outcome, new.revisions.outcome):
        warn("No new outcome of any forecast that the pool holds came with these data.")
    return notes + _newcomers(old, new) + describe_slips(new, given)


def fit(
    results: Any,
    pool: str | None = None,
    *,
    outcomes: Any = None,
    covariates: Any = None,
    horizon: int | str | None = None,
    bounds: Any = None,
    metric: str | None = None,
    season: int | None = None,
) -> FittedPool:
    """Fit a pool on past forecasts and their outcomes, or take one out of a study.

    Parameters
    ----------
    results
        A pandas or Polars frame of forecasts in any layout that a study reads, such as statsforecast's
        cross-validation, or a file of them. For other settings than those below, give a `Study` or a study file. A
        store's path, or its dataset, will also do.
    pool
        A method, or a pool's label in a study. A name without its space will do if it stands for one pool. Unless
        given, it is ``local_blend``, or the study's ``in_use``, or else the pool that leads over all targets.
    outcomes
        The series themselves, as the models were trained on them. Scaled metrics need their past.
    covariates
        A table of series, all of which become pooling variables. Each is read as it stood at the forecast's origin.
    horizon
        How far ahead the forecasts were made, if the frame does not say.
    bounds
        The least and the greatest possible outcome, such as ``(0, np.inf)``.
    metric
        What the pool is tuned on. By default it suits the kind of forecast.
    season
        The number of periods across which ``mase`` and ``rmsse`` take a series' changes.

    Returns
    -------
    FittedPool
        The pool, with the history that it needs. Nothing is written, and no cluster is started, unless a study has
        built-in experts or leaves the pool to be chosen.

    Examples
    --------
    >>> backtest.fit(results, "local_dm[prices]").label
    'local_dm[prices]'
    """
    tables: dict[str, Any] = {
        "outcomes": {"path": outcomes},
        "covariates": {"path": covariates},
        "forecasts": {"horizon": horizon, "bounds": bounds},
        "evaluation": {"metric": metric, "season": season},
    }
    tables = {title: {key: own for key, own in keys.items() if own is not None} for title, keys in tables.items()}
    tables = {title: keys for title, keys in tables.items() if keys}
    is_path = isinstance(results, str | PathLike)
    is_study = isinstance(results, Study) or (is_path and str(results).endswith(".toml"))
    is_store = isinstance(results, Results) or "chunking" in getattr(results, "attrs", ())
    if not (is_study or is_store or (is_path and not _holds_tables(Path(results)))):
        return _computed(_from_table(results, pool or DEFAULT_METHOD, tables))
    if tables:
        raise InputError(
            f"A study or a store has its own {join_names(tables)}. Set them there, and give only the pool."
        )
    if not is_study:
        return _from_store(Results.of(results).whole, pool)
    study = as_study(results)
    if study.experts or not (pool or study.pools.in_use or study.default_in_use()):
        from backtest.engine.runner import run

        return _from_store(Results.of(run(study)).whole, pool)
    return _computed(_from_study(study, inputs.read(study), pool))


def _computed(pool: FittedPool) -> FittedPool:
    """This comes after reading, so that the memory which that took is free again."""
    pool._fit.compute()
    return pool


def _holds_tables(path: Path) -> bool:
    return path.is_file() or "*" in str(path) or is_parquet(path)


def _from_table(forecasts: Any, method: str, tables: dict[str, Any]) -> FittedPool:
    tables["forecasts"] = tables.get("forecasts", {}) | {"path": forecasts}
    sources = inputs.read(Study.from_tables(tables, "fit", Path.cwd()))
    variables = [name for table in sources.covariates for name in table.past.names]
    tables |= {"spaces": {"covariates": {"variables": variables}}} if variables else {}
    study = Study.from_tables(tables | {"pools": {"methods": [method]}}, "fit", Path.cwd())
    return _from_study(study, sources, method)


def _from_study(study: Study, sources: inputs.Sources, name: str | None) -> FittedPool:
    pa.default_memory_pool().release_unused()  # Arrow would keep what the tables took
    study = inputs.with_defaults(study, sources)
    batch = inputs.align(study, sources, warns_of_slips=False)  # the notes name them
    require_usable(study, batch)
    pools = [pool for pool in pool_axis(study, batch, np.diff(batch.row_edges)) if not pool.placebo]
    name = name or str(study.pools.in_use)
    found = [pool for pool in pools if pool.label == name] or [pool for pool in pools if pool.name == name]
    if not found:
        raise InputError(f'{study.name} has no pool "{name}". {suggest(name, [pool.label for pool in pools])}')
    pool = _only(name, found)
    history = _history(json.loads(study.to_json()), study.defaults, batch, pool)
    assert study.forecasts is not None
    assert sources.forecasts is not None
    given = Frame.of(study.forecasts.path, study.forecasts, sources.forecasts.cases_of_rows, np.arange(len(batch.rows)))
    notes = *sources.assumptions, *inputs.describe_defaults(study), *describe_slips(batch)
    return FittedPool(pool, replace(history, outcomes=sources.outcomes), given, notes)


def _from_store(whole: Results, name: str | None) -> FittedPool:
    from backtest.analysis.forecast import issuers
    from backtest.analysis.in_use import pools_in_use

    if whole.attrs["format_version"] < 2:
        raise InputError(f"{whole.location} does not date its outcomes, as stores now do. Run its study again first.")
    name = name or pools_in_use(whole)[0]
    found = issuers(whole, [name])
    if not found[0].is_pool or whole.pool(found[0].index).placebo:
        raise InputError(f'"{found[0].label}" is an expert, a benchmark or a placebo. Choose a pool.')
    pool = _only(name, [whole.pool(each.index) for each in found])
    batch = replace(whole.group(0, share=True).batch, hub=whole.attrs["hub"])
    return FittedPool(pool, _history(json.loads(whole.attrs["study"]), stored_defaults(whole.attrs), batch, pool))


def _only(name: str, pools: list[Pool]) -> Pool:
    if len(pools) > 1:
        raise InputError(f'"{name}" stands for several pools: {join_names(pool.label for pool in pools)}. Choose one.')
    return pools[0]


def _history(stated: Mapping[str, Any], defaults: Mapping[str, Any], batch: Batch, pool: Pool) -> History:
    spaces = (each.space for each in (pool, *pool.sources) if each.space is not None)
    names = tuple(dict.fromkeys(name for space in spaces for name in space.variables))
    rows = replace(batch.rows, z=batch.z[:, [batch.variables.index(name) for name in names]])
    settings = stored_settings(stated, defaults)
    if pool.name not in batch.experts:  # so that a frame which holds the pool's own forecasts may be given back
        key = "forecasts.exclude_models"
        settings = with_value(settings, key, [*(value_at(settings, key) or ()), pool.name])
    schema = Schema(settings, tuple(defaults))
    return History(schema, replace(batch, rows=rows, variables=names))


def load(path: str | PathLike[str]) -> FittedPool:
    """Read a pool that `FittedPool.save` or `backtest fit` wrote. Nothing in it is run as code.

    Parameters
    ----------
    path
        Its folder.

    Returns
    -------
    FittedPool
        The pool. A method, metric or combiner of your own must be registered first.

    Examples
    --------
    >>> backtest.load(backtest.fit(results, "global_opt").save("saved.zarr")).label
    'global_opt'
    """
    saved = read_pool(path)
    given = saved.frame and Frame(*saved.frame, saved.history.schema.section())
    return FittedPool(saved.pool, saved.history, given, (), saved.seen)
