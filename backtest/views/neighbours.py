"""One forecast of a local pool: its history, the neighbours among it, and the weights that they led to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Rows
from backtest.core.times import format_times, within
from backtest.errors import InputError, pluralise
from backtest.pools import Problem
from backtest.pools.backtests import Backtest
from backtest.pools.history import distances, history_scores
from backtest.views.context import Catalog, ViewContext
from backtest.views.style import setting

_RULES = {
    "local_dm": "The weights are a softmax of the experts' total {skill} there.",
    "local_dm_tau": "The weights are a softmax of the experts' mean {skill} there, times τ = {tau}.",
    "local_opt": "The weights are those that would have scored best on them.",
}


def has_caliper(catalog: Catalog, pool: str) -> bool:
    """Whether one caliper lies behind each of a pool's weights."""
    recipe = catalog.results.recipe(catalog.index[pool])
    return recipe["method"] in _RULES and recipe["settings"]["select"] == "best"


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Forecast `row` of a backtest, with H forecasts in its history and the target's K members."""

    view: ViewContext
    backtest: Backtest
    row: int  # in the pool's problem

    @classmethod
    def of(cls, view: ViewContext, pool: str, time: object) -> "Neighbourhood":
        """A pool's forecast of the view's target for a time."""
        backtest, kind = view.backtest(pool), view.time_kind
        if not len(backtest.target.members):
            raise InputError(f"No expert of a pool forecast {view.target}.")
        own = backtest.target.times
        wanted = within(own, kind, time, time, ("time", "time")) & np.isin(own, view.catalog.results.ticks)
        if not wanted.any():
            first, last = format_times(own[[0, -1]], kind)
            raise InputError(f"{view.target} has no forecast for {time}. Choose a time from {first} to {last}.")
        return cls(view, backtest, int(backtest.rows[wanted][-1]))

    @property
    def time(self) -> str:
        """The time that is forecast."""
        return self.spelled[self.row]

    @property
    def pool(self) -> str:
        """The pool's label."""
        return self.backtest.pool.label

    @property
    def variables(self) -> list[str]:
        """Those of the pool's space."""
        return list(self.backtest.pool.space.variables if self.backtest.pool.space else ())

    @cached_property
    def _rows(self) -> Rows:
        group = self.backtest.group
        return group.batch.rows[group.timeline(self.backtest.pool).rows]

    @cached_property
    def z(self) -> pd.DataFrame:
        """All the study's pooling variables."""
        return pd.DataFrame(self._rows.z, columns=list(self.backtest.target.variables))

    @cached_property
    def problem(self) -> Problem:
        """What the pool was given."""
        return self.backtest.problem

    @cached_property
    def spelled(self) -> list[str]:
        """The target's own times."""
        return format_times(self._rows.time, self.view.time_kind)

    @cached_property
    def experts(self) -> list[str]:
        """The members' names."""
        names = {self.view.catalog.results.expert_place(name): name for name in self.view.catalog.experts}
        if not set(self.backtest.members.tolist()) <= set(names):
            raise InputError("These results leave out some of the pool's experts. Pass the whole store.")
        return [names[member] for member in self.backtest.members.tolist()]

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
        return int(np.searchsorted(self.view.catalog.results.ticks, self._rows.time[self.row]))

    def chosen(self, parameter: str) -> float:
        """What the pool chose for this forecast."""
        return float(self.view.read(parameter, self.pool)[self._place])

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
        weights = self.view.catalog.results.weights(
            self.view.catalog.targets.index(self.view.one_target), self.backtest.pool.index
        )[self._place]
        columns = {
            "expert": self.experts,
            "local_mean": means[0],
            "history_mean": means[1],
            "weight": weights[[self.view.catalog.experts.index(name) for name in self.experts]],
            "score": self.backtest.scores[self.row],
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
        who, past = f"For {self.spelled[self.row]}, {self.view.catalog.label(pool.label)}", len(self.history)
        if not past:
            return f"{who} had no past forecast to go by."
        if np.isnan(self.problem.z[self.row]).any():
            return f"{who} lacked a pooling variable, so it had no neighbours."
        if not has_caliper(self.view.catalog, pool.label):
            nearest = f"The {count:,} nearest, as many as it counts as neighbours, are drawn solid." if count else ""
            return f"{who} drew on {pluralise(past, 'past forecast')}, with no single caliper. {nearest}".strip()
        opening = f"{who} chose the width ρ = {setting(self.chosen('rho'))}, whose caliper held"
        if not count:
            return f"{opening} none of the {past:,} past forecasts, so the weights are equal."
        rule = _RULES[pool.method.name].format(skill=self.skill, tau=setting(self.chosen("tau")))
        return f"{opening} {count:,} of the {past:,} past forecasts. {rule}"
