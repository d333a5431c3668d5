"""A store as an xarray Dataset, in which a lost or damaged chunk is an error and no gap; and a Dataset as `Results`."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from backtest.errors import BacktestError, InputError
from backtest.pools.backtests import Pool
from backtest.store.checked import CheckedStore
from backtest.store.chunks import DamagedStoreError, Index, read_attributes
from backtest.store.paths import StorePath
from backtest.store.results import Results
from backtest.store.schema import ROOT, upgraded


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
            CheckedStore(place, read_attributes(place) or {}),  # type: ignore[arg-type]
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
    variables = {name: results.variables[name] for name in results.data_vars}
    coordinates = {name: results.variables[name].load() for name in results.coords}
    # xarray cannot mix NumPy's variable-length strings with NaN, as `idxmax`, `where` and `reindex` need.
    for name, each in coordinates.items():
        if each.dtype.kind == "T":
            coordinates[name] = xr.Variable(each.dims, each.values.astype(object))
    return ResultsDataset(variables, coordinates, results.attrs | {"location": place.location})


class FromDataset(Results):
    """The selection from a store that a Dataset holds. What the Dataset lacks is read from the whole store."""

    def __init__(self, dataset: xr.Dataset) -> None:
        if not isinstance(getattr(dataset, "attrs", {}).get("chunking"), Mapping):
            raise InputError("These are not results. Pass a store's path, or what run or open_results returned.")
        for axis in ("target", "pool", "time", "expert"):
            if axis not in dataset.dims:
                raise InputError(f'The results have lost the dimension "{axis}". Select with a list to keep it.')
        self._dataset = dataset
        self._places: dict[str, NDArray[Any]] = {}
        self._start(upgraded(dataset.attrs))

    @cached_property
    def path(self) -> StorePath:  # type: ignore[override]
        location = self.attrs.get("location") or self._dataset.encoding.get("source")
        if not location:
            raise InputError("These results do not say where their store is. Open it with backtest.open_results.")
        return StorePath.of(location)

    @cached_property
    def whole(self) -> Results:
        whole = Results(self.path, finished=False)
        if whole.attrs["created"] != self.attrs["created"]:
            raise BacktestError(f"{self.location} was replaced after it was opened. Open it again.")
        return whole

    def in_whole(self, axis: str, indexes: Any) -> Any:
        if axis not in self._places:
            self._places[axis] = self.whole.positions(axis, self.coordinate(axis))
        return self._places[axis][indexes]

    def __contains__(self, name: str) -> bool:
        return name in (self.whole if "/" in name else self._dataset.variables)

    def stored(self, name: str, *region: Index) -> NDArray[Any]:
        return self._dataset[name].variable[region].values

    def pool(self, index: int) -> Pool:
        return self.whole.pool(int(self.in_whole("pool", index)))
