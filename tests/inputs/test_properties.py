"""Nothing that is published after an origin reaches the forecasts from it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import backtest
from backtest import inputs
from backtest.errors import collected_warnings
from backtest.study import Study
from tests.inputs.studies import Dense, aligned, assert_same, loudly, space
from tests.inputs.tables import dates, normals

pytestmark = pytest.mark.filterwarnings("ignore::backtest.errors.BacktestWarning")
LENGTH = 18
VARIABLES = ["x", "x*w", "diff(x)", "lag(log(abs(w)), 2)", "level", "growth", "y", "time", "disagreement"]
seeds, cuts = st.integers(0, 10_000), st.integers(4, LENGTH - 7)


def vintages(rng, names):
    """Late, revised and missing values."""
    rows = [(t, t + delay) for t in range(LENGTH) for delay in rng.choice(5, rng.integers(1, 4), replace=False)]
    table = pd.DataFrame(rows, columns=["time", "as_of"])
    return table.assign(
        **{name: np.where(rng.random(len(rows)) < 0.1, np.nan, rng.normal(size=len(rows))) for name in names}
    )


def world(seed):
    rng = np.random.default_rng(seed)
    rows = [(t, t - h, h, name) for t in range(LENGTH) for h in (1, 3) for name in "abc" if rng.random() < 0.9]
    forecasts = pd.DataFrame(rows, columns=["time", "origin", "horizon", "expert"])
    outcomes, covariates = vintages(rng, ["y"]), vintages(rng, ["x", "w"])
    if seed % 2:
        outcomes, covariates = (t.drop_duplicates("time").drop(columns="as_of") for t in (outcomes, covariates))
    return forecasts.assign(target="y", mean=rng.normal(size=len(rows)), sd=1.0), outcomes, covariates


def tables(seed, forecasts, outcomes, covariates):
    return {
        "forecasts": forecasts,
        "outcomes": {"path": outcomes, "release_lag": seed % 3},
        "covariates": {"path": covariates, "transform": {"w": "diff"}, "release_lag": {"x": 1}},
        "spaces": space(*VARIABLES),
    }


def scrambled(table, origin, lag):
    """Other values in every row that is dated or published after the origin."""
    later = (table.time + lag > origin) | (table.get("as_of", table.time) > origin)
    table = table.copy()
    table.loc[later, table.columns.difference(["time", "as_of"])] *= -7
    return table


def seen(result, origin):
    """All that reaches the weights of the forecasts made by an origin."""
    for index in range(len(result.targets)):
        target = result.target(index)
        for t in np.flatnonzero(target.origin <= origin):
            past = target.past[: target.n_history[t]]
            yield repr([a.tolist() for a in (target.present[t], target.z[t], target.z[past], target.first_score[past])])


@settings(max_examples=16)
@given(seeds, cuts)
def test_changing_what_comes_after_an_origin_changes_nothing_that_it_sees(seed, origin):
    forecasts, outcomes, covariates = world(seed)
    before = aligned(**tables(seed, forecasts, outcomes, covariates))
    forecasts.loc[forecasts.origin > origin, "mean"] *= -7
    after = aligned(**tables(seed, forecasts, scrambled(outcomes, origin, seed % 3), scrambled(covariates, origin, 0)))
    assert list(seen(after, origin)) == list(seen(before, origin))
    assert list(seen(after, LENGTH)) != list(seen(before, LENGTH))


@settings(max_examples=16)
@given(seeds, cuts)
def test_cut_sources_hold_no_future_and_the_same_past(seed, origin):
    study = Study(**tables(seed, *world(seed)))
    sources = inputs.read(study)
    whole, cut = (Dense(inputs.align(study, each)) for each in (sources, inputs.cut(sources, origin)))
    assert list(seen(cut, origin)) == list(seen(whole, origin))
    assert cut.origin.max() <= origin
    assert np.isnan(cut.expert_score[:, cut.times > origin - seed % 3]).all()


@settings(max_examples=15)
@given(seeds)
def test_a_variable_is_what_a_plain_search_of_the_table_finds(seed):
    forecasts, outcomes, covariates = world(2 * seed)
    target = aligned(forecasts=forecasts, outcomes=outcomes, covariates=covariates, spaces=space("x")).target(0)
    for origin, value in zip(target.origin, target.z[:, 0], strict=True):
        known = covariates[(covariates.as_of <= origin) & covariates.x.notna()].sort_values(["time", "as_of"])
        np.testing.assert_equal(value, known.x.iloc[-1] if len(known) else np.nan)


@settings(max_examples=10)
@given(seeds)
def test_the_order_of_rows_changes_nothing(seed):
    shuffled = (table.sample(frac=1, random_state=seed) for table in world(seed))
    assert_same(aligned(**tables(seed, *shuffled)), aligned(**tables(seed, *world(seed))))


@settings(max_examples=15)
@given(seeds, cuts)
def test_built_in_experts_see_only_what_was_published(seed, origin):
    _, outcomes, covariates = world(seed)

    def read(outcomes, covariates):
        study = {**tables(seed, None, outcomes, covariates), "experts": {"ar": "regression"}}
        return inputs.read(Study(**study))

    sources = read(outcomes, covariates)
    others = (
        read(scrambled(outcomes, origin, seed % 3), scrambled(covariates, origin, 0)),
        inputs.cut(sources, origin),
    )
    place, names = origin - int(sources.series.times[0]), ["y", "x", "w"]
    for other in others:
        np.testing.assert_array_equal(other.series.known(place, names), sources.series.known(place, names))
        assert not np.array_equal(
            other.series.known(LENGTH, names), sources.series.known(LENGTH, names), equal_nan=True
        )


MONTHS = pd.period_range("2019-08", periods=LENGTH, freq="M")
WAYS = {
    "monthly": [
        MONTHS.astype(str),
        MONTHS.strftime("%Y%m").astype(int),
        *(dates("2019-08-01", LENGTH, stamp) for stamp in ("MS", "ME", "BME", "BMS")),
        dates("2019-08-01", LENGTH, "MS") + pd.Timedelta(days=14),
        dates("2019-08-01", LENGTH, "ME") + pd.Timedelta("23:59:59"),
    ],
    "weekly": [
        dates("2020-11-02", LENGTH, "W-MON").strftime("%G-W%V"),
        *(dates("2020-11-02", LENGTH, f"W-{day}") for day in ("MON", "FRI", "SUN")),
        pd.period_range("2020-11-02", periods=LENGTH, freq="W").astype(str),
    ],
}
LABELS = ["07", "7", 7, 7.0]


def dated_study(times, labels):
    """Three experts' files, a table of outcomes and one of covariates, each with its own times and label."""
    files = [normals(times[n], name, target=labels[n]) for n, name in enumerate("abc")]
    outcomes = pd.DataFrame({"time": times[3], "target": labels[3], "value": files[0].outcome})
    covariates = pd.DataFrame({"time": times[3], "x": np.random.default_rng(1).normal(size=LENGTH)})
    return {"forecasts": files, "outcomes": outcomes, "covariates": covariates, "spaces": space("level", "growth", "x")}


