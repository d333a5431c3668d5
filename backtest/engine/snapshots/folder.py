"""The layout of a nightly folder, and the order of writes that keeps it whole for readers."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from backtest.errors import InputError
from backtest.store import history
from backtest.store.chunks import read_attributes
from backtest.store.paths import StorePath
from backtest.store.schema import ROOT
from backtest.store.workspace import Workspace


@dataclass(frozen=True)
class SnapshotDirectory:
    """A snapshot counts as published once `latest` names it or a later one."""

    place: StorePath

    @property
    def workspace(self) -> Workspace:
        """Where tonight's store is built."""
        return Workspace(self.place / "night")

    @property
    def latest(self) -> str | None:
        """The name of the newest published snapshot."""
        return history.latest_name(self.place)

    def snapshot(self, name: str) -> StorePath:
        """One night's folder."""
        return self.place / history.SNAPSHOTS / name

    def store(self, name: str) -> StorePath:
        """One night's store."""
        return self.snapshot(name) / history.STORE

    def issued(self, name: str) -> StorePath:
        """One night's forecast, which is never pruned."""
        return self.place / "issued" / f"{name}.csv"

    def check_overwritable(self) -> None:
        """Refuse a place where publishing would overwrite something that is not ours."""
        pointer = self.place / history.LATEST
        if self.place.is_file() or read_attributes(self.place) is not None:
            raise InputError(f"{self.place} is a file or a store, not a nightly folder. Choose another --dir.")
        if pointer.exists() and not history.is_name((pointer.read() or b"").decode(errors="replace").strip()):
            raise InputError(
                f"{pointer} was not written by `backtest nightly`, so it is left alone. Choose another --dir."
            )

    def unpublished(self) -> list[str]:
        """Snapshots whose night ended before `latest` was moved. Their stores can still be copied from."""
        latest = self.latest or ""
        return [name for name in history.names(self.place) if name > latest and self._draft(name).exists()]

    def _draft(self, name: str) -> StorePath:
        """Marks an unfinished snapshot, so that no finished one is removed even if `latest` is lost."""
        return self.snapshot(name) / ".draft"

    def begin(self) -> str:
        """Name a new snapshot by the time, or just after the last one if the clock does not put it there."""
        moment = datetime.now(UTC)
        for name in history.names(self.place)[-1:]:
            last = datetime.strptime(name, history.STAMP).replace(tzinfo=UTC)
            moment = max(moment, last + timedelta(seconds=1))
        name = moment.strftime(history.STAMP)
        self._draft(name).write(b"")
        return name

    def publish(self, name: str) -> None:
        """Move `latest`, as the last step that readers depend on."""
        self.discard(but=name)
        if last := self.latest:  # its night may have ended just after it was published
            self._draft(last).remove()
        (self.place / history.LATEST).write(f"{name}\n".encode())
        self._draft(name).remove()

    def discard(self, but: str | None = None) -> None:
        """Remove what unfinished nights left."""
        for name in self.unpublished():
            if name != but:
                self.issued(name).remove()
                self.snapshot(name).remove()

    def prune(self, keep: int) -> None:
        """Remove all but the newest snapshots."""
        for name in history.names(self.place)[:-keep]:
            (self.store(name) / ROOT).remove()  # first, so that no reader opens half a store
            self.snapshot(name).remove()
