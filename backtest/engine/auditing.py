"""Checks a study for look-ahead, by running it again on inputs that were cut short."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from backtest import inputs
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import format_times, within
from backtest.engine.build import build
from backtest.engine.executor import WAIT_SECONDS, Executor
from backtest.engine.leakage import permutation_leak_test
from backtest.engine.preparation import ValidatedStudy
from backtest.engine.runner import Run
from backtest.errors import BacktestWarning, InputError, join_names, pluralise
from backtest.pools import Choice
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
    study, batch = validated.plan.study, validated.plan.batch
    checks: list[str] = []
    findings = [
        f'The space "{space.name}" takes an outcome from the time being forecast (allow_lookahead = true).'
        for space in batch.spaces
        if space.lookahead
    ]
    with tempfile.TemporaryDirectory(prefix="backtest-audit-") as temporary:
        folder = StorePath.of(temporary if scratch is None else scratch) / temporary.rpartition("backtest-")[2]
        try:
            with Executor(client, workers, scheduler, wait) as executor, warnings.catch_warnings():
                warnings.simplefilter("ignore", BacktestWarning)
                executor.probe = Workspace(folder / "whole.zarr").probe
                whole = _rerun(validated, folder / "whole.zarr", executor)
                for origin in _origins(whole, study, cuts):
                    cut = _rerun(
                        ValidatedStudy.of(study, inputs.cut(validated.sources, origin)), folder / "cut.zarr", executor
                    )
                    comparison = _Comparison(whole, cut, origin)
                    findings.extend(comparison.findings())
                    checks.append(comparison.summary)
                if leaks := permutation_leak_test(study, validated.sources.series, executor):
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
    rows = (results.target(index).rows for index in range(results.size("target")))
    origins = np.unique(np.concatenate([own.origin[own.n_history > 0] for own in rows]))
    origins = origins[within(origins, results.attrs["time_kind"], study.evaluation.tune_from, None)]
    if not len(origins):
        raise InputError(f"{study.name}: no forecast has a history, so there is nothing to cut. Add earlier times.")
    return sorted({int(origins[len(origins) * step // (count + 1)]) for step in range(1, count + 1)})


def _rerun(validated: ValidatedStudy, out: StorePath, executor: Executor) -> Results:
    workspace = Workspace(out)
    staged = build(validated.fitted(None, executor)[0], workspace, [], executor, fresh=True)
    done = Run(workspace.publish(staged.path, staged.attributes), staged.stats, None)
    done.raise_if_partial()
    return Results(done.store)


class _Comparison:
    """The forecasts issued by one origin, in the whole run and in the one that was cut there."""

    def __init__(self, whole: Results, cut: Results, origin: int) -> None:
        self._whole, self._cut, self._origin = whole, cut, origin
        self._compared = 0
        self._changes: dict[
            str, list[tuple[int, int, str]]
        ] = {}  # by what changed: the time, the target and whose it is
        for index, name in enumerate(whole.labels("target")):
            if name in cut.index("target"):
                self._compare(index, cut.index("target")[name])

    def _compare(self, index: int, there: int) -> None:
        whole, cut = self._whole.target(index), self._cut.target(there)
        issued = np.flatnonzero(whole.rows.origin <= self._origin)
        rows = _indexes(whole.times[issued], cut.times)
        self._compared += len(issued)

        def note(what: str, names: Sequence[str], changed: NDArray[np.bool_] | np.bool_) -> None:
            changed = np.asarray(changed)
            for column in np.flatnonzero(changed.any(axis=0)).tolist():
                time = int(whole.times[issued[changed[:, column].argmax()]])
                self._changes.setdefault(what, []).append((time, index, names[column]))

        def differ(one: Floats, other: Floats, columns: Ints, gap: float = np.nan) -> Bools:
            other = np.pad(other, (0, 1), constant_values=np.nan)[np.ix_(rows, columns)]
            one, other = (np.where(np.isnan(each), gap, each) for each in (one[issued], other))
            return ~np.isclose(one, other, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)

        experts, order = _indexes(whole.experts, cut.experts), whole.rows.known_order[issued]
        known = (order >= 0) & (order < whole.rows.n_history[issued].max(initial=0))
        first, first_cut = (
            each.spread(each.entries.first_score, np.arange(len(each.experts))) for each in (whole, cut)
        )
        changed = differ(first, first_cut, experts) & known[:, None]
        if whole.distributions is not None and cut.distributions is not None:
            changed |= differ(whole.distributions.mean(), cut.distributions.mean(), experts) & ~whole.benchmark
            changed |= differ(whole.distributions.sd(), cut.distributions.sd(), experts) & ~whole.benchmark
        note("forecasts of the expert", whole.experts, changed)
        note("values of the pooling variable", whole.variables, differ(whole.z, cut.z, np.arange(len(whole.variables))))
        members = _indexes([whole.experts[k] for k in whole.members], [cut.experts[k] for k in cut.members])
        for pool, label in enumerate(self._whole.labels("pool")):
            one, other = self._whole.choice(index, pool), self._cut.choice(there, pool)
            moved = differ(one.weights, other.weights, members, 0.0).any(axis=1, keepdims=True)
            note("weights of the pool", [label], moved)
            found = [_pooled_numbers(choice) for choice in (one, other)]
            width = max(each.shape[1] for each in found)
            wide, narrow = (
                np.pad(each, ((0, 0), (0, width - each.shape[1])), constant_values=np.nan) for each in found
            )
            note(
                "forecasts of the pool",
                [label],
                differ(wide, narrow, np.arange(width)).any(axis=1, keepdims=True) & ~moved,
            )

    @property
    def summary(self) -> str:
        pools = pluralise(self._whole.size("pool"), "pool")
        forecasts = pluralise(self._compared, "forecast")
        return f"Cut at {self._format(self._origin)}: compared {forecasts} and their weights in {pools}."

    def findings(self) -> Iterator[str]:
        targets = self._whole.labels("target")
        for what, changes in self._changes.items():
            (time, target, _), culprits = min(changes), dict.fromkeys(f'"{name}"' for _, _, name in changes)
            yield (
                f"Removing what came after {self._format(self._origin)} changed {what}{'s' * (len(culprits) > 1)} "
                f'{join_names(culprits, 5)}, first for "{targets[target]}" at {self._format(time)}.'
            )

    def _format(self, tick: int) -> str:
        return format_times([tick], self._whole.attrs["time_kind"])[0]


def _pooled_numbers(choice: Choice) -> Floats:
    """What a pool's forecasts depend on beside its weights: its parameters, and the forecasts that it made itself."""
    columns = [np.empty((len(choice.log_weights), 0)), *choice.chosen.values()]
    columns += [choice.details[name] for name in sorted(choice.details)]
    if choice.forecast is not None:
        columns += [choice.forecast.mean(), choice.forecast.quantile([0.05, 0.5, 0.95])]
    return np.column_stack(columns)


def _indexes(wanted: Iterable[Any], among: Iterable[Any]) -> Ints:
    """The index of each wanted item among the others, or -1."""
    found = {item: index for index, item in enumerate(among)}
    return np.array([found.get(item, -1) for item in wanted], dtype=np.int64)
