"""Writes a store: first its coordinates and inputs, then its results a block at a time. Tells which parts are whole."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest._version import __version__
from backtest.combine import max_pooled_size
from backtest.core.arrays import Ints
from backtest.core.batch import Batch
from backtest.core.times import NO_TIME
from backtest.errors import InputError
from backtest.pools.backtests import FOLLOWED, Pool
from backtest.pools.scoring import has_spread
from backtest.store import schema
from backtest.store.chunks import Chunks, intact, write_attributes
from backtest.store.paths import StorePath
from backtest.store.schema import Block, Chunking

MAX_DENSE_CELLS = 200_000_000  # targets × times × experts; a sparser study is packed, and a larger one is refused
VALUES_CHUNK = 2**14
_TICKS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}

Arrays = dict[str, tuple[tuple[str, ...], type]]  # each one's axes and type


@dataclass(frozen=True)
class Layout:
    """The arrays of one study's store, and where its rows and entries stand in them."""

    batch: Batch
    pools: Sequence[Pool]
    weights: bool  # whether they are kept
    has_loss: bool  # whether the study's metric is other than the log score

    @cached_property
    def times(self) -> Ints:
        """The time axis."""
        return np.unique(self.batch.times)

    @cached_property
    def packed(self) -> bool:
        """Whether each target stands on times and experts of its own."""
        return len(self.batch.targets) * len(self.times) * len(self.batch.experts) > MAX_DENSE_CELLS

    @cached_property
    def steps(self) -> Ints:
        """(R,) each row's position along time."""
        rows = self.batch.rows
        if self.packed:
            return np.arange(len(rows)) - self.batch.row_edges[rows.target]
        return np.searchsorted(self.times, rows.time)

    @cached_property
    def member_experts(self) -> Ints:
        """(N, members) each target's experts, and then -1."""
        targets, experts = self.batch.target_experts
        column = np.arange(len(targets)) - np.searchsorted(targets, targets)
        table = np.full((len(self.batch.targets), int(column.max(initial=0)) + 1), -1)
        table[targets, column] = experts
        return table

    @cached_property
    def columns(self) -> Ints:
        """(E,) each entry's position along the experts."""
        batch = self.batch
        if not self.packed:
            return batch.entries.expert
        (targets, experts), target = batch.target_experts, batch.rows.target[batch.entries.row]
        pair = np.searchsorted(
            targets * len(batch.experts) + experts, target * len(batch.experts) + batch.entries.expert
        )
        return np.asarray(pair - np.searchsorted(targets, target))

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each axis of the results."""
        batch = self.batch
        sizes = {"target": len(batch.targets), "pool": len(self.pools), "time": int(self.steps.max()) + 1}
        sizes["expert"] = self.member_experts.shape[1] if self.packed else len(batch.experts)
        if schema.POOLED_VALUES in self.results and batch.entries.distributions is not None:
            sizes["number"] = max_pooled_size(batch.entries.distributions)
        return sizes | {f"{name}_index": width for name, width in self._details.items()}

    @cached_property
    def distinct_pools(self) -> list[Pool]:
        """One pool of each name, and each that chooses among others."""
        return list({pool.label if pool.sources else pool.name: pool for pool in self.pools}.values())

    @cached_property
    def _details(self) -> dict[str, int]:
        return (
            dict.fromkeys(("beta", "correction"), 3) if any(pool.recalibrates for pool in self.distinct_pools) else {}
        )

    @cached_property
    def parameters(self) -> list[str]:
        """The parameters that any of the pools chooses."""
        names = dict.fromkeys(("rho", "tau"))
        for method in (pool.method for pool in self.distinct_pools):
            for name in method.chooses:
                if name in schema.RESERVED or not name.isidentifier():
                    raise InputError(
                        f'The method "{method.name}" chooses "{name}", which a store cannot hold. Rename it.'
                    )
            names |= dict.fromkeys((FOLLOWED,) if method.combines else method.chooses)
        return list(names)

    @cached_property
    def results(self) -> Arrays:
        """The arrays that tasks fill."""
        given, axes = self.batch.entries.distributions, schema.RESULT_AXES
        measures = [*(schema.MEASURES if has_spread(given) else ()), *([schema.LOSS] if self.has_loss else [])]
        arrays: Arrays = dict.fromkeys(("score", "neighbours", *self.parameters, *measures), (axes, np.float64))
        arrays |= {f"expert_{name}": (schema.ENTRY_AXES, np.float64) for name in measures}
        if self.weights:
            arrays["weight"] = (*axes, "expert"), np.float64
        if given is not None and any(pool.issues_forecasts for pool in self.distinct_pools):
            arrays |= {schema.POOLED_KIND: (axes, np.int8), schema.POOLED_SIZE: (axes, np.int64)}
            arrays[schema.POOLED_VALUES] = (*axes, "number"), np.float64
        arrays |= {schema.DETAILS + name: ((*axes, f"{name}_index"), np.float64) for name in self._details}
        return arrays | {"fingerprint": (schema.BACKTEST_AXES, np.uint64), "done": (schema.BACKTEST_AXES, np.bool_)}

    def require_within_limit(self, study: str) -> None:
        """Refuse a study that is too large even when packed."""
        if (cells := self.sizes["target"] * self.sizes["time"] * self.sizes["expert"]) > MAX_DENSE_CELLS:
            raise InputError(
                f"{study} has {cells:,} targets × times × experts, counting the most that one target has of "
                f"each, and the limit is {MAX_DENSE_CELLS:,}. Split the study into several."
            )

    @property
    def nbytes(self) -> int:
        """The size of the store's arrays before compression, without the times that a target lacks."""
        batch, sizes = self.batch, self.sizes | {"target": 1, "time": len(self.batch.rows)}
        numbers = len(batch.rows) * (len(schema.ROW_ARRAYS) - 2 + len(batch.variables) + sizes["expert"])
        numbers += 0 if batch.entries.distributions is None else len(batch.entries.distributions.values)
        numbers += sum(int(np.prod([sizes[axis] for axis in axes])) for axes, _ in self.results.values())
        return 8 * numbers


