"""One nightly run: brings a folder's results up to date, and publishes them as a dated snapshot."""

import json
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from backtest.analysis import leaderboard
from backtest.analysis.forecast import forecast_table
from backtest.analysis.formats import safe_csv
from backtest.analysis.submission import submission
from backtest.core.progress import log
from backtest.engine.build import Update, updating
from backtest.engine.executor import WAIT_SECONDS, Executor
from backtest.engine.preparation import ValidatedStudy
from backtest.engine.runner import Run
from backtest.engine.snapshots import alerts, holding
from backtest.engine.snapshots.changes import Changes, compare
from backtest.engine.snapshots.folder import SnapshotDirectory
from backtest.engine.snapshots.status import State, announce
from backtest.errors import BacktestError, InputError, warn
from backtest.inputs import Sources
from backtest.store.chunks import DamagedStoreError
from backtest.store.paths import StorageError, StorePath
from backtest.store.results import Results
from backtest.study import Study, as_study

if TYPE_CHECKING:
    from distributed import Client

_HELD = (
    "The night was held back, and nothing was published. Mend the inputs, or publish them as they are with --accept."
)


@dataclass(frozen=True)
class Night:
    """What a nightly run found."""

    snapshot: str  # the folder that `latest` now names; empty if there is none yet
    published: bool  # false if nothing had changed, or the night was held back
    changes: str  # Markdown; empty unless it was published
    alerts: tuple[str, ...]  # or the reasons for holding it back
    state: State = "ok"


def nightly(
    study: Study | str | PathLike[str],
    folder: str | PathLike[str],
    *,
    keep: int | None = None,
    accept: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = WAIT_SECONDS,
) -> Night:
    """Bring a nightly folder up to date with a study's inputs, and publish a snapshot if anything changed.

    Parameters
    ----------
    study : Study or path
        The study, or its file.
    folder : str or path
        The nightly folder, on a disk or at an ``s3://`` address.
    keep : int, optional
        The number of snapshots to keep. By default all are kept.
    accept : bool
        Publish the night even if its inputs look damaged.
    client, workers, scheduler, wait
        Where to run, as for `run`.

    Returns
    -------
    Night
        Its `state` is "ok", "alert" or "held", and its `alerts` give the reasons.

    Raises
    ------
    PartialError
        If a target fails. `latest` then stays where it is, and the error says where the other results are.

    Examples
    --------
    >>> scores = pd.DataFrame({"time": [1, 1, 2, 2], "expert": list("abab"), "log_score": [-1.0, -2.0, -1.0, -3.0]})
    >>> night = backtest.nightly(backtest.Study(forecasts=scores), "nights")
    >>> night.published, night.state
    (True, 'ok')
    """
    if keep is not None and keep < 1:
        raise InputError(f"--keep is {keep}, and must be 1 or more.")
    home = SnapshotDirectory(StorePath.of(folder))
    home.check_overwritable()
    try:
        with Executor(client, workers, scheduler, wait) as executor:
            night = _night(as_study(study), home, executor, keep, accept)
    except Exception as error:
        cause = str(error) if isinstance(error, BacktestError) else f"{type(error).__name__}: {error}"
        with suppress(StorageError):
            announce(home.place, "failed", [cause], None)
        raise
    announce(home.place, night.state, night.alerts, home.latest)
    return night


def _night(study: Study, home: SnapshotDirectory, executor: Executor, keep: int | None, accept: bool) -> Night:
    checks, files = study.alerts.hold and not accept, holding.InputFiles.of(study)
    before = _comparable(study, home) if checks else None
    if before and (reasons := list(files.cut_short(before.attrs.get("feeds", {}).get("last_lines", {})))):
        return _held(home, reasons)
    executor.probe = home.workspace.probe
    try:
        validated = ValidatedStudy.read(study, executor, home.place / "parsed")
    except InputError:
        if not (checks and files.changed()):
            raise
        return _held(home, files.changed())
    if checks and (reasons := files.changed()):
        return _held(home, reasons)
    with updating(validated, home.place, home.workspace, home.place / "fits", executor) as update:
        name, sources = home.latest, validated.sources
        if name is not None and update.is_current(home.store(name)):
            log(Run(home.place, None, update.fits).summary())
            home.discard()
            home.workspace.clear()
            page, raised = "", _alerts(update, sources, home.store(name), _removed_experts(home, name))
        else:
            if checks and (before := _comparable(study, home)):
                with suppress(DamagedStoreError):
                    if reasons := list(holding.gone_backward(study, sources, update.plan.batch, before)):
                        return _held(home, reasons)
            changes = _publish(update, sources, files, home)
            name, page, raised = changes.snapshot, changes.to_markdown(), changes.alerts
        if keep is not None:
            home.prune(keep)
        return Night(home.snapshot(name).location, bool(page), page, tuple(raised), "alert" if raised else "ok")


