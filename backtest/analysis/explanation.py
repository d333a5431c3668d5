"""Explains one pooled forecast: the rule behind its weights, and the past forecasts that they rest on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch
from backtest.core.times import format_times
from backtest.errors import pluralise
from backtest.pools import Choice, Problem
from backtest.pools.backtests import Backtest, Group, Pool
from backtest.pools.history import distances, history_scores

if TYPE_CHECKING:
    from backtest.analysis.pooled import Forecast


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
        neighbours, weighted by relevance), ``history_mean``, and ``score`` for this forecast.
    details : dict of pandas.DataFrame
        Further tables by title, such as the candidates of ``local_blend`` and what recalibration changed.
    metric : str
        What the scores are. The log score is better when higher; the others are losses.

    Examples
    --------
    >>> explanation = backtest.forecast(results, "global_opt")["gdp"].explanation
    >>> list(explanation.experts.columns)
    ['expert', 'weight', 'local_mean', 'history_mean', 'score']
    """

    text: str
    neighbours: pd.DataFrame = field(repr=False)
    experts: pd.DataFrame = field(repr=False)
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict, repr=False)
    metric: str = "log_score"


@dataclass(frozen=True)
class _Evidence:
    """The H past forecasts that one forecast may see, with the pool's settings and the cell that it chose."""

    problem: Problem
    row: int
    pool: Pool
    values: Mapping[str, Any]
    count: float  # the number of neighbours that the pool reported

    @cached_property
    def rows(self) -> Ints:
        return self.problem.past[: self.problem.n_history[self.row]]

    @cached_property
    def distance(self) -> Floats:
        return distances(self.problem, self.row) if self.pool.space else np.full(len(self.rows), np.nan)

    @cached_property
    def usable(self) -> Floats:
        """1 for those in the window, unless a pooling variable is missing; otherwise 0."""
        recent = np.arange(len(self.rows)) >= self.problem.window_start(self.values.get("window"))[self.row]
        return np.asarray(recent & ~(np.isnan(self.distance) & bool(self.pool.space)), dtype=np.float64)

    def within(self, width: float) -> Floats:
        return self.usable * (self.distance < width)

    def nearest(self) -> Floats:
        """As many of the nearest, or else the latest, as the pool counted. A fractional count cuts none off."""
        order = np.lexsort((-np.arange(len(self.rows)), self.distance, -self.usable))
        count = int(self.count) if self.count.is_integer() else len(order)
        return self.usable * np.isin(np.arange(len(order)), order[:count])

    def kernel(self) -> Floats:
        return np.asarray(self.usable * np.nan_to_num(np.exp(-0.5 * (self.distance / self.values["bandwidth"]) ** 2)))

    def recency(self) -> Floats:
        time = self.problem.time
        return np.asarray(np.exp2((time[self.rows] - time[self.row]) / self.values["half_life"]))


def _caliper(history: _Evidence) -> Floats:
    return history.within(history.values["rho"])


def _all(history: _Evidence) -> Floats:
    return history.usable


_CALIPER = "The caliper of width ρ = {rho} holds {used} of the {past}."
_KERNEL = "Each of the {past} counts by a Gaussian kernel of its distance, with the bandwidth {bandwidth}"
_BEST = "The weights are those that would have scored best on them."
_RULES: dict[str, tuple[Callable[[_Evidence], Floats], str]] = {
    "global_opt": (_all, f"It uses {{used}} of the {{past}}, all alike. {_BEST}"),
    "local_opt": (_caliper, f"{_CALIPER} {_BEST}"),
    "local_dm": (_caliper, f"{_CALIPER} The weights are a softmax of the experts' total {{skill}} there."),
    "local_dm_tau": (
        _caliper,
        f"{_CALIPER} The weights are a softmax of the experts' mean {{skill}} there, times τ = {{tau}}.",
    ),
    "local_knn": (
        _Evidence.nearest,
        "The weights are a softmax of the experts' mean {skill} over the nearest {used} of the {past}, "
        "times τ = {tau}.",
    ),
    "local_smooth": (
        lambda history: history.kernel() * history.recency(),
        f"{_KERNEL}, and by its age, with the half-life {{half_life}}. {_BEST} A prior of strength {{prior}} applies.",
    ),
    "local_regression": (
        _Evidence.kernel,
        f"{_KERNEL}. A linear regression on the pooling variables predicts each expert's {{skill}}, and the weights "
        "are a softmax of that, times τ = {tau}.",
    ),
    "local_widths": (
        lambda history: history.within(max(history.pool.settings["rho"])),
        "Each expert has a caliper of its own, and the widest possible one holds {used} of the {past}. The weights are "
        "a softmax of each expert's mean {skill} in its caliper, times τ = {tau}.",
    ),
    "softmax_gate": (
        _all,
        "The weights come from a softmax regression on the pooling variables, fitted to {used} of the {past} with the "
        "penalty {penalty}.",
    ),
    "bma": (_all, "The weights are a softmax of the experts' total {skill} over {used} of the {past}."),
    "best_expert": (_all, "All the weight goes to the best total {skill} over {used} of the {past}."),
    "dynamic": (
        _Evidence.recency,
        "Each of the {past} counts by its age, with the half-life {half_life}. The weights are a softmax of the "
        "experts' total {skill}, so discounted.",
    ),
}
_UNKNOWN = (
    _Evidence.nearest,
    "The method gives no account of itself. It could see {past}, and the {used} that it may have used are listed.",
)
WITHOUT_NEIGHBOURS = {
    "equal": "Every expert who is present gets the same weight.",
    "local_blend": "The weights start equal. Recent skill, what each expert has added to the pool in all series and in "
    "this one, and each pooling variable then move them, each as far as it has paid off so far. An expert's lead is "
    "its mean advantage over the others, in log score or in typical errors. One with a poor record of its own can "
    "still earn weight, by being right where the others are wrong.",
    "mlpol": "Each expert's weight grows with the pool's regret for not having followed that expert, at its own rate.",
    "boa": "Each expert's weight is exponential in the pool's regret for not having followed that expert, minus a "
    "penalty for how much that regret varies.",
}
_NO_HISTORY = ["target", "time", "distance", "relevance", "outcome", "best_expert", "row"]


