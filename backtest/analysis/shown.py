"""The metrics that a leaderboard shows beside the one that it ranks by."""

import numpy as np
import pandas as pd

from backtest.analysis.blocks import ForecastBlock
from backtest.analysis.groups import Groups
from backtest.analysis.selection import Selection
from backtest.analysis.totals import MEANS, OpenSums, Sums, sum_by
from backtest.core.arrays import Floats, Ints
from backtest.core.times import to_ticks
from backtest.errors import pluralise
from backtest.metrics.metric import SCALED, figure_metric
from backtest.store import schema

# As in utilsforecast, these are taken over each window, which is the forecasts of one series from one origin.
_BY_WINDOW = (*SCALED, "wape", "bias")
_COVERAGE = ("cover50", "cover90")
_MOST_ORIGINS = 1 << 24


def shown_names(selection: Selection) -> list[str]:
    """The metrics that were asked for, after those that go with the ranked one."""
    own = [selection.metric] if selection.metric in SCALED else []
    names = dict.fromkeys([*own, *(_COVERAGE if selection.by_intervals else ()), *selection.show])
    stored = MEANS if "wis" in selection.results and not selection.has_points else ()  # the table has these already
    return [name for name in names if name not in stored]


class ShownMetrics:
    """The means of some metrics in each group, on the natural scale."""

    def __init__(self, selection: Selection, groups: Groups, names: list[str]) -> None:
        self.names = names
        self._selection = selection
        self._groups = groups
        self._origins = pd.Index([], np.int64)
        self._sums: list[tuple[Ints, Floats]] = []
        self._unscaled = np.zeros(2, np.int64)  # the forecasts whose scale is 0, and those that have none
        if self.names:
            series = selection.results.series[selection.targets]
            pairs = groups.of_target * (series.max() + 1) + series
            _, first, self._part_of_series = np.unique(pairs, return_index=True, return_inverse=True)
            self._group_of = groups.of_target[first]
            self._open = OpenSums(self._part_of_series, groups.n_parts, _MOST_ORIGINS)

    def add(self, block: ForecastBlock, part: Ints) -> None:
        """Add a block of targets, whose forecasts lie in these parts of time."""
        if not self.names:
            return
        n_parts = self._groups.n_parts
        codes, origins = pd.factorize(to_ticks(block.read_targets("origin")))
        self._origins = self._origins.append(pd.Index(origins).difference(self._origins))
        series = self._part_of_series[block.places][block.target]
        self._open.add(series * n_parts + part, self._origins.get_indexer(origins)[codes], self._terms(block))

        windows, _, sums = self._open.pop_finished(block)
        for name, (top, bottom) in zip(self.names, sums, strict=True):
            if name in _BY_WINDOW:
                figure = np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
                top[:] = np.sqrt(figure) if name == "rmsse" else figure
                bottom[:] = bottom > 0
        self._sums.append(sum_by(self._group_of[windows // n_parts] * n_parts + windows % n_parts, sums))

    def _terms(self, block: ForecastBlock) -> Floats:
        """(names, 2, R, F) what each forecast adds to the top and to the bottom of each ratio."""
        terms = np.zeros((len(self.names), 2, len(self._selection.rows), len(block.target)))
        outcome = block.read_targets("outcome")
        for name, (top, bottom) in zip(self.names, terms, strict=True):
            figure = figure_metric(name)
            own = block.under(name if figure is None else figure.name)
            known = own.counts & ~np.isnan(own.row_scores)
            np.multiply(own.row_scores, own.selection.sign, out=top, where=known)
            np.copyto(bottom, np.abs(outcome) if name == "wape" else 1.0, where=known)
        if SCALED.keys() & self.names:
            scale = block.read_targets(schema.SCALE)[self._selection.included[block.time] & ~np.isnan(outcome)]
            self._unscaled += np.count_nonzero(scale == 0), np.count_nonzero(np.isnan(scale))
        return terms

    def columns(self, codes: Ints) -> Sums:
        """Each metric's means (G, R) in some groups."""
        if not self.names:
            return {}
        found, sums = zip(*self._sums, strict=True)
        distinct, total = sum_by(np.concatenate(found), np.concatenate(sums, axis=-1))
        columns = {}
        for name, (top, bottom) in zip(self.names, total, strict=True):
            with np.errstate(invalid="ignore"):
                means = pd.DataFrame((top / bottom).T + 0.0, distinct).reindex(codes).to_numpy()
            columns[name] = np.sqrt(means) if name == "rmse" else means
        return columns

    def warning(self) -> str | None:
        """What the scaled metrics leave out."""
        reasons = (
            "whose series had not changed, so that the scale is 0",
            "whose series had too little past in outcomes",
        )
        counted = zip(self._unscaled.tolist(), reasons, strict=True)
        parts = [f"{pluralise(count, 'forecast')} {reason}" for count, reason in counted if count]
        return f"Scaled metrics leave out {', and '.join(parts)}." if parts else None
