"""One forecast of a local pool: its history, the neighbours among it, and the weights that they led to."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import format_times, within
from backtest.errors import InputError, pluralise
from backtest.pools import Problem
from backtest.pools.backtests import Backtest
from backtest.pools.history import distances, history_scores
from backtest.views.reader import Bound, Reader
from backtest.views.text import setting
from backtest.views.timeline import Timeline

NO_SPACE = "No pool in this store has a pooling space. Add [spaces.NAME] to the study, with the variables to pool on."

_RULES = {
    "local_dm": "The weights are a softmax of the experts' total {skill} there.",
    "local_dm_tau": "The weights are a softmax of the experts' mean {skill} there, times τ = {tau}.",
    "local_opt": "The weights are those that would have scored best on them.",
}


def has_caliper(reader: Reader, pool: str) -> bool:
    """Whether one caliper lies behind each of a pool's weights."""
    recipe = reader.stored.recipe(reader.places[pool])
    return recipe["method"] in _RULES and recipe["settings"]["select"] == "best"


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Forecast `row` of a backtest, with H forecasts in its history and the target's K members."""

    reader: Reader
    backtest: Backtest
    row: int  # among the target's own times

    @cached_property
    def problem(self) -> Problem:
        """What the pool was given."""
        return self.backtest.problem

    @cached_property
    def spelled(self) -> list[str]:
        """The target's own times."""
        return format_times(self.backtest.target.times, self.reader.kind)

    @cached_property
    def experts(self) -> list[str]:
        """The members' names."""
        names = {self.reader.stored.expert_place(name): name for name in self.reader.experts}
        if not set(self.backtest.target.members.tolist()) <= set(names):
            raise InputError("These results leave out some of the pool's experts. Pass the whole store.")
        return [names[member] for member in self.backtest.target.members.tolist()]

    @cached_property
    def history(self) -> Ints:
        """(H,) the rows that this forecast may see."""
        return self.problem.past[: self.problem.n_history[self.row]]

    @cached_property
    def distance(self) -> Floats:
        """(H,) NaN where a pooling variable is missing."""
        return distances(self.problem, self.row)

    @cached_property
    def _place(self) -> int:
        return int(np.searchsorted(self.reader.ticks, self.backtest.target.times[self.row]))

    def chosen(self, parameter: str) -> float:
        """What the pool chose for this forecast."""
        return float(
            self.reader.series(parameter, self.backtest.target.name, [self.backtest.pool.label])[0, self._place]
        )

    @cached_property
    def inside(self) -> Bools:
        """(H,) those in the caliper or, for a pool without one, as many of the nearest as it says that it used."""
        distance = self.distance.copy()
        if window := self.backtest.pool.settings.get("window"):
            distance[:-window] = np.nan
        inside = np.zeros(len(distance), bool)
        count = round(float(np.nan_to_num(self.chosen("neighbours"))))
        inside[np.argsort(distance, kind="stable")[:count]] = True  # NaN sorts last
        return np.asarray(inside & ~np.isnan(distance))

    @property
    def skill(self) -> str:
        """What the pool judges experts by."""
        return "negative CRPS" if self.backtest.pool.settings.get("skill") == "crps" else "log score"

    def best_experts(self, rows: Ints) -> Ints:
        """The member who scored highest at each of these rows."""
        return np.asarray(np.fmax(self.problem.log_scores[rows], -np.inf).argmax(axis=1))

    def expert_table(self) -> pd.DataFrame:
        """Each expert's mean score among the neighbours and in the whole history, and the weight that it got."""
        skill = self.backtest.pool.settings.get("skill", "log_score")
        scores = history_scores(self.problem, skill)[: len(self.history)]
        means = [part.mean(axis=0) if len(part) else np.nan for part in (scores[self.inside], scores)]
        weights = self.reader.weights(self.backtest.target.name, self.backtest.pool.label)[self._place]
        columns = {
            "expert": self.experts,
            "local_mean": means[0],
            "history_mean": means[1],
            "weight": weights[[self.reader.experts.index(name) for name in self.experts]],
            "score": self.backtest.contest.scores[self.row],
        }
        frame = pd.DataFrame(columns)[self.problem.present[self.row]]
        return frame.sort_values(["weight", "local_mean"], ascending=False, kind="stable", ignore_index=True)

    def neighbour_table(self) -> pd.DataFrame:
        """The neighbours, nearest first."""
        rows = self.history[self.inside]
        columns = {
            "time": [self.spelled[row] for row in rows],
            "distance": self.distance[self.inside],
            "best_expert": [self.experts[best] for best in self.best_experts(rows)],
        }
        return pd.DataFrame(columns).sort_values("distance", kind="stable", ignore_index=True)

    def explanation(self) -> str:
        """How the weights came about, in words."""
        pool, count = self.backtest.pool, int(self.inside.sum())
        who, past = f"For {self.spelled[self.row]}, {self.reader.label(pool.label)}", len(self.history)
        if not past:
            return f"{who} had no past forecast to go by."
        if np.isnan(self.problem.z[self.row]).any():
            return f"{who} lacked a pooling variable, so it had no neighbours."
        if not has_caliper(self.reader, pool.label):
            nearest = f"The {count:,} nearest, as many as it counts as neighbours, are drawn solid." if count else ""
            return f"{who} drew on {pluralise(past, 'past forecast')}, with no single caliper. {nearest}".strip()
        opening = f"{who} chose the width ρ = {setting(self.chosen('rho'))}, whose caliper held"
        if not count:
            return f"{opening} none of the {past:,} past forecasts, so the weights are equal."
        rule = _RULES[pool.method.name].format(skill=self.skill, tau=setting(self.chosen("tau")))
        return f"{opening} {count:,} of the {past:,} past forecasts. {rule}"


@lru_cache(maxsize=2)
def neighbourhood(
    reader: Reader, target: str | None, pool: str | None, time: Bound, start: Bound, end: Bound
) -> Neighbourhood:
    """A forecast of a pool. Without a pool, the leading local one; without a time, the period's last."""
    target = reader.target(target)
    if not reader.local:
        raise InputError(NO_SPACE)
    pool = reader.focus(pool, target, start, end, reader.local)
    if pool not in reader.local:
        raise InputError(f"{pool} has no pooling space. Choose a local pool, such as {reader.local[0]}.")
    backtest = reader.backtest(target, pool)
    if not len(backtest.target.members):
        raise InputError(f"No expert of a pool forecast {target}.")
    own = backtest.target.times
    if time is None:
        return Neighbourhood(
            reader, backtest, int(np.searchsorted(own, Timeline.of(reader, target, start, end).ticks[-1]))
        )
    rows = np.flatnonzero(within(own, reader.kind, time, time, ("time", "time")) & np.isin(own, reader.ticks))
    if not rows.size:
        first, last = format_times(own[[0, -1]], reader.kind)
        raise InputError(f"{target} has no forecast for {time}. Choose one of its times, from {first} to {last}.")
    return Neighbourhood(reader, backtest, int(rows[-1]))
