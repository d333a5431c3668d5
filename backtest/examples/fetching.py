"""Turns the authors' files into ready tables and studies."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from backtest.core.files import expanded
from backtest.errors import InputError, suggest
from backtest.examples.downloads import obtain
from backtest.examples.shipped import shipped
from backtest.examples.starters import EXAMPLES
from backtest.examples.writing import missing, write_new
from backtest.inputs.readers import read_table

STUDIES = {
    "us-macro": {
        "study.toml": "The authors' forecasts, without look-ahead",
        "published.toml": "The settings that match the paper's table, with look-ahead",
        "from-raw.toml": "Our experts, fitted to the raw series",
    },
    "bikes": {"study.toml": "The authors' forecasts", "from-raw.toml": "Our experts, fitted to the raw counts"},
}

_MACRO_FORECASTS = {"gdp": "data/atomdat_1.Rdata", "tcpi": "data/atomdat_2.Rdata", "fed": "data/atomdat_3.Rdata"}
_MACRO_EXPERTS = {"BVAR_7_o1": "bvar", "SVBVAR_7_o1": "sv_var", "BART_7_o1": "bart", "TVPSVBVAR_3": "tvp_sv_var"}
_MACRO_SERIES = "data/macrodata.RData"
_MACRO_COVARIATES = "data-raw/pooling_vars.Rdata"
_MACRO_NAMES = {
    "GDPC1": "gdp", "GDPCTPI": "tcpi", "FEDFUNDS": "fed", "PCECC96": "consumption", "GPDIC1": "investment",
    "HOANBS": "hours", "AHETPIx": "compensation", "USSURV1055": "pmi",
}  # fmt: skip
_BIKE_FORECASTS = ("data-raw/bikes_bart.RData", "data-raw/bikes_reg.RData", "data-raw/bikes_sv.RData")
_BIKE_EXPERTS = {"BART": "bart", "BREGLOG": "regression", "SVBVAR": "sv_regression"}
_BIKE_DAYS = "data-raw/bikesharing/day.csv"


def fetch(name: str, folder: str | os.PathLike[str], source: str | os.PathLike[str] | None = None) -> Path:
    """Download the authors' "us-macro" or "bikes" forecasts into a folder, and return the path of their study.

    No file in the folder is replaced. `source` is a copy of the authors' repository: a folder or a mirror's address.

    Examples
    --------
    >>> study = backtest.fetch("us-macro", "macro")  # doctest: +SKIP
    """
    if name in EXAMPLES:
        raise InputError(f'"{name}" is not downloaded. Run: backtest init {name} DIR')
    if name not in STUDIES:
        raise InputError(f'there is no data set "{name}". {suggest(name, STUDIES)}')
    studies = shipped(name)
    missing(expanded(folder), studies)  # refuse a clash before the download
    with tempfile.TemporaryDirectory(prefix="backtest-") as scratch:
        if name == "bikes":
            tables = _bikes(obtain([*_BIKE_FORECASTS, _BIKE_DAYS], source, Path(scratch)))
        else:
            files = [*_MACRO_FORECASTS.values(), _MACRO_SERIES, _MACRO_COVARIATES]
            tables = _macro(obtain(files, source, Path(scratch)))
    texts = {file: table.to_csv(index=False, lineterminator="\n").encode() for file, table in tables.items()}
    return write_new(folder, studies | texts) / "study.toml"


def _macro(root: Path) -> dict[str, pd.DataFrame]:
    scored = pd.concat(read_table(root / file).assign(target=target) for target, file in _MACRO_FORECASTS.items())
    covariates = read_table(root / _MACRO_COVARIATES).rename(columns=_MACRO_NAMES | {"t": "time"})
    zero = pd.Period("1965Q3")
    return {
        "forecasts.csv": _forecasts(scored, zero, _MACRO_EXPERTS),
        "covariates.csv": covariates.assign(time=_times(covariates["time"], zero)),
        "series.csv": read_table(root / _MACRO_SERIES).rename(columns=_MACRO_NAMES),
    }


def _bikes(root: Path) -> dict[str, pd.DataFrame]:
    scored = pd.concat(read_table(root / file) for file in _BIKE_FORECASTS).assign(target="log_rentals")
    days = pd.read_csv(root / _BIKE_DAYS)
    time = days["dteday"]
    date = pd.to_datetime(time).dt
    thanksgiving = (date.month == 11) & (date.day_of_week == 3) & date.day.between(22, 28)  # the fourth Thursday
    christmas = (date.month == 12) & date.day.isin([24, 25])
    covariates = {
        "time": time,
        "humidity": days["hum"],
        "windspeed": days["windspeed"],
        "temperature": days["temp"],
        "family_holiday": (thanksgiving | christmas).astype(int),
    }
    series = {
        "time": time,
        "log_rentals": np.log(days["cnt"]),
        "year": days["yr"],
        "month": days["mnth"],
        "working_day": days["workingday"],
        "clear": (days["weathersit"] == 1).astype(int),
        "mist": (days["weathersit"] == 2).astype(int),
        "sandy_1": (time == "2012-10-29").astype(int),
        "sandy_2": (time == "2012-10-30").astype(int),
    }
    return {
        "forecasts.csv": _forecasts(scored, pd.Period("2011-01-01"), _BIKE_EXPERTS),
        "covariates.csv": pd.DataFrame(covariates),
        "series.csv": pd.DataFrame(series),
    }


def _forecasts(scored: pd.DataFrame, zero: pd.Period, experts: dict[str, str]) -> pd.DataFrame:
    table = scored.rename(columns={"lpdens": "log_score", "pmean": "mean", "ytrue": "outcome"})
    table = table.assign(time=_times(table["t"], zero), expert=[experts[code] for code in table["method"]])
    return table.sort_values(["target", "time", "expert"])[["time", "target", "expert", "log_score", "mean", "outcome"]]


def _times(counts: pd.Series, zero: pd.Period) -> list[str]:
    """The authors number their periods: t stands for t periods after `zero`."""
    return [str(zero + int(t)) for t in counts]
