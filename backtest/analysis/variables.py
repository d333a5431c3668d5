"""Says what a local pool's space adds to its gain, which of its variables matter, and what the pool earns from each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from backtest.analysis import skill
from backtest.analysis.reruns import reruns_of
from backtest.analysis.significance import SAME
from backtest.analysis.totals import Totals
from backtest.analysis.wording import amount, luck, p_text
from backtest.core.progress import progress
from backtest.core.spaces import Space
from backtest.errors import BacktestError, InputError, join_names, pluralise, suggest
from backtest.pools.problem import FITTED, FITTED_NAME
from backtest.store.schema import space_from_json

MAX_VALUES = 10_000_000  # forecasts × experts × variables, past which skill is measured on a sample of the targets
_PARTS = 8  # of a variable's range, in a figure of weights
_MIN_IN_PART = 10

_GAINS = ["gain", "gain_low", "gain_high"]
_EFFECTS = [*skill.ALONE, "expert", "better_where", *skill.BEYOND, "others", "finding"]
COLUMNS = ["name", "variable", *_EFFECTS, *_GAINS, "lookahead"]


def locality_sentence(totals: Totals, row: int, seconds: float) -> str:
    """Splits a local pool's gain into that of the same pool with no space, and what the space adds."""
    selection = totals.selection
    name = selection.names[row]
    try:
        reruns = reruns_of(totals, row, seconds)
        own = reruns.own_scores()
        without = reruns.scores_without_space()
    except BacktestError as error:
        return f"The gain of {name} is not split into that with and without its space. {error}"
    test = reruns.test(own[None], without[None])
    baseline = reruns.by_time(reruns.baseline)
    with np.errstate(invalid="ignore"):
        gain, rest, added = (float(each.sum()) for each in (own - baseline, without - baseline, own - without))
    opening = f"With no space, {reruns.pool.name if reruns.pool.space else 'the same pool'}"
    if not np.isclose(gain, totals.total["gain"][row], rtol=1e-6, equal_nan=True):
        where = f"on {reruns.sample}" if reruns.sample else "with this version of the method"
        opening = f"Run again {where}, {name} {_gains(gain)}. With no space it"
    if test.note[0] == SAME:
        return f"{opening} scores the same, so the space adds nothing."
    if not np.isfinite(rest):
        return f"{opening} cannot be compared: {test.note[0] or 'the gain is not finite'}."
    said = f"{opening} {_gains(rest)}, so the space {'adds' if added > 0 else 'costs'} {amount(abs(added))}"
    if test.note[0]:
        return f"{said}, but {test.note[0]}."
    tried = max(int((selection.rows["space"] != "").sum()), 1)
    adjusted = min(test.p_value[0] * tried, 1.0)
    allowing = f", allowing for the {tried:,} local pools tried" if tried > 1 else ""
    return f"{said}, which {luck(adjusted)} ({p_text(adjusted)}{allowing})."


def _gains(gain: float) -> str:
    return f"gains {amount(gain)}" if gain >= 0 else f"loses {amount(-gain)}"


def variable_table(totals: Totals, names: Sequence[str], seconds: float) -> pd.DataFrame:
    """A row for each variable of some local pools, which are named without their spaces. No seconds, no `gain`."""
    selection = totals.selection
    effects = cache(partial(_effects, totals))
    tables = []
    notes = []
    for name in names:
        row, spaces = _candidates(totals, name)
        members = np.flatnonzero(selection.members_of(selection.pools[row]))
        table = effects(tuple(members), tuple(spaces.values())).assign(name=name)
        notes += table.attrs["notes"]
        if seconds:
            try:
                gains, sample = _gains_alone(totals, row, spaces, seconds / len(names))
                table = table.join(gains, on="variable")
                notes += [f"The gains of {name} cover {sample}. Allow more with --seconds."] * bool(sample)
            except BacktestError as error:
                notes.append(f"{name} is not run again with each variable. {error}")
        tables.append(table.reindex(columns=COLUMNS))
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)
    table.attrs = {"metric": selection.metric, "notes": list(dict.fromkeys(notes))}
    return table


def _candidates(totals: Totals, name: str) -> tuple[int, dict[str, Space]]:
    """The row of a pool's smallest space, and each of its variables as a space of its own.

    That has the settings of the first space to hold the variable. One without look-ahead goes first.
    """
    rows = totals.selection.rows
    labels = rows["space"][(rows["name"] == name) & (rows["space"] != "")]
    if labels.empty:
        hint = suggest(name, rows["name"][rows["space"] != ""].unique())
        raise InputError(f'There is no local pool "{name}", so it has no variables. {hint}')
    spaces = [space_from_json(totals.selection.results.attrs["spaces"][label]) for label in labels]
    alone: dict[str, Space] = {}
    for space in sorted(spaces, key=lambda space: space.lookahead):
        for place, variable in enumerate(space.variables):
            weights = space.weights and space.weights[place : place + 1]
            alone.setdefault(variable, replace(space, variables=(variable,), weights=weights))
    return int(labels.index[np.argmin([len(space.variables) for space in spaces])]), alone


