"""The verdict: a few sentences on which pool leads, by how much, and whether that may be luck or rest on one time."""

import numpy as np

from backtest.analysis import significance
from backtest.analysis.outliers import largest_times
from backtest.analysis.persistence import LEVEL
from backtest.analysis.placebos import placebo_counts
from backtest.analysis.selection import Names, Selection, select
from backtest.analysis.totals import Totals, reduce
from backtest.analysis.variables import locality_sentence
from backtest.analysis.wording import amount, luck, p_text
from backtest.core.arrays import Ints
from backtest.core.ties import ranks
from backtest.errors import join_names, pluralise
from backtest.store.results import ResultsLike

SECONDS = 3.0  # of estimated work on a local pool without its space, past which targets are sampled
MIN_SHARE_MADE = 0.9  # a pooled expert who made fewer of the forecasts is not set against the pools
REVISED = (
    "The hub has no usable vintages, so the pools learned from revised data that nobody had at the time, "
    "and their gains may be overstated."
)


def verdict(
    results: ResultsLike,
    *,
    start: object = None,
    end: object = None,
    baseline: str | None = None,
    target: Names = None,
    metric: str | None = None,
    scale: str | None = None,
) -> list[str]:
    """Say which pool leads over all targets, by how much, and whether that can be told from luck.

    A look-ahead pool is never the winner: if it scores highest, that is said, and the best of the others is judged.

    Parameters
    ----------
    results
        A store's path, or its Dataset.
    start, end, baseline, target, metric, scale
        As for `leaderboard`.

    Returns
    -------
    list of str
        The lead, its test, any caveats and, for a local pool, what its space adds. Where the times are too few to
        tell, one sentence says only that.

    Examples
    --------
    >>> backtest.verdict(results, baseline="global_opt")[0].startswith("Over ")
    True
    """
    selection = select(results, start=start, end=end, baseline=baseline, target=target, metric=metric, scale=scale)
    return verdict_of(reduce(selection, metrics=False))


def verdict_of(totals: Totals, seconds: float = SECONDS) -> list[str]:
    """The verdict on totals that have been read already. With no `seconds`, no pool is run again."""
    hub = totals.selection.results.attrs.get("hub") or {}
    return [*_judge(totals, seconds), *([REVISED] if hub.get("revised") else [])]


def _ranked_pools(totals: Totals) -> Ints:
    """The rows of the pools that have a rank over all targets, best first."""
    selection = totals.selection
    ranked = (totals.total["n"] == totals.total["n"][selection.equal]) & (selection.kinds == "pool")
    rank = ranks(totals.total["score"][None], ranked[None], relative=selection.is_loss)[0]
    return np.argsort(rank, kind="stable")[: ranked.sum()]


def better_benchmarks(totals: Totals) -> Ints:
    """The benchmarks, other than the baseline, that beat the leading pool on the forecasts that both made.

    They are indexes in the store, with the largest lead per forecast first.
    """
    selection = totals.selection
    results = selection.results
    n, pool, expert = totals.head_to_head[:, _honest_pools(totals)[0]]
    is_rival = results.coordinate("benchmark") & (results.coordinate("expert") != selection.against)
    ahead = np.flatnonzero(is_rival & selection.exceeds(expert, pool))
    return ahead[np.argsort((pool[ahead] - expert[ahead]) / n[ahead], kind="stable")]


def _judge(totals: Totals, seconds: float) -> list[str]:
    selection = totals.selection
    opening = _setting(totals)
    reason = significance.too_few(totals.overall.n[selection.equal], totals.overall.horizon)
    if reason:
        return [f"{opening}{reason}, so no pool can be called the best."]

    gain = totals.total["gain"]
    lookahead = selection.lookahead
    pools = [row for row in _ranked_pools(totals).tolist() if row != selection.baseline]
    honest = [row for row in pools if not lookahead[row]]
    if pools and lookahead[pools[0]] and gain[pools[0]] > 0:
        opening += (
            f"{selection.names[pools[0]]} scores {'best' if selection.is_loss else 'highest'}, but it is a look-ahead "
            "pool that was shown the outcomes; without look-ahead, "
        )
    caveats = [_better_benchmark(totals), _better_expert(totals)]
    split = []
    if honest:
        best = honest[0]
        sentences = [f"{opening}{_lead(totals, best)}.", f"{_significance(totals, best)}."]
        if gain[best] > 0 or not totals.total["shared"][best]:
            caveats = [_one_time(totals, best), _placebos(totals, best), _runner_up(totals, honest), *caveats]
        if gain[best] > 0 and _is_local(totals, best) and seconds:
            split = [locality_sentence(totals, best, seconds)]
    else:
        total = amount(selection.sign * totals.total["score"][selection.baseline])
        sentences = [
            f"{opening}{_baseline(selection)} scores {total} in {selection.label}.",
            f"There is no other {'pool without look-ahead' if pools else 'pool'} to compare it with.",
        ]
    third = "; ".join(filter(None, caveats))  # each starts with a word of ours, never with a name
    return [*sentences, *([f"{third[0].upper()}{third[1:]}."] if third else []), *split]


