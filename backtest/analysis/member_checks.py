"""Looks over the members of one round for what a hub's team would want to know before it submits."""

from collections.abc import Sequence

import numpy as np

from backtest.analysis.pooled import Forecast
from backtest.errors import join_names, pluralise

_FAR_WIDTHS = 10  # of the others' usual 90% interval
_FAR_RATIO = 10
_SUDDEN_SHARE = 1 / 3


def far_members(forecasts: Sequence[Forecast]) -> list[str]:
    """A message for each member that lies far from the others, as after a slip of units.

    Its median is ten usual 90% intervals away from the usual median, or its whole interval lies below a tenth of the
    usual median and below the usual interval. "Usual" is the median over the members, which one slip cannot move.
    """
    found: dict[str, list[tuple[float, str]]] = {}
    for item in forecasts:
        if item.members is None or item.is_categorical or (present := item.members.given).sum() < 2:
            continue
        low, median, high = item.members[present].quantile([0.05, 0.5, 0.95]).T
        low, high = np.fmin(low, median), np.fmax(high, median)  # a point has no interval
        floor, centre, width = np.quantile([low, median, high - low], 0.5, axis=1, method="lower")
        distance = abs(median - centre) / (width or abs(centre) or np.inf)
        far = (distance > _FAR_WIDTHS) | ((median > 0) & (high * _FAR_RATIO < centre) & (high < floor))
        for at in np.flatnonzero(far):
            others = "the only other member's" if len(median) == 2 else "the usual one"
            example = f"{item.target}, where its median is {median[at]:,.6g} and {others} is {centre:,.6g}"
            found.setdefault(str(item.weights.index[present][at]), []).append((distance[at], example))
    return [
        f"{name} is far from the other members in {pluralise(len(cases), 'forecast')}, most of all for "
        f"{max(cases)[1]}. If that is a slip, add its file to exclude_files under [forecasts] and run again."
        for name, cases in sorted(found.items())
    ]


def changed_counts(forecasts: Sequence[Forecast], before: Sequence[Forecast]) -> list[str]:
    """Messages for targets with a lone member, or whose number of members moved by two or more and by a third."""
    now, then = ({item.target: int((item.weights > 0).sum()) for item in items} for items in (forecasts, before))
    messages = []
    changed = [
        f"{target} (from {old} to {new})"
        for target, old in then.items()
        if abs((new := now.get(target, 0)) - old) >= max(2, _SUDDEN_SHARE * max(old, new))
    ]
    if changed:
        messages.append(
            f"The number of members changed suddenly since the round before, for {pluralise(len(changed), 'target')}: "
            f"{join_names(changed, 3)}. Check that the teams' files are in."
        )
    if lone := [f"{item.target} ({item.weights.idxmax()})" for item in forecasts if now[item.target] == 1]:
        messages.append(
            f"A single member makes the whole forecast for {pluralise(len(lone), 'target')}: {join_names(lone, 3)}. "
            "To leave such forecasts out, set min_members under [forecasts]."
        )
    return messages
