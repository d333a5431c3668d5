"""Drafts the study for a table or a folder of them: which files hold the forecasts, the outcomes and the covariates."""

import glob
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from backtest.core.arrays import Floats
from backtest.errors import InputError, collected_warnings, join_names, pluralise
from backtest.inputs import limits
from backtest.inputs.aligning import align
from backtest.inputs.drafting.columns import EXPERT_COLUMN, draft_columns, step_columns
from backtest.inputs.drafting.draft import Draft
from backtest.inputs.drafting.evidence import date_columns, further_keys, lies_near, numeric_columns, sample_row
from backtest.inputs.labels import distinct_rows
from backtest.inputs.layouts import EXPERT_NAMES, LIKELY_OUTCOME_NAMES, gives_forecasts, key_columns
from backtest.inputs.layouts.libraries import with_library
from backtest.inputs.layouts.timing import FOLD_NAMES, ONE_RUN, ORIGIN_NAMES, UnknownHorizonError
from backtest.inputs.readers import HORIZON_NAMES, Source, Table, fold, is_litter, load_table, require_small
from backtest.inputs.readers.conventions import with_year
from backtest.inputs.series.tables import DATE_IN_NAME, FILE_NAME
from backtest.inputs.sources import Sources, match_outcomes
from backtest.study.sources import Forecasts

_Files = dict[Path, Table]
_TABLE = re.compile(r"\.(csv|tsv|gz|bz2|xz|parquet|pqt|arrow|feather|xlsx|rds|rdata|rda|nc)", re.IGNORECASE)
_OUTCOME_FILE = re.compile(r"outcome|actual|truth|observ|target|reali[sz]ed", re.IGNORECASE)
_FORECAST_NAME = re.compile(r"forecast|predict|fcst|score|dens|backtest|submission", re.IGNORECASE)
_MAX_VARIABLES = 4


def draft_for_tables(draft: Draft, source: Path, horizon: int | str | None) -> None:
    """Fill in a draft for a user's tables."""
    files = _load(source)
    forecasts, observed = _sorted_files(files)
    if not forecasts:
        _draft_series(draft, files)
        return
    first = next(iter(forecasts.values()))
    section = _paths(source, list(forecasts), files.keys() - forecasts.keys(), by_expert=not first.role(*EXPERT_NAMES))
    draft.tables["forecasts"] = section
    draft.assumptions.append(f"The forecasts are in {_names(forecasts, 3)}.")
    if observed:
        _draft_outcomes(draft, observed)
    draft_columns(section, first, _values(observed.values()) if observed else None, lone=len(forecasts) == 1)
    if len(forecasts) > 1 and _share_forecasts(section, *list(forecasts.values())[:2]):
        section["per_file"] = "target"
    sources = _with_horizon(draft, horizon)
    assert sources.forecasts is not None
    experts = sources.forecasts.experts
    draft.assumptions += [
        *sources.assumptions,
        f"Found {pluralise(len(experts), 'expert')} ({join_names(experts, 4)}) and "
        f"{pluralise(len(sources.targets), 'target')}, with a time every {sources.calendar.period}.",
    ]
    if sources.ignored:
        draft.assumptions.append(f"These columns are no forecasts, and are ignored: {join_names(sources.ignored)}.")
    rest = {path: table for path, table in files.items() if path not in {*forecasts, *observed}}
    series = {path: table for path, table in rest.items() if _has_times(table) and not _holds_outcomes(path, table)}
    used = _draft_space(draft, series, sources)
    unused = {path: table for path, table in rest.items() if path != used}
    if unused:
        draft.assumptions.append(f"These are not used: {_names(unused)}.")
    draft.add_defaults(sources)


