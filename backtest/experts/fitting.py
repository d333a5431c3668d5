"""Runs one fit, and names it by everything that it depends on."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

from backtest.core.series import ExpertFit, Series
from backtest.core.times import to_values
from backtest.distributions import Distributions
from backtest.experts import custom
from backtest.experts.protocol import FitError, Past
from backtest.experts.registry import BUILT_IN
from backtest.experts.schedule import ExpertSeries, FitTask, model_of, own_lags
from backtest.study import Study

_NAME_SERIES = ("regressors", "known_in_advance", "variables")


@dataclass(frozen=True)
class Forecaster:
    """An expert in the form that travels to workers."""

    model: str
    settings: Mapping[str, Any]
    own_lags: Mapping[str, int]  # by target
    packed: custom.Packed | None  # a user's own model
    seed: int  # the study's
    identity: str  # changes with anything but the data that would change its forecasts

    def function(self, unit: ExpertSeries) -> Callable[[Past], Any]:
        if self.packed is not None:
            return self.packed.unpack()
        lags = {"lags": self.own_lags[unit.targets[0]]} if self.own_lags else {}
        forecast = BUILT_IN[self.model].forecast
        assert forecast is not None
        return partial(forecast, **{**self.settings, **lags})


def forecasters(study: Study, series: Series) -> dict[str, Forecaster]:
    """The study's experts, by name."""
    made = {}
    for name, section in study.experts.items():
        if section.built_in:
            settings = {key: value for key, value in section.settings.items() if key not in _NAME_SERIES}
            lags = {target: own_lags(section, target) for target in series.targets if "regressor_lags" in settings}
            library = metadata.version("stochtree") if section.model == "bart" else ""
            identity = json.dumps([section.model, model_of(section).version, library, section.settings], sort_keys=True)
            made[name] = Forecaster(section.model, settings, lags, None, study.seed, identity)
        else:
            packed = custom.pack(section, f"{study.name}, experts.{name}")
            made[name] = Forecaster(
                section.model_name, {}, {}, packed, study.seed, packed.fingerprint + (section.version or "")
            )
    return made


def keys(jobs: list[FitTask], experts: Mapping[str, Forecaster], series: Series) -> list[bytes]:
    """A name for each fit, from its settings, its seed and the very values that it sees."""
    heads = {
        unit: _digest(repr((experts[unit.expert].identity, experts[unit.expert].seed, unit)).encode())
        for unit in {job.unit for job in jobs}
    }
    found = [b""] * len(jobs)
    origin, columns = -1, dict[tuple[str, int], bytes]()
    for at in sorted(range(len(jobs)), key=lambda at: jobs[at].origin):
        job = jobs[at]
        if job.origin != origin:
            origin, columns = job.origin, {}
        unit, start, steps = job.unit, _start(job), max(job.horizons, default=0)
        parts = [heads[unit], repr(job.horizons).encode(), series.times[[start, origin, origin + steps]].tobytes()]
        for name in unit.names:
            if (name, start) not in columns:
                columns[name, start] = _digest(series.releases[name].at(origin, origin + 1)[start:].tobytes())
            parts.append(columns[name, start])
        if unit.ahead_names:
            parts.append(series.in_advance(origin, unit.ahead_names, steps)[start:].tobytes())
        found[at] = _digest(b"".join(parts))
    return found


def past_of(job: FitTask, series: Series, seed: int) -> Past:
    """What a fit may see. Its arrays are copies, so nothing in them leads to later data."""
    unit, start, steps = job.unit, _start(job), job.horizons[-1]
    label = repr((seed, unit.expert, unit.targets, int(series.times[job.origin])))
    return Past(
        targets=unit.targets,
        horizons=job.horizons,
        names=unit.names,
        values=series.known(job.origin, unit.names)[start:],
        ahead_names=unit.ahead_names,
        ahead=series.in_advance(job.origin, unit.ahead_names, steps)[start:],
        times=to_values(series.times[start : job.origin + 1 + steps], series.time_kind),
        seed=int.from_bytes(_digest(label.encode())[:4], "little") >> 1,
        min_train=unit.min_train,
    )


def fit_all(jobs: Iterable[FitTask], series: Series, experts: Mapping[str, Forecaster]) -> list[ExpertFit]:
    """Fit each job. A failure is a result like any other."""
    with np.errstate(all="ignore"):
        return [_fit(job, series, experts[job.unit.expert]) for job in jobs]


def _fit(job: FitTask, series: Series, expert: Forecaster) -> ExpertFit:
    past = past_of(job, series, expert.seed)
    function = expert.function(job.unit)
    try:
        made = function(past) if expert.packed is None else custom.call(function, past)
        return ExpertFit(made.reshape(-1), notes=tuple(dict.fromkeys(map(str, past.notes))))
    except FitError as error:
        return ExpertFit(Distributions.empty(0), failure=str(error) or "FitError")
    except (Exception, SystemExit) as error:
        # The cause may lie outside the data, as with a full disk, so the next run tries again.
        return ExpertFit(Distributions.empty(0), failure=custom.describe(error), lasting=False)


def _start(job: FitTask) -> int:
    return max(0, job.origin + 1 - job.unit.window) if job.unit.window else 0


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]
