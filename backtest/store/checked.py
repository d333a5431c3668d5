"""The layer between Zarr and a store's files, which checks every chunk."""

import asyncio
from collections.abc import Mapping
from typing import Any, Self

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from backtest.errors import BacktestError
from backtest.store.chunks import DamagedStoreError, intact, write_or_link
from backtest.store.paths import REMOTE_OPTIONS, StorePath
from backtest.store.schema import ROOT, is_gap


class CheckedStore(WrapperStore[Store]):
    """What Zarr reads and writes through. It would take a lost chunk for a gap, and here that is an error.

    Files are replaced in one step and never edited, so that stores can share them by hard links.
    """

    def __init__(self, path: StorePath, attributes: Mapping[str, Any], earlier: StorePath | None = None) -> None:
        options = dict(REMOTE_OPTIONS)
        super().__init__(FsspecStore.from_url(path.location, options) if path.remote else LocalStore(path.location))
        self._path = path
        self._attributes = attributes
        self._earlier = earlier
        self._stamp = None if path.remote else (path / ROOT).stamp()  # a remote one would cost a request a read

    def _with_store(self, store: Store) -> Self:
        return self

    def with_read_only(self, read_only: bool = False) -> Self:
        """Itself: readers are given no way to write."""
        return self

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """A whole file. A chunk must be intact, and of the store that was opened."""
        file = self._path / key
        contents = await asyncio.to_thread(file.read) if file.remote else file.read()
        if "/c/" in key and not (contents is None and is_gap(self._attributes, key)):
            if self._stamp is not None and (self._path / ROOT).stamp() != self._stamp:
                raise BacktestError(f"{self._path} was replaced or removed after it was opened. Open it again.")
            if not intact(contents):
                raise DamagedStoreError(self._path, key, "is missing" if contents is None else "fails its checksum")
        return None if contents is None else prototype.buffer.from_bytes(contents)

    async def set(self, key: str, value: Buffer) -> None:
        """Write a file."""
        arguments = self._path / key, value.to_bytes(), self._earlier and self._earlier / key
        await asyncio.to_thread(write_or_link, *arguments) if self._path.remote else write_or_link(*arguments)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        """Zarr would make an array's groups here. Ours are written with their attributes, and the root last."""
