"""Settles when each forecast of a table was made. How far ahead that was is stated, or the table is refused."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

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
from backtest.inputs.layouts.rows import ParseContext, RowKeys
from backtest.inputs.readers import HORIZON_NAMES, Table, fold, named_columns
from backtest.study.sources import Forecasts

MAX_HORIZON = 100_000
ORIGIN_NAMES = (
    "origin", "cutoff", "cut_off", "cutoff_date", "forecast_origin", "origin_time", "train_end", "last_observed",
    "last_data_date", "data_cutoff", "cutoff_time", "train_end_date", "training_end",
)  # fmt: skip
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
_SECONDS = {
    "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": DAY, "day": DAY,
} | dict.fromkeys(("w", "wk", "week", "isoweek", "epiweek"), 7 * DAY)  # fmt: skip
_MONTHS = {"month": 1, "q": 3, "quarter": 3, "y": 12, "year": 12}
ONE_RUN = "Origins: the period before each series' first forecast. If the origins roll forward, set horizon."


def horizon_name(section: Forecasts) -> str:
    """The name of the horizon among the target's columns."""
    named = fold(str(section.columns.get("horizon", "horizon")))
    return next((name for name in named_columns(section, "target") if fold(name) == named), "horizon")


class UnknownHorizonError(InputError):
    """A table does not say how far ahead its forecasts were made."""


def _unstated(rows: RowKeys) -> Bools:
    """The rows that do not say how far ahead they are."""
    return np.asarray((rows.origin == NO_TIME) & (rows.horizon == NO_TIME))


def with_timing(
    table: Table, rows: RowKeys, key_horizon: str | None, in_one_run: Bools | None, context: ParseContext
) -> RowKeys:
    """The table's rows with their times, origins, horizons and moments of issue. Two of the first three give the third.

    `key_horizon` is the column of horizons among the target's columns. `in_one_run` marks the rows that a library has
    written as one run of forecasts with no origin.
    """
    gaps = in_one_run is not None
    origin_column = table.role("origin") or _column_of_times(table, ORIGIN_NAMES, gaps=gaps)
    rows = _from_columns(table, rows, origin_column, key_horizon, context, gaps=gaps)
    issued_column = table.role("issued")
    if issued_column:
        if context.section.horizon is None and _unstated(rows).all():
            rows = _with_days_of_issue(table, rows, issued_column, context)
        given = _comparable(table, issued_column, rows.times)
        rows = replace(rows, issued=period_end(given.ticks, given.kind))
    rows = _with_runs(table, rows, in_one_run, context)
    _require_all_origins(table, origin_column, rows.origin)
    if context.section.horizon is None and _unstated(rows).any():
        raise UnknownHorizonError(
            f"{table.name} does not say how far ahead its forecasts were made, and a wrong guess would let the pools "
            'see the future. Give it a column "origin" or "horizon", or add this line under [forecasts] with the '
            "right number of periods (`init --from` takes it as --horizon):\n\n    horizon = 1"
        )
    return rows


def _require_all_origins(table: Table, column: str | None, origin: Ints) -> None:
    if (origin != NO_TIME).any():
        table.check(column, origin == NO_TIME, "but other rows have one. Fill it in, or remove the column.")


def _from_columns(
    table: Table,
    rows: RowKeys,
    origin_column: str | None,
    key_horizon: str | None,
    context: ParseContext,
    *,
    gaps: bool,
) -> RowKeys:
    """What the columns of times, origins, days of issue and horizons say, with the study's own horizon."""
    stated = None if context.section.horizon == "previous" else context.section.horizon
    time_column = table.find_time()
    issue_column = None if origin_column else _column_of_times(table, ISSUE_NAMES)
    horizon_column = table.role("horizon") or key_horizon
    if horizon_column is None and stated is None and None in (origin_column, time_column):
        horizon_column = _column_of_horizons(table)
    lengths = _lengths(table, horizon_column, stated)
    start_column = time_column or origin_column or issue_column
    steps_lead_on = table.section.steps and getattr(table.section, "dated_by", None) != "time"
    if steps_lead_on or (start_column != time_column and (horizon_column or stated)):
        return _counted_forward(table, rows, start_column, horizon_column, lengths, context)
    rows = _with_times(table, rows, origin_column, lengths, context, gaps=gaps)
    is_label = horizon_column == key_horizon and (rows.origin != NO_TIME).all()
    if horizon_column and lengths is None and not is_label:
        rows = replace(rows, horizon=_horizons(table, horizon_column, rows.origin))
        _note_column("horizon", horizon_column, context)
    return _with_days_of_issue(table, rows, issue_column, context) if issue_column else rows


