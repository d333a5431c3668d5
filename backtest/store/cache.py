"""Keeps finished work by key, in a few Arrow files. Experts' fits and a hub's parsed files are kept in this way."""

import hashlib
import json
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import pyarrow as pa

from backtest.errors import warn
from backtest.store.paths import StorageError, StorePath

Entry = tuple[Any, bytes]  # anything that JSON can hold, and the bulk of the data

_NAME = re.compile(r"\d{20}-[0-9a-f]{32}\.arrow")  # when the file was written, and its checksum
_SCHEMA = pa.schema({"key": pa.binary(), "about": pa.large_string(), "data": pa.large_binary()})
_FILE_BYTES = 64 << 20
_SPARE_FILES = 8
_SAVE_SECONDS = 2.0  # the most finished work that a kill can lose


class Cache:
    """The entries in a folder, which is read on first use. Without a folder, they are kept in memory alone.

    Entries that are not in use may take `spare_bytes`, or as much as those in use if that is more.
    """

    def __init__(self, place: StorePath | None = None, spare_bytes: int = 16 << 20) -> None:
        self.in_use: set[bytes] = set()
        self._place = place
        self._spare_bytes = spare_bytes
        self._files: list[str] = []
        self._unsaved: list[bytes] = []
        self._saved_at = time.monotonic()
        self._has_grown = False

    @classmethod
    def of_parsed_files(cls, place: StorePath) -> "Cache":
        """The cache of a hub's files. It has room for the same files under several filters."""
        return cls(place, spare_bytes=256 << 20)

    @cached_property
    def _entries(self) -> dict[bytes, tuple[str, bytes]]:
        """The oldest come first."""
        entries: dict[bytes, tuple[str, bytes]] = {}
        self._files = []
        with self._going_on_without_folder():
            for name in filter(_NAME.fullmatch, self._place.names() if self._place else ()):
                entries.update(self._read(name))
        return entries

    def __contains__(self, key: bytes) -> bool:
        return key in self._entries

    def __getitem__(self, key: bytes) -> Entry:
        self.in_use.add(key)
        about, data = self._entries[key]
        return json.loads(about), data

    def forget(self) -> None:
        """Use none of the entries that are there."""
        self._entries.clear()

    def add(self, entries: Mapping[bytes, Entry]) -> None:
        """Keep some entries. They are written every few seconds, and by `close`."""
        for key, (about, data) in entries.items():
            self._entries[key] = json.dumps(about), data
        self.in_use.update(entries)
        self._unsaved.extend(entries)
        self._has_grown |= bool(entries)
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self._save()

    def close(self) -> None:
        """Write what is left and tidy the folder. A later use reads the folder again."""
        self._save()
        if self._place and self._has_grown:
            with self._going_on_without_folder():
                self._tidy(self._place)
        self._has_grown = False
        if self._place:
            vars(self).pop("_entries", None)

    def _save(self) -> None:
        if self._place:
            with self._going_on_without_folder():
                self._files += self._write(self._place, self._unsaved)
        self._unsaved = []
        self._saved_at = time.monotonic()

    def _tidy(self, place: StorePath) -> None:
        """Merge many small files, and drop the oldest unused entries. New files come before old ones go."""
        used = [key for key in self._entries if key in self.in_use]
        used_bytes = sum(map(self._size, used))
        room = max(used_bytes, self._spare_bytes)
        spare = []
        for key in reversed(self._entries):
            if key not in self.in_use:
                room -= self._size(key)
                if room >= 0:
                    spare.append(key)
        if room < -self._spare_bytes or len(self._files) > _SPARE_FILES + 2 * used_bytes // _FILE_BYTES:
            merged = self._write(place, spare[::-1] + used)
            for name in self._files:
                (place / name).remove()
            self._files = merged
        place.remove_temp_files()

    def _size(self, key: bytes) -> int:
        return len(key) + sum(map(len, self._entries[key]))

    def _read(self, name: str) -> dict[bytes, tuple[str, bytes]]:
        assert self._place is not None
        file = self._place / name
        contents = file.read()
        if contents is None:  # another run has just merged it
            return {}
        if _checksum(contents) not in name:
            warn(f"{file} failed the checksum, so the work that it kept is done again.")
            file.remove()
            return {}
        self._files.append(name)
        keys, about, data = pa.ipc.open_file(contents).read_all().to_pydict().values()
        return dict(zip(keys, zip(about, data, strict=True), strict=True))

    def _write(self, place: StorePath, keys: list[bytes]) -> list[str]:
        """Gives the names of the new files."""
        groups: dict[int, list[tuple[bytes, str, bytes]]] = {}
        total = 0
        for key in keys:
            groups.setdefault(total // _FILE_BYTES, []).append((key, *self._entries[key]))
            total += self._size(key)
        names = []
        for rows in groups.values():
            sink = pa.BufferOutputStream()
            with pa.ipc.new_file(sink, _SCHEMA) as writer:
                writer.write_table(pa.table(list(zip(*rows, strict=True)), schema=_SCHEMA))
            contents = sink.getvalue().to_pybytes()
            names.append(f"{time.time_ns():020d}-{_checksum(contents)}.arrow")
            (place / names[-1]).write(contents)
        return names

    @contextmanager
    def _going_on_without_folder(self) -> Iterator[None]:
        """A folder that cannot be read or written only costs time."""
        try:
            yield
        except StorageError as error:
            warn(f"Finished work is not kept for the next run. {error}")
            self._place = None


def _checksum(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:32]
