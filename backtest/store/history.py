"""The snapshots in a nightly folder."""

from dataclasses import dataclass
from os import PathLike

from backtest.store.place import Place

LATEST = "latest"  # a file that holds a snapshot's name, since an object store has no links
SNAPSHOTS = "snapshots"
STORE = "results.zarr"


@dataclass(frozen=True)
class Snapshot:
    """One night's results. Names sort by date."""

    name: str
    store: str


def latest_name(folder: Place) -> str | None:
    """The name of the newest published snapshot."""
    name = ((folder / LATEST).read() or b"").decode(errors="replace").strip()
    return name if name and name in (folder / SNAPSHOTS).names() else None


def list_snapshots(folder: str | PathLike[str] | Place) -> list[Snapshot]:
    """The published snapshots, oldest first; none if this is no nightly folder."""
    place = Place.of(folder)
    if (latest := latest_name(place)) is None:
        return []
    names = [name for name in (place / SNAPSHOTS).names() if name <= latest]
    stores = {name: place / SNAPSHOTS / name / STORE for name in names}
    return [Snapshot(name, store.location) for name, store in stores.items() if store.exists()]
