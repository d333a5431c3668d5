"""All that a study settled about its tables, so that later ones are read in the same way."""

import glob
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from backtest.errors import InputError
from backtest.study import Study
from backtest.study.document import explain
from backtest.study.reporting import Evaluation
from backtest.study.sources import NewForecasts

_TIMING_KEYS = ("release_lag", "max_age", "score_against", "resolution")  # these need no table of outcomes


@dataclass(frozen=True)
class Schema:
    """Plain data, which a saved pool keeps as JSON."""

    settings: Mapping[str, Any]  # the tables of the study file, with the defaults in them
    defaults: tuple[str, ...] = ()  # the keys among them that the study left open, such as `forecasts.date_order`

    def keys(self, title: str) -> Mapping[str, Any]:
        """One section's."""
        return self.settings.get(title) or {}

    def has_table(self, title: str) -> bool:
        """Whether the study has a table of outcomes, or of covariates."""
        return bool(self.keys(title).get("path"))

    @property
    def evaluation(self) -> Evaluation:
        """The study's own, without the regimes, which need its covariates."""
        return Evaluation(**{key: own for key, own in self.settings["evaluation"].items() if key != "regimes"})

    @property
    def files_name_experts(self) -> bool:
        """Whether a file without a column of experts is one expert's, and not a wide table."""
        path = self.keys("forecasts").get("path")
        return not isinstance(path, str) or glob.has_magic(path) or bool(self.settings.get("experts"))

    def likely_decimal(self, title: str) -> str | None:
        """The decimal mark of a section's files, for a later one that does not show its own."""
        mark: str | None = self.keys(title).get("decimal")
        return mark

    def study(self, forecasts: Any = None, outcomes: Any = None, covariates: Any = None) -> Study:
        """The study with these tables in place of its own, and without its built-in experts, spaces and pools."""
        sections: dict[str, Any] = {"evaluation": self.evaluation, "spaces": {}}
        sections["outcomes"] = {
            key: own for key, own in self._for_new_tables("outcomes").items() if key in _TIMING_KEYS
        }
        for title, table in {"outcomes": outcomes, "covariates": covariates}.items():
            if table is not None:
                sections[title] = self._for_new_tables(title) | {"path": table}
        # A study must name forecasts, but an update may bring only outcomes.
        study = Study.from_tables({"forecasts": ".", **sections}, "the pool", Path.cwd())
        return study.model_copy(update={"forecasts": self.section(forecasts)})

    def _for_new_tables(self, title: str) -> dict[str, Any]:
        keys = dict(self.keys(title))
        if f"{title}.decimal" in self.defaults:
            del keys["decimal"]
        return keys

    def section(self, given: Any = None) -> NewForecasts:
        """[forecasts], with these in place of its own. Tables of model output keep a hub's keys."""
        keys: dict[str, Any] = {"benchmarks": []} | self._for_new_tables("forecasts")
        horizons = self.keys("outcomes").get("horizons", [1])
        if self.settings.get("experts") and len(horizons) == 1 and not keys.get("hub"):
            keys.setdefault("horizon", horizons[0])  # as far ahead as the built-in experts forecast
        try:
            if not keys.get("hub"):
                return NewForecasts(**keys | {"path": given})
            if isinstance(given, str | Path) and (Path(given).expanduser() / "hub-config").is_dir():
                return NewForecasts(**keys | {"hub": given})
            return NewForecasts(**keys).model_copy(update={"hub": None, "path": NewForecasts(path=given, floor=0).path})
        except ValidationError as error:
            raise InputError(explain(error, keys, "forecasts")) from None
