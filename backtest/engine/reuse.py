"""Tells by their fingerprints which backtests of an earlier store still stand, and which of the others' scores."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from backtest.combine import Combiner
from backtest.core.arrays import Bools, Floats, Hashes, Ints
from backtest.core.batch import Batch
from backtest.core.code_hash import fingerprint, wrap_errors
from backtest.core.digests import digest, mixed, source_digest, summed, text_hashes
from backtest.distributions import Distributions
from backtest.metrics import Metric, Objective
from backtest.pools import Choice, Method
from backtest.pools.backtests import Pool
from backtest.store import schema
from backtest.store.chunks import DamagedStoreError
from backtest.store.placement import Placement
from backtest.store.results import Results

# All that turns a batch into results. What the readers do shows in the batch itself.
_SOURCES = (*(f"{package}/**/*.py" for package in ("combine", "distributions", "metrics", "pools")), "core/*.py")


class CodeHash(NamedTuple):
    """What the results of a method, metric or combiner depend on, beside inputs and settings."""

    digest: bytes
    modules: tuple[ModuleType, ...]  # the user's own


def code_hash(component: Method | Metric | Combiner, folder: Path) -> CodeHash:
    """Our own code, a component's version and, since users forget to raise it, the code of one that is not ours."""
    parts: tuple[Any, ...]
    if isinstance(component, Method):
        parts = (component.function, component.search, component.cost, component.check)
    else:
        parts = (component.loss if isinstance(component, Metric) else component.function,)
    code = None
    modules = list[ModuleType]()
    if parts[0] is not None and not (getattr(parts[0], "__module__", None) or "").startswith("backtest."):
        with wrap_errors(f'The {type(component).__name__.lower()} "{component.name}"'):
            code, modules = fingerprint(parts, folder)
    return CodeHash(digest(source_digest(*_SOURCES), component.name, component.version, code), tuple(modules))


def recipe_key(pool: Pool) -> str:
    """The same for pools that differ only in their space."""
    return pool.label if pool.sources else pool.name


def recipe_digest(pool: Pool, objective: Objective, hashes: Mapping[tuple[type, str], CodeHash]) -> bytes:
    """What a pool's method, settings and objective add to its fingerprints."""
    code = (Method, pool.method.name), (Metric, objective.metric.name), (Combiner, pool.combiner.name)
    settings = json.dumps(pool.settings, sort_keys=True), asdict(pool.options)
    return digest(*(hashes[key].digest for key in code), *settings, objective.scale == "log" and objective.log_offset)


def row_hashes(batch: Batch, tune: Bools) -> Hashes:
    """(R,) a hash of all that a row can give to a pool, but for its pooling variables."""
    rows = batch.rows
    entries = batch.entries
    given = entries.distributions
    own = text_hashes(zip(batch.experts, batch.benchmark.tolist(), strict=True))[entries.expert]
    # A benchmark's distribution can set the levels and bins of the scores, but its own score changes nothing.
    counts = ~batch.benchmark[entries.expert] | (given is not None)
    if given is not None:
        own = mixed(own, _distribution_hashes(given))
    for number, name in enumerate(("log_score", "first_score", "mean", "pit", "pit_below", "slip"), 1):
        # A column of gaps counts as no column, since it may be there only for the sake of another target.
        values = getattr(entries, name)
        stated = (
            np.empty(0, np.int64) if values is None else np.flatnonzero(values if name == "slip" else values == values)
        )
        own[stated] += mixed(own[stated], number, values[stated]) if len(stated) else 0
    row_edges = np.arange(len(rows) + 1)
    later = batch.revisions
    return mixed(
        summed(own * counts, np.searchsorted(entries.row, row_edges)),
        summed(mixed(later.known, later.outcome), np.searchsorted(later.row, row_edges)),
        _limit_hashes(batch)[rows.target],
        rows.time, rows.origin, rows.period, rows.origin_period, rows.made, rows.known, rows.outcome,
        rows.first_outcome, tune, *(own for own in (rows.scale, rows.squared_scale) if own is not None),
    )  # fmt: skip


def _distribution_hashes(given: Distributions) -> Hashes:
    edges = np.r_[0, given.size.cumsum()]
    place = np.arange(len(given.values)) - edges[:-1].repeat(given.size)
    return mixed(given.kind, summed(mixed(place, given.values), edges))


