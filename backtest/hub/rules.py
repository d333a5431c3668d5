"""The rules that a hub sets for the rows of model output. Members' files and our submissions meet the same ones."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from backtest.core.arrays import Ints
from backtest.errors import join_names
from backtest.hub.config import NA, Config, ModelTask, OutputType, Round
from backtest.inputs.labels import Labels

Task = tuple[Round, ModelTask]


def match_tasks(
    config: Config,
    tasks: Sequence[Task],
    values: Mapping[str, Labels],
    round_id: str | None,
    optional: Collection[str | None] = (),
) -> tuple[Ints, Labels]:
    """Each row's nearest task, and the first column that this does not accept; "" if it accepts them all.

    `values` holds the task columns and `output_type`. `round_id` is the round that the rows must be of, if that is
    known, and the `optional` columns may be NA.
    """
    first = (*config.date_columns, *config.target_columns, *config.columns, "output_type")
    names = [name for name in dict.fromkeys(first) if name in values]
    size = len(values["output_type"].codes)
    nearest = np.zeros(size, np.int64)
    least = np.full(size, np.inf)
    objection = np.zeros(size, np.int64)
    for index, (round_, task) in enumerate(tasks):
        accepted = {name: task.allowed(name).accepted | ({NA} if name in optional else set()) for name in names}
        accepted["output_type"] = frozenset(task.output_type)
        if round_id and round_.id_column:
            accepted[round_.id_column] &= {round_id}
        wrong = np.array([~values[name].among(accepted[name]) for name in names])
        distance = 0.5 ** np.arange(len(names)) @ wrong  # the round weighs most, and then the target
        nearer = distance < least
        nearest[nearer] = index
        least[nearer] = distance[nearer]
        objection[nearer] = np.where(wrong.any(axis=0), wrong.argmax(axis=0), len(names))[nearer]
    return nearest, Labels(objection, (*names, ""))


def unlisted_value(task: Task, name: str, text: str, round_id: str | None) -> str:
    """Why a task does not accept a value."""
    round_, model_task = task
    if round_id and name == round_.id_column:
        return f'{name} is "{text[:60]}", but the file is named for the round {round_id}.'
    allowed = model_task.output_type if name == "output_type" else model_task.allowed(name).texts or [NA]
    return (
        f'{name} is "{text[:60]}", which tasks.json does not list for this round and task ({join_names(allowed, 4)}).'
    )


def unlisted_id(kind: str, output: OutputType, text: str) -> str:
    """Why an output type does not accept an id."""
    listed = join_names(output.ids or [NA], 4)
    return f'output_type_id is "{text}", which tasks.json does not list for {kind} output in this round ({listed}).'
