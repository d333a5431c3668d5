"""The verdict: a few sentences on which pool leads, by how much, and whether that may be luck or rest on one time."""

import numpy as np
import pandas as pd

from backtest.analysis import significance
from backtest.analysis.placebos import placebo_counts
from backtest.analysis.selection import Names, select
from backtest.analysis.significance import TestResults, run_tests
from backtest.analysis.totals import ScoreSeries, Totals, reduce
from backtest.core.arrays import Floats, Ints
from backtest.core.ties import comparable
from backtest.errors import join_names, pluralise
from backtest.store.results import ResultsLike

MIN_SHARE_MADE = 0.9  # an expert who made fewer of the forecasts is not set against the pools
_MAX_WARNINGS = 5


def verdict(
    results: ResultsLike,
    *,
    start: object = None,
    end: object = None,
    baseline: str | None = None,
    target: Names = None,
    metric: str | None = None,
    scale: str | None = None,
    against: str | None = None,
) -> list[str]:
    """Say which pool leads over all targets, by how much, and whether that can be told from luck.

    A look-ahead pool is never the winner: if it scores highest, that is said, and the best of the others is judged.
    `summary` is a second name of this function.

    Parameters
    ----------
    results
        A store's path, or its Dataset.
    start, end, baseline, target, metric, scale, against
        As for `leaderboard`.

    Returns
    -------
    list of str
        Two or three sentences: the lead, its test, and any caveats.

    Examples
    --------
    >>> backtest.verdict(results, baseline="global_opt")[0].startswith("Over ")
    True
    """
    selection = select(
        results, start=start, end=end, baseline=baseline, target=target, metric=metric, scale=scale, against=against
    )
    return summarise(reduce(selection, metrics=False))


summary = verdict


def summarise(totals: Totals) -> list[str]:
    """The verdict on totals that have been read already."""
    selection, baseline = totals.selection, totals.selection.baseline
    score = comparable(totals.score.sum(axis=0) / totals.unit) * totals.unit
    complete = totals.n.sum(axis=0) == totals.n[:, baseline].sum()
    order = [row for row in np.argsort(-score, kind="stable").tolist() if complete[row] and row != baseline]
    pools = [row for row in order if row < len(selection.pools)]
    lookahead = selection.rows["lookahead"].to_numpy()
    honest = [row for row in pools if not lookahead[row]]

    opening = _setting(totals)
    if pools and lookahead[pools[0]] and score[pools[0]] > score[baseline]:
        opening += (
            f"{_name(totals, pools[0])} scores {'best' if selection.is_loss else 'highest'}, but it is a look-ahead "
            "pool that was shown the outcomes; without look-ahead, "
        )
    if not honest:
        total = _amount(selection.sign * score[baseline]) + f" in {selection.label}"
        sentences = [
            f"{opening}{_name(totals, baseline)} scores {total if selection.is_loss else f'{score[baseline]:,.2f}'}.",
            f"There is no other {'pool without look-ahead' if pools else 'pool'} to compare it with.",
        ]
        caveats = [_better_expert(totals)]
    else:
        best = honest[0]
        tests = run_tests(selection, totals.overall, intervals=False, confidence_set=False)
        sentences = [opening + _lead(totals, best, score) + ".", _significance(totals, best, tests) + "."]
        caveats = [_better_benchmark(totals, order, best, score), _better_expert(totals)]
        if score[best] > score[baseline]:
            caveats = [_one_time(totals, best), _placebos(totals, best), _runner_up(totals, honest, score), *caveats]
    if caveats := [caveat for caveat in caveats if caveat]:
        third = "; ".join(caveats)  # each starts with a word of ours, never with a name
        sentences.append(third[0].upper() + third[1:] + ".")
    return sentences


def largest_times(series: ScoreSeries, unit: float = 1.0) -> tuple[Ints, Floats, Floats]:
    """For each row, the time that gives most of its gain or loss, what it gives, and that as a share of the whole.

    The last two are NaN for a gain that is zero or not finite, or that has fewer than three times.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        total = series.gain.sum(axis=1)
        time = (series.gain * np.sign(total)[:, None]).argmax(axis=1)
        defined = np.isfinite(total) & (comparable(total / unit) != 0) & (np.count_nonzero(series.n, axis=1) >= 3)
        gain = np.where(defined, series.gain[np.arange(len(total)), time], np.nan)
        return time, gain, gain / total


def one_time_warnings(totals: Totals, rows: Ints) -> list[str]:
    """A sentence for each time that gives over half of some of these rows' gain or loss, the largest first."""
    selection = totals.selection
    time, time_gain, share = largest_times(totals.overall, totals.unit)
    rows = rows[share[rows] > 0.5]
    rows = rows[np.argsort(-np.abs(time_gain[rows]), kind="stable")]
    names, warnings = selection.rows["pool"].to_numpy(), []
    for index in pd.unique(time[rows])[:_MAX_WARNINGS]:
        gains = {row: totals.overall.gain[row].sum() for row in rows[time[rows] == index]}
        parts = (
            f"{names[row]} ({_signed(totals, gain)} with it, {_signed(totals, gain - time_gain[row])} without)"
            for row, gain in gains.items()
        )
        warnings.append(
            f"One time, {selection.times[index]}, gives over half of the gain or loss against {selection.against} for "
            f"{join_names(parts, 4)}."
        )
    return warnings