def _is_local(totals: Totals, row: int) -> bool:
    """Whether a pool has a space, or chooses among pools that do."""
    selection = totals.selection
    pool = selection.pools[row]
    return bool(selection.results.coordinate("space")[pool]) or "sources" in selection.results.recipe(pool)


def _baseline(selection: Selection) -> str:
    return selection.against + " (look-ahead)" * bool(selection.lookahead[selection.baseline])


def _setting(totals: Totals) -> str:
    selection = totals.selection
    names = totals.scored_targets
    where = f"Over {len(names):,} targets" if len(names) > 1 else f"For {names[0]}"
    failed = selection.results.attrs["failed"]
    if failed:
        where += f" (partial results: {pluralise(len(failed), 'target')} failed)"
    first, last = np.flatnonzero(totals.overall.n[selection.equal])[[0, -1]]
    period = f"from {selection.times[first]} to {selection.times[last]}"
    if first == last:
        period = f"at {selection.times[first]}"
    if not selection.included[first:last].all():
        period += f" without {join_names(selection.results.attrs['evaluation']['exclude'], 3)}"
    return f"{where} {period}, "


def _lead(totals: Totals, best: int) -> str:
    selection = totals.selection
    name = selection.names[best]
    baseline = _baseline(selection)
    n, shared, gain, other = (totals.total[key][best] for key in ("n", "shared", "gain", "baseline_score"))
    worst = f"an infinite {selection.label}" if selection.is_loss else "-inf"
    if significance.too_few(totals.overall.shared[best], totals.overall.horizon):
        return f"{name} leads the pools, but {baseline} made only {shared:,} of their {n:,} forecasts"
    if np.isnan(gain):
        return f"both {baseline} and the best of the other pools score {worst}"
    if np.isinf(gain):
        return (
            f"{name} leads, and {baseline} scores {worst}" if gain > 0 else f"{baseline} leads: the rest score {worst}"
        )

    detail = f"{abs(gain) / shared:.2g} per forecast"
    if selection.is_loss and other:
        detail = f"{abs(gain / other):.1%}" if abs(gain / other) >= 0.001 else "under 0.1%"
    size = f"{amount(abs(gain))} in {selection.label} ({detail})"
    if shared < n:
        size += f" on the {shared:,} of {n:,} forecasts that both made"
    if gain > 0:
        return f"{name} leads, ahead of {baseline} by {size}{_targets_ahead(totals, best)}"
    if shared < n:  # another pool may beat the baseline on those forecasts
        return f"{name} leads the pools, but " + (
            f"trails {baseline} by {size}" if gain < 0 else f"ties with {baseline}"
        )
    if gain < 0:
        return f"no pool beats {baseline}: the nearest, {name}, trails it by {size}"
    return f"no pool beats {baseline} in {selection.label}, and {name} ties with it"


def _targets_ahead(totals: Totals, best: int) -> str:
    targets = np.count_nonzero(totals.by_target["shared"][:, best])
    if targets < 2:
        return ""
    which = "" if targets == len(totals.scored_targets) else " that both forecast"
    return f" and on {(totals.by_target['gain'][:, best] > 0).sum():,} of the {targets:,} targets{which}"


