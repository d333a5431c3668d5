"""Looks over the members of one round for what a hub's team would want to know before it submits."""

from collections.abc import Sequence
from dataclasses import replace

from backtest.analysis.pooled import Forecast
from backtest.core.arrays import Bools
from backtest.core.batch import Batch
from backtest.errors import join_names, pluralise
from backtest.inputs.slips import describe_slips

_SUDDEN_SHARE = 1 / 3


def slips_in(batch: Batch, rows: Bools) -> list[str]:
    """A message that names the members who slipped in some rows, if any did."""
    entries = batch.entries
    if entries.slip is None:
        return []
    slips = entries[entries.slip & rows[entries.row]]
    return [str(describe_slips(replace(batch, entries=slips)))] if len(slips) else []


def changed_counts(forecasts: Sequence[Forecast], before: Sequence[Forecast]) -> list[str]:
    """Messages for targets with a lone member, or whose number of members moved by two or more and by a third."""
    now = _counts(forecasts)
    messages = []
    changed = []
    for target, old in _counts(before).items():
        new = now.get(target, 0)
        if abs(new - old) >= max(2, _SUDDEN_SHARE * max(old, new)):
            changed.append(f"{target} (from {old} to {new})")
    if changed:
        messages.append(
            f"The number of members changed suddenly since the round before, for {pluralise(len(changed), 'target')}: "
            f"{join_names(changed, 3)}. Check that the teams' files are in."
        )
    lone = [f"{item.target} ({item.weights.idxmax()})" for item in forecasts if now[item.target] == 1]
    if lone:
        messages.append(
            f"A single member makes the whole forecast for {pluralise(len(lone), 'target')}: {join_names(lone, 3)}. "
            "To leave such forecasts out, set min_members under [forecasts]."
        )
    return messages


def _counts(forecasts: Sequence[Forecast]) -> dict[str, int]:
    return {item.target: int((item.weights > 0).sum()) for item in forecasts}