def _counted_forward(
    table: Table,
    rows: RowKeys,
    start_column: str | None,
    horizon_column: str | None,
    lengths: Labels | None,
    context: ParseContext,
) -> RowKeys:
    """The timing of a table that has origins and horizons, but no times. Without any date, the origin is 0."""
    start = table.times(start_column) if start_column else Times("integer", np.zeros(len(table), np.int64))
    if lengths:
        times = _stepped(table, start, lengths, 1)
        return replace(rows, kind=times.kind, time=times.ticks, origin=start.ticks)
    if horizon_column:
        horizon = _horizons(table, horizon_column, rows.origin)
    else:
        horizon = np.full(len(table), context.section.horizon)
    period = _step_length(table, start, context)
    skipped = int(getattr(table.section, "dated_by", None) == "first_step")
    if start_column:
        note = f"{start_column} plus the horizon{' minus 1' * skipped}, in steps of {period}"
        context.note(f"Times: {note}. Set period for another step.")
    time = step(start.ticks, period, horizon - skipped)
    return replace(rows, kind=start.kind, time=time, origin=step(start.ticks, period, -skipped), horizon=horizon)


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


def _with_times(
    table: Table, rows: RowKeys, origin_column: str | None, lengths: Labels | None, context: ParseContext, *, gaps: bool
) -> RowKeys:
    """The rows with their times, and with the origins that a column or a length of time gives."""
    times = table.times(table.time_column())
    rows = replace(rows, kind=times.kind, time=times.ticks)
    if origin_column is None:
        return replace(rows, origin=_stepped(table, times, lengths, -1).ticks) if lengths else rows
    rows = _with_origins(table, rows, origin_column)
    if not gaps:
        _require_all_origins(table, origin_column, rows.origin)
    late = rows.origin >= times.ticks
    if late.any():
        time = table.cell(table.time_column(), int(late.argmax()))
        yearly = Calendar.of(times).months == 12 and not (table.section.period or table.period)
        hint = ' If the times stand for whole years, set period = "year".' if yearly else ""
        reason = f"which is not before the time ({time}). The origin is the last period known to the forecast.{hint}"
        table.check(origin_column, late, reason)
    _note_column("origin", origin_column, context)
    return rows


def _with_days_of_issue(table: Table, rows: RowKeys, column: str, context: ParseContext) -> RowKeys:
    """The day on which a forecast was made is its origin, unless the horizon puts that earlier."""
    horizon = context.section.horizon
    dated = _with_origins(table.on_trial(), rows, column)
    before = (dated.origin != NO_TIME) & (dated.origin < rows.time)
    if before.all():
        table.used.add(column)
    if horizon is None and _unstated(rows).any():
        if not before.all():
            return rows
        implied = rows.time
    else:
        back = np.where(rows.horizon == NO_TIME, horizon if isinstance(horizon, int) else 1, rows.horizon)
        implied = np.where(rows.origin == NO_TIME, step(rows.time, context.period(), -back), rows.origin)
    earlier = before & (dated.origin < implied)
    if not earlier.any():
        return rows
    _note_column("origin", column, context)
    table.used.add(column)
    return dated if before.all() else replace(rows, origin=np.where(earlier, dated.origin, implied))


def _with_runs(table: Table, rows: RowKeys, in_one_run: Bools | None, context: ParseContext) -> RowKeys:
    """The forecasts of one fold, or of one call of a library's `predict`, were made before the first of them."""
    horizon = context.section.horizon
    runs = [labels.codes for labels in (*rows.keys.values(), rows.expert)]
    chosen = _unstated(rows)
    column = table.role(*FOLD_NAMES)
    run_overrides_horizon = not table.one_run and (horizon == "previous" or context.has_origins)
    if column and chosen.all() and (horizon is None or "fold" in context.section.columns):
        runs.append(table.labels(column, required=True).codes)
        context.note(f'Origins: the period before the first time of each fold, from the column "{column}".')
    elif in_one_run is not None and (horizon is None or run_overrides_horizon):
        chosen &= in_one_run
        if not chosen.any() or not (chosen.all() or (rows.origin != NO_TIME).any()):
            return rows
        if not context.has_origins:
            context.note(ONE_RUN)
    else:
        return rows
    run, first = group_rows(chosen.astype(np.int64), *runs)
    start = rows.time[first]
    np.minimum.at(start, run, rows.time)
    return replace(rows, origin=np.where(chosen, step(start, context.period(), -1)[run], rows.origin))


def _note_column(role: str, column: str, context: ParseContext) -> None:
    if fold(column) != role and role not in context.section.columns:
        context.note(f'{role.capitalize()}s: from the column "{column}".')


def _column_of_times(table: Table, names: Sequence[str], *, gaps: bool = False) -> str | None:
    """A column that the study does not name, if it has one of these names and holds times like the table's."""
    trial = table.on_trial()
    time = table.find_time()
    for name in names:
        with suppress(InputError):
            column = table.role(name)
            if column and column not in (time, table.role("issued"), *table.used):
                counted = trial.times(column, required=not gaps).kind == "integer"
                if time is None or counted == (trial.times(time).kind == "integer"):
                    return column
    return None


