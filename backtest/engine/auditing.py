"""Checks a study for look-ahead, by running it again on inputs that were cut short."""

import tempfile
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from backtest import inputs
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.core.differences import diff, same_rows
from backtest.core.times import format_times, within
from backtest.engine.build import build
from backtest.engine.executor import WAIT_SECONDS, Executor
from backtest.engine.leakage import permutation_leak_test
from backtest.engine.preparation import ValidatedStudy
from backtest.engine.runner import Run
from backtest.errors import InputError, collected_warnings, join_names, pluralise
from backtest.pools import Choice
from backtest.pools.backtests import with_experts
from backtest.store.cache import Cache
from backtest.store.paths import StorePath
from backtest.store.results import Results
from backtest.store.workspace import Workspace
from backtest.study import Study, as_study
from backtest.study.reporting import Output

if TYPE_CHECKING:
    from distributed import Client

TOLERANCE = 1e-8
MAX_CUTS = 100


@dataclass(frozen=True)
class Audit:
    """What was compared, and each sign of look-ahead."""

    checks: tuple[str, ...]
    findings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    def __str__(self) -> str:
        verdict = "Passed: no look-ahead found." if self.passed else "Failed: this backtest may see the future."
        return "\n".join([*self.checks, verdict, *(f"- {finding}" for finding in self.findings)])


def audit(
    study: Study | str | PathLike[str],
    cuts: int = 3,
    *,
    scratch: str | PathLike[str] | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = WAIT_SECONDS,
) -> Audit:
    """Check a study for look-ahead: run it whole, then as it stood at some origins, and compare the runs up to there.

    Parameters
    ----------
    study : Study or path
        The study, or its file.
    cuts : int
        The number of origins. Nothing is reused between the runs.
    scratch : str or path, optional
        Where their stores go. Workers on other machines must be able to reach it.
    client, workers, scheduler, wait
        Where to run, as for `run`.

    Returns
    -------
    Audit
        Its `findings` are the signs of look-ahead, and `passed` is true if there are none.

    Examples
    --------
    >>> scores = pd.DataFrame({"time": np.repeat(range(6), 2), "expert": ["a", "b"] * 6, "log_score": -np.arange(12.0)})
    >>> backtest.audit(backtest.Study(forecasts=scores.assign(horizon=1)), cuts=1).passed
    True
    """
    if not 1 <= cuts <= MAX_CUTS:
        raise InputError(f"--cuts is {cuts}, and must be from 1 to {MAX_CUTS}.")
    validated = ValidatedStudy.of(_audited(as_study(study)))
    study = validated.plan.study
    batch = validated.plan.batch
    checks: list[str] = []
    findings = [
        f'The space "{space.name}" takes an outcome from the time being forecast (allow_lookahead = true).'
        for space in batch.spaces
        if space.lookahead
    ]
    with tempfile.TemporaryDirectory(prefix="backtest-audit-") as temporary:
        folder = StorePath.of(temporary if scratch is None else scratch) / temporary.rpartition("backtest-")[2]
        try:
            with Executor(client, workers, scheduler, wait) as executor, collected_warnings():
                executor.probe = Workspace(folder / "whole.zarr").probe
                whole = _rerun(validated, folder / "whole.zarr", executor)
                for origin in _origins(whole, study, cuts):
                    cut = _rerun(
                        ValidatedStudy.of(study, inputs.cut(validated.sources, origin)), folder / "cut.zarr", executor
                    )
                    compared, found = _compare(whole, cut, origin)
                    checks.append(compared)
                    findings.extend(found)
                leaks = permutation_leak_test(study, validated.sources.series, executor)
                if leaks:
                    checks.append(f"Given shuffled data: {join_names(leaks)}.")
                    findings.extend(filter(None, leaks.values()))
        finally:
            folder.remove()
    return Audit(tuple(checks), tuple(findings))


def _audited(study: Study) -> Study:
    """The study with its weights, and without what a short sample would refuse or the look-ahead rule exempts."""
    spaces = {name: space.model_copy(update={"placebo": 0}) for name, space in study.spaces.items()}
    evaluation = study.evaluation.model_copy(update={"start": None, "end": None})
    return study.model_copy(update={"spaces": spaces, "evaluation": evaluation, "output": Output(weights=True)})