def explain_forecast(
    forecast: "Forecast", group: Group, pool: Pool, backtest: Callable[[], Backtest], rerun: Callable[[], Choice]
) -> Explanation:
    """The explanation of a stored pool's forecast. `group` holds its target alone, and `backtest` may hold more.

    `rerun` computes the pool's choice for the target again, with the parts of each forecast.
    """
    batch, metric = group.batch, group.objective.metric.name
    row = format_times(batch.times, batch.time_kind).index(forecast.time)
    scores = _shown_scores(group, batch.members)
    own = (batch.rows.known_order >= 0) & (batch.rows.known_order < batch.rows.n_history[row])
    means = {"local_mean": np.nan, "history_mean": _mean(scores[own], np.ones(own.sum())), "score": scores[row]}
    experts = pd.DataFrame({"weight": forecast.weights} | means)
    if pool.method.name == "equal" or pool.method.function is None:
        rule = WITHOUT_NEIGHBOURS.get(pool.method.name, "The method learns from each outcome as it comes in.")
        neighbours = pd.DataFrame(columns=_NO_HISTORY)
    else:
        rule, neighbours, local = _from_history(forecast, backtest(), row)
        experts.update(local)
    experts = experts[batch.presence(batch.members)[row]].rename_axis("expert").reset_index()
    followed = f", which followed {pool.label}" if pool.label != forecast.pool else ""
    opening = f"This is the forecast of {forecast.target} for {forecast.time} by {forecast.pool}{followed}."
    sentences = [opening, rule, *_options(pool)]
    experts = experts.sort_values("weight", ascending=False, kind="stable", ignore_index=True)
    details, said = _details(forecast)
    if pool.method.name == "local_blend":
        from backtest.analysis.blend_account import blend_account

        parts = rerun()
        if np.allclose(parts.weights[row], forecast.weights, atol=1e-6):
            details = blend_account(forecast, group, pool, row, parts) | details
        else:
            sentences[1] = (
                "An earlier version of the method made it. Run the study again for an account of its weights."
            )
    return Explanation(" ".join([*sentences, *said]), neighbours, experts, details, metric)


def plain_explanation(forecast: "Forecast") -> Explanation:
    """What can be said without a history: of an expert's own forecast, or of one that a saved pool made."""
    weights = forecast.weights[forecast.weights != 0].sort_values(ascending=False, kind="stable")
    experts = pd.DataFrame({"weight": weights} | dict.fromkeys(("local_mean", "history_mean", "score"), np.nan))
    details, said = _details(forecast)
    text = " ".join([f"This is the forecast of {forecast.target} for {forecast.time} by {forecast.pool}.", *said])
    return Explanation(text, pd.DataFrame(columns=_NO_HISTORY), experts.rename_axis("expert").reset_index(), details)


def _shown_scores(group: Group, experts: Ints) -> Floats:
    """(R, experts) log scores, or losses under the study's metric."""
    losses = group.scores.expert_losses()[:, np.searchsorted(group.batch.listed, experts)]
    return -losses if group.objective.metric.name == "log_score" else losses


def _mean(scores: Floats, relevance: Floats) -> Floats:
    """Each column's weighted mean over the rows in which it has a score."""
    weights = relevance[:, None] * ~np.isnan(scores)
    with np.errstate(invalid="ignore"):
        return np.asarray((weights * np.where(weights > 0, scores, 0.0)).sum(axis=0) / weights.sum(axis=0))


