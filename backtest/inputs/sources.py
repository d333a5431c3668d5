"""Everything that a study's files hold, once they are read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from backtest.core.series import Series
from backtest.core.times import Calendar
from backtest.inputs.layouts.catalogue import ForecastTable
from backtest.inputs.series.panel import VintageTable
from backtest.inputs.targets import Targets
from backtest.study.sources import Outcomes


@dataclass(frozen=True)
class Sources:
    """What `read` gives, and `align` takes."""

    calendar: Calendar
    targets: Targets  # of the forecasts that were read; their columns are those of all targets
    forecasts: ForecastTable | None
    outcomes: VintageTable | None
    covariates: tuple[VintageTable, ...]
    timing: Outcomes  # when outcomes are published, and which release is scored against
    series: Series | None = None  # for built-in experts
    resolutions: Mapping[str, float] = field(default_factory=dict)  # by target, fixed as the forecasts are read
    categories: tuple[str, ...] = ()
    hashes: Mapping[str, str] = field(default_factory=dict)
    hub: Mapping[str, Any] | None = None
    notes: tuple[str, ...] = ()  # on what was read, for `describe`
    assumptions: tuple[str, ...] = ()  # those of the notes that a run prints too
    cut_at: int | None = None  # an origin, in sources that `cut` has made
