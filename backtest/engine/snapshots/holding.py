"""Tells when a night's inputs look damaged, so that it is held back and the last good snapshot stays."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.core.batch import Batch
from backtest.core.times import NO_TIME, format_times
from backtest.errors import InputError, join_names
from backtest.inputs import Sources
from backtest.inputs.readers.files import list_sources, shown
from backtest.store.results import Results
from backtest.study import Study

LARGE_SHARE = 0.25  # of the past
MIN_VALUES = 8  # fewer than this are never a large share, since a young study's few outcomes are often revised
REVISED = 1e-3  # a smaller relative change may come from saving with fewer digits
_TEXT = (".csv", ".tsv", ".txt")
_TAIL_BYTES = 1 << 16


@dataclass(frozen=True)
class InputFiles:
    """A study's files as they stood just before they were read."""

    study: Study
    stamps: Mapping[str, tuple[int, int]]  # size and time of writing
    last_lines: Mapping[str, str]  # of text tables, with the line break if there is one

    @classmethod
    def of(cls, study: Study) -> "InputFiles":
        """Look at the files."""
        paths = _paths(study)
        stamps = {name: (status.st_size, status.st_mtime_ns) for name in paths if (status := paths[name].stat())}
        tables = (name for name in paths if name.lower().endswith(_TEXT) and "model-output" not in paths[name].parts)
        return cls(study, stamps, {name: _last_line(paths[name]) for name in tables})

    def changed(self) -> list[str]:
        """A sentence on the files that have changed since."""
        try:
            now = InputFiles.of(self.study).stamps
        except (InputError, OSError):
            return ["A file was removed while the inputs were being read."]
        names = sorted(name for name in {*now, *self.stamps} if now.get(name) != self.stamps.get(name))
        return [f"{join_names(names, 3)} changed while the inputs were being read."] if names else []

    def cut_short(self, before: Mapping[str, str]) -> Iterator[str]:
        """A sentence for each table that ends in the middle of a row, as far as its earlier ending can tell."""
        for name, line in self.last_lines.items():
            old = before.get(name, line)
            if not line.endswith("\n") and line != old.rstrip("\r\n") and (old.endswith("\n") or old.startswith(line)):
                yield f'The last row of {name} is cut short: it ends in "{line[-30:]}", with no line break.'


def _paths(study: Study) -> dict[str, Path]:
    paths: list[Path] = []
    for title in ("forecasts", "outcomes", "covariates"):
        section = getattr(study, title)
        if getattr(section, "path", None) is not None:
            paths += [source.data for source in list_sources(section.path, study.folder, title)]
        if (hub := getattr(section, "hub", None)) is not None:
            paths += [
                path for part in ("model-output", "target-data", "hub-config") for path in (hub / part).rglob("*")
            ]
    return {shown(path, study.folder): path for path in paths if isinstance(path, Path) and path.is_file()}


def _last_line(path: Path) -> str:
    """Read as bytes, one character each, since only its ending and its beginning are compared."""
    with path.open("rb") as file:
        file.seek(max(0, os.fstat(file.fileno()).st_size - _TAIL_BYTES))
        lines = file.read().replace(b"\0", b"").splitlines(keepends=True)
    return lines[-1].decode("latin-1").replace("\r\n", "\n").replace("\r", "\n") if lines else ""


def newest_periods(sources: Sources) -> dict[str, tuple[int, str]]:
    """For each series of [outcomes] and [covariates], the end of its newest period and that period's name."""
    found = {}
    for table in filter(None, (sources.outcomes, *sources.covariates)):
        for name, releases in table.past.items():
            if len(releases.period):
                end = table.grid[[releases.period.max()]]
                label = format_times(table.calendar.ticks(end), table.calendar.kind)[0]
                found[f'"{name}" in {table.name}'] = int(end[0]), label
    return found


def record(files: InputFiles, sources: Sources) -> dict[str, Any]:
    """The attribute `feeds` of a snapshot's store: what the next night compares its own inputs with."""
    return {"last_lines": dict(files.last_lines), "newest": newest_periods(sources)}


def is_same_study(study: Study, before: Results) -> bool:
    """Whether a snapshot was made from the same settings, alerts aside."""
    now, then = (json.loads(text) | {"alerts": None} for text in (study.to_json(), before.attrs["study"]))
    return bool(now == then)