def _origins(results: Results, study: Study, count: int) -> list[int]:
    """Origins spread evenly over those at which something was already known."""
    rows = _batch(results).rows
    origins = np.unique(rows.origin[rows.n_history > 0])
    origins = origins[within(origins, results.attrs["time_kind"], study.evaluation.tune_from, None)]
    if not len(origins):
        raise InputError(f"{study.name}: no forecast has a history, so there is nothing to cut. Add earlier times.")
    return sorted({int(origins[len(origins) * step // (count + 1)]) for step in range(1, count + 1)})


def _rerun(validated: ValidatedStudy, out: StorePath, executor: Executor) -> Results:
    workspace = Workspace(out)
    staged = build(validated.fitted(Cache(), executor)[0], workspace, [], executor, fresh=True)
    done = Run(workspace.publish(staged.path, staged.attributes), staged.stats, None)
    done.raise_if_partial()
    return Results(done.store)


def _compare(whole: Results, cut: Results, origin: int) -> tuple[str, list[str]]:
    """What was compared of the forecasts issued by an origin, and what differs in the run that was cut there."""
    old = _batch(whole)
    new = _batch(cut)
    issued = (old.rows.origin <= origin) & (cut.positions("target", old.targets) >= 0)[old.rows.target]
    there = same_rows(old, new)
    changes = _changed_inputs(old, new, issued, there)
    experts = pd.Index(new.experts).get_indexer(old.experts)[old.members]
    for pool, label in enumerate(whole.labels("pool")):
        one, other = (each.choices(np.arange(each.size("target")), pool) for each in (whole, cut))
        weights = with_experts(other, new.members, experts).weights
        moved = issued & _differ(np.nan_to_num(one.weights), np.nan_to_num(weights), there, 0.0)
        changes["weights of the pool", label] = np.flatnonzero(moved)
        differs = _differ(_pooled_numbers(one), _pooled_numbers(other), there, np.nan)
        changes["forecasts of the pool", label] = np.flatnonzero(issued & differs & ~moved)
    date = format_times([origin], old.time_kind)[0]
    findings = []
    for what in dict.fromkeys(what for (what, _), rows in changes.items() if len(rows)):
        own = {name: rows for (kind, name), rows in changes.items() if kind == what and len(rows)}
        rows = np.sort(np.concatenate(list(own.values())))
        first = rows[old.times[rows].argmin()]
        findings.append(
            f"Removing what came after {date} changed {what}{'s' * (len(own) > 1)} "
            f"""{join_names((f'"{name}"' for name in own), 5)}, first for "{old.targets[old.rows.target[first]]}" """
            f"at {format_times(old.times[[first]], old.time_kind)[0]}."
        )
    counts = pluralise(int(issued.sum()), "forecast"), pluralise(whole.size("pool"), "pool")
    return f"Cut at {date}: compared {counts[0]} and their weights in {counts[1]}.", findings


def _batch(results: Results) -> Batch:
    return results.group_of(np.arange(results.size("target"))).batch


def _changed_inputs(old: Batch, new: Batch, issued: Bools, there: Ints) -> dict[tuple[str, str], Ints]:
    """The issued rows in which an expert's forecast or a pooling variable differs."""
    rows = old.rows
    seen = np.zeros(len(old.targets), np.int64)
    np.maximum.at(seen, rows.target[issued], rows.n_history[issued])
    known = (rows.known_order >= 0) & (rows.known_order < seen[rows.target])
    known_there = np.zeros(len(new.rows) + 1, bool)
    known_there[there[known]] = True
    table = diff(_with_first_scores(old, known), _with_first_scores(new, known_there), TOLERANCE, TOLERANCE)
    table = table[np.append(issued, False)[table["old_row"]]]
    benchmarks = np.array(old.experts)[old.benchmark]
    of_experts = (table["what"] == "log_score") | ((table["what"] == "forecast") & ~table["of"].isin(benchmarks))
    kinds = {
        "forecasts of the expert": of_experts,
        "values of the pooling variable": table["what"] == "pooling_variable",
    }
    return {
        (what, str(name)): own.to_numpy()
        for what, chosen in kinds.items()
        for name, own in table[chosen].groupby("of", observed=True)["old_row"]
    }


def _with_first_scores(batch: Batch, known: Bools) -> Batch:
    """Only the scores that pools had learnt from by the cut must be the same."""
    entries = batch.entries
    return replace(batch, entries=replace(entries, log_score=np.where(known[entries.row], entries.first_score, np.nan)))


def _differ(old: Floats, new: Floats, there: Ints, gap: float) -> Bools:
    """Which rows of one table differ from the other's rows `there`. A row or column that is missing holds `gap`."""
    width = max(old.shape[1], new.shape[1])
    old, new = (np.pad(each, ((0, 1), (0, width - each.shape[1])), constant_values=gap) for each in (old, new))
    return np.asarray(~np.isclose(old[:-1], new[there], TOLERANCE, TOLERANCE, equal_nan=True).all(axis=1))


def _pooled_numbers(choice: Choice) -> Floats:
    """What a pool's forecasts depend on beside its weights: its parameters, and the forecasts that it made itself."""
    columns = [np.empty((len(choice.log_weights), 0)), *choice.chosen.values()]
    columns += [choice.details[name] for name in sorted(choice.details)]
    if choice.forecast is not None:
        columns += [choice.forecast.mean(), choice.forecast.quantile([0.05, 0.5, 0.95])]
    return np.column_stack(columns)
