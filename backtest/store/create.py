"""Creates a store: its coordinates, its inputs, and empty arrays for the results."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec

from backtest._version import __version__
from backtest.core.batch import Aligned
from backtest.distributions import METRICS
from backtest.errors import InputError
from backtest.pools.backtests import FOLLOWED, Pool
from backtest.store import layout
from backtest.store.checked import FORMAT, FORMAT_VERSION, write_attributes, zarr_store
from backtest.store.layout import Chunking
from backtest.store.paths import StorePath

VALUES_CHUNK = 2**18
_TICKS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_RESERVED = {
    *layout.INPUTS, *layout.POOL_COORDINATES, *METRICS, *(f"expert_{name}" for name in METRICS), layout.DISTRIBUTIONS,
    "target", "pool", "time", "expert", "variable", "benchmark", "score", "neighbours", "weight", "done", "fingerprint",
}  # fmt: skip


def parameter_names(pools: Sequence[Pool]) -> list[str]:
    """The parameters that any of the pools chooses."""
    names = dict.fromkeys(("rho", "tau"))
    for method in {pool.method.name: pool.method for pool in pools}.values():
        for name in (FOLLOWED,) if method.combines else method.chooses:
            if name in _RESERVED or not name.isidentifier():
                raise InputError(f'The method "{method.name}" chooses "{name}", which a store cannot hold. Rename it.')
            names[name] = None
    return list(names)


class _Builder:
    """Adds arrays to a new store and keeps the list of them."""

    def __init__(self, place: StorePath, sizes: Mapping[str, int], chunking: Chunking) -> None:
        self.store, self.sizes, self.chunking = zarr_store(place, read_only=False), sizes, chunking
        self.arrays: dict[str, dict[str, Any]] = {}

    def values(self, name: str, axes: Sequence[str], data: Any, attributes: Mapping[str, str] | None = None) -> None:
        data = np.asarray(data)
        if data.dtype.kind in "OU":
            data = data.astype(np.dtypes.StringDType())
        sizes = {"value": VALUES_CHUNK} | ({"target": self.chunking.input_targets} if len(axes) > 1 else {})
        array = self._create(name, axes, data.shape, sizes, data.dtype, attributes, result=False)
        if data.size:
            array[...] = data

    def result(self, name: str, axes: Sequence[str], dtype: type = np.float64) -> None:
        sizes = {"target": self.chunking.targets, "pool": self.chunking.pools}
        self._create(name, axes, tuple(self.sizes[axis] for axis in axes), sizes, np.dtype(dtype), None, result=True)

    def _create(
        self,
        name: str,
        axes: Sequence[str],
        shape: tuple[int, ...],
        sizes: Mapping[str, int],
        dtype: np.dtype[Any],
        attributes: Mapping[str, str] | None,
        *,
        result: bool,
    ) -> "zarr.Array[Any]":
        chunks = tuple(max(1, min(length, sizes.get(axis, length))) for axis, length in zip(axes, shape, strict=True))
        self.arrays[name] = {"axes": list(axes), "shape": list(shape), "chunks": list(chunks), "result": result}
        return zarr.create_array(
            self.store,
            name=name,
            shape=shape,
            chunks=chunks,
            dtype=str if dtype.kind == "T" else dtype,
            fill_value=np.nan if dtype.kind == "f" else None,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=axes,
            attributes=dict(attributes or {}),
            config={"write_empty_chunks": True},
        )


def create(
    place: StorePath,
    aligned: Aligned,
    pools: Sequence[Pool],
    chunking: Chunking,
    *,
    weights: bool,
    attributes: Mapping[str, Any],
) -> None:
    """Lay out a store. Its root is written last, so that a store with our attributes has all its inputs."""
    sizes = {
        "target": len(aligned.targets),
        "pool": len(pools),
        "time": len(aligned.times),
        "expert": len(aligned.experts),
    }
    parameters = parameter_names(pools)
    columns = _column_names(aligned.target_columns, {*_RESERVED, *parameters})
    with place.wrap_errors("written"):
        build = _Builder(place, sizes, chunking)
        _add_coordinates(build, aligned, pools, columns)
        _add_inputs(build, aligned)
        metrics = () if aligned.distributions is None else METRICS
        for name in ("score", "neighbours", *parameters, *metrics):
            build.result(name, layout.RESULT_AXES)
        for name in metrics:
            build.result(f"expert_{name}", layout.EXPERT_AXES)
        if weights:
            build.result("weight", (*layout.RESULT_AXES, "expert"))
        build.result("fingerprint", layout.BACKTEST_AXES, np.uint64)
        build.result("done", layout.BACKTEST_AXES, np.bool_)
    recipes = {pool.label if pool.sources else pool.name: pool for pool in pools}
    write_attributes(
        place,
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "package_version": __version__,
            "state": "running",
            "time_kind": aligned.time_kind,
            "input_hashes": dict(aligned.hashes),
            "hub": aligned.hub,
            "categories": list(aligned.categories),
            "failed": {},
            "parameters": parameters,
            "target_columns": list(columns),
            "coordinates": " ".join((*layout.POOL_COORDINATES, "benchmark", *columns)),
            "chunking": asdict(chunking),
            "pools": {name: _described(pool) for name, pool in recipes.items()},
            "spaces": {space.name: asdict(space) for space in aligned.spaces},
            "arrays": build.arrays,
            **attributes,
        },
    )


def _described(pool: Pool) -> dict[str, Any]:
    # JSON has no infinity, and Zarr readers in other languages refuse Python's spelling of it.
    settings = json.loads(json.dumps(dict(pool.settings)), parse_constant=lambda name: name.lower()[:-5])
    sources = {"sources": [source.index for source in pool.sources]} if pool.sources else {}
    return {"method": pool.method.name, "settings": settings, **sources}


def _column_names(columns: Mapping[str, NDArray[Any]], taken: set[str]) -> dict[str, NDArray[Any]]:
    """The target's columns under names that are safe as keys and clash with no other array."""
    named: dict[str, NDArray[Any]] = {}
    for column, values in columns.items():
        name = "target_name" if column == "target" else re.sub(r"\W+", "_", column).strip("_") or "column"
        while name.casefold() in {other.casefold() for other in (*taken, *named)}:
            name = f"target_{name}"
        named[name] = values
    return named


