"""Counts what was mended or left out over many files, so that each kind is reported once."""

from dataclasses import dataclass, field

from backtest.errors import pluralise, warn


@dataclass
class WarningCounter:
    """By kind of event: how often it happened, and where first."""

    events: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)

    def add(self, count: int, noun: str, what: str, place: str) -> None:
        """Count events that `what` describes, such as `Sorted the crossed quantiles of {}`."""
        if count:
            before, first = self.events.get((noun, what), (0, place))
            self.events[noun, what] = (before + int(count), first)

    def report(self) -> None:
        for (noun, what), (count, place) in self.events.items():
            warn(f"{what.replace('{}', pluralise(count, noun))} (first: {place}).")
        self.events.clear()


DUPLICATES = "Ignored {}: an exact duplicate counts once"
