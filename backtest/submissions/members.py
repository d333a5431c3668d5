"""Looks over the members of one round for what a hub's team would want to know before it submits."""

from collections.abc import Iterator

from backtest.errors import join_names, pluralise
from backtest.inputs.slips import describe_slips
from backtest.submissions.rounds import Rounds

_SUDDEN_SHARE = 1 / 3

Members = dict[str, list[str]]  # by target


def check_members(rounds: Rounds, chosen: str) -> tuple[Members, list[str]]:
    """The members of a round, and a message for each finding: slips, and sudden changes in their number."""
    ids = list(rounds.dates)
    now: Members = {}
    before: Members = {}
    for item in rounds.forecasts("equal", ids[: ids.index(chosen) + 1][-2:]):  # it gives weight to all who are present
        members = now if rounds.round_of(item.target, item.time) == chosen else before
        members[item.target] = list(item.weights.index[item.weights > 0])
    messages = []
    if "slip" in rounds.results.whole:
        batch = rounds.results.group(0, share=True).batch
        messages = describe_slips(batch, rounds.rows_in([chosen], batch))
    return now, [*messages, *_changed_counts(now, before)]


def _changed_counts(now: Members, before: Members) -> Iterator[str]:
    """Messages for targets whose number of members moved by two or more and by a third, or that have a lone one."""
    changed = []
    for target, members in before.items():
        old = len(members)
        new = len(now.get(target, ()))
        if abs(new - old) >= max(2, _SUDDEN_SHARE * max(old, new)):
            changed.append(f"{target} (from {old} to {new})")
    if changed:
        yield (
            f"The number of members changed suddenly since the round before, for {pluralise(len(changed), 'target')}: "
            f"{join_names(changed, 3)}. Check that the teams' files are in."
        )
    lone = [f"{target} ({members[0]})" for target, members in now.items() if len(members) == 1]
    if lone:
        yield (
            f"A single member makes the whole forecast for {pluralise(len(lone), 'target')}: {join_names(lone, 3)}. "
            "To leave such forecasts out, set min_members under [forecasts]."
        )
