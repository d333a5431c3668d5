"""Runs a study into a store."""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from backtest.core.batch import Batch
from backtest.core.files import followed
from backtest.engine.build import updating
from backtest.engine.context import RunStats
from backtest.engine.executor import WAIT_SECONDS, Executor
from backtest.engine.fits import FitCount
from backtest.engine.preparation import ValidatedStudy, reading
from backtest.errors import InputError, PartialError, join_names, pluralise
from backtest.store import Results, open_results
from backtest.store.chunks import DamagedStoreError
from backtest.store.paths import StorePath
from backtest.store.workspace import Workspace, root_attributes
from backtest.study import Study, as_study

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

LOADED_BYTES = 200_000_000
STUDY_FILE = "study_file"  # the attribute that says which study a store belongs to


@dataclass(frozen=True)
class Run:
    """What a run did."""

    store: StorePath
    stats: RunStats | None  # None if the store was up to date
    fits: FitCount | None

    def summary(self) -> str:
        """One line for the log."""
        fits = self.fits
        stats = self.stats
        said = [] if fits is None else [f"Fits: {fits.fitted:,} made, {fits.reused:,} reused."]
        if stats is None:
            return " ".join([*said, f"Nothing changed: {self.store} is up to date."])
        counts = {"computed": stats.computed, "copied": stats.copied, "resumed": stats.resumed}
        ways = ", ".join(f"{count:,} {way}" for way, count in counts.items() if count or way == "computed")
        return " ".join([*said, f"Backtests: {ways}. Results are in {self.store}."])

    def raise_if_partial(self) -> None:
        """Name the targets that failed."""
        failed = self.stats.failed if self.stats else {}
        if failed:
            reasons = join_names((f'"{target}" ({reason})' for target, reason in sorted(failed.items())), 5)
            raise PartialError(
                f"{pluralise(len(failed), 'target')} failed: {reasons}. The other results are in {self.store}, "
                "marked as partial. Mend the cause and run again to do what is left.",
                self.store.location,
            )


def execute(study: Study, out: StorePath, executor: Executor, *, fresh: bool = False, force: bool = False) -> Run:
    """Bring a store up to date with a study."""
    workspace = Workspace(out, force)
    workspace.check_overwritable()
    executor.probe = workspace.probe
    with reading(study, workspace, executor) as reader:
        return _update(ValidatedStudy.read(study, reader), workspace, executor, fresh=fresh)


def _update(validated: ValidatedStudy, workspace: Workspace, executor: Executor, *, fresh: bool) -> Run:
    study = validated.plan.study
    out = workspace.out
    other = other_study_file(study, out, out) or other_names(study, validated.plan.head, out, out)
    if other:
        workspace.refuse(other)
    with updating(validated, out, workspace, out.beside(".fits"), executor, fresh=fresh) as update:
        if not fresh and update.is_current(out, ("digest", "study", "input_hashes")):
            workspace.clear()
            return Run(out, None, update.fits)
        staged = update.build([out], fresh=fresh)
        attributes = staged.attributes | {STUDY_FILE: study_file(study, out)}
        return Run(workspace.publish(staged.path, attributes), staged.stats, update.fits)


def study_file(study: Study, out: StorePath) -> str | None:
    """A study's file as seen from its results, so that the two can be moved together. None if it has no file."""
    file = followed(study.folder / Path(study.name).name)
    if not os.path.isfile(file):
        return None
    with suppress(ValueError):  # Windows has no path from one drive to another
        file = Path(os.path.relpath(file, _seen_from(study, out)))
    return file.as_posix()


def _seen_from(study: Study, out: StorePath) -> Path:
    return followed(study.folder) if out.remote else Path(out.location).parent


def other_study_file(study: Study, store: StorePath, out: StorePath) -> str | None:
    """The end of a sentence, if a store in `out` was made from another study file that is still there."""
    theirs = root_attributes(store).get(STUDY_FILE)
    if theirs and study_file(study, out) not in (None, theirs) and os.path.isfile(_seen_from(study, out) / theirs):
        return f"holds the results of another study, {StorePath.of(_seen_from(study, out) / theirs)}"
    return None


def other_names(study: Study, batch: Batch, store: StorePath, out: StorePath) -> str | None:
    """The end of a sentence, if a store in `out` has no target, or no expert, in common with a study."""
    with suppress(DamagedStoreError):
        old = Results(store, finished=False)
        axes = {"target": batch.targets, "expert": batch.experts}
        file = study_file(study, out)
        if file is not None and old.attrs.get(STUDY_FILE) == file:
            if set(old.attrs["input_hashes"].values()) & set(batch.hashes.values()):
                return None  # an edit of the study may rename all its targets, as a second horizon does
            del axes["expert"]
        for axis, names in axes.items():
            if set(old.labels(axis)).isdisjoint(names):
                return f"holds the results of another study, whose {axis}s are {join_names(old.labels(axis), 3)}"
    return None


def run(
    study: Study | str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    force: bool = False,
    wait: float = WAIT_SECONDS,
    **misplaced: object,
) -> "xr.Dataset":
    """Run what is not yet done of a study, and return its results.

    Parameters
    ----------
    study : Study, str or path
        A study, or its file.
    out : str or path, optional
        The store: a folder or an `s3://` address. Without it, the store lasts until Python exits.
    client : distributed.Client, optional
        Your own Dask client, to do the work on.
    workers : int, optional
        The number of worker processes to start on this machine.
    scheduler : str, optional
        The address of a running Dask scheduler.
    fresh : bool
        Reuse no earlier fit or result.
    force : bool
        Replace the store even if it is another study's, or holds files of your own.
    wait : float
        The number of seconds to allow a scheduler to answer, or to have a worker.

    Returns
    -------
    xarray.Dataset
        The results, by target, pool, time and expert. Those of any variants are in the same store, where
        `robustness` finds them.

    Raises
    ------
    PartialError
        If some targets fail. The others are stored, and the error says where.

    Examples
    --------
    >>> scores = pd.DataFrame({"time": [1, 1, 2, 2], "expert": list("abab"), "log_score": [-1, -2, -1.5, -2]})
    >>> backtest.run(backtest.Study(forecasts=scores.assign(horizon=1)))["pool"].values.tolist()
    ['equal', 'global_opt', 'local_blend']
    """
    if misplaced or study is None:
        unknown = f"run has no argument {join_names(misplaced)}. " if misplaced else ""
        raise InputError(
            f"{unknown}run takes a Study or the path of a study file, and the settings belong to the study. Call it as "
            "backtest.run(backtest.Study(forecasts=frame, pools={...}, evaluation={...}), out=...)."
        )
    study = as_study(study)
    if out is None:
        folder = tempfile.mkdtemp(prefix="backtest-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        out = f"{folder}/results.zarr"
    with Executor(client, workers, scheduler, wait) as executor:
        done = execute(study, StorePath.of(out), executor, fresh=fresh, force=force)
    done.raise_if_partial()
    results = open_results(done.store)
    # Results in memory stay usable after a later run has replaced their store.
    return results.load() if results.nbytes <= LOADED_BYTES else results
