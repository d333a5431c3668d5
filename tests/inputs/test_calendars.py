"""Times that mean one period are one time, and horizons count periods."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from backtest.errors import InputError
from backtest.inputs.sources import match_outcomes
from tests.inputs.tables import cases, dates, normals, read


def outcomes_of(forecasts, outcomes):
    sources, warnings = read(forecasts, outcomes=outcomes)
    return match_outcomes(sources, sources.targets, sources.forecasts.cases).latest.tolist(), warnings


def mixed(one, other, **columns):
    return pd.concat([normals(one, "ab", **columns), normals(other, "c", **columns)])


@pytest.mark.parametrize(
    ("one", "other", "last"),
    [
        (dates("2021-01-01", 8, "ME"), dates("2021-01-01", 8, "MS"), ("2021-08", "2021-07")),
        (
            dates("2021-01-01", 8, "BME"),
            dates("2021-01-01", 8, "MS") + pd.Timedelta("14 days 12:00:00"),
            ("2021-08", "2021-07"),
        ),
        (dates("2021-01-01", 8, "QE"), dates("2021-01-01", 8, "QS"), ("2022Q4", "2022Q3")),
        (dates("2021-01-01", 8, "YE"), dates("2021-01-01", 8, "YS"), ("2028-12-31", "2027-12-31")),
        (dates("2021-01-09", 8, "W-SAT"), dates("2021-01-03", 8, "W-SUN"), ("2021-02-27", "2021-02-20")),
        (dates("2021-01-09", 8, "W-SAT"), dates("2021-01-10", 8, "W-SUN"), ("2021-02-27", "2021-02-20")),
        (
            dates("2021-01-02", 8, "D"),
            dates("2021-01-01 23:00", 8, "24h"),
            ("2021-01-09T00:00:00", "2021-01-08T00:00:00"),
        ),
    ],
)
def test_experts_that_date_a_period_differently_share_one_forecast(one, other, last):
    found = cases(mixed(one, other))
    assert (len(found), found[-1][1:]) == (8, last)
    assert " for c (" in read(mixed(one, other))[1]


def test_each_experts_origins_move_with_its_times():
    ends, starts = dates("2021-01-01", 7, "ME"), dates("2021-01-01", 7, "MS")
    table = pd.concat([normals(ends[2:], "a", origin=ends[:5]), normals(starts[2:], "b", origin=starts[:5])])
    assert cases(table)[0] == ("target", "2021-03", "2021-01")


def test_what_the_outcomes_cannot_settle_is_refused_with_a_date_of_each():
    table = mixed(dates("2021-01-09", 8, "W-SAT"), dates("2021-01-10", 8, "W-SUN"), outcome=np.nan)
    with pytest.raises(InputError, match=r"2021-01-09 for a, b .*2021-01-10 for c .*isoweek"):
        read(table)
    counts = {period: len(cases({"path": table, "period": period})) for period in ("isoweek", "epiweek", "exact")}
    assert counts == {"isoweek": 8, "epiweek": 9, "exact": 16}
    with pytest.raises(InputError, match="unclear which month"):
        read(mixed(dates("2021-01-01", 8, "ME"), dates("2021-02-01", 8, "MS")))


def test_irregular_times_with_absent_experts_stay_apart():
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.cumsum([0, 40, 3, 45, 50, 38, 41, 47, 52]), "D")
    table = normals(days).drop(index=[1, 11])
    assert (len(cases(table)), read(table)[1]) == (9, "")


@pytest.mark.parametrize(
    ("times", "period", "expected"),
    [
        (["2020-W52", "2020-W53", "2021-W01"], None, ["2020-12-27", "2021-01-03", "2021-01-10"]),
        (["2014EW52", "2014EW53", "2015EW01"], None, ["2014-12-27", "2015-01-03", "2015-01-10"]),
        ([201452, 201453, 201501], None, ["2014-12-27", "2015-01-03", "2015-01-10"]),
        ([201451, 201452, 201501], None, ["2014-12-21", "2014-12-28", "2015-01-04"]),
        ([201801, 201802], "isoweek", ["2018-01-07", "2018-01-14"]),
        ([201911, 201912, 202001], None, ["2019-11", "2019-12", "2020-01"]),
        ([20193, 20194, 20201, 20202, 20203], None, ["2019Q3", "2019Q4", "2020Q1", "2020Q2", "2020Q3"]),
        ([201911, 201912, 202001], "exact", ["201911", "201912", "202001"]),
        ([201998, 201999, 202000, 202001], None, ["201998", "201999", "202000", "202001"]),
        (pd.period_range("2020-03-04", periods=2, freq="W-SAT").astype(str), None, ["2020-03-07", "2020-03-14"]),
        (pd.period_range("2020-01", periods=2, freq="M").to_timestamp(how="end"), None, ["2020-01-31", "2020-02-29"]),
    ],
)
def test_weeks_and_numbered_periods_are_read(times, period, expected):
    assert [time for _, time, _ in cases({"path": normals(times), "period": period})] == expected


def test_a_column_of_months_is_joined_with_that_of_years():
    table = normals([11, 12, 1], year=[2019, 2019, 2020]).rename(columns={"time": "month"})
    assert cases(table)[-1] == ("target", "2020-01", "2019-12")


def test_weekly_dates_join_the_weeks_that_another_table_names():
    outcomes = pd.DataFrame({"time": dates("2020-12-21", 3, "W-MON"), "y": [1, 2, 3]})
    forecasts = normals(["2020-W52", "2020-W53", "2021-W01"], outcome=np.nan)
    assert outcomes_of(forecasts, outcomes)[0] == [1, 2, 3]


@pytest.mark.parametrize("day", [0, 14, 19])
def test_any_day_of_a_month_finds_that_months_outcome(day):
    months = dates("2021-01-01", 6, "MS")
    outcomes = pd.DataFrame({"time": months + pd.Timedelta(days=day), "y": range(6)})
    for times in (months + pd.Timedelta(days=14), dates("2021-01-01", 6, "ME")):
        assert outcomes_of(normals(times, outcome=np.nan), outcomes) == (list(range(6)), "")


def test_outcomes_that_match_nothing_are_named():
    forecasts = normals(dates("2021-01-03", 6, "W-SUN"), outcome=np.nan)
    with pytest.raises(InputError, match=r"match none .*2021-01-03.*2021-01-04"):
        read(forecasts, outcomes=pd.DataFrame({"time": dates("2021-01-04", 6, "W-MON"), "y": 1}))
    holed = pd.DataFrame({"time": dates("2021-01-03", 5, "W-SUN"), "y": [1, None, 3, None, 5]})
    assert (
        "for 2 past forecasts, though later times have one (first: target at 2021-01-10)"
        in read(forecasts, outcomes=holed)[1]
    )


def test_local_clock_times_beside_offsets_are_refused_until_a_timezone_settles_them():
    hours = dates("2021-07-01 10:00", 6, "h")
    forecasts = normals(hours[3:].tz_localize("Europe/Berlin"), outcome=np.nan)
    outcomes = pd.DataFrame({"time": hours, "y": hours.hour})
    with pytest.raises(InputError, match=r"Some times have an offset.*timezone ="):
        outcomes_of(forecasts, outcomes)
    assert outcomes_of(forecasts, {"path": outcomes, "timezone": "Europe/Berlin"}) == ([13, 14, 15], "")
    with pytest.raises(InputError, match="show twice"):
        read({"path": normals(["2021-10-31 02:30"]), "timezone": "Europe/Berlin"})


@pytest.mark.parametrize("column", ["origin", "horizon"])
@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-10-24 12:00", periods=14, freq="D", tz="Europe/Berlin"),
        pd.bdate_range("2021-03-15", periods=25).drop(pd.to_datetime(["2021-04-02", "2021-04-05"])),
    ],
    ids=["clock change", "holidays"],
)
def test_clock_changes_and_holidays_are_no_periods(times, column):
    table = pd.concat(normals(times[2:], **{column: times[2 - h : -h] if column == "origin" else h}) for h in (1, 2))
    found = cases(table)
    order = sorted({time for _, time, _ in found})
    assert {target for target, _, _ in found} == {"target/1", "target/2"}
    assert all(
        order.index(time) - order.index(origin) == int(target[-1]) for target, time, origin in found if origin in order
    )
    assert sum(origin not in order for _, _, origin in found) == 3


def test_a_stated_horizon_counts_periods_across_a_break():
    weeks = dates("2021-04-03", 5, "W-SAT").append(dates("2021-11-06", 5, "W-SAT"))
    assert cases({"path": normals(weeks), "horizon": 2})[5][1:] == ("2021-11-06", "2021-10-23")
    assert cases(normals(weeks))[5][1:] == ("2021-11-06", "2021-05-01")


def test_horizons_lead_back_to_spaced_cutoffs():
    cutoffs = dates("2021-01-04", 5, "14D")
    table = pd.concat(normals(cutoffs + pd.Timedelta(days=h), seed=h, h=h) for h in (1, 2, 5, 9))
    assert {origin for _, _, origin in cases(table)} == set(cutoffs.astype(str))


def test_irregular_times_are_counted_one_by_one():
    days = ["2021-01-01", "2021-01-02", "2021-01-09", "2021-01-20", "2021-02-14"]
    assert cases({"path": normals(days), "horizon": 2})[-1][2] == "2021-01-09"


@pytest.mark.parametrize("lead", [pd.Timedelta(days=14), "14 days", "2 weeks", "P14D", "14 days 00:00:00", 2])
def test_any_two_of_time_origin_and_horizon_give_the_third(lead):
    weeks = dates("2021-01-04", 8, "W-MON")
    table = normals(weeks[2:], origin=weeks[:-2], horizon=lead)
    for column in ("time", "origin"):
        assert cases(table.drop(columns=column)) == cases(table.drop(columns="horizon"))


def test_netcdf_leads_are_durations_and_model_calendars_are_read(tmp_path):
    data = xr.Dataset(
        {"mean": (("expert", "init", "lead"), np.zeros((2, 3, 2))), "sd": 1.0},
        {"expert": ["a", "b"], "init": ("init", [0, 7, 14], {"units": "days since 2021-01-04", "calendar": "noleap"})},
    ).assign_coords(lead=("lead", [7, 14], {"units": "days"}))
    data.to_netcdf(tmp_path / "f.nc", engine="h5netcdf")
    assert cases(tmp_path / "f.nc")[-1] == ("target/2", "2021-02-01", "2021-01-18")


@pytest.mark.parametrize("spell", [lambda year: year, lambda year: f"{year}Q4", lambda year: f"{year}-12-31"])
def test_yearly_targets_have_horizons_in_quarters(spell):
    years = range(2015, 2021)
    table = pd.concat(normals([spell(y) for y in years], origin=[f"{y}Q{q}" for y in years]) for q in (1, 2))
    assert [target for target, _, _ in cases(table)] == ["target/2"] * 6 + ["target/3"] * 6


def test_origins_within_one_period_are_one_and_others_are_refused():
    weeks = dates("2021-01-09", 6, "W-SAT")

    def table(days):
        return pd.concat(
            normals(weeks, name, origin=weeks - pd.Timedelta(days=d)) for name, d in zip("ab", days, strict=True)
        )

    assert cases(table([5, 6]))[0] == ("target", "2021-01-09", "2021-01-03")
    with pytest.raises(InputError, match="never pooled: a forecasts 2021-01-09 from 2021-01-04"):
        read(table([5, 8]))


@pytest.mark.parametrize("name", ["cutoff", "Forecast Date"])
def test_a_column_that_looks_like_an_origin_is_used(name):
    days = dates("2021-01-02", 6, "D")
    table = normals(days, **{name: ["2021-01-01"] * 3 + ["2021-01-04"] * 3})
    sources, warnings = read(table)
    assert (cases(table)[2][2], warnings) == ("2021-01-01", "")
    assert sources.assumptions == (f'Origins: from the column "{name}".',)


def test_a_day_of_issue_never_moves_an_origin_later():
    weeks = dates("2021-01-09", 6, "W-SAT")
    assert cases(normals(weeks, horizon=2, forecast_date=weeks - pd.Timedelta(days=5)))[0][2] == "2020-12-26"
