"""Results that were computed in memory. The analysis reads them as it reads a store, and needs no Zarr for it."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats, Ints
from backtest.distributions import Kind
from backtest.errors import InputError
from backtest.metrics import Objective, get_metric
from backtest.pools import Choice, get_method
from backtest.pools.backtests import Group, Pool
from backtest.pools.scoring import has_spread
from backtest.store import schema
from backtest.store.layout import parameters_of
from backtest.store.paths import StorePath
from backtest.store.results import Results
from backtest.store.window import Window

_NO_STORE = "This needs a store, which a fitted pool lacks. Make one with backtest.run(backtest.Study(...))."
_EVALUATION = {"start": None, "end": None, "baseline": "equal", "exclude": ()}

Chosen = Callable[[Ints, Group], Choice]  # gives a pool's choice for some targets, given their group


class InMemory(Results):
    """Some pools' choices for one group. The equal pool is added if it is not among them.

    `evaluation` may hold `start`, `end`, `baseline` and `exclude`. The metric and the scale are the group's. `study`
    holds the tables of its study file.
    """

    def __init__(
        self,
        group: Group,
        pools: Sequence[tuple[Pool, Chosen]],
        evaluation: Mapping[str, Any] | None = None,
        study: Mapping[str, Any] | None = None,
    ) -> None:
        batch = group.batch
        equal = Pool(0, "equal", "equal", get_method("equal"), {})
        added = [] if any(pool.label == "equal" for pool, _ in pools) else [(equal, lambda _, own: own.choose(equal))]
        self._chosen: list[tuple[Pool, Chosen]] = [*added, *pools]
        self._all = group
        columns = schema.column_names(batch.target_columns)
        objective = group.objective
        own = {"metric": objective.metric.name, "scale": objective.scale, "log_offset": objective.log_offset}
        attributes = {
            "evaluation": _EVALUATION | dict(evaluation or {}) | own,
            "time_kind": batch.time_kind,
            "target_columns": list(columns),
            "column_names": columns,
            "horizon_column": batch.horizon_column,
            "conditions": dict(batch.conditions),
            "parameters": parameters_of(pool for pool, _ in pools),
            "in_use": pools[0][0].label if pools else "equal",
            "spaces": {pool.space.name: asdict(pool.space) for pool, _ in pools if pool.space},
            "hub": batch.hub,
            "categories": list(batch.categories),
            "study": json.dumps(study or {}),
            "failed": {},
            "packed": False,
            "chunking": asdict(schema.Chunking(1, 1, 1, len(batch.rows))),
        }
        self._start(attributes)
        self._coordinates = {name: batch.target_columns[column] for name, column in columns.items()} | {
            "target": np.array(batch.targets, object),
            "expert": np.array(batch.experts, object),
            "variable": np.array(batch.variables, object),
            "benchmark": batch.benchmark,
            "time": np.unique(batch.times),
            **schema.pool_coordinates([pool for pool, _ in self._chosen]),
        }

    def _read_group(self, targets: Ints) -> Group:
        return self._all.take(targets)

    @cached_property
    def _variables(self) -> set[str]:
        given = self._all.batch.entries.distributions
        names = ["score", *(schema.MEASURES if has_spread(given) else ())]
        rows = [name for name, field in schema.ROW_ARRAYS.items() if field in self._all.batch.rows.columns()]
        kept = ["neighbours", *self.attrs["parameters"], *rows, *([] if given is None else [schema.KIND])]
        return {*names, *(f"expert_{name}" for name in names), *kept}

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    @cached_property
    def most_times(self) -> int:
        return int(np.diff(self._all.batch.row_edges).max())

    def stored(self, name: str, *region: Any) -> NDArray[Any]:
        raise InputError(_NO_STORE)

    @cached_property
    def path(self) -> StorePath:  # type: ignore[override]
        raise InputError(_NO_STORE)

    def window(self, targets: Ints, period: slice) -> Window:
        return _Window(self, targets, period)

    def kinds(self, targets: Ints) -> tuple[set[int], bool]:
        batch = self._all.batch
        entries = batch.entries
        if entries.distributions is None:
            return {Kind.NONE}, True
        kind = entries.distributions.kind
        scored = ~np.isnan(entries.log_score)
        wanted = np.isin(batch.rows.target, targets)[entries.row] & ~batch.benchmark[entries.expert]
        kinds = np.flatnonzero(np.bincount(kind[wanted & (scored | entries.distributions.given)]))
        return set(kinds.tolist()), not (wanted & (kind == Kind.POINT) & ~scored).any()

    def recipe(self, pool: int) -> Mapping[str, Any]:
        return schema.recipe_of(self.pool(pool))

    def pool(self, index: int) -> Pool:
        return self._chosen[index][0]

    def pool_label(self, index: int) -> str:
        return next(source.label for pool, _ in self._chosen for source in pool.sources if source.index == index)

    def objective(self, metric: str | None = None, scale: str | None = None) -> Objective:
        own = self._all.objective
        return Objective(own.metric if metric is None else get_metric(metric), scale or own.scale, own.log_offset)

    def choices(self, targets: Ints, pool: int) -> Choice:
        own, chosen = self._chosen[pool]
        group = self.group_of(targets)
        return group.scores.issued(own.combiner, chosen(targets, group))


class _Window(Window):
    """Computes what a store would hold."""

    @cached_property
    def index(self) -> tuple[Ints, Ints, Ints]:
        rows = self.group.batch.rows
        time = np.searchsorted(self.results.ticks, rows.time)
        first, stop, _ = self.period.indices(len(self.results.ticks))
        inside = np.flatnonzero((time >= first) & (time < stop))
        return rows.target[inside], time[inside] - first, inside

    @cached_property
    def rows(self) -> Ints:
        return self.index[2]

    def of_rows(self, variable: str, *pool: int) -> NDArray[Any]:
        field = "conditions" if variable == schema.CONDITIONS else schema.ROW_ARRAYS[variable]
        return np.asarray(getattr(self.group.batch.rows, field)[self.rows])

    def of_pools(self, variable: str, pools: Ints) -> Floats:
        values = np.full((len(pools), len(self.rows)), np.nan)
        for row, pool in enumerate(pools.tolist()):
            found = self._of_pool(variable, pool)
            values[row] = np.nan if found is None else found[self.rows]
        return values

    def _of_pool(self, variable: str, pool: int) -> Floats | None:
        choice = self.choice(pool)
        if variable == "score":
            return self.group.scores.log_score(choice)
        if variable not in schema.MEASURES:
            return choice.neighbours if variable == "neighbours" else choice.chosen.get(variable)
        if pool not in self._measures:
            self._measures[pool] = self.group.scores.of_pool(choice)
        return self._measures[pool][variable]

    @cached_property
    def _measures(self) -> dict[int, dict[str, Floats]]:
        return {}

    def of_experts(self, variable: str, *pool: int) -> Floats:
        batch = self.group.batch
        if variable == schema.PRESENT:
            values: NDArray[Any] = batch.presence(batch.listed)
        elif variable == "expert_score":
            values = batch.spread(batch.entries.log_score, batch.listed)
        else:
            values = self._of_experts[variable.removeprefix("expert_")]
        return self.spread(values[self.rows].T, batch.listed)

    @cached_property
    def _of_experts(self) -> dict[str, Floats]:
        return self.group.scores.of_experts()