def _from_history(forecast: "Forecast", backtest: Backtest, row: int) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    """The rule, the neighbours, and the experts' mean scores, for a method that is handed the whole history."""
    pool, problem, group = backtest.pool, backtest.problem, backtest.group
    chosen = {name: value for name, value in forecast.chosen.items() if not pd.isna(value)}
    history = _Evidence(problem, int(backtest.rows[row]), pool, {**pool.settings, **chosen}, forecast.n_neighbours)
    by_log_score, past = group.objective.metric.name == "log_score", group.panel(pool).order[history.rows]
    if pool.method.explain is not None:
        relevance, rule = pool.method.explain(problem, history.row, **history.values)
    else:
        skill = "negative CRPS" if history.values.get("skill") == "crps" else "log score"
        relevance, rule = _rule(
            history,
            skill if by_log_score else f"skill (minus the {group.objective.metric.name} loss over the equal pool's)",
        )
    if by_log_score:
        scores = problem.log_scores[history.rows]
        filled = history_scores(problem, history.values.get("skill", "log_score"))[: len(past)]
    else:
        scores = filled = _shown_scores(group, backtest.members)[past]
    names = [group.batch.experts[member] for member in backtest.members.tolist()]
    means = {"local_mean": _mean(filled, relevance), "history_mean": _mean(filled, np.ones(len(past)))}
    order = np.lexsort((-np.arange(len(past)), history.distance, -relevance))[: np.count_nonzero(relevance)]
    merit = np.fmax(scores if by_log_score else -scores, -np.inf)[order]
    columns = _past_columns(group.batch, past[order]) | {
        "distance": history.distance[order],
        "row": history.rows[order],
        "relevance": relevance[order] / relevance[order].sum(),
        "best_expert": [names[best] for best in merit.argmax(axis=1)],
    }
    columns = {name: columns[name] for name in _NO_HISTORY}
    columns |= {f"score:{name}": column for name, column in zip(names, scores[order].T, strict=True)}
    return rule, pd.DataFrame(columns), pd.DataFrame(means, names)


def _past_columns(batch: Batch, rows: Ints) -> dict[str, Any]:
    return {
        "target": [batch.targets[target] for target in batch.rows.target[rows].tolist()],
        "time": format_times(batch.times[rows], batch.time_kind),
        "outcome": batch.rows.first_outcome[rows],
    }


def _rule(history: _Evidence, skill: str) -> tuple[Floats, str]:
    """Each past forecast's relevance, and the rule in words."""
    if not len(history.rows):
        return np.empty(0), "It had no past forecast to go by, so the weights are equal."
    if history.pool.space and np.isnan(history.problem.z[history.row]).any():
        return np.zeros(len(history.rows)), "It lacked a pooling variable, so it had no neighbours."
    weigh, template = _RULES.get(history.pool.method.name, _UNKNOWN)
    relevance = weigh(history)
    words = {name: f"{value:g}".replace("inf", "∞") for name, value in history.values.items() if type(value) is float}
    words |= {"used": f"{np.count_nonzero(relevance):,}", "past": pluralise(len(relevance), "past forecast")}
    if weigh is _caliper and not relevance.any():
        template = f"{_CALIPER} So the weights are equal."
    if history.values.get("select") == "average":
        template += " That is the cell with the best record; the pool averages all cells, each by its record."
    return relevance, template.format_map(words | {"skill": skill})


def _options(pool: Pool) -> list[str]:
    share, combine = pool.options.share, pool.options.combine
    others = "all targets" if share is True else f"the targets that differ only in {' and '.join(share or ())}"
    return [f"It learns from {others}."] * bool(share) + [f'It combines forecasts by "{combine}".'] * (
        combine != "linear"
    )


def _details(forecast: "Forecast") -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The tables of candidates and of recalibration, where the pool has them, with a sentence on each."""
    tables, sentences = {}, []
    if len(shares := forecast.candidates):
        tables["Candidates"] = shares.rename_axis("candidate").rename("share").reset_index()
        sentences.append(f'The candidate "{shares.index[0]}" carries {shares.iloc[0]:.0%} of the blend.')
    if changes := dict(forecast.recalibration):
        if forecast.beta is not None:
            levels = [0.05, 0.5, 0.95]
            before, after = forecast.mixture.quantile(levels), forecast.quantile(levels)
            changes["shift"] = after[1] - before[1]
            changes["stretch"] = (after[2] - after[0]) / (before[2] - before[0]) if before[2] > before[0] else 1.0
        tables["Recalibration"] = pd.DataFrame({"change": list(changes), "value": list(changes.values())})
        if not changes["strength"]:
            sentences.append("Recalibration changed nothing, because corrections have not paid off so far.")
        elif "shift" in changes:
            spread = "" if changes["stretch"] == 1 else f" and multiplied its spread by {changes['stretch']:.3g}"
            sentences.append(f"Recalibration moved the forecast's centre by {changes['shift']:+.3g}{spread}.")
        else:
            sentences.append(
                f"Recalibration applied a beta transform with a = {changes['a']:.3g} and b = {changes['b']:.3g}."
            )
    return tables, sentences
