"""The verdict: two or three sentences on which pool leads, by how much, and whether that may be luck."""

import numpy as np

from backtest.analysis import significance
from backtest.analysis.evidence import TestResults, obstacles, weigh
from backtest.analysis.outliers import largest_times
from backtest.analysis.placebos import placebo_counts
from backtest.analysis.selection import Names, select
from backtest.analysis.totals import DECIMALS, Totals, reduce
from backtest.core.arrays import Floats
from backtest.errors import pluralise
from backtest.store.stored import ResultsLike


def verdict(
    results: ResultsLike, *, start: object = None, end: object = None, against: str | None = None, target: Names = None
) -> list[str]:
    """Say which pool leads over all targets (or `target`), by how much, and whether that can be told from luck.

    A look-ahead pool is never the winner: if it scores highest, that is said, and the best of the others is judged.

    >>> print(*backtest.verdict("results.zarr", against="global_opt"))  # doctest: +SKIP
    """
    return judge(reduce(select(results, start=start, end=end, against=against, target=target), metrics=False))


def judge(totals: Totals) -> list[str]:
    """The verdict on totals that have been read already."""
    scope = totals.scope
    score = np.round(totals.score.sum(axis=0), DECIMALS)
    complete = totals.n.sum(axis=0) == totals.n[:, scope.baseline].sum()
    order = [row for row in np.argsort(-score, kind="stable").tolist() if complete[row] and row != scope.baseline]
    pools = [row for row in order if row < len(scope.pools)]
    lookahead = scope.rows["lookahead"].to_numpy()
    honest = [row for row in pools if not lookahead[row]]

    opening = _setting(totals)
    if pools and lookahead[pools[0]] and score[pools[0]] > score[scope.baseline]:
        opening += (
            f"{_name(totals, pools[0])} scores highest, but it is a look-ahead pool that was shown the outcomes; "
        )
        opening += "without look-ahead, "
    if not honest:
        kind = "pool without look-ahead" if pools else "pool"
        return [
            f"{opening}{_name(totals, scope.baseline)} scores {score[scope.baseline]:,.2f}.",
            f"There is no other {kind} to compare it with.",
        ]

    best = honest[0]
    evidence = weigh(scope, totals.overall, intervals=False, confidence_set=False)
    sentences = [opening + _lead(totals, best, score) + ".", _luck(totals, best, evidence) + "."]
    caveats = [_benchmark(totals, order, best, score)]
    if score[best] > score[scope.baseline]:
        caveats = [_one_time(totals, best), _placebos(totals, best), *caveats, _rival(totals, honest, score)]
    if caveats := [caveat for caveat in caveats if caveat]:
        third = "; ".join(caveats)
        sentences.append(third[0].upper() + third[1:] + ".")
    return sentences


def _name(totals: Totals, row: int) -> str:
    name, lookahead = totals.scope.rows[["pool", "lookahead"]].iloc[row]
    return f"{name} (look-ahead)" if lookahead and row == totals.scope.baseline else str(name)


def _amount(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 0.1 else f"{value:.2g}"


def _p(value: float) -> str:
    if value > 0.99:
        return "p > 0.99"
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}" if value < 0.1 else f"p = {value:.2f}"


def _setting(totals: Totals) -> str:
    scope = totals.scope
    scored = scope.targets[totals.n[:, scope.baseline] > 0]
    where = (
        f"Over {len(scored):,} targets" if len(scored) > 1 else f"For {scope.results.coordinate('target')[scored[0]]}"
    )
    first, last = (scope.times[at] for at in np.flatnonzero(totals.overall.n[scope.baseline])[[0, -1]])
    failed = len(scope.results.attrs.get("failed") or ())
    partial = f" (partial results: {pluralise(failed, 'target')} failed)" if failed else ""
    return f"{where}{partial} {f'at {first}' if first == last else f'from {first} to {last}'}, "


