"""Puts all the experts on one calendar, and counts horizons along it."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import (
    DAY,
    NO_TIME,
    Period,
    format_times,
    from_months,
    periods_between,
    step,
    to_months,
)
from backtest.errors import InputError, join_names, warn
from backtest.inputs.labels import changes, group_rows
from backtest.inputs.layouts.rows import MONTHLY, RowKeys, in_months

_HOUR = 3600
_MAX_PHASES = 24
_MAX_HOLIDAY = 7  # working days in a row


@dataclass(frozen=True)
class _Stamps:
    """The distinct series, experts and times of the rows, in that order, each with one of its rows."""

    row_keys: RowKeys
    series: Ints

    @property
    def time(self) -> Ints:
        return self.row_keys.time

    @property
    def expert(self) -> Ints:
        return self.row_keys.expert.codes

    def examples(self, style: Ints, among: Bools) -> str:
        """For each way of dating, the experts that use it, and one of their times with its place."""
        texts = []
        for code in np.unique(style[among])[:4]:
            rows = np.flatnonzero(among & (style == code))
            row = int(rows[self.time[rows].argmin()])
            names = join_names((self.row_keys.expert.names[code] for code in np.unique(self.expert[rows])), 4)
            texts.append(
                f"{format_times(self.time[[row]], self.row_keys.kind)[0]} for {names} ({self.row_keys.location(row)})"
            )
        return ", but ".join(texts)

    def is_habit(self, odd: Bools) -> bool:
        """Whether these are most of some expert's times, and not a few strays."""
        return bool((2 * np.bincount(self.expert, odd) > np.bincount(self.expert)).any())


