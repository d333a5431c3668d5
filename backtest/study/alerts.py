"""The `[alerts]` table of a study: what a nightly run watches."""

from typing import Self

from pydantic import Field, StrictInt, model_validator

from backtest.study.section import Section


class Alerts(Section):
    """What makes a nightly run exit with 3."""

    stale_after_days: float | None = Field(None, gt=0)
    """Alert when a feed has had no new value for more than this many days. By default, when it has stopped changing."""
    missing_experts: bool | list[str] | None = None
    """Alert when a regular expert, or one of those listed, has no forecast for a target's latest time. By default,
    only when that is unusual for the study."""
    baseline: str | None = None
    """Alert when the pool in use has fallen behind this pool, benchmark or expert."""
    window: StrictInt = Field(20, ge=1)
    """The number of latest scored times over which the pool in use is compared with the baseline."""
    margin: float = Field(0.0, ge=0)
    """How far the pool in use may fall behind the baseline over the window before that is an alert."""
    slips: bool = True
    """Alert when one of the newest forecasts is a slip."""
    far_forecast: bool = True
    """Alert when a pooled forecast is far from the last outcome and from its members, or far outside all outcomes."""
    odd_members: bool = False
    """Alert when the number of members has changed suddenly in the newest round, or one of them has slipped."""
    nothing_to_forecast: bool = False
    """Alert when no forecast awaits its outcome."""
    hold: bool = True
    """Hold a night back when its inputs look damaged."""

    @model_validator(mode="after")
    def _has_baseline(self) -> Self:
        if self.baseline is None and self.model_fields_set & {"window", "margin"}:
            raise ValueError('window and margin need a baseline. Add one, such as baseline = "equal".')
        return self