def _column_of_horizons(table: Table) -> str | None:
    """A column that the study does not name, if it has a usual name and holds counts or lengths of time."""
    for name in HORIZON_NAMES:
        column = table.role(name)
        texts = table.distinct(column) if column and column not in table.used else []
        counts = name != "step" and all(re.fullmatch(r"[1-9]\d{0,4}(\.0*)?", text) for text in texts)
        if texts and ((counts and len(texts) < max(len(table), 2)) or all(map(_duration, texts))):
            return column
    return None


def _duration(text: str) -> Period | None:
    """A length of time such as 7 days, 6h, P7D or, as pandas writes it, 0 days 06:00:00."""
    text = text.lower().removesuffix(" ahead")
    clock = re.fullmatch(r"(?:(\d{1,5}) days?,? )?(\d\d?):(\d\d):(\d\d)", text)
    if clock:
        days, hours, minutes, seconds = map(int, clock.groups("0"))
        return Period("second", days * DAY + hours * 3600 + minutes * 60 + seconds)
    match = re.fullmatch(r"(?:pt?)?(\d{1,7}) ?([a-z]+?)s?", text)
    if match and match[2] in _SECONDS:
        return Period("second", int(match[1]) * _SECONDS[match[2]])
    if match and match[2] in _MONTHS and int(match[1]) <= 1000:
        return Period("month", int(match[1]) * _MONTHS[match[2]])
    return None


def _lengths(table: Table, column: str | None, default: int | str | None) -> Labels | None:
    """The horizons, if they are lengths of time."""
    if column is None and not isinstance(default, str):
        return None
    labels = table.labels(column) if column else Labels.constant(str(default).strip(), len(table))
    periods = list(map(_duration, labels.names))
    if not any(periods):
        return None
    for code, period in enumerate(periods):
        if not (period and period.size):
            if column is None:
                raise InputError(f'[forecasts] horizon is "{default}". Give a length above 0.')
            table.check(column, labels.codes == code, 'but the horizons must all be lengths above 0, such as "7 days".')
    return labels


def _stepped(table: Table, times: Times, lengths: Labels, sign: int) -> Times:
    """The times some lengths later or earlier. Going back, a part of a period counts as a whole one."""
    periods = list(filter(None, map(_duration, lengths.names)))
    if times.kind == "integer":
        raise InputError(f"{table.name}: a horizon is {periods[0]}, but the times are whole numbers. Count periods.")
    ticks = times.ticks.copy()
    at_month_ends = infer_period(times).unit == "month_end"
    for code, period in enumerate(periods):
        if at_month_ends and period.unit == "month":
            period = Period("month_end", period.size)
        rows = lengths.codes == code
        ticks[rows] = step(ticks[rows], period, sign)
    if sign > 0 and any(period.unit == "second" for period in periods):
        return from_instants(ticks)
    return Times(times.kind, convert(Times("datetime", ticks), times.kind))


def _comparable(table: Table, column: str, times: Times, *, clocks: bool = False) -> Times:
    given = table.times(column, required=False, clocks=clocks)
    if (given.kind == "integer") != (times.kind == "integer"):
        table.check(column, given.ticks != NO_TIME, f"but the times are {PLURALS[times.kind]}. Write both alike.")
        return Times(times.kind, given.ticks)
    return given


def _with_origins(table: Table, rows: RowKeys, column: str) -> RowKeys:
    """Origins in the kind of the times. One inside a period becomes the last period that had ended by then."""
    kind = rows.kind
    given = _comparable(table, column, rows.times, clocks=kind == "datetime")
    gap = given.ticks == NO_TIME
    period = table.section.period or table.period
    if period and not gap.all() and _dated_like_times(table, given, period):
        given = in_periods(given, period)
    if kind in (given.kind, "datetime") or gap.all():
        return replace(rows, origin=given.ticks)
    months = Calendar.of(rows.times).months
    if given.kind == "date" and months and Calendar.of(given).months == months:
        return replace(rows, origin=convert(given, kind))
    ends = period_end(given.ticks, given.kind)
    following = convert(Times("datetime", ends + 1), kind)
    last_ended = convert(Times("datetime", following - 1), kind)
    return replace(rows, origin=np.where(gap, NO_TIME, last_ended), issued=ends)


def _dated_like_times(table: Table, origins: Times, period: str) -> bool:
    """Whether each origin is written on the same day of its week or month as its time, and so stands for as much."""
    times = replace(table, period=None).with_keys(period=None).times(table.time_column())
    length = _duration(f"1 {period}")
    if "integer" in (times.kind, origins.kind) or length is None:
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
