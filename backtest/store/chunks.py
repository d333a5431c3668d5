"""Reads and writes the chunks of a store's arrays, and checks each one that it reads.

Zarr reads all that is written here. Its own reads and writes take about a millisecond per chunk, which would be most of
an incremental night, so chunks go straight through its codecs: Zstandard, then CRC-32C.
"""

import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

from backtest.core.arrays import Ints
from backtest.errors import BacktestError, InputError
from backtest.store.paths import StorePath
from backtest.store.schema import FORMAT, ROOT, is_gap

Index: TypeAlias = int | slice | Ints

_ZSTD = Zstd(level=1)


class DamagedStoreError(InputError):
    """A part of a store is missing or fails its checksum."""

    def __init__(self, path: StorePath, key: str, fault: str) -> None:
        super().__init__(f"{path} is damaged: {key} {fault}. Run the study again to rebuild what is lost.")
        self.parts = path, key, fault

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.parts


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def intact(chunk: bytes | None) -> bool:
    """Whether a chunk is there and ends in the checksum of the rest."""
    return chunk is not None and len(chunk) > 4 and _checksum(chunk[:-4]) == chunk[-4:]


def read_attributes(path: StorePath) -> dict[str, Any] | None:
    """The attributes of one of our stores, or None if anything else or nothing is there."""
    try:
        attributes = json.loads((path / ROOT).read() or b"")["attributes"]
        return dict(attributes) if attributes["format"] == FORMAT else None
    except (ValueError, KeyError, TypeError):
        return None


def is_damaged_store(path: StorePath) -> bool:
    """Whether a folder holds the arrays that only our stores have, under a root that is lost or no longer JSON."""
    if not all((path / name / ROOT).is_file() for name in ("fingerprint", "done", "expert_score")):
        return False
    try:
        json.loads((path / ROOT).read() or b"")
    except ValueError:
        return True
    return False


