"""Chooses, for each task of a round, the forecasts and output types that the hub accepts together."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from backtest.analysis.pooled import Forecasts
from backtest.errors import join_names, pluralise
from backtest.hub.config import NA, Config, ModelTask, OutputType, Round, spell
from backtest.submissions.output_types import KINDS, Output, express

Values = Mapping[str, str]  # by task column
Key = tuple[str, ...]  # the values of some task columns


class _Task:
    """Which task values a submission must hold together in one task. Derived columns play no part in that."""

    def __init__(self, config: Config, round_: Round, task: ModelTask) -> None:
        self.accepts = task.accepts
        self.output_type = task.output_type
        self.kinds = [kind for kind in KINDS if kind in task.output_type]
        self.required_kinds = [kind for kind, output in task.output_type.items() if output.required]
        self.derived = sorted(config.derived(round_))
        self._columns = [name for name in round_.columns if name not in self.derived and name != round_.id_column]
        self._allowed = {name: task.allowed(name) for name in self._columns}
        sample = task.output_type.get("sample", OutputType()).output_type_id_params
        self._compound = [name for name in round_.columns if name in (sample.compound_taskid_set or round_.columns)]

    def key(self, values: Values) -> Key:
        """What tells one forecast of the task from another."""
        return tuple(values[name] for name in self._columns)

    def path(self, values: Values) -> Key:
        """The values that are constant within one sample."""
        return tuple(values[name] for name in self._compound)

    def step(self, values: Values) -> Key:
        """The values over which one sample is a joint draw."""
        return tuple(values[name] for name in self._columns if name not in self._compound)

    def always_required(self) -> list[Values]:
        """What every submission needs: nothing, unless an output type and some value of each column are required."""
        choices = [list(map(spell, allowed.required)) if allowed.texts else [NA] for allowed in self._allowed.values()]
        combinations = product(*choices) if self.required_kinds else ()
        return [dict(zip(self._columns, values, strict=True)) for values in combinations]

    def lacking_beside(self, values: Values, present: set[Key]) -> str | None:
        """A required column and value for which the same forecast is not present."""
        for name, allowed in self._allowed.items():
            for value in map(spell, allowed.required):
                if self.key({**values, name: value}) not in present:
                    return f"{name} {value}"
        return None


class RoundDraft:
    """A round's outputs, and why any forecast or output type is not among them. `values` holds each forecast's."""

    def __init__(
        self, config: Config, round_: Round, forecasts: Forecasts, values: list[Values], levels: list[float] | None
    ) -> None:
        self._values = values
        self._tasks = [_Task(config, round_, task) for task in round_.model_tasks]
        self._outputs: dict[tuple[int, str], Output] = {}  # by forecast and output type
        self._reasons: dict[tuple[int, str], str] = {}  # why a forecast was left out of the task with these types
        self._messages: list[str] = []
        self._next_sample = 1
        for task in self._tasks:
            accepted = [index for index, own in enumerate(values) if task.accepts(own)]
            if accepted:
                self._add(task, accepted, forecasts[np.array(accepted)], levels)
        taken = {text for name in config.target_columns for text in round_.values(name)}
        absent = sorted(taken - {own.get(name) for own in values for name in config.target_columns})
        if absent:
            self._messages.append(f"The round also takes {join_names(absent)}, of which the pool has no forecast.")

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """The task values, the output type, the id and the value of each row."""
        for index, values in enumerate(self._values):
            for kind in KINDS:
                ids, numbers = self._outputs.get((index, kind), ((), np.empty(0)))
                yield from ((*values.values(), kind, *pair) for pair in zip(ids, numbers.tolist(), strict=True))

    def left_out(self) -> list[str]:
        """Sentences on the forecasts and the output types that the submission lacks."""
        written = {index for index, _ in self._outputs}
        unlisted = set(range(len(self._values))) - written - {index for index, _ in self._reasons}
        reasons = {(index, ""): "tasks.json has no task for" for index in sorted(unlisted)} | self._reasons
        groups: dict[tuple[str, str], list[Values]] = {}
        for (index, kinds), reason in reasons.items():
            part = f"the {kinds} output of " if index in written else ""
            groups.setdefault((part, reason), []).append(self._values[index])
        return list(dict.fromkeys(self._messages)) + [
            f"Left out {part}{pluralise(len(group), 'forecast')} that {reason} (first: {_described(group[0])})."
            for (part, reason), group in groups.items()
        ]

    def problems(self) -> Iterator[str]:
        """Each reason for which the hub would reject the outputs. It judges each by the first task that takes it."""
        given: dict[_Task, dict[str, list[Values]]] = {
            task: {kind: [] for kind in task.required_kinds} for task in self._tasks
        }
        for (index, kind), output in self._outputs.items():
            values = self._values[index]
            task = next(task for task in self._tasks if kind in task.kinds and task.accepts(values))
            given[task].setdefault(kind, []).append(values)
            for problem in _output_problems(kind, task.output_type[kind], output):
                yield f"the {kind} output for {_described(values)} {problem}"
        for task, by_kind in given.items():
            needed = task.always_required() + [values for own in by_kind.values() for values in own]
            for kind, own in by_kind.items():
                present = set(map(task.key, own))
                if len(present) < len(own):
                    yield f"it has two {kind} forecasts of one task, which differ only in {join_names(task.derived)}"
                for values in needed:
                    if task.key(values) not in present:
                        yield f"the hub requires {kind} output for {_described(values)}"

    def _add(self, task: _Task, accepted: list[int], forecasts: Forecasts, levels: list[float] | None) -> None:
        kinds = task.kinds
        is_joint = "sample" in kinds and len({task.step(self._values[index]) for index in accepted}) > 1
        if is_joint and "sample" not in task.required_kinds and len(kinds) > 1:
            kinds = [kind for kind in kinds if kind != "sample"]
            is_joint = False
            self._messages.append("Left out the optional sample output: it takes joint paths, which a pool lacks.")
        found = {}
        for kind in kinds:
            expressed = zip(accepted, express(forecasts, kind, task.output_type[kind], levels), strict=True)
            found[kind] = {index: output for index, output in expressed if output}
        kept = self._expressible(task, accepted, found)
        kept = self._complete(task, kept, join_names(kinds), is_joint=is_joint)
        if not kept:
            return
        for kind in kinds:
            outputs = {index: found[kind][index] for index in kept if index in found[kind]}
            if len(outputs) < len(kept):
                self._messages.append(f"Left out the optional {kind} output, which the pool cannot give.")
                continue
            if kind == "sample":
                outputs = self._numbered(task, outputs)
            for index, output in outputs.items():
                self._outputs.setdefault((index, kind), output)
        if is_joint:
            self._messages.append("The hub's samples are joint paths. Each of ours keeps one rank all along its path.")

    def _expressible(self, task: _Task, accepted: list[int], found: dict[str, dict[int, Output]]) -> list[int]:
        """The forecasts that can be given in the required output types, or else in the first that any can."""
        needed = [kind for kind in found if kind in task.required_kinds]
        needed = needed or [kind for kind in found if found[kind]][:1] or list(found)
        kept = []
        for index in accepted:
            lacking = [kind for kind in needed if index not in found[kind]]
            if lacking:
                self._reasons[index, join_names(found)] = f"cannot be given as {join_names(lacking)} output"
            else:
                kept.append(index)
        return kept

    def _complete(self, task: _Task, kept: list[int], kinds: str, *, is_joint: bool) -> list[int]:
        """The forecasts that have beside them all the others that the hub then requires."""
        values = {index: self._values[index] for index in kept}
        present = set(map(task.key, values.values()))
        steps: dict[Key, set[Key]] = {}
        for own in values.values():
            steps.setdefault(task.path(own), set()).add(task.step(own))
        counts = Counter(map(frozenset, sorted(steps.values(), key=len, reverse=True)))
        usual_steps = max(counts, key=counts.__getitem__, default=None)
        left = []
        for index, own in values.items():
            lacking = task.lacking_beside(own, present)
            if lacking:
                self._reasons[index, kinds] = f"the hub takes only beside one for the required {lacking}"
            elif is_joint and frozenset(steps[task.path(own)]) != usual_steps:
                self._reasons[index, kinds] = "would make samples with other steps than the rest"
            else:
                left.append(index)
        return kept if left == kept else self._complete(task, left, kinds, is_joint=is_joint)

    def _numbered(self, task: _Task, outputs: dict[int, Output]) -> dict[int, Output]:
        """Samples in a shuffled order, with ids that only the steps of one path share."""
        first_ids: dict[Key, int] = {}
        numbered: dict[int, Output] = {}
        for index, (_, values) in outputs.items():
            first = first_ids.setdefault(task.path(self._values[index]), self._next_sample)
            ids = range(first, first + len(values))
            self._next_sample = max(self._next_sample, ids.stop)
            numbered[index] = list(map(str, ids)), values[np.random.default_rng(first).permutation(len(values))]
        return numbered


def _output_problems(kind: str, rules: OutputType, output: Output) -> Iterator[str]:
    ids, values = output
    sample = rules.output_type_id_params
    if sample.type == "character" and sample.max_length and max(map(len, ids)) > sample.max_length:
        yield f"has an id of over {sample.max_length} characters"
    if kind != "sample" and rules.ids and not set(ids) <= set(rules.ids):
        yield f"has the id {min(set(ids) - set(rules.ids))}, which tasks.json does not list"
    for value in values[rules.value.rejects(values)]:
        yield f"has the value {value:g}, but the hub takes {rules.value}"


def _described(values: Values) -> str:
    return ", ".join(f"{name} {value}" for name, value in values.items() if value != NA)
