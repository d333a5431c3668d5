"""Puts all the experts on one calendar, and counts horizons along it."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Ints
from backtest.core.times import (
    DAY,
    NO_TIME,
    Period,
    days_left,
    from_months,
    is_first_day,
    periods_between,
    step,
    to_months,
)
from backtest.errors import InputError, join_names, warn
from backtest.inputs.labels import changes, group_rows, split_by
from backtest.inputs.layouts.rows import MONTHLY, RowKeys, in_months

_HOUR = 3600
_MAX_PHASES = 24
_MAX_HOLIDAY = 7  # working days in a row
_PERIOD_KEYS = {
    DAY: ', or set period = "day" under [forecasts]',
    7 * DAY: ', or set period = "isoweek" (Monday to Sunday) or "epiweek" (Sunday to Saturday) under [forecasts]',
}


def on_one_calendar(row_keys: RowKeys, horizon: str) -> RowKeys:
    """The rows with one time for each period, where experts date a period by different days or hours.

    `horizon` is the target column that is no part of a series' name. What the dates and the outcomes cannot settle is
    refused.
    """
    if row_keys.kind not in ("date", "datetime"):
        return row_keys
    times = np.sort(pc.unique(pa.array(row_keys.time)).to_numpy())
    firsts = is_first_day(times)
    lasts = days_left(times) == 0
    both_ends = bool(firsts.any() and lasts.any() and (firsts | lasts).all())
    pairs = pc.unique(pa.array(row_keys.expert.codes * len(times) + np.searchsorted(times, row_keys.time))).to_numpy()
    one_has_every_time = np.bincount(pairs // len(times)).max() == len(times)
    if one_has_every_time and not both_ends:
        return row_keys
    series = row_keys.series(horizon)
    stamp, first = group_rows(series, row_keys.expert.codes, row_keys.time)
    stamps = row_keys[first]  # one row for each series, expert and time, in that order
    series = series[first]
    following = ~changes(series, stamps.expert.codes)[1:]
    gaps = np.diff(stamps.time)[following]
    if not len(gaps):
        return row_keys
    owners = split_by(stamps.expert.codes[1:][following])
    usual = int(min(np.quantile(gaps[own], 0.5, method="lower") for _, own in owners))  # of the experts' median gaps
    if usual >= 27 * DAY and (both_ends or (gaps % (28 * DAY)).any()):
        most = 12 if usual >= 364 * DAY else 3 if usual >= 88 * DAY else 1
        size = _shared_months(stamps, series, most, both_ends)
        return in_months(row_keys, size) if size else row_keys
    shift = _shifts(stamps, series, usual)[stamp]
    moved = (row_keys.origin != NO_TIME) & ((row_keys.time - row_keys.origin) % usual == 0)
    return replace(row_keys, time=row_keys.time + shift, origin=row_keys.origin + shift * moved)


def _examples(stamps: RowKeys, style: Ints, among: Bools) -> str:
    """For each way of dating, the experts that use it, and one of their times with its place."""
    texts = []
    for code in np.unique(style[among])[:4]:
        own = stamps[among & (style == code)]
        names = join_names(own.expert.used().names, 4)
        texts.append(f"{own.spelled(own.time.min())} for {names} ({own.location(int(own.time.argmin()))})")
    return ", but ".join(texts)


def _is_habit(stamps: RowKeys, odd: Bools) -> bool:
    """Whether these are most of some expert's times, and not a few strays."""
    return bool((2 * np.bincount(stamps.expert.codes, odd) > np.bincount(stamps.expert.codes)).any())


def _outcomes_agree(stamps: RowKeys, rows: Bools, partner: Ints) -> bool | None:
    """Whether some rows have the outcomes of their partners. It is None if no pair has both."""
    pairs = np.array([stamps.outcome[rows], stamps.outcome[partner[rows]]])
    one, other = pairs[:, ~np.isnan(pairs).any(axis=0)]
    return np.allclose(one, other, rtol=1e-9, atol=0) if len(one) else None


