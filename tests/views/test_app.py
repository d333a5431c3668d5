"""The served app and the report, in a real browser."""

import socket
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pandas as pd
import pytest

import backtest
from tests.command import command
from tests.engine.test_s3 import s3  # noqa: F401
from tests.studies import write_study
from tests.views.browser import choose, click, figure, looks, open_report, redrawn, serving, serving_here, settle
from tests.views.made import SCRIPT, SPACE, TARGETS, write_category_study

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")

LOCAL = f"local_dm[{SPACE}]"


@pytest.fixture(scope="module")
def url(odd_store, browser):
    with serving_here(odd_store) as url:
        yield url


def visit(page, url):
    page.goto(url)
    settle(page)


def query(page):
    return parse_qs(urlsplit(page.url).query)


def plotted_gains(page):
    """Where each line of the cumulative gain ends."""
    lines = figure(page, "cumulative")["data"]
    return {line["name"][0].removesuffix(" (look-ahead)"): pd.Series(line["value"]).dropna().iloc[-1] for line in lines}


def gains(store, **asked):
    board = backtest.leaderboard(store, **asked).query("method != 'expert'")
    return pytest.approx(board.set_index("pool")["gain"].to_dict())


def cells(table, column):
    return table.locator(f"tbody td:nth-child({column})").all_inner_texts()


def downloaded(page, button):
    with page.expect_download() as download:
        button.click()
    return pd.read_csv(download.value.path(), dtype={"target": str})


def test_the_menus_change_what_is_plotted_and_the_url_remembers_them(page, url, odd_store):
    visit(page, f"{url}?start=nonsense&focus=nobody")
    assert page.locator(".warning").count() == 2
    assert page.locator(".verdict").inner_text() == " ".join(backtest.verdict(odd_store))
    assert plotted_gains(page) == gains(odd_store, by="all")
    table, board = page.locator(".table-leaderboard"), backtest.leaderboard(odd_store, by="all", stats=True)
    labels = [pool + " look-ahead" * ahead for pool, ahead in zip(board["pool"], board["lookahead"], strict=True)]
    assert cells(table, 2) == labels
    columns = ["pool", "score", "gain", "gain_low", "gain_high", "lookahead"]
    pd.testing.assert_frame_equal(downloaded(page, table.get_by_text("Download CSV"))[columns], board[columns])
    table.get_by_role("searchbox").fill(" GLOBAL ")

    choose(page, "end", "2007Q1")  # the bad start must not take this with it
    assert (query(page), page.locator(".warning").count()) == ({"end": ["2007Q1"]}, 0)
    choose(page, "target", "01")
    choose(page, "baseline", f"{SCRIPT} (expert)")  # it has gaps
    expected = gains(odd_store, target="01", end="2007Q1", baseline=SCRIPT)
    assert plotted_gains(page) == expected
    low, high = figure(page, "cumulative")["y"]
    assert low < min(plotted_gains(page).values()) < max(plotted_gains(page).values()) < high
    assert cells(table, 2) == list(downloaded(page, table.get_by_text("Download CSV"))["pool"]) == ["global_opt"]

    choose(page, "metric", "crps")
    expected = gains(odd_store, target="01", end="2007Q1", baseline=SCRIPT, metric="crps")
    assert plotted_gains(page) == expected
    with redrawn(page):
        page.locator(".pick-pools .choices").click()
        page.locator(".pick-pools").get_by_role("option", name=LOCAL, exact=True).click()
    assert list(plotted_gains(page)) == figure(page, "cumulative")["legend"] == query(page)["pools"] == [LOCAL]
    with page.expect_event("load"):
        page.evaluate("history.back()")
    settle(page)
    assert plotted_gains(page) == expected

    click(page, "heat-map", 1, 0)
    (pool,) = query(page)["focus"]
    assert (query(page)["view"], query(page)["target"]) == (["time"], [TARGETS[1]])
    assert SCRIPT in figure(page, "weights")["legend"]
    weights = downloaded(page, page.get_by_text("Download its weights"))
    expected = backtest.export(odd_store, "weights", target=TARGETS[1], pool=pool, start="2001Q1", end="2007Q1")
    np.testing.assert_allclose(weights["weight"], expected["weight"])
    assert "'=1+1" in set(weights["expert"])


