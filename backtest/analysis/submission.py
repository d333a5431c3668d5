"""Lays out one round of a pool's forecasts as a hubverse submission that its hub accepts."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.forecast import collect
from backtest.analysis.member_checks import changed_counts, slips_in
from backtest.analysis.output_types import KINDS, Output, express
from backtest.analysis.pooled import Forecast, Forecasts, checked_levels
from backtest.analysis.selection import Names, select
from backtest.core import times
from backtest.core.arrays import Bools
from backtest.core.batch import Batch
from backtest.errors import InputError, join_names, pluralise, suggest, warn
from backtest.hub.config import NA, OUTPUT_COLUMNS, ROUND, ROUND_DATE_NAMES, Config, ModelTask, Round
from backtest.hub.submission import Submission
from backtest.hub.validation import Requirements, Values, described, table_problems
from backtest.store.results import Results, ResultsLike


def submission(
    results: ResultsLike,
    pool: Names = None,
    round: object = None,
    quantiles: ArrayLike | None = None,
    target: Names = None,
) -> Submission:
    """One round of a pool's forecasts, as the hub that the study read takes them.

    It holds every output type that the round asks for and the pool can give. Warnings name what was left out, members
    that have slipped, and sudden changes in the number of members.

    Parameters
    ----------
    results : str, Path or xarray.Dataset
        A store's path, or its dataset.
    pool : str, optional
        One pool, benchmark or expert, such as ``median_of_quantiles``. See `forecast` for the default.
    round : str, optional
        The round's id, such as a reference date. Unless given, the latest.
    quantiles : array_like, optional
        The levels. Unless given, the hub's.
    target : str or list of str, optional
        Keep to these targets.

    Returns
    -------
    Submission
        The rows, which can be written to a file.

    Raises
    ------
    InputError
        If the hub's validation would reject the submission.

    Examples
    --------
    >>> found = backtest.submission(results, "global_opt", quantiles=[0.1, 0.5, 0.9])
    >>> found.table["output_type_id"].unique().tolist()
    ['0.1', '0.5', '0.9']
    """
    asked = None if quantiles is None else checked_levels(quantiles)
    rounds = _Rounds(results, target)
    chosen = rounds.choose(round)
    forecasts = rounds.forecasts(pool, chosen)
    _refuse_unfit(forecasts, chosen)
    config, notes = rounds.config(forecasts, chosen)
    if (round_ := config.round(chosen)) is None:
        raise InputError(f"tasks.json has no round {chosen}. Choose another with --round.")
    values = [rounds.task_values(item, config, round_) for item in forecasts]
    draft = _Draft(config, round_, forecasts, values, asked)
    table = pd.DataFrame(draft.rows(), columns=[*round_.columns, *OUTPUT_COLUMNS], dtype=object)
    if table.empty:
        raise InputError(f"Nothing of the round {chosen} can be submitted. {' '.join(draft.left_out())}")
    if problem := next(table_problems(config, chosen, table), None):
        raise InputError(
            f"The hub would reject the round {chosen}, so nothing is written: {problem}. "
            f"{' '.join(draft.left_out()) or 'Check what the study and --target leave out.'}"
        )
    now, before = rounds.members(chosen)
    for message in (*draft.left_out(), *rounds.slips(chosen), *changed_counts(now, before)):
        warn(message)
    members = sorted({str(name) for item in now for name in item.weights.index[item.weights > 0]})
    table = table.where(table != NA, None).astype({"value": float})
    return Submission(chosen, table, (*forecasts.notes, *notes), forecasts[0].pool, tuple(members), config)


def check_members(results: ResultsLike, round: object = None, target: Names = None) -> list[str]:
    """What is odd about the members of one round: any that have slipped, and sudden changes in their number.

    Parameters
    ----------
    results : str, Path or xarray.Dataset
        A store's path, or its dataset.
    round : str, optional
        The round's id; for a study that read no hub, an origin. Unless given, the latest.
    target : str or list of str, optional
        Keep to these targets.

    Returns
    -------
    list of str
        One message for each finding. `submission` gives the same as warnings.

    Examples
    --------
    >>> from backtest.analysis.submission import check_members
    >>> check_members(results)
    []
    """
    rounds = _Rounds(results, target)
    chosen = rounds.choose(round)
    return [*rounds.slips(chosen), *changed_counts(*rounds.members(chosen))]


class _Rounds:
    """Which round each of a store's forecasts belongs to. For a study that read no hub, each origin is a round."""

    def __init__(self, results: ResultsLike, target: Names) -> None:
        selection = select(Results.of(results), target=target)
        self._results, self._kind = selection.results, selection.results.attrs["time_kind"]
        self._hub: Mapping[str, Any] = selection.results.attrs.get("hub") or _as_hub(selection.results)
        names = selection.results.coordinate("target")[selection.targets]
        self._targets = {name: self._hub["targets"][name] for name in names if name in self._hub["targets"]}
        self._ids = self._hub.get("timing", {}).get(ROUND, self._hub["rounds"])
        pairs = {
            (day, self._ids[key][time])
            for key in {about["rounds"] for about in self._targets.values()}
            for time, day in self._hub["rounds"][key].items()
        }
        self._dates = {
            name: day for day, name in sorted(pairs, key=lambda pair: (len(pair[0]), pair[0], len(pair[1]), pair))
        }

    def choose(self, wanted: object) -> str:
        """The id of a round that is given by its id or its date, or else of the latest."""
        ids = list(self._dates)
        text = ids[-1] if wanted is None and ids else str(wanted)
        dated = [name for name, day in self._dates.items() if day == text]
        if text not in ids and len(dated) != 1:
            raise InputError(f'There is no round "{text}". {suggest(text, dated or ids[::-1])}')
        return text if text in ids else dated[0]

    def forecasts(self, pool: Names, *rounds: str) -> Forecasts:
        def in_rounds(data: Batch) -> Bools:
            spelled = zip(data.rows.target.tolist(), times.format_times(data.times, self._kind), strict=True)
            return np.array([self._round_of(data.targets[target], time) in rounds for target, time in spelled], bool)

        return collect(self._results, pool, list(self._targets), in_rounds)

    def members(self, chosen: str) -> tuple[list[Forecast], list[Forecast]]:
        """The equal pool's forecasts in a round and in the one before. It gives weight to everyone who is present."""
        ids = list(self._dates)
        both = self.forecasts("equal", *ids[: ids.index(chosen) + 1][-2:])
        now = [item for item in both if self._round_of(item.target, item.time) == chosen]
        before = [item for item in both if self._round_of(item.target, item.time) != chosen]
        return now, before

    def slips(self, chosen: str) -> list[str]:
        """A message on the slips in a round, if it has any."""
        if "slip" not in self._results.whole:
            return []
        batch = self._results.group(0, share=True).batch
        rows = np.unique(batch.entries.row[batch.entries.slip])
        in_round = np.zeros(len(batch.rows), bool)
        for row, time in zip(rows, times.format_times(batch.times[rows], self._kind), strict=True):
            target = batch.targets[batch.rows.target[row]]
            in_round[row] = target in self._targets and self._round_of(target, time) == chosen
        return slips_in(batch, in_round)

    def _round_of(self, target: str, time: str) -> str | None:
        return self._ids[self._targets[target]["rounds"]].get(time)  # type: ignore[no-any-return]

    def _known_values(self, item: Forecast, date_column: str | None) -> dict[str, str]:
        about, hub = self._targets[item.target], self._hub
        timing = {name: schedules[about["rounds"]][item.time] for name, schedules in hub.get("timing", {}).items()}
        dates = {hub["time_column"]: item.time, date_column: hub["rounds"][about["rounds"]][item.time]}
        return {**about["tasks"], **timing, **dates}

    def task_values(self, item: Forecast, config: Config, round_: Round) -> Values:
        """A column that the members left empty is filled in if the round has only one value for it."""
        known = self._known_values(item, config.date_column(round_) or self._hub["round_column"])
        values = {name: known.get(name, NA) for name in round_.columns}
        given = {
            name: value for name, value in values.items() if value != NA and name not in ("horizon", config.time_column)
        }
        task = next((task for task in round_.model_tasks if task.accepts(given)), None)
        only = {name: task.allowed(name).accepted for name in values} if task else {}
        return values | {
            name: min(texts)
            for name, texts in only.items()
            if texts == {NA} or (len(texts) == 1 and values[name] == NA)
        }

    def config(self, items: Sequence[Forecast], chosen: str) -> tuple[Config, list[str]]:
        """The hub's configuration, and notes. A store of format 1 has none, so one is made from what it holds."""
        hub = self._hub
        if "config" in hub:
            return Config.model_validate(hub["config"]), []
        tasks: dict[str, dict[str, Any]] = {}
        unknown = set()
        for item in items:
            about, known = self._targets[item.target], self._known_values(item, hub["round_column"])
            if unfilled := [name for name in hub["columns"] if name in ROUND_DATE_NAMES and name not in known]:
                raise InputError(f"This store does not hold the hub's {unfilled[0]}. Run the study again to add it.")
            low, high = about.get("bounds") or (None, None)
            value = {"type": "integer" if about.get("integer") else "double", "minimum": low, "maximum": high}
            kinds = [kind for kind in ("quantile", "median", "mean") if kind in about["output_types"]]
            outputs: dict[str, Any] = {kind: {"value": value, "is_required": False} for kind in kinds}
            if "quantile" in outputs:
                outputs["quantile"]["output_type_id"] = {"required": about["levels"]}
            outputs = {"pmf": {}} if item.is_categorical else outputs
            unknown |= set(about["output_types"]) - {*outputs, "quantile"}
            task = tasks.setdefault(repr(outputs), {"output_type": outputs, "task_ids": {}})
            for name in hub["columns"]:
                cell = int(known[name]) if name == "horizon" else known.get(name, NA)
                task["task_ids"].setdefault(name, {"optional": []})["optional"].append(cell)
        labelled = any(item.is_categorical for item in items)
        round_ = {"round_id": chosen, "model_tasks": list(tasks.values())}
        document = {"rounds": [round_], "output_type_id_datatype": "character" if labelled else "double"}
        notes = []
        if "name" in hub:
            notes.append(
                "This store holds only a part of the hub's configuration. Run the study again for every check."
            )
        if unknown:
            warn(f"The hub takes {join_names(sorted(unknown))} output, for which this store does not hold the rules.")
        return Config.model_validate(document | {"admin": {"name": hub.get("name", "")}}), notes