def _sorted_files(files: _Files) -> tuple[_Files, _Files]:
    """The files of forecasts, and those of any outcomes that the forecasts lack."""
    observed = {path: table for path, table in files.items() if len(files) > 1 and _holds_outcomes(path, table)}
    values = _values(observed.values()) if observed else None
    rest = {path: table for path, table in files.items() if path not in observed}
    forecasts = _with_their_like(rest, {path for path, table in rest.items() if _looks_forecast(path, table, values)})
    first = next(iter(forecasts.values()), None)
    if first is None or first.role(*LIKELY_OUTCOME_NAMES):
        return forecasts, {}
    if observed or first.role("log_score", "density"):
        return forecasts, observed
    others = {path: table for path, table in rest.items() if path not in forecasts and _has_times(table)}
    return forecasts, _near(others, first)


def _load(source: Path) -> _Files:
    if not source.exists():
        raise InputError(f"{source} does not exist. Name a table of forecasts, a folder of them or a hub.")
    paths = [source]
    root = source.parent
    if source.is_dir() and source.suffix != ".zarr":
        found = (path for pattern in ("*", "*/*") for path in source.glob(pattern) if _TABLE.fullmatch(path.suffix))
        kept = (path for path in found if not is_litter(path) and not is_litter(path.parent) and path.is_file())
        paths = sorted(islice(kept, limits.MAX_FILES + 1))
        root = source
    if not paths:
        raise InputError(f"{source} holds no table and is no hub. Name a CSV, Parquet, xlsx, NetCDF or R file.")
    require_small(paths, str(source))
    section = Forecasts(path=source)
    with collected_warnings():  # reading the study gives them
        tables = {path: load_table(Source(path, path.relative_to(root).as_posix()), section) for path in paths}
    return {path: with_year(with_library(table)) for path, table in tables.items()}


def _names(files: _Files, most: int = 8) -> str:
    return join_names((table.name for table in files.values()), most)


def _has_times(table: Table) -> bool:
    return bool(len(table) and (table.find_time() or table.section.steps or date_columns(table)))


def _values(tables: Iterable[Table]) -> Floats:
    """The numbers of some tables, apart from their keys."""
    cells = [np.empty(0), np.full(1, np.nan)]  # never as many as a column has, so that they are not paired with one
    for table in tables:
        outcome = table.role(*LIKELY_OUTCOME_NAMES)
        numeric = numeric_columns(table, key_columns(table))
        cells += [table.numbers(column, infinite=True) for column in ([outcome] if outcome in numeric else numeric)]
    return np.concatenate(cells)


def _holds_outcomes(path: Path, table: Table) -> bool:
    """Whether a table has times and no forecasts, and either its name or that of its one series says so."""
    if not _has_times(table) or table.role(*EXPERT_NAMES):
        return False
    if table.section.steps:  # as the M4 competition's files of outcomes have
        return table.find("V1") is not None and "train" not in path.name.lower()
    if _OUTCOME_FILE.search(table.name) and not _FORECAST_NAME.search(path.name):
        return not gives_forecasts(table) or len(numeric_columns(table, key_columns(table))) == 1
    outcome = table.role(*LIKELY_OUTCOME_NAMES)
    return bool(outcome) and not numeric_columns(table, [outcome, *key_columns(table)])


def _looks_forecast(path: Path, table: Table, outcomes: Floats | None) -> bool:
    """Whether anything in a table with times says that it holds forecasts: a header, its name, or its values."""
    if not _has_times(table) and not step_columns(table) and not table.role(*ORIGIN_NAMES):
        return bool(table.role(*EXPERT_NAMES) and gives_forecasts(table))
    if table.find("V1") and table.section.steps:
        return False
    if gives_forecasts(table) or table.section.steps or step_columns(table) or _FORECAST_NAME.search(path.name):
        return True
    if table.role(*EXPERT_NAMES, *ORIGIN_NAMES, *FOLD_NAMES, *HORIZON_NAMES[:-1]):
        return True
    own = table.role(*LIKELY_OUTCOME_NAMES)
    numeric = numeric_columns(table, [own, *key_columns(table)])
    named = [column for column in table.columns if column not in numeric and EXPERT_COLUMN.fullmatch(fold(column))]
    if numeric and (own or named or any(map(_FORECAST_NAME.search, numeric))):
        return True
    return outcomes is not None and any(lies_near(table.numbers(column, infinite=True), outcomes) for column in numeric)


