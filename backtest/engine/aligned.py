"""A study's aligned forecasts, as a plan sees them: an outline, hashes, and a way to have them written."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Protocol

from backtest.core.arrays import Hashes
from backtest.core.batch import Batch, Columns
from backtest.core.digests import digest
from backtest.core.times import within
from backtest.distributions import Distributions
from backtest.engine.axis import require_usable
from backtest.engine.reuse import target_hashes
from backtest.store.outline import Outline
from backtest.store.writer import InputWriter, Span, Written
from backtest.study import Study


class Aligned(Protocol):
    """Forecasts that are either held here, or read by workers in partitions."""

    @property
    def outline(self) -> Outline:
        """Their labels and counts."""

    @property
    def hashes(self) -> Hashes:
        """Their `target_hashes`."""

    @property
    def digest(self) -> bytes:
        """A hash of all that a store keeps of them."""

    def cut(self, chunk: int) -> list[range]:
        """The targets in spans that are written at once, each a multiple of `chunk`."""

    def write(self, writer: InputWriter, spans: list[Span]) -> Iterable[Written]:
        """Have each span written."""


@dataclass(frozen=True)
class Held:
    """Forecasts in this process's memory."""

    study: Study
    batch: Batch

    @cached_property
    def outline(self) -> Outline:
        require_usable(self.study, self.batch)
        return Outline.of(self.batch)

    @cached_property
    def hashes(self) -> Hashes:
        batch = self.batch
        return target_hashes(batch, within(batch.times, batch.time_kind, self.study.evaluation.tune_from, None))

    @cached_property
    def digest(self) -> bytes:
        return digest(*_contents(self.batch))

    def cut(self, chunk: int) -> list[range]:
        return [range(len(self.batch.targets))]

    def write(self, writer: InputWriter, spans: list[Span]) -> Iterable[Written]:
        return [writer.write(self.batch, *spans)]


def _contents(table: Batch | Columns) -> Iterator[object]:
    for field in fields(table):
        value = getattr(table, field.name)
        if isinstance(value, Columns):
            yield from _contents(value)
        elif isinstance(value, Distributions):
            yield from (value.kind, value.size, value.values)
        elif field.name == "target_columns":
            yield from (part for column in value.items() for part in column)
        elif field.name != "hashes":
            yield value
