"""Bad input is refused with its place and its cause."""

import numpy as np
import pandas as pd
import pytest

from backtest.errors import InputError
from tests.command import command
from tests.inputs.studies import aligned, quarters, scores, space

TABLE = scores(quarters(12), outcome=np.sin(np.arange(12)))
COVARIATES = pd.DataFrame({"time": quarters(12), "x": np.arange(12.0), "copy": 1 - 2 * np.sin(np.arange(12))})


def changed(column, value, table=TABLE):
    table = table.astype({column: object})
    table.loc[2, column] = value
    return table


def with_space(*variables, covariates=COVARIATES, **keys):
    return {"covariates": covariates, "spaces": space(*variables, **keys)}


def rows(**columns):
    return {"forecasts": pd.DataFrame({"time": 1, "expert": "a", "outcome": 1, **columns})}


CASES = [
    ({"forecasts": "nowhere.csv"}, "no file .*nowhere.csv"),
    ({"forecasts": "nowhere/*.csv"}, "no file matches"),
    ({"forecasts": TABLE.drop(columns="time")}, 'no column "time"'),
    ({"forecasts": TABLE.drop(columns="expert")}, 'no column "expert"'),
    ({"forecasts": TABLE.drop(columns="log_score")}, "no columns that give a forecast"),
    ({"forecasts": {"path": TABLE, "columns": {"expert": "exprt"}}}, 'no column "exprt".*Did you mean "expert"'),
    ({"forecasts": {"path": TABLE, "columns": {"exprt": "expert"}}}, '"exprt" is no role'),
    ({"forecasts": changed("log_score", "abc")}, 'row 3: log_score is "abc", which is not a number'),
    ({"forecasts": changed("log_score", np.inf)}, r"row 3: .*\+inf"),
    ({"forecasts": TABLE.rename(columns={"log_score": "density"})}, "row 1: .*cannot be negative"),
    ({"forecasts": changed("time", "2010Q2")}, "row 3.*row 2.*tells them apart"),
    ({"forecasts": changed("time", "soon")}, 'row 3: time is "soon"'),
    ({"forecasts": changed("outcome", 9)}, "row 15: the outcome is .*row 3 gives 9"),
    ({"forecasts": TABLE.assign(origin="2010Q1")}, "row 1: origin .*not before the time"),
    ({"forecasts": TABLE.assign(horizon=0)}, "row 1: horizon .*at or after the time"),
    ({"forecasts": TABLE.assign(horizon=1.5)}, "not a whole number"),
    ({"forecasts": {"path": TABLE, "benchmarks": ["c"]}}, 'no expert "c"'),
    ({"forecasts": {"path": TABLE, "benchmarks": ["a", "b"]}}, "nothing to pool"),
    ({"forecasts": {"path": TABLE, "exclude_models": ["c"]}}, 'no forecast has the expert "c"'),
    ({"forecasts": {"path": TABLE, "resolution": {"gdp": 1}}}, '"gdp", which is no target'),
    ({"forecasts": {"path": TABLE, "delimiter": ";;"}}, "forecasts.delimiter"),
    ({"forecasts": {"path": scores([1, 10**15]), "first_period": "2000Q1"}}, "row 2: .*too many periods"),
    ({"evaluation": {"start": "2030Q1"}}, "from 2030Q1 has no data.*2010Q1 to 2012Q4"),
    ({"evaluation": {"start": "2012Q1", "end": "2011Q1"}}, "has no data"),
    ({"outcomes": COVARIATES[["time", "x"]]}, "at 2010Q2 is 1, but the forecasts give"),
    ({"forecasts": TABLE.drop(columns="outcome"), "outcomes": COVARIATES}, "no outcomes for"),
    ({"outcomes": pd.DataFrame({"time": pd.period_range("2010-01", periods=9, freq="M"), "y": 1})}, "every 1 month"),
    (with_space("xx"), 'no variable "xx". Did you mean "x"'),
    (with_space("x * y"), 'no variable "y"'),
    (with_space("x", covariates=changed("x", "?", COVARIATES)), 'row 3: x is "\\?"'),
    (with_space("x", covariates=changed("time", "2010Q2", COVARIATES)), "row 3: x is 2, but .*row 2 gives 1"),
    (with_space("x", covariates=COVARIATES.assign(time=quarters(12, "2030Q1"))), "match no forecast"),
    (with_space("x", covariates=COVARIATES.assign(time=quarters(12, "1990Q1"))), "match no forecast"),
    (with_space("x", covariates=COVARIATES.assign(time=range(12))), "match no forecast"),
    (with_space("x", covariates=COVARIATES.assign(target="other")), "matches no forecast"),
    (with_space("x", covariates={"path": COVARIATES, "transform": "log"}), "row 1: x is 0, which has no log"),
    (with_space("x", covariates={"path": COVARIATES, "release_lag": {"y": 1}}), '"y", which is not one of its series'),
    (with_space("disagreement"), "needs the means"),
    (with_space("copy", known_in_advance=True), 'correlation of "copy"'),
    (with_space("x * lag(copy, 1)", known_in_advance=True), 'correlation of "copy"'),
    (with_space("growth", known_in_advance=True), "computed from the outcome"),
    ({"forecasts": TABLE.assign(target="X"), **with_space("x", known_in_advance=True)}, '"x" is a target'),
    (rows(mean=[0], sd=[0]), "row 1: sd .*above 0"),
    (rows(mean=[None], sd=[1.0]), "row 1: mean is empty"),
    (rows(time=[1, 2], mean=0, sd=[1, None]), "row 2: .*a mean alone"),
    (rows(log_score=[-1], pit=[1.2]), "row 1: pit .*from 0 to 1"),
    ({"forecasts": {"path": TABLE, "min_members": 3}}, "no forecast has more than 2 members"),
    (rows(distribution=["gama"], mean=[0]), "not a known distribution"),
    (rows(quantile=[0.5, 1.5], value=[1, 2]), "row 2: .*level lies from 0 to 1"),
    (rows(quantile=[0.5, 0.5], value=[1, 2]), "disagree about one quantile"),
    (rows(lower=[0, 1], upper=[2, 3], probability=0.5), "row 2: this bin overlaps"),
    (rows(category=["up", "down"], probability=0.5, outcome="flat"), '"flat", which is no category'),
    (rows(mean=[0], sd=[1], outcome=None), "no forecast has a score or an outcome"),
]


