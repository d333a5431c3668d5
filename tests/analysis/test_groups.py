"""Groups of forecasts, excluded periods, and the compact table."""

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.analysis import significance
from backtest.views.standings_text import print_after_run
from tests.analysis.tables import printed
from tests.command import command

pytestmark = pytest.mark.filterwarnings("ignore:One time")

MONTHS = pd.period_range("2001-01", periods=60, freq="M")
SLUMP = ["2001-03/2001-10", "2004-01/2004-09"]


@pytest.fixture(scope="module")
def store(run):
    """Two places by two ages at 60 months, of which 2003 is excluded."""
    index = pd.MultiIndex.from_product(
        [["A", "B"], ["old", "young"], MONTHS.astype(str), ["e0", "e1"]], names=["place", "age", "time", "expert"]
    )
    scores = np.random.default_rng(0).normal([-1, -1.5], 1, (len(index) // 2, 2)).ravel()
    return run(
        forecasts={
            "path": index.to_frame(index=False).assign(log_score=scores),
            "columns": {"target": ["place", "age"]},
        },
        covariates=pd.DataFrame({"time": MONTHS.astype(str), "sky": ["wet", "dry", "dry"] * 19 + [None] * 3}),
        evaluation={"exclude": ["2003"], "regimes": {"slump": SLUMP}},
    )


@pytest.fixture(scope="module")
def gains(store):
    """The gain of global_opt on each forecast that is not excluded, with all that it can be grouped by."""
    wide = backtest.export(store, "scores").pivot(index=["target", "time"], columns="pool", values="score")
    table = (wide["global_opt"] - wide["equal"]).rename("gain").reset_index()
    month = pd.PeriodIndex(table["time"], freq="M")
    place, start = MONTHS.get_indexer(month), month.year - (month.month < 8)
    slump = [any(span[:7] <= time <= span[8:] for span in SLUMP) for time in table["time"]]
    table = table.assign(
        place=table["target"].str[0], age=table["target"].str[2:], year=month.year.astype(str), index=place,
        season=[f"{year}/{year - 1999:02}" for year in start], slump=np.where(slump, "true", "false"),
        sky=np.where(place >= 57, "unknown", np.where(place % 3, "dry", "wet")),
    )  # fmt: skip
    return table[table["year"] != "2003"]


@pytest.mark.parametrize("by", ["year", "season", "slump", "sky", "age,place", "age, season", "target,slump,year"])
def test_each_group_sums_its_own_forecasts(store, gains, by, monkeypatch):
    monkeypatch.setattr("backtest.store.window.VALUES_AT_ONCE", 20)
    names = [name.strip() for name in by.split(",")]
    board = backtest.leaderboard(store, by=by, stats=True, confidence_set=False).query("pool == 'global_opt'")
    expected = gains.groupby(names)["gain"].agg(["size", "sum"])
    assert board.set_index(names)["n"].to_dict() == expected["size"].to_dict()
    assert board.set_index(names)["gain"].to_dict() == pytest.approx(expected["sum"].to_dict())


@pytest.mark.parametrize(("by", "kept"), [("all", "index >= 0"), ("slump", "slump == 'true'"), ("sky", "sky == 'wet'")])
def test_the_tests_keep_the_real_distances_in_time(store, gains, by, kept):
    series = gains.query(kept).groupby("index")["gain"].sum()
    values = series.to_numpy()[None]
    board = backtest.leaderboard(store, by=by, stats=True).query("pool == 'global_opt'")
    [p_value] = (board if by == "all" else board.query(kept))["p_value"]
    assert p_value == pytest.approx(significance.gain_test(values, 1, series.index.to_numpy())[2][0])
    assert p_value != pytest.approx(significance.gain_test(values, 1)[2][0])


def test_an_excluded_period_is_named_and_cannot_be_ranked(store):
    assert "from 2001-01 to 2005-12 without 2003, " in backtest.verdict(store)[0]
    with pytest.raises(backtest.InputError, match="outside the periods that the study excludes"):
        backtest.leaderboard(store, start="2003", end="2003")


def test_the_terminal_names_each_group(store, panel):
    assert "age = old, slump = true (34 forecasts)" in command("leaderboard", store, "--by", "age,slump").stdout
    assert "gains most and least" in command("leaderboard", store, "--by", "target,year").stdout
    assert 'Did you mean "slump"?' in command("leaderboard", store, "--by", "age,slumps").stderr
    assert "the times are whole numbers" in command("leaderboard", panel, "--by", "year").stderr


def test_a_run_ends_with_one_table(store, capsys):
    print_after_run(store)
    lines = capsys.readouterr().out.splitlines()
    assert lines[3].split() == ["rank", "pool", "score", "gain", "A/old", "A/young", "B/old", "B/young"]
    each = backtest.leaderboard(store).query("pool == 'global_opt'")["gain"]
    assert next(line for line in lines if "global_opt" in line).split()[-4:] == [f"{gain:+.2f}" for gain in each]


def test_the_compact_table_has_groups_in_rows_and_the_best_in_bold(store):
    asked = "leaderboard", store, "--by", "age", "--baseline", "e1"
    board = printed(*asked, "--stats", "--format", "csv").query("method != 'expert'")
    text = command(*asked, "--pool=equal", "--pool=global_opt", "--format=latex", "--stars", "--columns=gain,n").stdout
    header, *rows = (line.removesuffix(r" \\").split(" & ") for line in text.splitlines() if " & " in line)
    assert header == ["age", "figure", "equal", r"global\_opt"]
    assert [row[:2] for row in rows] == [["old", "gain"], ["", "n"], ["young", "gain"], ["", "n"]]
    for row in board.itertuples():
        cell = rows[2 * (row.age == "young")][2 + (row.pool != "equal")]
        assert f"{abs(row.gain):.2f}" in cell
        assert cell.startswith(r"\textbf") == (row.rank == 1)
        assert cell.count("*") == sum(row.p_value < level for level in (0.1, 0.05, 0.01))
    assert "*" in "".join(rows[0] + rows[2])


def test_columns_can_be_chosen_and_a_wrong_choice_is_refused(store):
    assert list(printed("leaderboard", store, "--format", "csv", "--columns", "pool,gain")) == ["pool", "gain"]
    assert "Add --stats." in command("leaderboard", store, "--compact", "--columns", "p_value").stderr
    assert 'Did you mean "gain"?' in command("leaderboard", store, "--columns", "gains").stderr
    assert command("leaderboard", store, "--compact", "--format", "csv").returncode == 2
