"""A pool that has left its study: it is fitted once, saved, asked for new forecasts and taught their outcomes."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from backtest.analysis.forecast import issuers
from backtest.analysis.in_use import pools_in_use
from backtest.analysis.pooled import ForecastRows, Forecasts
from backtest.core.arrays import Bools
from backtest.core.batch import Batch, sharing_groups
from backtest.core.spaces import Space
from backtest.core.times import format_times, within
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs.extending import Extension, History, extend
from backtest.inputs.labels import split_by
from backtest.metrics import Objective, available_metrics, get_metric
from backtest.pools.backtests import Group, Pool
from backtest.store.results import Results, ResultsLike
from backtest.store.saved import SavedPool, read_pool, write_pool
from backtest.study import Study
from backtest.study.defaults import stored_defaults, stored_settings


@dataclass(frozen=True, eq=False, repr=False)
class FittedPool:
    """A pool as it stands after its last outcome. `backtest.fit` makes one, and `backtest.load` reads one.

    It holds the forecasts and outcomes that it has seen, so it needs neither its study's files nor its store.

    Examples
    --------
    >>> pool = backtest.fit(results, "global_opt")
    >>> pool.label, "gdp" in pool.targets
    ('global_opt', True)
    """

    _pool: Pool
    _study: Mapping[str, Any]
    _evaluation: Mapping[str, Any]
    _history: History

    @property
    def label(self) -> str:
        """The pool's name, with its space."""
        return self._pool.label

    @property
    def targets(self) -> tuple[str, ...]:
        """The targets that it has seen."""
        return self._history.outline.targets

    @property
    def experts(self) -> tuple[str, ...]:
        """The members that it has seen."""
        return self._history.outline.experts

    @property
    def last_outcome(self) -> str | None:
        """The latest time that has an outcome or a score."""
        batch = self._history.outline
        return next(iter(format_times(np.sort(batch.times[~batch.pending])[-1:], batch.time_kind)), None)

    def __repr__(self) -> str:
        counts = f"{pluralise(len(self.experts), 'expert')}, {pluralise(len(self.targets), 'target')}"
        return f"<FittedPool {self.label}: {counts}, outcomes to {self.last_outcome}>"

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
        batch = self._history.filled(self._history.outline)
        return write_pool(path, SavedPool(self._pool, self._study, self._evaluation, batch), force=force)

    def predict(self, forecasts: Any, covariates: Any = None, *, outcomes: Any = None) -> Forecasts:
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
        Forecasts
            As from `backtest.forecast`, for each given time whose outcome the pool does not know.

        Examples
        --------
        >>> new = pd.DataFrame({"time": "2030Q1", "target": "gdp", "expert": ["ar", "bvar"], "mean": [2, 3], "sd": 1})
        >>> 2 <= backtest.fit(results, "global_opt").predict(new)["gdp"].mean() <= 3
        True
        """
        extension = self._extended(forecasts, covariates, outcomes, whole_rows=True)
        history = extension.history
        wanted = (
            extension.asked & history.outline.upcoming
            if (extension.asked & history.outline.pending).any()
            else extension.asked
        )
        groups = ((outline, wanted[rows]) for outline, rows in self._groups(history))
        parts = [self._forecasts(history, outline, rows) for outline, rows in groups if rows.any()]
        if not any(map(len, parts)):
            raise InputError(
                f"The pool knows the outcome of every forecast that was given; its last is for {self.last_outcome}. "
                "Give later ones, or ask its store with `backtest forecast --time`."
            )
        notes = []
        if new := history.outline.experts[len(self.experts) :]:
            notes.append(f"New to the pool, and so without a record: {join_names(new)}.")
        if new := history.outline.targets[len(self.targets) :]:
            notes.append(f"Targets that are new to the pool: {join_names(new, 4)}.")
        return Forecasts.of(parts, notes)

    def update(self, forecasts: Any = None, covariates: Any = None, *, outcomes: Any = None) -> "FittedPool":
        """Teach the pool forecasts and the outcomes that have come in.

        Parameters
        ----------
        forecasts
            As for `predict`, with the outcomes or scores that are known. Those that the pool has already count once,
            and any without an outcome wait for it.
        covariates
            As for `predict`. They are needed only for forecasts that the pool has not seen.
        outcomes
            A table of outcomes, for these forecasts and for those that the pool holds.

        Returns
        -------
        FittedPool
            A new pool. This one is not changed.

        Examples
        --------
        >>> new = pd.DataFrame({"time": "2030Q1", "target": "gdp", "expert": ["ar", "bvar"], "mean": [2, 3], "sd": 1})
        >>> backtest.fit(results, "global_opt").update(new.assign(outcome=2.5)).last_outcome
        '2030Q1'
        """
        if forecasts is None and outcomes is None:
            raise InputError("There is nothing to learn from. Give forecasts with their outcomes, or outcomes.")
        extension = self._extended(forecasts, covariates, outcomes, whole_rows=False)
        updated = replace(self, _history=extension.history)
        before, after = self._history.outline, extension.history.outline
        if (~after.pending).sum() == (~before.pending).sum() and len(after.revisions) == len(before.revisions):
            warn(f"No new outcome came with these data. The pool's last is for {updated.last_outcome}.")
        return updated

    def _extended(self, forecasts: Any, covariates: Any, outcomes: Any, *, whole_rows: bool) -> Extension:
        tables = {"forecasts": forecasts, "covariates": covariates, "outcomes": outcomes}
        extension = extend(self._history, self._study, _spaces(self._pool), tables, whole_rows=whole_rows)
        given, metric = extension.history.parts[-1], self._evaluation["metric"]
        kinds = np.unique(given.kind[given.given])
        if len(kinds) and metric not in available_metrics(kinds):
            raise InputError(
                f"The pool was fitted under the metric {metric}, which some of these forecasts cannot give. "
                "Give forecasts of the kind that its study had."
            )
        return extension

    def _group(self, batch: Batch) -> Group:
        settings = self._evaluation
        objective = Objective(get_metric(settings["metric"]), settings["scale"], settings["log_offset"])
        tune = within(batch.times, batch.time_kind, settings["tune_from"], None)
        return Group(batch, objective, tune, settings["seed"])

    def _groups(self, history: History) -> Iterator[tuple[Batch, Bools]]:
        """The outline of each set of targets that share a history, and which rows are theirs."""
        batch = history.outline
        group = sharing_groups(len(batch.targets), batch.target_columns, self._pool.options.share)
        for number, targets in split_by(group):
            yield batch.take(targets), group[batch.rows.target] == number

    def _forecasts(self, history: History, outline: Batch, wanted: Bools) -> ForecastRows:
        """The forecasts for some rows of the targets that share a history."""
        pool = self._pool
        group = self._group(history.filled(outline))
        part = ForecastRows.of(pool.label, group, group.choose(pool), wanted, pool.combiner)
        labels = {source.index: source.label for source in pool.sources}
        return replace(part, lookahead=pool.lookahead, followed=labels.__getitem__)


def fit(results: "ResultsLike | Study", pool: str | None = None) -> FittedPool:
    """Take a pool out of its study, as it stands after the last outcome.

    Parameters
    ----------
    results
        A store's path, or its dataset. A study or a study file is run first.
    pool
        The pool's label. A name without its space will do if it stands for one pool. Unless given, the study's
        ``in_use``, or else the pool that leads over all targets.

    Returns
    -------
    FittedPool
        The pool, with the history that it needs.

    Examples
    --------
    >>> backtest.fit(results, "local_dm[prices]").label
    'local_dm[prices]'
    """
    if isinstance(results, Study) or (isinstance(results, str | PathLike) and str(results).endswith(".toml")):
        from backtest.engine.runner import run

        results = run(results)
    whole = Results.of(results).whole
    if whole.attrs["format_version"] < 2:
        raise InputError(f"{whole.location} does not date its outcomes, as stores now do. Run its study again first.")
    found = issuers(whole, [pool or pools_in_use(whole)[0]])
    if len(found) > 1:
        raise InputError(f'"{pool}" stands for several pools: {join_names(each.label for each in found)}. Choose one.')
    if not found[0].is_pool or whole.pool(found[0].index).placebo:
        raise InputError(f'"{found[0].label}" is an expert, a benchmark or a placebo. Choose a pool.')
    chosen, batch = whole.pool(found[0].index), whole.group(0, share=True).batch
    names = tuple(dict.fromkeys(name for space in _spaces(chosen) for name in space.variables))
    rows = replace(batch.rows, z=batch.z[:, [batch.variables.index(name) for name in names]], conditions=None)
    history = History.of(replace(batch, rows=rows, variables=names, hub=whole.attrs["hub"]))
    study = stored_settings(json.loads(whole.attrs["study"]), stored_defaults(whole.attrs))
    settings = {key: whole.attrs["evaluation"][key] for key in ("metric", "scale", "log_offset", "tune_from")}
    return FittedPool(chosen, study, settings | {"seed": whole.attrs["seed"]}, history)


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
    return FittedPool(saved.pool, stored_settings(saved.study), saved.evaluation, History.of(saved.batch))


def _spaces(pool: Pool) -> list[Space]:
    return [each.space for each in (pool, *pool.sources) if each.space is not None]