def _as_hub(results: Results) -> dict[str, Any]:
    """The attribute `hub` for a study that read none."""
    targets, rounds = {}, {}
    for name, origin in zip(results.coordinate("target"), times.to_ticks(results.read("origin")), strict=True):
        targets[name] = {"tasks": {"target": name}, "levels": [], "output_types": ["quantile"], "rounds": name}
        origins = times.format_times(origin, results.attrs["time_kind"])
        rounds[name] = {time: at for time, at in zip(results.times, origins, strict=True) if at}
    columns = {"round_column": "origin_date", "time_column": "target_end_date"}
    return {"columns": ["origin_date", "target", "target_end_date"], **columns, "targets": targets, "rounds": rounds}


class _Draft:
    """Chooses, for each task of a round, the forecasts and output types that the hub accepts together."""

    def __init__(
        self,
        config: Config,
        round_: Round,
        forecasts: Forecasts,
        values: list[Values],
        asked: list[float] | None,
    ) -> None:
        self._config, self._round, self._forecasts, self._values = config, round_, forecasts, values
        self._outputs: dict[tuple[int, str], Output] = {}  # by forecast and output type
        self._reasons: dict[tuple[int, str], str] = {}  # why a forecast was left out of the task with these types
        self._messages: list[str] = []
        self._next_sample = 1
        for task in round_.model_tasks:
            if chosen := [index for index, own in enumerate(values) if task.accepts(own)]:
                self._add(task, chosen, asked)
        taken = {text for name in config.target_columns for text in round_.values(name)}
        if absent := sorted(taken - {own.get(name) for own in values for name in config.target_columns}):
            self._messages.append(f"The round also takes {join_names(absent)}, of which the pool has no forecast.")

    def rows(self) -> Iterator[tuple[Any, ...]]:
        for index, values in enumerate(self._values):
            for kind in KINDS:
                ids, numbers = self._outputs.get((index, kind), ((), np.empty(0)))
                yield from ((*values.values(), kind, *pair) for pair in zip(ids, numbers.tolist(), strict=True))

    def left_out(self) -> list[str]:
        """Sentences on the forecasts and the output types that the submission lacks."""
        written, groups = {index for index, _ in self._outputs}, dict[str, list[int]]()
        unlisted = set(range(len(self._values))) - written - {index for index, _ in self._reasons}
        reasons = {(index, ""): "tasks.json has no task for" for index in sorted(unlisted)} | self._reasons
        for (index, kinds), reason in reasons.items():
            part = f"the {kinds} output of " if index in written else ""
            groups.setdefault(f"Left out {part}{{}} that {reason}", []).append(index)
        return list(dict.fromkeys(self._messages)) + [
            f"{text.replace('{}', pluralise(len(found), 'forecast'), 1)} (first: {described(self._values[found[0]])})."
            for text, found in groups.items()
        ]

    def _add(self, task: ModelTask, chosen: list[int], asked: list[float] | None) -> None:
        rules = Requirements(self._config, self._round, task)
        own = self._forecasts[np.array(chosen)]
        joint = len({rules.joint(self._values[index]) for index in chosen}) > 1
        kinds = [kind for kind in KINDS if kind in task.output_type]
        needed = [kind for kind in kinds if task.output_type[kind].required]
        if joint and "sample" in kinds and "sample" not in needed and len(kinds) > 1:
            kinds.remove("sample")
            self._messages.append("Left out the optional sample output: it takes joint paths, which a pool lacks.")
        found = {
            kind: dict(zip(chosen, express(own, kind, task.output_type[kind], asked), strict=True)) for kind in kinds
        }
        needed = needed or [kind for kind in kinds if any(found[kind].values())][:1]
        for index in chosen:
            if lacking := [kind for kind in needed or kinds if found[kind][index] is None]:
                self._reasons[index, join_names(kinds)] = f"cannot be given as {join_names(lacking)} output"
        kept = [index for index in chosen if all(found[kind][index] for kind in needed or kinds)]
        kept = self._complete(kept, rules, join_names(kinds), joint="sample" in kinds and joint)
        for kind in kinds if kept else ():
            outputs = {index: output for index in kept if (output := found[kind][index])}
            if len(outputs) < len(kept):
                self._messages.append(f"Left out the optional {kind} output, which the pool cannot give.")
                continue
            outputs = self._numbered(outputs, rules) if kind == "sample" else outputs
            self._outputs = {(index, kind): output for index, output in outputs.items()} | self._outputs
            if kind == "sample" and joint:
                self._messages.append(
                    "The hub's samples are joint paths. Each of ours keeps one rank all along its path."
                )

    def _complete(self, kept: list[int], rules: Requirements, kinds: str, *, joint: bool) -> list[int]:
        """The forecasts that have beside them all the others that the hub then requires."""
        while True:
            have, before = {rules.key(self._values[index]) for index in kept}, len(kept)
            spans: dict[tuple[str, ...], set[tuple[str, ...]]] = {}
            for values in (self._values[index] for index in kept):
                spans.setdefault(rules.compound(values), set()).add(rules.joint(values))
            usual = Counter(map(frozenset, sorted(spans.values(), key=len, reverse=True))).most_common(1)
            for index in list(kept):
                values = self._values[index]
                if lacking := [other for other in rules.beside(values) if rules.key(other) not in have]:
                    name = next(name for name, value in lacking[0].items() if value != values[name])
                    self._reasons[index, kinds] = (
                        f"the hub takes only beside one for the required {name} {lacking[0][name]}"
                    )
                elif joint and spans[rules.compound(values)] != usual[0][0]:
                    self._reasons[index, kinds] = "would make samples with other steps than the rest"
                else:
                    continue
                kept.remove(index)
            if len(kept) == before:
                return kept

    def _numbered(self, outputs: dict[int, Output], rules: Requirements) -> dict[int, Output]:
        """Samples in a shuffled order, with ids that only the steps of one path share."""
        paths: dict[tuple[str, ...], tuple[list[str], Any]] = {}
        numbered: dict[int, Output] = {}
        for index, (_, values) in outputs.items():
            if (key := rules.compound(self._values[index])) not in paths:
                first, self._next_sample = self._next_sample, self._next_sample + len(values)
                order = np.random.default_rng(first).permutation(len(values))
                paths[key] = [str(number) for number in range(first, self._next_sample)], order
            numbered[index] = paths[key][0], values[paths[key][1]]
        return numbered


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
