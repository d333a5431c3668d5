"""The newest round of a series, its fan, the parts of a blend, and the search of a long menu."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import backtest
from backtest.analysis.forecast import newest_round
from backtest.views.blocks import Select
from backtest.views.context import Catalog, ViewContext
from backtest.views.menus import MAX_OPTIONS, MenuPane, search
from backtest.views.pages import explanation, forecasts, over_time
from tests.hubs.made import ROUNDS, WEEKS, write_hub
from tests.views.made import series_table

pytestmark = pytest.mark.usefixtures("quick_layers")


@pytest.fixture(scope="module")
def shop(series_store):
    return ViewContext(Catalog(series_store), "Łódź")


def test_each_series_has_its_own_newest_round_and_no_older_one(series_store):
    table = newest_round(series_store, "local_blend").table()
    assert len(backtest.forecast(series_store)) == 36
    assert len(table) == table["target"].nunique() == 24
    assert list(table["origin"]) == list(np.where(table["target"].str.startswith("Łódź"), "18", "20"))


@pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")
def test_a_hub_s_newest_round_leaves_out_a_place_that_missed_it(tmp_path, client):
    hub = write_hub(tmp_path / "hub", skip=lambda model, week, place, horizon: (week, place) == (ROUNDS[-1], "02"))
    store = backtest.run(backtest.Study(forecasts={"hub": hub}, pools={"methods": []}), client=client)
    assert {item.target for item in backtest.forecast(store)} == {"cases/01/0", "cases/01/1", "cases/02/1"}
    assert [item.time for item in newest_round(store, "equal")] == WEEKS[ROUNDS[-1] :][:2]


def test_the_fan_of_a_series_holds_its_recent_outcomes_its_newest_round_and_its_members(shop, series_store):
    given = series_table().query("unique_id == 'Łódź'")
    figure = forecasts.fan(shop, members=True)
    table = figure.data.set_index("time")
    assert list(table.index) == list(range(7, 21))
    assert_allclose(table["outcome"], given.groupby("ds")["y"].first()[6:])
    issued = backtest.forecast(series_store, target="Łódź").table().query("origin == '18'")
    assert_allclose(table[["low90", "median", "high50"]][12:], issued[["q0.05", "q0.5", "q0.75"]], equal_nan=False)
    assert table["median"][:12].isna().all()
    members = pd.DataFrame({layer.label: layer["value"] for layer in figure.layers[-3:]})
    assert_allclose(members, given.query("cutoff == 18")[["good", "other", "poor"]])
    assert backtest.plot.fan(series_store, "Łódź").get(0).opts.get().kwargs["title"] == figure.title
    assert len(forecasts.fan(shop.at("Łódź/2")).data) == 19


def test_a_series_stands_for_its_horizons_in_the_leaderboard(shop, series_store):
    assert [*shop.catalog.series][::11] == ["Łódź", "Zürich Süd"]
    expected = backtest.leaderboard(series_store, target="Łódź", by="all")
    pd.testing.assert_series_equal(shop.standings()["gain"], expected["gain"])


def test_the_parts_of_a_blend_are_drawn_to_its_weights_and_its_forecast(shop, series_store):
    view = shop.at("Łódź/1")
    item = backtest.forecast(series_store, target="Łódź/1")[0]
    *bars, dots, _ = explanation.weight_parts(view).layers
    assert_allclose(dots["weight"], item.weights[dots["name"]])
    assert_allclose(1 / 3 + sum(bar["x1"] - bar["x0"] for bar in bars), dots["weight"], atol=0.005)
    steps = explanation.forecast_parts(view).layers[1]["end"]
    assert_allclose(steps[[0, -2, -1]], [item.members.mean().mean(), item.mean(), item.mean()])


def test_negative_weights_hang_below_zero(series_store):
    results = backtest.open_results(series_store)
    view = ViewContext(Catalog(results.assign(weight=2.5 * results["weight"] - 0.5)), "Łódź/1")
    shares = over_time.weights_over_time(view, "local_blend")
    figure = over_time.weights(view, "local_blend")
    assert shares["poor"].min() < -0.05
    assert_allclose(figure.axes["ylim"], [shares.clip(upper=0).sum(axis=1).min(), shares.clip(0).sum(axis=1).max()])
    drawn = sum(band["high"] - band["low"] for band in figure.layers[:-1])
    assert_allclose(drawn[::2], shares.abs().sum(axis=1))


def test_a_long_menu_sends_a_sample_and_is_searched_whole():
    names = [*(f"shop {number}" for number in range(20_000)), "Große Straße", "SÃO PAULO", "Paulo"]
    options = dict(zip(names, names, strict=True))
    block = Select("target", "Series", options, "shop 12345")
    pane = MenuPane(block, lambda changes: None, lambda changes: "?")
    pane.show(block)
    assert "shop 12345" in pane.list.options
    assert len(pane.list.options) <= MAX_OPTIONS + 2
    assert search(options, "strasse") == ["Große Straße"]
    assert search(options, " páulo") == ["Paulo", "SÃO PAULO"]
    assert search(options, "shop 1234")[:2] == ["shop 1234", "shop 12340"]
