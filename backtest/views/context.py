"""The store, target, period, baseline and metric that a figure draws, and the costly results that figures share."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import cycle
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from backtest.analysis.grids import grids_of
from backtest.analysis.in_use import pools_in_use
from backtest.analysis.ranking import Leaderboard, standings
from backtest.analysis.robustness import SECONDS, Robustness, robustness
from backtest.analysis.selection import Names, Selection, metrics_of, select, shown_metrics_of
from backtest.analysis.totals import NothingScoredError
from backtest.core.arrays import Ints
from backtest.core.times import NO_TIME, TimeKind, format_times, to_ticks
from backtest.distributions import Kind
from backtest.errors import InputError, suggest
from backtest.pools.backtests import FOLLOWED
from backtest.pools.problem import FITTED_NAME
from backtest.store import history, schema
from backtest.store.paths import StorePath
from backtest.store.results import Results, ResultsLike
from backtest.views.style import (
    EXPERT_COLOURS,
    LOOKAHEAD,
    LineStyle,
    distinct_styles,
    natural_order,
    pool_colours,
    short,
)

MAX_LINES = 6  # leading pools in a figure that is not told which to show

_NAMELESS = ("", "study", "results", "nightly")  # what most stores are called

T = TypeVar("T")


class Catalog:
    """The names and colours of what one store holds, and a cache of the tables computed from it."""

    def __init__(self, source: ResultsLike) -> None:
        results = Results.of(source)
        self.results = results
        self.attrs = results.attrs
        self.targets: list[str] = results.coordinate("target").tolist()
        self.experts: list[str] = results.coordinate("expert").tolist()
        self.failed: dict[str, str] = self.attrs["failed"]
        self.finished = sorted((name for name in self.targets if name not in self.failed), key=natural_order)
        labels = results.coordinate("pool")
        real = np.flatnonzero(results.coordinate("placebo") == 0)
        self.index: dict[str, int] = dict(zip(labels[real], real.tolist(), strict=True))  # on the pool axis
        self.pools = list(self.index)
        self.family: dict[str, str] = dict(zip(labels, results.coordinate("name"), strict=True))  # without the space
        self.lookahead = set(labels[results.coordinate("lookahead")])
        self.local = [pool for pool, index in self.index.items() if results.coordinate("space")[index]]
        benchmark = results.coordinate("benchmark")
        self.benchmarks = set(results.coordinate("expert")[benchmark])
        by_kind = results.coordinate("expert")[np.argsort(benchmark, kind="stable")]
        self.expert_colours: dict[str, str] = dict(zip([*by_kind, FITTED_NAME], cycle(EXPERT_COLOURS)))
        self.colours = self.expert_colours | pool_colours(self.pools)
        # Leaderboards over all targets have their own cache, so that browsing single targets never evicts them.
        self.overall = lru_cache(4)(_leaderboard)
        self.single = lru_cache(16)(_leaderboard)
        self.cached = lru_cache(16)(lambda function, *arguments, **options: function(*arguments, **options))

    def label(self, name: str) -> str:
        """A pool's name wherever it is shown."""
        return name + LOOKAHEAD if name in self.lookahead else name

    def tag(self, name: str) -> str:
        """What stands beside a name in a table. An ordinary pool has nothing."""
        if name in self.index or name not in self.expert_colours:
            return "look-ahead" if name in self.lookahead else ""
        return "benchmark" if name in self.benchmarks else "expert"

    def variable_label(self, name: str) -> str:
        """A pooling variable's name, marked if only look-ahead spaces have it."""
        flags = {space["lookahead"] for space in self.attrs["spaces"].values() if name in space["variables"]}
        return short(name + LOOKAHEAD if flags == {True} else name, 40)

    def checked(self, name: str) -> str:
        """The name of a pool, a benchmark or an expert."""
        if name not in self.colours:
            raise InputError(f'There is no pool or expert "{name}". {suggest(str(name), self.pools + self.experts)}')
        return name

    def styles(self, names: Iterable[str]) -> dict[str, LineStyle]:
        """A different style for each of one figure's pools and experts."""
        return distinct_styles({name: self.colours.get(name) for name in names})

    def averages(self, pool: str) -> bool:
        """Whether a pool averages its cells, so that the cell stored for it is only the leading one."""
        return pool in self.index and self.results.recipe(self.index[pool])["settings"].get("select") == "average"

    @cached_property
    def series_of(self) -> dict[str, str]:
        """Each finished target's series. It stands alone if another horizon of its series failed."""
        series = dict(zip(self.targets, self.results.series_names.tolist(), strict=True))
        broken = {series.get(target) for target in self.failed}
        return {target: target if series[target] in broken else series[target] for target in self.finished}

    @cached_property
    def series(self) -> dict[str, list[str]]:
        """The targets of each series, by horizon."""
        series: dict[str, list[str]] = {}
        for target, name in self.series_of.items():
            series.setdefault(name, []).append(target)
        return series

    @cached_property
    def grids(self) -> dict[str, list[str]]:
        """The pools that choose among several cells, each with the parameters that have several values."""
        grids: dict[str, list[str]] = {}
        for pool, index in self.index.items():
            for name, values in grids_of(self.results, index).items():
                if len(values) > 1:
                    grids.setdefault(pool, []).append(name)
        return grids

    @cached_property
    def with_placebos(self) -> list[str]:
        """The pools that have placebos."""
        name, space, shift = map(self.results.coordinate, ("name", "space", "placebo"))
        tested = set(zip(name[shift > 0], space[shift > 0], strict=True))
        return [pool for pool, index in self.index.items() if (name[index], space[index]) in tested]

    @cached_property
    def in_use(self) -> str:
        """The pool that `backtest forecast` would issue."""
        return pools_in_use(self.results)[0]

    @cached_property
    def metrics(self) -> tuple[str, ...]:
        """The metrics that the forecasts can give."""
        return metrics_of(self.results)

    @cached_property
    def shown_metrics(self) -> tuple[str, ...]:
        """The metrics that a leaderboard can add as columns."""
        return shown_metrics_of(self.results)

    @cached_property
    def parameters(self) -> list[str]:
        """What pools chose at each time, and the count of their neighbours."""
        return [*(name for name in self.attrs["parameters"] if name != FOLLOWED), "neighbours"]

    @cached_property
    def snapshot(self) -> tuple[str, str] | None:
        """The nightly folder and the name of the snapshot that holds the store, if one does."""
        found = re.fullmatch(rf"(.+)/{history.SNAPSHOTS}/([^/]+)/{history.STORE}", self.results.location)
        return (found[1], found[2]) if found and history.is_name(found[2]) else None

    @cached_property
    def title(self) -> str:
        """The study's title, or the name of its store or nightly folder, or else that of the folder around it."""
        path = PurePath(self.snapshot[0] if self.snapshot else self.results.location)
        names = (path.name.removesuffix(".zarr"), *(folder.name for folder in path.parents))
        folder = next((name for name in names if name not in _NAMELESS), names[0])
        return str(json.loads(self.attrs["study"]).get("title") or "").strip() or folder

    @cached_property
    def changes(self) -> dict[str, Any]:
        """What the snapshot's `changes.json` holds."""
        if self.snapshot is None:
            return {}
        return read_json(StorePath.of(self.snapshot[0]) / history.SNAPSHOTS / self.snapshot[1] / "changes.json")

    def status(self) -> dict[str, Any]:
        """How the folder's last night went, if this is its latest snapshot. Each night writes it anew."""
        if self.snapshot is None:
            return {}
        folder = StorePath.of(self.snapshot[0])
        name = self.snapshot[1]
        status = read_json(folder / "status.json")
        return status if status.get("snapshot") in (name, None) and history.latest_name(folder) == name else {}

    @cached_property
    def ranking(self) -> list[str]:
        """The pools, best first, over all targets and the study's own period."""
        return ViewContext(self).ranking() if self.finished else self.pools


