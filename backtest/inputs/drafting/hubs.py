"""Drafts the study for a hub: where its outcomes are, and which of its targets one metric suits."""

import glob
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from backtest.errors import InputError, collected_warnings, join_names
from backtest.hub.config import Config, read_config
from backtest.hub.files import TABLES
from backtest.hub.target_data import has_standard_files
from backtest.inputs.defaults import usual_metric
from backtest.inputs.drafting.draft import Draft
from backtest.inputs.drafting.evidence import date_columns, numeric_columns, rows_by
from backtest.inputs.labels import distinct_rows, group_rows
from backtest.inputs.readers import Source, Table, is_litter, load_table
from backtest.inputs.series.panels import MAX_CONTRADICTED
from backtest.inputs.series.tables import DATE_IN_NAME, FILE_NAME, OUTCOME_COLUMNS
from backtest.inputs.sources import Sources, match_outcomes
from backtest.study.sources import TableSection

_SYNONYMS = {"sarscov2": "covid", "sars": "covid", "covid19": "covid", "influenza": "flu", "deaths": "death"}


def draft_for_hub(draft: Draft, hub: Path) -> None:
    """Fill in a draft for a hub. Its outcomes are settled before any forecast is parsed."""
    config = read_config(hub)
    draft.tables["forecasts"] = {"hub": hub.as_posix()}
    draft.tables["spaces"] = {"recent": {"variables": ["level", "growth"]}}
    if not has_standard_files(hub):
        _draft_outcomes(draft, hub / "target-data", config)
    sources = draft.read()
    for column in config.target_columns[:1]:
        wanted, others = _targets(sources, config, column)
        if wanted and others:
            draft.tables["forecasts"]["include"] = {column: wanted}
            draft.assumptions.append(
                f"The study reads {join_names(wanted)}. It leaves out {join_names(others)}, for lack of target data "
                "or because another metric would be needed."
            )
            sources = draft.read()
    draft.assumptions += sources.notes[:1]
    draft.add_defaults(sources)


def _targets(sources: Sources, config: Config, column: str) -> tuple[list[str], list[str]]:
    """The targets to read, and the others.

    They have outcomes, and the metric of a target with a required output type or else of the most forecasts.
    """
    forecasts = sources.forecasts
    assert forecasts is not None
    names = [name for (name,) in forecasts.targets.select([column])]
    target = forecasts.cases.target[forecasts.case]
    kind = forecasts.distributions.kind
    group, first = group_rows(target, kind.astype(np.int64))
    votes = Counter[tuple[str, str]]()
    for at, count in zip(first, np.bincount(group), strict=True):
        votes[names[target[at]], usual_metric([kind[at]])] += count * bool(kind[at])
    metrics = dict(pair for pair, _ in votes.most_common()[::-1])
    known = ~np.isnan(match_outcomes(sources, forecasts.targets, forecasts.cases).latest)
    scored = {names[index] for index in np.unique(forecasts.cases.target[known])}
    tasks = [task for task in config.tasks() if any(output.required for output in task.output_type.values())]
    required = {metrics[name] for task in tasks for name in scored & task.allowed(column).accepted}
    ranked = [metric for (name, metric), _ in votes.most_common() if name in scored]
    chosen = required or ranked[:1]
    wanted = sorted(name for name in scored if metrics[name] in chosen)
    return wanted, sorted(metrics.keys() - {*wanted})


@dataclass(frozen=True)
class _Candidate:
    """A file of target data, or a family of dated snapshots, that has the hub's task values and dates."""

    pattern: str  # below target-data
    dated: bool
    table: Table  # the newest
    columns: dict[str, str]  # as under [outcomes]
    question: str | None  # what `columns` lacks

    def overlaps(self, other: "_Candidate", keys: list[str]) -> bool:
        """Whether both have a value for some series and time."""
        one, another = (each._rows(keys) for each in (self, other))
        return not one.isdisjoint(another)

    def _rows(self, keys: list[str]) -> set[tuple[str, ...]]:
        found = filter(None, (self.table.find(self.columns.get(name, name)) for name in ("time", *keys)))
        return set(distinct_rows(map(self.table.labels, found), len(self.table))[1])


def _draft_outcomes(draft: Draft, root: Path, config: Config) -> None:
    """Write down the files under target-data that hold the outcomes, or ask."""
    families = _families(root)
    found = list(filter(None, (_candidate(pattern, paths, config) for pattern, paths in families.items())))
    if not found:
        raise InputError(
            f"No table in {root} has dates and the hub's task values ({join_names(families) or 'it has none'}). "
            "Add [outcomes] with the path of one."
        )
    chosen, rivals = _chosen(found, list(config.series_columns))
    best = chosen[0]
    names = join_names(f"target-data/{each.pattern}" for each in (*chosen, *rivals))
    section: dict[str, Any] = {"columns": best.columns} | ({"as_of": FILE_NAME} if best.dated else {})
    draft.tables["outcomes"] = section
    if rivals:
        raise InputError(f"The outcomes may be in any of {names}. Set path under [outcomes] to the right one.")
    paths = [f"{glob.escape(root.as_posix())}/{each.pattern}" for each in chosen]
    draft.tables["outcomes"] = {"path": paths if len(paths) > 1 else paths[0], **section}
    if best.question:
        raise InputError(f"target-data/{best.pattern}: {best.question}")
    draft.assumptions.append(f"The outcomes are in {names}{', each a release of the day in its name' * best.dated}.")


