"""The snapshots in a nightly folder."""

import re
from dataclasses import dataclass
from os import PathLike

from backtest.store.paths import StorePath
from backtest.store.schema import ROOT

LATEST = "latest"  # a file that holds a snapshot's name, since an object store has no links
SNAPSHOTS = "snapshots"
STORE = "results.zarr"
DRAFT = ".draft"  # marks a snapshot until it is published, so that `latest` can be found again if it is lost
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


def pointer(folder: StorePath) -> str:
    """What the file `latest` holds."""
    return ((folder / LATEST).read() or b"").decode(errors="replace").strip()


def latest_name(folder: StorePath) -> str | None:
    """The name of the newest published snapshot, even if `latest` is damaged."""
    named = pointer(folder)
    found = names(folder)
    if named in found:
        return named
    return next((name for name in reversed(found) if not (folder / SNAPSHOTS / name / DRAFT).exists()), None)


def published(folder: StorePath) -> list[str]:
    """The names of the published snapshots, oldest first."""
    latest = latest_name(folder) or ""
    return [name for name in names(folder) if name <= latest]


def list_snapshots(folder: str | PathLike[str] | StorePath) -> list[Snapshot]:
    """The published snapshots that can be opened, oldest first; none if this is no nightly folder."""
    place = StorePath.of(folder)
    stores = {name: place / SNAPSHOTS / name / STORE for name in published(place)}
    return [Snapshot(name, store.location) for name, store in stores.items() if (store / ROOT).exists()]
