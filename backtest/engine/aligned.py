"""A study's aligned forecasts, as a plan sees them: an outline, hashes, and a way to have them written."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Protocol

from backtest.core.arrays import Hashes
from backtest.core.batch import Batch
from backtest.core.digests import digest
from backtest.core.times import within
from backtest.engine.reuse import target_hashes
from backtest.store.arrays import arrays_of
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
        return Outline.of(self.batch)

    @cached_property
    def hashes(self) -> Hashes:
        batch = self.batch
        return target_hashes(batch, within(batch.times, batch.time_kind, self.study.evaluation.tune_from, None))

    @cached_property
    def digest(self) -> bytes:
        batch = self.batch
        apart = ("rows", "entries", "revisions", "target_columns", "hashes")  # hashes are of files, however they look
        head = [getattr(batch, field.name) for field in fields(batch) if field.name not in apart]
        arrays = {**batch.target_columns, **arrays_of(batch)}
        return digest(*head, *arrays, *arrays.values())

    def cut(self, chunk: int) -> list[range]:
        return [range(len(self.batch.targets))]

    def write(self, writer: InputWriter, spans: list[Span]) -> Iterable[Written]:
        return [writer.write(self.batch, *spans)]
