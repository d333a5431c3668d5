"""Builds a store or a saved pool beside the old one, then replaces it in a step that can be redone after a crash."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from backtest.core.files import OccupiedError
from backtest.errors import join_names, warn
from backtest.store import schema
from backtest.store.chunks import is_damaged_store, read_attributes, write_attributes
from backtest.store.lock import Confirm, locked
from backtest.store.paths import StorePath, is_temp_file
from backtest.store.schema import FORMAT, FORMAT_VERSION, ROOT

IGNORED_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
_OUR_FILES = re.compile(r"(.+/)?(zarr\.json|c(/\d+)*|state/[-0-9a-f]+\.npz(\.zst)?)")
_STAGING = "staging-"
_REPLACING = "replacing"  # the state of a store on S3 while its files are exchanged
VARIANTS = "variants"  # the group that holds a complete store for each variant, and the attribute that lists them


@dataclass(frozen=True)
class Workspace:
    """The folder `NAME.work` beside a store or a saved pool. It is gone once a command has finished in full."""

    out: StorePath
    force: bool = False  # whether any Zarr folder may be replaced, with all that it holds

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

    @contextmanager
    def held(self) -> Iterator[Confirm]:
        """Take the lock, and finish a replacement that was interrupted."""
        with locked(self.lock, self.out) as confirm:
            self.recover()
            yield confirm

    def check_overwritable(self, kind: str = FORMAT, version: int = FORMAT_VERSION) -> None:
        """Refuse to go on if writing a folder of this format would delete anything that is not ours."""
        if not self.out.is_file() and not set(self.out.names()) - IGNORED_FILES:
            return
        noun = "store" if kind == FORMAT else "saved pool"
        damaged = is_damaged_store(self.out)
        if not damaged and not (self.out / ROOT).is_file():
            raise OccupiedError(f"{self.out} exists and is not a {noun}, so it is left alone. Choose another --out.")
        attributes: dict[str, Any] = {"format": FORMAT} if damaged else root_attributes(self.out)
        if attributes.get("format") != kind:
            self.refuse(f"exists and is not a {noun} of this program, or its {ROOT} is damaged")
        elif attributes.get("format_version", 0) > version:
            self.refuse("was written by a newer pool-backtest. Upgrade to use it")
        others = foreign_files(self.out)
        if others:
            self.refuse(f"also holds {join_names(others)}, which would be deleted unless you move it out")

    def refuse(self, cause: str) -> None:
        """Leave what is there alone, unless the replacement is forced."""
        if not self.force:
            raise OccupiedError(f"{self.out} {cause}. Choose another --out, or replace all of it with --force.")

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
        """The folder that readers should open: the new one, if a replacement stopped half-way."""
        attributes = root_attributes(self.out)
        if not attributes or attributes.get("state") == _REPLACING:
            return self._staged() or self.out
        return self.out

    def _staged(self) -> StorePath | None:
        name = (self._ready.read() or b"").decode(errors="replace")
        return self.folder / name if name in self.folder.names() and root_attributes(self.folder / name) else None

    def recover(self) -> None:
        """Finish a replacement that was interrupted."""
        staged = self._staged()
        if staged:
            self._replace(staged, self.out)
            self.clear()
        self._ready.remove()

    @contextmanager
    def rewriting(self, kind: str, version: int) -> Iterator[StorePath]:
        """Gives a place to write a whole folder, which replaces the old one if the block ends well."""
        with self.held() as confirm:
            self.clear()
            self.check_overwritable(kind, version)
            staging = self.staging("whole")
            try:
                with self.out.wrap_errors("written"):
                    yield staging
                confirm()
                self._mark_ready(staging)
            except BaseException:
                self.clear()
                raise
            self.recover()

    def publish(self, staging: StorePath, attributes: dict[str, Any]) -> StorePath:
        """Make a complete staging store the result, and say where it went."""
        previous = read_attributes(self.out) or {}
        if has_failures(attributes) and previous.get("state") == "finished":
            return self.move_to(staging, attributes, self.partial)
        finish(staging, attributes)
        self.check_overwritable()
        self._mark_ready(staging)
        self.recover()
        return self.out

    def _mark_ready(self, staging: StorePath) -> None:
        self._ready.write(staging.location.rpartition("/")[2].encode())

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
        write_attributes(old, {"format": FORMAT, "format_version": FORMAT_VERSION, "state": _REPLACING})
        names = set(new.files()) - {ROOT}
        for name in set(old.files()) - names - {ROOT}:
            (old / name).remove()
        new.copy(sorted(names), old)
        new.copy([ROOT], old)

    def clear(self, keep: StorePath | None = None) -> None:
        """Remove unfinished work, but for one store."""
        self._ready.remove()
        self.folder.remove_temp_files()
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


def root_attributes(place: StorePath) -> dict[str, Any]:
    """The attributes of a Zarr group; none if it is missing or damaged."""
    try:
        return dict(json.loads((place / ROOT).read() or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


def foreign_files(place: StorePath) -> list[str]:
    """What a store or a saved pool holds that we did not write: files at any depth, and arrays that were added."""
    attributes = root_attributes(place)
    arrays = attributes.get("arrays") or attributes.get("digests")  # a store's, or a saved pool's
    added = set(place.names()) - IGNORED_FILES - schema.entries(arrays) - {VARIANTS} if arrays else set()
    files = (name for name in place.files() if not _OUR_FILES.fullmatch(name) and not is_temp_file(name))
    return sorted(added | {name for name in files if name.rpartition("/")[2] not in IGNORED_FILES})


def finish(staging: StorePath, attributes: dict[str, Any]) -> None:
    """Mark a complete store as finished."""
    for folder, _, names in () if staging.remote else os.walk(staging.location):
        if any(map(is_temp_file, names)):
            StorePath(folder).remove_temp_files()
    write_attributes(staging, attributes | {"state": "finished"})
