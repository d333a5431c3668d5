"""Says what a study holds and how much work it is, without doing any."""

from os import PathLike

from backtest import inputs
from backtest.engine.fits import estimate
from backtest.engine.preparation import Draft
from backtest.engine.session import cores
from backtest.errors import counted, listing
from backtest.progress import duration
from backtest.store.place import Place
from backtest.study import Study, as_study


def check(study: Study | str | PathLike[str], out: str | PathLike[str] | None = None) -> str:
    """Validate a study, and describe its inputs and its work. Fits that are kept beside `out` are not counted."""
    study = as_study(study)
    draft = Draft.of(study)
    plan = draft.plan
    real = [pool.label for pool in plan.pools if not pool.placebo]
    placebos = len(plan.pools) - len(real)
    tasks = sum(1 for stage in plan.stages() for _ in plan.shards(stage))
    work = [
        f"Pools: {listing(real)}" + (f", and {counted(placebos, 'placebo')}" if placebos else ""),
        f"Backtests: {plan.count:,} ({counted(len(plan.aligned.targets), 'target')} × "
        f"{counted(len(plan.pools), 'pool')}), in {counted(tasks, 'task')}",
    ]
    seconds = plan.seconds
    if study.experts and (series := draft.sources.series) is not None:
        fits, fit_seconds = estimate(study, series, None if out is None else Place.of(out).beside(".fits"))
        work.append(f"Fits of built-in experts still to make: {fits:,}")
        seconds += fit_seconds
    here = f", or {duration(seconds / cores())} on this machine's {cores()} cores" if cores() > 1 else ""
    taken = f"{duration(seconds)} on one worker{here}" if seconds >= 1 else "under a second"
    work.append(f"Estimated time: {taken}, after a few seconds to start")
    left_out = ", plus the built-in experts' distributions" if study.experts else ""
    work.append(f"Estimated store size: {plan.store_bytes / 1e6:,.1f} MB before compression{left_out}")
    return "\n".join(
        [*inputs.describe(study, draft.sources, plan.aligned), "", "Work", *(f"  {line}" for line in work)]
    )