class _NewStore:
    """Adds arrays to a new store and keeps the list of them."""

    def __init__(self, path: StorePath, layout: Layout, chunking: Chunking, earlier: Sequence[StorePath]) -> None:
        self.layout, self.chunking = layout, chunking
        self.chunks = Chunks(path, {}, earlier)
        edges, size = layout.batch.row_edges, chunking.targets
        firsts = edges[:-1:size]
        first, last = (ufunc.reduceat(layout.steps, firsts) // chunking.times for ufunc in (np.minimum, np.maximum))
        self.arrays: dict[str, dict[str, Any]] = {}
        self.attributes = {
            "arrays": self.arrays,
            "chunking": chunking.to_json(),
            "manifest": np.column_stack((first, last + 1)).tolist(),
        }

    def _create(
        self, name: str, shape: Mapping[str, int], chunks: Mapping[str, int], dtype: Any, gap: Any, *, result: bool
    ) -> None:
        layout, dtype = self.layout, np.dtype(dtype)
        sizes = [max(1, min(length, chunks.get(axis, length))) for axis, length in shape.items()]
        self.arrays[name] = {"axes": list(shape), "shape": list(shape.values()), "chunks": sizes, "result": result}
        dated = name in ("time", "origin", schema.STEP_TIME) and layout.batch.time_kind != "integer"
        renamed = schema.PACKED_AXES if layout.packed and len(shape) > 1 else {}
        group = name.rpartition("/")[0]
        if group and not any(other.startswith(f"{group}/") for other in self.arrays if other != name):
            write_attributes(self.chunks.path / group, {})
        dimensions = {renamed.get(axis, axis): length for axis, length in shape.items()}
        self.chunks.create(name, dimensions, sizes, dtype, gap, _TICKS if dated else {})

    def whole(self, name: str, axes: Sequence[str], data: Any) -> None:
        """An array that has no gaps to leave out."""
        data = np.asarray(data)
        data = data.astype(object) if data.dtype.kind == "U" else data
        shape = dict(zip(axes, data.shape, strict=True))
        self._create(name, shape, {"value": VALUES_CHUNK}, data.dtype, None, result=False)
        self.chunks.write(name, data)

    def ragged(self, name: str, values: NDArray[Any], gap: Any, *, of_entries: bool = False) -> None:
        """A column of the rows or of the entries, spread out one chunk of targets at a time."""
        layout, batch, chunking = self.layout, self.layout.batch, self.chunking
        shape = {axis: layout.sizes[axis] for axis in (schema.ENTRY_AXES if of_entries else schema.ROW_AXES)}
        shape |= {"variable": values.shape[1]} if values.ndim > 1 else {}
        chunks = {"target": chunking.input_targets, "time": chunking.times}
        self._create(name, shape, chunks, values.dtype, gap, result=False)
        for targets in schema.spans(len(batch.targets), chunking.input_targets) if all(shape.values()) else ():
            written = schema.written_times(self.attributes, targets)
            times = range(written.start * chunking.times, min(written.stop * chunking.times, shape["time"]))
            edges = batch.row_edges[[targets.start, targets.stop]]
            own = slice(*(np.searchsorted(batch.entries.row, edges) if of_entries else edges))
            rows = batch.entries.row[own] if of_entries else own
            cells = batch.rows.target[rows] - targets.start, layout.steps[rows] - times.start
            dense = np.full((len(targets), len(times), *list(shape.values())[2:]), gap, values.dtype)
            dense[(*cells, layout.columns[own]) if of_entries else cells] = values[own]
            self.chunks.write(name, dense, targets.start, times.start)

    def result(self, name: str, axes: Sequence[str], dtype: type) -> None:
        """An array that tasks will fill."""
        chunks = {"target": self.chunking.targets, "pool": self.chunking.pools, "time": self.chunking.times}
        self._create(name, {axis: self.layout.sizes[axis] for axis in axes}, chunks, dtype, None, result=True)


def create(
    path: StorePath,
    layout: Layout,
    chunking: Chunking,
    attributes: Mapping[str, Any],
    earlier: Sequence[StorePath] = (),
) -> None:
    """Lay out a store. Its root is written last, so that a store with our attributes has all its inputs."""
    batch = layout.batch
    columns = schema.column_names(batch.target_columns, layout.parameters)
    with path.wrap_errors("written"):
        store = _NewStore(path, layout, chunking, earlier)
        _add_coordinates(store, layout, columns)
        _add_inputs(store, layout)
        for name, (axes, dtype) in layout.results.items():
            store.result(name, axes, dtype)
    write_attributes(path / schema.STATE, {})
    packing = (schema.STEP_TIME, schema.MEMBER_EXPERT) if layout.packed else ()
    write_attributes(
        path,
        {
            "format": schema.FORMAT,
            "format_version": schema.FORMAT_VERSION,
            "package_version": __version__,
            "state": "running",
            "time_kind": batch.time_kind,
            "input_hashes": dict(batch.hashes),
            "hub": batch.hub,
            "categories": list(batch.categories),
            "floor": None if batch.floor == -np.inf else batch.floor,
            "conditions": dict(batch.conditions),
            "failed": {},
            "parameters": layout.parameters,
            "packed": layout.packed,
            "target_columns": list(columns),
            "column_names": columns,
            "horizon_column": batch.horizon_column,
            "coordinates": " ".join((*schema.POOL_COORDINATES, "benchmark", *columns, *packing)),
            "pools": {
                pool.label if pool.sources else pool.name: schema.recipe_of(pool) for pool in layout.distinct_pools
            },
            "spaces": {space.name: schema.space_to_json(space) for space in batch.spaces},
            **store.attributes,
            **attributes,
        },
    )


def _add_coordinates(store: _NewStore, layout: Layout, columns: Mapping[str, str]) -> None:
    batch, pools = layout.batch, layout.pools
    for name, labels in (("target", batch.targets), ("expert", batch.experts), ("variable", batch.variables)):
        store.whole(name, [name], np.array(labels, dtype=object))
    store.whole("time", ["time"], layout.times)
    store.whole("benchmark", ["expert"], batch.benchmark)
    for name, column in columns.items():
        store.whole(name, ["target"], batch.target_columns[column])
    for name, values in schema.pool_coordinates(pools).items():
        store.whole(name, ["pool"], values)
    if layout.packed:
        store.ragged(schema.STEP_TIME, batch.times, NO_TIME)
        store.whole(schema.MEMBER_EXPERT, ["target", "expert"], layout.member_experts)


def _add_inputs(store: _NewStore, layout: Layout) -> None:
    batch = layout.batch
    rows, entries, revisions = batch.rows, batch.entries, batch.revisions
    unrevised = ("first_outcome", "first_score") if np.array_equal(rows.outcome, rows.first_outcome, True) else ()
    for name, (field, gap) in schema.ROW_ARRAYS.items():
        if name not in unrevised:
            store.ragged(name, getattr(rows, field), gap)
    for name, field in schema.ENTRY_ARRAYS.items():
        if name not in unrevised and (values := getattr(entries, field)) is not None:
            store.ragged(name, values, np.nan if values.dtype.kind == "f" else False, of_entries=True)
    store.ragged(schema.PRESENT, np.ones(len(entries), bool), False, of_entries=True)
    if batch.conditions and rows.conditions is not None:
        store.ragged(schema.CONDITIONS, rows.conditions, -1)
    if batch.bounds is not None:
        store.whole(schema.BOUNDS, ["target", "side"], batch.bounds)
    if len(revisions):
        store.whole(schema.REVISED_TARGET, ["revision"], rows.target[revisions.row])
        store.whole(schema.REVISED_TIME, ["revision"], rows.time[revisions.row])
        store.whole(schema.REVISED_AT, ["revision"], revisions.known)
        store.whole(schema.REVISED_OUTCOME, ["revision"], revisions.outcome)
    if (given := entries.distributions) is not None:
        store.whole(schema.RESOLUTION, ["target"], batch.resolution)
        store.ragged(schema.KIND, given.kind, 0, of_entries=True)
        store.ragged(schema.SIZE, given.size, 0, of_entries=True)
        width, chunks = len(batch.targets) + 1, -(-layout.sizes["time"] // store.chunking.times)
        run = (layout.steps // store.chunking.times * width + rows.target)[entries.row]
        sizes = np.bincount(run, given.size, chunks * width).astype(np.int64)
        store.whole(schema.START, ["edge"], np.cumsum(sizes) - sizes)
        store.whole(schema.VALUES, ["value"], (given if chunks == 1 else given[np.argsort(run, kind="stable")]).values)


def write_block(
    chunks: Chunks, attributes: Mapping[str, Any], block: Block, results: Mapping[str, NDArray[Any]]
) -> None:
    """Write a block's results, and last its record."""
    specs, size = attributes["arrays"], attributes["chunking"]["times"]
    written = schema.written_times(attributes, block.targets)
    times = slice(written.start * size, written.stop * size)
    starts = {"target": block.targets.start, "pool": block.pools.start, "time": times.start}
    for name in schema.written_by(block, specs):
        axes = specs[name]["axes"]
        values = results[name][tuple(times if axis == "time" else slice(None) for axis in axes)]
        chunks.write(name, values, *(starts.get(axis, 0) for axis in axes))


def is_written(path: StorePath, attributes: Mapping[str, Any], block: Block) -> bool:
    """Whether a block's record and all its chunks are there and pass their checksums."""
    names = reversed(schema.written_by(block, attributes["arrays"]))
    return all(intact((path / key).read()) for name in names for key in schema.chunk_keys(attributes, name, block))


def is_whole(path: StorePath, attributes: Mapping[str, Any], *, results: bool = True) -> bool:
    """Whether every array's metadata and chunks are intact; with `results` false, except for the results' chunks."""
    for name, spec in attributes["arrays"].items():
        try:
            json.loads((path / name / schema.ROOT).read() or b"")
        except ValueError:
            return False
        keys = schema.chunk_keys(attributes, name) if results or not spec["result"] else ()
        if not all(intact((path / key).read()) for key in keys):
            return False
    return True
