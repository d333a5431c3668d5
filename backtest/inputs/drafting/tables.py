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
from backtest.inputs.drafting.evidence import (
    date_columns,
    further_keys,
    lies_near,
    numeric_columns,
    sample_row,
    value_columns,
)
from backtest.inputs.labels import distinct_rows
from backtest.inputs.layouts import EXPERT_NAMES, LIKELY_OUTCOME_NAMES, gives_forecasts, key_columns
from backtest.inputs.layouts.libraries import with_library
from backtest.inputs.layouts.timing import FOLD_NAMES, ONE_RUN, ORIGIN_NAMES, UnknownHorizonError
from backtest.inputs.readers import HORIZON_NAMES, Source, Table, fold, is_litter, load_table, require_small
from backtest.inputs.readers.conventions import with_year
from backtest.inputs.series.tables import DATE_IN_NAME, FILE_NAME
from backtest.inputs.sources import Sources, match_outcomes
from backtest.study.sources import Forecasts

_TABLE = re.compile(r"\.(csv|tsv|gz|bz2|xz|parquet|pqt|arrow|feather|xlsx|rds|rdata|rda|nc)", re.IGNORECASE)
_OUTCOME_FILE = re.compile(r"outcome|actual|truth|observ|target|reali[sz]ed", re.IGNORECASE)
_FORECAST_NAME = re.compile(r"forecast|predict|fcst|score|dens|backtest|submission", re.IGNORECASE)
_MAX_VARIABLES = 4


def draft_for_tables(draft: Draft, source: Path, horizon: int | str | None) -> None:
    """Fill in a draft for a user's tables. Each is named by its path from `root`."""
    root, tables = _load(source)
    forecasts, observed = _forecasts_and_outcomes(tables)
    if not forecasts:
        _draft_series(draft, root, tables)
        return
    section = _paths(root, forecasts, _without(tables, forecasts))
    draft.tables["forecasts"] = section
    draft.assumptions.append(f"The forecasts are in {_names(forecasts, 3)}.")
    if observed:
        _draft_outcomes(draft, root, observed)
    draft_columns(section, forecasts[0], _values(observed), lone=len(forecasts) == 1)
    if len(forecasts) > 1 and _share_forecasts(section, forecasts[:2]):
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
    rest = _without(tables, forecasts + observed)
    series = [table for table in rest if _has_times(table) and not _holds_outcomes(table)]
    unused = _without(rest, [_draft_space(draft, root, series, sources)])
    if unused:
        draft.assumptions.append(f"These are not used: {_names(unused)}.")
    draft.add_defaults(sources)


def _forecasts_and_outcomes(tables: list[Table]) -> tuple[list[Table], list[Table]]:
    """The tables of forecasts, and those of any outcomes that the forecasts lack."""
    observed = list(filter(_holds_outcomes, tables)) if len(tables) > 1 else []
    values = _values(observed)
    rest = _without(tables, observed)
    forecasts = _with_their_like(rest, [table for table in rest if _looks_forecast(table, values)])
    if not forecasts or forecasts[0].role(*LIKELY_OUTCOME_NAMES):
        return forecasts, []
    if observed or forecasts[0].role("log_score", "density"):
        return forecasts, observed
    return forecasts, _near(filter(_has_times, _without(rest, forecasts)), forecasts[0])


def _load(source: Path) -> tuple[Path, list[Table]]:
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
        tables = [load_table(Source(path, path.relative_to(root).as_posix()), section) for path in paths]
    return root, [with_year(with_library(table)) for table in tables]


def _names(tables: list[Table], most: int = 8) -> str:
    return join_names((table.name for table in tables), most)


def _without(tables: list[Table], others: Iterable[Table | None]) -> list[Table]:
    unwanted = set(others)
    return [table for table in tables if table not in unwanted]


def _is_named_for_forecasts(table: Table) -> bool:
    return bool(_FORECAST_NAME.search(Path(table.name).name))


def _has_times(table: Table) -> bool:
    return bool(len(table) and (table.find_time() or table.section.steps or date_columns(table)))


def _values(tables: list[Table]) -> Floats | None:
    """The outcomes in some tables, or else all their numbers apart from their keys."""
    cells = [np.full(1, np.nan)]  # never as many as a column has, so that they are not paired with one
    for table in tables:
        outcome = table.role(*LIKELY_OUTCOME_NAMES)
        numeric = value_columns(table)
        cells += [numeric[outcome]] if outcome in numeric else numeric.values()
    return np.concatenate(cells) if tables else None


