"""Turns a table with a column for each horizon into one with a row for each."""

from dataclasses import replace

import numpy as np

from backtest.errors import InputError
from backtest.inputs.readers import Table


def in_rows(table: Table, step_name: str, value_name: str) -> Table:
    """The table with each step's number in one column, and its value in another. Empty steps are left out.

    A column whose header continues that of a step, such as `yhat1 5%`, follows it under the rest of that header.
    """
    steps = {table.require(name, "steps"): number for name, number in table.section.steps.items()}
    parts: dict[str, dict[str, str]] = {value_name: {step: step for step in steps}}
    for column in table.columns.keys() - steps.keys():
        step, _, rest = column.partition(" ")
        if step in steps and rest:
            parts.setdefault(rest, {})[step] = column
    values = {
        name: np.concatenate([table.numbers(own.get(step)) for step in steps]) for name, own in sorted(parts.items())
    }
    kept = np.flatnonzero(~np.isnan(list(values.values())).all(axis=0))
    if not len(kept):
        raise InputError(f"{table.name}: the columns of its steps are all empty. Check steps.")
    which, row = np.divmod(kept, len(table))
    others = table.without([step_name, value_name, *(column for own in parts.values() for column in own.values())])
    columns = {name: cells.take(row) for name, cells in others.columns.items()}
    columns |= {name: cells[kept] for name, cells in values.items()}
    columns[step_name] = np.array(list(steps.values()))[which]
    return replace(table, columns={}, rows=table.rows[row]).with_columns(columns).without_roles(step_name, value_name)
