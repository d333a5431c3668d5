"""One nightly run: brings a folder's results up to date, and publishes them as a dated snapshot."""

import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from backtest.analysis import leaderboard
from backtest.analysis.forecast import forecast
from backtest.core.batch import Batch
from backtest.core.differences import diff
from backtest.core.files import OccupiedError
from backtest.core.progress import log
from backtest.core.table_files import safe_csv
from backtest.engine.build import Update, updating
from backtest.engine.executor import WAIT_SECONDS, Executor
from backtest.engine.preparation import ValidatedStudy, reader_in_memory
from backtest.engine.runner import STUDY_FILE, Run, other_names, other_study_file, study_file
from backtest.errors import BacktestError, InputError, collected_warnings
from backtest.inputs import Sources
from backtest.nights import alerts, holding
from backtest.nights.changes import Changes
from backtest.nights.feeds import Feeds, InputFiles
from backtest.nights.folder import NightlyFolder, Reference
from backtest.nights.status import State, notify, write_status
from backtest.store.chunks import DamagedStoreError
from backtest.store.lock import locked
from backtest.store.paths import StorePath
from backtest.store.results import Results
from backtest.study import Study, as_study
from backtest.submissions.submit import submission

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
    force: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = WAIT_SECONDS,
) -> Night:
    """Bring a nightly folder up to date with a study's inputs, and publish a snapshot if anything changed.

    `folder` may be an ``s3://`` address, and keeps the newest `keep` snapshots, or all. `accept` publishes a night
    whose inputs look damaged, and `force` takes over another study's folder. Other arguments are those of `run`.
    If a target fails, `latest` stays where it is, and a `PartialError` says where the other results are.

    Examples
    --------
    >>> scores = pd.DataFrame({"time": [1, 1, 2, 2], "expert": list("abab"), "log_score": [-1.0, -2.0, -1.0, -3.0]})
    >>> night = backtest.nightly(backtest.Study(forecasts={"path": scores, "horizon": 1}), "nights")
    >>> night.published, night.state
    (True, 'ok')
    """
    subject = "nightly"  # until the address is known to hold no secret
    ours = None
    try:
        home = NightlyFolder(StorePath.of(folder), force)
        subject = str(home.place)
        home.check_overwritable()
        ours = home
        if keep is not None and keep < 1:
            raise InputError(f"--keep is {keep}, and must be 1 or more.")
        with locked(home.workspace.lock, home.place), Executor(client, workers, scheduler, wait) as executor:
            tonight = _Tonight(as_study(study), home, executor, accept)
            night = tonight.run()
            write_status(home, night.state, night.alerts)
            if keep is not None and tonight.may_prune:
                home.prune(keep)
    except (Exception, KeyboardInterrupt) as error:
        cause = str(error) if isinstance(error, BacktestError) else f"{type(error).__name__}: {error}".rstrip(": ")
        if ours is not None and not isinstance(error, OccupiedError):
            with suppress(BacktestError):
                write_status(ours, "failed", [cause])
        notify(subject, "failed", [cause])
        raise
    notify(subject, night.state, night.alerts)
    return night


class _HeldError(Exception):
    """The night is held back, for the reasons in its arguments."""


def _hold_for(reasons: Iterable[str]) -> None:
    found = list(reasons)
    if found:
        raise _HeldError(*found)