def gone_backward(study: Study, sources: Sources, batch: Batch, before: Results) -> Iterator[str]:
    """A sentence for each way in which the inputs hold less of the past than a snapshot did."""
    newest, earlier = newest_periods(sources), []
    for name, (end, label) in before.attrs.get("feeds", {}).get("newest", {}).items():
        if name in newest and newest[name][0] < end:
            earlier.append(f"{name} ({newest[name][1]}, was {label})")
    past, lost = Counter[str](), Counter[str]()
    targets, start = {name: index for index, name in enumerate(batch.targets)}, batch.times.min()
    for index, name in enumerate(before.labels("target")):
        old = before.target(index)
        if name in targets:
            new = batch.target(targets[name])
            earlier += _earlier_times(old, new)
            for what, had, differs in _compared(study, old, new):
                past[what] += int(had.sum())
                lost[what] += int((had & differs).sum())
        elif old.times[-1] >= start:  # otherwise it went with the oldest rows
            earlier.append(f'"{name}" (gone)')
    if earlier:
        yield f"The newest time is earlier than before for {join_names(earlier, 4)}."
    for what, count in lost.items():
        if count >= max(MIN_VALUES, LARGE_SHARE * past[what]):
            yield f"{count:,} of the {past[what]:,} past {what} have vanished or been revised."


def _earlier_times(old: Batch, new: Batch) -> list[str]:
    def newest(batch: Batch) -> dict[str, int]:
        known = ~batch.pending[batch.entries.row]
        times = np.full(len(batch.experts), NO_TIME)
        np.maximum.at(times, batch.entries.expert[known], batch.times[batch.entries.row[known]])
        experts = {f'"{name}" on "{batch.name}"': int(time) for name, time in zip(batch.experts, times, strict=True)}
        outcomes = {f'the outcomes of "{batch.name}"': int(times.max())}
        return {f'"{batch.name}"': int(batch.times[-1]), **outcomes, **experts}

    then, now = newest(old), newest(new)
    earlier = [name for name, time in then.items() if NO_TIME < now.get(name, NO_TIME) < time]
    times = {name: format_times([now[name], then[name]], new.time_kind) for name in earlier[:1]}
    return [f"{name} ({later}, was {former})" for name, (later, former) in times.items()]


def _compared(study: Study, old: Batch, new: Batch) -> Iterator[tuple[str, Bools, Bools]]:
    """For each kind of value: where the old target had one, from the new one's first time on, and where it differs."""
    kept = old.times >= new.times[0]
    row = np.minimum(np.searchsorted(new.times, old.times[kept]), len(new.times) - 1)
    still = new.times[row] == old.times[kept]

    def differ(then: Floats, now: Floats) -> Bools:
        return np.asarray(~(still & np.isclose(then[kept].T, now[row].T, rtol=REVISED, atol=0, equal_nan=True)).T)

    yield "outcomes", ~np.isnan(old.outcome[kept]), differ(old.outcome, new.outcome)
    # Forecasts that are fitted here all change when the oldest rows go.
    read = [index for index in old.listed.tolist() if old.experts[index] not in study.experts]
    columns = [new.experts.index(old.experts[k]) if old.experts[k] in new.experts else -1 for k in read]
    then, now = _centres(old)[:, read], np.pad(_centres(new), ((0, 0), (0, 1)), constant_values=np.nan)[:, columns]
    yield "forecasts", ~np.isnan(then[kept]), differ(then, now)
    for name in set(old.variables) & set(new.variables) - {"time", "disagreement"}:
        then, now = old.z[:, old.variables.index(name)], new.z[:, new.variables.index(name)]
        yield f'values of "{name}"', ~np.isnan(then[kept]) & ~np.isnan(now[row]) & still, differ(then, now)


def _centres(batch: Batch) -> Floats:
    """(R, K) a number that stands for each forecast: the sum of its numbers, or else its log score."""
    entries = batch.entries
    numbers = entries.log_score
    if (given := entries.distributions) is not None:
        sums = np.bincount(
            np.repeat(np.arange(len(given)), given.size), np.nan_to_num(given.values, posinf=0, neginf=0), len(given)
        )
        numbers = np.where(given.given, sums, numbers)
    return batch.spread(numbers, np.arange(len(batch.experts)))