def outlier_warning(totals: Totals) -> str | None:
    """The first of those sentences among pools whose one time also gives most of their gains' sum of squares.

    A gain near zero is nearly always smaller than some time's part in it, which is not worth a warning on every table.
    """
    series, pools = totals.overall, len(totals.selection.pools)
    with np.errstate(invalid="ignore", over="ignore"):
        stands_out = largest_times(series, totals.unit)[1] ** 2 > np.einsum("rt,rt->r", series.gain, series.gain) / 2
    return next(iter(one_time_warnings(totals, np.flatnonzero(stands_out[:pools]))), None)


def _name(totals: Totals, row: int) -> str:
    name, lookahead = totals.selection.rows[["pool", "lookahead"]].iloc[row]
    return f"{name} (look-ahead)" if lookahead and row == totals.selection.baseline else str(name)


def _amount(value: float) -> str:
    if abs(value) >= 1e4:
        return f"{value:,.0f}" if abs(value) < 1e12 else f"{value:.3g}"
    return f"{value:,.2f}" if abs(value) >= 0.1 else f"{value:.2g}"


def _signed(totals: Totals, value: float) -> str:
    return "+" * bool(value > 0) + _amount(value) if totals.selection.is_loss else f"{value:+,.2f}"


def _p(value: float) -> str:
    if value > 0.99:
        return "p > 0.99"
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}" if value < 0.1 else f"p = {value:.2f}"


def _setting(totals: Totals) -> str:
    selection = totals.selection
    names = selection.results.coordinate("target")[selection.targets[totals.n[:, selection.baseline] > 0]]
    where = f"Over {len(names):,} targets" if len(names) > 1 else f"For {names[0]}"
    scored = np.flatnonzero(totals.overall.n[selection.baseline])
    first, last = (selection.times[index] for index in scored[[0, -1]])
    failed = len(selection.results.attrs.get("failed") or ())
    partial = f" (partial results: {pluralise(failed, 'target')} failed)" if failed else ""
    period = f"at {first}" if first == last else f"from {first} to {last}"
    if not selection.included[scored[0] : scored[-1]].all():
        period += f" without {join_names(selection.results.attrs['evaluation']['exclude'], 3)}"
    return f"{where}{partial} {period}, "


def _lead(totals: Totals, best: int, score: Floats) -> str:
    selection = totals.selection
    name, baseline = _name(totals, best), _name(totals, selection.baseline)
    if score[best] == score[selection.baseline]:
        return f"no pool beats {baseline}{f' in {selection.label}' * selection.is_loss}, and {name} ties with it"
    with np.errstate(invalid="ignore"):
        gain = float(totals.score[:, best].sum() - totals.score[:, selection.baseline].sum())
    if np.isinf(gain):
        worst = f"an infinite {selection.label}" if selection.is_loss else "-inf"
        return (
            f"{name} leads, and {baseline} scores {worst}" if gain > 0 else f"{baseline} leads: the rest score {worst}"
        )
    if selection.is_loss and score[selection.baseline]:
        share = abs(gain / score[selection.baseline])
        detail = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    else:
        detail = f"{abs(gain) / totals.n[:, best].sum():.2g} per forecast"
    size = f"{_amount(abs(gain))} in {selection.label} ({detail})"
    if gain < 0:
        return f"no pool beats {baseline}: the nearest, {name}, trails it by {size}"
    text = f"{name} leads, ahead of {baseline} by {size}"
    if (targets := int((totals.n[:, best] > 0).sum())) > 1:
        ahead = comparable(totals.gain / selection.unit(totals.score))[:, best] > 0
        text += f" and on {int(ahead.sum()):,} of the {targets:,} targets"
    return text


