"""One nightly run: brings a folder's results up to date, and publishes them as a dated snapshot."""

import json
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from backtest.analysis import leaderboard
from backtest.analysis.formats import safe_csv
from backtest.analysis.pooled_forecast import forecast_table
from backtest.core.progress import log
from backtest.engine.build import updating
from backtest.engine.executor import WAIT_SECONDS, Executor
from backtest.engine.plan import Plan
from backtest.engine.preparation import ValidatedStudy
from backtest.engine.runner import Run
from backtest.engine.snapshots import alerts
from backtest.engine.snapshots.bulletin import bulletin
from backtest.engine.snapshots.changes import Changes, compare
from backtest.engine.snapshots.folder import SnapshotDirectory
from backtest.errors import InputError, warn
from backtest.store import open_results
from backtest.store.chunks import DamagedStoreError
from backtest.store.paths import StorePath
from backtest.store.results import Results
from backtest.study import Study, as_study

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Night:
    """What a nightly run found."""

    snapshot: str  # the folder that `latest` now names
    published: bool  # false if nothing had changed
    changes: str  # Markdown; empty if nothing had changed
    alerts: tuple[str, ...]


def nightly(
    study: Study | str | PathLike[str],
    folder: str | PathLike[str],
    *,
    keep: int | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = WAIT_SECONDS,
) -> Night:
    """Work out what changed in a study's inputs and publish a snapshot, keeping the newest `keep`, or all.

    If a target fails, `latest` stays where it is, and `PartialError` says where the other results are.
    """
    if keep is not None and keep < 1:
        raise InputError(f"--keep is {keep}, and must be 1 or more.")
    home = SnapshotDirectory(StorePath.of(folder))
    home.check_overwritable()
    with (
        Executor(client, workers, scheduler, wait) as executor,
        updating(
            ValidatedStudy.of(as_study(study)), home.place, home.workspace, home.place / "fits", executor
        ) as update,
    ):
        name, changes, fits = home.latest, "", update.fits
        if name is not None and update.is_current(home.store(name)):
            log(Run(home.place, None, fits).summary())
            home.discard()
            home.workspace.clear()
        else:
            staged = update.build([home.store(each) for each in filter(None, (name, *home.unpublished()))])
            if staged.stats.failed:
                partial = home.workspace.move_to(staged.path, staged.attributes, home.workspace.partial)
                Run(partial, staged.stats, fits).raise_if_partial()
            name = home.begin()
            store = home.workspace.move_to(staged.path, staged.attributes, home.store(name))
            log(Run(store, staged.stats, fits).summary())
            changes = _write_papers(home, name)
            update.confirm()
            home.publish(name)
        if keep is not None:
            home.prune(keep)
        return Night(home.snapshot(name).location, bool(changes), changes, _alerts(update.plan, home, name))


def _write_papers(home: SnapshotDirectory, name: str) -> str:
    """Everything in a snapshot but its store. Gives the changes as Markdown."""
    from backtest.views.report import report

    snapshot, results = home.snapshot(name), open_results(home.store(name))
    (snapshot / "leaderboard.csv").write(safe_csv(leaderboard(results)).encode())
    forecast = safe_csv(forecast_table(results)).encode()
    (snapshot / "forecast.csv").write(forecast)
    changes = _changes(home, name)
    (snapshot / "changes.json").write(changes.to_json().encode())
    (snapshot / "changes.md").write((page := bulletin(changes)).encode())
    with tempfile.TemporaryDirectory() as scratch:
        report(results, Path(scratch) / "report.html")
        (snapshot / "report.html").write((Path(scratch) / "report.html").read_bytes())
    home.issued(name).write(forecast)
    return page


def _changes(home: SnapshotDirectory, name: str) -> Changes:
    if (latest := home.latest) is not None:
        try:
            return compare(home.store(latest), home.store(name), Changes(name, latest))
        except DamagedStoreError:
            warn(f"The snapshot {latest} is damaged, so tonight's results are not compared with it.")
    return compare(None, home.store(name), Changes(name, None))


def _alerts(plan: Plan, home: SnapshotDirectory, name: str) -> tuple[str, ...]:
    removed = []
    with suppress(ValueError, KeyError):
        changes = json.loads((home.snapshot(name) / "changes.json").read() or b"")
        removed = [entry["expert"] for entry in changes["removed_experts"]]
    return tuple(alerts.raised(plan.study, plan.batch, Results(home.store(name)), removed))
