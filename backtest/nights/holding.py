"""Tells when a night's inputs have gone backward, so that it is held back and the last good snapshot stays."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from backtest.core.arrays import Bools
from backtest.core.batch import Batch
from backtest.core.differences import values
from backtest.core.times import format_times
from backtest.errors import join_names
from backtest.nights.feeds import Feeds
from backtest.study import Study

LARGE_SHARE = 0.25  # of the past
MIN_VALUES = 8  # fewer than this are never a large share, since a young study's few outcomes are often revised
REVISED = 1e-3  # a smaller relative change may come from saving with fewer digits

_OWNERS = {"time": '"{target}"', "outcome": 'the outcomes of "{target}"', "forecast": '"{of}" on "{target}"'}
_EARLIER = "The newest time is earlier than before for {}."


def shorter_feeds(before: Feeds, now: Feeds, *, by_counts: bool) -> Iterator[str]:
    """A sentence for each way in which the inputs hold less than a snapshot recorded.

    Counts stand in for a snapshot that is too damaged to be compared value by value.
    """
    earlier = [
        f"{name} ({now.newest[name][1]}, was {label})"
        for name, (end, label) in before.newest.items()
        if name in now.newest and now.newest[name][0] < end
    ]
    if earlier:
        yield _EARLIER.format(join_names(earlier, 4))
    for name, count in now.counts.items():
        if by_counts and count < before.counts.get(name, 0):
            yield f"There are {count:,} {name}, and the newest snapshot, which is damaged, had {before.counts[name]:,}."


def gone_backward(study: Study, old: Batch, new: Batch, differences: pd.DataFrame) -> Iterator[str]:
    """A sentence for each way in which a batch holds less of the past than an earlier one, its oldest rows aside."""
    place = pd.Index(new.targets).get_indexer(old.targets)
    last = old.times[old.row_edges[1:] - 1]
    gone = np.flatnonzero((place < 0) & (last >= new.times.min()))
    first = new.times[new.row_edges[:-1]]
    counted = ((place >= 0)[old.rows.target]) & (old.times >= first[place][old.rows.target])
    had = differences[differences["before"].notna()]
    had = had[counted[had["old_row"]]]
    earlier = [*(f'"{old.targets[index]}" (gone)' for index in gone), *_earlier_times(old, new, had)]
    if earlier:
        yield _EARLIER.format(join_names(earlier, 4))
    revised = had[~np.isclose(had["after"], had["before"], rtol=REVISED, atol=0)]
    for noun, count, total in _losses(study, old, revised, counted):
        if count >= max(MIN_VALUES, LARGE_SHARE * total):
            yield f"{count:,} of the {total:,} past {noun} have vanished or been revised."


def _earlier_times(old: Batch, new: Batch, had: pd.DataFrame) -> list[str]:
    """For each target, the first of its times, its outcomes and its experts whose newest value has vanished."""
    vanished = had[had["after"].isna()]
    found: dict[str, str] = {}
    for kind, owner in _OWNERS.items():
        lost = vanished[vanished["what"] == kind]
        if kind == "forecast":  # an expert may withdraw a forecast that is still pending
            lost = lost[~old.pending[lost["old_row"]]]
        if lost.empty:
            continue
        was = lost.groupby(["target", "of"], observed=True)["time"].max()
        both = pd.concat({"was": was, "now": _newest(new, kind)}, axis=1, join="inner")
        both = both[both["now"] < both["was"]]
        times = [format_times(both[column].to_numpy(), new.time_kind) for column in ("now", "was")]
        for (target, of), now, then in zip(both.index, *times, strict=True):
            found.setdefault(target, f"{owner.format(target=target, of=of)} ({now}, was {then})")
    return list(found.values())


def _newest(batch: Batch, kind: str) -> pd.Series:
    """The newest time of a kind of value, by target and expert. Pending forecasts do not count."""
    own = values(batch, kind)
    target = pd.Categorical.from_codes(batch.rows.target[own.row], batch.targets)
    table = pd.DataFrame({"target": target, "of": pd.Categorical.from_codes(own.name, own.names)})
    table["time"] = batch.times[own.row]
    if kind == "forecast":
        table = table[~batch.pending[own.row]]
    return table.groupby(["target", "of"], observed=True)["time"].max()


def _losses(study: Study, old: Batch, revised: pd.DataFrame, counted: Bools) -> Iterator[tuple[str, int, int]]:
    """Each kind of past value, with how many are lost and how many there were."""
    # Forecasts that are fitted here all change when the oldest rows go, and so do these two variables.
    groups = [("outcomes", "outcome", [""]), ("forecasts", "forecast", list({*old.experts} - {*study.experts}))]
    variables = [name for name in old.variables if name not in ("time", "disagreement")]
    groups += [(f'values of "{name}"', "pooling_variable", [name]) for name in variables]
    for noun, kind, names in groups:
        lost = revised[(revised["what"] == kind) & revised["of"].isin(names)]
        count = int(lost["after"].notna().sum()) if kind == "pooling_variable" else len(lost)
        if count:
            own = values(old, kind)
            yield noun, count, int((counted[own.row] & np.isin(own.names, names)[own.name]).sum())