def write_attributes(path: StorePath, attributes: Mapping[str, Any]) -> None:
    """Write a group's metadata, in one step."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (path / ROOT).write(json.dumps(group, allow_nan=False).encode())


def link(old: StorePath, new: StorePath) -> bool:
    """Give a file on a disk a second name, which outlives the first. Says whether that could be done."""
    if not (old.remote or new.remote):
        with suppress(OSError):
            if not os.path.isdir(folder := os.path.dirname(new.location)):
                os.makedirs(folder, exist_ok=True)
            os.link(old.location, new.location)
            return True
    return False


class _Array(NamedTuple):
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: Any


class Chunks:
    """The arrays of one store. A chunk that would equal that of an `earlier` store is linked to it instead."""

    def __init__(self, path: StorePath, attributes: Mapping[str, Any], earlier: Sequence[StorePath] = ()) -> None:
        self.path, self._attributes = path, attributes
        self._earlier = [store for store in earlier[:1] if not store.remote]
        self._arrays: dict[str, _Array] = {}
        self._stamp = None if path.remote else (path / ROOT).stamp()  # a remote one would cost a request a read

    def check(self, key: str, chunk: bytes | None) -> bytes:
        """A chunk that was read, if it is intact and of the store that was opened."""
        if self._stamp is not None and (self.path / ROOT).stamp() != self._stamp:
            raise BacktestError(f"{self.path} was replaced or removed after it was opened. Open it again.")
        if chunk is None or not intact(chunk):
            raise DamagedStoreError(self.path, key, "is missing" if chunk is None else "fails its checksum")
        return chunk

    def create(
        self,
        name: str,
        dimensions: Mapping[str, int],
        chunks: Sequence[int],
        dtype: np.dtype[Any],
        gap: Any,
        attributes: Mapping[str, str],
    ) -> None:
        """Describe a new array as Zarr's format 3 does. An array of objects holds text."""
        text, dtype = dtype.kind == "O", dtype.newbyteorder("<")
        fill = "" if text else np.nan if dtype.kind == "f" else dtype.type(gap or 0).item()
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(dimensions.values()),
            "dimension_names": list(dimensions),
            "data_type": "string" if text else dtype.name,
            "fill_value": "NaN" if dtype.kind == "f" else fill,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}}
                if text
                else {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "zstd", "configuration": {"level": _ZSTD.level, "checksum": False}},
                {"name": "crc32c"},
            ],
            "attributes": attributes,
        }
        (self.path / name / ROOT).write(json.dumps(metadata).encode())
        self._arrays[name] = _Array(tuple(dimensions.values()), tuple(chunks), dtype, fill)

    def _array(self, name: str) -> _Array:
        if name not in self._arrays:
            try:
                found = json.loads((self.path / name / ROOT).read() or b"")
                dtype = np.dtype(object if found["data_type"] == "string" else found["data_type"]).newbyteorder("<")
                if dtype.kind not in "biuf" and found["data_type"] != "string":
                    raise TypeError(dtype)
                chunks = found["chunk_grid"]["configuration"]["chunk_shape"]
                fill = np.nan if dtype.kind == "f" else found["fill_value"]
                self._arrays[name] = _Array(tuple(found["shape"]), tuple(chunks), dtype, fill)
            except (ValueError, KeyError, TypeError) as error:
                raise DamagedStoreError(self.path, f"{name}/{ROOT}", "is missing or unreadable") from error
        return self._arrays[name]

    def _each(self, work: Callable[[Any], None], pieces: Iterable[Any]) -> None:
        if self.path.remote:  # requests are nearly all waiting, so they overlap
            with ThreadPoolExecutor(16) as threads:
                list(threads.map(work, pieces))
        else:
            list(map(work, pieces))

    def read(self, name: str, *region: Index) -> NDArray[Any]:
        """Part of an array, by its leading axes. Each axis is indexed on its own."""
        array = self._array(name)
        full = (*region, *[slice(None)] * (len(array.shape) - len(region)))
        lengths, axes = zip(*map(_pieces, full, array.shape, array.chunks), strict=True)
        out = np.empty(lengths, array.dtype)

        def fill(piece: Any) -> None:
            numbers, there, here = zip(*piece, strict=True)
            key = f"{name}/c/{'/'.join(map(str, numbers))}"
            if (chunk := (self.path / key).read()) is None and is_gap(self._attributes, key):
                out[_outer(here)] = array.fill
                return
            data = _ZSTD.decode(self.check(key, chunk)[:-4])
            values = VLenUTF8().decode(data) if array.dtype.kind == "O" else np.frombuffer(data, array.dtype)
            out[_outer(here)] = values.reshape(array.chunks)[_outer(there)]

        self._each(fill, product(*axes))
        return np.asarray(out[tuple(0 if isinstance(index, int | np.integer) else slice(None) for index in region)])

    def write(self, name: str, values: NDArray[Any], *starts: int) -> None:
        """Whole chunks, from `starts` on the leading axes. Two tasks writing one chunk would lose data silently."""
        array = self._array(name)
        first = (*starts, *[0] * (values.ndim - len(starts)))
        region = [slice(start, start + length) for start, length in zip(first, values.shape, strict=True)]

        def store(piece: Any) -> None:
            numbers, there, here = zip(*piece, strict=True)
            key, chunk = f"{name}/c/{'/'.join(map(str, numbers))}", np.full(array.chunks, array.fill, array.dtype)
            chunk[there] = values[here]
            data = _ZSTD.encode(VLenUTF8().encode(chunk.ravel()) if array.dtype.kind == "O" else chunk)
            data += _checksum(data)
            if not any((old / key).read() == data and link(old / key, self.path / key) for old in self._earlier):
                (self.path / key).write(data)

        self._each(store, product(*(pieces for _, pieces in map(_pieces, region, array.shape, array.chunks))))


def _pieces(index: Index, length: int, size: int) -> tuple[int, list[tuple[int, Any, Any]]]:
    """How many values an index takes from an axis and, for each chunk, its number and their indexes in and out."""
    if not isinstance(index, slice):
        taken = np.atleast_1d(np.arange(length)[index])
        if not len(taken) or (np.diff(taken) != 1).any():
            among = {chunk: np.flatnonzero(taken // size == chunk) for chunk in np.unique(taken // size).tolist()}
            return len(taken), [(chunk, taken[at] % size, at) for chunk, at in among.items()]
        index = slice(int(taken[0]), int(taken[-1]) + 1)
    start, stop, _ = index.indices(length)
    edges = [
        (max(start, low), min(stop, low + size)) for low in range(start - start % size, stop, size) if start < stop
    ]
    return max(stop - start, 0), [
        (low // size, slice(low % size, low % size + high - low), slice(low - start, high - start))
        for low, high in edges
    ]


def _outer(indexes: tuple[Any, ...]) -> Any:
    """Indexes that each apply to their own axis."""
    if sum(not isinstance(index, slice) for index in indexes) < 2:
        return indexes
    return np.ix_(*(np.arange(each.start, each.stop) if isinstance(each, slice) else each for each in indexes))