def _families(root: Path) -> dict[str, list[Path]]:
    """The tables in a folder, by their paths with a star in place of any day."""
    families: dict[str, list[Path]] = {}
    for path in sorted(path for path in root.rglob("*") if path.suffix.lower() in TABLES and not is_litter(path)):
        name = glob.escape(path.relative_to(root).as_posix())
        families.setdefault(DATE_IN_NAME.sub(lambda date: "*" if len(date[0]) >= 8 else date[0], name), []).append(path)
    return families


def _chosen(found: list[_Candidate], keys: list[str]) -> tuple[list[_Candidate], list[_Candidate]]:
    """The candidates to read together, and those that would do as well.

    Snapshots are preferred, since they are vintages. Files of other series or seasons continue each other.
    """
    best, *others = sorted(found, key=lambda each: (each.question is not None, not each.dated, -len(each.table)))
    chosen = [best]
    rivals = []
    for other in (each for each in others if (each.dated, each.question) == (best.dated, best.question)):
        twins = [each for each in chosen if each.overlaps(other, keys)]
        if not twins and other.columns == best.columns:
            chosen.append(other)
        elif not any(Path(each.pattern).name == Path(other.pattern).name for each in twins):  # it is no copy
            rivals.append(other)
    return chosen, rivals


def _candidate(pattern: str, paths: list[Path], config: Config) -> _Candidate | None:
    try:
        with collected_warnings():
            table = load_table(Source(paths[-1], paths[-1].name), TableSection())
        dates = date_columns(table)
        time = table.find_time() or (dates[0] if len(dates) == 1 else None)
    except InputError:
        return None
    names = [name for name in config.series_columns if name not in config.derived_columns]
    columns = {name: column for name in names for column in _task_column(table, config, name)}
    lacking = [name for name in names if name not in columns and len(config.listed[name]) > 1]
    keys = list(filter(None, [time, *columns.values(), table.find("as_of")]))
    numeric = list(numeric_columns(table, [*keys, *dates]))
    if time is None or not numeric or set(lacking) - set(config.target_columns):
        return None
    values, question = _value_columns(table, numeric, sorted(config.listed[lacking[0]]) if lacking else [])
    if rows_by(table, [*keys, *values.values()]).max() > (1 + MAX_CONTRADICTED) * rows_by(table, keys).max():
        question = f"it has several values for one {' and '.join(keys)}. Set path under [outcomes] to a table with one."
    named = {name: column for name, column in columns.items() if name != column}
    return _Candidate(pattern, len(paths) > 1, table, {"time": time} | named | values, question)


def _task_column(table: Table, config: Config, name: str) -> list[str]:
    """The column, if any, that has a task column's name or mostly its values."""
    listed = config.listed[name]
    counts = {
        column: len(listed.intersection(config.respelled(name, table.distinct(column)))) for column in table.columns
    }
    column = table.find(name) or max(counts, key=counts.__getitem__)
    enough = 1 if table.find(name) else max(1, min(len(listed), len(table.distinct(column))) / 2)
    return [column] if counts[column] >= enough else []


def _value_columns(table: Table, numeric: list[str], targets: list[str]) -> tuple[dict[str, str], str | None]:
    """The column of all outcomes, or one for each target; and the question that remains.

    A column is a target's if it alone has a word that no other target has.
    """
    usual = table.find(*OUTCOME_COLUMNS) or (numeric[0] if len(numeric) == 1 else None)
    if len(targets) <= 1 and usual:
        return {"outcome": usual}, None
    found = {}
    for target in targets:
        own = _words(target).difference(*(_words(other) for other in targets if other != target))
        matching = [column for column in numeric if own & _words(column)]
        if len(matching) == 1:
            found[target] = matching[0]
    found = {target: column for target, column in found.items() if list(found.values()).count(column) == 1}
    lacking = [target for target in targets or ["outcome"] if target not in found]
    if not lacking:
        return found, None
    entries = ", ".join(f'"{target}" = "COLUMN"' for target in lacking)
    spare = join_names(column for column in numeric if column not in found.values())
    return found, f"which of its columns {spare} hold the outcomes? Under [outcomes], add {entries} to columns."


def _words(name: str) -> set[str]:
    return {_SYNONYMS.get(word, word) for word in re.findall(r"[^\W_]+", name.lower())}
