"""The loop that all learners of constant cost share: discounted totals, and the forecasts that may still teach them.

A learner is one or more stages. A stage says which totals it keeps, how outcomes change them, and what it forecasts
from them. `run_stage` does the rest: it keeps the clock, discounts the totals, and holds each forecast for as long as
its outcome may arrive or be revised.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Floats, Ints
from backtest.pools.events import Events, NewForecasts
from backtest.pools.problem import Choice

Arrays = dict[str, NDArray[Any]]
State = Mapping[str, NDArray[Any]]

# Both are in steps. A step is the usual time between two forecasts of one target.
REVISION_WINDOW = 12  # older revisions are ignored
OUTCOME_WINDOW = 256  # so is a first outcome that comes later than this
MAX_LEAD = 48  # longer leads, in periods, count as one horizon

_RECENT = 9  # the rounds whose medians describe the rhythm of the data
_MAX_TRACKS = 192  # of one target; see `_tracks`
_PIECE = 2048  # forecasts at once, which bounds memory


class Total(NamedTuple):
    """An array that a stage keeps. It starts at 0, and grows with zeros as targets and experts are added."""

    shape: tuple[int, ...]
    half_life: float | Floats = np.inf  # in steps; broadcasts against the array


class Rhythm(NamedTuple):
    """How the data arrive, as far as the history shows."""

    step: float = 1.0  # in periods
    overlap: float = 1.0  # how many forecasts of one target are open at once, and so err together
    width: float = 1.0  # outcomes in a round


@dataclass(frozen=True)
class Lesson:
    """The m outcomes and revisions that have arrived since the last round, one for each forecast."""

    rows: Arrays  # all the forecasts that are held
    index: Ints  # (m,) into `rows`
    outcomes: Arrays
    first: Bools  # not a revision
    age: Floats  # in steps

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.outcomes[name] if name in self.outcomes else self.rows[name][self.index]

    def change(self, name: str, values: Floats, half_life: float = np.inf) -> Floats:
        """What to add to a total for each outcome, discounted. A revision takes back what the last release added."""
        change = values - self.rows[name][self.index]
        self.rows[name][self.index] = values
        return np.asarray(change * np.exp2(-self.age / half_life).reshape(-1, *[1] * (values.ndim - 1)))

    def latest(self, group: Ints) -> Ints:
        """For each group, the position of its newest outcome; of several, the one that was forecast last."""
        order = np.lexsort((self["origin"], self["time"], group))
        return order[np.r_[group[order][1:] != group[order][:-1], True]]


class Stage(Protocol):
    """One pass over the events. Its methods change `totals` and `rows` in place."""

    def totals(self, n_targets: int, rows: Arrays) -> Mapping[str, Total]:
        """What it keeps."""

    def learn(self, totals: Arrays, lesson: Lesson, rhythm: Rhythm) -> None:
        """Take in outcomes."""

    def forecast(self, totals: Arrays, rows: Arrays, index: Ints, rhythm: Rhythm) -> None:
        """Fill in some rows. It leaves the totals alone, so that no forecast depends on another of its round."""


def run_stage(
    stage: Stage, name: str, state: State, events: Events, columns: Arrays, outcomes: Arrays
) -> tuple[Arrays, Arrays]:
    """Step a stage through a block of events. Returns its part of the state, and the block's rows, filled in.

    `columns` has a row for each new forecast, and `outcomes` one for each outcome. Zeros pad both. Only the forecasts
    that the column "usable" marks are learned from. The stage also gets the column "groups", which numbers the groups
    that each forecast is in: all targets, its horizon, and its own target.
    """
    forecasts, held = events.forecasts, _part(state, f"{name}.rows.")
    n_held = len(held.get("number", ()))
    tracks, track = _tracks(state.get(f"{name}.tracks", np.zeros(0, np.int64)), forecasts)
    lead = np.clip(forecasts.time - forecasts.origin, 1, MAX_LEAD)
    groups = np.column_stack((np.zeros_like(lead), lead, 1 + MAX_LEAD + track))
    given = {key: getattr(forecasts, key) for key in ("series", "time", "origin")} | {"target": track, "groups": groups}
    number = events.first_forecast + np.arange(len(forecasts))
    rows = _stacked(held, given | {"number": number, "taught": np.zeros(len(number), bool)} | columns)
    # Outcomes wait for the next forecast, so that a round is the same however the events are cut into blocks.
    waiting = _stacked(_part(state, f"{name}.waiting."), outcomes | {"number": events.outcomes.forecast})
    n_waited, n_read = len(waiting["number"]) - len(events.outcomes), 0

    kept = _part(state, f"{name}.totals.")
    n_targets = 1 + max(int(rows["target"].max(initial=0)), int(rows["series"].max(initial=0)))
    declared = {**stage.totals(n_targets, rows), **_Clock.totals(n_targets)}
    totals = {key: _padded(kept.get(key), total.shape) for key, total in declared.items()}
    fading = [
        (totals[key], -1 / total.half_life) for key, total in declared.items() if np.isfinite(total.half_life).any()
    ]
    clock = _Clock(totals)

    order = np.lexsort((forecasts.origin, forecasts.n_seen))
    seen, origin = forecasts.n_seen[order], forecasts.origin[order]
    starts = np.flatnonzero(np.r_[len(order) > 0, (np.diff(seen) != 0) | (np.diff(origin) != 0)])
    for start, index in zip(starts.tolist(), np.split(n_held + order, starts[1:]), strict=False):
        stop = n_waited + int(seen[start]) - events.first_outcome
        lesson_rows, source = _newest(rows, waiting["number"][n_read:stop], clock)
        if "outcome" in outcomes:  # a release may withdraw a value
            given_value = np.isfinite(waiting["outcome"][n_read + source])
            lesson_rows, source = lesson_rows[given_value], source[given_value]
        first = ~rows["taught"][lesson_rows]
        elapsed = clock.advance(float(origin[start]), rows, lesson_rows[first])
        for values, rate in fading:
            values *= np.exp2(rate * elapsed)
        if len(lesson_rows):
            age = np.maximum(clock.now - rows["time"][lesson_rows], 0) / clock.rhythm.step
            arrived = {key: waiting[key][n_read + source] for key in outcomes}
            stage.learn(totals, Lesson(rows, lesson_rows, arrived, first, age), clock.rhythm)
            rows["taught"][lesson_rows] = True
        stage.forecast(totals, rows, index, clock.rhythm)
        n_read = max(stop, n_read)

    is_open = clock.is_open(rows["time"], rows["taught"])
    after = {f"{name}.tracks": tracks} | {f"{name}.totals.{key}": values for key, values in totals.items()}
    after |= {f"{name}.rows.{key}": values[is_open] for key, values in rows.items()}
    after |= {f"{name}.waiting.{key}": values[n_read:].copy() for key, values in waiting.items()}
    return after, {key: values[n_held:] for key, values in rows.items()}


def _tracks(known: Ints, forecasts: NewForecasts) -> tuple[Ints, Ints]:
    """The keys of all that a stage counts as targets, old ones first, and each forecast's index among them.

    Where one round has several times of a target, such as the hours of the next day, the first of them is one target
    to a stage, the second another, and so on. So it learns as it would from a table with a target for each horizon.
    """
    made = forecasts.made_at
    order = np.lexsort((forecasts.time, forecasts.origin, made, forecasts.target))
    target, position = forecasts.target[order], np.arange(len(order))
    opens = np.diff([target, made[order], forecasts.origin[order]], prepend=-1).any(axis=0)
    keys = np.empty(len(order), np.int64)
    keys[order] = target * _MAX_TRACKS + (position - np.maximum.accumulate(position * opens)) % _MAX_TRACKS
    known = np.r_[known, np.setdiff1d(keys, known)]
    sorter = np.argsort(known)
    return known, sorter[np.searchsorted(known, keys, sorter=sorter)]


class _Clock:
    """The present, the rhythm of the data, and how far back outcomes still count. Its memory is among the totals."""

    @staticmethod
    def totals(n_targets: int) -> dict[str, Total]:
        # clock: whether it has started, now, the rounds noted, and how far back revisions and first outcomes count
        return {"clock": Total((5,)), "recent": Total((_RECENT, 3)), "last_time": Total((n_targets, 2))}

    def __init__(self, totals: Arrays) -> None:
        self._clock, self._recent, self._last = totals["clock"], totals["recent"], totals["last_time"]
        if not self._clock[0]:
            self._clock[:] = 1, -np.inf, 0, -np.inf, -np.inf
        self.rhythm = self._measured()

    @property
    def now(self) -> float:
        return float(self._clock[1])

    def is_open(self, time: Ints, taught: Bools) -> Bools:
        return np.asarray(time >= np.where(taught, self._clock[3], self._clock[4]))

    def advance(self, origin: float, rows: Arrays, first: Ints) -> float:
        """Note a round's first outcomes and move on to its origin. Returns the steps that have passed."""
        if len(first):
            target, time = rows["target"][first], rows["time"][first]
            gaps = (time - self._last[target, 1])[self._last[target, 0] > 0]
            self._last[target, 1] = np.where(self._last[target, 0] > 0, self._last[target, 1], -np.inf)
            self._last[target, 0] = 1
            np.maximum.at(self._last[:, 1], target, time)
            if (gaps > 0).any():
                lead = (time - rows["origin"][first]).mean()
                self._recent[int(self._clock[2]) % _RECENT] = gaps[gaps > 0].min(), lead, len(first)
                self._clock[2] += 1
                self.rhythm = self._measured()
        before, step = self.now, self.rhythm.step
        self._clock[1] = now = max(before, origin)
        if self._clock[2]:
            upcoming = now + step  # the limits hold for the next round
            oldest = upcoming - REVISION_WINDOW * step, upcoming - OUTCOME_WINDOW * step
            self._clock[3:] = np.maximum(self._clock[3:], oldest)
        return (now - before) / step if before > -np.inf else 0.0

    def _measured(self) -> Rhythm:
        if not (count := min(int(self._clock[2]), _RECENT)):
            return Rhythm()
        step, lead, width = np.sort(self._recent[:count], axis=0)[(count - 1) // 2].tolist()
        return Rhythm(step, max(lead / step, 1.0), width)


def _newest(rows: Arrays, numbers: Ints, clock: _Clock) -> tuple[Ints, Ints]:
    """The open rows that some outcomes belong to, and the position of the last outcome of each."""
    last = len(numbers) - 1
    numbers, from_end = np.unique(numbers[::-1], return_index=True)
    index = np.minimum(np.searchsorted(rows["number"], numbers), len(rows["number"]) - 1)
    counts = (rows["number"][index] == numbers) & clock.is_open(rows["time"][index], rows["taught"][index])
    counts &= rows["usable"][index]
    return index[counts], last - from_end[counts]


def _part(state: State, prefix: str) -> Arrays:
    return {key.removeprefix(prefix): values for key, values in state.items() if key.startswith(prefix)}


def _padded(values: NDArray[Any] | None, shape: tuple[int, ...]) -> Floats:
    """A copy that has at least this shape."""
    if values is None:
        return np.zeros(shape)
    grown = np.zeros(np.maximum(shape, values.shape))
    grown[tuple(map(slice, values.shape))] = values
    return grown


def _stacked(earlier: Arrays, later: Arrays) -> Arrays:
    """The rows of two tables, as copies."""
    joined = {}
    for key, values in later.items():
        old = earlier.get(key, values[:0])
        joined[key] = np.zeros((len(old) + len(values), *map(max, old.shape[1:], values.shape[1:])), values.dtype)
        joined[key][tuple(map(slice, old.shape))] = old
        joined[key][(slice(len(old), None), *map(slice, values.shape[1:]))] = values
    return joined


def in_pieces(
    step: Callable[[State, Events], tuple[State, Choice]], state: State, events: Events
) -> tuple[State, Choice]:
    """Take a step a few thousand forecasts at a time."""
    parts, cuts, seen = [], events.cuts(), np.sort(events.forecasts.n_seen)
    stops = np.searchsorted(seen, cuts, side="right")
    firsts = np.flatnonzero(np.diff(stops // _PIECE, prepend=0))
    if not len(firsts):
        return step(state, events)
    row = outcome = 0
    for stop, cut in [*zip(stops[firsts], cuts[firsts] - events.first_outcome, strict=True), (len(seen), None)]:
        forecasts, outcomes = events.forecasts[row:stop], events.outcomes[outcome:cut]
        state, choice = step(
            state, Events(forecasts, outcomes, events.first_forecast + row, events.first_outcome + outcome)
        )
        parts.append((np.arange(row, stop), choice))
        row, outcome = int(stop), outcome + len(outcomes)
    return state, Choice.assemble(parts)


def sum_by(group: Ints, values: Floats) -> tuple[Ints, Floats]:
    """The distinct groups, and the sum of each one's rows."""
    order = np.argsort(group, kind="stable")
    ordered = group[order]
    starts = np.flatnonzero(np.concatenate(((True,), ordered[1:] != ordered[:-1])))
    return ordered[starts], values[order] if len(starts) == len(order) else np.add.reduceat(values[order], starts)


def add_by(total: Floats, group: Ints, values: Floats) -> None:
    """Add each row to its group's total."""
    groups, sums = sum_by(group, values)
    total[groups] += sums


def softmax(scores: Floats, allowed: Bools | bool = True) -> Floats:
    """Along the last axis. Where nothing is allowed, all are 0."""
    scores = np.where(allowed, scores, -1e300)
    weights = np.exp(scores - scores.max(axis=-1, keepdims=True)) * allowed
    return np.asarray(weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300))
