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
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch, members_of, series_names, series_of, sharing_groups
from backtest.core.times import format_times, to_ticks, within
from backtest.distributions import Distributions, Kind
from backtest.errors import InputError
from backtest.metrics import Metric, Objective, get_metric
from backtest.pools import Choice, Method, get_method
from backtest.pools.backtests import Backtest, Group, Pool, pieces_of_series, with_experts
from backtest.pools.passes import Passes, Terms, run_passes
from backtest.store import history, schema
from backtest.store.chunks import Chunks, DamagedStoreError, Index, is_damaged_store, read_attributes
from backtest.store.inputs import read_inputs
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
        latest = history.latest_name(place)
        if latest:
            place = place / history.SNAPSHOTS / latest / history.STORE
        elif read_attributes(place / history.STORE) is not None:
            place = place / history.STORE
    workspace = Workspace(place)
    readable = workspace.readable()
    attributes = read_attributes(readable)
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
    """A store. Targets, pools, times and experts are given by their indexes.

    Two subclasses stand in for one: a Dataset, which may be a selection, and results that were computed in memory.
    """

    _components = Components()

    def __init__(
        self, path: str | PathLike[str] | StorePath, components: Components | None = None, *, finished: bool = True
    ) -> None:
        self.path = locate(path) if finished else StorePath.of(path)
        attributes = read_attributes(self.path)
        if attributes is None or "arrays" not in attributes:
            raise DamagedStoreError(self.path, ROOT, "is missing or unreadable")
        self._chunks = Chunks(self.path, attributes)
        self._components = components or self._components
        self._inputs = lru_cache(1)(partial(read_inputs, self))
        self.block = lru_cache(16)(self._read_block)
        self._start(schema.upgraded(attributes))

    def _start(self, attributes: dict[str, Any]) -> None:
        self.attrs = attributes
        self.chunking = Chunking(**attributes["chunking"])
        self._coordinates: dict[str, NDArray[Any]] = {}
        self._indexes: dict[str, dict[Any, int]] = {}
        self._pools: dict[int, Pool] = {}
        self._group = lru_cache(1)(lambda targets: self._read_group(np.frombuffer(targets, np.int64)))
        self._totals: dict[tuple[int, int], list[Terms]] = {}  # of each pool's passes over a history
        self._calibrations: dict[int, Calibration] = {}

    @staticmethod
    def of(source: ResultsLike) -> "Results":
        """The results of a path, a Dataset or a fitted pool. Those that are open already keep what they have read."""
        if hasattr(source, "as_results"):
            source = source.as_results()
        if isinstance(source, Results):
            return source
        if isinstance(source, str | PathLike | StorePath):
            return Results(source)
        from backtest.store.dataset import FromDataset  # xarray is slow to import

        return FromDataset(source)

    @property
    def location(self) -> str:
        """The store's absolute path or address."""
        return self.path.location

    @property
    def whole(self) -> "Results":
        """The store itself, of which a Dataset may be a selection."""
        return self

    def in_whole(self, axis: str, indexes: Any) -> Any:
        """Where one index on an axis, or an array of them, stands in the whole store."""
        return indexes

    def __contains__(self, name: str) -> bool:
        return name in self.attrs["arrays"]

    # Arrays and coordinates

    def stored(self, name: str, *region: Index) -> NDArray[Any]:
        """Part of an array as it lies on disk, by its leading axes. Each axis is indexed on its own."""
        return self._chunks.read(name, *region)

    def read(self, name: str, target: int, pool: int | None = None) -> NDArray[Any]:
        """One target's or one backtest's values at each of the results' times, however the store is packed."""
        window = self.window(np.array([target]), slice(None))
        if pool is not None:
            return window.on_times(window.of_pools(name, np.array([pool]))[0], np.nan)
        if name == schema.PRESENT:
            return window.on_times(window.of_experts(name).T == 1, False)
        values = window.of_rows(name)
        return window.on_times(values, schema.gap_of(name, values.dtype))

    def weights(self, target: int, pool: int) -> Floats:
        """One backtest's weights (time, expert), computed again for a store that holds none."""
        window = self.window(np.array([target]), slice(None))
        if "weight" in self:
            weights = window.of_experts("weight", pool)
        else:
            weights = window.spread(window.choice(pool).weights[window.rows].T, window.group.batch.members)
        return window.on_times(np.nan_to_num(weights.T), np.nan)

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
        indexes = np.sort(self.in_whole("target", targets))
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

    def cell(self, target: Ints, ticks: Ints) -> Ints:
        """A number for each pair of a target and one of the results' times, which sorts as the pairs do."""
        return target * len(self.ticks) + np.searchsorted(self.ticks, ticks)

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
        if index not in self._pools:
            recipe = self.recipe(index)
            space = self.coordinate("space")[index]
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
        whole = self.whole
        index = self.in_whole("target", target)
        if not share:
            return whole.group_of(np.array([index]))
        number = sharing_groups(whole.size("target"), whole.target_columns, share)
        return whole.group_of(np.flatnonzero(number == number[index]))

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

    def _read_group(self, targets: Ints) -> Group:
        chunk, place = np.divmod(targets, self.chunking.input_targets)
        batch = Batch.concatenate([self._inputs(int(chunk[own[0]])).take(place[own]) for own in members_of(chunk)])
        evaluation = self.attrs["evaluation"]
        tune = within(batch.times, batch.time_kind, evaluation["tune_from"], None, names=("tune_from", "end"))
        try:
            objective = self.objective()
        except InputError as error:  # a user's own metric, which reading inputs and stored forecasts does not need
            objective = Objective(Metric(evaluation["metric"], _raising(error)))
        return Group(batch, objective, tune, self.attrs["seed"])

    # What a backtest found

    def _read_block(self, name: str, targets: int, pools: int) -> NDArray[Any]:
        height = self.chunking.targets
        width = self.chunking.pools
        return self.stored(
            name, slice(targets * height, (targets + 1) * height), slice(pools * width, (pools + 1) * width)
        )

    def choices(self, targets: Ints, pool: int) -> Choice:
        """What a pool chose and forecast for the batch of some targets of the whole store.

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
            # It holds fewer numbers than a pool does.
            sizes = np.full(len(self.series), self.most_times * self.size("expert") / 3)
            failed = self.positions("target", self.attrs["failed"])
            self._calibrations[pool] = Calibration(read, self.series, sizes, failed[failed >= 0])
        return self._calibrations[pool].of(targets)

    def _totals_of(self, targets: Ints, pool: Pool) -> list[Terms]:
        key = pool.index, int(targets[0])
        if key not in self._totals:
            sizes = np.full(len(self.series), Outline.of(self.group_of(targets[:1]).batch).sizes(pool)[0])
            cut = pieces_of_series(targets, self.series, sizes)
            ((self._totals[key], _),) = run_passes([[partial(self._run_piece, own, pool) for own in cut]])
        return self._totals[key]

    def _run_piece(self, targets: Ints, pool: Pool, passes: Passes) -> None:
        self.group_of(targets).choose(pool, passes=passes)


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
