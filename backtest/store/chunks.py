"""Reads and writes a store's arrays through Zarr, with a check of each chunk that is read."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Ints
from backtest.errors import InputError
from backtest.store.paths import StorePath
from backtest.store.schema import FORMAT, ROOT, gap_of

if TYPE_CHECKING:
    import zarr  # results in memory need none, and it is slow to import

Index: TypeAlias = int | slice | Ints


class DamagedStoreError(InputError):
    """A part of a store is missing or fails its checksum."""

    def __init__(self, path: StorePath, key: str, fault: str) -> None:
        super().__init__(f"{path} is damaged: {key} {fault}. Run the study again to rebuild what is lost.")
        self.parts = path, key, fault

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.parts


def intact(chunk: bytes | None) -> bool:
    """Whether a chunk is there and ends in the checksum of the rest."""
    return (
        chunk is not None and len(chunk) > 4 and google_crc32c.value(chunk[:-4]) == int.from_bytes(chunk[-4:], "little")
    )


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


def write_or_link(file: StorePath, contents: bytes, earlier: StorePath | None) -> None:
    """Write a file. On a disk, an earlier one with the same contents gets a second name, which outlives the first."""
    if earlier is not None and not (earlier.remote or file.remote) and earlier.read() == contents:
        with suppress(OSError):
            os.makedirs(os.path.dirname(file.location), exist_ok=True)
            os.link(earlier.location, file.location)
            return
    file.write(contents)


class Chunks:
    """The arrays of one store. A chunk that would equal that of the first `earlier` store is linked to it instead."""

    def __init__(self, path: StorePath, attributes: Mapping[str, Any], earlier: Sequence[StorePath] = ()) -> None:
        from backtest.store.checked import CheckedStore

        self.path = path
        self._store = CheckedStore(path, attributes, next(iter(earlier), None))
        self._arrays: dict[str, zarr.Array[Any]] = {}

    def create(
        self,
        name: str,
        dimensions: Mapping[str, int],
        chunks: Sequence[int],
        dtype: np.dtype[Any],
        attributes: Mapping[str, str],
    ) -> None:
        """Describe a new array. An array of objects holds text."""
        import zarr
        from zarr.codecs import Crc32cCodec, ZstdCodec

        fill = "" if dtype.kind == "O" else dtype.type(gap_of(name, dtype)).item()
        self._arrays[name] = zarr.create_array(
            self._store,
            name=name,
            shape=tuple(dimensions.values()),
            chunks=tuple(chunks),
            dtype=str if dtype.kind == "O" else dtype,
            fill_value=fill,
            compressors=(ZstdCodec(level=1), Crc32cCodec()),
            dimension_names=tuple(dimensions),
            attributes=dict(attributes),
            config={"write_empty_chunks": True},
        )

    def array(self, name: str) -> "zarr.Array[Any]":
        """An array of numbers or of text. Anything else might be pickled, and is not opened."""
        import zarr

        if name not in self._arrays:
            try:
                metadata = json.loads((self.path / name / ROOT).read() or b"")
                if metadata["data_type"] != "string" and np.dtype(metadata["data_type"]).kind not in "biuf":
                    raise TypeError(metadata["data_type"])
                place = zarr.storage.StorePath(self._store, name)
                self._arrays[name] = zarr.Array(zarr.AsyncArray(metadata, place, {"write_empty_chunks": True}))
            except (ValueError, KeyError, TypeError) as error:
                raise DamagedStoreError(self.path, f"{name}/{ROOT}", "is missing or unreadable") from error
        return self._arrays[name]

    def read(self, name: str, *region: Index) -> NDArray[Any]:
        """Part of an array, by its leading axes. Each axis is indexed on its own."""
        values = np.asarray(self.array(name).get_orthogonal_selection(tuple(map(_as_slice, region))))
        return values.astype(object) if values.dtype.kind == "T" else values

    def write(self, name: str, values: NDArray[Any], *starts: int) -> None:
        """Whole chunks, from `starts` on the leading axes. Two tasks writing one chunk would lose data silently."""
        if values.size:
            region = tuple(slice(start, start + length) for start, length in zip(starts, values.shape, strict=False))
            self.array(name)[region] = values


def _as_slice(index: Index) -> Index:
    """Zarr reads a range far more quickly than a list."""
    if isinstance(index, np.ndarray) and index.ndim and len(index) and (np.diff(index) == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index