def test_every_view_draws_and_follows_the_target(page, url, odd_store):
    visit(page, f"{url}?view=space&target=01&focus={LOCAL}&time=2008Q4")
    assert SCRIPT in page.locator(".table-weights td").all_inner_texts()
    dots = figure(page, "space")["data"][0]
    click(page, "space", dots["x"][-1], dots["y"][-1])
    assert f" at {dots['when'][-1]}" in figure(page, "space")["title"]
    assert dots["when"][-1] in page.locator(".verdict").inner_text()

    visit(page, f"{url}?view=grid&target=01")
    table = page.locator(".table-grid")
    every = downloaded(page, table.get_by_text("Download CSV"))
    assert len(every) == 250 > len(cells(table, 3))
    table.get_by_role("button", name="gain").click()
    assert float(cells(table, 3)[0].replace("−", "-")) == pytest.approx(every["gain"].min(), abs=0.01)

    for view, chart in {"Robustness": "placebos", "Forecasts": "fan"}.items():
        choose(page, "view", view)
        before = figure(page, chart)["data"]
        choose(page, "target", TARGETS[query(page)["target"] == ["01"]])
        assert str(figure(page, chart)["data"]) != str(before)
        assert page.locator(".empty").count() == page.get_by_text("This view failed").count() == 0
    pool = page.locator(".pick-focus select").input_value()
    (forecast,) = backtest.forecast(odd_store, pool, target="01")
    assert downloaded(page, page.locator(".table-next .button"))["q0.5"].item() == pytest.approx(forecast.quantile(0.5))
    choose(page, "start", "2008Q3")
    assert page.locator(".pick-focus select").input_value() == pool


CHANGES = {
    "overview&metric=crps": [("scale", "relative"), ("baseline", "global_opt"), ("start", "2007Q1")],
    "time": [("focus", LOCAL), ("end", "2004Q1")],
    "grid": [("target", TARGETS[1])],
    "space": [("x", "x2"), ("time", "2003Q1")],
    "robustness": [("target", "01")],
    "regimes": [("metric", "mse")],
    "forecasts&target=01": [("target", "All targets")],
}


@pytest.mark.parametrize("view", CHANGES)
def test_after_any_menu_changes_the_page_equals_the_same_address_loaded_afresh(page, url, view):
    fresh = page.context.new_page()
    visit(page, f"{url}?view={view}")
    for menu, label in CHANGES[view]:
        before = looks(page)
        choose(page, menu, label)
        visit(fresh, page.url)
        assert before != looks(page) == looks(fresh), menu


def test_tables_keep_their_main_figures_in_sight_and_say_what_they_hide(page, url):
    def in_sight(heading):
        cell = table.get_by_role("button", name=heading, exact=True).bounding_box()
        box = table.locator(".scroll").bounding_box()
        return cell["x"] + cell["width"] <= box["x"] + box["width"]

    page.set_viewport_size({"width": 1280, "height": 800})
    visit(page, f"{url}?metric=mse")
    table = page.locator(".table-leaderboard")
    assert in_sight("p adj.")
    assert in_sight("placebo p")
    with page.expect_download() as download:
        table.get_by_text("Download CSV").click()
    assert download.value.suggested_filename == "leaderboard-all-2-targets.csv"
    table.get_by_role("searchbox").fill("nobody")
    assert table.locator("output").inner_text() == "No row matches the search"
    page.set_viewport_size({"width": 390, "height": 800})
    visit(page, url)
    assert in_sight("gain")
    choose(page, "view", "Regimes")
    assert figure(page, "regimes")["width"] > 2 * 50  # room for a value with its sign
    choose(page, "view", "Grid")
    assert page.locator(".table-grid output").inner_text() == "250 rows"


def test_a_nightly_folder_on_s3_can_be_browsed(page, s3, client, tmp_path):  # noqa: F811
    for times in (20, 25):
        study = write_study(tmp_path, times=times, targets=1, pools='methods = ["global_opt"]')
        night = backtest.nightly(study, "s3://bucket/prices", client=client)
    with serving_here("s3://bucket/prices") as url:
        visit(page, url)
        assert page.locator("h1").inner_text().startswith("prices")
        assert "new times (5)" in page.locator(".changes").inner_text()
        assert plotted_gains(page) == gains(night.snapshot)
        choose(page, "view", "Night to night")
        assert len(set(cells(page.locator(".table-ranks"), 1))) == 2


def test_the_worst_of_many_targets_is_found_and_opened_and_a_stopped_server_is_noticed(page, wide_store):
    board = backtest.leaderboard(wide_store).query("pool == 'global_opt'").sort_values("gain")
    assert (board["target"].iloc[0], board["gain"].iloc[0]) == ("y2", -np.inf)
    with serving(wide_store) as (url, _):
        visit(page, f"{url}?focus=global_opt")
        assert "Partial results" in page.locator(".warning").inner_text()
        page.set_viewport_size({"width": 390, "height": 800})
        page.wait_for_function("document.documentElement.scrollWidth === 390")
        assert figure(page, "heat-map")["width"] > 50 * 14  # it scrolls, so that no labels overlap
        table = page.locator(".table-targets")
        table.get_by_role("button", name="gain", exact=True).click()
        assert cells(table, 1)[:3] == list(board["target"][:3])
        table.get_by_role("searchbox").fill("y1")
        with redrawn(page):
            table.get_by_role("link", name="y1", exact=True).click()
        assert figure(page, "weights")["title"] == "Weights of global_opt: y1"
        assert len(cells(page.locator(".table-experts"), 1)) == 40
    assert "The server has stopped" in page.get_by_role("alert").inner_text()


