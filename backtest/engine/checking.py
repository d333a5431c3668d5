"""Says what a study holds and how much work it is, without doing any."""

from dataclasses import replace
from itertools import chain
from os import PathLike
from tempfile import TemporaryDirectory

from backtest import inputs
from backtest.core.progress import duration
from backtest.engine.executor import Executor, cores
from backtest.engine.fits import estimate
from backtest.engine.partitioned import Sample
from backtest.engine.preparation import ValidatedStudy, reading
from backtest.engine.variants import Variants
from backtest.errors import join_names, pluralise
from backtest.store.cache import Cache
from backtest.store.paths import StorePath
from backtest.store.workspace import Workspace
from backtest.study import Study, as_study


def check(study: Study | str | PathLike[str], out: str | PathLike[str] | None = None) -> str:
    """Validate a study and its variants, and describe its inputs and its work. Nothing is fitted.

    Parameters
    ----------
    study : Study, str or path
        A study, or its file.
    out : str or path, optional
        The store that it would be run into. Fits that are kept beside it are not counted, a hub's parsed files are
        kept there, and a warning says if the store may not fit on its disk.

    Returns
    -------
    str
        What was read, what is missing, and the number, time and size of the backtests.

    Examples
    --------
    >>> "Backtests:" in backtest.check(backtest.init("demo", "demo"))
    True
    """
    study = as_study(study)
    store = None if out is None else StorePath.of(out)
    with Executor() as executor, TemporaryDirectory(prefix="backtest-") as folder:
        workspace = Workspace(store or StorePath.of(folder) / "none")
        with reading(study, workspace, executor, keeps=store is not None) as reader:
            return _described(replace(ValidatedStudy.of(study, reader(study)), reader=reader), store)


def _time(validated: ValidatedStudy, variants: Variants, store: StorePath | None) -> list[str]:
    """The lines on the fits that are still to make, and on the time of all the work."""
    kept = Cache(store and store.beside(".fits"))
    fitting = chain([validated], (variants.validated(each) for each in variants.others if each.study.experts))
    fits = [estimate(each.plan.study, each.sources.series, kept) for each in fitting if each.sources.series]
    lines = [f"Fits of built-in experts still to make: {sum(count for count, _ in fits):,}"] if fits else []
    seconds = variants.seconds + sum(cost for _, cost in fits)
    here = f", or {duration(seconds / cores())} on this machine's {cores()} cores" if cores() > 1 else ""
    taken = f"{duration(seconds)} on one worker{here}" if seconds >= 1 else "under a second"
    return [*lines, f"Estimated time: {taken}, after a few seconds to start"]


def _described(validated: ValidatedStudy, store: StorePath | None) -> str:
    study = validated.plan.study
    plan = validated.plan
    variants = Variants(validated)
    real = [pool.label for pool in plan.pools if not pool.placebo]
    placebos = len(plan.pools) - len(real)
    tasks = sum(1 for stage in plan.stages() for _ in plan.shards(stage))
    work = [
        f"Pools: {join_names(real)}" + (f", and {pluralise(placebos, 'placebo')}" if placebos else ""),
        f"Backtests: {plan.count:,} ({pluralise(len(plan.head.targets), 'target')} × "
        f"{pluralise(len(plan.pools), 'pool')}), in {pluralise(tasks, 'task')}",
    ]
    if variants.all:
        work.append(f"Variants: {len(variants.all):,} ({join_names((each.name for each in variants.all), 12)})")
        work.append(f"Backtests of all variants: {variants.count:,}. One that a change does not touch is copied.")
    work += _time(validated, variants, store)
    left_out = ", plus the built-in experts' distributions" if study.experts else ""
    work.append(f"Estimated store size: {variants.nbytes / 1e6:,.1f} MB before compression{left_out}")
    if store is not None:
        Workspace(store).warn_if_full(variants.nbytes)
    sources = validated.sources
    read = sources.notes if isinstance(sources, Sample) else inputs.describe(study, sources, plan.batch)
    return "\n".join([*read, "", "Work", *(f"  {line}" for line in work)])