def _holds_outcomes(table: Table) -> bool:
    """Whether a table has times and no forecasts, and either its name or that of its one series says so."""
    if not _has_times(table) or table.role(*EXPERT_NAMES):
        return False
    if table.section.steps:  # as the M4 competition's files of outcomes have
        return table.find("V1") is not None and "train" not in Path(table.name).name.lower()
    if _OUTCOME_FILE.search(table.name) and not _is_named_for_forecasts(table):
        return not gives_forecasts(table) or len(value_columns(table)) == 1
    outcome = table.role(*LIKELY_OUTCOME_NAMES)
    return bool(outcome) and value_columns(table).keys() <= {outcome}


def _looks_forecast(table: Table, outcomes: Floats | None) -> bool:
    """Whether anything in a table with times says that it holds forecasts: a header, its name, or its values."""
    if not _has_times(table) and not step_columns(table) and not table.role(*ORIGIN_NAMES):
        return bool(table.role(*EXPERT_NAMES) and gives_forecasts(table))
    if table.find("V1") and table.section.steps:
        return False
    if gives_forecasts(table) or table.section.steps or step_columns(table) or _is_named_for_forecasts(table):
        return True
    if table.role(*EXPERT_NAMES, *ORIGIN_NAMES, *FOLD_NAMES, *HORIZON_NAMES[:-1]):
        return True
    own = table.role(*LIKELY_OUTCOME_NAMES)
    numeric = numeric_columns(table, [own, *key_columns(table)])
    named = [column for column in table.columns if column not in numeric and EXPERT_COLUMN.fullmatch(fold(column))]
    if numeric and (own or named or any(map(_FORECAST_NAME.search, numeric))):
        return True
    return any(lies_near(values, outcomes) for values in numeric.values())


def _with_their_like(tables: list[Table], chosen: list[Table]) -> list[Table]:
    """The chosen tables, and those with the same headers. Telling headers come first, and then telling names."""
    by_headers = [table for table in chosen if gives_forecasts(table) or table.section.steps]
    chosen = by_headers or list(filter(_is_named_for_forecasts, chosen)) or chosen
    headers = {frozenset(map(fold, table.columns)) for table in chosen}
    return [table for table in tables if frozenset(map(fold, table.columns)) in headers]


def _near(tables: Iterable[Table], forecasts: Table) -> list[Table]:
    """The tables whose values some column of the forecasts lies near."""
    cells = value_columns(forecasts).values()
    return [table for table in tables if any(lies_near(values, _values([table])) for values in cells)]


def _paths(root: Path, tables: list[Table], others: list[Table]) -> dict[str, Any]:
    """Many files become a pattern, which takes in later ones too. Each folder of files without experts is an expert."""
    paths = [root / table.name for table in tables]
    folders = sorted({path.parent for path in paths})
    if len({path.suffix for path in paths}) > 1 or (len(folders) == 1 and len(paths) <= 3):
        return _listed(root, tables)
    patterns = {folder.name: f"{glob.escape(folder.as_posix())}/*{paths[0].suffix}" for folder in folders}
    by_expert = len(folders) > 1 and not tables[0].role(*EXPERT_NAMES)
    keys: dict[str, Any] = {"path": patterns if by_expert else list(patterns.values())}
    left_out = [glob.escape(table.name) for table in others if (root / table.name).parent in folders]
    return keys | ({"exclude_files": left_out} if left_out else {})


def _listed(root: Path, tables: list[Table]) -> dict[str, Any]:
    """A section that names each of these files."""
    paths = [(root / table.name).as_posix() for table in tables]
    return {"path": paths if len(paths) > 1 else paths[0]}


def _draft_outcomes(draft: Draft, root: Path, observed: list[Table]) -> None:
    """Files that differ only in a day in their names are releases. Other files must have the same headers."""
    patterns = {DATE_IN_NAME.sub("*", table.name) for table in observed}
    days = [DATE_IN_NAME.findall(table.name) for table in observed]
    section = _listed(root, observed)
    if len(observed) > 1 and len(patterns) == 1 and all(len(own[-1]) >= 8 for own in days):
        section = {"path": f"{glob.escape(root.as_posix())}/{patterns.pop()}", "as_of": FILE_NAME}
    elif len({frozenset(table.columns) for table in observed}) > 1:
        raise InputError(f'The outcomes may be in any of {_names(observed)}. Add [outcomes] with path = "FILE".')
    first = observed[0]
    if first.find_time() is None and not first.section.steps:
        section["columns"] = {"time": date_columns(first)[0]}
    draft.tables["outcomes"] = section
    draft.assumptions.append(f"The outcomes are in {_names(observed, 3)}.")


