"""The rules that a hub sets for its members' forecasts, and the faults of the files that break them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.core.times import DAY, format_times, step
from backtest.distributions import Kind
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.hub.config import NA, Config, ModelTask, Round, canonical
from backtest.inputs.labels import Labels, group_rows, split_by
from backtest.inputs.layouts.rows import ForecastRows, RowKeys
from backtest.inputs.readers import Table

Task = tuple[Round, ModelTask]


class Fault(NamedTuple):
    """One rule that one file breaks."""

    model: str
    file: str
    rule: str  # faults of one rule are reported together
    example: str  # whole sentences that name a row and say what is wrong with it
    size: int
    noun: str = "row"  # what `size` counts
    kept: bool = False  # the forecasts are still used


def report(faults: Iterable[Fault], *, strict: bool) -> None:
    """Give one warning for each rule, with its newest file as the example; or refuse the first."""
    groups: dict[str, list[Fault]] = {}
    for fault in sorted(faults, key=lambda fault: PurePosixPath(fault.file).name, reverse=True):
        groups.setdefault(fault.rule, []).append(fault)
    for _, group in sorted(groups.items()):
        newest = group[0]
        if strict:
            raise InputError(
                f"{newest.example} To go on without mending the file, add it to exclude_files, "
                'or set invalid_rows = "warn" under [forecasts].'
            )
        count = pluralise(sum(fault.size for fault in group), newest.noun)
        models = join_names(sorted({fault.model for fault in group}), 3)
        files = len({fault.file for fault in group})
        where = f", in {files:,} files" if files > 1 and newest.noun != "file" else ""
        verb = "Used" if newest.kept else "Left out"
        warn(f"{verb} {count} of {models} that the hub would reject{where}. {newest.example}")


def match_tasks(
    config: Config, tasks: Sequence[Task], values: Mapping[str, Labels], round_id: str | None
) -> tuple[Ints, Labels]:
    """Each row's nearest task, and the first column that this does not accept; "" if it accepts them all.

    `values` holds the task columns and `output_type`. `round_id` is the round that the rows must be of, if that is
    known. A column that follows from the others may be NA.
    """
    names = list(dict.fromkeys((*config.date_columns, *config.target_columns, *values)))
    optional = {*config.derived_columns, "horizon", config.time_column}
    size = len(values["output_type"].codes)
    nearest = np.zeros(size, np.int64)
    least = np.full(size, np.inf)
    objection = np.zeros(size, np.int64)
    for index, (round_, task) in enumerate(tasks):
        accepted = {name: task.allowed(name).accepted | ({NA} if name in optional else set()) for name in names}
        accepted["output_type"] = frozenset(task.output_type)
        if round_id and round_.id_column:
            accepted[round_.id_column] &= {round_id}
        wrong = np.array([~values[name].among(accepted[name]) for name in names])
        distance = 0.5 ** np.arange(len(names)) @ wrong  # the round weighs most, and then the target
        nearer = distance < least
        nearest[nearer] = index
        least[nearer] = distance[nearer]
        objection[nearer] = np.where(wrong.any(axis=0), wrong.argmax(axis=0), len(names))[nearer]
    return nearest, Labels(objection, (*names, ""))


def unlisted_value(task: Task, name: str, text: str, round_id: str | None) -> tuple[str, str]:
    """The rule that a value breaks if a task does not accept it, and the reason."""
    round_, model_task = task
    if name == round_.id_column and round_id:
        return name, f'{name} is "{text[:60]}", but the file is named for the round {round_id}.'
    if name == round_.id_column:
        return "round", f"tasks.json does not list the round {text}."
    listed = join_names(model_task.output_type if name == "output_type" else model_task.allowed(name).texts or [NA], 4)
    return name, f'{name} is "{text[:60]}", which tasks.json does not list for this round and task ({listed}).'


def has_listed_id(table: Table, column: str, rows: Bools, kind: str, ids: tuple[str, ...]) -> Bools:
    """Which of some rows of one output type have one of its ids, however that is spelled."""
    if kind == "quantile":
        level = table.numbers(column, rows)
        in_percent = (level > 1).sum() > rows.sum() / 2
        return np.isin((level / (100 if in_percent else 1)).round(6), np.array(ids, dtype=float).round(6))
    labels = table.labels(column)
    listed = set(map(canonical, ids))
    return labels.among(
        {text for text in labels.names if {canonical(text), canonical(text.replace(",", "."))} & listed}
    )


def check_levels(records: ForecastRows, required: Ints, faults: list[Fault]) -> None:
    """A forecast that lacks some of its `required` levels still makes a distribution, so it is reported and used."""
    given = records.distributions.size // 2 - 1  # after two bounds come the levels and their values
    short = (records.distributions.kind == Kind.QUANTILES) & (given < required)

    def reason(at: int) -> str:
        return f"this forecast has {given[at]} of the {required[at]} required levels."

    faults += _faults(records.row_keys, short, "levels", reason, kept=True)


def check_end_dates(config: Config, row_keys: RowKeys, rounds: Labels, faults: list[Fault]) -> Bools:
    """Which forecasts are for the date that their round and horizon stand for.

    The schema does not say how these are related, and some hubs count from a Monday to a Saturday. So the hub's rule
    is the offset from `round + horizon` that most forecasts of the same target and horizon have.
    """
    entry_of = {name: index for index, round_ in reversed(list(enumerate(config.rounds))) for name in round_.ids}
    entry = np.array([entry_of.get(name, -1) for name in rounds.names])[rounds.codes]
    group, _ = group_rows(entry, row_keys.horizon, *(row_keys.keys[name].codes for name in config.target_columns))
    expected = row_keys.time.copy()
    for _, rows in split_by(group):
        period = config.metadata({name: labels.text(rows[0]) for name, labels in row_keys.keys.items()}).period
        date = row_keys.issued[rows]
        time = row_keys.time[rows]
        model = row_keys.expert.codes[rows]
        offset = time - step(date, period, row_keys.horizon[rows])
        if not offset.any():
            continue
        votes = group_rows(model, date, time)[1]
        offsets, count = np.unique(offset[votes], return_counts=True)
        drift = offset - offsets[np.lexsort((abs(offsets), -count))[0]]  # from the usual offset
        length = 28 * DAY if period.unit == "month" else period.size
        for _, own in split_by(date):
            nearest = own[abs(drift[own]).argmin()]
            is_unanimous = len(np.unique(model[own])) > 1 and (time[own] == time[nearest]).all()
            expected[rows[own]] = time[nearest]
            if abs(drift[nearest]) >= length and not is_unanimous:
                expected[rows[own]] -= drift[nearest]

    def reason(at: int) -> str:
        given, date, right = format_times([row_keys.time[at], row_keys.issued[at], expected[at]], "date")
        start = config.date_columns[0] if config.date_columns else "the round's date"
        return (
            f"{config.time_column} is {given}, which does not match {start} + horizon: "
            f"from {date}, the horizon {row_keys.horizon[at]} stands for {right}."
        )

    sound: Bools = row_keys.time == expected
    faults += _faults(row_keys, ~sound, "end date", reason)
    return sound


def check_repeats(records: ForecastRows, rounds: Labels, sound: Bools, faults: list[Fault]) -> Bools:
    """Where a model gives one forecast twice and differently, only the file that is named for its round counts."""
    row_keys = records.row_keys
    given = records.distributions
    rows = np.flatnonzero(sound & given.given)
    group, _ = group_rows(*(column[rows] for column in row_keys.identity))
    repeated = np.bincount(group)[group] > 1
    rows = rows[repeated]
    rival = np.full(len(row_keys), -1)
    for _, own in split_by(group[repeated]):
        alike = rows[own].tolist()
        if len({(int(given.kind[at]), given[at].values.tobytes()) for at in alike}) > 1:
            rival[alike] = np.roll(alike, 1)
            proper_name = f"{rounds.text(alike[0])}-{row_keys.expert.text(alike[0])}"
            proper = [at for at in alike if PurePosixPath(row_keys.file.text(at)).name.partition(".")[0] == proper_name]
            if len(proper) == 1:
                rival[proper] = -1
    faults += _faults(
        row_keys, rival >= 0, "repeat", lambda at: f"{row_keys.location(rival[at])} gives another forecast of it."
    )
    return rival < 0


def _faults(row_keys: RowKeys, bad: Bools, rule: str, reason: Callable[[int], str], kept: bool = False) -> list[Fault]:
    """One for each file that has bad forecasts, with the first of them as its example."""
    rows = np.flatnonzero(bad)
    found = []
    for _, own in split_by(row_keys.file.codes[rows]):
        at = rows[own][row_keys.row[rows[own]].argmin()]
        example = f"{row_keys.location(at)}: {reason(at)}"
        found.append(Fault(row_keys.expert.text(at), row_keys.file.text(at), rule, example, len(own), "forecast", kept))
    return found