def _add_coordinates(build: _Builder, aligned: Aligned, pools: Sequence[Pool], columns: Mapping[str, Any]) -> None:
    for name, labels in (("target", aligned.targets), ("expert", aligned.experts), ("variable", aligned.variables)):
        build.values(name, [name], np.array(labels, dtype=object))
    build.values("time", ["time"], aligned.times, None if aligned.time_kind == "integer" else _TICKS)
    build.values("benchmark", ["expert"], aligned.benchmark)
    for name, values in columns.items():
        build.values(name, ["target"], values)
    build.values("pool", ["pool"], [pool.label for pool in pools])
    build.values("method", ["pool"], [pool.method.name for pool in pools])
    build.values("name", ["pool"], [pool.name for pool in pools])
    build.values("space", ["pool"], [pool.space.name if pool.space else "" for pool in pools])
    build.values("lookahead", ["pool"], [pool.lookahead for pool in pools])
    build.values("placebo", ["pool"], [pool.placebo for pool in pools])


def _add_inputs(build: _Builder, aligned: Aligned) -> None:
    for name, axes in layout.INPUTS.items():
        if (values := getattr(aligned, name)) is not None:
            build.values(name, axes, values, _TICKS if name == "origin" and aligned.time_kind != "integer" else None)
    if (distributions := aligned.distributions) is not None:
        group = layout.DISTRIBUTIONS
        per_target = distributions.size.reshape(len(aligned.targets), -1).sum(axis=1)
        build.values(f"{group}/kind", layout.EXPERT_AXES, distributions.kind)
        build.values(f"{group}/size", layout.EXPERT_AXES, distributions.size)
        build.values(f"{group}/start", ["edge"], np.concatenate([[0], np.cumsum(per_target)]))
        build.values(f"{group}/values", ["value"], distributions.values)
