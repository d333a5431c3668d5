"""Writes a store: first its coordinates and inputs, then its results a block at a time. Tells which parts are whole."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest._version import __version__
from backtest.core.arrays import Ints
from backtest.core.batch import Batch
from backtest.store import schema
from backtest.store.chunks import Chunks, intact, write_attributes
from backtest.store.layout import Layout
from backtest.store.paths import StorePath
from backtest.store.schema import Block, Chunking

VALUES_CHUNK = 2**16
_TICKS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}


class Span(NamedTuple):
    """Targets whose inputs one task writes. They share no chunk with those of another."""

    targets: range
    first_value: int  # where their distributions' numbers begin


class Written(NamedTuple):
    """The small arrays of a span, which are put together afterwards."""

    starts: Ints  # (chunks of time, targets + 1) where each one's numbers begin, and where the last end
    revisions: dict[str, NDArray[Any]]


@dataclass(frozen=True)
class InputWriter:
    """Writes forecasts and outcomes into a store that is laid out, on the client or on a worker."""

    path: StorePath
    attributes: Mapping[str, Any]
    times: Ints
    earlier: Sequence[StorePath]

    def write(self, batch: Batch, span: Span) -> Written:
        """Write the batch of a span."""
        size = self.attributes["chunking"]["input_targets"]
        chunks = Chunks(self.path, {}, self.earlier)
        rows = batch.rows
        if self.attributes["packed"]:
            steps = np.arange(len(rows)) - batch.row_edges[rows.target]
        else:
            steps = np.searchsorted(self.times, rows.time)
        for own in schema.spans(len(batch.targets), size):
            targets = range(span.targets[own.start], span.targets[own.stop - 1] + 1)
            self._write_chunk(chunks, batch.take(own), steps[slice(*batch.row_edges[[own.start, own.stop]])], targets)
        revised = batch.revisions
        revisions = {
            schema.REVISED_TARGET: rows.target[revised.row] + span.targets.start,
            schema.REVISED_TIME: rows.time[revised.row],
            schema.REVISED_AT: revised.known,
            schema.REVISED_OUTCOME: revised.outcome,
        }
        return Written(self._write_values(chunks, batch, steps, span.first_value), revisions)

    def _write_chunk(self, chunks: Chunks, batch: Batch, steps: Ints, targets: range) -> None:
        length = self.attributes["chunking"]["times"]
        written = schema.written_times(self.attributes, targets)
        first = written.start * length
        entries = batch.entries
        row_cells = batch.rows.target, steps - first
        target = batch.rows.target[entries.row]
        column = entries.expert
        if self.attributes["packed"]:
            listed = np.zeros((len(targets), len(batch.experts)), bool)
            listed[target, column] = True
            column = listed.cumsum(axis=1)[target, column] - 1
        entry_cells = target, row_cells[1][entries.row], column
        for name, values in _input_columns(batch).items():
            spec = self.attributes["arrays"].get(name)
            if spec is not None:
                n_times = min(written.stop * length, spec["shape"][1]) - first
                dtype = chunks.array(name).dtype
                dense = np.full((len(targets), n_times, *spec["shape"][2:]), schema.gap_of(name, dtype), dtype)
                if values is not None:
                    dense[entry_cells if "expert" in spec["axes"] else row_cells] = values
                chunks.write(name, dense, targets.start, first)

    def _write_values(self, chunks: Chunks, batch: Batch, steps: Ints, first: int) -> Ints:
        """Write the numbers of the distributions, by chunk of time and then by target. Gives where each begins."""
        length = self.attributes["chunking"]["times"]
        shape = -(-self.attributes["arrays"]["outcome"]["shape"][1] // length), len(batch.targets) + 1
        given = batch.entries.distributions
        if given is None:
            return np.full(shape, first)
        run = np.ravel_multi_index((steps // length, batch.rows.target), shape)[batch.entries.row]
        ordered = given if shape[0] == 1 else given[np.argsort(run, kind="stable")]
        room = min(_in_whole_chunks(len(given.values)), self.attributes["arrays"][schema.VALUES]["shape"][0] - first)
        chunks.write(schema.VALUES, np.pad(ordered.values, (0, room - len(given.values))), first)
        sizes = np.bincount(run, given.size, shape[0] * shape[1]).astype(np.int64)
        return (first + np.cumsum(sizes) - sizes).reshape(shape)


def _in_whole_chunks(count: int) -> int:
    return -(-count // VALUES_CHUNK) * VALUES_CHUNK


def _input_columns(batch: Batch) -> dict[str, Any]:
    entries = batch.entries
    given = entries.distributions
    return {
        schema.STEP_TIME: batch.times,
        **{name: getattr(batch.rows, field) for name, field in schema.ROW_ARRAYS.items()},
        schema.CONDITIONS: batch.rows.conditions,
        **{name: getattr(entries, field) for name, field in schema.ENTRY_ARRAYS.items()},
        schema.PRESENT: True,
        schema.KIND: None if given is None else given.kind,
        schema.SIZE: None if given is None else given.size,
    }


class _NewStore:
    """Adds arrays to a new store and keeps the list of them."""

    def __init__(self, path: StorePath, layout: Layout, chunking: Chunking, earlier: Sequence[StorePath]) -> None:
        self.layout = layout
        self.chunks = Chunks(path, {}, earlier)
        self.arrays: dict[str, dict[str, Any]] = {}
        self.attributes = {
            "arrays": self.arrays,
            "chunking": asdict(chunking),
            "manifest": _manifest(layout, chunking),
            "packed": layout.packed,
        }

    def declare(
        self, name: str, shape: Mapping[str, int], chunks: Mapping[str, int], dtype: Any, *, result: bool = False
    ) -> None:
        """An array that will be filled."""
        layout = self.layout
        sizes = [max(1, min(length, chunks.get(axis, length))) for axis, length in shape.items()]
        self.arrays[name] = {"axes": list(shape), "shape": list(shape.values()), "chunks": sizes, "result": result}
        dated = name in ("time", "origin", schema.STEP_TIME) and layout.outline.head.time_kind != "integer"
        renamed = schema.PACKED_AXES if layout.packed and len(shape) > 1 else {}
        group = name.rpartition("/")[0]
        if group and not any(other.startswith(f"{group}/") for other in self.arrays if other != name):
            write_attributes(self.chunks.path / group, {})
        dimensions = {renamed.get(axis, axis): length for axis, length in shape.items()}
        self.chunks.create(name, dimensions, sizes, np.dtype(dtype), _TICKS if dated else {})

    def whole(self, name: str, axes: Sequence[str], data: Any) -> None:
        """An array that has no gaps to leave out."""
        data = np.asarray(data)
        self.declare(name, dict(zip(axes, data.shape, strict=True)), {}, data.dtype)
        self.chunks.write(name, data)


def _manifest(layout: Layout, chunking: Chunking) -> list[list[int]]:
    """For each chunk of targets, the first chunk of time that it needs, and the one after its last."""
    extents = layout.outline.extents
    if layout.packed:
        first = np.zeros_like(extents.rows)
        last = extents.rows - 1
    else:
        first, last = np.searchsorted(layout.outline.times, [extents.first, extents.last])
    edges = np.arange(0, len(extents), chunking.targets)
    chunks = np.column_stack((np.minimum.reduceat(first, edges), np.maximum.reduceat(last, edges))) // chunking.times
    return list((chunks + np.array([0, 1])).tolist())


def create(
    path: StorePath,
    layout: Layout,
    chunking: Chunking,
    attributes: Mapping[str, Any],
    earlier: Sequence[StorePath],
    cut: Sequence[range],
    write: Callable[[InputWriter, list[Span]], Iterable[Written]],
) -> None:
    """Lay out a store. Its root is written last, so that a store with our attributes has all its inputs.

    `cut` divides the targets at the edges of chunks, and `write` has the inputs of each part written.
    """
    outline = layout.outline
    head = outline.head
    columns = schema.column_names(head.target_columns, layout.parameters)
    counts = [int(outline.extents.values[own.start : own.stop].sum()) for own in cut]
    firsts = np.cumsum([0, *map(_in_whole_chunks, counts[:-1])]).tolist()
    with path.wrap_errors("written"):
        store = _NewStore(path, layout, chunking, earlier)
        _add_coordinates(store, columns)
        _declare_arrays(store, chunking, firsts[-1] + counts[-1])
        writer = InputWriter(path, store.attributes, outline.times, earlier)
        _add_small_inputs(store, list(write(writer, list(map(Span, cut, firsts)))))
    write_attributes(path / schema.STATE, {})
    packing = (schema.STEP_TIME, schema.MEMBER_EXPERT) if layout.packed else ()
    recipes = {pool.label if pool.sources else pool.name: schema.recipe_of(pool) for pool in layout.distinct_pools}
    write_attributes(
        path,
        {
            "format": schema.FORMAT,
            "format_version": schema.FORMAT_VERSION,
            "package_version": __version__,
            "state": "running",
            "time_kind": head.time_kind,
            "input_hashes": dict(head.hashes),
            "hub": head.hub,
            "categories": list(head.categories),
            "floor": None if head.floor == -np.inf else head.floor,
            "conditions": dict(head.conditions),
            "failed": {},
            "parameters": layout.parameters,
            "target_columns": list(columns),
            "column_names": columns,
            "horizon_column": head.horizon_column,
            "coordinates": " ".join((*schema.POOL_COORDINATES, "benchmark", *columns, *packing)),
            "pools": recipes,
            "spaces": {space.name: asdict(space) for space in head.spaces},
            **store.attributes,
            **attributes,
        },
    )


def _add_coordinates(store: _NewStore, columns: Mapping[str, str]) -> None:
    layout = store.layout
    head = layout.outline.head
    for name, labels in (("target", head.targets), ("expert", head.experts), ("variable", head.variables)):
        store.whole(name, [name], np.array(labels, dtype=object))
    store.whole("time", ["time"], layout.outline.times)
    store.whole("benchmark", ["expert"], head.benchmark)
    for name, column in columns.items():
        values = head.target_columns[column]
        store.whole(name, ["target"], values.astype(object) if values.dtype.kind == "U" else values)
    for name, values in schema.pool_coordinates(layout.pools).items():
        store.whole(name, ["pool"], values)
    if layout.packed:
        store.whole(schema.MEMBER_EXPERT, ["target", "expert"], layout.outline.members)
    if head.bounds is not None:
        store.whole(schema.BOUNDS, ["target", "side"], head.bounds)


def _declare_arrays(store: _NewStore, chunking: Chunking, n_values: int) -> None:
    layout = store.layout
    head = layout.outline.head
    for name, (axes, dtype) in layout.inputs.items():
        sizes = layout.sizes | {"variable": len(head.conditions if name == schema.CONDITIONS else head.variables)}
        chunks = {"target": chunking.input_targets, "time": chunking.times}
        store.declare(name, {axis: sizes[axis] for axis in axes}, chunks, dtype)
    if schema.KIND in layout.inputs:
        store.declare(schema.VALUES, {"value": n_values}, {"value": VALUES_CHUNK}, np.float64)
    for name, (axes, dtype) in layout.results.items():
        chunks = {"target": chunking.targets, "pool": chunking.pools, "time": chunking.times}
        store.declare(name, {axis: layout.sizes[axis] for axis in axes}, chunks, dtype, result=True)


def _add_small_inputs(store: _NewStore, written: list[Written]) -> None:
    for name in written[0].revisions:
        values = np.concatenate([each.revisions[name] for each in written])
        if len(values):
            store.whole(name, ["revision"], values)
    if schema.KIND in store.arrays:
        store.whole(schema.RESOLUTION, ["target"], store.layout.outline.head.resolution)
        starts = np.hstack([*(each.starts[:, :-1] for each in written), written[-1].starts[:, -1:]])
        store.whole(schema.START, ["edge"], starts.ravel())


def write_block(
    chunks: Chunks, attributes: Mapping[str, Any], block: Block, results: Mapping[str, NDArray[Any]]
) -> None:
    """Write a block's results, and last its record."""
    specs = attributes["arrays"]
    size = attributes["chunking"]["times"]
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