def _with_their_like(files: _Files, chosen: set[Path]) -> _Files:
    """The chosen files, and those with the same headers. Telling headers come first, and then telling names."""
    by_headers = {path for path in chosen if gives_forecasts(files[path]) or files[path].section.steps}
    chosen = by_headers or {path for path in chosen if _FORECAST_NAME.search(path.name)} or chosen
    headers = {frozenset(map(fold, files[path].columns)) for path in chosen}
    return {path: table for path, table in files.items() if frozenset(map(fold, table.columns)) in headers}


def _near(files: _Files, forecasts: Table) -> _Files:
    """The files whose values some column of the forecasts lies near."""
    cells = [forecasts.numbers(column, infinite=True) for column in numeric_columns(forecasts, key_columns(forecasts))]
    return {path: table for path, table in files.items() if any(lies_near(each, _values([table])) for each in cells)}


def _paths(source: Path, paths: list[Path], others: set[Path], *, by_expert: bool) -> dict[str, Any]:
    """Many files become a pattern, which takes in later ones too. Each folder of files without experts is an expert."""
    folders = sorted({path.parent for path in paths})
    if len(paths) == 1:
        return {"path": paths[0].as_posix()}
    if len({path.suffix for path in paths}) > 1 or (len(folders) == 1 and len(paths) <= 3):
        return {"path": [path.as_posix() for path in paths]}
    patterns = {folder.name: f"{glob.escape(folder.as_posix())}/*{paths[0].suffix}" for folder in folders}
    keys: dict[str, Any] = {"path": patterns if by_expert and len(folders) > 1 else list(patterns.values())}
    left_out = [glob.escape(path.relative_to(source).as_posix()) for path in sorted(others) if path.parent in folders]
    return keys | ({"exclude_files": left_out} if left_out else {})


def _draft_outcomes(draft: Draft, observed: _Files) -> None:
    """Files that differ only in a day in their names are releases. Other files must have the same headers."""
    path, table = next(iter(observed.items()))
    patterns = {DATE_IN_NAME.sub("*", own.name) for own in observed.values()}
    days = [DATE_IN_NAME.findall(own.name) for own in observed.values()]
    section: dict[str, Any] = {"path": [path.as_posix() for path in observed] if len(observed) > 1 else path.as_posix()}
    if len(observed) > 1 and len(patterns) == 1 and all(len(own[-1]) >= 8 for own in days):
        section = {"path": glob.escape(path.as_posix().removesuffix(table.name)) + patterns.pop(), "as_of": FILE_NAME}
    elif len({frozenset(own.columns) for own in observed.values()}) > 1:
        raise InputError(f'The outcomes may be in any of {_names(observed)}. Add [outcomes] with path = "FILE".')
    if table.find_time() is None and not table.section.steps:
        section["columns"] = {"time": date_columns(table)[0]}
    draft.tables["outcomes"] = section
    draft.assumptions.append(f"The outcomes are in {_names(observed, 3)}.")


def _share_forecasts(section: dict[str, Any], *tables: Table) -> bool:
    """Whether two files have one expert's forecast of one time, and no column to tell them apart."""
    if "target" in section.get("columns", {}) or any(table.role("target", "unique_id") for table in tables):
        return False
    if not all(table.role(*EXPERT_NAMES) and not table.library for table in tables):
        return False
    one, other = (set(distinct_rows(map(table.labels, key_columns(table)), len(table))[1]) for table in tables)
    return bool(one & other)


def _with_horizon(draft: Draft, horizon: int | str | None) -> Sources:
    """Read the draft. It gets the user's horizon unless the tables themselves state their origins."""
    section = draft.tables["forecasts"]
    if horizon is None:
        return draft.read()
    draft.study(forecasts=section | {"horizon": horizon})  # refuses one that is no horizon
    try:
        sources = draft.read()
    except UnknownHorizonError:
        sources = None
    if sources is None or ONE_RUN in sources.assumptions:
        section["horizon"] = horizon
        return draft.read()
    draft.assumptions.append("The tables say how far ahead their forecasts were made, so --horizon is not used.")
    return sources