def test_snapshots_come_and_go_while_browsing_and_each_keeps_its_own_ranks(page, client, tmp_path):
    def night(times, methods, keep=None):
        study = write_study(tmp_path, times=times, targets=1, pools=f"methods = {methods}")
        return backtest.nightly(study, tmp_path / "nightly", client=client, keep=keep).snapshot

    def ranks():
        dots = figure(page, "ranks")["data"][-1]
        assert len(set(dots["colour"])) == len(set(dots["pool"]))
        return list(zip(dots["pool"], dots["rank"], np.round(dots["gain"], 6), strict=True))

    def expected(*nights):
        boards = pd.concat(backtest.leaderboard(each, start=5, baseline="global_opt") for each in nights)
        return list(zip(boards["pool"], boards["rank"], boards["gain"].round(6), strict=True))

    first, second = night(20, ["bma", "global_opt"]), night(25, ["global_opt"])
    with serving_here(tmp_path / "nightly") as url:
        visit(page, f"{url}?view=nights&start=5&baseline=global_opt")
        assert ranks() == expected(first, second)
        choose(page, "snapshot", page.locator(".pick-snapshot option").last.inner_text())
        assert ranks() == expected(first)
        third = night(30, ["global_opt"], keep=1)
        choose(page, "view", "Overview")
        assert "There is no snapshot" in page.locator(".warning").first.inner_text()
        assert "new times (5), arrived outcomes (5)" in page.locator(".changes").inner_text()
        assert plotted_gains(page) == gains(third, start=5, baseline="global_opt")


def test_the_report_works_offline_on_a_phone_and_shows_names_as_text(page, browser, odd_store, tmp_path):
    done = command("report", odd_store, "--out", tmp_path / "new" / "report.html")
    assert (done.returncode, done.stdout) == (0, f"{tmp_path / 'new' / 'report.html'}\n")
    page.context.set_offline(True)
    page.set_viewport_size({"width": 390, "height": 800})
    open_report(page, tmp_path / "new" / "report.html")
    assert page.locator(".bk-Figure").count() == page.locator("[class^=chart-]").count() > 10
    assert figure(page, "fan")["width"] > 250
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator(".verdict").first.inner_text() == " ".join(backtest.verdict(odd_store))
    leader = backtest.leaderboard(odd_store, by="all").query("not lookahead")["pool"].iloc[0]
    assert page.locator(".chart-weights h3").all_inner_texts() == [f"Weights of {leader}: {name}" for name in TARGETS]
    assert "`backtest" not in page.locator("main").inner_text()
    assert SCRIPT in page.locator(".table-weights td").all_inner_texts()
    assert f"spaces.{SPACE}" in page.locator("pre").inner_text()
    hashes = backtest.open_results(odd_store).attrs["input_hashes"].values()
    assert set(hashes) <= set(page.locator(".table-provenance td").all_inner_texts())

    with browser.new_context(java_script_enabled=False) as context:
        plain = context.new_page()
        plain.goto(page.url)
        words = plain.locator("main").inner_text()
    assert all(part in words for part in (backtest.verdict(odd_store)[1], leader, "This figure needs scripts"))


def test_a_report_of_categories_names_them_and_ranks_by_the_metric_asked_for(page, client, tmp_path):
    backtest.run(write_category_study(tmp_path), out=tmp_path / "out.zarr", client=client)
    assert command("report", tmp_path / "out.zarr", "--metric", "brier", "--out", tmp_path / "r.html").returncode == 0
    open_report(page, tmp_path / "r.html")
    assert plotted_gains(page) == gains(tmp_path / "out.zarr", metric="brier")
    assert {"down", "up"} < set(page.locator(".table-next th").all_inner_texts())
    refused = command("report", tmp_path / "out.zarr", "--metric", "luck")
    assert (refused.returncode, "brier" in refused.stderr) == (2, True)


def test_a_port_in_use_is_refused(odd_store):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("browse", odd_store, "--no-open", "--port", port := taken.getsockname()[1])
    assert done.returncode == 2
    assert f"Port {port} is in use" in done.stderr


@pytest.mark.parametrize("name", ["browse", "report"])
def test_a_missing_foreign_or_unfinished_store_is_refused(name, odd_store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("foreign", "unfinished"):
        (tmp_path / folder).mkdir()
    (tmp_path / "foreign" / "zarr.json").write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    (tmp_path / "unfinished" / "zarr.json").write_text(
        (odd_store / "zarr.json").read_text().replace('"finished"', '"running"')
    )
    for store, cause in {"missing": "no such store", "foreign": "not a store", "unfinished": "is unfinished"}.items():
        done = command(name, store)
        assert (done.returncode, done.stdout) == (2, "")
        assert cause in done.stderr
