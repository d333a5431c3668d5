"""Checks a study for look-ahead, by running it again on inputs that were cut short."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from backtest import inputs
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Aligned
from backtest.core.times import NO_TIME, format_times, within
from backtest.engine.build import build
from backtest.engine.executor import WAIT_SECONDS, Executor
from backtest.engine.leakage import permutation_leak_test
from backtest.engine.plan import Plan
from backtest.engine.preparation import ValidatedStudy
from backtest.engine.runner import Run
from backtest.errors import BacktestWarning, InputError, join_names, pluralise
from backtest.store.layout import spans
from backtest.store.paths import StorePath
from backtest.store.reader import Reader
from backtest.store.workspace import Workspace
from backtest.study import Study, as_study
from backtest.study.reporting import Evaluation, Output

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
    """Run a study whole and then as it stood at `cuts` origins, and compare the forecasts and weights up to there.

    Nothing is reused between the runs. Their stores go below `scratch`, which workers on other machines must reach.
    """
    if not 1 <= cuts <= MAX_CUTS:
        raise InputError(f"--cuts is {cuts}, and must be from 1 to {MAX_CUTS}.")
    validated = ValidatedStudy.of(_audited(as_study(study)))
    study, aligned = validated.plan.study, validated.plan.aligned
    checks: list[str] = []
    findings = [
        f'The space "{space.name}" takes an outcome from the time being forecast (allow_lookahead = true).'
        for space in aligned.spaces
        if space.lookahead
    ]
    with tempfile.TemporaryDirectory(prefix="backtest-audit-") as temporary:
        folder = StorePath.of(temporary if scratch is None else scratch) / temporary.rpartition("backtest-")[2]
        try:
            with Executor(client, workers, scheduler, wait) as executor, warnings.catch_warnings():
                warnings.simplefilter("ignore", BacktestWarning)
                executor.probe = Workspace(folder / "whole.zarr").probe
                whole = _rerun(validated, folder / "whole.zarr", executor)
                for origin in _origins(whole[0].aligned, study, cuts):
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
    evaluation = Evaluation(tune_from=study.evaluation.tune_from)
    return study.model_copy(update={"spaces": spaces, "evaluation": evaluation, "output": Output(weights=True)})


def _origins(aligned: Aligned, study: Study, count: int) -> list[int]:
    """Origins spread evenly over those at which something was already known."""
    counts = within(aligned.origin, aligned.time_kind, study.evaluation.tune_from, None) & (aligned.n_history > 0)
    origins = np.unique(aligned.origin[counts])
    if not len(origins):
        raise InputError(f"{study.name}: no forecast has a history, so there is nothing to cut. Add earlier times.")
    return sorted({int(origins[len(origins) * step // (count + 1)]) for step in range(1, count + 1)})


def _rerun(validated: ValidatedStudy, out: StorePath, executor: Executor) -> tuple[Plan, Reader]:
    plan, _ = validated.fitted(None, executor)
    workspace = Workspace(out)
    staging, attributes, stats = build(plan, workspace, [], executor, fresh=True)
    done = Run(workspace.publish(staging, attributes), stats, None)
    done.raise_if_partial()
    return plan, Reader(done.store)


class _Comparison:
    """The forecasts issued by one origin, in the whole run and in the one that was cut there."""

    def __init__(self, whole: tuple[Plan, Reader], cut: tuple[Plan, Reader], origin: int) -> None:
        self._whole, self._cut = whole[0].aligned, cut[0].aligned
        self._stores = whole[1], cut[1]
        self._at = format_times([origin], self._whole.time_kind)[0]
        self._places = {axis: _places(cut[1], whole[1], axis) for axis in ("target", "time", "expert", "variable")}
        self._pools = whole[1].labels("pool")
        self._issued = (self._whole.origin != NO_TIME) & (self._whole.origin <= origin)

    @property
    def summary(self) -> str:
        forecasts = pluralise(int(self._issued.sum()), "forecast")
        return f"Cut at {self._at}: compared {forecasts} and their weights in {pluralise(len(self._pools), 'pool')}."

    def findings(self) -> Iterator[str]:
        whole, cut = self._whole, self._cut
        known = self._issued & (whole.known_order >= 0) & (whole.known_order < self._known_then()[:, None])
        then = [
            aligned.expert_score if aligned.first_score is None else aligned.first_score for aligned in (whole, cut)
        ]
        changed = self._differ(then[0], then[1], "expert") & known[:, :, None]
        if whole.distributions is not None and cut.distributions is not None:
            for moment in ("mean", "sd"):
                values = getattr(whole.distributions, moment)(), getattr(cut.distributions, moment)()
                changed |= self._differ(*values, "expert") & self._issued[:, :, None] & ~whole.benchmark
        yield from self._worded(changed, "forecasts of the expert", whole.experts)
        changed = self._differ(whole.z, cut.z, "variable") & self._issued[:, :, None]
        yield from self._worded(changed, "values of the pooling variable", whole.variables)
        yield from self._worded(self._changed_weights(), "weights of the pool", self._pools)

    def _known_then(self) -> Ints:
        """The length of each target's history at the cut."""
        return np.asarray(np.where(self._issued, self._whole.n_history, 0).max(axis=1))

    def _differ(self, whole: Floats, cut: Floats, last_axis: str) -> Bools:
        """Where two arrays on (target, time, ...) differ, on the whole run's axes."""
        for axis, name in enumerate(("target", "time", last_axis)):
            cut = _taken(cut, self._places[name], axis)
        return ~np.isclose(whole, cut, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)

    def _changed_weights(self) -> Bools:
        """(target, time, pool), read a chunk at a time."""
        whole, cut = self._stores
        changed = np.zeros((*self._issued.shape, len(self._pools)), dtype=bool)
        for target, there in enumerate(self._places["target"].tolist()):
            for pools in spans(len(self._pools), whole.chunking.pools) if there >= 0 else ():
                span = slice(pools.start, pools.stop)
                later = _taken(cut.read("weight", (there, span)), self._places["time"], 1)
                later = np.nan_to_num(_taken(later, self._places["expert"], 2))
                gap = np.abs(np.nan_to_num(whole.read("weight", (target, span))) - later).max(axis=2)
                changed[target, :, span] = (gap > TOLERANCE).T
        # A time at which every expert is later found to score -inf keeps no weights to compare.
        scored = np.isfinite(self._whole.expert_score).any(axis=2) | np.isnan(self._whole.expert_score).all(axis=2)
        return np.asarray(changed & (self._issued & scored)[:, :, None])

    def _worded(self, changed: Bools, what: str, names: Sequence[str]) -> Iterator[str]:
        if len(culprits := np.flatnonzero(changed.any(axis=(0, 1)))):
            time, target = np.argwhere(changed.any(axis=2).T)[0]
            first = format_times(self._whole.times[[time]], self._whole.time_kind)[0]
            quoted = join_names((f'"{names[index]}"' for index in culprits.tolist()), 5)
            yield (
                f"Removing what came after {self._at} changed {what}{'s' * (len(culprits) > 1)} {quoted}, "
                f'first for "{self._whole.targets[target]}" at {first}.'
            )


def _places(store: Reader, of: Reader, axis: str) -> Ints:
    return np.array([store.places(axis).get(label, -1) for label in of.labels(axis)], dtype=np.int64)


def _taken(values: Floats, places: Ints, axis: int) -> Floats:
    """Values at places on an axis, with NaN for the place -1."""
    padding = [(0, int(each == axis)) for each in range(values.ndim)]
    return np.take(np.pad(values, padding, constant_values=np.nan), places, axis=axis)
