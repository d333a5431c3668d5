"""Settles when each forecast of a table was made. How far ahead that was is stated, or the table is refused."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.core.times import (
    DAY,
    NO_TIME,
    PLURALS,
    Calendar,
    Period,
    Times,
    convert,
    from_instants,
    in_periods,
    infer_period,
    period_end,
    same_phase,
    step,
)
from backtest.errors import InputError
from backtest.inputs.labels import Labels, group_rows
from backtest.inputs.layouts.rows import ParseContext
from backtest.inputs.readers import HORIZON_NAMES, Table, fold
from backtest.study.sources import Forecasts

MAX_HORIZON = 100_000
ORIGIN_NAMES = (
    "origin",
    "cutoff",
    "cut_off",
    "cutoff_date",
    "forecast_origin",
    "origin_time",
    "train_end",
    "last_observed",
    "last_data_date",
    "data_cutoff",
    "cutoff_time",
    "train_end_date",
    "training_end",
)
# These say when a forecast was made, which may be later than the last period that it knew.
ISSUE_NAMES = (
    "origin_date", "forecast_date", "forecast_time", "reference_date", "reference_time", "reference_datetime",
    "forecast_reference_time", "init", "init_time", "init_date", "issue_date", "issue_time", "issued_at", "made_on",
    "created_at", "run_date", "run_time", "survey_date", "as_of", "vintage", "prediction_date",
    "prediction_time", "predicted_at", "predicted_on", "forecasted_at", "forecast_made", "forecast_creation_date",
    "fcst_date", "date_made", "made_at", "created", "created_on", "creation_date", "issued_on", "generated_at",
    "submission_date", "publication_date", "as_of_date", "asof", "vintage_date", "snapshot_date", "base_time",
)  # fmt: skip
# These number the windows of a cross-validation. All the forecasts of one are made before it begins.
FOLD_NAMES = ("fold", "fold_id", "fold_number", "cv_fold", "cv_window", "window_id", ".id", ".resample_id")
_UNITS = {
    "s": 1,
    "sec": 1,
    "second": 1,
    "min": 60,
    "minute": 60,
    "h": 3600,
    "hr": 3600,
    "hour": 3600,
    "d": DAY,
    "day": DAY,
}
_UNITS |= {"w": 7 * DAY, "wk": 7 * DAY, "week": 7 * DAY, "isoweek": 7 * DAY, "epiweek": 7 * DAY}
ONE_RUN = "Origins: the period before each series' first forecast. If the origins roll forward, set horizon."
_LACKS_ORIGIN = "but other rows have one. Fill it in, or remove the column."
_Lead = tuple[Ints, list[Period]]  # horizons as lengths of time: each row's index among the distinct ones, and those
_MONTHS = {"month": 1, "q": 3, "quarter": 3, "y": 12, "year": 12}


def horizon_name(section: Forecasts) -> str:
    """The name of the horizon among the target's columns."""
    named, targets = section.columns.get("horizon", "horizon"), section.columns.get("target", [])
    alike = [name for name in ([targets] if isinstance(targets, str) else targets) if fold(name) == fold(str(named))]
    return alike[0] if alike else "horizon"


class UnknownHorizonError(InputError):
    """A table does not say how far ahead its forecasts were made."""


@dataclass(frozen=True)
class Timing:
    """Each row's time, origin, horizon and moment of issue; `NO_TIME` where the table gives none."""

    times: Times
    origin: Ints
    horizon: Ints
    issued: Ints

    @property
    def unstated(self) -> Bools:
        """The rows that do not say how far ahead they are."""
        return np.asarray((self.origin == NO_TIME) & (self.horizon == NO_TIME))


