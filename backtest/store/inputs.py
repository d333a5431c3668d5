"""Reads the forecasts and outcomes in a store back into a batch, a chunk of targets at a time."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.core.batch import Batch, Entries, Revisions, Rows
from backtest.core.history import NEVER
from backtest.core.times import NO_TIME
from backtest.distributions import Distributions
from backtest.store import schema

if TYPE_CHECKING:
    from backtest.store.results import Results


def read_inputs(store: "Results", chunk: int) -> Batch:
    """One chunk of targets, as ragged rows."""
    attributes = store.attrs
    size = store.chunking.input_targets
    span = range(chunk * size, min((chunk + 1) * size, store.size("target")))
    written = schema.written_times(attributes, span)
    targets = slice(span.start, span.stop)
    times = slice(written.start * store.chunking.times, written.stop * store.chunking.times)

    dense = {field: store.stored(name, targets, times) for name, field in schema.ROW_ARRAYS.items() if name in store}
    has_row = dense["origin"] != NO_TIME
    target, step = np.nonzero(has_row)
    present = store.stored(schema.PRESENT, targets, times)
    row, expert = np.divmod(np.flatnonzero(present[has_row]), present.shape[2])
    time = store.ticks[times][step]
    if attributes["packed"]:
        time = store.stored(schema.STEP_TIME, targets, times)[has_row]
        expert = store.coordinate(schema.MEMBER_EXPERT)[targets][target[row], expert]

    of_rows: dict[str, Any] = {field: values[has_row] for field, values in dense.items()}
    of_rows.setdefault("first_outcome", of_rows["outcome"])
    if "known" not in of_rows:
        of_rows |= _dated_by_order(store.ticks, time, of_rows)
    rows = Rows(target, time, **of_rows)

    stored = {field: name for name, field in schema.ENTRY_ARRAYS.items() if name in store}
    of_entries: dict[str, Any] = {field: store.stored(name, targets, times)[present] for field, name in stored.items()}
    of_entries.setdefault("first_score", of_entries["log_score"])
    entries = Entries(row, expert, **of_entries)
    resolution = np.full(len(span), np.nan)
    if schema.KIND in store:
        entries = replace(entries, distributions=_distributions(store, targets, times, written, present))
        resolution = store.coordinate(schema.RESOLUTION)[targets]
    return Batch(
        time_kind=attributes["time_kind"],
        targets=tuple(store.coordinate("target")[targets]),
        experts=store.labels("expert"),
        variables=store.labels("variable"),
        benchmark=store.coordinate("benchmark"),
        resolution=resolution,
        rows=rows,
        entries=entries,
        revisions=_revisions(store, span, rows) if schema.REVISED_AT in store else Revisions(),
        bounds=store.coordinate(schema.BOUNDS)[targets] if schema.BOUNDS in store else None,
        floor=attributes["floor"],
        target_columns={column: values[targets] for column, values in store.target_columns.items()},
        horizon_column=attributes["horizon_column"],
        categories=tuple(attributes["categories"]),
    )


def _distributions(store: "Results", targets: slice, times: slice, written: range, present: Bools) -> Distributions:
    kind = store.stored(schema.KIND, targets, times)
    size = store.stored(schema.SIZE, targets, times)
    start = store.coordinate(schema.START).reshape(-1, store.size("target") + 1)
    length = store.chunking.times
    parts = []
    for number, chunk in enumerate(written):
        own = slice(None), slice(number * length, (number + 1) * length)
        first = int(start[chunk, targets.start])
        values = store.stored(schema.VALUES, slice(first, first + int(size[own].sum())))
        parts.append(Distributions(kind[own], size[own], values))
    dense = parts[0] if len(parts) == 1 else Distributions.concatenate(parts, axis=1)
    return Distributions(dense.kind[present], dense.size[present], dense.values)  # the other cells have no numbers


def _revisions(store: "Results", span: range, rows: Rows) -> Revisions:
    own = slice(*np.searchsorted(store.coordinate(schema.REVISED_TARGET), [span.start, span.stop]))
    names = schema.REVISED_TARGET, schema.REVISED_TIME, schema.REVISED_AT, schema.REVISED_OUTCOME
    target, time, known, outcome = (store.coordinate(name)[own] for name in names)
    revised = store.cell(target - span.start, time)
    return Revisions(np.searchsorted(store.cell(rows.target, rows.time), revised), known, outcome)


def _dated_by_order(axis: Ints, time: Ints, columns: dict[str, Ints]) -> dict[str, Ints]:
    """Format 1 kept the order of each target's outcomes and no dates. These dates give the same histories."""
    order = columns["known_order"]
    after_all = int(axis[-1]) + 1
    return {
        "known": np.where(order >= 0, after_all + order + 1, NEVER),
        "made": after_all + columns["n_history"],
        "period": np.searchsorted(axis, time),
        "origin_period": np.searchsorted(axis, columns["origin"], side="right") - 1,
    }
