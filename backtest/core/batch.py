"""A batch of forecasts as ragged rows: a whole study, the targets that share a history, or one target."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.spaces import Space
from backtest.core.times.calendars import TimeKind

if TYPE_CHECKING:
    from backtest.distributions import Distributions


@dataclass(frozen=True)
class Columns:
    """A table whose fields are arrays of one length. A field that is None is a column that was not given."""

    def columns(self) -> dict[str, Any]:
        """The given columns, by name."""
        every = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: values for name, values in every.items() if values is not None}

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(**{name: values[rows] for name, values in self.columns().items()})

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The rows of several tables. Those that lack a column have gaps in it."""
        joined = {}
        for name, like in {name: values for part in parts for name, values in part.columns().items()}.items():
            own = [_gaps(like, len(part)) if getattr(part, name) is None else getattr(part, name) for part in parts]
            joined[name] = getattr(like, "concatenate", np.concatenate)(own)
        return cls(**joined)


def _gaps(like: Any, length: int) -> Any:
    if not isinstance(like, np.ndarray):
        return like.empty(length)
    return np.full((length, *like.shape[1:]), {"f": np.nan, "b": False}.get(like.dtype.kind, -1), like.dtype)


@dataclass(frozen=True)
class Rows(Columns):
    """The R forecasts that a pool makes: one for each target and time, in that order. Times and moments are ticks."""

    target: Ints  # an index into `Batch.targets`
    time: Ints
    origin: Ints
    period: Ints  # the time, counted in periods from a fixed date, so that a difference is an age
    origin_period: Ints
    made: Ints  # the last moment whose publications the forecast may see
    known: Ints  # the moment at which the outcome was first published, or `NEVER`
    known_order: Ints  # the order in which a target's forecasts enter its own history; -1 for never
    n_history: Ints  # a forecast's own history is its target's forecasts with 0 <= known_order < n_history
    outcome: Floats  # the release that is scored against; NaN where not given
    first_outcome: Floats  # the first release, which is what later forecasts knew
    z: Floats  # (R, V) pooling variables as the forecast knew them; NaN where missing
    conditions: Ints | None = None  # (R, C) indexes into the labels of `Batch.conditions`; -1 where unknown
    # The mean absolute and the mean squared change of the series across a season, so far; NaN without that past.
    scale: Floats | None = None
    squared_scale: Floats | None = None


@dataclass(frozen=True)
class Entries(Columns):
    """The E forecasts that experts gave: one for each row and expert present there, in that order.

    An expert is present where it can be scored or, at a pending time, is listed.
    """

    row: Ints
    expert: Ints  # an index into `Batch.experts`
    log_score: Floats  # at the row's outcome and after the floor; NaN for a gap, a point or a pending time
    first_score: Floats  # at the row's first outcome
    distributions: "Distributions | None" = None
    mean: Floats | None = None  # as stated beside the forecast
    pit: Floats | None = None  # the CDF at the outcome, as stated beside a log score
    pit_below: Floats | None = None
    slip: Bools | None = None  # its expert's own row scores it, but no pool uses it


@dataclass(frozen=True)
class Revisions(Columns):
    """Later releases that changed an outcome, in the order of row and publication."""

    row: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    known: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    outcome: Floats = field(default_factory=lambda: np.empty(0))


Table = TypeVar("Table", Entries, Revisions)


