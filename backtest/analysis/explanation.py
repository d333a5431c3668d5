"""Explains one pooled forecast: the rule behind its weights, and the past forecasts that they rest on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from backtest.analysis.blend_account import blend_account
from backtest.analysis.pooled import Forecast
from backtest.core.arrays import Floats
from backtest.core.times import format_times
from backtest.pools import Choice, Method, Problem
from backtest.pools.backtests import FOLLOWED, Backtest, Pool
from backtest.pools.history import by_loss, history_scores
from backtest.pools.rules import Evidence, Rule
from backtest.store.results import Results


@dataclass(frozen=True, eq=False)
class Explanation:
    """How one forecast came about.

    Attributes
    ----------
    text : str
        The method's rule, in sentences, with this forecast's numbers.
    neighbours : pandas.DataFrame
        The past forecasts behind the weights, most relevant first: ``target``, ``time``, ``distance``, ``relevance``
        (shares that sum to 1), ``outcome``, ``best_expert``, ``row`` (in the pool's `Problem`), and a column
        ``score:NAME`` for each member. It has no rows for a pool that keeps running totals in place of past forecasts.
    experts : pandas.DataFrame
        The members who are present, by weight: ``expert``, ``weight``, ``local_mean`` (the mean score over the
        neighbours, weighted by relevance), ``history_mean``, ``score`` for this forecast, ``n`` (how many of the
        neighbours, or else of the past forecasts, it made), and ``skill`` where the weights are a softmax of that.
    details : dict of pandas.DataFrame
        Further tables by title, such as the parts of ``local_blend`` and what recalibration changed.
    metric : str
        What the scores are. The log score is better when higher; the others are losses.

    Examples
    --------
    >>> explanation = backtest.forecast(results, "global_opt")["gdp"].explanation
    >>> list(explanation.experts.columns)
    ['expert', 'weight', 'local_mean', 'history_mean', 'score', 'n', 'skill']
    """

    text: str
    neighbours: pd.DataFrame = field(repr=False)
    experts: pd.DataFrame = field(repr=False)
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict, repr=False)
    metric: str = "log_score"


_UNKNOWN = Rule(
    "The method gives no account of itself. It could see {past}, and the {used} that it may have used are listed.",
    Evidence.nearest,
)
_NO_HISTORY = ["target", "time", "distance", "relevance", "outcome", "best_expert", "row"]
_EXPERTS = ["weight", "local_mean", "history_mean", "score", "n", "skill"]


def has_neighbours(method: Method) -> bool:
    """Whether a method weighs past forecasts one by one, and does not just keep running totals."""
    return not isinstance(method.explain, Rule) or method.explain.relevance is not None


class Explainer:
    """Explains the forecasts of one pool of a whole store. Those of one target share its history."""

    def __init__(self, whole: Results, pool: int) -> None:
        self._whole = whole
        self._pool = pool
        self._backtest = lru_cache(1)(whole.backtest)
        self._parts = lru_cache(1)(self._rerun)

    def _rerun(self, target: int, pool: int) -> Choice:
        return self._whole.rerun(np.array([target]), self._whole.pool(pool), explains=True)

    def __call__(self, forecast: Forecast) -> Explanation:
        whole = self._whole
        target = whole.index("target")[forecast.target]
        pool = whole.pool(whole.index("pool").get(forecast.chosen.get(FOLLOWED), self._pool))
        group = whole.group(target)
        batch = group.batch
        metric = group.objective.metric.name
        row = format_times(batch.times, batch.time_kind).index(forecast.time)
        losses = group.scores.expert_losses()[:, np.searchsorted(batch.listed, batch.members)]
        scores = -losses if metric == "log_score" else losses
        experts = pd.DataFrame({"weight": forecast.weights[: len(batch.members)], "score": scores[row]})
        details, said = _details(forecast)
        if has_neighbours(pool.method):
            rule, neighbours, record = _from_history(forecast, self._backtest(target, pool.index), row)
            experts = experts.join(record)
        else:
            assert isinstance(pool.method.explain, Rule)
            rule = pool.method.explain.words
            neighbours = pd.DataFrame(columns=_NO_HISTORY)
            own = scores[(batch.rows.known_order >= 0) & (batch.rows.known_order < batch.rows.n_history[row])]
            experts = experts.assign(history_mean=_mean(own, np.ones(len(own))), n=(~np.isnan(own)).sum(axis=0))
        if pool.method.in_passes:
            parts = self._parts(target, pool.index)
            if np.allclose(parts.weights[row], forecast.weights, atol=1e-6):
                details = blend_account(forecast, group, pool, row, parts) | details
            else:
                rule = "An earlier version of the method made it. Run the study again for an account of its weights."
        followed = f", which followed {pool.label}" if pool.label != forecast.pool else ""
        text = " ".join([f"{_opening(forecast)}{followed}.", rule, *_option_sentences(pool), *said])
        experts = experts[batch.presence(batch.members)[row]]
        if len(forecast.regression):
            experts = pd.concat([experts, forecast.weights[-1:].to_frame()])
        experts = _by_weight(experts)
        experts.attrs["metric"] = metric
        return Explanation(text, neighbours, experts, details, metric)


def plain_explanation(forecast: Forecast) -> Explanation:
    """What can be said without a history: of an expert's own forecast, or of one that a saved pool made."""
    experts = _by_weight(forecast.weights[forecast.weights != 0].to_frame())
    details, said = _details(forecast)
    return Explanation(" ".join([f"{_opening(forecast)}.", *said]), pd.DataFrame(columns=_NO_HISTORY), experts, details)


def _opening(forecast: Forecast) -> str:
    return f"This is the forecast of {forecast.target} for {forecast.time} by {forecast.pool}"


def _by_weight(experts: pd.DataFrame) -> pd.DataFrame:
    table = experts.reindex(columns=_EXPERTS).astype({"n": "Int64"})
    return table.sort_values("weight", ascending=False, kind="stable").reset_index(names="expert")


def _mean(scores: Floats, relevance: Floats) -> Floats:
    """Each column's weighted mean over the rows in which it has a score."""
    weights = relevance[:, None] * ~np.isnan(scores)
    with np.errstate(invalid="ignore"):
        return np.asarray((weights * np.where(weights > 0, scores, 0.0)).sum(axis=0) / weights.sum(axis=0))


def as_seen(backtest: Backtest, t: int) -> tuple[Problem, Floats]:
    """The problem, and the batch's outcomes (R,), as they stood for the problem's row t, before later revisions."""
    panel = backtest.group.panel(backtest.pool)
    if not (panel.releases.replaces >= 0).any():
        return backtest.problem, backtest.group.batch.rows.first_outcome
    n_releases = int(panel.n_seen[panel.order[t]])
    return backtest.group.problem(backtest.pool, n_releases), panel.newest(n_releases)[1]


def _from_history(forecast: Forecast, backtest: Backtest, row: int) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    """The rule, the neighbours, and the experts' records, for a method that is handed the whole history."""
    pool = backtest.pool
    batch = backtest.group.batch
    panel = backtest.group.panel(pool)
    t = int(backtest.rows[row])
    problem, outcomes = as_seen(backtest, t)

    values = {**pool.settings, **{name: value for name, value in forecast.chosen.items() if not pd.isna(value)}}
    rule = pool.method.explain or _UNKNOWN
    if isinstance(rule, Rule):
        values["neighbours"] = forecast.n_neighbours
    relevance, words = rule(problem, t, **values)
    evidence = Evidence(problem, t, values)

    sign = -1 if by_loss(problem) else 1
    scores = (problem.losses.experts if problem.losses and by_loss(problem) else problem.log_scores)[evidence.rows]
    filled = sign * history_scores(problem)[: len(scores)]
    names = [batch.experts[member] for member in backtest.members.tolist()]
    record = pd.DataFrame({"n": (~np.isnan(scores[relevance > 0])).sum(axis=0)}, names)
    record["local_mean"] = _mean(filled, relevance)
    record["history_mean"] = _mean(filled, np.ones(len(filled)))
    if isinstance(rule, Rule) and rule.skill is not None and relevance.any():
        record["skill"] = np.where(problem.present[t], rule.skill(evidence, relevance), np.nan)

    order = np.lexsort((-np.arange(len(scores)), evidence.distance, -relevance))[: np.count_nonzero(relevance)]
    past = panel.order[evidence.rows[order]]
    columns = {
        "target": [batch.targets[target] for target in batch.rows.target[past].tolist()],
        "time": format_times(batch.times[past], batch.time_kind),
        "distance": evidence.distance[order],
        "relevance": relevance[order] / relevance[order].sum(),
        "outcome": outcomes[past],
        "best_expert": [names[best] for best in np.fmax(sign * scores[order], -np.inf).argmax(axis=1)],
        "row": evidence.rows[order],
    }
    columns |= {f"score:{name}": column for name, column in zip(names, scores[order].T, strict=True)}
    return words, pd.DataFrame(columns), record


def _option_sentences(pool: Pool) -> list[str]:
    options = pool.options
    sentences = []
    if options.share is True:
        sentences.append("It learns from all targets, put on one scale.")
    elif options.share:
        sentences.append(f"It learns from the targets that differ only in {' and '.join(options.share)}.")
    if options.combine != "linear":
        sentences.append(f'It combines forecasts by "{options.combine}".')
    return sentences


def _details(forecast: Forecast) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The tables of candidates, a fitted expert and recalibration, where the pool has them, with a sentence on each."""
    tables = {}
    sentences = []
    shares = forecast.candidates
    if len(shares):
        tables["Candidates"] = shares.rename_axis("candidate").rename("share").reset_index()
        sentences.append(f'The candidate "{shares.index[0]}" carries {shares.iloc[0]:.0%} of the blend.')
    regression = forecast.regression
    if len(regression):
        tables["The fitted expert"] = regression[:-2].rename_axis("term").rename("coefficient").reset_index()
        sentences.append(
            f"The fitted expert has the weight {forecast.weights.iloc[-1]:.3g}. It forecasts a normal with the mean "
            f"{regression.iloc[-2]:.4g} and the standard deviation {regression.iloc[-1]:.3g}."
        )
    changes = _recalibration(forecast)
    if changes:
        tables["Recalibration"] = pd.DataFrame(changes.items(), columns=["change", "value"])
        sentences.append(_recalibration_sentence(changes))
    return tables, sentences


def _recalibration(forecast: Forecast) -> dict[str, float]:
    """What recalibration changed. A beta transform is also given as a shift of the median and a stretch."""
    if forecast.beta is None:
        return forecast.recalibration
    levels = [0.05, 0.5, 0.95]
    before = forecast.mixture.quantile(levels)
    after = forecast.quantile(levels)
    stretch = (after[2] - after[0]) / (before[2] - before[0]) if before[2] > before[0] else 1.0
    return forecast.recalibration | {"shift": after[1] - before[1], "stretch": stretch}


def _recalibration_sentence(changes: Mapping[str, float]) -> str:
    if not changes["strength"]:
        return "Recalibration changed nothing, because corrections have not paid off so far."
    if "shift" not in changes:
        return f"Recalibration applied a beta transform with a = {changes['a']:.3g} and b = {changes['b']:.3g}."
    spread = "" if changes["stretch"] == 1 else f" and multiplied its spread by {changes['stretch']:.3g}"
    return f"Recalibration moved the forecast's centre by {changes['shift']:+.3g}{spread}."