def on_one_calendar(row_keys: RowKeys, horizon: str) -> RowKeys:
    """The rows with one time for each period, where experts date a period by different days or hours.

    `horizon` is the target column that is no part of a series' name. What the dates and the outcomes cannot settle is
    refused.
    """
    if row_keys.kind not in ("date", "datetime"):
        return row_keys
    times = np.sort(pc.unique(pa.array(row_keys.time)).to_numpy())
    day = times // DAY * DAY
    firsts, lasts = day == from_months(to_months(day)), day + DAY == from_months(to_months(day) + 1)
    both_ends = bool(firsts.any() and lasts.any() and (firsts | lasts).all())
    pairs = pc.unique(pa.array(row_keys.expert.codes * len(times) + np.searchsorted(times, row_keys.time))).to_numpy()
    if np.bincount(pairs // len(times)).max() == len(times) and not both_ends:
        return row_keys
    keys = (labels.codes for name, labels in row_keys.keys.items() if name != horizon)
    series, _ = group_rows(np.zeros(len(row_keys), np.int64), *keys)
    stamp, first = group_rows(series, row_keys.expert.codes, row_keys.time)
    stamps = _Stamps(row_keys[first], series[first])
    following = ~changes(stamps.series, stamps.expert)[1:]
    gaps, owner = np.diff(stamps.time)[following], stamps.expert[1:][following]
    if not len(gaps):
        return row_keys
    order, counts = np.lexsort((gaps, owner)), np.unique(owner, return_counts=True)[1]
    usual = int(gaps[order][np.cumsum(counts) - counts // 2 - 1].min())  # the least of the experts' median gaps
    if usual >= 27 * DAY and (both_ends or (gaps % (28 * DAY)).any()):
        size = _shared_months(stamps, 12 if usual >= 364 * DAY else 3 if usual >= 88 * DAY else 1, both_ends)
        return in_months(row_keys, size) if size else row_keys
    shift = _shifts(stamps, usual)[stamp]
    moved = (row_keys.origin != NO_TIME) & ((row_keys.time - row_keys.origin) % usual == 0)
    return replace(row_keys, time=row_keys.time + shift, origin=row_keys.origin + shift * moved)


def _outcomes_agree(one: Floats, other: Floats) -> bool | None:
    """None if no outcome is given on both sides."""
    known = ~np.isnan(one) & ~np.isnan(other)
    return bool(np.isclose(one[known], other[known], rtol=1e-9, atol=0).all()) if known.any() else None


def _shared_months(stamps: _Stamps, most: int, both_ends: bool) -> int:
    """The months (1, 3 or 12) that each date stands for, if some period is dated in several ways; else 0."""
    month = to_months(stamps.time)
    groups = {size: group_rows(stamps.series, month // size) for size in MONTHLY if size <= most}
    size = next(size for size in groups if len(groups[size][1]) == len(groups[most][1]))
    period, first = groups[size]
    if not changes(stamps.series, stamps.expert, period).all():
        return 0
    differs = stamps.time != stamps.time[first][period]
    split = np.isin(period, period[differs])
    if not split.any() and not both_ends:
        return 0
    last_day = stamps.time // DAY * DAY + DAY == from_months(month + 1)
    style = month % size * 32 * DAY + np.where(last_day, 31 * DAY, stamps.time - from_months(month))
    name, habit = MONTHLY[size], stamps.is_habit(split)
    ways = f"One {name} is dated in several ways: {stamps.examples(style, split if split.any() else ~split)}."
    agree = _outcomes_agree(stamps.row_keys.outcome[differs], stamps.row_keys.outcome[first][period][differs])
    if agree is False and habit:
        raise InputError(
            f"{ways} Their outcomes differ, so it is unclear which {name} each date means. Write the dates alike or, "
            'if they are different times, set period = "exact" under [forecasts].'
        )
    if split.any() and not agree and not habit:
        if agree is None:
            raise InputError(
                f'{ways} If they are one time, set period = "{name}" under [forecasts]. If not, set period = "exact".'
            )
        return 0
    warn(f'{ways} Each date is taken to stand for its {name}. Set period = "{name}" under [forecasts] to confirm that.')
    return size


def _shifts(stamps: _Stamps, length: int) -> Ints:
    """How far to move each time to reach the weekday or the hour that most forecasts have.

    A Monday may belong to the Sunday before it or to the one after, so only the outcomes can tell.
    """
    phase, shift = stamps.time % length, np.zeros(len(stamps.time), dtype=np.int64)
    phases, counts = np.unique(phase, return_counts=True)
    usual = phase == phases[counts.argmax()]
    for own in (phase == other for other in phases[np.argsort(-counts, kind="stable")][1:_MAX_PHASES]):
        forward, verdicts = (int(phase[usual][0]) - int(phase[own][0])) % length, {}
        for move in (forward, forward - length):
            time = stamps.time + move * own
            case, first = group_rows(stamps.series, time)
            partner = np.full(len(first), -1)
            partner[case[usual]] = np.flatnonzero(usual)
            met = own & (partner[case] >= 0)
            if met.any() and len(group_rows(case, stamps.expert)[1]) == len(case):
                verdicts[move] = _outcomes_agree(
                    stamps.row_keys.outcome[met], stamps.row_keys.outcome[partner[case[met]]]
                )
            elif met.any():  # an expert has both times, so they are two
                verdicts[move] = False
        agreeing, habit = [move for move, agree in verdicts.items() if agree], stamps.is_habit(own)
        unsettled = any(agree is not False for agree in verdicts.values())
        if not verdicts or not (unsettled or habit):
            continue
        ways = f"The forecasts come every {Period('second', length)}, on different dates: "
        ways += f"{stamps.examples(phase, own | usual)}."
        key = {
            DAY: 'period = "day"',
            7 * DAY: 'period = "isoweek" (Monday to Sunday) or "epiweek" (Sunday to Saturday)',
        }
        remedy = "write them alike" + (f", or set {key[length]} under [forecasts]" if length in key else "")
        if len(agreeing) == 1:
            shift[own] = agreeing[0]
            warn(f"{ways} The dates that have the same outcome are taken as one time.")
        elif unsettled:
            raise InputError(f'{ways} If they mean the same periods, {remedy}. If not, set period = "exact".')
        else:
            warn(f"{ways} They count as different times. If they mean the same periods, {remedy}.")
    return shift


def _gaps(series: Ints, time: Ints, period: Period) -> Ints:
    """The periods from each of the ordered times of a series to the next. Holidays are no periods; 0 opens a series."""
    before = np.where(changes(series), time, np.roll(time, 1))
    if period.unit == "second":  # to the nearest, because clocks change and holidays move a weekly date
        return np.where(time > before, np.maximum((time - before + period.size // 2) // period.size, 1), 0)
    gap = periods_between(before, time, period)
    if period.unit == "weekday":
        short = np.where(gap <= _MAX_HOLIDAY + 1, gap, 0)
        rarely = np.bincount(series, np.maximum(short - 1, 0)) <= 0.15 * np.bincount(series, short) + 1
        gap = np.where(rarely[series] & (short > 1), 1, gap)
    return gap


def count_horizons(series: Ints, origin: Ints, time: Ints, period: Period) -> Ints:
    """The periods from each origin to its time, rounded up."""
    if period.unit == "weekday":
        both, ticks = np.tile(series, 2), np.concatenate([origin, time])
        index, first = group_rows(both, ticks)
        position = np.cumsum(_gaps(both[first], ticks[first], period))[index]
        return position[len(time) :] - position[: len(time)]
    if period.unit == "second" and period.size >= DAY and ((extra := (time - origin) % period.size) == 0).mean() > 0.5:
        origin = origin + _HOUR * ((extra == _HOUR) & (time - origin > _HOUR))  # the clocks went back in between
    return periods_between(origin, time, period)


def implied_origins(series: Ints, target: Ints, time: Ints, horizon: Ints, period: Period, stated: Bools) -> Ints:
    """The origins of cases that give none. The cases are ordered by target and time.

    A `stated` horizon counts periods. Otherwise, and where the times have no regular period, the target's own times
    are counted.
    """
    index = np.arange(len(time))
    opening = np.maximum.accumulate(np.where(changes(target), index, 0))
    counted = step(time[np.maximum(index - horizon, opening)], period, np.minimum(index - horizon - opening, 0))
    if not stated.any() or not _is_regular(series, time, horizon, period):
        return counted
    which, first = group_rows(series, time)
    owner, ticks = series[first], time[first]
    gap = _gaps(owner, ticks, period)
    unit = np.full(owner.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(unit, owner[gap > 0], gap[gap > 0])
    steady, total = np.bincount(owner, gap == unit[owner]), np.bincount(owner, gap > 0)
    unit = np.where((steady >= 3) & (steady >= 0.8 * total), unit, 1)  # a quarterly series among monthly ones
    position = np.cumsum(gap + changes(owner))
    start = np.searchsorted(owner, series)
    wanted = position[which] - horizon * unit[series]
    later = np.maximum(np.searchsorted(position, wanted), start)  # the first time at or after the origin
    short = position[later] - wanted
    return np.where(
        stated, step(ticks[later], period, -np.where(later == start, short // unit[series], short)), counted
    )


def _is_regular(series: Ints, time: Ints, horizon: Ints, period: Period) -> bool:
    """Whether most neighbouring times are one period apart, or the horizons lead back to shared origins."""
    times = np.unique(time)
    gap = _gaps(np.zeros(len(times), np.int64), times, period)[1:]
    exact = abs(step(times[:-1], period, gap) - times[1:]) <= (
        _HOUR if period.unit == "second" and period.size >= DAY else 0
    )
    if 2 * ((gap == 1) & (exact | (period.unit not in ("second", "count")))).sum() >= len(gap):
        return True
    return len(group_rows(series, step(time, period, -horizon))[1]) <= 0.6 * len(time)
