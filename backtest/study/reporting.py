"""The tables of a study that say what is summed, kept and watched."""

from datetime import date
from numbers import Integral
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictInt, model_validator

from backtest.core.times import parse_time
from backtest.metrics import Objective, get_metric
from backtest.study.section import Section


def _spelled(value: Any) -> str | int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    text = value.isoformat().removesuffix("T00:00:00") if isinstance(value, date) else str(value)
    parse_time(text, "the value")
    return text


Time = Annotated[str | int, BeforeValidator(_spelled)]


class Evaluation(Section):
    """The metric, the times that leaderboards sum over, and the first that counts when a cell is chosen."""

    start: Time | None = None
    end: Time | None = None
    tune_from: Time | None = None
    metric: str = "log_score"
    scale: str = "natural"
    log_offset: float = 1.0

    @model_validator(mode="after")
    def _names_an_objective(self) -> Self:
        if self.objective().metric.name == "log_score" and self.scale != "natural":
            raise ValueError(f'scale = "{self.scale}" needs a loss. Add one, such as metric = "crps".')
        return self

    def objective(self) -> Objective:
        """What pools are tuned on."""
        return Objective(get_metric(self.metric), self.scale, self.log_offset)


class Output(Section):
    """What the store holds."""

    weights: bool = True


class Alerts(Section):
    """What makes a nightly run exit with 3."""

    stale_after_days: float | None = Field(None, gt=0)
    missing_experts: bool | list[str] = False
    baseline: str | None = None
    window: StrictInt = Field(20, ge=1)
    margin: float = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _has_baseline(self) -> Self:
        if self.baseline is None and self.model_fields_set & {"window", "margin"}:
            raise ValueError('window and margin need a baseline. Add one, such as baseline = "equal".')
        return self
