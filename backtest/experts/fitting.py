"""Runs one fit, and names it by everything that it depends on."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from backtest.core.digests import source_digest
from backtest.core.series import ExpertFit, Series
from backtest.core.times import to_values
from backtest.distributions import Distributions
from backtest.experts import custom
from backtest.experts.protocol import FitError, Past
from backtest.experts.registry import BUILT_IN
from backtest.experts.schedule import ExpertSeries, FitTask, own_lags, sections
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
        lags = {"lags": self.own_lags[unit.targets[0]]} if self.own_lags else {}
        forecast = BUILT_IN[self.model].forecast if self.packed is None else self.packed.unpack()
        assert forecast is not None
        return partial(forecast, **{**self.settings, **lags})


class FitKeys(NamedTuple):
    """The two names that a fit may be kept under."""

    seeded: bytes
    unseeded: bytes  # for a fit that never read its seed, and so serves every seed


class _WatchedPast(Past):
    """Notes whether the model reads its seed: by name, through `rng`, or by copying the whole object."""

    seed_was_read = False

    def __getattribute__(self, name: str) -> Any:
        if name in ("seed", "__dict__", "__reduce_ex__"):
            object.__setattr__(self, "seed_was_read", True)
        return super().__getattribute__(name)


def forecasters(study: Study, series: Series) -> dict[str, Forecaster]:
    """The study's experts, by name."""
    made = {}
    for name, section in sections(study).items():
        settings = {key: value for key, value in section.settings.items() if key not in _NAME_SERIES}
        lags = {target: own_lags(section, target) for target in series.targets if "regressor_lags" in settings}
        if section.built_in:
            library = metadata.version("stochtree") if section.model == "bart" else ""
            identity = json.dumps(
                [section.model, source_digest("experts/*.py", "core/*.py").hex(), library, section.settings],
                sort_keys=True,
            )
            made[name] = Forecaster(section.model, settings, lags, None, study.seed, identity)
        else:
            packed = custom.pack(section, f"{study.name}, experts.{name}")
            identity = packed.fingerprint + (section.version or "") + (repr(section.regressors) if lags else "")
            made[name] = Forecaster(section.model_name, {}, lags, packed, study.seed, identity)
    return made


def keys(jobs: list[FitTask], experts: Mapping[str, Forecaster], series: Series) -> list[FitKeys]:
    """The names of each fit, from its settings, its seed and the very values that it sees."""
    heads = {
        unit: [_head(experts[unit.expert].identity, seed, unit) for seed in (experts[unit.expert].seed, None)]
        for unit in {job.unit for job in jobs}
    }
    found = [FitKeys(b"", b"")] * len(jobs)
    origin = -1
    columns = dict[tuple[str, int], bytes]()
    for at in sorted(range(len(jobs)), key=lambda at: jobs[at].origin):
        job = jobs[at]
        if job.origin != origin:
            origin = job.origin
            columns = {}
        unit = job.unit
        start = _start(job)
        steps = max(job.horizons, default=0)
        parts = [repr(job.horizons).encode(), series.times[[start, origin, origin + steps]].tobytes()]
        for name in unit.names:
            if (name, start) not in columns:
                columns[name, start] = _digest(series.releases[name].at(origin, origin + 1)[start:].tobytes())
            parts.append(columns[name, start])
        if unit.ahead_names:
            parts.append(series.in_advance(origin, unit.ahead_names, steps)[start:].tobytes())
        found[at] = FitKeys(*(_digest(head + b"".join(parts)) for head in heads[unit]))
    return found


def _head(identity: str, seed: int | None, unit: ExpertSeries) -> bytes:
    """Kept fits are named by this text, so a change to it would have every user's experts fitted again."""
    return _digest(
        f"({identity!r}, {seed}, Unit(expert={unit.expert!r}, targets={unit.targets}, names={unit.names}, "
        f"ahead_names={unit.ahead_names}, window={unit.window}, min_train={unit.min_train}, lags={unit.lags}, "
        f"coefficients={unit.coefficients}))".encode()
    )


def _past_of(job: FitTask, series: Series, seed: int) -> _WatchedPast:
    """What a fit may see. Its arrays are copies, so nothing in them leads to later data."""
    unit = job.unit
    start = _start(job)
    steps = job.horizons[-1]
    label = repr((seed, unit.expert, unit.targets, int(series.times[job.origin])))
    return _WatchedPast(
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


def fit_all(jobs: Iterable[FitTask], series: Series, experts: Mapping[str, Forecaster]) -> list[tuple[ExpertFit, bool]]:
    """Each job's fit, and whether it depends on the seed. A failure is a result like any other."""
    fits = []
    with np.errstate(all="ignore"):
        for job in jobs:
            expert = experts[job.unit.expert]
            past = _past_of(job, series, expert.seed)
            fits.append((_fit(expert, job.unit, past), past.seed_was_read))
    return fits


def _fit(expert: Forecaster, unit: ExpertSeries, past: Past) -> ExpertFit:
    function = expert.function(unit)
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
