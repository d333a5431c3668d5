"""Joins the forecasts of a hub's files, and finds where the files disagree."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from backtest.core.arrays import Ints
from backtest.errors import InputError, pluralise, warn
from backtest.hub.config import ROUND, Config
from backtest.hub.files import Mapper, list_files, model_folders, parse_files, unpacked
from backtest.hub.parsing import Findings, ModelFile, Parser
from backtest.hub.rules import Fault, check_end_dates, check_repeats, report
from backtest.inputs.labels import Labels, group_rows
from backtest.inputs.layouts import EXPERT_NAMES
from backtest.inputs.layouts.rows import ForecastRows, ParseContext, RowKeys
from backtest.inputs.readers import Source, Table
from backtest.inputs.readers.files import shown

if TYPE_CHECKING:
    from backtest.store.cache import Cache


@dataclass(frozen=True)
class Outputs:
    """The forecasts of all models."""

    records: ForecastRows
    timing: dict[str, Labels]  # for each record, its round's id and the task values that follow from its time
    note: str
    digest: str = ""


def read_outputs(parser: Parser, base: Path, mapper: Mapper = map, cache: "Cache | None" = None) -> Outputs:
    """Every sound forecast that the study wants. `base` is the folder that names in messages are relative to."""
    section = parser.section
    context = parser.context()
    assert section.hub is not None
    files = list_files(parser, base, context)
    outputs, faults = _checked(parser, context, shown(section.hub, base), files, mapper, cache)
    unread = {*model_folders(section.hub, parser.config)} - {*outputs.records.row_keys.expert.used().names}
    _require_named_models(parser, unread, faults)
    digest = hashlib.sha256((section.hub / "hub-config" / "tasks.json").read_bytes())
    digest.update("".join(f"{file.model}/{file.digest}" for file in files).encode(errors="replace"))
    return replace(outputs, digest=digest.hexdigest())


def outputs_in(parser: Parser, tables: Sequence[tuple[Source, Table]]) -> Outputs:
    """The sound forecasts in tables of model output. A column names their models, or else each file's folder."""
    context = parser.context()
    files = []
    for source, table in tables:
        column = table.role(*EXPERT_NAMES)
        if column is None and not isinstance(source.data, Path):
            raise InputError(f'{table.name} has no column "model_id". Add it, or give the folder of the hub.')
        folder = "" if column else source.data.resolve().parent.name
        models = table.labels(column, required=True) if column else Labels.constant(folder, len(table))
        table = table.without([column] if column else [])
        wanted = context.wanted("expert", Labels.of(models.names))
        files += [
            ModelFile(model, Path(), table.name, table=table.take(models.codes == code))
            for code, model in enumerate(models.names)
            if wanted[code]
        ]
    return _checked(parser, context, tables[0][1].name, files)[0]


def _checked(
    parser: Parser,
    context: ParseContext,
    name: str,
    files: list[ModelFile],
    mapper: Mapper = map,
    cache: "Cache | None" = None,
) -> tuple[Outputs, list[Fault]]:
    """The sound forecasts in some files, and what is wrong with the others."""
    config = parser.config
    findings, tables = parse_files(parser, files, mapper, cache)
    if not tables and not parser.points and not parser.section.output_types:  # a hub may collect nothing but points
        findings, tables = parse_files(replace(parser, points=True), files, mapper, cache)
    faults = _gather(findings, context)
    unfit = f"{name}: no forecast fits the hub's configuration."
    if not tables and faults:
        raise InputError(f"{unfit} {faults[-1].example}")
    context.finish()
    if not tables:
        raise InputError(
            f"{name}: no forecast was found in {config.admin.model_output_dir}. "
            "Check that folder, and what [forecasts] includes or excludes."
        )
    records = unpacked(tables)
    keys = dict(records.row_keys.keys)
    timing = {column: keys.pop(column) for column in (ROUND, *_timing_columns(config, records.row_keys))}
    records = replace(records, row_keys=replace(records.row_keys, keys=keys))
    sound = check_end_dates(config, records.row_keys, timing[ROUND], faults)
    sound &= check_repeats(records, timing[ROUND], sound, faults)
    if not sound.any():
        raise InputError(f"{unfit} {faults[-1].example}")
    report(faults, strict=parser.section.invalid_rows == "error")
    if not sound.all():
        records = records[sound]
        timing = {column: labels[sound] for column, labels in timing.items()}
    rows = pluralise(sum(found.rows for found in findings), "row")
    note = f"Forecasts: {rows} in {pluralise(len(findings), 'file')} of the hub {config.admin.name}."
    return Outputs(records, timing, note), faults


def _gather(findings: list[Findings], context: ParseContext) -> list[Fault]:
    """Give the files' warnings, tell the context what they counted and met, and return their faults."""
    faults = []
    for found in findings:
        faults += found.faults
        for message in found.warnings:
            warn(message)
        for count in found.counts:
            context.counter.add(*count)
        for column in {column for _, column, _, _ in context.filters} & found.values.keys():
            context.seen.setdefault(column, set()).update(found.values[column])
    return faults


def _timing_columns(config: Config, row_keys: RowKeys) -> list[str]:
    """The task columns that follow from the round or the time, and so would cut each target into single forecasts.

    The hub may have declared them as derived. If not, they show it by never having one value at two dates.
    """

    def distinct(*columns: Ints) -> int:
        return len(group_rows(np.zeros(len(row_keys), np.int64), *columns)[1])

    codes = {name: row_keys.keys[name].codes for name in config.series_columns}
    plain = {name: column for name, column in codes.items() if name not in config.derived_columns}
    timing = [
        name
        for name in codes.keys() - plain.keys()
        if distinct(*plain.values(), codes[name]) > distinct(*plain.values())
        or any(round_.holds_dates(name) or name == round_.id_column for round_ in config.rounds)
    ]
    for name in plain.keys() - {*config.target_columns, "location"}:
        others = [row_keys.expert.codes, row_keys.horizon, row_keys.time, *(plain[key] for key in plain if key != name)]
        enough = distinct(row_keys.issued) > 2 or any(round_.holds_dates(name) for round_ in config.rounds)
        follows = any(
            distinct(plain[name], dates) == distinct(plain[name]) for dates in (row_keys.issued, row_keys.time)
        )
        if enough and follows and distinct(*others, plain[name]) == distinct(*others):
            timing.append(name)
    return sorted(timing)


def _require_named_models(parser: Parser, unread: set[str], faults: list[Fault]) -> None:
    """Say why a model that the study names has no forecasts, although it has a folder."""
    section = parser.section
    faulty = {fault.model for fault in faults if not fault.kept}
    for key, names in (("benchmarks", section.benchmarks), ("models", section.models)):
        for model in sorted({*names} & unread) if isinstance(names, list) else ():
            cause = "the filters and the hub's rules" if model in faulty else "the filters of [forecasts]"
            message = f"[forecasts] {key}: {model} has a folder in the hub, but no rows are left after {cause}."
            if key == "benchmarks":
                raise InputError(f"{message} Take it out of benchmarks, or loosen the filters.")
            warn(message)