def _significance(totals: Totals, best: int, tests: TestResults) -> str:
    p_value, adjusted = tests.p_value[best], tests.p_adjusted[best]
    if np.isnan(p_value):
        return f"Luck cannot be ruled out by a test: {tests.notes[best]}"
    if tests.notes[best] == significance.SAME:
        return "The two have the same score at every time"
    selection = totals.selection
    tried = len(selection.pools) - (selection.baseline < len(selection.pools))
    figures = f"{_p(adjusted)}, allowing for the {tried:,} pools tried" if tried > 1 else _p(p_value)
    gap = "That lead" if totals.gain[:, best].sum() > 0 else "That gap"
    if adjusted >= significance.LEVEL:
        alone = f"; {_p(p_value)} taken alone" if p_value < significance.LEVEL else ""
        return f"{gap} cannot be told from luck ({figures}{alone})"
    doubt = f", though the test is only rough on {tests.times} times" if tests.small_sample else ""
    return f"{gap} is unlikely to be luck ({figures}){doubt}"


def _one_time(totals: Totals, best: int) -> str:
    time, _, share = (values[best] for values in largest_times(totals.overall, totals.unit))
    if not share > 0.5:
        return ""
    part = f"{share:.0%}" if share <= 1 else "more than all"
    return f"one time, {totals.selection.times[time]}, gives {part} of the gain"


def _placebos(totals: Totals, best: int) -> str:
    placebos, as_good, p_value = (values[0, best] for values in placebo_counts(totals, totals.by("all")))
    if not placebos:
        return ""
    return f"the same pool did as well in {as_good} of {pluralise(placebos, 'placebo')} ({_p(p_value)})"


def _better_benchmark(totals: Totals, order: list[int], best: int, score: Floats) -> str:
    selection = totals.selection
    top = best if score[best] > score[selection.baseline] else selection.baseline
    ahead = [row for row in order if selection.rows["method"].iloc[row] == "benchmark" and score[row] > score[top]]
    if not ahead:
        return ""
    name, lead = _name(totals, ahead[0]), _amount(score[ahead[0]] - score[top])
    return f"the benchmark {name} does better than {_name(totals, top)}, by {lead}"


def _better_expert(totals: Totals) -> str:
    """Names the pooled expert who beats every pool by most, on the forecasts that the expert made."""
    selection, results = totals.selection, totals.selection.results
    honest = np.flatnonzero(~selection.rows["lookahead"].to_numpy()[: len(selection.pools)])
    lead = np.fmin.reduce(totals.expert_lead[:, honest], axis=1)
    share = totals.expert_n / totals.n[:, selection.baseline].sum()
    able = (comparable(lead / totals.unit) > 0) & (share >= MIN_SHARE_MADE) & ~results.coordinate("benchmark")
    able &= results.coordinate("expert") != selection.against  # the first sentence has said it
    if not able.any():
        return ""
    expert = int(np.where(able, lead, -np.inf).argmax())
    margin = f", the best of them by {_amount(lead[expert])}" if np.isfinite(lead[expert]) else ""
    where = "" if share[expert] == 1 else f", on the {pluralise(totals.expert_n[expert], 'forecast')} that it made"
    return f"the expert {results.coordinate('expert')[expert]} alone beats every pool{margin}{where}"


def _runner_up(totals: Totals, honest: list[int], score: Floats) -> str:
    """A local pool has to earn its space, so its rival is the best pool without one. Any other's is the next best."""
    selection, series = totals.selection, totals.overall
    best, *rest = honest
    combines = [("sources" in selection.results.recipe(pool)) for pool in selection.pools]
    local = (selection.results.coordinate("space")[selection.pools] != "") | combines
    if local[best]:
        rest = [row for row in rest if not local[row]] or rest
    if not rest or score[rest[0]] <= score[selection.baseline]:
        return ""
    leader, name, counts = _name(totals, best), _name(totals, rest[0]), series.n[best] > 0
    if score[rest[0]] == score[best]:
        return f"the pool {leader} ties with {name}"
    gains = (series.score[best] - series.score[rest[0]])[None, counts]
    lead = f"the lead of {leader} over {name}, {_amount(gains.sum())},"
    if significance.skip_reasons(gains / series.unit(selection), series.horizon)[0]:
        return f"{lead} cannot be tested"
    # The leader was picked from all the pools, so this test allows for them too.
    p_value = significance.small_sample_pvalue(gains, series.horizon, series.positions(counts))[0]
    real = p_value * (len(selection.pools) - 1) < significance.LEVEL
    return f"{lead} {'is unlikely to be' if real else 'cannot be told from'} luck"
