"""Reads a store of any format. Workers, analysis and views all ask `Results`; `open_results` serves xarray's users."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from backtest.combine import Combiner, get_combiner, linear
from backtest.combine.intervals import Intervals
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, Entries, Revisions, Rows, members_of, series_names, series_of, sharing_groups
from backtest.core.history import NEVER
from backtest.core.times import NO_TIME, format_times, to_ticks, within
from backtest.distributions import Distributions, Kind
from backtest.errors import BacktestError, InputError
from backtest.metrics import Metric, Objective, get_metric
from backtest.pools import Choice, Method, get_method
from backtest.pools.backtests import Backtest, Group, Pool, pieces_of_series, with_experts
from backtest.pools.passes import Passes, Terms, run_passes
from backtest.store import history, schema
from backtest.store.chunks import Chunks, DamagedStoreError, Index, is_damaged_store, read_attributes
from backtest.store.outline import Outline
from backtest.store.paths import StorePath
from backtest.store.placement import Placement
from backtest.store.schema import ROOT, Chunking
from backtest.store.window import Window, runs
from backtest.store.workspace import Workspace

if TYPE_CHECKING:
    import xarray as xr

    from backtest.pools.intervals import Calibration

ResultsLike: TypeAlias = "Results | xr.Dataset | str | PathLike[str] | StorePath"

_AXES = ("target", "pool", "time", "expert")
_GETTERS: Mapping[str, Any] = {"method": get_method, "metric": get_metric, "combiner": get_combiner}


@dataclass(frozen=True)
class Components:
    """The methods, metrics and combiners of a run, by name. Workers know a user's own from nowhere else."""

    method: Mapping[str, Method] = field(default_factory=dict)
    metric: Mapping[str, Metric] = field(default_factory=dict)
    combiner: Mapping[str, Combiner] = field(default_factory=dict)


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
        if is_damaged_store(place):
            raise DamagedStoreError(place, ROOT, "is missing or unreadable")
        if not place.exists():
            raise InputError(f"{place}: there is no such store. `backtest run STUDY --out {place}` writes one.")
        raise InputError(f"{place} is not a store of this program. Name the folder that `backtest run` wrote.")
    if attributes is None or attributes.get("state") != "finished":
        raise InputError(f"{place} is unfinished: its run was interrupted or is still going. Run the study again.")
    if attributes["format_version"] > schema.FORMAT_VERSION:
        raise InputError(
            f"{place} has format {attributes['format_version']}, from pool-backtest {attributes['package_version']}; "
            f"this version reads up to format {schema.FORMAT_VERSION}. Upgrade to open it."
        )
    return readable


def open_results(path: str | PathLike[str] | StorePath) -> "xr.Dataset":
    """Open a store as an xarray Dataset. Only the chunks that are used are read, and each is checked.

    Parameters
    ----------
    path : str or path
        A store, a snapshot, or a nightly folder, which stands for its latest snapshot.

    Returns
    -------
    xarray.Dataset
        The results and the inputs, by target, pool, time and expert.

    Examples
    --------
    >>> backtest.open_results(results.attrs["location"])["score"].dims
    ('target', 'pool', 'time')
    """
    from backtest.store.dataset import open_dataset

    return open_dataset(locate(path))


