"""Lays out one round of a pool's forecasts as a hubverse submission."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.files import write_file
from backtest.analysis.pooled_forecast import collect
from backtest.analysis.pooled_forecast_parts import Forecast, checked_levels
from backtest.analysis.selection import Names, select
from backtest.core import times
from backtest.core.arrays import Bools, Floats
from backtest.core.batch import TargetData
from backtest.distributions import HUB_LEVELS
from backtest.errors import InputError, join_names, suggest, warn
from backtest.store.reader import Reader
from backtest.store.stored import ResultsLike

MODEL = "backtest-pool"
_MODEL = re.compile(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+")
_ROUND = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]*")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_WRITTEN = ("quantile", "mean", "median", "pmf")


@dataclass(frozen=True, eq=False)
class Submission:
    """One round's model output. In `table`, task columns are text, and None stands for NA."""

    round: str
    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def as_text(self) -> pd.DataFrame:
        """The table as a CSV file holds it."""
        return self.table.astype(object).where(self.table.notna(), "NA").astype({"value": float})

    def write(self, out: str | Path, model: str = MODEL) -> Path:
        """Write a .csv or .parquet file. Any other path is a model-output folder, and gets `MODEL/ROUND-MODEL.csv`."""
        path = Path(out)
        if not _MODEL.fullmatch(model):
            raise InputError(
                f'"{model}" cannot name a model. Write TEAM-MODEL in letters, digits and underscores, such as {MODEL}.'
            )
        if path.suffix.lower() not in (".csv", ".parquet"):
            if not _ROUND.fullmatch(self.round):
                raise InputError(f'The round "{self.round}" cannot be part of a file\'s name. Give --out a .csv file.')
            path = path / model / f"{self.round}-{model}.csv"
        write_file([self._typed() if path.suffix.lower() == ".parquet" else self.as_text()], path)
        return path

    def _typed(self) -> pd.DataFrame:
        """Parquet columns have types: dates, whole horizons, and numeric levels unless labels share their column."""
        table = self.table.copy()
        for name in table.columns[:-3]:
            known = table[name].dropna()
            if len(known) and all(map(_DATE.fullmatch, known)):
                table[name] = pd.to_datetime(table[name]).dt.date
            elif "horizon" in name and all(re.fullmatch(r"-?\d+", text) for text in known):
                table[name] = pd.to_numeric(table[name]).astype("Int32")
            else:
                table[name] = table[name].astype("string")
        labelled = (table["output_type"] == "pmf").any()
        table["output_type_id"] = table["output_type_id"].astype("string" if labelled else "Float64")
        return table.astype({"output_type": "string"})


def submission(
    results: ResultsLike,
    pool: Names = None,
    round: object = None,
    quantiles: ArrayLike | None = None,
    target: Names = None,
) -> Submission:
    """One round of a pool's forecasts, with the columns, levels and bounds of the hub that the study read.

    Args:
        results: A store's path, or its dataset.
        pool: One pool; see `forecast` for the default.
        round: The round's id, such as a reference date. Unless given, the latest.
        quantiles: The levels. Unless given, the hub's.
        target: Keep to this target, or these.

    >>> submission("hub.zarr", "global_opt").write("model-output", "team-pool")  # doctest: +SKIP
    """
    asked = None if quantiles is None else checked_levels(quantiles)
    scope = select(results, target=target)
    reader = scope.results.whole
    hub = reader.attributes["hub"] or _as_hub(reader)
    names = [name for name in scope.results.coordinate("target")[scope.targets] if name in hub["targets"]]
    keys = {hub["targets"][name]["rounds"] for name in names}
    rounds = sorted({str(each) for key in keys for each in hub["rounds"][key].values()}, key=lambda id: (len(id), id))
    chosen = rounds[-1] if round is None and rounds else str(round)
    if chosen not in rounds:
        raise InputError(f'There is no round "{chosen}". {suggest(chosen, rounds[::-1])}')

    def in_round(one: TargetData) -> Bools:
        round_of = hub["rounds"][hub["targets"][one.name]["rounds"]]
        return np.array(
            [round_of.get(at) == chosen for at in times.format_times(one.times, reader.attributes["time_kind"])], bool
        )

    forecasts = collect(results, pool, names, in_round)
    _refuse_unfit(forecasts.items, chosen)
    levels = {item.target: _levels(hub["targets"][item.target], asked, item.target) for item in forecasts}
    every = sorted({0.5, *(level for some in levels.values() for level in some)})
    rows = []
    for item, mean, values in zip(forecasts, *forecasts.summaries(every), strict=True):
        about = hub["targets"][item.target]
        tasks = {**about["tasks"], hub["time_column"]: item.time, hub["round_column"]: chosen}
        task = [tasks.get(column) for column in hub["columns"]]
        found = dict(zip(every, _admissible(values, about).tolist(), strict=True))
        outputs: dict[str, list[tuple[str | None, float]]] = {
            "quantile": [(str(level), found[level]) for level in levels[item.target]],
            "median": [(None, found[0.5])],
            "mean": [(None, float(np.clip(mean, *_bounds(about))))],
        }
        if item.is_categorical:
            outputs = {"pmf": list(item.probabilities().items())}
        kinds = [kind for kind in outputs if kind in about["output_types"] or kind == "pmf"]
        rows += [(*task, kind, id, value) for kind in kinds for id, value in outputs[kind]]
    _check_types(hub, forecasts.items, bool(rows))
    table = pd.DataFrame(rows, columns=[*hub["columns"], "output_type", "output_type_id", "value"], dtype=object)
    return Submission(chosen, table.astype({"value": float}), tuple(forecasts.notes))


