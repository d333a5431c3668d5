"""The layout of a nightly folder, and the order of writes that keeps it whole for readers."""

import json
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from backtest.core.batch import Batch
from backtest.core.files import OccupiedError
from backtest.errors import join_names, warn
from backtest.nights.feeds import Feeds
from backtest.store import history
from backtest.store.paths import StorePath
from backtest.store.results import Results
from backtest.store.schema import FORMAT_VERSION, ROOT
from backtest.store.workspace import IGNORED_FILES, Workspace, foreign_files, root_attributes

STATUS = "status.json"
_ISSUED = "issued"
_CONTENTS = {
    history.STORE, history.DRAFT, "leaderboard.csv", "forecast.csv", "changes.md", "changes.json", "report.html",
    "model-output",
}  # fmt: skip
_DAMAGE = (ValueError, LookupError, TypeError)  # chunks have checksums, but damaged JSON may fail in other ways


@dataclass(frozen=True)
class Reference:
    """The snapshot that a night is compared with."""

    name: str
    results: Results
    batch: Batch


@dataclass(frozen=True)
class NightlyFolder:
    """A snapshot counts as published once `latest` names it or a later one."""

    place: StorePath
    force: bool = False  # whether it may be taken over from another study

    @property
    def workspace(self) -> Workspace:
        """Where tonight's store is built."""
        return Workspace(self.place / "night")

    @property
    def latest(self) -> str | None:
        """The name of the newest published snapshot that is still there."""
        return history.latest_name(self.place)

    @property
    def expected(self) -> str | None:
        """The name of the newest published snapshot, even if it is gone."""
        named = history.pointer(self.place)
        if history.is_name(named):
            return named
        return self.latest or max(set(self._issued_names()) - set(self.unpublished()), default=None)

    def snapshot(self, name: str) -> StorePath:
        """One night's folder."""
        return self.place / history.SNAPSHOTS / name

    def store(self, name: str) -> StorePath:
        """One night's store."""
        return self.snapshot(name) / history.STORE

    def issued(self, name: str) -> StorePath:
        """One night's forecast, which is never pruned."""
        return self.place / _ISSUED / f"{name}.csv"

    def issue_times(self) -> list[datetime]:
        """When each snapshot was made, pruned or not, oldest first."""
        return list(map(_moment, self._issued_names()))

    def _issued_names(self) -> list[str]:
        return list(filter(history.is_name, (name.removesuffix(".csv") for name in (self.place / _ISSUED).names())))

    def check_overwritable(self) -> None:
        """Refuse a place where publishing would overwrite something that is not ours."""
        if self.place.is_file() or (self.place / ROOT).exists():
            raise OccupiedError(f"{self.place} is a file or a store, not a nightly folder. Choose another --dir.")
        expected = self.expected
        if expected is not None:
            if root_attributes(self.store(expected)).get("format_version", 0) > FORMAT_VERSION:
                self.refuse("was written by a newer pool-backtest. Upgrade to use it")
        elif history.pointer(self.place):
            self.refuse(f"holds a file {history.LATEST} that `backtest nightly` did not write")
        elif (self.place / STATUS).read() and not {"state", "snapshot"} <= _read_json(self.place / STATUS).keys():
            self.refuse(f"holds a file {STATUS} that `backtest nightly` did not write")

    def refuse(self, cause: str | None) -> None:
        """Leave the folder alone if there is a cause, unless the night is forced."""
        if cause and not self.force:
            raise OccupiedError(f"{self.place} {cause}. Choose another --dir, or take it over with --force.")

    def changes(self, name: str) -> dict[str, Any]:
        """What a snapshot's `changes.json` holds; nothing if it is damaged."""
        return _read_json(self.snapshot(name) / "changes.json")

    def attributes(self) -> dict[str, Any] | None:
        """The attributes of the newest store whose root can be read."""
        for name in reversed(history.published(self.place)):
            with suppress(*_DAMAGE):
                attributes = Results(self.store(name), finished=False).attrs
                json.loads(attributes["study"])
                return attributes
        return None

    def feeds(self) -> Feeds | None:
        """The newest record of the inputs that can be read."""
        for name in reversed(history.published(self.place)):
            attributes = root_attributes(self.store(name))
            with suppress(*_DAMAGE):
                return _validated({"study": attributes["study"]} | attributes.get("feeds", {}))
            with suppress(*_DAMAGE):
                return _validated(self.changes(name)["feeds"])
        return None

    def reference(self) -> Reference | None:
        """The newest snapshot whose inputs are whole."""
        for name in reversed(history.published(self.place)):
            with suppress(*_DAMAGE):
                results = Results(self.store(name), finished=False)
                return Reference(name, results, results.group(0, share=True).batch)
        return None

    def unpublished(self) -> list[str]:
        """Snapshots whose night ended before `latest` was moved. Their stores can still be copied from."""
        latest = self.latest or ""
        return [name for name in history.names(self.place) if name > latest and self._draft(name).exists()]

    def _draft(self, name: str) -> StorePath:
        return self.snapshot(name) / history.DRAFT

    def begin(self) -> str:
        """Name a new snapshot by the time, or just after the last one if the clock does not put it there."""
        last = [*map(_moment, history.names(self.place)[-1:]), *self.issue_times()[-1:]]
        moment = max([datetime.now(UTC), *(each + timedelta(seconds=1) for each in last)])
        name = moment.strftime(history.STAMP)
        self._draft(name).write(b"")
        return name

    def publish(self, name: str) -> None:
        """Remove what unfinished nights left, and move `latest`, as the last step that readers depend on."""
        for other in self.unpublished():
            if other != name:
                self.issued(other).remove()
                self._remove(other)
        for folder in (self.place, self.place / _ISSUED):
            folder.remove_temp_files()
        last = self.latest
        if last:  # its night may have ended just after it was published
            self._draft(last).remove()
        if history.pointer(self.place) != name:
            (self.place / history.LATEST).write(f"{name}\n".encode())
        self._draft(name).remove()

    def prune(self, keep: int) -> None:
        """Remove all but the newest snapshots, and those that hold files of the user's."""
        for name in history.published(self.place)[:-keep]:
            others = sorted(set(self.snapshot(name).names()) - _CONTENTS - IGNORED_FILES)
            others += foreign_files(self.store(name))
            if others:
                warn(f"{self.snapshot(name)} is kept, because it also holds {join_names(others)}.")
            else:
                self._remove(name)

    def _remove(self, name: str) -> None:
        (self.store(name) / ROOT).remove()  # first, so that no reader opens half a store
        self.snapshot(name).remove()


def _moment(name: str) -> datetime:
    return datetime.strptime(name, history.STAMP).replace(tzinfo=UTC)


def _validated(record: Any) -> Feeds:
    feeds = Feeds.model_validate(record)
    json.loads(feeds.study)
    return feeds


def _read_json(file: StorePath) -> dict[str, Any]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(file.read() or b""))
    return {}
