"""A slip reaches no pool, and a member who alone foresees a surge is no slip."""

import warnings

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import inputs


def table(n_experts=3, n_times=20, seed=0):
    rng = np.random.default_rng(seed)
    outcome = 100 + rng.normal(size=n_times).cumsum()
    experts = [
        pd.DataFrame({"time": range(n_times), "expert": name, "point": outcome + rng.normal(size=n_times)})
        for name in "abcde"[:n_experts]
    ]
    return pd.concat(experts, ignore_index=True).assign(outcome=np.tile(outcome, n_experts))


def study_of(frame, methods=("global_opt", "local_blend"), **keys):
    forecasts = {"data": frame, "horizon": 1, **keys}
    return backtest.Study(forecasts=forecasts, pools={"methods": list(methods)}, evaluation={"metric": "mae"})


def slips(frame):
    study = study_of(frame)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", backtest.BacktestWarning)
        batch = inputs.align(study, inputs.read(study))
    found = batch.entries[batch.entries.slip] if batch.entries.slip is not None else batch.entries[:0]
    return {(batch.experts[k], int(batch.times[row])) for k, row in zip(found.expert, found.row, strict=True)}


def changed(frame, experts, time, factor):
    chosen = frame.expert.isin(list(experts)) & (frame.time == time)
    return frame.assign(point=frame.point.where(~chosen, frame.point * factor))


@pytest.mark.parametrize("n_experts", [2, 3, 5])
@pytest.mark.parametrize("factor", [100, 1000, -1000, 1e28, 0.01, 0.001])
def test_a_wrong_unit_is_a_slip(n_experts, factor):
    assert slips(changed(table(n_experts), "b", 12, factor)) == {("b", 12)}


@pytest.mark.parametrize("factor", [0, 0.2, 3, 10])
def test_a_surge_or_a_closure_that_one_member_foresees_is_no_slip(factor):
    assert slips(changed(table(), "b", 12, factor)) == set()


def test_two_slips_do_not_shield_each_other():
    assert slips(changed(table(4), "ab", 12, 1000)) == {("a", 12), ("b", 12)}


def test_a_jump_that_most_members_foresee_is_no_slip():
    assert slips(changed(table(), "ab", 12, 1000)) == set()


def test_the_first_round_is_judged_by_the_members_alone():
    assert slips(changed(table(), "c", 0, 1000)) == {("c", 0)}
    assert slips(changed(table(2), "b", 0, 1000)) == set()


def test_a_slip_is_judged_without_its_own_outcome():
    frame = changed(table(), "b", 12, 1000)
    frame.loc[frame.time >= 12, "outcome"] *= 1000
    assert ("b", 12) in slips(frame)


def test_pools_treat_a_slip_as_absent_and_its_own_row_scores_it(client):
    frame = changed(table(), "b", 12, 1000)
    with pytest.warns(backtest.BacktestWarning, match='"b".*at 12'):
        results = backtest.run(study_of(frame), client=client)
    absent = backtest.run(study_of(frame[frame.point < 1000]), client=client)
    np.testing.assert_allclose(results["loss"], absent["loss"], rtol=1e-12)
    assert results["expert_loss"].sel(expert="b", time=12).item() > 90_000
    kept = backtest.run(study_of(frame, ["equal"], keep_slips=True), client=client)
    assert kept["loss"].sel(pool="equal", time=12).item() > 30_000


def test_the_mean_and_the_median_of_quantiles_leave_a_slip_out():
    frame = changed(table(4), "b", 12, 1000)
    long = pd.concat([frame.assign(quantile=level, value=frame.point + 4 * level) for level in (0.1, 0.5, 0.9)])
    long = long.drop(columns="point")
    rivals = []
    for given in (long, long[long.value < 1000]):
        study = backtest.Study(forecasts={"data": given, "horizon": 1})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", backtest.BacktestWarning)
            batch = inputs.align(study, inputs.read(study))
        rivals.append(batch.entries[batch.benchmark[batch.entries.expert]])
    np.testing.assert_allclose(rivals[0].distributions.values, rivals[1].distributions.values, rtol=1e-12)
    np.testing.assert_allclose(rivals[0].log_score, rivals[1].log_score, rtol=1e-9)
