"""How a method accounts for one forecast: its rule in words, the past forecasts that count, and each expert's skill."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.errors import pluralise
from backtest.pools.history import by_loss, distances, history_of, history_scores, mean_unit
from backtest.pools.problem import Problem


@dataclass(frozen=True)
class Evidence:
    """The H past forecasts that forecast `t` may see, with the pool's settings and the cell that it chose."""

    problem: Problem
    t: int
    values: Mapping[str, Any]

    @cached_property
    def rows(self) -> Ints:
        """(H,) their rows in the problem."""
        return self.problem.past[: self.problem.n_history[self.t]]

    @property
    def is_local(self) -> bool:
        """Whether the pool has pooling variables."""
        return bool(self.problem.z.shape[1])

    @cached_property
    def distance(self) -> Floats:
        """(H,) NaN without a space."""
        return distances(self.problem, self.t) if self.is_local else np.full(len(self.rows), np.nan)

    def usable(self) -> Floats:
        """(H,) 1 for those in the window, unless a pooling variable is missing; otherwise 0."""
        recent = np.arange(len(self.rows)) >= self.problem.window_start(self.values.get("window"))[self.t]
        return np.asarray(recent & ~(np.isnan(self.distance) & self.is_local), dtype=np.float64)

    def caliper(self) -> Floats:
        """(H,) 1 for those in the chosen caliper, or in the widest if none is chosen."""
        return np.asarray(self.usable() * (self.distance < np.max(self.values["rho"])))

    def nearest(self) -> Floats:
        """(H,) 1 for as many of the nearest, or else the latest, as the pool counted. A fraction cuts none off."""
        order = np.lexsort((-np.arange(len(self.rows)), self.distance, -self.usable()))
        count = self.values["neighbours"]
        kept = order[: int(count)] if count.is_integer() else order
        return self.usable() * np.isin(np.arange(len(order)), kept)

    def kernel(self) -> Floats:
        """(H,) the Gaussian kernel of each one's distance."""
        return np.asarray(self.usable() * np.nan_to_num(np.exp(-0.5 * (self.distance / self.values["bandwidth"]) ** 2)))

    def recency(self) -> Floats:
        """(H,) the discount for each one's age."""
        time = self.problem.time
        return np.asarray(np.exp2((time[self.rows] - time[self.t]) / self.values["half_life"]))

    def total_skill(self, relevance: Floats) -> Floats:
        """(K,) each expert's scores, summed by relevance. Losses are in units of the equal pool's mean loss there."""
        skill = self.values.get("skill", "log_score")
        rows = np.flatnonzero(relevance)
        total = np.asarray(relevance[rows] @ history_scores(self.problem, skill)[rows])
        units = history_of(self.problem, skill).units
        return total / mean_unit(relevance[rows] @ units[rows], relevance.sum())

    def mean_skill(self, relevance: Floats) -> Floats:
        """(K,) the same for one forecast, on average."""
        return np.asarray(self.total_skill(relevance) / relevance.sum())

    def over_best(self, log_weights: Floats) -> Floats:
        """(K,) skill minus the best expert's, from the log weights (present,) that τ = 1 gives."""
        skill = np.full(self.problem.present.shape[1], np.nan)
        skill[self.problem.present[self.t]] = log_weights - log_weights.max()
        return skill


@dataclass(frozen=True)
class Rule:
    """A built-in method's `explain`.

    The words may name any setting, and `{used}`, `{past}` and `{score}`. A method that keeps running totals in place
    of past forecasts has no `relevance`. `skill` gives the figures whose softmax the weights are.
    """

    words: str
    relevance: Callable[[Evidence], Floats] | None = None
    skill: Callable[[Evidence, Floats], Floats] | None = None

    def __call__(self, problem: Problem, t: int, **values: Any) -> tuple[Floats, str]:
        """Each past forecast's relevance, and the rule with this forecast's numbers."""
        assert self.relevance is not None
        evidence = Evidence(problem, t, values)
        if not len(evidence.rows):
            return np.empty(0), "It had no past forecast to go by, so the weights are equal."
        if np.isnan(problem.z[t]).any():
            return np.zeros(len(evidence.rows)), "It lacked a pooling variable, so it had no neighbours."
        relevance = self.relevance(evidence)
        words = self.words if relevance.any() else f"{self.words.partition('. ')[0]}. So the weights are equal."
        if self.skill is not None and relevance.any():
            words += " Where an expert was absent, it has the " + (
                "others' mean." if values.get("skill") == "crps" else "equal pool's score."
            )
        if values.get("select") == "average":
            words += " That is the cell with the best record; the pool averages all cells, each by its record."
        filled = {name: f"{value:g}".replace("inf", "∞") for name, value in values.items() if type(value) is float}
        filled["used"] = f"{np.count_nonzero(relevance):,}"
        filled["past"] = pluralise(len(relevance), "past forecast")
        filled["score"] = "loss, negated and divided by the equal pool's mean loss" if by_loss(problem) else "log score"
        if values.get("skill") == "crps":
            filled["score"] = "CRPS, negated"
        return relevance, words.format_map(filled)


CALIPER = "The caliper of width ρ = {rho} holds {used} of the {past}."
KERNEL = "Each of the {past} counts by a Gaussian kernel of its distance, with the bandwidth {bandwidth}"
OPTIMAL = "The weights are those that would have scored best on them."
SOFTMAX = "The weights are a softmax of skill, which is each expert's"
TEMPERED = "The weights are a softmax of τ = {tau} times skill, which is each expert's"