def read_timing(
    table: Table, key_horizon: str | None, series: Sequence[Labels], path: Bools | None, context: ParseContext
) -> Timing:
    """Any two of a row's time, origin and horizon give the third.

    `key_horizon` is the column of horizons among the target's columns, and `series` tells the rows of one expert and
    target from the others. `path` marks the rows that a library has written as one run of forecasts with no origin.
    """
    origin_column = table.role("origin") or _guessed(table, ORIGIN_NAMES, gaps=path is not None)
    timing = _from_columns(table, origin_column, key_horizon, context, gaps=path is not None)
    column = table.role("issued")
    if column:
        if context.section.horizon is None and timing.unstated.all():
            timing = _with_days_of_issue(table, timing, column, context)
        given = _comparable(table, column, timing.times)
        timing = replace(timing, issued=period_end(given.ticks, given.kind))
    timing = _with_runs(table, timing, series, path, context)
    if origin_column and (timing.origin != NO_TIME).any():
        table.check(origin_column, timing.origin == NO_TIME, _LACKS_ORIGIN)
    if context.section.horizon is None and timing.unstated.any():
        raise UnknownHorizonError(
            f"{table.name} does not say how far ahead its forecasts were made, and a wrong guess would let the pools "
            'see the future. Give it a column "origin" or "horizon", or add this line under [forecasts] with the '
            "right number of periods (`init --from` takes it as --horizon):\n\n    horizon = 1"
        )
    return timing


def _from_columns(
    table: Table, origin_column: str | None, key_horizon: str | None, context: ParseContext, *, gaps: bool
) -> Timing:
    """What the columns of times, origins, days of issue and horizons say, with the study's own horizon."""
    stated = None if context.section.horizon == "previous" else context.section.horizon
    time_column = table.find_time()
    issue_column = None if origin_column else _guessed(table, ISSUE_NAMES)
    horizon_column = table.role("horizon") or key_horizon
    if horizon_column is None and stated is None and None in (origin_column, time_column):
        horizon_column = _guessed_horizon(table)
    lead = _durations(table, horizon_column, stated)
    start_column = time_column or origin_column or issue_column
    if table.section.steps and getattr(table.section, "dated_by", None) != "time":
        return _counted_forward(table, start_column, horizon_column, None, context)
    if time_column is None and start_column and (horizon_column or stated):
        return _counted_forward(table, start_column, horizon_column, lead, context)
    timing = _stated_timing(table, origin_column, lead, context, gaps=gaps)
    is_label = horizon_column == key_horizon and (timing.origin != NO_TIME).all()
    if horizon_column and lead is None and not is_label:
        timing = replace(timing, horizon=_horizons(table, horizon_column, timing.origin))
        _note_column("horizon", horizon_column, context)
    return _with_days_of_issue(table, timing, issue_column, context) if issue_column else timing


def _counted_forward(
    table: Table, start_column: str | None, horizon_column: str | None, lead: _Lead | None, context: ParseContext
) -> Timing:
    """The timing of a table that has origins and horizons, but no times. Without any date, the origin is 0."""
    absent = np.full(len(table), NO_TIME)
    start = table.times(start_column) if start_column else Times("integer", np.zeros(len(table), np.int64))
    if lead:
        return Timing(_stepped(table, start, lead, 1), start.ticks, absent, absent)
    counts = (
        _horizons(table, horizon_column, absent) if horizon_column else np.full(len(table), context.section.horizon)
    )
    period = _step_length(table, start, context)
    skipped = int(getattr(table.section, "dated_by", None) == "first_step")
    if start_column:
        note = f"{start_column} plus the horizon{' minus 1' * skipped}, in steps of {period}"
        context.note(f"Times: {note}. Set period for another step.")
    times = Times(start.kind, step(start.ticks, period, counts - skipped))
    return Timing(times, step(start.ticks, period, -skipped), counts, absent)


def _step_length(table: Table, origins: Times, context: ParseContext) -> Period:
    """What a horizon counts: the study's period, or else the spacing that the origins and the outcomes share."""
    stated = _duration(f"1 {context.section.period}")
    own = infer_period(origins)
    theirs = context.outcome_period()
    if stated or theirs is None:
        return stated or own
    if origins.kind == "integer" or (origins.ticks == origins.ticks[0]).all():
        return theirs if (theirs.unit == "count") == (own.unit == "count") else own
    if str(own) != str(theirs) and "weekday" not in (own.unit, theirs.unit):
        raise InputError(
            f"{table.name} has an origin every {own}, and the outcomes a time every {theirs}, so it is unclear what "
            'its horizons count. Say so with period under [forecasts], such as period = "day" or period = "month".'
        )
    return own