def _significance(totals: Totals, best: int) -> str:
    selection = totals.selection
    tests = significance.run_tests(selection, totals.overall)
    p_value, adjusted, note = (tests[key][best] for key in ("p_value", "p_adjusted", "note"))
    if np.isnan(p_value):
        return f"No test can tell that from luck: {note}"
    if note == significance.SAME:
        return "The two have the same score at every time"
    tried = len(selection.pools) - (selection.kinds[selection.baseline] == "pool")
    figures = f"{p_text(adjusted)}, allowing for the {tried:,} pools tried" if tried > 1 else p_text(p_value)
    gap = "That lead" if totals.total["gain"][best] > 0 else "That gap"
    if adjusted < LEVEL:
        return f"{gap} is unlikely to be luck ({figures})"
    alone = f"; {p_text(p_value)} taken alone" if p_value < LEVEL else ""
    return f"{gap} cannot be told from luck ({figures}{alone})"


def _one_time(totals: Totals, best: int) -> str:
    time, _, share = (values[best] for values in largest_times(totals))
    if not share > 0.5:
        return ""
    part = f"{share:.0%}" if share <= 1 else "more than all"
    return f"one time, {totals.selection.times[time]}, gives {part} of the gain"


def _placebos(totals: Totals, best: int) -> str:
    placebos, as_good, p_value = (values[0, best] for values in placebo_counts(totals, totals.by("all")))
    if not placebos:
        return ""
    return f"the same pool did as well in {as_good} of {pluralise(placebos, 'placebo')} ({p_text(p_value)})"


def _better_benchmark(totals: Totals) -> str:
    ahead = better_benchmarks(totals)
    if not len(ahead):
        return ""
    names = totals.selection.results.coordinate("expert")[ahead]
    said = f"the benchmark {names[0]} {_beats(totals, ahead[0])}"
    return f"{said}, and the leading pool also trails {join_names(names[1:], 4)}" if len(names) > 1 else said


def _better_expert(totals: Totals) -> str:
    """Names the pooled expert who beats every pool by most, on the forecasts that the expert made."""
    selection = totals.selection
    results = selection.results
    n, pool, expert = totals.head_to_head[:, _honest_pools(totals)]
    able = selection.exceeds(expert, pool).all(axis=0) & ~results.coordinate("benchmark")
    able &= n[0] >= MIN_SHARE_MADE * totals.total["n"][selection.equal]
    able &= results.coordinate("expert") != selection.against  # the first sentence has said it
    if not able.any():
        return ""
    best = np.flatnonzero(able)[(expert[:, able] - pool[:, able]).min(axis=0).argmax()]
    return f"the expert {results.coordinate('expert')[best]} alone {_beats(totals, best)}"


def _honest_pools(totals: Totals) -> Ints:
    rows = _ranked_pools(totals)
    return np.asarray(rows[~totals.selection.lookahead[rows]])


def _beats(totals: Totals, index: int) -> str:
    """By how much one of the store's experts beats the leading pool, or else the best of all the pools."""
    selection = totals.selection
    pools = _honest_pools(totals)
    n, pool, expert = totals.head_to_head[:, pools, index]
    if selection.exceeds(expert, pool).all():
        lead = (expert - pool).min()
        said = "beats every pool" + (f", the best of them by {amount(lead)}" if np.isfinite(lead) else "")
    else:
        said = f"beats {selection.names[pools[0]]} by {amount(expert[0] - pool[0])}"
    if n[0] < totals.total["n"][selection.equal]:
        said += f", on the {pluralise(int(n[0]), 'forecast')} that it made"
    return said


def _runner_up(totals: Totals, honest: list[int]) -> str:
    """A local pool has to earn its space, so its rival is the best pool without one. Any other's is the next best."""
    selection = totals.selection
    series = totals.overall
    best, *rest = honest
    if _is_local(totals, best):
        rest = [row for row in rest if not _is_local(totals, row)] or rest
    if not rest or totals.total["gain"][rest[0]] <= 0:
        return ""
    name, rival = selection.names[[best, rest[0]]]
    if not selection.exceeds(*totals.total["score"][[best, rest[0]]]):
        return f"the pool {name} ties with {rival}"
    times = series.n[best] > 0
    scores = series.score[[best]][:, times]
    gains = scores - series.score[rest[0], times]
    lead = f"the lead of {name} over {rival}, {amount(gains.sum())},"
    test = significance.gain_tests(gains, scores, series.horizon, series.times[times], is_loss=selection.is_loss)
    if test.note[0]:
        return f"{lead} cannot be tested"
    # The leader was picked from all the pools, so this test allows for them too.
    return f"{lead} {luck(test.p_value[0] * (len(selection.pools) - 1))}"