def _effects(totals: Totals, members: Sequence[int], spaces: Sequence[Space]) -> pd.DataFrame:
    """How the skill of some of the store's experts depends on the one variable of each space."""
    selection = totals.selection
    results = selection.results
    experts = np.array(members)
    variables = [space.variables[0] for space in spaces]
    columns = [results.index("variable")[variable] for variable in variables]
    scored = selection.targets[totals.by_target["n"][:, selection.equal] > 0]
    n_values = totals.total["n"].max() * len(experts) * len(columns)
    count = int(np.clip(len(scored) * MAX_VALUES // n_values, 1, len(scored)))
    parts = []
    for block in replace(selection, targets=scored[np.arange(count) * len(scored) // count]).blocks():
        scores = block.scores[len(selection.pools) + experts].T
        arrays = scores, block.read_targets("z")[:, columns], block.window.targets[block.target], block.time
        parts.append([values[block.counts] for values in arrays])
    scores, z, target, time = map(np.concatenate, zip(*parts, strict=True))
    frames = pd.DataFrame(scores, columns=results.coordinate("expert")[experts]), pd.DataFrame(z, columns=variables)
    record = skill.Record(*frames, target, time, totals.overall.horizon)
    table = skill.effects_on_skill(record, np.array([space.lookahead for space in spaces]))
    sampled = f"The effects cover an even sample of {count:,} of the {len(scored):,} targets."
    table.attrs["notes"] = [sampled] * (count < len(scored))
    return table


def _gains_alone(totals: Totals, row: int, spaces: dict[str, Space], seconds: float) -> tuple[pd.DataFrame, str]:
    """What a pool gains with each variable alone over having no space, and on which sample of the targets."""
    reruns = reruns_of(totals, row, seconds, runs=len(spaces) + 1, n_variables=1)
    without = reruns.scores_without_space()
    scores = []
    with progress(f"Running {reruns.pool.name} with each variable", len(spaces)) as advance:
        for space in spaces.values():
            scores.append(reruns.scores(replace(reruns.pool, space=space)))
            advance(1)
    tests = reruns.test(np.array(scores), without)
    return pd.DataFrame(np.transpose(tests[:3]), list(spaces), _GAINS), reruns.sample


def variable_sentence(table: pd.DataFrame) -> str:
    """What one pool's table says. A variable that looks ahead is no finding."""
    rows = table[~table["lookahead"].astype(bool) & (table["finding"] != skill.UNTESTED)]
    if rows.empty:
        return ""
    tried = pluralise(len(rows), "variable")
    first = rows.sort_values("p_value", kind="stable").iloc[0]
    if (rows["finding"] == skill.NOTHING).all():
        return (
            f"Of the {tried} tested, none has an effect on the experts' skill that can be told from luck. "
            f"The nearest is {first['variable']} ({p_text(first['p_adjusted'])} after adjustment)."
        )
    first = rows.iloc[0]
    sentences = [
        f"Of the {tried} tested, {first['variable']} has the clearest effect on skill: {first['expert']} does better "
        f"at {first['better_where']} values of it ({p_text(first['p_adjusted'])} after adjustment)."
    ]
    for finding, words in {
        skill.MATTERS: "These matter beyond the others",
        skill.PROXY: "These matter on their own but not beyond the others, as proxies would",
        skill.TIED: "These matter, but are too alike to tell which is a proxy of which",
        skill.TOGETHER: "These matter only beside the others",
    }.items():
        found = rows["variable"][rows["finding"] == finding].tolist()
        if found and (found, finding) != ([first["variable"]], skill.MATTERS):
            sentences.append(f"{words}: {join_names(found, 5)}.")
    return " ".join(sentences)


def weights_along(totals: Totals, name: str, variable: str, seconds: float) -> pd.DataFrame:
    """A pool's weights with one variable as its space: their mean and middle 80% in each part of its range.

    `attrs["standardised"]` says whether the values are in standard deviations of each target's past.
    """
    row, spaces = _candidates(totals, name)
    if variable not in spaces:
        raise InputError(f'{name} has no variable "{variable}". {suggest(variable, spaces)}')
    reruns = reruns_of(totals, row, seconds, n_variables=1)
    batch = reruns.group.batch
    choice = reruns.choose(replace(reruns.pool, space=spaces[variable]))
    names = [batch.experts[member] for member in batch.members]
    weights = pd.DataFrame(choice.weights, columns=names).where(batch.presence(batch.members))
    if FITTED in choice.details:
        weights[FITTED_NAME] = choice.details[FITTED][:, 0]
    weights = weights[reruns.counts]
    given = pd.Series(batch.vectors(spaces[variable])[:, 0])[reruns.counts]
    values = skill.comparable(given, batch.rows.target[reruns.counts], batch.times[reruns.counts])
    if not values.count():
        raise InputError(f"No forecast in this period has a value of {variable}.")
    count = np.clip(values.count() // _MIN_IN_PART, 2, _PARTS)
    parts = np.ceil(values.rank(pct=True) * count) if values.nunique() > _PARTS else values
    grouped = weights.groupby(values.groupby(parts).transform("median"))
    figures = {"weight": grouped.mean(), "low": grouped.quantile(0.1), "high": grouped.quantile(0.9)}
    table = pd.DataFrame({column: each.stack() for column, each in figures.items()}).dropna()
    table = table.reset_index(names=["value", "expert"])
    table.attrs = {"standardised": values is not given, "notes": [f"It covers {reruns.sample}."] * bool(reruns.sample)}
    return table
