"""Finds slips: forecasts that lie absurdly far from the other members and the recent outcomes, as after a wrong unit.

The rule compares sizes, so a series' unit does not matter. Its factors are far beyond any surge that one member might
foresee alone, and an exact 0 is never a slip.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, Rows
from backtest.core.times import format_times
from backtest.errors import join_names, pluralise

TOO_FAR = 20.0  # the factor between a slip's size and that of both the other members and every recent outcome
UNHEARD_OF = 500.0  # the same for a tail alone, or where the outcomes say little about the series' size
RECENT = 12  # outcomes
ENOUGH = 4  # outcomes, to know the size by
STEADY = 3.0  # a series whose recent sizes differ by more than this factor may well come near 0
_NUMBERS_AT_ONCE = 1 << 20


def with_slips(batch: Batch, past: tuple[Rows, Ints] | None = None) -> Batch:
    """The batch with its slips marked. Each is judged from its own round and its own history alone.

    The histories are in the batch, unless all of them lie in the `past`. See `Sources.past`.
    """
    given = batch.entries.distributions
    if given is None or batch.categories:
        return batch
    n_pieces = 1 if past else min(1 + len(given.values) // _NUMBERS_AT_ONCE, len(batch.targets))
    pieces = np.array_split(np.arange(len(batch.targets)), n_pieces)
    slip = np.concatenate([_slips(batch.take(targets), past) for targets in pieces])
    return replace(batch, entries=replace(batch.entries, slip=slip)) if slip.any() else batch


def _slips(batch: Batch, past: tuple[Rows, Ints] | None) -> Bools:
    entries = batch.entries
    assert entries.distributions is not None
    slip = np.zeros(len(entries), bool)
    centre, reach = entries.distributions.extent()
    pooled = ~batch.benchmark[entries.expert] & ~np.isnan(centre)
    if not pooled.any():
        return slip
    suspects = np.flatnonzero(pooled & _in_uneven_rows(entries.row, pooled, np.abs(centre), reach)[entries.row])
    if not len(suspects):
        return slip
    rows, place = np.unique(entries.row[suspects], return_inverse=True)
    table, number = past or (batch.rows, np.arange(len(batch.targets)))
    n_history = len(table) if past else batch.rows.n_history[rows]
    recent = partial(_recent, table, number[batch.rows.target[rows]], n_history)
    judged = place, np.abs(centre[suspects]), reach[suspects]
    # An intermittent series is mostly 0, so its size is that of the outcomes that are not.
    slip[suspects] = _too_large(np.abs(recent(np.abs(table.first_outcome) > 0)), *judged)
    slip[suspects] |= _too_small(recent(~np.isnan(table.first_outcome)), *judged)
    return slip


def _too_large(recent: Floats, place: Ints, size: Floats, reach: Floats) -> Bools:
    """Which members' medians or tails lie far beyond the others' tails. `place` is each one's row of `recent`."""
    largest = np.fmax.reduce(recent, axis=1, initial=0.0)
    lower, upper = _medians(place, reach)
    # Where the members are split evenly, only the outcomes can say which half is right.
    usual = np.where(largest > 0, np.maximum(lower, largest), upper)[place]
    factor = np.where(np.isnan(recent[:, ENOUGH - 1]), UNHEARD_OF, TOO_FAR)[place]
    return np.asarray((usual > 0) & ((size > factor * usual) | (reach > UNHEARD_OF * usual)))


def _too_small(recent: Floats, place: Ints, size: Floats, reach: Floats) -> Bools:
    """Which members, tails and all, lie far nearer to 0 than the others' medians and the outcomes."""
    one_sign = (np.fmin.reduce(recent, axis=1) > 0) | (np.fmax.reduce(recent, axis=1) < 0)
    sizes = np.abs(np.column_stack((recent, _medians(place, size)[1])))
    least = np.fmin.reduce(sizes, axis=1)
    factor = np.where(np.fmax.reduce(sizes, axis=1) < STEADY * least, TOO_FAR, UNHEARD_OF)
    limit = np.where(one_sign & ~np.isnan(recent[:, ENOUGH - 1]), least / factor, 0.0)
    return np.asarray((reach > 0) & (reach < limit[place]))


def describe_slips(batch: Batch, among: Bools | None = None) -> list[str]:
    """A message that names the members who slipped, in any row or `among` some, if there are any."""
    entries = batch.entries
    if entries.slip is None:
        return []
    slips = entries[entries.slip if among is None else entries.slip & among[entries.row]]
    if not len(slips):
        return []
    assert slips.distributions is not None
    experts, first, counts = np.unique(slips.expert, return_index=True, return_counts=True)
    medians = slips.distributions[first].quantile(0.5)
    rows = batch.rows[slips.row[first]]
    times = format_times(rows.time, batch.time_kind)
    named = (
        f'"{batch.experts[expert]}" ({count:,}; first: {batch.targets[target]} at {time}, with the median {median:.4g})'
        for expert, count, target, time, median in zip(experts, counts, rows.target, times, medians, strict=True)
    )
    return [
        f"No pool uses {pluralise(len(slips), 'slip')}, far from both the other members and the recent outcomes: "
        f"{join_names(named, 3)}. To pool slips all the same, set keep_slips = true under [forecasts]."
    ]


def _in_uneven_rows(row: Ints, pooled: Bools, size: Floats, reach: Floats) -> Bools:
    """(R,) a quick first sieve: the rows whose members differ enough for one of them to be a slip."""
    largest = np.zeros(row[-1] + 1)
    smallest = np.full(len(largest), np.inf)
    np.maximum.at(largest, row[pooled], np.maximum(size, reach * TOO_FAR / UNHEARD_OF)[pooled])
    np.minimum.at(smallest, row[pooled], reach[pooled])
    return np.asarray(largest > TOO_FAR * smallest)


def _medians(group: Ints, values: Floats) -> tuple[Floats, Floats]:
    """The lower and the upper median of each group's values. The groups rise from 0."""
    count = np.bincount(group)
    table = np.full((len(count), count.max()), np.inf)
    table[np.arange(count.max()) < count[:, None]] = values
    table.sort(axis=1)
    rows = np.arange(len(count))
    return table[rows, (count - 1) // 2], table[rows, count // 2]


def _recent(table: Rows, target: Ints, n_history: Ints | int, counts: Bools) -> Floats:
    """(n, RECENT) the latest outcomes that count in each of some histories, newest first and then NaN."""
    known = np.flatnonzero(counts & (table.known_order >= 0))
    width = len(table) + 1
    keys = table.target[known] * width + table.known_order[known]
    order = np.argsort(keys, kind="stable")
    start, stop = np.searchsorted(keys[order], [target * width, target * width + n_history])
    index = stop[:, None] - 1 - np.arange(RECENT)
    outcomes = np.append(table.first_outcome[known[order]], np.nan)
    return outcomes[np.where(index >= start[:, None], index, -1)]