@pytest.mark.parametrize(("tables", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_input_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        aligned(**{"forecasts": TABLE, **tables})


@pytest.mark.parametrize(
    "formula", ["x +", "sin(x)", "lag(x, -1)", "lag(x, 1.5)", "log(x, 2)", "__import__('os')", "x[0]", "1+2", "(" * 300]
)
def test_what_is_not_arithmetic_is_not_a_formula(formula):
    with pytest.raises(InputError, match=r"spaces\.s: "):
        aligned(forecasts=TABLE, **with_space(formula))


def test_allow_lookahead_marks_just_the_subsets_that_hold_the_outcome():
    keys = {"known_in_advance": True, "allow_lookahead": True, "subsets": {"max": 1}}
    result = aligned(forecasts=TABLE, **with_space("x", "copy", **keys))
    assert {each.name: each.lookahead for each in result.spaces} == {"s:x": False, "s:copy": True}


def test_a_correlation_over_nine_times_refuses_nothing():
    result = aligned(forecasts=TABLE[TABLE.time < "2012Q2"], **with_space("copy", known_in_advance=True))
    assert not result.spaces[0].lookahead


def test_the_command_exits_with_two_and_one_message(tmp_path):
    changed("log_score", "abc").to_csv(tmp_path / "f.csv", index=False)
    (tmp_path / "study.toml").write_text('[forecasts]\npath = "f.csv"\nhorizon = 1')
    result = command("check", tmp_path / "study.toml")
    assert (result.returncode, result.stdout) == (2, "")
    assert 'f.csv, row 4: log_score is "abc"' in result.stderr
