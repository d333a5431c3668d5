"""The tables of a study that say what is summed and kept."""

from datetime import date
from numbers import Integral
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from backtest.core.date_ranges import bounds
from backtest.core.times import parse_time
from backtest.errors import InputError
from backtest.metrics import Objective, get_metric
from backtest.metrics.metric import SCALED
from backtest.study.section import Section

# The groups that `--by` has already, and the columns that a leaderboard's rows are named by.
RESERVED = ("all", "target", "pool", "expert", "time", "season", "year", "variant")


def _text(value: Any) -> str | int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, date) else str(value)


def _time(value: Any) -> str | int:
    parse_time(_text(value), "the value")
    return _text(value)


def _periods(given: Any) -> list[str | int]:
    periods = [_text(value) for value in (given if isinstance(given, list | tuple) else [given])]
    for period in periods:
        bounds(period, "the period")
    return periods


def _regime(given: Any) -> list[str | int] | str:
    """A list of periods, or a formula. A text that reads as a period is one."""
    try:
        return _periods(given)
    except InputError:
        if isinstance(given, str) and any(map(str.isalpha, given)) and not given.strip()[0].isdigit():
            return given
        if isinstance(given, str) and set(given) & set("<>="):
            return given
        raise


Time = Annotated[str | int, BeforeValidator(_time)]
Periods = Annotated[list[str | int], BeforeValidator(_periods)]
Regime = Annotated[list[str | int] | str, BeforeValidator(_regime)]


class Evaluation(Section):
    """The metric, the forecasts that leaderboards sum over, and the regimes that they can be split by."""

    start: Time | None = None
    """The first time that leaderboards sum over."""
    end: Time | None = None
    """The last time that leaderboards sum over."""
    tune_from: Time | None = None
    """The first time that counts when a pool chooses among its cells."""
    metric: str = "log_score"
    """What pools are tuned on, ranked by and tested on. By default it is `mae` for points, `wis` for quantiles, `crps`
    for draws, `brier` for categories and `log_score` for the rest."""
    scale: str = "natural"
    """The scale of a loss: `natural`, `log`, or `relative` to the baseline's mean loss on each target. By default it is
    `relative` if the series differ in size more than tenfold, unless they are the locations of one target of a hub."""
    log_offset: float = 1.0
    """The number that is added before the log is taken, on the `log` scale."""
    season: int = Field(default=1, ge=1, le=1_000_000)
    """The number of periods across which a series' changes are taken, for the scale of `mase`, `rmsse` and
    `scaled_pinball`: 12 for monthly data with a yearly pattern."""
    baseline: str = "equal"
    """The pool, benchmark or expert that gains are measured from. For a hub, the default is its own ensemble."""
    exclude: Periods = Field(default_factory=list)
    """Periods, such as `"2020"` or `"2008Q1/2009Q2"`, that no sum or test counts. Pools still learn from them."""
    regimes: dict[str, Regime] = Field(default_factory=dict)
    """Named conditions to split results by, each a list of periods or a formula such as `"temperature > 25"`."""

    @model_validator(mode="after")
    def _regimes_are_named_well(self) -> Self:
        for name, regime in self.regimes.items():
            if not name.strip() or "," in name or name in RESERVED:
                raise ValueError(f'the regime "{name}" needs another name: no comma, and not {", ".join(RESERVED)}.')
            if not regime:
                raise ValueError(f'the regime "{name}" is empty. List its periods, such as ["2008Q1/2009Q2"].')
        return self

    @model_validator(mode="after")
    def _names_an_objective(self) -> Self:
        stated = "metric" in self.model_fields_set
        if self.objective().metric.name == "log_score" and stated and self.scale != "natural":
            raise ValueError(f'scale = "{self.scale}" needs a loss. Add one, such as metric = "crps".')
        if self.metric in SCALED and self.scale == "log":
            raise ValueError(f'{self.metric} has no log scale. Leave the scale out, or use "{SCALED[self.metric]}".')
        return self

    @property
    def takes_points(self) -> bool:
        """Whether the metric is a built-in loss of the mean or the median."""
        return SCALED.get(self.metric, self.metric) in ("mae", "mse")

    def objective(self) -> Objective:
        """What pools are tuned on."""
        return Objective(get_metric(self.metric), self.scale, self.log_offset)


class Output(Section):
    """What the store holds."""

    weights: bool = True
    """Whether every pool's weights are stored. Without them the store is smaller, and they are computed on demand."""
    submission: str | None = None
    """The model name, TEAM-MODEL, under which each night writes a hub submission into its snapshot."""
