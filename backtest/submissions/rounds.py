"""Tells which round each of a store's forecasts belongs to, and what its task values are."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from backtest.analysis.forecast import collect
from backtest.analysis.pooled import Forecast, Forecasts
from backtest.analysis.selection import Names, select
from backtest.core.arrays import Bools
from backtest.core.batch import Batch
from backtest.core.times import format_times, to_ticks
from backtest.errors import InputError, join_names, suggest, warn
from backtest.hub.config import NA, ROUND, ROUND_DATE_NAMES, Config, Round
from backtest.store.results import Results, ResultsLike


class Rounds:
    """The rounds of some targets. For a study that read no hub, each origin is a round.

    The store's attribute `hub` gives each target a schedule, and each schedule the round of every time.
    """

    def __init__(self, results: ResultsLike, target: Names) -> None:
        selection = select(Results.of(results), target=target)
        self.results = selection.results
        self._hub: Mapping[str, Any] = self.results.attrs.get("hub") or _as_hub(self.results)
        names = self.results.coordinate("target")[selection.targets]
        self._schedule = {name: self._hub["targets"][name]["rounds"] for name in names if name in self._hub["targets"]}
        self._ids = self._hub.get("timing", {}).get(ROUND, self._hub["rounds"])
        pairs = {
            (day, self._ids[schedule][time])
            for schedule in set(self._schedule.values())
            for time, day in self._hub["rounds"][schedule].items()
        }
        in_order = sorted(pairs, key=lambda pair: [(len(text), text) for text in pair])  # so that 9 comes before 10
        self.dates: dict[str, str] = {name: day for day, name in in_order}  # by id, oldest first

    def choose(self, wanted: object) -> str:
        """The id of a round that is given by its id or its date, or else of the latest."""
        ids = list(self.dates)
        text = ids[-1] if wanted is None and ids else str(wanted)
        if text in ids:
            return text
        dated = [name for name, day in self.dates.items() if day == text]
        if len(dated) != 1:
            raise InputError(f'There is no round "{text}". {suggest(text, dated or ids[::-1])}')
        return dated[0]

    def round_of(self, target: str, time: str) -> str | None:
        """The id of the round in which a target was forecast for a time."""
        return self._ids[self._schedule[target]].get(time) if target in self._schedule else None

    def rows_in(self, rounds: Collection[str], batch: Batch) -> Bools:
        """Which of a batch's rows belong to some rounds."""
        rows = zip(batch.rows.target.tolist(), format_times(batch.times, batch.time_kind), strict=True)
        return np.array([self.round_of(batch.targets[target], time) in rounds for target, time in rows], bool)

    def forecasts(self, pool: Names, rounds: Collection[str]) -> Forecasts:
        """A pool's forecasts in some rounds."""
        return collect(self.results, pool, list(self._schedule), partial(self.rows_in, rounds))

    def task_values(self, item: Forecast, config: Config, round_: Round) -> dict[str, str]:
        """A column that the members left empty is filled in if the round has only one value for it."""
        known = self._known_values(item, config.date_column(round_) or self._hub["round_column"])
        values = {name: known.get(name, NA) for name in round_.columns}
        timing = ("horizon", config.time_column)
        given = {name: value for name, value in values.items() if value != NA and name not in timing}
        task = next((task for task in round_.model_tasks if task.accepts(given)), None)
        if task is not None:
            for name, value in values.items():
                accepted = task.allowed(name).accepted
                if len(accepted) == 1 and NA in {value, *accepted}:
                    values[name] = min(accepted)
        return values

    def _known_values(self, item: Forecast, date_column: str | None) -> dict[str, str]:
        hub = self._hub
        by_schedule = {**hub.get("timing", {}), date_column: hub["rounds"]}
        timing = {name: schedules[self._schedule[item.target]][item.time] for name, schedules in by_schedule.items()}
        return {**hub["targets"][item.target]["tasks"], **timing, hub["time_column"]: item.time}

    def config(self, items: Sequence[Forecast], chosen: str) -> tuple[Config, list[str]]:
        """The hub's configuration, and notes. If the store has none, one is made that takes these forecasts."""
        hub = self._hub
        if "config" in hub:
            return Config.model_validate(hub["config"]), []
        tasks: dict[str, dict[str, Any]] = {}
        unknown = set()
        for item in items:
            about = hub["targets"][item.target]
            known = self._known_values(item, hub["round_column"])
            outputs = {"pmf": {}} if item.is_categorical else _output_types(about)
            unknown |= set(about["output_types"]) - {*outputs, "quantile"}
            task = tasks.setdefault(repr(outputs), {"output_type": outputs, "task_ids": {}})
            for name in hub["columns"]:
                if name in ROUND_DATE_NAMES and name not in known:
                    raise InputError(f"This store does not hold the hub's {name}. Run the study again to add it.")
                cell = int(known[name]) if name == "horizon" else known.get(name, NA)
                task["task_ids"].setdefault(name, {"optional": []})["optional"].append(cell)
        if unknown:
            warn(f"The hub takes {join_names(sorted(unknown))} output, for which this store does not hold the rules.")
        document = {
            "rounds": [{"round_id": chosen, "model_tasks": list(tasks.values())}],
            "output_type_id_datatype": "character" if any(item.is_categorical for item in items) else "double",
            "admin": {"name": hub.get("name", "")},
        }
        note = "This store holds only a part of the hub's configuration. Run the study again for every check."
        return Config.model_validate(document), [note] if "name" in hub else []


def _output_types(about: Mapping[str, Any]) -> dict[str, Any]:
    """The output types of a target of numbers, from what a store of format 1 says about it."""
    low, high = about.get("bounds") or (None, None)
    value = {"type": "integer" if about.get("integer") else "double", "minimum": low, "maximum": high}
    ids = {"quantile": {"required": about["levels"]}, "median": {}, "mean": {}}
    kinds = [kind for kind in ids if kind in about["output_types"]]
    return {kind: {"output_type_id": ids[kind], "value": value, "is_required": False} for kind in kinds}


def _as_hub(results: Results) -> dict[str, Any]:
    """The attribute `hub` for a study that read none."""
    names = results.coordinate("target")
    targets = {
        name: {"tasks": {"target": name}, "levels": [], "output_types": ["quantile"], "rounds": name} for name in names
    }
    window = results.window(np.arange(len(names)), slice(None))
    origins = format_times(to_ticks(window.of_rows("origin")), results.attrs["time_kind"])
    rounds: dict[str, dict[str, str]] = {name: {} for name in names}
    for name, time, origin in zip(names[window.index[0]], results.times[window.index[1]], origins, strict=True):
        rounds[name][time] = origin
    return {
        "columns": ["origin_date", "target", "target_end_date"],
        "round_column": "origin_date",
        "time_column": "target_end_date",
        "targets": targets,
        "rounds": rounds,
    }
