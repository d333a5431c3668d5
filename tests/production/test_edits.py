"""After any edits, a pool predicts what one fitted afresh on the edited tables does.

`EDIT_TRIALS=200 pytest tests/production/test_edits.py` tries more of them.
"""

import os

import numpy as np
import pandas as pd
import pytest

import backtest

pytestmark = pytest.mark.filterwarnings("ignore::backtest.errors.BacktestWarning")
WEEKS = pd.date_range("2021-01-02", periods=20, freq="W-SAT")
KEYS = ["target", "time", "origin", "expert"]


class World:
    """Tables that grow by a week and are edited at random, in one of the ways in which a study can have them."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.kind = ["point", "quantiles", "normal"][seed % 3]
        self.outcomes_are = ["beside", "table", "vintages", "table"][seed % 4]
        self.method = rng.choice(["local_blend", "local_blend", "local_dm", "mlpol"])
        self.variables = [[], ["level", "growth"], ["x", "diff(x)", "level"]][
            rng.integers(self.method == "local_dm", 3)
        ]
        self.week = 13
        truth = pd.concat(
            pd.DataFrame({"target": name, "time": WEEKS, "outcome": 20 + rng.normal(size=20).cumsum()})
            for name in ("north", "south", "east")
        )
        rows = pd.concat(
            truth.assign(expert=expert, origin=truth.time - pd.Timedelta(weeks=horizon), centre=truth.outcome + bias)
            for bias, expert in enumerate("bcda", -1)
            for horizon in (1, 2)
        )
        late = ((rows.expert == "a") | (rows.target == "east")) & (rows.origin < WEEKS[14])
        rows = rows[~late & (rows.origin >= WEEKS[2]) & ((rows.expert != "c") | (rng.random(len(rows)) < 0.7))]
        self.rows = rows.assign(centre=rows.centre + rng.normal(size=len(rows))).drop(columns="outcome")
        self.rows = self.rows.reset_index(drop=True)
        truth = truth.assign(as_of=truth.time)
        revised = truth.assign(as_of=truth.time + pd.Timedelta(weeks=2), outcome=truth.outcome + 0.5)
        self.truth = pd.concat([truth, revised] if self.outcomes_are == "vintages" else [truth], ignore_index=True)
        self.covariates = pd.DataFrame({"time": WEEKS, "x": rng.normal(size=20)})

    def tables(self):
        """The forecasts, outcomes and covariates as they stand."""
        now = WEEKS[self.week]
        rows = self.rows[self.rows.origin <= now]
        columns = {
            "point": {"point": rows.centre},
            "quantiles": {"q10": rows.centre - 1, "q50": rows.centre, "q90": rows.centre + 2},
            "normal": {"mean": rows.centre, "sd": rows.centre * 0 + 1.5},
        }
        rows = rows[KEYS].assign(**columns[self.kind])
        truth = self.truth[self.truth.as_of <= now]
        truth = truth if self.outcomes_are == "vintages" else truth.drop(columns="as_of")
        covariates = self.covariates[self.covariates.time <= now] if "x" in self.variables else None
        if self.outcomes_are == "beside":
            return rows.merge(truth, how="left"), None, covariates
        return rows, truth, covariates

    def study(self):
        forecasts, outcomes, covariates = self.tables()
        return backtest.Study(
            forecasts={"path": forecasts, "resolution": 0},
            outcomes=outcomes,
            covariates=covariates,
            spaces={"s": {"variables": self.variables}} if self.variables else {},
            pools={"methods": [self.method], **({"rho": [1, 3]} if self.method == "local_dm" else {})},
            evaluation={"scale": "natural"},
        )

    def edit(self):
        """Corrects, blanks or restores a few cells of the past, and mostly moves on by a week."""
        rng = self.rng
        for table, column, dated in [
            (self.rows, "centre", "origin"),
            (self.truth, "outcome", "as_of"),
            (self.covariates, "x", "time"),
        ]:
            past = table.index[(table[dated] <= WEEKS[self.week]) & (table[dated] > WEEKS[0])]
            for row in rng.choice(past, rng.integers(3)):
                table.loc[row, column] = rng.choice(
                    [np.nan, rng.normal(20, 2), 1000 * table.loc[row, column]], p=[0.4, 0.5, 0.1]
                )
        self.week += rng.random() < 0.8


def changed(new, old):
    """The rows that are new or different."""
    if new is None:
        return None
    rows = new[new.merge(old, how="left", indicator=True)["_merge"].to_numpy() == "left_only"]
    return rows if len(rows) else None


@pytest.mark.parametrize("seed", range(int(os.environ.get("EDIT_TRIALS", "6"))))
def test_updates_equal_a_fresh_fit(seed, client, tmp_path):
    world = World(seed)
    from_store = seed % 5 == 0
    pool = backtest.fit(backtest.run(world.study(), client=client) if from_store else world.study(), world.method)
    for step in range(3):
        before = world.tables()
        world.edit()
        forecasts, outcomes, covariates = world.tables()
        if world.rng.random() < 0.6 and (step or not from_store):  # a store lacks the outcomes before its forecasts
            forecasts, outcomes = changed(forecasts, before[0]), changed(outcomes, before[1])
        if forecasts is not None or outcomes is not None:
            pool = pool.update(forecasts, covariates, outcomes=outcomes)
        if step == seed % 6:
            pool = backtest.load(pool.save(tmp_path / "pool.zarr"))
    fresh = backtest.fit(world.study(), world.method)
    world.week += 1
    forecasts, _, _ = world.tables()
    forecasts = forecasts[forecasts.origin == WEEKS[world.week]].drop(columns="outcome", errors="ignore")
    found = pool.predict(forecasts, covariates).table([0.1, 0.5])
    # With a table of outcomes, a pool goes through its whole history, where it might go on from its sums.
    known = world.truth[:1].assign(target="west").drop(columns=[] if world.outcomes_are == "vintages" else "as_of")
    expected = fresh.predict(forecasts, covariates, outcomes=known).table([0.1, 0.5])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)
    found, expected = (backtest.leaderboard(each, experts=True) for each in (pool, fresh))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)
