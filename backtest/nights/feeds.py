"""What a snapshot records of its inputs, for later nights to compare theirs with."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path

from pydantic import BaseModel

from backtest.core.batch import Batch
from backtest.core.times import NO_TIME, format_times
from backtest.errors import InputError, join_names
from backtest.inputs import Sources
from backtest.inputs.readers.files import list_sources, shown
from backtest.study import Study

FORECASTS = "forecasts"
OUTCOMES = "outcomes"
_INPUT_TABLES = ("forecasts", "outcomes", "covariates", "experts", "spaces")
_TEXT = (".csv", ".tsv", ".txt")
_TAIL_BYTES = 1 << 16


class Feeds(BaseModel):
    """The attribute `feeds` of a snapshot's store. A copy is in `changes.json`, in case the store is damaged."""

    study: str  # its settings, as JSON
    last_lines: dict[str, str] = {}  # of text tables, with the line break if there is one
    newest: dict[str, tuple[int, str]] = {}  # the end and the name of each series' newest period
    counts: dict[str, int] = {}  # of forecasts and of outcomes
    last_times: dict[str, int] = {}  # of the same
    advanced: list[str] = []  # those of `newest` and `last_times` that are later than in the snapshot before

    @classmethod
    def of(cls, study: Study, files: "InputFiles", sources: Sources, batch: Batch, before: "Feeds | None") -> "Feeds":
        """The record of tonight's inputs. On a first night, only the forecasts count as having advanced."""
        known = batch.times[~batch.pending]
        feeds = cls(
            study=study.to_json(),
            last_lines=dict(files.last_lines),
            newest=dict(_newest_periods(sources)),
            counts={FORECASTS: len(batch.entries), OUTCOMES: len(known)},
            last_times={FORECASTS: int(batch.times.max()), OUTCOMES: int(known.max(initial=batch.times.min() - 1))},
            advanced=[FORECASTS],
        )
        if before is not None:
            then = before._ends()
            feeds.advanced = [name for name, end in feeds._ends().items() if name not in then or end > then[name]]
        return feeds

    def _ends(self) -> dict[str, int]:
        return self.last_times | {name: end for name, (end, _) in self.newest.items()}

    def reads_like(self, study: Study) -> bool:
        """Whether a study has the same settings for its inputs. Other pools, periods or alerts make no difference."""
        then = json.loads(self.study)
        now = json.loads(study.to_json())
        if "horizon" not in then.get("forecasts", {}):  # stating it changes no forecast
            now.get("forecasts", {}).pop("horizon", None)
        # The mean or the median of a forecast is read as its point, whichever the metric is about.
        means = [tables.get("evaluation", {}).get("metric") in ("mse", "rmsse") for tables in (then, now)]
        return means[0] == means[1] and all(then.get(name) == now.get(name) for name in _INPUT_TABLES)


def series_name(name: str, table: str) -> str:
    """What messages and `Feeds.newest` call a series."""
    return f'"{name}" in {table}'


def _newest_periods(sources: Sources) -> Iterator[tuple[str, tuple[int, str]]]:
    for table in filter(None, (sources.outcomes, *sources.covariates)):
        has_values = table.newest_ends != NO_TIME
        ends = table.newest_ends[has_values]
        labels = format_times(table.calendar.ticks(ends), table.calendar.kind)
        for name, end, label in zip(compress(table.past, has_values), ends.tolist(), labels, strict=True):
            yield series_name(name, table.name), (end, label)


@dataclass(frozen=True)
class InputFiles:
    """A study's files as they stood just before they were read."""

    study: Study
    stamps: dict[str, tuple[int, int]] = field(default_factory=dict)  # size and time of writing
    last_lines: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study) -> "InputFiles":
        """Note the size, the time of writing and the last line of each file."""
        files = cls(study)
        for name, path in _paths(study).items():
            status = path.stat()
            files.stamps[name] = status.st_size, status.st_mtime_ns
            if name.lower().endswith(_TEXT) and "model-output" not in path.parts:
                files.last_lines[name] = _last_line(path)
        return files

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
        if getattr(section, "hub", None) is not None:
            for part in ("model-output", "target-data", "hub-config"):
                paths += (section.hub / part).rglob("*")
    return {shown(path, study.folder): path for path in paths if isinstance(path, Path) and path.is_file()}


def _last_line(path: Path) -> str:
    """A file's last line. It is only compared, so each byte is taken as one character."""
    with path.open("rb") as file:
        file.seek(max(0, os.fstat(file.fileno()).st_size - _TAIL_BYTES))
        lines = file.read().replace(b"\0", b"").splitlines(keepends=True)
    return lines[-1].decode("latin-1").replace("\r\n", "\n").replace("\r", "\n") if lines else ""
