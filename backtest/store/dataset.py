"""Opens a store with Zarr and xarray, so that a lost or damaged chunk is an error where Zarr would read it as a gap."""

import json
from typing import Any, Self

import xarray as xr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from backtest.errors import BacktestError
from backtest.store.chunks import Chunks, DamagedStoreError, read_attributes
from backtest.store.paths import REMOTE_OPTIONS, StorePath
from backtest.store.schema import ROOT, is_gap


class _CheckedStore(WrapperStore[Store]):
    """A read-only view in which every chunk that the manifest lists must be there and intact."""

    def __init__(self, path: StorePath) -> None:
        if path.remote:
            super().__init__(FsspecStore.from_url(path.location, storage_options=dict(REMOTE_OPTIONS), read_only=True))
        else:
            super().__init__(LocalStore(path.location, read_only=True))
        self._attributes = read_attributes(path) or {}
        self._chunks = Chunks(path, self._attributes)

    def _with_store(self, store: Store) -> Self:
        return self

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """The value at a key, checked if it is a chunk."""
        with self._chunks.path.wrap_errors("read"):
            value = await self._store.get(key, prototype, byte_range)
        if "/c/" in key and byte_range is None and not (value is None and is_gap(self._attributes, key)):
            self._chunks.check(key, None if value is None else value.to_bytes())
        return value


class ResultsDataset(xr.Dataset):  # type: ignore[no-untyped-call]
    """A Dataset whose nested attributes are written as JSON where a file format cannot hold them."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """Write a NetCDF file, as `xarray.Dataset.to_netcdf` does."""
        flat = {name: value if isinstance(value, str) else json.dumps(value) for name, value in self.attrs.items()}
        return xr.Dataset(self.data_vars, self.coords, flat).drop_encoding().to_netcdf(*arguments, **options)


def open_dataset(place: StorePath) -> xr.Dataset:
    """A finished store, read lazily."""
    try:
        results: xr.Dataset = xr.open_dataset(
            _CheckedStore(place),  # type: ignore[arg-type]
            engine="zarr",
            consolidated=False,
            zarr_format=3,
            cache=False,
            decode_times=xr.coders.CFDatetimeCoder(time_unit="s"),
        )
    except BacktestError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedStoreError(place, f"an array's {ROOT}", "is unreadable") from error
    results.attrs.pop("manifest", None)
    for name in results.attrs.pop("arrays"):
        if "/" not in name and name not in results.variables:
            raise DamagedStoreError(place, f"{name}/{ROOT}", "is missing")
    for coordinate in results.coords.values():
        coordinate.variable.load()
    # xarray cannot mix NumPy's variable-length strings with NaN, as `idxmax`, `where` and `reindex` need.
    texts = {
        name: (each.dims, each.values.astype(object)) for name, each in results.coords.items() if each.dtype.kind == "T"
    }
    results = results.assign_coords(texts)
    return ResultsDataset(results.data_vars, results.coords, results.attrs | {"location": place.location})
