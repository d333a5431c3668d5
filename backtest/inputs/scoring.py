"""Scores the experts' distributions against the outcomes: by their densities, or by the probability of a bin."""

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions, Kind, infer_resolution
from backtest.distributions.kinds import DISCRETE
from backtest.distributions.ragged import batches, places, starts_of
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs.defaults import metric_of
from backtest.inputs.labels import changes, split_by
from backtest.inputs.sources import Sources, match_outcomes, series_of
from backtest.inputs.targets import Cases, Targets
from backtest.study import Study

_CELLS_AT_ONCE = 1 << 17
_LISTED = (Kind.QUANTILES, Kind.SAMPLES, Kind.BINS, Kind.MASSES, Kind.CATEGORIES)  # a mean beside these is for mse
EARLIEST = 10  # outcomes other than 0
_SMOOTH = (Kind.NONE, Kind.NORMAL, Kind.STUDENT_T, Kind.LOGNORMAL, Kind.NORMAL_MIXTURE, Kind.POINT)
_NO_DENSITY = (Kind.NONE, Kind.POINT, *DISCRETE)


def log_scores(
    row: Ints, stated: Floats, given: Distributions | None, outcome: Floats, resolution: Floats, floor: float | None
) -> Floats:
    """Each entry's log score: the stated one, or else its distribution's at the outcome of its `row`.

    The forecasts of one row are scored together, since that puts densities and probabilities on one scale.
    """
    scores = stated.copy()
    if given is not None:
        edges = np.searchsorted(row, np.arange(len(outcome) + 1))
        width = int(np.diff(edges).max())
        step = max(1, _CELLS_AT_ONCE // width)
        for first in range(0, len(outcome), step):
            last = min(first + step, len(outcome))
            entries = slice(edges[first], edges[last])
            cells = (row[entries] - first) * width + np.arange(entries.start, entries.stop) - edges[row[entries]]
            rivals = given[entries].scatter((last - first, width), cells)
            computed = rivals.log_score(outcome[first:last], resolution[first:last]).reshape(-1)[cells]
            scores[entries] = np.where(np.isnan(stated[entries]), computed, stated[entries])
    return scores if floor is None else np.maximum(scores, floor)


def with_closed_bins(given: Distributions, closed: Bools, resolution: Floats) -> Distributions:
    """Bins that hold their upper edges, as bins that hold their lower ones. All three have one entry a forecast.

    An outcome that is reported as the edge stands for everything up to half a resolution above it.
    """
    chosen = np.flatnonzero(closed & (given.kind == Kind.BINS))
    if not len(chosen):
        return given
    values, start = given.values.copy(), starts_of(given.size)
    for rows, length in batches(given.size[chosen]):
        at, width = places(start[chosen[rows]], length // 3 * 2), resolution[chosen[rows], None]
        edges = values[at]
        with np.errstate(invalid="ignore"):
            moved = np.where(width > 0, (np.floor(edges / width + 1e-9) + 0.5) * width, np.nextafter(edges, np.inf))
        collapsed = (moved[:, : length // 3] >= moved[:, length // 3 :]).any(axis=1, keepdims=True)
        values[at] = np.where(np.isinf(edges), edges, np.where(collapsed, np.nextafter(edges, np.inf), moved))
    return Distributions(given.kind, given.size, values)


def warn_if_finer(labels: tuple[str, ...], target: Ints, outcome: Floats, resolution: Floats) -> None:
    """Warn of outcomes that are finer than their target's resolution."""
    steps = outcome / resolution[target]
    finer = abs(steps - np.rint(steps)) > 1e-3
    if finer.any():
        names = join_names([labels[index] for index in np.unique(target[finer])], 3)
        warn(
            f"The resolution does not divide {pluralise(int(finer.sum()), 'outcome')} of {names}. "
            "Set resolution under [forecasts] to the step in which they are reported."
        )


def disagreement(row: Ints, n_rows: int, stated: Floats, given: Distributions | None, members: Bools) -> Floats:
    """For each row, the standard deviation of the means of the members present; NaN with fewer than two."""
    means = stated if given is None else np.where(np.isnan(stated) | np.isin(given.kind, _LISTED), given.mean(), stated)
    counts = members & np.isfinite(means)
    row, means = row[counts], means[counts]
    count = np.bincount(row, minlength=n_rows)
    centre = np.bincount(row, means, n_rows) / np.maximum(count, 1)
    squares = np.bincount(row, (means - centre[row]) ** 2, n_rows)
    return np.where(count > 1, np.sqrt(squares / np.maximum(count, 1)), np.nan)


def resolve_bin_widths(
    study: Study, sources: Sources, targets: Targets, cases: Cases, case: Ints, given: Distributions, score: Floats
) -> dict[str, float]:
    """Each target's resolution, NaN for none. `case`, `given` and `score` describe the experts' entries."""

    def having(entries: Bools) -> Bools:
        return np.bincount(cases.target[case[entries]], minlength=len(targets)) > 0

    rough, discrete = having(~np.isin(given.kind, _SMOOTH)), having(np.isin(given.kind, DISCRETE))
    labelled, smooth = having(given.kind == Kind.CATEGORIES), having(~np.isin(given.kind, _NO_DENSITY))
    bare, above = having(~np.isnan(score) & ~given.given), having((score > 1e-9) & ~given.given)
    mixed = labelled & having(given.given & (given.kind != Kind.CATEGORIES))
    stated, settled, inferred, assumed = _stated(study, targets), dict(sources.resolutions), {}, []
    earliest = _earliest(sources, targets, cases) if rough.any() else {}
    for target, label in enumerate(targets.labels):
        if mixed[target]:
            raise InputError(
                f'Some forecasts of "{label}" are for categories and others for numbers, and the two cannot be pooled. '
                "Keep one kind, with output_types or exclude_models."
            )
        if label in settled:
            continue
        width = stated[target]
        if width is None and rough[target] and not labelled[target] and (discrete[target] or not bare[target]):
            width = infer_resolution(earliest[target])
            if width > 0:
                inferred[label] = width
        settled[label] = width if width and not labelled[target] else np.nan
        binned = settled[label] > 0
        if discrete[target] and smooth[target] and not binned and (width == 0 or len(earliest[target])):
            raise InputError(
                f'Some forecasts of "{label}" give probabilities and others densities, and the two cannot be pooled. '
                "Set resolution under [forecasts] to the step of its outcomes, such as 1 for counts."
            )
        if bare[target] and (discrete[target] or (binned and smooth[target])):
            if above[target]:
                raise InputError(
                    f'Some log scores of "{label}" are above 0, so they are of densities, but the others are '
                    "scored by probabilities. Give those experts' distributions, or their log probabilities."
                )
            assumed.append(label)
    if assumed:
        warn(
            f"The log scores given for {join_names(assumed, 4)} are taken to be of probabilities, "
            "like the others there."
        )
    for width in sorted(set(inferred.values())) if inferred and metric_of(study, sources) == "log_score" else ():
        labels = [label for label in inferred if inferred[label] == width]
        warn(
            f"Scoring the probability of the outcome's bin, with the resolution {width:g} inferred from the earliest "
            f"outcomes of {pluralise(len(labels), 'target')} ({join_names(labels, 2)}). "
            "Set resolution to choose another."
        )
    return settled


def _stated(study: Study, targets: Targets) -> list[float | None]:
    stated: list[float | None] = [None] * len(targets)
    for section in (study.outcomes, study.forecasts):
        given = section.resolution if section else None
        own = targets.setting(given) if isinstance(given, dict) else [given] * len(targets)
        stated = [before if width is None else width for before, width in zip(stated, own, strict=True)]
    return stated


def _earliest(sources: Sources, targets: Targets, cases: Cases) -> dict[int, Floats]:
    """The first releases of each target's earliest outcomes, those before any forecast included."""
    names, first, earliest = series_of(sources.outcomes, targets), match_outcomes(sources, targets, cases).first, {}
    for target, rows in split_by(cases.target):
        values = first[rows]
        if sources.outcomes is not None and (name := names[target]) is not None:
            vintages = sources.outcomes.past[name]
            values = vintages.value[changes(vintages.period)]
        values = values[~np.isnan(values)]
        earliest[target] = values[values != 0][:EARLIEST] if values.any() else values
    return earliest
