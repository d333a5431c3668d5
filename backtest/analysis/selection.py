"""Settles which targets, rows and times of a store are compared, and reads them a few chunks at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from backtest.core import times
from backtest.core.arrays import Floats, Ints
from backtest.errors import BacktestError, InputError, join_names, pluralise, suggest
from backtest.store.stored import Results, ResultsLike

Names: TypeAlias = str | Sequence[str] | None

VALUES_AT_ONCE = 500_000
_LEEWAY = 8  # a batch may be this many times larger, if that saves reading a chunk twice


@dataclass(frozen=True)
class Groups:
    """The scope's targets, sorted into the G groups that are ranked apart."""

    labels: list[str]
    of_target: Ints  # (N,)

    def add(self, values: Floats | Ints) -> Any:
        """Sum (N, ...) over the targets of each group."""
        sums = np.zeros((len(self.labels), *values.shape[1:]), values.dtype)
        with np.errstate(invalid="ignore"):
            np.add.at(sums, self.of_target, values)
        return sums


@dataclass(frozen=True)
class Selection:
    """N targets, R rows (pools, then experts) and the T times of a period."""

    results: Results
    targets: Ints  # (N,) places in the store; failed targets are left out
    pools: Ints  # places in the store
    experts: Ints
    period: slice
    baseline: int  # the row that gains are measured from

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Each row's pool, name, method, space and lookahead. An expert's method is `expert` or `benchmark`."""
        coordinate = self.results.coordinate
        columns = ("pool", "name", "method", "space", "lookahead")
        pools = pd.DataFrame({column: coordinate(column)[self.pools] for column in columns})
        if not len(self.experts):
            return pools
        names = coordinate("expert")[self.experts]
        method = np.where(coordinate("benchmark")[self.experts], "benchmark", "expert")
        experts = pd.DataFrame({"pool": names, "name": names, "method": method, "space": "", "lookahead": False})
        return pd.concat([pools, experts], ignore_index=True)

    @cached_property
    def equal(self) -> int:
        """The row of the equal pool, whose scored times are the ones that count."""
        return int(np.flatnonzero(self.rows["pool"] == "equal")[0])

    @property
    def against(self) -> str:
        """The baseline's name."""
        return str(self.rows["pool"].iloc[self.baseline])

    @cached_property
    def times(self) -> list[str]:
        """The period's times, as users spell them."""
        return list(self.results.times[self.period])

    def groups(self, by: str) -> Groups:
        """Group the targets: each alone (`target`), together (`all`), or by one of their columns."""
        if by == "all":
            return Groups(["all"], np.zeros(len(self.targets), np.int64))
        if by == "target":
            return Groups(self.results.coordinate("target")[self.targets].tolist(), np.arange(len(self.targets)))
        columns = self.results.attrs["target_columns"]
        stored = re.sub(r"\W+", "_", by).strip("_")  # the store renames a column whose name is unsafe or taken
        column = next((name for name in (by, stored, f"target_{stored}") if name in columns), None)
        if column is None:
            hint = suggest(by, ["target", "all", *columns])
            raise InputError(f'Cannot rank by "{by}", which is not a column of the targets. {hint}')
        values, codes = np.unique(self.results.coordinate(column)[self.targets], return_inverse=True)
        return Groups([str(value) for value in values], codes.astype(np.int64))

    def batches(self, depth: int = 1) -> Iterator[slice]:
        """Runs of `targets` that can be held at once, with `depth` values for each row and time."""
        size = len(self.rows) * self.results.size("time") * depth
        return _runs(self.targets, self.results.attrs["chunking"]["targets"], size)

    def read(self, variable: str, batch: slice) -> Floats:
        """A variable that pools and experts both have, such as `score`: (targets, R, T)."""
        values = np.full((len(self.targets[batch]), len(self.rows), len(self.times)), np.nan)
        for run in self.runs(batch, self.pools):
            values[:, run] = self.read_pools(variable, batch, self.pools[run])
        if len(self.experts) and f"expert_{variable}" in self.results:
            part = self.read_targets(f"expert_{variable}", batch)[:, :, self.experts]
            values[:, len(self.pools) :] = part.transpose(0, 2, 1)
        return values

    def runs(self, batch: slice, pools: Ints, depth: int = 1) -> Iterator[slice]:
        """Runs of the given pools that can be read at once for a batch."""
        targets = _span(self.targets[batch])
        size = (targets.stop - targets.start) * self.results.size("time") * depth
        return _runs(pools, self.results.attrs["chunking"]["pools"], size)

    def read_pools(self, variable: str, batch: slice, pools: Ints) -> Floats:
        """A variable on (targets, pools, T, ...), for one run of pools."""
        targets = self.targets[batch]
        values = self.results.read(variable, _span(targets), _span(pools), self.period)
        return np.asarray(values[np.ix_(targets - targets[0], pools - pools[0])])

    def read_targets(self, variable: str, batch: slice, period: slice | None = None) -> Any:
        """A variable whose first dimensions are target and time."""
        targets = self.targets[batch]
        return self.results.read(variable, _span(targets), period or self.period)[targets - targets[0]]


