"""Takes a study's inputs back to how they stood at an earlier origin."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from backtest.core.series import Releases, Series
from backtest.core.times import NO_TIME
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.readers import fold
from backtest.inputs.series.vintages import VintageTable
from backtest.inputs.sources import Sources, clock_of, match_outcomes
from backtest.inputs.vectors import target_names


def cut(sources: Sources, origin: int) -> Sources:
    """The sources as the forecasts from an origin (a tick) knew them.

    Later outcomes, scores, covariates and forecasts are gone, and forecasts of later times are pending. Only values
    that may be known in advance stay, and never those of a target.
    """
    forecasts = sources.forecasts
    issued = NO_TIME
    if forecasts is not None:
        issued = int(forecasts.cases.issued[forecasts.cases.origin <= origin].max(initial=NO_TIME))
        forecasts = _cut_forecasts(sources, forecasts, origin, issued)
    names = target_names(sources, sources.targets)
    return replace(
        sources,
        forecasts=forecasts,
        outcomes=sources.outcomes and _cut_panel(sources.outcomes, origin, issued, names),
        covariates=tuple(_cut_panel(panel, origin, issued, names) for panel in sources.covariates),
        series=sources.series and _cut_series(sources.series, origin),
        cut_at=origin,
    )


def _cut_forecasts(sources: Sources, forecasts: ForecastTable, origin: int, issued: int) -> ForecastTable:
    cases = forecasts.cases
    targets = forecasts.targets
    moment = max(int(clock_of(sources).ends(np.array([origin]))[0]), issued)
    observed = match_outcomes(sources, targets, cases)
    known = (cases.time <= origin) & (observed.known <= moment)
    # Beside vintages, an outcome that came with the forecasts is a later revision.
    revised = sources.outcomes is not None and sources.outcomes.vintaged
    outcome = np.where(known, observed.first if revised else cases.outcome, np.nan)
    score, pit, pit_below = (
        np.where(known[forecasts.case], values, np.nan)
        for values in (forecasts.score, forecasts.pit, forecasts.pit_below)
    )
    forecasts = replace(forecasts, cases=replace(cases, outcome=outcome), score=score, pit=pit, pit_below=pit_below)
    return forecasts.select_cases(cases.origin <= origin)


def _cut_panel(panel: VintageTable, origin: int, issued: int, targets: set[str]) -> VintageTable:
    end = int(panel.clock.ends(np.array([origin]))[0])
    moment = max(end, issued)
    past = panel.past.all
    ahead = panel.ahead.all
    of_target = np.array([fold(name) in targets for name in panel.ahead], dtype=bool)[ahead.group // panel.ahead.width]
    published = ahead.known <= moment
    kept = np.where(of_target, published & (panel.grid[ahead.period] <= end), published | (not panel.vintaged))
    return replace(
        panel,
        past=panel.past.keep((panel.grid[past.period] <= end) & (past.known <= moment)),
        ahead=panel.ahead.keep(kept),
    )


def _cut_series(series: Series, origin: int) -> Series:
    last = min(series.last, int(np.searchsorted(series.times, origin, side="right")) - 1)

    def until(source: Mapping[str, Releases]) -> dict[str, Releases]:
        counts = {name: np.searchsorted(r.known_from, last, side="right") for name, r in source.items()}
        return {
            name: Releases(r.period[: counts[name]], r.known_from[: counts[name]], r.value[: counts[name]])
            for name, r in source.items()
        }

    times = series.times[: last + 1 + max(series.horizons)]
    return replace(series, times=times, last=last, releases=until(series.releases), ahead=until(series.ahead))
