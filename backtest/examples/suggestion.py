"""Looks at a user's file, folder or hub, and drafts the study that suits it."""

import glob
import json
import os
import re
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from backtest import inputs
from backtest.engine.preparation import ValidatedStudy
from backtest.errors import BacktestWarning, InputError, join_names, pluralise
from backtest.inputs import limits
from backtest.inputs.labels import group_rows
from backtest.inputs.layouts import EXPERT_NAMES, OUTCOME_NAMES, gives_forecasts, key_columns
from backtest.inputs.layouts.timing import UnknownHorizonError
from backtest.inputs.readers import ROW_NAMES, Source, Table, fold, is_litter, load_table, require_small
from backtest.inputs.sources import match_outcomes
from backtest.study import Study
from backtest.study.sources import Forecasts

_SUFFIXES: tuple[str, ...] = (
    ".csv",
    ".tsv",
    ".gz",
    ".bz2",
    ".xz",
    ".parquet",
    ".pqt",
    ".arrow",
    ".feather",
    ".xlsx",
    ".rds",
    ".rdata",
)
_SUFFIXES += (".rda", ".nc")
_OUTCOME_FILE = re.compile(r"outcome|actual|truth|observ|target|reali[sz]ed", re.IGNORECASE)
_OUTCOME_COLUMNS = (*OUTCOME_NAMES, "y", "y_true", "truth", "actuals", "obs")
_EXPERT_COLUMN = re.compile(r"model|method|expert|forecaster|team|source|provider|respondent|algorithm")
_ORDER = ("forecasts", "outcomes", "covariates", "experts", "spaces", "pools", "evaluation", "alerts")
_MAX_VARIABLES = 4
_COMMENTS = {
    "wide": "what each expert's column holds: point, probability, log_score or density",
    "per_file": "what a file's name stands for: expert or target",
    "benchmarks": "ranked, but never pooled",
    "variables": "a local pool trusts the experts that did well when these were near today's values",
    "methods": "others are local_smooth, mlpol and boa",
    "horizon": "how many periods ahead the forecasts were made",
    "baseline": "the row that gains are measured from",
    "in_use": "the pool that `backtest forecast` gives",
    "metric": "what the pools are tuned on and ranked by",
    "missing_experts": "these alerts apply to `backtest nightly`",
    "scale": "natural, log, or relative to the baseline's loss on each target",
}


@dataclass
class SuggestedStudy:
    """A study's tables, with what was assumed on the way."""

    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    options: dict[str, dict[str, tuple[Any, str]]] = field(default_factory=dict)  # keys to offer as comments
    fault: InputError | None = None  # what the user must settle before the study runs

    def text(self) -> str:
        """The study file."""
        lines = ["# Written by `backtest init --from`. `backtest check study.toml` shows what is read.", "#"]
        lines += [f"# {''.join(c if c.isprintable() else ' ' for c in line)}" for line in self.assumptions]
        for title, keys in sorted(self.tables.items(), key=lambda item: _ORDER.index(item[0].split(".")[0])):
            lines += ["", f"[{title}]"]
            lines += [_line(key, value, _COMMENTS.get(key)) for key, value in keys.items()]
            offered = self.options.get(title, {}).items()
            lines += [f"# {_line(key, value, comment)}" for key, (value, comment) in offered if key not in keys]
        return "\n".join([*lines, ""])

    def study(self) -> Study:
        return Study(**tomllib.loads(self.text()))


def draft_study(source: Path, folder: Path, horizon: int | str | None = None) -> SuggestedStudy:
    """The study for a table, a folder of tables or a hub, to be written into `folder`."""
    source = source.resolve()
    draft = _for_hub(source) if (source / "hub-config" / "tasks.json").is_file() else _for_tables(source, horizon)
    for keys in draft.tables.values():
        keys.update({"path": _relative(keys["path"], folder.resolve())} if "path" in keys else {})
    return draft


def _line(key: str, value: Any, comment: str | None) -> str:
    return f"{f'{key} = {_toml(value)}':<31} # {comment}" if comment else f"{key} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in value)
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in zip(keys, value.values(), strict=True)) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _for_hub(hub: Path) -> SuggestedStudy:
    from backtest.hub import suggest_study

    found = suggest_study(hub)
    tables: dict[str, dict[str, Any]] = {
        "forecasts": {"hub": hub.as_posix(), **found.forecasts},
        "spaces.recent": {"variables": ["level", "growth"]},
        "alerts": dict.fromkeys(("missing_experts", "far_forecast", "odd_members", "nothing_to_forecast"), True),
    }
    draft = SuggestedStudy(tables, list(found.assumptions), {"forecasts": found.options})
    try:
        _write_defaults(draft, inputs.read(draft.study()))
    except InputError as error:
        draft.fault = error
    return draft


