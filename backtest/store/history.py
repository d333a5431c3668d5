"""The snapshots in a nightly folder."""

import re
from dataclasses import dataclass
from os import PathLike

from backtest.store.paths import StorePath
from backtest.store.schema import ROOT

LATEST = "latest"  # a file that holds a snapshot's name, since an object store has no links
SNAPSHOTS = "snapshots"
STORE = "results.zarr"
STAMP = "%Y-%m-%dT%H%M%SZ"


@dataclass(frozen=True)
class Snapshot:
    """One night's results. Names sort by date."""

    name: str
    store: str


def is_name(text: str) -> bool:
    """Whether text is spelled as a snapshot's name."""
    return re.fullmatch(r"\d{4}-\d\d-\d\dT\d{6}Z", text) is not None


def names(folder: StorePath) -> list[str]:
    """Every snapshot's name, published or not, oldest first."""
    return list(filter(is_name, (folder / SNAPSHOTS).names()))


def latest_name(folder: StorePath) -> str | None:
    """The name of the newest published snapshot."""
    name = ((folder / LATEST).read() or b"").decode(errors="replace").strip()
    return name if name and name in names(folder) else None


def list_snapshots(folder: str | PathLike[str] | StorePath) -> list[Snapshot]:
    """The published snapshots, oldest first; none if this is no nightly folder."""
    place = StorePath.of(folder)
    if (latest := latest_name(place)) is None:
        return []
    stores = {name: place / SNAPSHOTS / name / STORE for name in names(place) if name <= latest}
    return [Snapshot(name, store.location) for name, store in stores.items() if (store / ROOT).exists()]