class _Tonight:
    """The steps of one night, while the folder's lock is held."""

    def __init__(self, study: Study, home: NightlyFolder, executor: Executor, accept: bool) -> None:
        self.study = study
        self.home = home
        self.executor = executor
        self.holds = study.alerts.hold and not accept
        self.latest = home.latest
        if self.latest:
            home.refuse(other_study_file(study, home.store(self.latest), home.place))
        self.before = home.feeds()
        self.files = InputFiles.of(study)
        self.may_prune = False  # until the inputs have been checked, or the check was waived

    def run(self) -> Night:
        try:
            page, raised = self._bring_up_to_date()
        except _HeldError as held:
            return Night(self._location(), False, "", (*held.args, _HELD), "held")
        return Night(self._location(), bool(page), page, tuple(raised), "alert" if raised else "ok")

    def _location(self) -> str:
        name = self.home.latest
        return self.home.snapshot(name).location if name else ""

    @property
    def _comparable(self) -> Feeds | None:
        """The record that tonight's inputs must not fall behind."""
        return self.before if self.holds and self.before and self.before.reads_like(self.study) else None

    def _bring_up_to_date(self) -> tuple[str, list[str]]:
        """Gives the page of changes, which is empty if there are none, and the alerts."""
        home = self.home
        validated = self._read()
        with updating(validated, home.place, home.workspace, home.place / "fits", self.executor) as update:
            if self.latest is None or not update.is_current(home.store(self.latest)):
                changes = self._publish(update, validated.sources)
                return changes.to_markdown(), changes.alerts
            log(Run(home.place, None, update.fits).summary())
            home.publish(self.latest)
            home.workspace.clear()
            self.may_prune = True
            feeds = self.before or Feeds(study="")
            watched = alerts.Watched(update.plan, validated.sources, Results(home.store(self.latest)), feeds)
            return "", watched.raised(home.changes(self.latest), home.issue_times())

    def _read(self) -> ValidatedStudy:
        if self._comparable:
            _hold_for(self.files.cut_short(self._comparable.last_lines))
        self.executor.probe = self.home.workspace.probe
        try:
            validated = self._validated(self.study)
        except InputError:
            _hold_for(self.files.changed() if self.holds else ())
            self._check_without_period()
            raise
        _hold_for(self.files.changed() if self.holds else ())
        return validated

    def _validated(self, study: Study) -> ValidatedStudy:
        """Read a study with the defaults of the newest readable snapshot, unless that may be another study's."""
        earlier = None if self.home.force else self.home.attributes()
        return ValidatedStudy.read(study, reader_in_memory(self.executor, self.home.place / "parsed"), earlier)

    def _check_without_period(self) -> None:
        """A download that is cut back to before the evaluation's start is refused before it can be compared."""
        period = dict.fromkeys(("start", "end", "tune_from"))
        evaluation = self.study.evaluation.model_copy(update=period)
        if self._comparable and evaluation != self.study.evaluation:
            with suppress(InputError), collected_warnings():
                validated = self._validated(self.study.model_copy(update={"evaluation": evaluation}))
                self._check(validated.sources, validated.plan.batch, self.home.reference())

    def _check(self, sources: Sources, batch: Batch, reference: Reference | None) -> tuple[Feeds, pd.DataFrame | None]:
        """Hold the night if its inputs have gone backward. Gives their record, and their `diff` from the reference."""
        feeds = Feeds.of(self.study, self.files, sources, batch, self.before)
        differences = diff(reference.batch, batch) if reference else None
        expected = self.home.expected
        if self.holds and expected and not reference and not (self.before and self.before.counts):
            _hold_for(
                [f"The snapshot {expected} is damaged or gone, and no other is left to check the inputs against."]
            )
        if self._comparable:
            whole = reference is not None and reference.name == expected
            reasons = list(holding.shorter_feeds(self._comparable, feeds, by_counts=not whole))
            if reference and Feeds(study=reference.results.attrs["study"]).reads_like(self.study):
                reasons += holding.gone_backward(self.study, reference.batch, batch, differences)
            _hold_for(reasons)
        return feeds, differences

    def _publish(self, update: Update, sources: Sources) -> Changes:
        home = self.home
        batch = update.plan.batch
        expected = home.expected
        reference = home.reference()
        feeds, differences = self._check(sources, batch, reference)
        if reference:
            home.refuse(other_names(self.study, batch, home.store(reference.name), home.place))
        name = self._build(update, feeds)
        results = Results(home.store(name))
        changes = Changes(name, reference.name if reference else None)
        changes.damaged = changes.previous != expected
        try:
            changes.add_names(reference.results if reference else None, results)
            if reference:
                changes.add_inputs(reference.batch, batch, differences)
                changes.add_results(reference.results, results)
        except DamagedStoreError:
            changes.damaged = True
        watched = alerts.Watched(update.plan, sources, results, feeds, forecast(results).table())
        changes.alerts = watched.raised(changes.entries, [])
        if changes.damaged:
            changes.alerts.append(f"The snapshot {expected} is damaged or gone, so no snapshot was removed tonight.")
        self._write_artifacts(results, changes, watched.upcoming, feeds)
        update.confirm()
        home.publish(name)
        self.may_prune = not changes.damaged and (self._comparable is not None or not self.holds)
        return changes

    def _build(self, update: Update, feeds: Feeds) -> str:
        """Make the store of a new snapshot, and give its name."""
        home = self.home
        staged = update.build([home.store(each) for each in filter(None, (self.latest, *home.unpublished()))])
        record = {"feeds": feeds.model_dump(exclude={"study"}), STUDY_FILE: study_file(self.study, home.place)}
        if staged.stats.failed:
            partial = home.workspace.move_to(staged.path, staged.attributes | record, home.workspace.partial)
            Run(partial, staged.stats, update.fits).raise_if_partial()
        name = home.begin()
        store = home.workspace.move_to(staged.path, staged.attributes | record, home.store(name))
        log(Run(store, staged.stats, update.fits).summary())
        return name

    def _write_artifacts(self, results: Results, changes: Changes, upcoming: pd.DataFrame, feeds: Feeds) -> None:
        """Everything in a snapshot but its store."""
        from backtest.views.report import report

        snapshot = self.home.snapshot(changes.snapshot)
        (snapshot / "leaderboard.csv").write(safe_csv(leaderboard(results)).encode())
        issued = safe_csv(upcoming).encode()
        (snapshot / "forecast.csv").write(issued)
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            if self.study.output.submission is not None:
                try:
                    submission(results).write(scratch / "model-output", model=self.study.output.submission)
                except InputError as error:
                    changes.alerts.append(f"No submission was written: {error}")
            # The report shows the changes, so they come first.
            (snapshot / "changes.json").write(changes.to_json(feeds=feeds.model_dump()).encode())
            (snapshot / "changes.md").write(changes.to_markdown().encode())
            report(results, scratch / "report.html")
            for path in filter(Path.is_file, scratch.rglob("*")):
                (snapshot / path.relative_to(scratch).as_posix()).write(path.read_bytes())
        self.home.issued(changes.snapshot).write(issued)