def _write_defaults(draft: SuggestedStudy, sources: inputs.Sources) -> None:
    study = inputs.with_defaults(draft.study(), sources)
    for key, value in study.defaults.items():
        table, _, name = key.partition(".")
        draft.tables.setdefault(table, {})[name] = value
    draft.assumptions += inputs.describe_defaults(study)


def _for_tables(source: Path, horizon: int | str | None) -> SuggestedStudy:
    draft, tables = SuggestedStudy(), _load(source)
    forecasts = {path: table for path, table in tables.items() if _is_forecast_table(path, table)}
    others = {path: table for path, table in tables.items() if path not in forecasts}
    if not forecasts:  # wide tables, of which the outcomes may have a file of their own
        named = {
            path: table for path, table in others.items() if re.search("forecast|predict|score|dens", path.name.lower())
        }
        wide = {
            path: table for path, table in others.items() if table.role(*_OUTCOME_COLUMNS) and len(_numeric(table)) > 1
        }
        forecasts = named or wide
        others = {path: table for path, table in others.items() if path not in forecasts}
    if not forecasts:
        return _for_series(*max(others.items(), key=lambda item: len(item[1].columns)))
    first = next(iter(forecasts.values()))
    section = draft.tables["forecasts"] = _paths(
        source, list(forecasts), list(others), by_expert=not first.role(*EXPERT_NAMES)
    )
    draft.assumptions.append(f"The forecasts are in {join_names((table.name for table in forecasts.values()), 3)}.")
    if columns := _columns(first, draft, lone=len(forecasts) == 1):
        section["columns"] = columns
    scores = first.role("log_score", "density")
    observed = [
        path for path, table in others.items() if _OUTCOME_FILE.search(path.name) or table.role(*_OUTCOME_COLUMNS)
    ]
    if not any(table.role(*_OUTCOME_COLUMNS) for table in forecasts.values()) and (
        observed := observed or ([] if scores else list(others))
    ):
        draft.tables["outcomes"] = {"path": observed[0].as_posix()}
        draft.assumptions.append(f"The outcomes are in {others.pop(observed[0]).name}.")
    if not _is_forecast_table(next(iter(forecasts)), first) and "expert" not in columns:
        section["wide"] = _wide_kind(first, separate_outcomes="outcomes" in draft.tables)
        draft.assumptions.append(f"Each column of numbers is an expert, and holds its {section['wide']}.")
    elif len(forecasts) > 1 and _same_forecasts(list(forecasts.values())[:2], columns):
        section["per_file"] = "target"
        draft.assumptions.append("Each file is one target.")
    draft.options = {
        "forecasts": {"benchmarks": (["NAME"], _COMMENTS["benchmarks"])},
        "evaluation": {"start": ("TIME", "the first time that counts in the leaderboard")},
    }
    try:
        _choose_settings(draft, {path: table for path, table in others.items() if path not in observed}, horizon)
    except InputError as error:
        draft.fault = error
    return draft


def _load(source: Path) -> dict[Path, Table]:
    if not source.exists():
        raise InputError(f"{source} does not exist. Name a table of forecasts, a folder of them or a hub.")
    paths = [source]
    if source.is_dir() and source.suffix != ".zarr":
        found = (path for pattern in ("*", "*/*") for path in source.glob(pattern) if path.suffix.lower() in _SUFFIXES)
        paths = sorted(
            islice(
                (p for p in found if not is_litter(p) and not is_litter(p.parent) and p.is_file()), limits.MAX_FILES + 1
            )
        )
    if not paths:
        raise InputError(f"{source} holds no table and is no hub. Name a CSV, Parquet, xlsx, NetCDF or R file.")
    require_small(paths, str(source))
    root, section = source if len(paths) > 1 else paths[0].parent, Forecasts(path=source)
    with warnings.catch_warnings(action="ignore", category=BacktestWarning):  # reading the study gives them
        return {path: load_table(Source(path, path.relative_to(root).as_posix()), section) for path in paths}


def _is_forecast_table(path: Path, table: Table) -> bool:
    return bool(table.role(*EXPERT_NAMES)) or (gives_forecasts(table) and not _OUTCOME_FILE.search(path.name))


def _paths(source: Path, paths: Sequence[Path], others: Sequence[Path], *, by_expert: bool) -> dict[str, Any]:
    """Many files become a pattern, which takes in later ones too. Each folder of files without experts is an expert."""
    folders, suffixes = sorted({path.parent for path in paths}), {path.suffix for path in paths}
    if len(paths) == 1:
        return {"path": paths[0].as_posix()}
    if len(suffixes) > 1 or (len(folders) == 1 and len(paths) <= 3):
        return {"path": [path.as_posix() for path in paths]}
    patterns = {folder.name: f"{glob.escape(folder.as_posix())}/*{paths[0].suffix}" for folder in folders}
    keys: dict[str, Any] = {"path": patterns if by_expert and len(folders) > 1 else list(patterns.values())}
    if left_out := [glob.escape(path.relative_to(source).as_posix()) for path in others if path.parent in folders]:
        keys["exclude_files"] = left_out
    return keys