@dataclass(frozen=True)
class ViewContext:
    """The part of a store that a figure draws. None stands for all targets, or for the study's own setting."""

    catalog: Catalog
    target: str | None = None  # or a series, which stands for all its horizons
    baseline: str | None = None
    start: Any = None
    end: Any = None
    metric: str | None = None
    scale: str | None = None
    show: tuple[str, ...] = ()  # the metrics that its leaderboard adds
    seconds: float = field(default=SECONDS, compare=False)  # that the reruns of one figure may take

    def __post_init__(self) -> None:
        catalog = self.catalog
        if self.target in catalog.failed:
            raise InputError(f'The target "{self.target}" failed, so it has no results: {catalog.failed[self.target]}')
        if self.target is None and len(catalog.finished) == len(catalog.targets) == 1:
            object.__setattr__(self, "target", catalog.targets[0])
        if self.target is not None and self.target not in catalog.series_of and self.target not in catalog.series:
            hint = suggest(str(self.target), catalog.series | catalog.series_of)
            raise InputError(f'There is no target "{self.target}". {hint}')

    @property
    def results(self) -> Results:
        """The store."""
        return self.catalog.results

    def at(self, target: str | None) -> "ViewContext":
        """The same choices for another target."""
        return replace(self, target=target)

    @property
    def targets(self) -> list[str]:
        """The finished targets that it covers."""
        if self.target is None:
            return self.catalog.finished
        return [self.target] if self.target in self.catalog.series_of else self.catalog.series[self.target]

    @property
    def one_target(self) -> str:
        """The target of a figure that cannot sum over several."""
        if self.target is None or len(self.targets) > 1:
            raise InputError(f"This figure shows one target. Name it with target=. {suggest('', self.targets)}")
        return self.targets[0]

    @cached_property
    def has_quantiles(self) -> bool:
        """Whether its forecasts are of numbers, and are more than scores."""
        if schema.KIND not in self.results:
            return False
        kinds, _ = self.results.kinds(self.selection.targets)
        return Kind.CATEGORIES not in kinds

    @property
    def index(self) -> int:
        """The index of `one_target` in the store."""
        return self.results.index("target")[self.one_target]

    @property
    def about(self) -> str:
        """What a title calls the target."""
        return self.target or f"{'' if self.catalog.failed else 'all '}{len(self.catalog.finished):,} targets"

    @property
    def against(self) -> str:
        """The name of the baseline."""
        return self.selection.against

    @property
    def measure(self) -> str:
        """What an axis calls the metric."""
        return self.selection.label

    @property
    def arguments(self) -> dict[str, Any]:
        """These choices, as the functions of `analysis` take them."""
        return {name: getattr(self, name) for name in ("target", "baseline", "start", "end", "metric", "scale")}

    @cached_property
    def selection(self) -> Selection:
        """The targets, rows, times and metric, checked."""
        return select(self.results, show=self.show, **self.arguments)

    def computed(self, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
        """What a function of `analysis` gives for these choices. The latest few results are kept."""
        found: T = self.catalog.cached(function, self.results, *arguments, **self.arguments, **options)
        return found

    def leaderboard(self, names: Iterable[str] = ()) -> Leaderboard:
        """The leaderboard with its intervals and totals. It lists the pooled experts if `names` holds one."""
        catalog = self.catalog
        experts = any(name not in catalog.index and name not in catalog.benchmarks for name in names)
        return (catalog.overall if self.target is None else catalog.single)(self, experts)

    def standings(self, names: Sequence[str] = ()) -> pd.DataFrame:
        """The leaderboard's rows, best first: all of them, or those named."""
        rows = self.leaderboard(names).frame
        return rows[rows["pool"].isin(names)].drop_duplicates("pool") if names else rows

    @property
    def robustness(self) -> Robustness:
        """What the gains rest on."""
        return self.computed(robustness, seconds=self.seconds, variants=False)

    def ranking(self) -> list[str]:
        """The pools, best first. Those with look-ahead come after all the others."""
        try:
            rows = self.leaderboard().frame
            pools = list(rows["pool"][~is_expert(rows)])
        except NothingScoredError:
            pools = self.catalog.pools
        return sorted(pools, key=self.catalog.lookahead.__contains__)

    def pools(self, names: Names, limit: int = MAX_LINES) -> list[str]:
        """The pools or experts asked for, or else the leading pools and their two usual rivals."""
        catalog = self.catalog
        rivals = ("equal", "global_opt")
        if listed(names):
            return self.named(names)
        if len(catalog.pools) <= limit + len(rivals):
            return catalog.pools
        shown = {*[pool for pool in self.ranking() if pool not in rivals][:limit], *rivals}
        return [pool for pool in catalog.pools if pool in shown]

    def named(self, names: Names) -> list[str]:
        """The pools or experts asked for, if any are."""
        return list(dict.fromkeys(map(self.catalog.checked, listed(names))))

    def called(self, name: str) -> str:
        """What a title calls a pool."""
        return short(self.catalog.label(name), 44)

    @property
    def rival(self) -> str:
        """What a title calls the baseline."""
        return self.called(self.against)

    def pool(self, name: str | None, among: Sequence[str] = ()) -> str:
        """The pool or expert asked for, or else the leading pool, of `among` if that is given."""
        return leader(self.ranking(), among or self.catalog.pools) if name is None else self.catalog.checked(name)

    @cached_property
    def times(self) -> pd.DataFrame:
        """The period's times at which the target has a forecast, `on_axis`, with their `index` in the store."""
        period = self.selection.period
        index = np.arange(period.start, period.stop)
        if len(self.targets) == 1:
            index = index[to_ticks(self.read("origin"))[period] != NO_TIME]
        if not index.size:
            first, last = self.results.times[[period.start, period.stop - 1]]
            raise InputError(f"{self.target} has no forecast from {first} to {last}. Choose another period.")
        return self.on_axis(self.results.ticks[index]).assign(index=index)

    def on_axis(self, ticks: Ints) -> pd.DataFrame:
        """Some times as an axis takes them, in the column `time`. The index spells them."""
        time = ticks.astype(float) if self.time_kind == "integer" else (1000 * ticks).astype("datetime64[ms]")
        return pd.DataFrame({"time": time}, pd.Index(format_times(ticks, self.time_kind), object, name="when"))

    @property
    def time_kind(self) -> TimeKind:
        """Whether times are integers, quarters, dates and so on."""
        kind: TimeKind = self.catalog.attrs["time_kind"]
        return kind

    def read(self, variable: str, pool: str | None = None) -> Any:
        """The target's values of a variable, or those of one of its pools, at all the store's times."""
        if pool is None:
            return self.results.read(variable, self.index)
        return self.results.read(variable, self.index, self.catalog.index[pool])


def listed(names: Names) -> list[str]:
    """One name, several or none, as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def read_json(path: StorePath) -> dict[str, Any]:
    """The object in a file beside a store. The results can be shown without a file that is missing or damaged."""
    try:
        return dict(json.loads(path.read() or b""))
    except (ValueError, TypeError):
        return {}


def leader(ranking: Sequence[str], among: Sequence[str]) -> str:
    """The best ranked of some pools. The equal pool is the last resort."""
    allowed = set(among) - {"equal"}
    return next((name for name in ranking if name in allowed), among[0])


def row_numbers(selection: Selection, names: Sequence[str]) -> Ints:
    """Where some names are among a selection's rows. A pool goes before an expert of the same name."""
    index = {name: row for row, name in reversed(list(enumerate(selection.rows["pool"])))}
    return np.array([index[name] for name in names], np.int64)


def is_expert(rows: pd.DataFrame) -> pd.Series:
    """Which rows of a leaderboard are not pools."""
    return rows["method"].isin(["expert", "benchmark"])


def _leaderboard(view: ViewContext, experts: bool) -> Leaderboard:
    by = "target" if len(view.targets) == 1 else "all"
    selection = select(view.results, experts=experts, show=view.show, **view.arguments)
    return standings(selection, by, stats=True, confidence_set=False)
