"""Says what a study holds and how much work it is, without doing any."""

from os import PathLike

from backtest import inputs
from backtest.core.progress import duration
from backtest.engine.executor import cores
from backtest.engine.fits import estimate
from backtest.engine.preparation import ValidatedStudy
from backtest.errors import join_names, pluralise
from backtest.store.paths import StorePath
from backtest.study import Study, as_study


def check(study: Study | str | PathLike[str], out: str | PathLike[str] | None = None) -> str:
    """Validate a study, and describe its inputs and its work. Fits that are kept beside `out` are not counted."""
    study = as_study(study)
    validated = ValidatedStudy.of(study)
    plan = validated.plan
    real = [pool.label for pool in plan.pools if not pool.placebo]
    placebos = len(plan.pools) - len(real)
    tasks = sum(1 for stage in plan.stages() for _ in plan.shards(stage))
    work = [
        f"Pools: {join_names(real)}" + (f", and {pluralise(placebos, 'placebo')}" if placebos else ""),
        f"Backtests: {plan.count:,} ({pluralise(len(plan.batch.targets), 'target')} × "
        f"{pluralise(len(plan.pools), 'pool')}), in {pluralise(tasks, 'task')}",
    ]
    seconds = plan.seconds
    if study.experts and (series := validated.sources.series) is not None:
        fits, fit_seconds = estimate(study, series, None if out is None else StorePath.of(out).beside(".fits"))
        work.append(f"Fits of built-in experts still to make: {fits:,}")
        seconds += fit_seconds
    here = f", or {duration(seconds / cores())} on this machine's {cores()} cores" if cores() > 1 else ""
    taken = f"{duration(seconds)} on one worker{here}" if seconds >= 1 else "under a second"
    work.append(f"Estimated time: {taken}, after a few seconds to start")
    left_out = ", plus the built-in experts' distributions" if study.experts else ""
    work.append(f"Estimated store size: {plan.layout.nbytes / 1e6:,.1f} MB before compression{left_out}")
    return "\n".join(
        [*inputs.describe(study, validated.sources, plan.batch), "", "Work", *(f"  {line}" for line in work)]
    )