def select(
    results: ResultsLike,
    *,
    start: object = None,
    end: object = None,
    experts: bool = False,
    against: str | None = None,
    target: Names = None,
) -> Selection:
    """Check what a user asked for against the store. A bound that is not given is the study's own."""
    stored = Results(results)
    pools = np.flatnonzero(stored.coordinate("placebo") == 0)
    pool_names, expert_names = stored.coordinate("pool")[pools].tolist(), stored.coordinate("expert").tolist()
    if "equal" not in pool_names:
        raise InputError('These results have no "equal" pool, whose times are the ones that count. Keep it in.')
    shown = stored.coordinate("benchmark") | experts
    against = "equal" if against is None else against
    if against in pool_names:
        baseline = pool_names.index(against)
    elif against in expert_names:
        shown[expert_names.index(against)] = True
        baseline = len(pools) + int(shown[: expert_names.index(against)].sum())
    else:
        baseline = _only_pool_named(against, stored.coordinate("name")[pools], pool_names, expert_names)
    targets = _finished_targets(stored, target)
    return Selection(stored, targets, pools, np.flatnonzero(shown), _period(stored, start, end), baseline)


def as_list(names: str | Sequence[str], what: str) -> list[str]:
    """One name or several, as a list that is not empty."""
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if not listed:
        raise InputError(f"The list of {what} is empty. Name one or more, or pass None for all.")
    return listed


def partial_note(results: Results) -> str | None:
    """The sentence that marks a store in which some targets failed."""
    if not (failed := results.attrs["failed"]):
        return None
    return f"Partial results, without {pluralise(len(failed), 'target')} that failed: {join_names(failed, 5)}."


def _only_pool_named(name: str, names: Any, pools: list[str], experts: list[str]) -> int:
    matches = np.flatnonzero(names == name)
    if len(matches) == 1:
        return int(matches[0])
    if len(matches):
        choices = join_names(pools[match] for match in matches)
        raise InputError(f'Cannot compare against "{name}", which ran in several spaces. Choose from: {choices}.')
    hint = suggest(name, pools + experts)
    raise InputError(f'Cannot compare against "{name}": no pool or expert has that name. {hint}')


def _finished_targets(results: Results, wanted: Names) -> Ints:
    places = {name: place for place, name in enumerate(results.coordinate("target"))}
    failed = results.attrs["failed"]
    names = [name for name in places if name not in failed] if wanted is None else as_list(wanted, "targets")
    for name in names:
        if name not in places:
            raise InputError(f'The store has no target "{name}". {suggest(name, places)}')
        if name in failed:
            raise BacktestError(f'The target "{name}" has no results, because it failed: {failed[name]}')
    if not names:
        raise BacktestError(f"No target has results. {partial_note(results)} Mend the cause and run again.")
    return np.unique([places[name] for name in names])


def _period(results: Results, start: object, end: object) -> slice:
    evaluation = results.attrs["evaluation"]
    names = ("the study's start" if start is None else "--from", "the study's end" if end is None else "--to")
    start = evaluation["start"] if start is None else start
    end = evaluation["end"] if end is None else end
    inside = np.flatnonzero(times.within(results.ticks, results.attrs["time_kind"], start, end, names=names))
    if not len(inside):
        bounds = " and ".join(f"{name} is {at}" for name, at in zip(names, (start, end), strict=True) if at is not None)
        raise InputError(
            f"The period holds no times: {bounds}, and the store runs from {results.times[0]} to {results.times[-1]}. "
            "Choose --from and --to within those."
        )
    return _span(inside)


def _span(places: Ints) -> slice:
    return slice(int(places[0]), int(places[-1]) + 1)


def _runs(places: Ints, chunk: int, size: int) -> Iterator[slice]:
    """Cut sorted places, each of `size` values, into runs that end with a chunk unless it is far too large."""
    if not len(places):
        return
    most = _LEEWAY * VALUES_AT_ONCE // size
    width = max(1, VALUES_AT_ONCE // (size * chunk)) * chunk if chunk <= most else max(1, most)
    # Chunks that hold none of the places are never read.
    cut = (np.diff(places // width) > 0) | (np.diff(places // chunk) > 1)
    edges = [0, *(np.flatnonzero(cut) + 1).tolist(), len(places)]
    yield from map(slice, edges[:-1], edges[1:])
