"""Builds a store beside the old one, then replaces it in a step that can be redone after a crash."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from backtest.errors import InputError, join_names, warn
from backtest.store import schema
from backtest.store.chunks import is_damaged_store, read_attributes, write_attributes
from backtest.store.paths import StorePath, is_temp_file
from backtest.store.schema import FORMAT, FORMAT_VERSION, ROOT

_IGNORED_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
_STAGING = "staging-"
VARIANTS = "variants"  # the group that holds a complete store for each variant, and the attribute that lists them


@dataclass(frozen=True)
class Workspace:
    """The folder `NAME.work` beside a store. It is gone once a run has finished in full."""

    out: StorePath

    @property
    def folder(self) -> StorePath:
        """Where unfinished work lies."""
        return self.out.beside(".work")

    @property
    def lock(self) -> StorePath:
        """Held while a run is at work."""
        return self.folder / "lock"

    @property
    def probe(self) -> StorePath:
        """Where workers show that they can reach the store."""
        return self.folder / "probe"

    @property
    def partial(self) -> StorePath:
        """Results with failed targets, kept apart so that they do not replace finished ones."""
        return self.folder / "partial.zarr"

    @property
    def _ready(self) -> StorePath:
        """Names the staging store from when it is complete until it has replaced the old one."""
        return self.folder / "ready"

    def staging(self, digest: str) -> StorePath:
        """Each plan has its own, so that a dead run's workers cannot write into another plan's chunks."""
        return self.folder / f"{_STAGING}{digest[:16]}"

    def check_overwritable(self) -> None:
        """Refuse to go on if publishing would delete anything that is not ours."""
        names = set(self.out.names()) - _IGNORED_FILES
        attributes = read_attributes(self.out)
        if attributes is None:
            if (names or self.out.is_file()) and not is_damaged_store(self.out):
                raise InputError(
                    f"{self.out} exists and is not a store of this program, so it is left alone. Choose another --out."
                )
        elif attributes.get("format_version", 0) > FORMAT_VERSION:
            raise InputError(f"{self.out} was written by a newer pool-backtest. Upgrade, or choose another --out.")
        elif "arrays" in attributes and (others := _foreign(self.out, attributes)):
            raise InputError(
                f"{self.out} also holds {join_names(sorted(others))}, which a new run would delete. "
                "Move that out of the store, or choose another --out."
            )

    def warn_if_full(self, nbytes: int) -> None:
        """Say so if the disk has less room than a new store's arrays take before compression."""
        if self.out.remote:
            return
        free = shutil.disk_usage(next(filter(Path.exists, Path(self.out.location).parents))).free
        if nbytes > free:
            warn(
                f"{self.out} may not fit: it takes {nbytes / 1e9:,.2f} GB before compression, and the disk has "
                f"{free / 1e9:,.2f} GB free. Free some space, choose another --out, or set weights = false under "
                "[output]."
            )

    def readable(self) -> StorePath:
        """The store that readers should open: the new one, if a replacement stopped half-way."""
        if (read_attributes(self.out) or {}).get("state") != "finished" and (staged := self._staged()):
            return staged
        return self.out

    def _staged(self) -> StorePath | None:
        name = (self._ready.read() or b"").decode(errors="replace")
        if name in self.folder.names() and (read_attributes(self.folder / name) or {}).get("state") == "finished":
            return self.folder / name
        return None

    def recover(self) -> None:
        """Finish a replacement that was interrupted."""
        if staged := self._staged():
            self._replace(staged, self.out)
            self.clear()
        self._ready.remove()

    def publish(self, staging: StorePath, attributes: dict[str, Any]) -> StorePath:
        """Make a complete staging store the result, and say where it went."""
        previous = read_attributes(self.out) or {}
        if has_failures(attributes) and previous.get("state") == "finished":
            return self.move_to(staging, attributes, self.partial)
        finish(staging, attributes)
        self.check_overwritable()
        self._ready.write(staging.location.rpartition("/")[2].encode())
        self.recover()
        return self.out

    def move_to(self, staging: StorePath, attributes: dict[str, Any], to: StorePath) -> StorePath:
        """Move a complete staging store to a place that no reader looks at yet."""
        finish(staging, attributes)
        self._replace(staging, to)
        self.clear(keep=to)
        return to

    def _replace(self, new: StorePath, old: StorePath) -> None:
        if not old.remote:
            aside = self.folder / "old"
            with old.wrap_errors("replaced"):
                if old.exists():
                    aside.remove()
                    os.rename(old.location, aside.location)
                os.rename(new.location, old.location)
            return
        write_attributes(old, {"format": FORMAT, "format_version": FORMAT_VERSION, "state": "replacing"})
        names = set(new.files()) - {ROOT}
        for name in set(old.files()) - names - {ROOT}:
            (old / name).remove()
        new.copy(sorted(names), old)
        new.copy([ROOT], old)

    def clear(self, keep: StorePath | None = None) -> None:
        """Remove unfinished work, but for one store."""
        self._ready.remove()
        ours = {"old", "probe", "partial.zarr"}
        for name in self.folder.names():
            if (name in ours or name.startswith(_STAGING)) and self.folder / name != keep:
                (self.folder / name).remove()


def variant_stores(place: StorePath, attributes: Mapping[str, Any]) -> dict[str, StorePath]:
    """The stores of a study's variants, by name. The study itself is not among them."""
    return {each["name"]: place / each["group"] for each in attributes.get(VARIANTS, ()) if each["group"]}


def has_failures(attributes: Mapping[str, Any]) -> bool:
    """Whether any target failed, in the study or in one of its variants."""
    return any(each.get("failed") for each in (attributes, *attributes.get(VARIANTS, ())))


def _foreign(place: StorePath, attributes: Mapping[str, Any]) -> set[str]:
    """The entries of a store that no run wrote."""
    names = set(place.names()) - _IGNORED_FILES - schema.entries(attributes["arrays"])
    if not (stores := variant_stores(place, attributes).values()):
        return names
    groups = {store.location.rpartition("/")[2]: store for store in stores}
    inside = set((place / VARIANTS).names()) - _IGNORED_FILES - {ROOT, *groups}
    for group, store in groups.items():
        if "arrays" in (own := read_attributes(store) or {}):
            inside |= {f"{group}/{name}" for name in _foreign(store, own)}
    return names - {VARIANTS} | {f"{VARIANTS}/{name}" for name in inside}


def finish(staging: StorePath, attributes: dict[str, Any]) -> None:
    """Mark a complete store as finished."""
    for folder, _, names in () if staging.remote else os.walk(staging.location):
        for name in filter(is_temp_file, names):
            (StorePath(folder) / name).remove()
    write_attributes(staging, attributes | {"state": "finished"})
