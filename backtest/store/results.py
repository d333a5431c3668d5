"""Opens a store as an xarray Dataset, or reads one target from it."""

from os import PathLike
from typing import TYPE_CHECKING

from backtest.core.batch import TargetData
from backtest.errors import BacktestError, InputError, suggest
from backtest.store import history
from backtest.store.checked import FORMAT_VERSION, ROOT, CheckedStore, DamagedStoreError, read_attributes
from backtest.store.paths import StorePath
from backtest.store.reader import Reader
from backtest.store.workspace import Workspace

if TYPE_CHECKING:
    import xarray as xr


def locate(path: str | PathLike[str] | StorePath) -> StorePath:
    """The finished store that a path stands for: itself, or the latest in a nightly folder or snapshot."""
    place = StorePath.of(path)
    if read_attributes(place) is None:
        if latest := history.latest_name(place):
            place = place / history.SNAPSHOTS / latest / history.STORE
        elif read_attributes(place / history.STORE) is not None:
            place = place / history.STORE
    workspace = Workspace(place)
    attributes = read_attributes(readable := workspace.readable())
    if attributes is None and not workspace.folder.exists():
        if not place.exists():
            raise InputError(f"{place}: there is no such store. `backtest run STUDY --out {place}` writes one.")
        raise InputError(f"{place} is not a store of this program. Name the folder that `backtest run` wrote.")
    if attributes is None or attributes.get("state") != "finished":
        raise InputError(f"{place} is unfinished: its run was interrupted or is still going. Run the study again.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{place} has format {attributes['format_version']}, from pool-backtest {attributes['package_version']}; "
            f"this version reads up to format {FORMAT_VERSION}. Upgrade to open it."
        )
    return readable


def open_results(path: str | PathLike[str] | StorePath) -> "xr.Dataset":
    """Open a store, or the latest one in a nightly folder. Only the chunks that are used are read.

    >>> results = open_results("study.zarr")  # doctest: +SKIP
    >>> results.score.sel(target="gdp", pool="equal").sum()  # doctest: +SKIP
    """
    import xarray as xr

    place = locate(path)
    try:
        results: xr.Dataset = xr.open_dataset(
            CheckedStore(place),  # type: ignore[arg-type]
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
    return results.assign_attrs(location=place.location)


def as_results(results: "xr.Dataset | str | PathLike[str]") -> "xr.Dataset":
    """Results, opened if given by their path."""
    return open_results(results) if isinstance(results, str | PathLike | StorePath) else results


def read_target(path: str | PathLike[str], target: str) -> TargetData:
    """One target's inputs, on all its times."""
    reader = Reader(locate(path))
    if target not in (places := reader.places("target")):
        raise InputError(f'{reader.place} has no target "{target}". {suggest(target, places)}')
    return reader.target(places[target])