def _lead(totals: Totals, best: int, score: Floats) -> str:
    scope = totals.scope
    name, baseline = _name(totals, best), _name(totals, scope.baseline)
    if score[best] == score[scope.baseline]:
        return f"no pool beats {baseline}, and {name} ties with it"
    gain = float(score[best] - score[scope.baseline])
    if np.isinf(gain):
        return f"{name} leads, and {baseline} scores -inf" if gain > 0 else f"{baseline} leads: the rest score -inf"
    size = f"{_amount(abs(gain))} in log score ({abs(gain) / totals.n[:, best].sum():.2g} a forecast)"
    if gain < 0:
        return f"no pool beats {baseline}: the nearest, {name}, trails it by {size}"
    text = f"{name} leads, ahead of {baseline} by {size}"
    if (targets := int((totals.n[:, best] > 0).sum())) > 1:
        text += f" and on {int((np.round(totals.gain[:, best], DECIMALS) > 0).sum()):,} of the {targets:,} targets"
    return text


def _luck(totals: Totals, best: int, evidence: TestResults) -> str:
    p_value, adjusted = evidence.p_value[best], evidence.p_adjusted[best]
    if np.isnan(p_value):
        return f"Luck cannot be ruled out by a test: {evidence.notes[best]}"
    if evidence.notes[best]:
        return "The two have the same score at every time"
    scope = totals.scope
    tried = len(scope.pools) - (scope.baseline < len(scope.pools))
    figures = f"{_p(adjusted)}, allowing for the {tried:,} pools tried" if tried > 1 else _p(p_value)
    gap = "That lead" if totals.gain[:, best].sum() > 0 else "That gap"
    if adjusted >= significance.LEVEL:
        alone = f"; {_p(p_value)} taken alone" if p_value < significance.LEVEL else ""
        return f"{gap} cannot be told from luck ({figures}{alone})"
    doubt = f", though the test is only rough on {evidence.times} times" if evidence.shaky else ""
    return f"{gap} is unlikely to be luck ({figures}){doubt}"


def _one_time(totals: Totals, best: int) -> str:
    time, _, share = (values[best] for values in largest_times(totals.overall))
    if not share > 0.5:
        return ""
    part = f"{share:.0%}" if share <= 1 else "more than all"
    return f"one time, {totals.scope.times[time]}, gives {part} of the gain"


def _placebos(totals: Totals, best: int) -> str:
    placebos, as_good, p_value = (values[0, best] for values in placebo_counts(totals, totals.scope.groups("all")))
    return (
        f"the same pool did as well in {as_good} of {pluralise(placebos, 'placebo')} ({_p(p_value)})"
        if placebos
        else ""
    )


def _benchmark(totals: Totals, order: list[int], best: int, score: Floats) -> str:
    rows = totals.scope.rows
    top = max(score[best], score[totals.scope.baseline])
    ahead = [row for row in order if row >= len(totals.scope.pools) and score[row] > top]
    if not ahead:
        return ""
    kind, name = rows[["method", "pool"]].iloc[ahead[0]]
    return f"the {kind} {name} does better still, by {_amount(score[ahead[0]] - top)}"


def _rival(totals: Totals, honest: list[int], score: Floats) -> str:
    """A local pool has to earn its space, so its rival is the best pool without one. Any other's is the runner-up."""
    scope, series = totals.scope, totals.overall
    best, *rest = honest
    combines = [("sources" in scope.results.recipe(pool)) for pool in scope.pools]
    local = (scope.results.coordinate("space")[scope.pools] != "") | combines
    if local[best]:
        rest = [row for row in rest if not local[row]] or rest
    if not rest or score[rest[0]] <= score[scope.baseline]:
        return ""
    name, counts = _name(totals, rest[0]), series.n[best] > 0
    if score[rest[0]] == score[best]:
        return f"it ties with {name}"
    gains = (series.score[best] - series.score[rest[0]])[None, counts]
    lead = f"its lead of {_amount(gains.sum())} over {name}"
    if obstacles(gains, series.horizon)[0]:
        return f"{lead} cannot be tested"
    # The leader was picked from all the pools, so this test allows for them too.
    real = significance.far_tail(gains, series.horizon)[0] * (len(scope.pools) - 1) < significance.LEVEL
    return f"{lead} {'is unlikely to be' if real else 'cannot be told from'} luck"