@dataclass(frozen=True)
class Batch:
    """N targets' forecasts. Nothing in it grows with targets × times × experts.

    The properties of shape (R, K) spread the entries over all the study's experts. They are meant for one target.
    """

    time_kind: TimeKind
    targets: tuple[str, ...]
    experts: tuple[str, ...]
    variables: tuple[str, ...]  # the names that `Space.variables` refers to
    benchmark: Bools  # (K,) ranked, never pooled
    resolution: Floats  # (N,) the width of an outcome's bin; NaN where scores are densities
    rows: Rows
    entries: Entries
    revisions: Revisions = field(default_factory=Revisions)
    bounds: Floats | None = None  # (N, 2) what the study says that each target's outcomes lie within
    floor: float | None = None  # of experts' log scores
    spaces: tuple[Space, ...] = ()  # with subsets spelled out, and no placebos
    target_columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # each (N,), text or whole numbers
    horizon_column: str = "horizon"  # the one among them, if it is there, that tells a series' horizons apart
    categories: tuple[str, ...] = ()  # the labels whose indexes stand for categorical outcomes
    # The labels of each regime and categorical covariate. They select forecasts for sums, and never reach a pool.
    conditions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    hashes: Mapping[str, str] = field(default_factory=dict)  # SHA-256 of each input
    hub: Mapping[str, Any] | None = None  # JSON: what is needed to write a submission to the hub that was read

    @cached_property
    def row_edges(self) -> Ints:
        """(N + 1,) where each target's rows begin and end."""
        return np.searchsorted(self.rows.target, np.arange(len(self.targets) + 1))

    @cached_property
    def series(self) -> Ints:
        """(N,) a number for each target, the same for those that differ only in their horizon."""
        return series_of(len(self.targets), self.target_columns, self.horizon_column)

    @cached_property
    def series_names(self) -> NDArray[np.object_]:
        """(N,) each target's label without its horizon."""
        return series_names(self.targets, self.target_columns, self.horizon_column)

    def rows_of(self, targets: Ints) -> Ints:
        """The rows of some targets."""
        return ranges(self.row_edges[targets], self.row_edges[targets + 1])

    def take(self, targets: Sequence[int] | Ints) -> "Batch":
        """The batch of some targets, given by ascending indexes."""
        chosen = np.asarray(targets, dtype=np.int64)
        if len(chosen) == len(self.targets):
            return self
        starts = self.row_edges[chosen]
        stops = self.row_edges[chosen + 1]
        lengths = stops - starts

        def own(table: Table) -> Table:
            first, last = np.searchsorted(table.row, [starts, stops])
            taken = table[_index(first, last)]
            return replace(taken, row=taken.row - np.repeat(stops - np.cumsum(lengths), last - first))

        return replace(
            self,
            targets=tuple(map(self.targets.__getitem__, chosen.tolist())),
            resolution=self.resolution[chosen],
            bounds=None if self.bounds is None else self.bounds[chosen],
            target_columns={name: values[chosen] for name, values in self.target_columns.items()},
            rows=replace(self.rows[_index(starts, stops)], target=np.repeat(np.arange(len(chosen)), lengths)),
            entries=own(self.entries),
            revisions=own(self.revisions),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Batch"]) -> "Batch":
        """One batch of the targets of several, which come from one study."""
        if len(parts) == 1:
            return parts[0]
        targets, rows = (
            np.cumsum([0, *counts]) for counts in zip(*((len(p.targets), len(p.rows)) for p in parts), strict=True)
        )
        return replace(
            parts[0],
            targets=tuple(name for part in parts for name in part.targets),
            resolution=np.concatenate([part.resolution for part in parts]),
            bounds=None if parts[0].bounds is None else np.concatenate([cast(Floats, part.bounds) for part in parts]),
            target_columns={
                name: np.concatenate([p.target_columns[name] for p in parts]) for name in parts[0].target_columns
            },
            rows=Rows.concatenate([replace(p.rows, target=p.rows.target + targets[i]) for i, p in enumerate(parts)]),
            entries=Entries.concatenate([replace(p.entries, row=p.entries.row + rows[i]) for i, p in enumerate(parts)]),
            revisions=Revisions.concatenate(
                [replace(p.revisions, row=p.revisions.row + rows[i]) for i, p in enumerate(parts)]
            ),
        )

    def only(self, rows: Bools) -> "Batch":
        """The same targets with only some of their rows, and so without a history."""
        if rows.all():
            return self
        entries = self.entries[np.flatnonzero(rows[self.entries.row])]
        entries = replace(entries, row=(np.cumsum(rows) - 1)[entries.row])
        return replace(self, rows=self.rows[rows], entries=entries, revisions=self.revisions[:0])

    def without_slips(self) -> "Batch":
        """What the pools see: an expert is absent where it slipped."""
        slip = self.entries.slip
        if slip is None:
            return self
        entries = replace(self.entries, slip=None)
        return replace(self, entries=entries[~slip] if slip.any() else entries)

    def target(self, index: int) -> "Batch":
        """One target, on its own times."""
        return self.take([index])

    @property
    def name(self) -> str:
        """The label of a batch of one target."""
        (name,) = self.targets
        return name

    @cached_property
    def listed(self) -> Ints:
        """The experts and benchmarks who are present at any time."""
        return np.flatnonzero(np.bincount(self.entries.expert))

    @cached_property
    def members(self) -> Ints:
        """The experts who are pooled: no benchmarks, and none who is never present."""
        return self.listed[~self.benchmark[self.listed]]

    def any_entry(self, holds: Bools) -> Bools:
        """(R,) whether something holds of any of a row's entries."""
        return np.bincount(self.entries.row[holds], minlength=len(self.rows)) > 0

    @cached_property
    def pending(self) -> Bools:
        """(R,) the forecasts that have neither an outcome nor a score yet."""
        return np.asarray(np.isnan(self.rows.outcome) & ~self.any_entry(~np.isnan(self.entries.log_score)))

    @cached_property
    def upcoming(self) -> Bools:
        """(R,) the pending forecasts after each target's last outcome."""
        known = np.cumsum(~self.pending)
        return np.asarray(self.pending & (known == known[self.row_edges[self.rows.target + 1] - 1]))

    @cached_property
    def target_experts(self) -> tuple[Ints, Ints]:
        """Each pair of a target and an expert who is listed for it, in that order."""
        pairs = self.rows.target[self.entries.row] * len(self.experts) + self.entries.expert
        is_dense = len(self.targets) * len(self.experts) <= len(pairs)
        return np.divmod(np.flatnonzero(np.bincount(pairs)) if is_dense else np.unique(pairs), len(self.experts))

    def _is_full(self, experts: Ints) -> bool:
        """Whether the entries are just these experts in every row, so that they need no spreading out."""
        return len(self.entries) == len(self.rows) * len(experts) and np.array_equal(experts, self.listed)

    def _cells(self, experts: Ints) -> tuple[Ints | slice, Ints]:
        """The entries of some experts, and their flat positions in an array of rows by those experts."""
        column = np.full(len(self.experts), -1)
        column[experts] = np.arange(len(experts))
        column = column[self.entries.expert]
        kept: Ints | slice = slice(None) if (column >= 0).all() else np.flatnonzero(column >= 0)
        return kept, self.entries.row[kept] * len(experts) + column[kept]

    def spread(self, values: NDArray[Any], experts: Ints) -> NDArray[Any]:
        """A column of the entries as an array of rows by some experts, with NaN or False for a gap."""
        if self._is_full(experts):
            return values.reshape(len(self.rows), len(experts))
        kept, cells = self._cells(experts)
        dense = np.full((len(self.rows), len(experts)), np.nan if values.dtype.kind == "f" else 0, values.dtype)
        dense.reshape(-1)[cells] = values[kept]
        return dense

    def presence(self, experts: Ints) -> Bools:
        """Which of some experts are present in each row."""
        return self.spread(np.ones(len(self.entries), bool), experts)

    def forecasts(self, experts: Ints) -> "Distributions | None":
        """Some experts' distributions as an array of rows by those experts, or None in a study of scores alone."""
        given = self.entries.distributions
        if given is None:
            return None
        if self._is_full(experts):
            return given.reshape(len(self.rows), len(experts))
        kept, cells = self._cells(experts)
        return (given if isinstance(kept, slice) else given[kept]).scatter((len(self.rows), len(experts)), cells)

    def vectors(self, space: Space) -> Floats:
        """The pooling vectors (R, d) in a space."""
        return self.rows.z[:, [self.variables.index(name) for name in space.variables]]

    @property
    def times(self) -> Ints:
        """(R,) the time of each forecast."""
        return self.rows.time

    @property
    def outcome(self) -> Floats:
        """(R,) the outcome of each forecast."""
        return self.rows.outcome

    @property
    def z(self) -> Floats:
        """(R, V) the pooling variables of each forecast."""
        return self.rows.z

    @cached_property
    def expert_score(self) -> Floats:
        """(R, K) log scores."""
        return self.spread(self.entries.log_score, np.arange(len(self.experts)))

    @cached_property
    def present(self) -> Bools:
        """(R, K) who is weighed or scored."""
        return self.presence(np.arange(len(self.experts)))

    @cached_property
    def distributions(self) -> "Distributions | None":
        """(R, K) distributions."""
        return self.forecasts(np.arange(len(self.experts)))


def ranges(starts: Ints, stops: Ints) -> Ints:
    """The indexes of several ranges, end to end."""
    lengths = stops - starts
    return np.asarray(np.arange(lengths.sum()) + np.repeat(stops - np.cumsum(lengths), lengths))


def _index(starts: Ints, stops: Ints) -> Ints | slice:
    """The same, as a slice if they adjoin."""
    adjoin = len(starts) and (starts[1:] == stops[:-1]).all()
    return slice(int(starts[0]), int(stops[-1])) if adjoin else ranges(starts, stops)


def find(wanted: Ints, ascending: Ints) -> Ints:
    """Where each wanted value stands among some ascending ones, or -1."""
    place = np.searchsorted(ascending, wanted)
    return np.where((place < len(ascending)) & (np.append(ascending, 0)[place] == wanted), place, -1)


def sharing_groups(n_targets: int, columns: Mapping[str, NDArray[Any]], share: bool | Sequence[str]) -> Ints:
    """(N,) a number for each target, the same for those that share a history.

    `share` is true for all targets, or names the `columns` in which such targets may differ.
    """
    if not share:
        return np.arange(n_targets)
    others = [] if isinstance(share, bool) else [values for name, values in columns.items() if name not in share]
    number = np.zeros(n_targets, np.int64)
    for values in others:
        opens = np.r_[True, values[1:] != values[:-1]][: len(values)]  # neighbours are mostly alike
        heads = values[opens].astype(str) if values.dtype.kind == "O" else values[opens]
        codes = np.unique(heads, return_inverse=True)[1][np.cumsum(opens) - 1]
        number = np.unique(number * n_targets + codes, return_inverse=True)[1]
    return number


def members_of(number: Ints, wanted: Bools | None = None) -> list[Ints]:
    """The positions of each number, or of each that is `wanted`."""
    order = np.argsort(number, kind="stable")
    order = order if wanted is None else order[wanted[number[order]]]
    return np.split(order, np.flatnonzero(np.diff(number[order])) + 1) if len(order) else []


def series_of(n_targets: int, columns: Mapping[str, NDArray[Any]], horizon: str) -> Ints:
    """(N,) a number for each target, the same for those that differ only in their horizon."""
    return sharing_groups(n_targets, columns, [horizon] if columns else False)


def series_names(targets: Sequence[str], columns: Mapping[str, NDArray[Any]], horizon: str) -> NDArray[np.object_]:
    """(N,) each target's label without its horizon."""
    keys = [map(str, values.tolist()) for name, values in columns.items() if name != horizon]
    return np.array(list(map("/".join, zip(*keys, strict=True))) if keys and horizon in columns else targets, object)