def _stated_timing(
    table: Table, origin_column: str | None, lead: _Lead | None, context: ParseContext, *, gaps: bool
) -> Timing:
    """The times, with the origins that a column or a length of time gives."""
    times = table.times(table.time_column())
    absent = np.full(len(table), NO_TIME)
    if origin_column is None:
        return Timing(times, _stepped(table, times, lead, -1).ticks if lead else absent, absent, absent)
    origin, issued = _origins(table, origin_column, times)
    if not gaps and (origin != NO_TIME).any():
        table.check(origin_column, origin == NO_TIME, _LACKS_ORIGIN)
    late = origin >= times.ticks
    if late.any():
        time = table.cell(table.time_column(), int(late.argmax()))
        yearly = Calendar.of(times).months == 12 and not (table.section.period or table.period)
        hint = ' If the times stand for whole years, set period = "year".' if yearly else ""
        reason = f"which is not before the time ({time}). The origin is the last period known to the forecast.{hint}"
        table.check(origin_column, late, reason)
    _note_column("origin", origin_column, context)
    return Timing(times, origin, absent, issued)


def _with_days_of_issue(table: Table, timing: Timing, column: str, context: ParseContext) -> Timing:
    """The day on which a forecast was made is its origin, unless the horizon puts that earlier."""
    horizon = context.section.horizon
    dated, made = _origins(replace(table, used=set()), column, timing.times)
    before = (dated != NO_TIME) & (dated < timing.times.ticks)
    if horizon is None and timing.unstated.any():
        if not before.all():
            return timing
        implied = timing.times.ticks
    else:
        back = np.where(timing.horizon == NO_TIME, horizon if isinstance(horizon, int) else 1, timing.horizon)
        implied = np.where(timing.origin == NO_TIME, step(timing.times.ticks, context.period(), -back), timing.origin)
    if before.all():
        table.used.add(column)
    if not (before & (dated < implied)).any():
        return timing
    _note_column("origin", column, context)
    table.used.add(column)
    if before.all():
        return replace(timing, origin=dated, issued=made)
    return replace(timing, origin=np.where(before, np.minimum(dated, implied), implied))


def _with_runs(
    table: Table, timing: Timing, series: Sequence[Labels], path: Bools | None, context: ParseContext
) -> Timing:
    """The forecasts of one fold, or of one call of a library's `predict`, were made before the first of them."""
    horizon = context.section.horizon
    runs = [labels.codes for labels in series]
    rows = timing.unstated
    column = table.role(*FOLD_NAMES)
    if column and rows.all() and (horizon is None or "fold" in context.section.columns):
        runs.append(table.labels(column, required=True).codes)
        context.note(f'Origins: the period before the first time of each fold, from the column "{column}".')
    elif path is not None and (
        horizon is None or (not table.one_run and (horizon == "previous" or context.has_origins))
    ):
        rows = rows & path
        if not rows.any() or not (rows.all() or (timing.origin != NO_TIME).any()):
            return timing
        if not context.has_origins:
            context.note(ONE_RUN)
    else:
        return timing
    run, first = group_rows(rows.astype(np.int64), *runs)
    start = timing.times.ticks[first]
    np.minimum.at(start, run, timing.times.ticks)
    return replace(timing, origin=np.where(rows, step(start, context.period(), -1)[run], timing.origin))


def _note_column(role: str, column: str, context: ParseContext) -> None:
    if fold(column) != role and role not in context.section.columns:
        context.note(f'{role.capitalize()}s: from the column "{column}".')


def _guessed(table: Table, names: Sequence[str], *, gaps: bool = False) -> str | None:
    """A column that the study does not name, if it has one of these names and holds times like the table's."""
    trial, time = replace(table, used=set()), table.find_time()
    for name in names:
        with suppress(InputError):
            if (column := table.role(name)) and column not in (time, table.role("issued"), *table.used):
                counted = trial.times(column, required=not gaps).kind == "integer"
                if time is None or counted == (trial.times(time).kind == "integer"):
                    return column
    return None


def _guessed_horizon(table: Table) -> str | None:
    for name in HORIZON_NAMES:
        if (column := table.role(name)) and column not in table.used and (texts := table.distinct(column)):
            counts = name != "step" and all(re.fullmatch(r"[1-9]\d{0,4}(\.0*)?", text) for text in texts)
            if (counts and len(texts) < max(len(table), 2)) or all(map(_duration, texts)):
                return column
    return None