@cache
def plainly_dated(frequency):
    return aligned(**dated_study([WAYS[frequency][0]] * 4, ["07"] * 4))


@settings(max_examples=20)
@given(st.sampled_from(list(WAYS)), st.data())
def test_another_way_of_dating_or_labelling_gives_the_same_inputs_or_a_message(frequency, data):
    ways = WAYS[frequency]
    times = [ways[data.draw(st.integers(0, len(ways) - 1))] for _ in range(4)]
    labels = [data.draw(st.sampled_from(LABELS)) for _ in range(4)]
    with collected_warnings() as messages:
        other = loudly(**dated_study(times, labels))
    if any("match none of the forecasts" in message for message in messages):
        assert frequency == "weekly"  # which week a weekday belongs to is open
        return
    for name in ("outcome", "expert_score", "z", "n_history"):
        np.testing.assert_array_equal(getattr(other, name), getattr(plainly_dated(frequency), name), err_msg=name)


@pytest.mark.parametrize("metric", ["log_score", "wis"])
def test_the_unit_of_the_outcomes_changes_no_rank(metric, client):
    table = normals(range(30), "abc")
    quantiles = pd.concat(
        table.assign(quantile=p, value=table["mean"] + z) for p, z in ((0.1, -1.3), (0.5, 0), (0.9, 1.3))
    )
    factors = {"tiny": 1e-14, "plain": 1, "huge": 1e16}
    scaled = pd.concat(
        quantiles.assign(target=name, value=quantiles.value * factor, outcome=quantiles.outcome * factor).drop(
            columns=["mean", "sd"]
        )
        for name, factor in factors.items()
    )
    pools = {"methods": ["global_opt", "local_dm"], "rho": [1]}
    study = Study(forecasts=scaled.assign(horizon=1), spaces=space("level"), pools=pools, evaluation={"metric": metric})
    ranks = backtest.leaderboard(backtest.run(study, client=client), experts=True).pivot(
        index="pool", columns="target", values="rank"
    )
    assert ranks.tiny.tolist() == ranks.plain.tolist() == ranks.huge.tolist()
