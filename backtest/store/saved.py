"""The format of a saved pool: a plain Zarr v3 group. The attributes describe the pool, and the arrays hold its history.

Each column of the batch's tables is an array, such as `rows/time`. Format 1 lacks some that aligning gives again, and
the groups `outcomes` and `frame`. Its group `state` is not read.
"""

import io
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import TypeAdapter

from backtest._version import __version__
from backtest.combine import get_combiner
from backtest.core.arrays import Ints, with_prefix
from backtest.core.batch import Batch
from backtest.core.digests import digest
from backtest.core.times import Calendar
from backtest.errors import InputError, join_names
from backtest.inputs.history import History
from backtest.inputs.schema import Schema
from backtest.inputs.series.vintages import SeriesSet, Vintages, VintageTable
from backtest.pools import get_method
from backtest.pools.backtests import Pool
from backtest.store import schema
from backtest.store.arrays import Arrays, arrays_of, tables_of
from backtest.store.paths import StorePath
from backtest.store.workspace import Workspace, root_attributes
from backtest.study.defaults import stored_settings

FORMAT = "pool-backtest saved pool"
FORMAT_VERSION = 2
_CHUNK = 1 << 20  # numbers


@dataclass(frozen=True)
class SavedPool:
    """All that a saved pool holds."""

    pool: Pool
    history: History
    frame: tuple[Any, Ints] | None  # the frame that the forecasts came in, and the batch's row for each of its rows
    # By folder, the contents that this pool, or one that it was made from, last read or wrote there.
    seen: dict[str, Any]


def write_pool(path: str | PathLike[str], saved: SavedPool, *, force: bool = False) -> Path:
    """Write a saved pool, which takes the place of an earlier one only once it is whole."""
    import zarr

    workspace = _workspace(path, force)
    arrays, attributes = _encoded(saved)
    with workspace.rewriting(FORMAT, FORMAT_VERSION) as staging:
        old = root_attributes(workspace.out)
        if old and saved.seen.get(workspace.out.location, old.get("digests")) != old.get("digests"):
            workspace.refuse("was updated after this pool was loaded from it. Load it again, or that update is lost")
        for names in ("targets", "experts"):
            if names in old and set(old[names]).isdisjoint(attributes[names]):
                workspace.refuse(f"holds the pool of another study, whose {names} are {join_names(old[names], 3)}")
        group = zarr.create_group(staging.location, attributes=attributes)
        for name, values in arrays.items():
            chunks = (max(1, min(len(values), _CHUNK)), *(max(1, size) for size in values.shape[1:]))
            group.create_array(name, data=values, chunks=chunks)
    saved.seen[workspace.out.location] = attributes["digests"]
    return Path(workspace.out.location)


def read_pool(path: str | PathLike[str]) -> SavedPool:
    """Read a saved pool, and check each array against its digest."""
    import zarr

    folder = _workspace(path).readable()
    attributes = root_attributes(folder)
    if attributes.get("format") != FORMAT:
        fault = "is not a saved pool, or its zarr.json is damaged" if folder.exists() else "does not exist"
        raise InputError(f"{path} {fault}. `backtest fit STORE --out {path}` writes one.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {attributes['format_version']}, from pool-backtest {attributes['package_version']}; "
            f"this version reads up to format {FORMAT_VERSION}. Upgrade to open it."
        )
    arrays = {}
    digests = attributes["digests"]
    for name in (name for name in digests if not name.startswith("state/")):
        try:
            arrays[name] = np.asarray(zarr.open_array(folder.location, path=name, mode="r", zarr_format=3)[...])
        except Exception:  # Zarr and its codecs raise many kinds
            arrays[name] = np.empty(0, np.uint8)
        if digest(arrays[name]).hex() != digests[name]:
            if root_attributes(folder).get("digests") != digests:  # an update replaced it while it was being read
                return read_pool(path)
            raise InputError(f"{path} is damaged: its array {name} is not as it was written. Fit the pool again.")
    history = _history(arrays, attributes)
    frame = (
        (_frame(arrays["frame/arrow"], attributes["library"]), arrays["frame/rows"]) if "frame/rows" in arrays else None
    )
    return SavedPool(_pool_from_json(attributes["pool"]), history, frame, {StorePath.of(path).location: digests})


def _workspace(path: str | PathLike[str], force: bool = False) -> Workspace:
    place = StorePath.of(path)
    if place.remote:
        raise InputError(f"{place}: a saved pool is a folder on a disk. Copy it to or from S3 with your own tools.")
    return Workspace(place, force)