def _duration(text: str) -> Period | None:
    """A length of time such as 7 days, 6h, P7D or, as pandas writes it, 0 days 06:00:00."""
    text = text.lower().removesuffix(" ahead")
    if match := re.fullmatch(r"(?:(\d{1,5}) days?,? )?(\d\d?):(\d\d):(\d\d)", text):
        return Period(
            "second", sum(int(n or 0) * unit for n, unit in zip(match.groups(), (DAY, 3600, 60, 1), strict=True))
        )
    if match := re.fullmatch(r"(?:pt?)?(\d{1,7}) ?([a-z]+?)s?", text):
        if match[2] in _UNITS:
            return Period("second", int(match[1]) * _UNITS[match[2]])
        if match[2] in _MONTHS and int(match[1]) <= 1000:
            return Period("month", int(match[1]) * _MONTHS[match[2]])
    return None


def _durations(table: Table, column: str | None, default: int | str | None) -> _Lead | None:
    """The horizons, if they are lengths of time."""
    if column is None and not isinstance(default, str):
        return None
    labels = table.labels(column) if column else Labels.constant(str(default).strip(), len(table))
    periods = [_duration(name) for name in labels.names]
    if not any(periods):
        return None
    for code, period in enumerate(periods):
        if not (period and period.size):
            if column is None:
                raise InputError(f'[forecasts] horizon is "{default}". Give a length above 0.')
            table.check(column, labels.codes == code, 'but the horizons must all be lengths above 0, such as "7 days".')
    return labels.codes, [period for period in periods if period]


def _stepped(table: Table, times: Times, lead: _Lead, sign: int) -> Times:
    """The times a lead later or earlier. Going back, a part of a period counts as a whole one."""
    codes, periods = lead
    if times.kind == "integer":
        raise InputError(f"{table.name}: a horizon is {periods[0]}, but the times are whole numbers. Count periods.")
    ticks, at_ends = times.ticks.copy(), infer_period(times).unit == "month_end"
    for code, period in enumerate(periods):
        period = replace(period, unit="month_end") if at_ends and period.unit == "month" else period
        ticks[codes == code] = step(ticks[codes == code], period, sign)
    if sign > 0 and any(period.unit == "second" for period in periods):
        return from_instants(ticks)
    return Times(times.kind, convert(Times("datetime", ticks), times.kind))


def _comparable(table: Table, column: str, times: Times, *, clocks: bool = False) -> Times:
    given = table.times(column, required=False, clocks=clocks)
    if (given.kind == "integer") != (times.kind == "integer"):
        table.check(column, given.ticks != NO_TIME, f"but the times are {PLURALS[times.kind]}. Write both alike.")
        return Times(times.kind, given.ticks)
    return given


def _origins(table: Table, column: str, times: Times) -> tuple[Ints, Ints]:
    """Origins in the kind of the times. One inside a period becomes the last period that had ended by then."""
    given = _comparable(table, column, times, clocks=times.kind == "datetime")
    gap, issued = given.ticks == NO_TIME, np.full(len(table), NO_TIME)
    if gap.all():
        return issued, issued
    period = table.section.period or table.period
    if period and _dated_like_times(table, given, period):
        given = in_periods(given, period)
    origin, ends = given.ticks, period_end(given.ticks, given.kind)
    if given.kind != times.kind:
        own, stamps = Calendar.of(times), Calendar.of(given)
        if times.kind == "datetime":
            origin = given.ticks
        elif given.kind == "date" and own.months and stamps.months == own.months:
            origin = convert(given, times.kind)
        else:
            following = convert(Times("datetime", ends + 1), times.kind)
            origin, issued = convert(Times("datetime", following - 1), times.kind), ends
    return np.where(gap, NO_TIME, origin), issued


def _dated_like_times(table: Table, origins: Times, period: str) -> bool:
    """Whether each origin is written on the same day of its week or month as its time, and so stands for as much."""
    written = replace(table, section=table.section.model_copy(update={"period": None}), period=None)
    times = written.times(table.time_column())
    if "integer" in (times.kind, origins.kind) or (length := _duration(f"1 {period}")) is None:
        return False
    return bool(same_phase(origins.ticks, times.ticks, length).all())


def _horizons(table: Table, column: str, origin: Ints) -> Ints:
    values = table.numbers(column)
    whole = (values == np.rint(values)) & (abs(values) <= MAX_HORIZON)
    table.check(column, ~whole, f"which is not a whole number up to {MAX_HORIZON:,}. Give the periods ahead.")
    table.check(
        column,
        (values < 1) & (origin == NO_TIME),
        "which puts the origin at or after the time. Count horizons from 1, or add an origin column.",
    )
    return values.astype(np.int64)