def _comparable(study: Study, home: SnapshotDirectory) -> Results | None:
    """The latest snapshot, if it can be read and was made from the same study."""
    with suppress(DamagedStoreError):
        if (name := home.latest) and holding.is_same_study(study, before := Results(home.store(name), finished=False)):
            return before
    return None


def _held(home: SnapshotDirectory, reasons: Sequence[str]) -> Night:
    return Night(home.snapshot(name).location if (name := home.latest) else "", False, "", (*reasons, _HELD), "held")


def _publish(update: Update, sources: Sources, files: holding.InputFiles, home: SnapshotDirectory) -> Changes:
    staged = update.build([home.store(each) for each in filter(None, (home.latest, *home.unpublished()))])
    attributes = staged.attributes | {"feeds": holding.record(files, sources)}
    if staged.stats.failed:
        partial = home.workspace.move_to(staged.path, attributes, home.workspace.partial)
        Run(partial, staged.stats, update.fits).raise_if_partial()
    name = home.begin()
    store = home.workspace.move_to(staged.path, attributes, home.store(name))
    log(Run(store, staged.stats, update.fits).summary())
    changes = _changes(home, name)
    changes.alerts = _alerts(update, sources, store, [entry["expert"] for entry in changes.entries["removed_experts"]])
    _write_artifacts(update.plan.study, home, changes)
    update.confirm()
    home.publish(name)
    return changes


def _write_artifacts(study: Study, home: SnapshotDirectory, changes: Changes) -> None:
    """Everything in a snapshot but its store."""
    from backtest.views.report import report

    snapshot, results = home.snapshot(changes.snapshot), Results(home.store(changes.snapshot))
    (snapshot / "leaderboard.csv").write(safe_csv(leaderboard(results)).encode())
    forecast = safe_csv(forecast_table(results)).encode()
    (snapshot / "forecast.csv").write(forecast)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if (model := study.output.submission) is not None:
            try:
                submission(results).write(scratch / "model-output", model=model)
            except InputError as error:
                changes.alerts.append(f"No submission was written: {error}")
        (snapshot / "changes.json").write(changes.to_json().encode())  # before the report, which shows them
        (snapshot / "changes.md").write(changes.to_markdown().encode())
        report(results, scratch / "report.html")
        for path in filter(Path.is_file, scratch.rglob("*")):
            (snapshot / path.relative_to(scratch).as_posix()).write(path.read_bytes())
    home.issued(changes.snapshot).write(forecast)


def _changes(home: SnapshotDirectory, name: str) -> Changes:
    if (latest := home.latest) is None:
        return compare(None, home.store(name), Changes(name, None))
    try:
        return compare(home.store(latest), home.store(name), Changes(name, latest))
    except DamagedStoreError:
        warn(f"The snapshot {latest} is damaged, so tonight's results are not compared with it.")
        return Changes(name, latest, compared=False)


def _removed_experts(home: SnapshotDirectory, name: str) -> list[str]:
    with suppress(ValueError, KeyError):
        changes = json.loads((home.snapshot(name) / "changes.json").read() or b"")
        return [entry["expert"] for entry in changes["removed_experts"]]
    return []


def _alerts(update: Update, sources: Sources, store: StorePath, removed: Sequence[str]) -> list[str]:
    return alerts.raised(update.plan.study, sources, update.plan.batch, Results(store), removed)