def _limit_hashes(batch: Batch) -> Hashes:
    """(N,) of the resolution, the bounds and the floor."""
    bounds = np.full((len(batch.targets), 2), (-np.inf, np.inf)) if batch.bounds is None else batch.bounds
    return mixed(batch.resolution, *bounds.T, -np.inf if batch.floor is None else batch.floor)


def target_hashes(batch: Batch, tune: Bools) -> Hashes:
    """(N, 1 + V) a hash of each target's forecasts, and of its values of each pooling variable."""
    edges = batch.row_edges
    own = summed(row_hashes(batch, tune), edges)
    return np.column_stack([own, *(summed(mixed(batch.times, z), edges) for z in batch.z.T)])


def forecast_fingerprints(rows: Hashes, recipe: bytes, choice: Choice) -> Hashes:
    """(R,) a number for each pooled forecast that changes whenever its scores could. `rows` are its `row_hashes`."""
    issued = 0 if choice.forecast is None else _distribution_hashes(choice.forecast)
    details = (column for name in sorted(choice.details) for column in choice.details[name].T)
    return mixed(rows, text_hashes([recipe]), issued, *choice.weights.T, *details)


@dataclass(frozen=True)
class Fingerprints:
    """A number for each backtest that changes whenever its results could."""

    targets: Hashes  # from `target_hashes`
    variables: tuple[str, ...]
    groups: Mapping[object, Ints]  # for each value of `share`: the targets with one number share a history
    series: Ints
    recipes: Mapping[str, bytes]  # by `recipe_key`
    seed: int
    _shared: dict[object, Hashes] = field(default_factory=dict, repr=False)

    def of(self, targets: Ints | slice, pools: Sequence[Pool]) -> Hashes:
        """The fingerprints (targets, pools) of some backtests."""
        return np.column_stack([self._of(targets, pool) for pool in pools])

    def _of(self, targets: Ints | slice, pool: Pool) -> Hashes:
        recipe = self.recipes[recipe_key(pool)], pool.space, pool.placebo and (pool.placebo, self.seed)
        own = [text_hashes([digest(*recipe)]), self._inputs(targets, pool)]
        if pool.options.share:
            own.append(self._history(pool)[targets])
        return mixed(*own, *(mixed(source.index, self._of(targets, source)) for source in pool.sources))

    def _inputs(self, targets: Ints | slice, pool: Pool) -> Hashes:
        columns = [0, *(1 + self.variables.index(name) for name in (pool.space.variables if pool.space else ()))]
        return mixed(*self.targets[targets][:, columns].T)

    def _history(self, pool: Pool) -> Hashes:
        """(N,) a hash of the inputs of all the targets that share each one's history, series by series."""
        key = pool.options.share, pool.space
        if key not in self._shared:
            hashes = self._inputs(slice(None), pool)
            for number in (self.series, self.groups[pool.options.share]):
                totals = np.zeros(len(number), np.uint64)
                np.add.at(totals, number, hashes)
                hashes = mixed(totals[number], hashes if number is self.series else 0)
            self._shared[key] = hashes
        return self._shared[key]


def held_by(old: Results, targets: Sequence[str], pools: Sequence[Pool], fingerprints: Hashes) -> Bools:
    """Which backtests (targets, pools) were done in an earlier store, from the same inputs, settings and code."""
    found = np.zeros(fingerprints.shape, bool)
    rows = old.positions("target", targets)
    columns = old.positions("pool", [pool.label for pool in pools])
    here = np.ix_(rows >= 0, columns >= 0)
    if found[here].size:
        there = rows[rows >= 0], columns[columns >= 0]
        with suppress(DamagedStoreError):
            found[here] = (old.stored("fingerprint", *there) == fingerprints[here]) & old.stored("done", *there)
    return found


def earlier_measures(
    earlier: Sequence[Results], pool: Pool, batch: Batch, fingerprints: Hashes
) -> tuple[dict[str, Floats], Bools]:
    """A pool's measures (R,) in the first store that has their fingerprints, and which of them still stand."""
    for old in earlier:
        column = old.positions("pool", [pool.label])
        with suppress(DamagedStoreError):
            if column[0] >= 0 and schema.POOLED_FINGERPRINT in old:
                placement = Placement(old, batch)
                held = placement.read(schema.POOLED_FINGERPRINT, column)[0] == fingerprints
                return {name: placement.read(name, column)[0] for name in schema.MEASURES}, held
    return {name: np.full(len(fingerprints), np.nan) for name in schema.MEASURES}, np.zeros(len(fingerprints), bool)