def _as_hub(reader: Reader) -> dict[str, Any]:
    """For a study that read no hub, a layout in which each origin is a round."""
    kind, spelled = reader.attributes["time_kind"], times.format_times(reader.times, reader.attributes["time_kind"])
    targets, rounds = {}, {}
    for name, origin in zip(reader.labels("target"), reader.read("origin"), strict=True):
        targets[name] = {"tasks": {"target": name}, "levels": [], "output_types": ["quantile"], "rounds": name}
        rounds[name] = {time: at for time, at in zip(spelled, times.format_times(origin, kind), strict=True) if at}
    columns = {"round_column": "origin_date", "time_column": "target_end_date"}
    return {"columns": ["origin_date", "target", "target_end_date"], **columns, "targets": targets, "rounds": rounds}


def _refuse_unfit(items: Sequence[Forecast], chosen: str) -> None:
    if not items:
        raise InputError(f"No member of the pool gave a forecast in the round {chosen}. Choose another with --round.")
    if len(pools := dict.fromkeys(item.pool for item in items)) > 1:
        raise InputError(f"A submission holds one pool. Choose one of {join_names(pools)} with --pool.")
    if items[0].lookahead:
        raise InputError(f"The weights of {items[0].pool} saw the outcome, so it cannot be submitted. Choose another.")
    if lacking := sorted({name for item in items for name in item.without_distribution}):
        raise InputError(
            f"A submission needs distributions, and {join_names(lacking)} gave none. "
            "Give the experts' parameters, quantiles or draws, or ask for the weights with --format csv."
        )


def _levels(about: Mapping[str, Any], asked: list[float] | None, target: str) -> list[float]:
    own = sorted(map(float, about["levels"]))
    if asked is not None and own and asked != own:
        raise InputError(
            f"The hub takes the levels {join_names(own, 30)} for {target}. Leave out --quantiles to get them."
        )
    return own or asked or list(HUB_LEVELS)


def _bounds(about: Mapping[str, Any]) -> tuple[float, float]:
    low, high = about.get("bounds") or (None, None)
    return -np.inf if low is None else low, np.inf if high is None else high


def _admissible(values: Floats, about: Mapping[str, Any]) -> Floats:
    """Within the hub's bounds, and whole if it wants whole numbers. Neither step can make quantiles cross."""
    return np.asarray(np.clip(np.rint(values) if about.get("integer") else values, *_bounds(about)) + 0.0)


def _check_types(hub: Mapping[str, Any], items: Sequence[Forecast], any_rows: bool) -> None:
    def unwritten(item: Forecast) -> set[str]:
        written = {"pmf"} if item.is_categorical else set(_WRITTEN) - {"pmf"}
        return set(hub["targets"][item.target]["output_types"]) - written

    if left := sorted(set().union(*map(unwritten, items))):
        sentence = f"The hub takes {join_names(left)} output, which a pool's submission does not hold."
        if not any_rows:
            raise InputError(f"{sentence} Use --format csv, or sample the forecast from Python.")
        warn(f"{sentence} Check that the hub does not require it.")