def _draft_space(draft: Draft, others: _Files, sources: Sources) -> Path | None:
    """Takes the first of these that works: a table of covariates, the outcome's level and growth, or no space."""
    trials: list[tuple[Path | None, list[str]]] = []
    for path, table in islice(others.items(), 5):
        variable = table.role("variable", "series")
        names = table.distinct(variable) if variable else numeric_columns(table, key_columns(table))
        trials.append((path, names[:_MAX_VARIABLES]))
    assert sources.forecasts is not None
    outcome = match_outcomes(sources, sources.targets, sources.forecasts.cases).latest
    if not sources.categories and not np.isnan(outcome).all():
        trials += [(None, ["level", "growth"]), (None, ["level"])]
    with collected_warnings():
        for file, names in trials:
            tables: dict[str, Any] = {"spaces": {"covariates" if file else "recent": {"variables": names}}}
            tables |= {"covariates": {"path": file.as_posix()}} if file else {}
            with suppress(InputError):
                align(draft.study(**tables), draft.read(**tables) if file else sources)
                draft.tables |= tables
                owner = others[file].name if file else "the outcome"
                draft.assumptions.append(f"The pools are local in the latest known {join_names(names)} of {owner}.")
                return file
        align(draft.study(), sources)
    draft.assumptions.append("There is no pooling variable, so the pools are not local.")
    return None


def _draft_series(draft: Draft, files: _Files) -> None:
    """A table in which nothing looks like a forecast holds time series, which built-in experts forecast."""
    path = max(files, key=lambda path: (_has_times(files[path]), len(files[path].columns)))
    table = files[path]
    _refuse_rival_files(table, {other: own for other, own in files.items() if other != path})
    keys = key_columns(table)
    names = numeric_columns(table, keys)
    section: dict[str, Any] = {"path": path.as_posix()}
    dates = date_columns(table)
    if table.find_time() is None and dates:
        section["columns"] = {"time": dates[0]}
        keys.append(dates[0])
    further = [] if table.role("variable", "series", "as_of") else further_keys(table, keys, table.columns)
    if further:
        section.setdefault("columns", {})["target"] = further
    elif not table.role("variable", "series", "target", "unique_id"):
        section["targets"] = names[:_MAX_VARIABLES]
    draft.tables["outcomes"] = section
    draft.tables["experts"] = {
        "ar": {"model": "regression", "lags": 2},
        "recent": {"model": "regression", "lags": 1, "window": 24},
        "random_walk": {"model": "random_walk"},
    }
    draft.tables["spaces"] = {"recent": {"variables": ["level", "growth"]}}
    draft.assumptions.append(f"{table.name} is taken for time series, which built-in experts forecast.")
    if len(names) > _MAX_VARIABLES:
        draft.assumptions.append(f"The first {_MAX_VARIABLES} of its {len(names):,} series are the targets.")
    if further or _track_each_other(table, names):
        raise InputError(
            f"{sample_row(table, table.columns)}. If these are time series, the study is right as it stands. If they "
            'are forecasts, name the column of what happened "outcome", and any column of experts "expert", and run '
            "init into another folder."
        )
    draft.add_defaults(draft.read())


def _refuse_rival_files(table: Table, others: _Files) -> None:
    """Files with the same headers and much the same values may be forecasts of one of them."""
    alike = _near({path: own for path, own in others.items() if own.columns.keys() == table.columns.keys()}, table)
    if alike:
        raise InputError(
            f"{sample_row(table, table.columns)}, and {_names(alike, 3)} much the same. If these are forecasts, call "
            "the file of what happened outcomes.csv. If they are time series, give init one file."
        )


def _track_each_other(table: Table, names: list[str]) -> bool:
    """Whether most columns lie as near to one of them as forecasts would to their outcome."""
    cells = [table.numbers(name, infinite=True) for name in names[:20]]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of columns that share no row
        near = [[np.nanmedian(abs(one - other)) < np.nanstd(one) for other in cells] for one in cells]
    return any(sum(row) > max(1, len(cells) / 2) for row in near)
