"""Forecasts that no one process holds. Workers align them by ranges of series, and the client keeps their outline."""

import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from backtest import inputs
from backtest.core.arrays import Floats, Hashes, Ints
from backtest.core.batch import Batch
from backtest.core.code_hash import by_value
from backtest.core.digests import digest
from backtest.engine.aligned import Held
from backtest.engine.executor import Executor
from backtest.engine.ranges import Bounds, Ranges, key_of
from backtest.engine.reuse import code_hash
from backtest.errors import InputError, collected_warnings, join_names, warn
from backtest.inputs.defaults import series_sizes
from backtest.metrics import Metric, metric_names, register_metric
from backtest.store.arrays import SUFFIX, arrays_of, packed, read_arrays, tables_of
from backtest.store.outline import Outline
from backtest.store.paths import StorePath
from backtest.store.schema import spans
from backtest.store.writer import InputWriter, Span, Written
from backtest.study import Study
from backtest.study.axis import require_usable
from backtest.study.pools import Pools

_PARTICULARS = re.compile(r'\(.*?\)|".*?"|\d[\d,.]*|s\b|: ".*')  # what differs between two warnings of one fact


@dataclass(frozen=True)
class Sample(inputs.Sources):
    """The sources of a few series, which stand for a study that is sorted into ranges."""

    ranges: Ranges = field(kw_only=True)
    executor: Executor = field(kw_only=True)

    @classmethod
    def read(cls, study: Study, ranges: Ranges, executor: Executor) -> "Sample":
        """Its warnings are left to the ranges, which all hold it."""
        with collected_warnings():
            sources = inputs.read(ranges.study_of(study))
        sources = replace(sources, notes=(*ranges.notes, *sources.assumptions))
        own = {each.name: getattr(sources, each.name) for each in fields(sources)}
        return cls(**own, ranges=ranges, executor=executor)


class _Job(NamedTuple):
    study: Study
    metric: Metric
    ranges: Ranges
    folder: StorePath


class _Part(NamedTuple):
    """What the client learns of a range."""

    file: StorePath
    outline: Outline
    hashes: Hashes
    digest: bytes
    sizes: Floats  # of its smallest and its largest series
    settled: dict[str, Any]
    warnings: list[str]


def _align(numbered: tuple[int, Bounds], job: _Job) -> _Part | None:
    """Align a range beside the sample, and keep its own targets in a file."""
    number, (first, stop) = numbered
    if job.metric.name not in metric_names():
        register_metric(job.metric)
    with collected_warnings() as said:
        study = job.ranges.study_of(job.study, (first, stop))
        sources = inputs.read(study)
        batch = inputs.align(study, sources)
    keys = np.array(list(map(key_of, sources.targets.select(job.ranges.names))), object)
    own = np.flatnonzero((keys >= first) & (stop is None or keys < stop))
    if not len(own):
        return None
    held = Held(study, batch.take(own))
    file = job.folder / f"{number}{SUFFIX}"
    file.write(packed(arrays_of(held.batch)))
    sizes = np.sort(series_sizes(study, sources))
    extremes = np.r_[sizes[:1], sizes[-1:]]
    return _Part(file, held.outline, held.hashes, held.digest, extremes, _settled(sources, batch), said)


def _settled(sources: inputs.Sources, batch: Batch) -> dict[str, object]:
    """What must be the same in all ranges, under the words by which a message names it."""
    return {
        "calendars": f"{sources.calendar.kind} every {sources.calendar.period}",
        "target columns": tuple(batch.target_columns),
        "experts": batch.experts,
        "categories": batch.categories,
        "pooling variables": batch.variables,
        "categories of covariates": tuple((name, *labels) for name, labels in batch.conditions.items()),
    }


class _Writing(NamedTuple):
    span: Span
    parts: list[tuple[Batch, StorePath, Ints]]  # each range's head and file, and which of its targets are in the span


def _write(writing: _Writing, writer: InputWriter) -> Written:
    parts = [replace(head, **tables_of(read_arrays(file))).take(own) for head, file, own in writing.parts]
    return writer.write(Batch.concatenate(parts), writing.span)


@dataclass(frozen=True)
class Partitioned:
    """Aligned ranges, each in a file."""

    parts: list[_Part]
    input_hashes: dict[str, str]
    executor: Executor

    @classmethod
    def align(cls, study: Study, sample: Sample) -> "Partitioned":
        """Have the workers read and align all ranges."""
        ranges = sample.ranges
        executor = sample.executor
        study = inputs.with_defaults(study, sample)
        with collected_warnings():
            batch = inputs.align(study, sample)
        require_usable(study, batch)
        metric = study.evaluation.objective().metric
        with by_value(code_hash(metric, study.folder).modules):
            bare = ranges.without_tables(study).model_copy(update={"pools": Pools()})
            job = executor.share(_Job(bare, metric, ranges, ranges.folder / secrets.token_hex(8)))
        found = executor.in_order(_align, enumerate(ranges.bounds), "Reading series", [job])
        parts = [part for part in found if part is not None]
        _require_agreement(study, _settled(sample, batch), parts)
        _warn_once([*ranges.warnings, *(text for part in parts for text in part.warnings)])
        return cls(parts, ranges.hashes, executor)

    @property
    def sizes(self) -> Floats:
        """Those of the smallest and the largest series of each range."""
        return np.concatenate([part.sizes for part in self.parts])

    @cached_property
    def outline(self) -> Outline:
        whole = Outline.concatenate([part.outline for part in self.parts])
        return replace(whole, head=replace(whole.head, hashes=self.input_hashes))

    @cached_property
    def hashes(self) -> Hashes:
        return np.concatenate([part.hashes for part in self.parts])

    @cached_property
    def digest(self) -> bytes:
        return digest(*(part.digest for part in self.parts))

    def cut(self, chunk: int) -> list[range]:
        return spans(len(self.hashes), chunk * max(1, round(len(self.hashes) / len(self.parts) / chunk)))

    def write(self, writer: InputWriter, spans: list[Span]) -> Iterable[Written]:
        return self.executor.in_order(
            _write, map(self._writing, spans), "Writing inputs", [self.executor.share(writer)]
        )

    def _writing(self, span: Span) -> _Writing:
        parts = []
        first = 0
        for part in self.parts:
            own = np.arange(max(span.targets.start - first, 0), min(span.targets.stop - first, len(part.hashes)))
            parts += [(part.outline.head, part.file, own)] if len(own) else []
            first += len(part.hashes)
        return _Writing(span, parts)


def _require_agreement(study: Study, expected: dict[str, Any], parts: list[_Part]) -> None:
    for part in parts:
        for what, found in part.settled.items():
            if found != expected[what]:
                both = [each if isinstance(each, str) else join_names(each, 12) for each in (found, expected[what])]
                raise InputError(
                    f'{study.name} is read in ranges of series, which must have the same {what}. The range from "'
                    f'{part.outline.head.targets[0]}" has {both[0]}, but a sample of all has {both[1]}. State period '
                    "under [forecasts], list an odd column under ignore, or give such series a study of their own."
                )


def _warn_once(texts: list[str]) -> None:
    """One warning of each kind."""
    kinds: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        kinds.setdefault(_PARTICULARS.sub("", text), []).append(text)
    for first, *others in kinds.values():
        warn(f"{first} That is in one range of series, and {len(others):,} more have the like." if others else first)
