"""`diff` against a comparison of two dictionaries."""

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import inputs
from backtest.core.differences import diff

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")


def draw(rng):
    names = [rng.choice(list(letters), 3, replace=False) for letters in ("wxyz", "abcd")]
    index = pd.MultiIndex.from_product([names[0], range(1, 7), names[1]], names=["target", "time", "expert"])
    scores = pd.Series(-rng.integers(1, 3, len(index)).astype(float), index, name="log_score")
    return scores[rng.random(len(index)) < 0.7]


def batch(table):
    study = backtest.Study(
        forecasts={"path": table, "horizon": 1}, pools={"methods": []}, evaluation={"metric": "log_score"}
    )
    return inputs.align(study, inputs.read(study), None)


@pytest.mark.parametrize("seed", range(10))
def test_every_score_and_time_that_differs_is_listed_once(seed):
    rng = np.random.default_rng(seed)
    old = draw(rng)
    new = draw(rng)
    table = diff(batch(old.reset_index()), batch(new.reset_index()))
    scores = table[table["what"] == "log_score"][["target", "time", "of", "before", "after"]]
    found = sorted(scores.fillna({"before": 0, "after": 0}).itertuples(index=False, name=None))
    pairs = {key: (old.get(key, 0), new.get(key, 0)) for key in {*old.index, *new.index}}
    assert found == sorted((*key, *pair) for key, pair in pairs.items() if pair[0] != pair[1])
    times = table[table["what"] == "time"]
    assert {*zip(times["target"], times["time"], strict=True)} == {k[:2] for k in old.index} ^ {
        k[:2] for k in new.index
    }


def test_an_interval_that_widens_on_both_sides_is_a_change():
    table = pd.DataFrame({"time": [1, 2], "expert": "a", "q0.25": -1.0, "q0.5": 0.0, "q0.75": 1.0, "outcome": 0.5})
    wider = table.assign(**{"q0.25": [-1.0, -2.0], "q0.75": [1.0, 2.0]})
    assert diff(batch(table), batch(table)).empty
    assert diff(batch(table), batch(wider)).query("what == 'forecast' and of == 'a'")["time"].tolist() == [2]