def _shared_months(stamps: RowKeys, series: Ints, most: int, both_ends: bool) -> int:
    """The months (1, 3 or 12) that each date stands for, if some period is dated in several ways; else 0."""
    month = to_months(stamps.time)
    groups = {size: group_rows(series, month // size) for size in MONTHLY if size <= most}
    size = next(size for size in groups if len(groups[size][1]) == len(groups[most][1]))
    period, first = groups[size]
    if not changes(series, stamps.expert.codes, period).all():
        return 0
    differs = stamps.time != stamps.time[first][period]
    split = np.isin(period, period[differs])
    if not split.any() and not both_ends:
        return 0
    last_day = days_left(stamps.time) == 0
    style = month % size * 32 * DAY + np.where(last_day, 31 * DAY, stamps.time - from_months(month))
    name = MONTHLY[size]
    habit = _is_habit(stamps, split)
    ways = f"One {name} is dated in several ways: {_examples(stamps, style, split if split.any() else ~split)}."
    agree = _outcomes_agree(stamps, differs, first[period])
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


def _shifts(stamps: RowKeys, series: Ints, length: int) -> Ints:
    """How far to move each time to reach the weekday or the hour that most forecasts have.

    A Monday may belong to the Sunday before it or to the one after, so only the outcomes can tell.
    """
    phase = stamps.time % length
    phases, counts = np.unique(phase, return_counts=True)
    commonest, *others = phases[np.argsort(-counts, kind="stable")][:_MAX_PHASES].tolist()
    usual = phase == commonest
    shift = np.zeros(len(stamps), dtype=np.int64)
    for other in others:
        own = phase == other
        forward = (commonest - other) % length
        verdicts = _try_moves(stamps, series, own, usual, [forward, forward - length])
        agreeing = [move for move, agree in verdicts.items() if agree]
        unsettled = any(agree is not False for agree in verdicts.values())
        if not verdicts or not (unsettled or _is_habit(stamps, own)):
            continue
        examples = _examples(stamps, phase, own | usual)
        ways = f"The forecasts come every {Period('second', length)}, on different dates: {examples}."
        remedy = f"If they mean the same periods, write them alike{_PERIOD_KEYS.get(length, '')}."
        if len(agreeing) == 1:
            shift[own] = agreeing[0]
            warn(f"{ways} The dates that have the same outcome are taken as one time.")
        elif unsettled:
            raise InputError(f'{ways} {remedy} If not, set period = "exact".')
        else:
            warn(f"{ways} They count as different times. {remedy}")
    return shift


def _try_moves(stamps: RowKeys, series: Ints, own: Bools, usual: Bools, moves: list[int]) -> dict[int, bool | None]:
    """For each move that brings some of the `own` times onto `usual` ones, whether they are the same periods."""
    verdicts = {}
    for move in moves:
        case, first = group_rows(series, stamps.time + move * own)
        partner = np.full(len(first), -1)
        partner[case[usual]] = np.flatnonzero(usual)
        met = own & (partner[case] >= 0)
        if met.any():
            none_has_both = len(group_rows(case, stamps.expert.codes)[1]) == len(case)  # else they are two times
            verdicts[move] = none_has_both and _outcomes_agree(stamps, met, partner[case])
    return verdicts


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


def _counts_days(period: Period) -> bool:
    """Whether a period is so long that a change of the clocks may add or take an hour."""
    return period.unit == "second" and period.size >= DAY


def count_horizons(series: Ints, origin: Ints, time: Ints, period: Period) -> Ints:
    """The periods from each origin to its time, rounded up."""
    if period.unit == "weekday":
        both = np.tile(series, 2)
        ticks = np.concatenate([origin, time])
        index, first = group_rows(both, ticks)
        position = np.cumsum(_gaps(both[first], ticks[first], period))[index]
        return position[len(time) :] - position[: len(time)]
    if _counts_days(period):
        extra = (time - origin) % period.size
        if (extra == 0).mean() > 0.5:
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
    owner = series[first]
    ticks = time[first]
    gap = _gaps(owner, ticks, period)
    unit = np.full(owner.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(unit, owner[gap > 0], gap[gap > 0])
    steady = np.bincount(owner, gap == unit[owner])
    total = np.bincount(owner, gap > 0)
    unit = np.where((steady >= 3) & (steady >= 0.8 * total), unit, 1)  # a quarterly series among monthly ones
    position = np.cumsum(gap + changes(owner))
    start = np.searchsorted(owner, series)
    wanted = position[which] - horizon * unit[series]
    later = np.maximum(np.searchsorted(position, wanted), start)  # the first time at or after the origin
    short = position[later] - wanted
    back = np.where(later == start, short // unit[series], short)
    return np.where(stated, step(ticks[later], period, -back), counted)


def _is_regular(series: Ints, time: Ints, horizon: Ints, period: Period) -> bool:
    """Whether most neighbouring times are one period apart, or the horizons lead back to shared origins."""
    times = np.unique(time)
    gap = _gaps(np.zeros(len(times), np.int64), times, period)[1:]
    exact = abs(step(times[:-1], period, gap) - times[1:]) <= _HOUR * _counts_days(period)
    if 2 * ((gap == 1) & (exact | (period.unit not in ("second", "count")))).sum() >= len(gap):
        return True
    return len(group_rows(series, step(time, period, -horizon))[1]) <= 0.6 * len(time)
