"""A study that is being drafted, and its file."""

import glob
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomlkit

from backtest.errors import InputError, collected_warnings
from backtest.inputs.defaults import describe_defaults, with_defaults
from backtest.inputs.reading import read
from backtest.inputs.sources import Sources
from backtest.study import Study

if TYPE_CHECKING:
    from backtest.store.cache import Cache

_ORDER = ("forecasts", "outcomes", "covariates", "experts", "spaces", "pools", "evaluation")
_COMMENTS = {
    "wide": "what each expert's column holds: point, probability, log_score or density",
    "per_file": "what a file's name stands for: expert or target",
    "horizon": "how far ahead the forecasts were made",
    "steps": "the columns that hold one horizon each",
    "benchmarks": "ranked, but never pooled",
    "as_of": "when each value was published",
    "variables": "a local pool trusts the experts that did well when these were near today's values",
    "methods": "see the manual for others",
    "in_use": "the pool that `backtest forecast` gives",
    "metric": "what the pools are tuned on and ranked by",
    "baseline": "the row that gains are measured from",
    "scale": "natural, log, or relative to the baseline's loss on each target",
}


@dataclass
class Draft:
    """A study's tables, with what was assumed on the way. Its paths are absolute until it is written."""

    folder: Path  # of the study file
    cache: "Cache"  # for a hub's parsed files
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    question: InputError | None = None  # what the user must settle before the study runs

    def study(self, **tables: Any) -> Study:
        """The study so far, with some more tables."""
        return Study.from_tables(self.tables | tables, "the study", self.folder)

    def read(self, **tables: Any) -> Sources:
        """Its inputs, without the warnings that a run gives. A hub's parsed files are kept for that run."""
        with collected_warnings():
            return read(self.study(**tables), cache=self.cache)

    def add_defaults(self, sources: Sources) -> None:
        """Write down the defaults that any study of these forecasts gets."""
        study = with_defaults(self.study(), sources)
        for key, value in study.defaults.items():
            table, _, name = key.partition(".")
            self.tables.setdefault(table, {})[name] = value
        self.assumptions += describe_defaults(study)

    def text(self) -> str:
        """The study file."""
        document = tomlkit.document()
        for line in (
            "Written by `backtest init --from`. `backtest check study.toml` shows what is read.",
            *self.assumptions,
        ):
            document.add(tomlkit.comment("".join(letter if letter.isprintable() else " " for letter in line)))
        for title in sorted(self.tables, key=_ORDER.index):
            keys = self.tables[title]
            if title in ("experts", "spaces"):
                document[title] = {name: self._table(own) for name, own in keys.items()}
            else:
                document[title] = self._table(keys)
        return tomlkit.dumps(document)

    def _table(self, keys: dict[str, Any]) -> Any:
        table = tomlkit.table()
        for key, value in keys.items():
            if value == {}:
                continue
            value = _relative(value, self.folder.resolve()) if key == "path" else value
            item = tomlkit.inline_table() if isinstance(value, dict) else tomlkit.item(value)
            if isinstance(value, dict):
                item.update(value)
            table[key] = item.comment(_COMMENTS[key]) if key in _COMMENTS else item
        return table


def _relative(value: Any, folder: Path) -> Any:
    """Paths and patterns as seen from the study's folder, if they lie below its parent."""
    if isinstance(value, dict):
        return {name: _relative(item, folder) for name, item in value.items()}
    if isinstance(value, list):
        return [_relative(item, folder) for item in value]
    for base in (folder, Path(glob.escape(str(folder)))):
        if Path(value).is_relative_to(base.parent) and len(base.parents) > 1:
            return Path(os.path.relpath(value, base)).as_posix()
    return value