class Results:
    """A store, or the selection from it that a Dataset holds. A path needs no xarray, which is slow to import.

    Targets, pools, times and experts are given by their indexes on the selection's own axes. Arrays look the same
    whether the store is packed or not.
    """

    def __init__(self, source: ResultsLike, components: Components | None = None, *, finished: bool = True) -> None:
        self._components = components or Components()
        self._coordinates: dict[str, NDArray[Any]] = {}
        self._indexes: dict[str, dict[Any, int]] = {}
        self._pools: dict[int, Pool] = {}
        self._inputs = lru_cache(1)(self._read_inputs)
        self._group = lru_cache(1)(self._read_group)
        self.block = lru_cache(16)(self._read_block)
        self._totals: dict[tuple[int, int], list[Terms]] = {}  # of each pool's passes over a history
        self._dataset: xr.Dataset | None = None
        if isinstance(source, Results):
            source = source.path if source._dataset is None else source._dataset
        if isinstance(source, str | PathLike | StorePath):
            self.path = path = locate(source) if finished else StorePath.of(source)
            if (attributes := read_attributes(path)) is None or "arrays" not in attributes:
                raise DamagedStoreError(path, ROOT, "is missing or unreadable")
            self._chunks = Chunks(path, attributes)
        else:
            if not isinstance(getattr(source, "attrs", {}).get("chunking"), Mapping):
                raise InputError("These are not results. Pass a store's path, or what run or open_results returned.")
            if dropped := [axis for axis in _AXES if axis not in source.dims]:
                raise InputError(f'The results have lost the dimension "{dropped[0]}". Select with a list to keep it.')
            self._dataset, attributes = source, dict(source.attrs)
        self.attrs = schema.upgraded(attributes)
        self.chunking = Chunking.from_json(self.attrs["chunking"])

    @classmethod
    def of(cls, source: ResultsLike) -> "Results":
        """The results themselves if they are open already, so that what they have read is kept."""
        if hasattr(source, "as_results"):  # a fitted pool
            source = source.as_results()
        return source if isinstance(source, Results) else cls(source)

    @cached_property
    def path(self) -> StorePath:
        """Where the store is."""
        assert self._dataset is not None
        if not (location := self.attrs.get("location") or self._dataset.encoding.get("source")):
            raise InputError("These results do not say where their store is. Open it with backtest.open_results.")
        return StorePath.of(location)

    @property
    def location(self) -> str:
        """The store's absolute path or address."""
        return self.path.location

    @cached_property
    def whole(self) -> "Results":
        """The store itself, of which a Dataset may be a selection."""
        if self._dataset is None:
            return self
        whole = Results(self.path, finished=False)
        if whole.attrs["created"] != self.attrs["created"]:
            raise BacktestError(f"{self.location} was replaced after it was opened. Open it again.")
        return whole

    def __contains__(self, name: str) -> bool:
        if self._dataset is None or "/" in name:
            return name in self.whole.attrs["arrays"]
        return name in self._dataset.variables

    # Arrays and coordinates

    def stored(self, name: str, *region: Index) -> NDArray[Any]:
        """Part of an array as it lies on disk, by its leading axes. Each axis is indexed on its own."""
        if self._dataset is not None:
            return self._dataset[name].variable[region].values
        return self._chunks.read(name, *region)

    def read(self, name: str, *region: Index) -> NDArray[Any]:
        """Part of an array on the axes target, pool, time and expert, by its leading axes."""
        if not self.attrs["packed"] or (axes := self._axes(name))[0] != "target" or "time" not in axes:
            return self.stored(name, *region)
        given = dict(zip(axes, region, strict=False))
        wanted = {
            axis: np.atleast_1d(np.arange(self.size(axis))[given.get(axis, slice(None))])
            for axis in axes
            if axis in _AXES
        }
        packed = self.stored(name, *(wanted[axis] for axis in axes[: axes.index("time")]))
        gap = np.nan if packed.dtype.kind == "f" else schema.gap_of(name)
        shape = [
            len(wanted[axis]) if axis in wanted else length for axis, length in zip(axes, packed.shape, strict=True)
        ]
        dense = np.full(shape, gap).astype(packed.dtype)
        along = axes.index("time") - 1
        for row, target in enumerate(wanted["target"].tolist()):
            ticks, experts = self.own_axes(target)
            _, times, steps = np.intersect1d(self.ticks[wanted["time"]], ticks, assume_unique=True, return_indices=True)
            values = packed[row].take(steps, along)
            if "expert" in axes:
                values = move_experts(values, experts, wanted["expert"], 0.0 if name == "weight" else gap)
            dense[row][(*(slice(None),) * along, times)] = values
        return np.asarray(dense[tuple(0 if isinstance(index, int | np.integer) else slice(None) for index in region)])

    def window(self, targets: Ints, period: slice) -> Window:
        """The forecasts that some targets have in a period, as ragged rows."""
        return Window(self, targets, period)

    @cached_property
    def most_times(self) -> int:
        """How many times a target takes up."""
        return int(self.whole.attrs["arrays"]["origin"]["shape"][1]) if self.attrs["packed"] else self.size("time")

    def kinds(self, targets: Ints) -> tuple[set[int], bool]:
        """The kinds of forecast that pooled experts gave for some targets, and whether every point has a log score."""
        if schema.KIND not in self:
            return {Kind.NONE}, True
        whole = self.whole
        indexes = np.sort(whole.positions("target", self.coordinate("target")[targets]))
        pooled = ~whole.coordinate("benchmark")
        kinds = set()
        has_log_scores = True
        for run in runs(indexes, whole.chunking.input_targets, whole.most_times * whole.size("expert")):
            kind = whole.stored(schema.KIND, indexes[run])
            scored = ~np.isnan(whole.stored("expert_score", indexes[run]))
            own = pooled[whole.coordinate(schema.MEMBER_EXPERT)[indexes[run], None]] if self.attrs["packed"] else pooled
            kinds |= set(np.flatnonzero(np.bincount(kind[own & (scored | (kind != Kind.NONE))])).tolist())
            has_log_scores &= not (own & (kind == Kind.POINT) & ~scored).any()
        return kinds, has_log_scores

    def _axes(self, name: str) -> list[str]:
        if self._dataset is None:
            return list(self.attrs["arrays"][name]["axes"])
        plain = {packed: axis for axis, packed in schema.PACKED_AXES.items()}
        return [plain.get(str(axis), str(axis)) for axis in self._dataset[name].dims]

    def own_axes(self, target: int) -> tuple[Ints, Ints]:
        """The tick of each position along time on disk, and the index of each along the experts, for one target."""
        if not self.attrs["packed"]:
            return self.ticks, np.arange(self.size("expert"))
        ticks, experts = (
            to_ticks(self.stored(schema.STEP_TIME, target)),
            self.coordinate(schema.MEMBER_EXPERT)[target],
        )
        return ticks[ticks != NO_TIME], experts[experts >= 0]

    def coordinate(self, name: str) -> NDArray[Any]:
        """A coordinate's values, with text as Python strings."""
        if name not in self._coordinates:
            values = self.stored(name)
            self._coordinates[name] = values.astype(object) if values.dtype.kind in "UT" else values
        return self._coordinates[name]

    def labels(self, name: str) -> tuple[Any, ...]:
        """A coordinate's values, as Python objects."""
        return tuple(self.coordinate(name).tolist())

    def index(self, axis: str) -> dict[Any, int]:
        """The index of each label on an axis."""
        if axis not in self._indexes:
            self._indexes[axis] = {label: index for index, label in enumerate(self.labels(axis))}
        return self._indexes[axis]

    def positions(self, axis: str, labels: Iterable[Any]) -> Ints:
        """The indexes of some labels on an axis, with -1 for one that is not there."""
        index = self.index(axis)
        return np.array([index.get(label, -1) for label in labels], np.int64)

    def dtype(self, name: str) -> np.dtype[Any]:
        """The type of an array's values."""
        return np.dtype(self.whole._chunks.array(name).dtype)

    @cached_property
    def has_checkpoints(self) -> bool:
        """Whether any backtest can be resumed from this store."""
        is_current = self.attrs["format_version"] == schema.FORMAT_VERSION
        return is_current and len((self.path / schema.STATE).names()) > 1

    def size(self, axis: str) -> int:
        """The length of an axis."""
        return len(self.coordinate(axis))

    @cached_property
    def ticks(self) -> Ints:
        """The time axis."""
        return to_ticks(self.coordinate("time"))

    @cached_property
    def times(self) -> NDArray[np.object_]:
        """The time axis, as users write it."""
        return np.array(format_times(self.ticks, self.attrs["time_kind"]), object)

    def _in_whole(self, axis: str, index: int) -> int:
        return int(index) if self._dataset is None else self.whole.index(axis)[self.coordinate(axis)[index]]

    def expert_place(self, name: str) -> int:
        """An expert's index in the whole store, and so in a batch."""
        return self.whole.index("expert")[name]

    def pool_name(self, index: int) -> str:
        """The name, without its space, of the pool at an index in the whole store."""
        return str(self.whole.coordinate("name")[index])

    def pool_label(self, index: int) -> str:
        """The label of the pool that another followed."""
        return str(self.whole.coordinate("pool")[index])

    # Pools and inputs, as the objects that made them

    def recipe(self, pool: int) -> Mapping[str, Any]:
        """A pool's `method`, `settings` and `options` and, if it chooses among others, their indexes as `sources`."""
        recipes: Mapping[str, Mapping[str, Any]] = self.attrs["pools"]
        return recipes.get(self.coordinate("pool")[pool]) or recipes[self.coordinate("name")[pool]]

    def _component(self, kind: str, name: str) -> Any:
        try:
            return getattr(self._components, kind).get(name) or _GETTERS[kind](name)
        except InputError:
            raise InputError(
                f'{self.path} was made with the {kind} "{name}", which is needed to compute this again. '
                f"Register it with backtest.register_{kind}, and ask from Python."
            ) from None

    def pool(self, index: int) -> Pool:
        """The pool at an index. Its own `index` is that in the whole store."""
        if self._dataset is not None:
            return self.whole.pool(self._in_whole("pool", index))
        if index not in self._pools:
            recipe, space = self.recipe(index), self.coordinate("space")[index]
            self._pools[index] = Pool(
                index=int(index),
                label=self.coordinate("pool")[index],
                name=self.coordinate("name")[index],
                method=self._component("method", recipe["method"]),
                settings=_with_infinities(recipe["settings"]),
                space=schema.space_from_json(self.attrs["spaces"][space]) if space else None,
                placebo=int(self.coordinate("placebo")[index]),
                sources=tuple(self.pool(source) for source in recipe.get("sources", ())),
                options=schema.options_from_json(recipe["options"]),
                combiner=self._component("combiner", recipe["options"]["combine"]),
            )
        return self._pools[index]

    def objective(self, metric: str | None = None, scale: str | None = None) -> Objective:
        """The study's metric and scale, or others in their place."""
        evaluation = self.attrs["evaluation"]
        chosen = self._component("metric", evaluation["metric"]) if metric is None else get_metric(metric)
        return Objective(chosen, scale or evaluation["scale"], evaluation["log_offset"])

    def target(self, index: int) -> Batch:
        """One target's inputs, on all its times and the whole store's experts."""
        return self.group(index).batch

    def group(self, target: int, share: bool | tuple[str, ...] = False) -> Group:
        """A target with those that share its history, ready for its pools."""
        return self.whole.group_of(self.whole.sharing(self._in_whole("target", target), share))

    def sharing(self, target: int, share: bool | tuple[str, ...]) -> Ints:
        """The targets of the whole store that share one's history."""
        if not share:
            return np.array([target])
        number = sharing_groups(self.size("target"), self.target_columns, share)
        return np.flatnonzero(number == number[target])

    def group_of(self, targets: Ints) -> Group:
        """Some targets of the whole store, given by ascending indexes."""
        return self._group(np.asarray(targets, np.int64).tobytes())

    def backtest(self, target: int, pool: int) -> Backtest:
        """One backtest, ready to be run again."""
        found = self.pool(pool)
        group = self.group(target, found.options.share)
        return Backtest(group, found, group.batch.targets.index(self.coordinate("target")[target]))

    @cached_property
    def target_columns(self) -> dict[str, NDArray[Any]]:
        """The targets' keys, by the names that the study gave them."""
        return {column: self.coordinate(name) for name, column in self.attrs["column_names"].items()}

    def _read_group(self, targets: bytes) -> Group:
        size = self.chunking.input_targets
        chosen = np.frombuffer(targets, np.int64)
        chunks = np.unique(chosen // size).tolist()
        parts = [self._inputs(chunk).take(chosen[chosen // size == chunk] % size) for chunk in chunks]
        batch, evaluation = Batch.concatenate(parts), self.attrs["evaluation"]
        tune = within(batch.times, batch.time_kind, evaluation["tune_from"], None, names=("tune_from", "end"))
        try:
            objective = self.objective()
        except InputError as error:  # a user's own metric, which reading inputs and stored forecasts does not need
            objective = Objective(Metric(evaluation["metric"], _raising(error)))
        return Group(batch, objective, tune, self.attrs["seed"])

    def _read_inputs(self, chunk: int) -> Batch:
        """One chunk of targets, as ragged rows."""
        size, length = self.chunking.input_targets, self.chunking.times
        span = range(chunk * size, min((chunk + 1) * size, self.size("target")))
        written = schema.written_times(self.attrs, span)
        targets, times = slice(span.start, span.stop), slice(written.start * length, written.stop * length)
        dense = {name: self.stored(name, targets, times) for name in schema.ROW_ARRAYS if name in self}
        has_row = dense["origin"] != NO_TIME
        cases = target, step = np.nonzero(has_row)
        columns = {schema.ROW_ARRAYS[name][0]: values[has_row] for name, values in dense.items()}
        cells = self.stored(schema.PRESENT, targets, times)
        row, expert = np.divmod(np.flatnonzero(cells[has_row]), cells.shape[2])
        time = self.ticks[times][step]
        if self.attrs["packed"]:
            time = self.stored(schema.STEP_TIME, targets, times)[cases]
            expert = self.coordinate(schema.MEMBER_EXPERT)[targets][target[row], expert]
        if "known" not in columns:
            columns |= _dated_by_order(self.ticks, time, columns)
        rows = Rows(target, time, **({"first_outcome": columns["outcome"]} | columns))
        given: dict[str, Any] = {
            field: self.stored(name, targets, times)[cells]
            for name, field in schema.ENTRY_ARRAYS.items()
            if name in self
        }
        entries = Entries(row, expert, **({"first_score": given["log_score"]} | given))
        resolution = np.full(len(span), np.nan)
        if schema.KIND in self:
            entries = replace(entries, distributions=self._read_distributions(span, written, times, cells))
            resolution = self.coordinate(schema.RESOLUTION)[targets]
        return Batch(
            time_kind=self.attrs["time_kind"],
            targets=tuple(self.coordinate("target")[targets]),
            experts=self.labels("expert"),
            variables=self.labels("variable"),
            benchmark=self.coordinate("benchmark"),
            resolution=resolution,
            rows=rows,
            entries=entries,
            revisions=self._read_revisions(span, rows),
            bounds=self.coordinate(schema.BOUNDS)[targets] if schema.BOUNDS in self else None,
            floor=self.attrs["floor"],
            target_columns={column: values[targets] for column, values in self.target_columns.items()},
            horizon_column=self.attrs["horizon_column"],
            categories=tuple(self.attrs["categories"]),
        )

    def _read_distributions(self, span: range, written: range, times: slice, cells: Bools) -> Distributions:
        kind, size = (self.stored(name, slice(span.start, span.stop), times) for name in (schema.KIND, schema.SIZE))
        start = self.coordinate(schema.START).reshape(-1, self.size("target") + 1)
        parts = []
        for number, chunk in enumerate(written):
            own = slice(None), slice(number * self.chunking.times, (number + 1) * self.chunking.times)
            first = int(start[chunk, span.start])
            values = self.stored(schema.VALUES, slice(first, first + int(size[own].sum())))
            parts.append(Distributions(kind[own], size[own], values))
        dense = parts[0] if len(parts) == 1 else Distributions.concatenate(parts, axis=1)
        return Distributions(dense.kind[cells], dense.size[cells], dense.values)  # the other cells have no numbers

    def _read_revisions(self, span: range, rows: Rows) -> Revisions:
        if schema.REVISED_AT not in self:
            return Revisions()
        own = slice(*np.searchsorted(self.coordinate(schema.REVISED_TARGET), [span.start, span.stop]))
        names = schema.REVISED_TARGET, schema.REVISED_TIME, schema.REVISED_AT, schema.REVISED_OUTCOME
        target, time, known, outcome = (self.coordinate(name)[own] for name in names)
        cases, revised = (
            n * len(self.ticks) + np.searchsorted(self.ticks, t)
            for n, t in ((rows.target, rows.time), (target - span.start, time))
        )
        return Revisions(np.searchsorted(cases, revised), known, outcome)

    # What a backtest found

    def _read_block(self, name: str, targets: int, pools: int) -> NDArray[Any]:
        sizes = self.chunking.targets, self.chunking.pools
        return self.stored(
            name, *(slice(at * size, (at + 1) * size) for at, size in zip((targets, pools), sizes, strict=True))
        )

    def choice(self, target: int, pool: int) -> Choice:
        """What a pool chose and forecast, on all of one target's own times and its members."""
        return self.whole.choices(np.array([self._in_whole("target", target)]), self._in_whole("pool", pool))

    def choices(self, targets: Ints, pool: int) -> Choice:
        """The same for the batch of some targets of the whole store.

        A row without a `forecast` is the mixture of its weights. Weights that the store lacks are computed again.
        """
        group = self.group_of(targets)
        choice = Placement(self, group.batch).choice(pool)
        if "weight" not in self:
            again = self.rerun(targets, self.pool(pool))
            self._require_same(group, self.pool(pool), again)
            choice = replace(choice, log_weights=again.log_weights, signed_weights=again.signed_weights)
        return group.scores.issued(linear, choice) if self.recipe(pool)["options"]["combine"] == "linear" else choice

    def _require_same(self, group: Group, pool: Pool, again: Choice) -> None:
        """Refuse weights that are not those behind the stored scores."""
        name, sign = (schema.LOSS, 1) if schema.LOSS in self else ("score", -1)
        stored = sign * Placement(self, group.batch).read(name, np.array([pool.index]))[0]
        if not np.allclose(group.scores.loss(pool.combiner, again), stored, rtol=1e-5, equal_nan=True):
            raise InputError(
                f"{self.path} holds no weights, and {pool.label} has changed since the store was made, so they cannot "
                "be computed again. Its scores still stand. Run the study again for weights and forecasts."
            )

    def rerun(self, targets: Ints, pool: Pool, *, explains: bool = False) -> Choice:
        """Compute a pool again for some targets of the whole store. A large shared history is read piece by piece."""
        batch = self.group_of(targets).batch
        number = sharing_groups(self.size("target"), self.target_columns, pool.options.share)
        parts = []
        for own in members_of(number[targets]) if pool.options.share else [np.arange(len(targets))]:
            wanted = targets[own]
            needed = np.flatnonzero(np.isin(number, number[wanted]))
            passes = None
            if pool.in_passes:
                passes = Passes(self._totals_of(needed, pool), whole=False)
                needed = needed[np.isin(self.series[needed], self.series[wanted])]
            group = self.group_of(needed)
            choice = group.choose(pool, passes=passes, explains=explains)[
                group.batch.rows_of(needed.searchsorted(wanted))
            ]
            parts.append((batch.rows_of(own), with_experts(choice, group.batch.members, batch.members)))
        return Choice.assemble(parts)

    @cached_property
    def series(self) -> Ints:
        """A number for each target, the same for those that differ only in their horizon."""
        return series_of(self.size("target"), self.target_columns, self.attrs["horizon_column"])

    @cached_property
    def series_names(self) -> NDArray[np.object_]:
        """Each target's label without its horizon."""
        return series_names(self.labels("target"), self.target_columns, self.attrs["horizon_column"])

    def intervals(self, targets: Ints, pool: int) -> Intervals:
        """Those around a pool's points, for the batch of some targets of the whole store."""
        from backtest.pools.intervals import Calibration

        def read(own: Ints) -> tuple[Batch, Distributions | None]:
            return self.group_of(own).batch, self.choices(own, pool).forecast

        if pool not in self._calibrations:
            size = self.most_times * self.size("expert") / 3  # it holds fewer numbers than a pool does
            failed = self.positions("target", self.attrs["failed"])
            self._calibrations[pool] = Calibration(
                read, self.series, np.full(len(self.series), size), failed[failed >= 0]
            )
        return self._calibrations[pool].of(targets)

    @cached_property
    def _calibrations(self) -> "dict[int, Calibration]":
        return {}

    def _totals_of(self, targets: Ints, pool: Pool) -> list[Terms]:
        key = pool.index, int(targets[0])
        if key not in self._totals:
            sizes = np.full(len(self.series), Outline.of(self.group_of(targets[:1]).batch).sizes(pool)[0])
            cut = pieces_of_series(targets, self.series, sizes)
            ((self._totals[key], _),) = run_passes([[partial(self._run_piece, own, pool) for own in cut]])
        return self._totals[key]

    def _run_piece(self, targets: Ints, pool: Pool, passes: Passes) -> None:
        self.group_of(targets).choose(pool, passes=passes)

    def weights(self, target: int, pool: int) -> Floats:
        """One backtest's weights (time, expert), computed again for a store that holds none."""
        if "weight" in self:
            return self.read("weight", int(target), int(pool))
        batch, experts = self.target(target), [self.expert_place(name) for name in self.coordinate("expert")]
        own = move_experts(self.choice(target, pool).weights, batch.members, np.array(experts), 0.0)
        return self._on_times(own, batch.times)

    def _on_times(self, values: Floats, ticks: Ints) -> Floats:
        _, times, rows = np.intersect1d(self.ticks, ticks, assume_unique=True, return_indices=True)
        spread = np.full((len(self.ticks), *values.shape[1:]), np.nan)
        spread[times] = values[rows]
        return spread


def move_experts(values: NDArray[Any], old: Ints, new: Ints, gap: Any) -> NDArray[Any]:
    """Values (..., old experts) on other experts. An added one gets `gap`, or NaN where all the others have NaN."""
    moved = np.full((*values.shape[:-1], len(new)), gap, values.dtype)
    if values.dtype.kind == "f":
        moved[np.isnan(values).all(axis=-1)] = np.nan
    _, source, column = np.intersect1d(old, new, return_indices=True)
    moved[..., column] = values[..., source]
    return moved


def _dated_by_order(axis: Ints, time: Ints, columns: Mapping[str, NDArray[Any]]) -> dict[str, Ints]:
    """Format 1 kept the order of each target's outcomes and no dates. These dates give the same histories."""
    order, after_all = columns["known_order"], int(axis[-1]) + 1
    return {
        "known": np.where(order >= 0, after_all + order + 1, NEVER),
        "made": after_all + columns["n_history"],
        "period": np.searchsorted(axis, time),
        "origin_period": np.searchsorted(axis, columns["origin"], side="right") - 1,
    }


def _raising(error: Exception) -> Any:
    def fail(*arguments: object) -> None:
        raise error

    return fail


def _with_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value
