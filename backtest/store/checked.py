"""Opens Zarr stores so that a lost or damaged chunk is an error, where Zarr would read it as a gap."""

import json
from collections.abc import Mapping
from typing import Any, Self

import google_crc32c
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from backtest.errors import BacktestError, InputError
from backtest.store.paths import REMOTE_OPTIONS, StorePath
from backtest.store.schema import FORMAT, ROOT, is_gap


class DamagedStoreError(InputError):
    """A part of a store is missing or fails its checksum."""

    def __init__(self, place: StorePath, key: str, fault: str) -> None:
        super().__init__(f"{place} is damaged: {key} {fault}. Run the study again to rebuild what is lost.")
        self.parts = place, key, fault

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.parts


def intact(chunk: bytes | None) -> bool:
    """Whether a chunk is there and ends in the CRC-32C of the rest, as its last codec wrote it."""
    return chunk is not None and len(chunk) > 4 and google_crc32c.value(chunk[:-4]).to_bytes(4, "little") == chunk[-4:]


def read_attributes(place: StorePath) -> dict[str, Any] | None:
    """The attributes of one of our stores, or None if anything else or nothing is there."""
    try:
        attributes = json.loads((place / ROOT).read() or b"")["attributes"]
        return dict(attributes) if attributes["format"] == FORMAT else None
    except (ValueError, KeyError, TypeError):
        return None


def write_attributes(place: StorePath, attributes: dict[str, Any]) -> None:
    """Write the root group's metadata, in one step."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (place / ROOT).write(json.dumps(group, allow_nan=False).encode())


def zarr_store(place: StorePath, *, read_only: bool) -> Store:
    """Zarr's own store for a place."""
    if not place.remote:
        return LocalStore(place.location, read_only=read_only)
    return FsspecStore.from_url(place.location, storage_options=dict(REMOTE_OPTIONS), read_only=read_only)


class CheckedStore(WrapperStore[Store]):
    """A read-only view in which every chunk that the manifest lists must be there and intact."""

    def __init__(self, place: StorePath, attributes: Mapping[str, Any]) -> None:
        super().__init__(zarr_store(place, read_only=True))
        self._place, self._attributes = place, attributes
        # A remote stamp would cost a request a chunk, and could not be awaited here.
        self._stamp = None if place.remote else (place / ROOT).stamp()

    def _with_store(self, store: Store) -> Self:
        return self

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """The value at a key, checked if it is a chunk."""
        if "/c/" in key and is_gap(self._attributes, key):
            return None
        with self._place.wrap_errors("read"):
            value = await self._store.get(key, prototype, byte_range)
        if "/c/" in key and byte_range is None:
            if self._stamp is not None and (self._place / ROOT).stamp() != self._stamp:
                raise BacktestError(f"{self._place} was replaced or removed after it was opened. Open it again.")
            if not intact(None if value is None else value.to_bytes()):
                raise DamagedStoreError(self._place, key, "is missing" if value is None else "fails its checksum")
        return value


def open_array(store: Store, place: StorePath, name: str) -> "zarr.Array[Any]":
    """One array of a store."""
    try:
        array = zarr.open_array(store, path=name, mode="r" if store.read_only else "r+", zarr_format=3)
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(place, f"{name}/{ROOT}", "is missing or unreadable") from error
    return array.with_config({"write_empty_chunks": True})