def _encoded(saved: SavedPool) -> tuple[Arrays, dict[str, Any]]:
    history = saved.history
    batch = history.batch
    panel = history.outcomes
    groups: dict[str, Any] = {}
    attributes: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "pool": _pool_to_json(saved.pool),
        "study": json.dumps(history.schema.settings),  # as text, because bounds may be infinite
        "defaults": history.schema.defaults,
        "target_columns": [[name, values.tolist()] for name, values in batch.target_columns.items()],
    }
    names = ("time_kind", "targets", "horizon_column", "experts", "variables", "categories", "floor", "hub")
    attributes |= {name: getattr(batch, name) for name in names}
    if panel is not None:
        groups["outcomes"] = {name: getattr(panel.past.all, name) for name in Vintages.__dataclass_fields__}
        groups["outcomes"]["grid"] = panel.grid
        attributes["outcomes"] = {name: getattr(panel, name) for name in ("keys", "vintaged", "long")}
        attributes["outcomes"] |= {
            "names": panel.past.names,
            "calendars": [asdict(panel.calendar), asdict(panel.clock)],
        }
    if saved.frame is not None:
        data, rows = saved.frame
        groups["frame"] = {"arrow": _arrow(data), "rows": rows}
        attributes["library"] = type(data).__module__.partition(".")[0]
    arrays = {f"{group}/{name}": values for group, own in groups.items() for name, values in own.items()}
    arrays |= arrays_of(replace(batch, rows=replace(batch.rows, conditions=None)))
    arrays |= {"resolution": batch.resolution, "benchmark": batch.benchmark}
    arrays |= {} if batch.bounds is None else {"bounds": batch.bounds}
    return arrays, attributes | {"digests": {name: digest(values).hex() for name, values in arrays.items()}}


def _history(arrays: Arrays, attributes: Mapping[str, Any]) -> History:
    # Format 1 lacks these, and aligning gives them again.
    unordered = np.zeros(len(arrays["rows/time"]), np.int64)
    missing = {"rows/known_order": unordered - 1, "rows/n_history": unordered}
    missing["entries/log_score"] = arrays["entries/first_score"]
    names = {name: attributes[name] for name in ("time_kind", "horizon_column", "floor", "hub")}
    names |= {name: tuple(attributes[name]) for name in ("targets", "experts", "variables", "categories")}
    batch = Batch(
        **names,
        **tables_of(missing | arrays),
        benchmark=arrays.get("benchmark", np.zeros(len(attributes["experts"]), bool)),
        resolution=arrays["resolution"],
        bounds=arrays.get("bounds"),
        target_columns={
            name: np.array(own, object if isinstance(own[0], str) else np.int64)
            for name, own in attributes["target_columns"]
        },
    )
    settings = json.loads(attributes["study"])
    if attributes["format_version"] == 1:
        settings = stored_settings(settings)
        return History(Schema(settings), batch).extended().history
    panel = None
    if "outcomes" in attributes:
        about = attributes["outcomes"]
        releases = with_prefix(arrays, "outcomes/")
        grid = releases.pop("grid")
        past = SeriesSet(tuple(about["names"]), Vintages(**releases))
        calendar, clock = map(TypeAdapter(Calendar).validate_python, about["calendars"])
        panel = VintageTable("the pool's outcomes", calendar, clock, grid, tuple(about["keys"]), ((),), past, past)
        panel = replace(panel, vintaged=about["vintaged"], long=about["long"])
    return History(Schema(settings, tuple(attributes["defaults"])), batch, panel)


def _arrow(data: Any) -> NDArray[np.uint8]:
    """A frame as the bytes of an Arrow file. A column of mixed objects, which Arrow cannot hold, becomes text."""
    if isinstance(data, pd.DataFrame):
        mixed = [name for name, cells in data.items() if pd.api.types.infer_dtype(cells).startswith("mixed")]
        data = pa.Table.from_pandas(data.astype(dict.fromkeys(mixed, "string")))
    table = pa.table(data)
    sink = io.BytesIO()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table.unify_dictionaries())
    return np.frombuffer(sink.getbuffer(), np.uint8)


def _frame(raw: NDArray[np.uint8], library: str) -> Any:
    """A Polars frame becomes a pandas one where Polars is not installed."""
    table = pa.ipc.open_file(pa.py_buffer(raw)).read_all()
    if library != "polars" or find_spec("polars") is None:
        return table.to_pandas()
    import polars

    return polars.from_arrow(table)


def _pool_to_json(pool: Pool) -> dict[str, Any]:
    return {
        "index": pool.index,
        "label": pool.label,
        "name": pool.name,
        "method": pool.method.name,
        "settings": json.dumps(dict(pool.settings)),  # as text, because a grid may hold infinity
        "space": pool.space and asdict(pool.space),
        "options": asdict(pool.options),
        "sources": [_pool_to_json(source) for source in pool.sources],
    }


def _pool_from_json(stored: Mapping[str, Any]) -> Pool:
    options = schema.options_from_json(stored["options"])
    return Pool(
        stored["index"],
        stored["label"],
        stored["name"],
        get_method(stored["method"]),
        json.loads(stored["settings"]),
        space=stored["space"] and schema.space_from_json(stored["space"]),
        sources=tuple(map(_pool_from_json, stored["sources"])),
        options=options,
        combiner=get_combiner(options.combine),
    )