def _share_forecasts(section: dict[str, Any], tables: list[Table]) -> bool:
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


def _draft_space(draft: Draft, root: Path, others: list[Table], sources: Sources) -> Table | None:
    """Takes the first of these that works: a table of covariates, the outcome's level and growth, or no space."""
    trials: list[tuple[Table | None, list[str]]] = []
    for table in others[:5]:
        variable = table.role("variable", "series")
        names = table.distinct(variable) if variable else list(value_columns(table))
        trials.append((table, names[:_MAX_VARIABLES]))
    assert sources.forecasts is not None
    outcome = match_outcomes(sources, sources.targets, sources.forecasts.cases).latest
    if not sources.categories and not np.isnan(outcome).all():
        trials += [(None, ["level", "growth"]), (None, ["level"])]
    with collected_warnings():
        for file, names in trials:
            tables: dict[str, Any] = {"spaces": {"covariates" if file else "recent": {"variables": names}}}
            tables |= {"covariates": _listed(root, [file])} if file else {}
            with suppress(InputError):
                align(draft.study(**tables), draft.read(**tables) if file else sources)
                draft.tables |= tables
                owner = file.name if file else "the outcome"
                draft.assumptions.append(f"The pools are local in the latest known {join_names(names)} of {owner}.")
                return file
        align(draft.study(), sources)
    draft.assumptions.append("There is no pooling variable, so the pools are not local.")
    return None


def _draft_series(draft: Draft, root: Path, tables: list[Table]) -> None:
    """A table in which nothing looks like a forecast holds time series, which built-in experts forecast."""
    table = max(tables, key=lambda table: (_has_times(table), len(table.columns)))
    _refuse_rival_files(table, _without(tables, [table]))
    keys = key_columns(table)
    series = value_columns(table)
    section = _listed(root, [table])
    dates = date_columns(table)
    if table.find_time() is None and dates:
        section["columns"] = {"time": dates[0]}
        keys.append(dates[0])
    further = [] if table.role("variable", "series", "as_of") else further_keys(table, keys, table.columns)
    if further:
        section.setdefault("columns", {})["target"] = further
    elif not table.role("variable", "series", "target", "unique_id"):
        section["targets"] = list(series)[:_MAX_VARIABLES]
    draft.tables["outcomes"] = section
    draft.tables["experts"] = {
        "ar": {"model": "regression", "lags": 2},
        "recent": {"model": "regression", "lags": 1, "window": 24},
        "random_walk": {"model": "random_walk"},
    }
    draft.tables["spaces"] = {"recent": {"variables": ["level", "growth"]}}
    draft.assumptions.append(f"{table.name} is taken for time series, which built-in experts forecast.")
    if len(series) > _MAX_VARIABLES:
        draft.assumptions.append(f"The first {_MAX_VARIABLES} of its {len(series):,} series are the targets.")
    if further or _track_each_other(list(series.values())[:20]):
        raise InputError(
            f"{sample_row(table, table.columns)}. If these are time series, the study is right as it stands. If they "
            'are forecasts, name the column of what happened "outcome", and any column of experts "expert", and run '
            "init into another folder."
        )
    draft.add_defaults(draft.read())


def _refuse_rival_files(table: Table, others: list[Table]) -> None:
    """Files with the same headers and much the same values may be forecasts of one of them."""
    alike = _near([other for other in others if other.columns.keys() == table.columns.keys()], table)
    if alike:
        raise InputError(
            f"{sample_row(table, table.columns)}, and {_names(alike, 3)} much the same. If these are forecasts, call "
            "the file of what happened outcomes.csv. If they are time series, give init one file."
        )


def _track_each_other(cells: list[Floats]) -> bool:
    """Whether most columns lie as near to one of them as forecasts would to their outcome."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of columns that share no row
        near = [[np.nanmedian(abs(one - other)) < np.nanstd(one) for other in cells] for one in cells]
    return any(sum(row) > max(1, len(cells) / 2) for row in near)
