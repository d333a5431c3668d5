"""The format of a saved pool: a plain Zarr v3 group, with every name spelled out here.

The attributes describe the pool, and the arrays hold its history as ragged rows. That is enough to make every forecast.
The arrays below `state` only save time, and are ignored if another version of the package wrote them.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest._version import __version__
from backtest.combine import get_combiner
from backtest.core.batch import Batch, Entries, Revisions, Rows
from backtest.core.digests import digest
from backtest.distributions import Distributions
from backtest.errors import InputError, join_names
from backtest.pools import get_method
from backtest.pools.backtests import Pool
from backtest.store import schema
from backtest.store.paths import StorePath
from backtest.store.workspace import Workspace, root_attributes

FORMAT = "pool-backtest saved pool"
FORMAT_VERSION = 1

# The name on disk, and the field that it holds.
_ROWS = {
    "rows/target": "target", "rows/time": "time", "rows/origin": "origin", "rows/period": "period",
    "rows/origin_period": "origin_period", "rows/made": "made", "rows/known": "known", "rows/outcome": "outcome",
    "rows/first_outcome": "first_outcome", "rows/z": "z",
}  # fmt: skip
_ENTRIES = {
    "entries/row": "row", "entries/expert": "expert", "entries/first_score": "first_score", "entries/mean": "mean",
    "entries/pit": "pit", "entries/pit_below": "pit_below",
}  # fmt: skip
_DISTRIBUTIONS = {"distributions/kind": "kind", "distributions/size": "size", "distributions/values": "values"}
_REVISIONS = {"revisions/row": "row", "revisions/known": "known", "revisions/outcome": "outcome"}
_RESOLUTION = "resolution"
_CHUNK = 1 << 20  # numbers


@dataclass(frozen=True)
class SavedPool:
    """All that a saved pool holds."""

    pool: Pool
    study: Mapping[str, Any]  # the tables of its study file
    evaluation: Mapping[str, Any]  # metric, scale, log_offset, tune_from and seed
    batch: Batch


def write_pool(path: str | PathLike[str], saved: SavedPool, *, force: bool = False) -> Path:
    """Write a saved pool, which takes the place of an earlier one only once it is whole."""
    import zarr

    workspace = _workspace(path, force)
    arrays, attributes = _encoded(saved)
    with workspace.rewriting(FORMAT, FORMAT_VERSION) as staging:
        old = root_attributes(workspace.out)
        for names in ("targets", "experts"):
            if names in old and set(old[names]).isdisjoint(attributes[names]):
                workspace.refuse(f"holds the pool of another study, whose {names} are {join_names(old[names], 3)}")
        group = zarr.create_group(staging.location, attributes=attributes)
        for name, values in arrays.items():
            chunks = (max(1, min(len(values), _CHUNK)), *(max(1, size) for size in values.shape[1:]))
            group.create_array(name, data=values, chunks=chunks)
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
    for name, expected in attributes["digests"].items():
        try:
            arrays[name] = np.asarray(zarr.open_array(folder.location, path=name, mode="r", zarr_format=3)[...])
        except Exception:  # Zarr and its codecs raise many kinds
            arrays[name] = np.empty(0, np.uint8)
        if digest(arrays[name]).hex() != expected:
            if (
                root_attributes(folder).get("digests") != attributes["digests"]
            ):  # an update replaced it while it was being read
                return read_pool(path)
            raise InputError(f"{path} is damaged: its array {name} is not as it was written. Fit the pool again.")
    return _decoded(arrays, attributes)


def _workspace(path: str | PathLike[str], force: bool = False) -> Workspace:
    place = StorePath.of(path)
    if place.remote:
        raise InputError(f"{place}: a saved pool is a folder on a disk. Copy it to or from S3 with your own tools.")
    return Workspace(place, force)


def _encoded(saved: SavedPool) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    batch = saved.batch
    tables = (
        (_ROWS, batch.rows),
        (_ENTRIES, batch.entries),
        (_REVISIONS, batch.revisions),
        (_DISTRIBUTIONS, batch.entries.distributions),
    )
    arrays = {
        name: values
        for names, table in tables
        for name, field in names.items()
        if (values := getattr(table, field, None)) is not None
    } | {_RESOLUTION: batch.resolution}
    return arrays, {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "pool": _pool_to_json(saved.pool),
        "study": json.dumps(saved.study),  # as text, because bounds may be infinite
        "evaluation": dict(saved.evaluation),
        "time_kind": batch.time_kind,
        "targets": batch.targets,
        "target_columns": [[name, values.tolist()] for name, values in batch.target_columns.items()],
        "horizon_column": batch.horizon_column,
        "experts": batch.experts,
        "variables": batch.variables,
        "categories": batch.categories,
        "floor": batch.floor,
        "hub": batch.hub,
        "digests": {name: digest(values).hex() for name, values in arrays.items()},
    }


def _decoded(arrays: Mapping[str, NDArray[Any]], attributes: Mapping[str, Any]) -> SavedPool:
    def table(names: Mapping[str, str]) -> dict[str, Any]:
        return {field: arrays[name] for name, field in names.items() if name in arrays}

    unordered, entries, given = np.zeros(len(arrays["rows/time"]), np.int64), table(_ENTRIES), table(_DISTRIBUTIONS)
    batch = Batch(
        time_kind=attributes["time_kind"],
        targets=tuple(attributes["targets"]),
        experts=tuple(attributes["experts"]),
        variables=tuple(attributes["variables"]),
        benchmark=np.zeros(len(attributes["experts"]), bool),
        resolution=arrays[_RESOLUTION],
        rows=Rows(**table(_ROWS), known_order=unordered - 1, n_history=unordered),
        entries=Entries(
            **entries, log_score=entries["first_score"], distributions=Distributions(**given) if given else None
        ),
        revisions=Revisions(**table(_REVISIONS)),
        floor=attributes["floor"],
        target_columns={
            name: np.array(own, object if isinstance(own[0], str) else np.int64)
            for name, own in attributes["target_columns"]
        },
        horizon_column=attributes["horizon_column"],
        categories=tuple(attributes["categories"]),
        hub=attributes["hub"],
    )
    pool = _pool_from_json(attributes["pool"])
    return SavedPool(pool, json.loads(attributes["study"]), attributes["evaluation"], batch)


def _pool_to_json(pool: Pool) -> dict[str, Any]:
    return {
        "index": pool.index,
        "label": pool.label,
        "name": pool.name,
        "method": pool.method.name,
        "settings": json.dumps(dict(pool.settings)),  # as text, because a grid may hold infinity
        "space": pool.space and schema.space_to_json(pool.space),
        "options": schema.options_to_json(pool.options),
        "sources": [_pool_to_json(source) for source in pool.sources],
    }


def _pool_from_json(stored: Mapping[str, Any]) -> Pool:
    options, space = (
        schema.options_from_json(stored["options"]),
        stored["space"] and schema.space_from_json(stored["space"]),
    )
    pool = Pool(
        stored["index"],
        stored["label"],
        stored["name"],
        get_method(stored["method"]),
        json.loads(stored["settings"]),
        space,
    )
    sources = tuple(map(_pool_from_json, stored["sources"]))
    return replace(pool, sources=sources, options=options, combiner=get_combiner(options.combine))