def _numeric(table: Table) -> list[str]:
    """The columns of numbers that are neither keys nor outcomes."""
    found, known = [], {ROW_NAMES, *key_columns(table), table.role(*_OUTCOME_COLUMNS)}
    for column in (column for column in table.columns if column not in known):
        with suppress(InputError):
            table.numbers(column, infinite=True)
            found.append(column)
    return found


def _columns(table: Table, draft: SuggestedStudy, *, lone: bool) -> dict[str, Any]:
    """The time, the expert and the target columns, where their names do not tell."""
    columns: dict[str, Any] = {}
    keys, outcome = key_columns(table), table.role(*_OUTCOME_COLUMNS)
    spare = [
        column
        for column in table.columns
        if column not in (*keys, outcome)
        and not any(re.fullmatch(r"[+-]?\d*[.,]\d+(e.*)?", t) for t in table.distinct(column)[:1000])
    ]
    for column in spare if table.find_time() is None else ():
        with suppress(InputError):
            if table.times(column).kind != "integer" and "time" not in columns:
                columns["time"] = column
    named = [c for c in spare if _EXPERT_COLUMN.search(fold(c))]
    if lone and named and not table.role(*EXPERT_NAMES) and len(table.distinct(named[0])) < len(table) / 2:
        columns["expert"] = named[0]
    codes = [table.labels(column).codes for column in (*keys, *columns.values())] or [np.zeros(len(table), np.int64)]
    spare, targets = [column for column in spare if column not in (ROW_NAMES, *columns.values())], []
    while spare and (count := len(group_rows(*codes)[1])) < len(table):  # add the column that tells most rows apart
        gains = {column: len(group_rows(*codes, table.labels(column).codes)[1]) for column in spare}
        useful = [c for c in spare if gains[c] > count and len(table.distinct(c)) <= len(table) / 2]
        if not useful:
            break
        targets.append(max(useful, key=lambda column: (column not in _numeric_labels(table, useful), gains[column])))
        codes.append(table.labels(targets[-1]).codes)
    if targets:
        columns["target"] = [*filter(None, [table.role("target") or table.role("unique_id")]), *targets]
    if outcome and fold(outcome) not in OUTCOME_NAMES and not table.find("ds"):
        columns["outcome"] = outcome
    for role, column in columns.items():
        draft.assumptions.append(f"The {role} is given by {join_names(column) if role == 'target' else column}.")
    return columns


def _numeric_labels(table: Table, columns: Sequence[str]) -> list[str]:
    """Whole numbers may be forecasts, so a column of words is the likelier label."""
    return [column for column in columns if all(text.lstrip("-").isdecimal() for text in table.distinct(column))]


def _same_forecasts(tables: Sequence[Table], columns: Mapping[str, Any]) -> bool:
    """Whether two files have one expert's forecast of one time, and no column to tell them apart."""
    if "target" in columns or any(table.role("target", "unique_id") for table in tables):
        return False
    names = [[table.role(*EXPERT_NAMES), *key_columns(table)] for table in tables]
    if any(None in own for own in names):
        return False
    one, other = (
        {*zip(*(table.labels(str(c)).texts() for c in own), strict=True)}
        for table, own in zip(tables, names, strict=True)
    )
    return bool(one & other)


def _wide_kind(table: Table, *, separate_outcomes: bool) -> str:
    """Points lie about the outcomes. Otherwise the sign tells densities from their logs."""
    if "score" in table.name.lower() or "dens" in table.name.lower() or not (names := _numeric(table)):
        return "log_score" if re.search("score|log|lp", table.name.lower()) else "density"
    cells, column = (
        np.column_stack([table.numbers(name, infinite=True) for name in names]),
        table.role(*_OUTCOME_COLUMNS),
    )
    known = cells[np.isfinite(cells)]
    if column is None or not len(known):
        return "point" if separate_outcomes or not len(known) else "density" if known.min() >= 0 else "log_score"
    words = {text.lower() for text in table.distinct(column)}
    if words <= {"0", "1", "0.0", "1.0", "yes", "no", "true", "false"} and known.min() >= 0:
        return "probability"
    outcome = table.numbers(column)
    error = np.nanmedian(abs(np.where(np.isfinite(cells), cells, np.nan) - outcome[:, None]))
    centred = abs(np.median(known) - np.nanmedian(outcome)) < 0.25 * np.nanstd(outcome)
    if centred or error < 0.5 * np.nanstd(outcome) or (known.min() > 0 and error < 0.5 * np.nanmedian(outcome)):
        return "point"
    return "density" if known.min() >= 0 else "log_score"


