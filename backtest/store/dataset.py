"""Opens a store with Zarr and xarray, so that a lost or damaged chunk is an error where Zarr would read it as a gap."""

import json
from typing import Any

import xarray as xr

from backtest.errors import BacktestError
from backtest.store.checked import CheckedStore
from backtest.store.chunks import DamagedStoreError, read_attributes
from backtest.store.paths import StorePath
from backtest.store.schema import ROOT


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
    for coordinate in results.coords.values():
        coordinate.variable.load()
    # xarray cannot mix NumPy's variable-length strings with NaN, as `idxmax`, `where` and `reindex` need.
    texts = {
        name: (each.dims, each.values.astype(object)) for name, each in results.coords.items() if each.dtype.kind == "T"
    }
    results = results.assign_coords(texts)
    return ResultsDataset(results.data_vars, results.coords, results.attrs | {"location": place.location})