def _choose_settings(draft: SuggestedStudy, others: Mapping[Path, Table], horizon: int | str | None) -> None:
    """Read the study so far, and choose its space and its defaults."""
    try:
        sources = inputs.read(draft.study())
        if horizon is not None:
            draft.assumptions.append(
                "The tables say how far ahead their forecasts were made, so --horizon is not used."
            )
    except UnknownHorizonError:
        if horizon is None:
            raise
        draft.tables["forecasts"]["horizon"] = horizon
        sources = inputs.read(draft.study())
    forecasts = sources.forecasts
    assert forecasts is not None
    draft.assumptions += sources.assumptions
    draft.assumptions.append(
        f"There are {pluralise(len(forecasts.experts), 'expert')} ({join_names(forecasts.experts, 4)}) and "
        f"{pluralise(len(forecasts.targets), 'target')}, with a time every {forecasts.calendar.period}."
    )
    outcome = match_outcomes(sources, forecasts.targets, forecasts.cases).latest
    _choose_space(draft, others, with_outcomes=not np.isnan(outcome).all() and not sources.categories)
    _write_defaults(draft, sources)


def _choose_space(draft: SuggestedStudy, others: Mapping[Path, Table], *, with_outcomes: bool) -> None:
    """The first of these that works: a table of covariates, the outcome's level and growth, or no space."""
    trials: list[tuple[dict[str, dict[str, Any]], str]] = []
    for path, table in others.items():
        variable = table.role("variable", "series")
        names = (table.distinct(variable) if variable else _numeric(table))[:_MAX_VARIABLES]
        tables: dict[str, dict[str, Any]] = {
            "covariates": {"path": path.as_posix()},
            "spaces.covariates": {"variables": names},
        }
        trials.append((tables, f"The pooling variables are the latest known {join_names(names)} of {table.name}."))
    for names in (["level", "growth"], ["level"]) if with_outcomes else ():
        trials.append(
            (
                {"spaces.recent": {"variables": names}},
                f"The pools are local in the outcome's latest {' and '.join(names)}.",
            )
        )
    for tables, assumption in [
        *trials[:5],
        *trials[5:][-2:],
        ({}, "There is no pooling variable, so the pool is not local."),
    ]:
        try:
            with warnings.catch_warnings(action="ignore", category=BacktestWarning):
                ValidatedStudy.of(SuggestedStudy({**draft.tables, **tables}).study())
        except InputError:
            if tables:
                continue
            raise
        draft.tables |= tables
        used = tables.get("covariates", {}).get("path")
        unused = [table.name for path, table in others.items() if path.as_posix() != used]
        draft.assumptions += [assumption, *([f"These are not used: {join_names(unused)}."] if unused else [])]
        return


def _for_series(path: Path, table: Table) -> SuggestedStudy:
    """A table of time series and no forecasts: built-in experts make them."""
    tables: dict[str, dict[str, Any]] = {
        "outcomes": {"path": path.as_posix()},
        "experts.ar": {"model": "regression", "lags": 2},
        "experts.recent": {"model": "regression", "lags": 1, "window": 24},
        "experts.random_walk": {"model": "random_walk"},
        "spaces.recent": {"variables": ["level", "growth"]},
    }
    names = _numeric(table) or list(filter(None, [table.role(*_OUTCOME_COLUMNS)]))
    if not table.role("variable", "series", "target", "unique_id"):
        tables["outcomes"]["targets"] = names[:_MAX_VARIABLES]
    draft = SuggestedStudy(tables, [
        f"{table.name} has no column of experts, forecasts or outcomes, so it is taken for time series, "
        "which built-in experts forecast.",
        'If its columns are forecasts, name the one that holds what happened "outcome", and run init again.',
    ])  # fmt: skip
    if len(names) > _MAX_VARIABLES:
        draft.assumptions.append(f"The first {_MAX_VARIABLES} of its {len(names):,} series are the targets.")
    try:
        _write_defaults(draft, ValidatedStudy.of(draft.study()).sources)
    except InputError as error:
        draft.fault = error
    return draft


def _relative(value: Any, folder: Path) -> Any:
    """Paths and patterns as seen from the study's folder, if they lie below its parent."""
    if isinstance(value, dict):
        return {name: _relative(item, folder) for name, item in value.items()}
    if isinstance(value, list):
        return [_relative(item, folder) for item in value]
    for base in (folder, Path(glob.escape(str(folder)))):
        if Path(value).is_relative_to(base.parent) and len(base.parents) > 1:
            return Path(os.path.relpath(value, base)).as_posix()
    return value
