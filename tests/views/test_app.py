"""The served app and the report, in a real browser."""

from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pandas as pd
import pytest

import backtest
from tests.command import command
from tests.engine.test_s3 import s3  # noqa: F401
from tests.studies import write_study
from tests.views.browser import choose, click, figure, go, looks, open_report, redrawn, serving, serving_here, settle
from tests.views.made import SCRIPT, SPACE, TARGETS

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")]

LOCAL = f"local_dm[{SPACE}]"


@pytest.fixture(scope="module")
def url(odd_store, browser):
    with serving_here(odd_store) as url:
        yield url


def visit(page, url):
    """Load the page, unless this server's is open already."""
    if urlsplit(page.url).netloc == urlsplit(url).netloc:
        go(page, "?" + urlsplit(url).query)
    else:
        page.goto(url)
        settle(page)


def add(page, menu, label):
    with redrawn(page):
        page.locator(f".pick-{menu} .choices").click()
        page.locator(f".pick-{menu}").get_by_role("option", name=label, exact=True).click()
    page.locator("h1").click()  # which closes the list


def in_sight(table, heading):
    cell = table.get_by_role("button", name=heading, exact=True).bounding_box()
    box = table.locator(".scroll").bounding_box()
    return cell["x"] + cell["width"] <= box["x"] + box["width"]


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
    table = pd.read_csv(download.value.path(), dtype={"target": str})
    table.attrs["name"] = download.value.suggested_filename
    return table


def test_the_menus_change_what_is_plotted_and_the_url_remembers_them(page, url, odd_store):
    visit(page, f"{url}?start=nonsense&focus=nobody")
    assert page.locator(".warning").count() == 2
    assert page.locator(".verdict").inner_text() == " ".join(backtest.verdict(odd_store))
    assert plotted_gains(page) == gains(odd_store, by="all")
    table = page.locator(".table-leaderboard")
    board = backtest.leaderboard(odd_store, by="all", stats=True)
    labels = [pool + " look-ahead" * ahead for pool, ahead in zip(board["pool"], board["lookahead"], strict=True)]
    assert cells(table, 2) == labels
    assert in_sight(table, "p adj.")
    assert in_sight(table, "placebo p")
    columns = ["pool", "score", "gain", "gain_low", "gain_high", "lookahead"]
    saved = downloaded(page, table.get_by_text("Download CSV"))
    pd.testing.assert_frame_equal(saved[columns], board[columns])
    assert saved.attrs["name"] == "leaderboard-all-2-targets.csv"
    table.get_by_role("searchbox").fill("nobody")
    assert table.locator("output").inner_text() == "No row matches the search"
    table.get_by_role("searchbox").fill(" GLOBAL ")

    choose(page, "end", "2007Q1")  # the bad start must not take this with it
    assert (query(page), page.locator(".warning").count()) == ({"end": ["2007Q1"]}, 0)
    choose(page, "baseline", f"{SCRIPT} (expert)")  # it has gaps
    expected = gains(odd_store, by="all", end="2007Q1", baseline=SCRIPT)
    assert plotted_gains(page) == expected
    low, high = figure(page, "cumulative")["y"]
    assert low < min(plotted_gains(page).values()) < max(plotted_gains(page).values()) < high
    assert cells(table, 2) == list(downloaded(page, table.get_by_text("Download CSV"))["pool"]) == ["global_opt"]
    table.get_by_role("searchbox").fill("")

    choose(page, "metric", "crps")
    assert plotted_gains(page) == gains(odd_store, by="all", end="2007Q1", baseline=SCRIPT, metric="crps")
    choose(page, "scale", "relative")
    live = looks(page)
    add(page, "pools", LOCAL)
    assert list(plotted_gains(page)) == figure(page, "cumulative")["legend"] == query(page)["pools"] == [LOCAL]
    with page.expect_event("load"):
        page.evaluate("history.back()")
    settle(page)
    assert looks(page) == live

    click(page, "heat-map", 1, 0)
    (pool,) = query(page)["focus"]
    assert (query(page)["view"], query(page)["target"]) == (["time"], [TARGETS[1]])
    assert SCRIPT in figure(page, "weights")["legend"]
    weights = downloaded(page, page.get_by_text("Download its weights"))
    expected = backtest.export(odd_store, "weights", target=TARGETS[1], pool=pool, start="2001Q1", end="2007Q1")
    np.testing.assert_allclose(weights["weight"], expected["weight"])
    assert "'=1+1" in set(weights["expert"])


def check_change(page, change):
    """A change alters the figures, and leaves the page as its address draws it afresh."""
    before = looks(page)
    change()
    live = looks(page)
    address = "?" + urlsplit(page.url).query
    go(page, "?start=2008Q4")  # nothing is scored from then on, so every figure is dropped
    assert not page.locator(".bk-Figure").count()
    go(page, address)
    assert looks(page) == live
    assert before | {"words": None} != live | {"words": None}
    assert page.locator(".empty").count() == page.get_by_text("This view failed").count() == 0


def test_over_time_follows_its_menus(page, url):
    visit(page, f"{url}?view=time&pools=global_opt")
    check_change(page, lambda: go(page, "?view=time&pools=global_opt&focus=local_dm[peek]&end=2004Q1"))


def test_the_grid_follows_the_target_and_its_table_sorts_rows_that_are_out_of_sight(page, url):
    visit(page, f"{url}?view=grid&target=01")
    check_change(page, lambda: choose(page, "target", TARGETS[1]))
    table = page.locator(".table-grid")
    every = downloaded(page, table.get_by_text("Download CSV"))
    assert len(every) == 250 > len(cells(table, 3))
    assert table.locator("output").inner_text() == "250 rows"
    table.get_by_role("button", name="gain").click()
    assert float(cells(table, 3)[0].replace("−", "-")) == pytest.approx(every["gain"].min(), abs=0.01)


def test_a_click_on_a_past_forecast_explains_that_one(page, url):
    visit(page, f"{url}?view=space&target=01&focus={LOCAL}&time=2008Q4")
    assert SCRIPT in page.locator(".table-weights td").all_inner_texts()
    dots = figure(page, "space")["data"][0]
    check_change(page, lambda: (click(page, "space", dots["x"][-1], dots["y"][-1]), choose(page, "x", "x2")))
    assert f" at {dots['when'][-1]}" in figure(page, "space")["title"]
    assert dots["when"][-1] in page.locator(".verdict").inner_text()


@pytest.mark.parametrize(
    ("view", "menu", "label"),
    [("robustness", "target", "01"), ("regimes", "metric", "mse"), ("forecasts&target=01", "target", "All series")],
)
def test_the_other_views_follow_their_menus(page, url, view, menu, label):
    visit(page, f"{url}?view={view}")
    check_change(page, lambda: choose(page, menu, label))


def test_a_series_is_found_without_its_accents_and_shows_its_next_forecasts(page, series_store):
    with serving_here(series_store) as url:
        visit(page, url)
        assert page.locator("h1").inner_text().startswith(f"Sales {SCRIPT}")
        add(page, "show", "WAPE")
        board = backtest.leaderboard(series_store, by="all", show="wape")
        assert cells(page.locator(".table-leaderboard"), 6) == [f"{value:.3f}" for value in board["wape"]]
        choose(page, "view", "Forecasts")
        assert len(cells(page.locator(".table-next"), 1)) == 24
        page.locator(".table-next").get_by_role("searchbox").fill("LODZ")
        assert cells(page.locator(".table-next"), 1) == ["Łódź/1", "Łódź/2"]
        page.locator(".table-next").get_by_role("searchbox").fill("")

        page.locator(".pick-target input").press_sequentially("SUD zu")
        with redrawn(page):
            page.locator(".matches").get_by_role("link", name="Zürich Süd").click()
        expected = backtest.forecast(series_store, target="Zürich Süd").table().query("origin == '20'")
        saved = downloaded(page, page.locator(".table-next .button"))
        np.testing.assert_allclose(saved["mean"], expected["mean"])
        page.locator(".pick-target input").press_sequentially("lodz")
        with redrawn(page):
            page.keyboard.press("Enter")
        choose(page, "members", "Shown")
        assert figure(page, "next")["title"] == "Newest forecast of local_blend: Łódź"
        assert {"good", "poor", "other"} < set(figure(page, "next")["legend"])
        assert not page.locator(".matches").count()
        page.goto("about:blank")


def test_on_a_phone_the_worst_of_many_targets_is_found_and_a_stopped_server_is_noticed(page, wide_store):
    board = backtest.leaderboard(wide_store).query("pool == 'global_opt'").sort_values("gain")
    assert (board["target"].iloc[0], board["gain"].iloc[0]) == ("y2", -np.inf)
    page.set_viewport_size({"width": 390, "height": 800})
    with serving(wide_store) as (url, _):
        visit(page, f"{url}?focus=global_opt")
        assert "Partial results" in page.locator(".warning").inner_text()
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
    page.goto("about:blank")


def test_snapshots_on_s3_come_and_go_and_a_quiet_night_s_alert_is_shown(page, s3, client, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.setattr("backtest.views.report.report", lambda results, out: out.touch())  # slow, and tested elsewhere

    def night(times, methods, keep=None, alerts=""):
        study = write_study(tmp_path, times=times, targets=1, pools=f"methods = {methods}\n[alerts]\n{alerts}")
        return backtest.nightly(study, tmp_path / "prices", client=client, keep=keep).snapshot

    def ranks():
        dots = figure(page, "ranks")["data"][-1]
        assert len(set(dots["colour"])) == len(set(dots["pool"]))
        return list(zip(dots["pool"], dots["rank"], np.round(dots["gain"], 6), strict=True))

    def expected(*nights):
        boards = pd.concat(backtest.leaderboard(each, start=5, baseline="best_expert") for each in nights)
        return list(zip(boards["pool"], boards["rank"], boards["gain"].round(6), strict=True))

    first = night(20, ["bma", "best_expert"])
    second = night(25, ["best_expert"])
    earlier = expected(first)
    bucket = s3.files  # a copy is quicker than nights that run there
    bucket.put(str(tmp_path / "prices"), "bucket/prices", recursive=True)
    with serving_here("s3://bucket/prices") as url:
        visit(page, f"{url}?view=nights&start=5&baseline=best_expert")
        assert page.locator("h1").inner_text().startswith("prices")
        assert ranks() == expected(first, second)
        choose(page, "snapshot", page.locator(".pick-snapshot option").last.inner_text())
        assert ranks() == earlier
        night(25, ["best_expert"], keep=1, alerts="stale_after_days = 1e-9")
        bucket.put(str(tmp_path / "prices" / "status.json"), "bucket/prices/status.json")
        bucket.rm(f"bucket/prices/snapshots/{Path(first).name}", recursive=True)
        choose(page, "view", "Overview")
        warnings = " ".join(page.locator(".warning").all_inner_texts())
        assert "There is no snapshot" in warnings
        assert "which brought no change: Stale inputs" in warnings
        assert "new times (5), arrived outcomes (5)" in page.locator(".changes").inner_text()
        assert plotted_gains(page) == gains(second, start=5, baseline="best_expert")
        page.goto("about:blank")


def test_the_report_works_offline_on_a_phone_and_shows_names_as_text(page, browser, odd_store, tmp_path, monkeypatch):
    monkeypatch.setattr("backtest.views.pages.forecasts.MAX_LISTED", 1)  # as if there were too many for a table
    out = tmp_path / "new" / "report.html"
    done = command("report", odd_store, "--out", out, "--metric", "crps", "--show", "mae,bias")
    assert (done.returncode, done.stdout) == (0, f"{out}\n")
    page.context.set_offline(True)
    page.set_viewport_size({"width": 390, "height": 800})
    open_report(page, out)
    assert page.locator(".bk-Figure").count() == page.locator("[class^=chart-]").count() > 10
    assert figure(page, "fan")["width"] > 250
    assert figure(page, "regimes")["width"] > 2 * 50  # room for a value with its sign
    assert in_sight(page.locator(".table-leaderboard"), "gain")
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert {"MAE", "bias"} < set(page.locator(".table-leaderboard th").all_inner_texts())
    assert plotted_gains(page) == gains(odd_store, by="all", metric="crps")
    verdict = backtest.verdict(odd_store, metric="crps")
    assert page.locator(".verdict").first.inner_text() == " ".join(verdict)
    leader = backtest.leaderboard(odd_store, by="all", metric="crps").query("not lookahead")["pool"].iloc[0]
    assert page.locator(".chart-weights h3").all_inner_texts() == [f"Weights of {leader}: {name}" for name in TARGETS]
    assert "`backtest" not in page.locator("main").inner_text()
    assert SCRIPT in page.locator(".table-weights td").all_inner_texts()
    assert f"spaces.{SPACE}" in page.locator("pre").inner_text()
    hashes = backtest.open_results(odd_store).attrs["input_hashes"].values()
    assert set(hashes) <= set(page.locator(".table-provenance td").all_inner_texts())
    saved = downloaded(page, page.get_by_text("Download the next forecasts of all series"))
    expected = backtest.forecast(odd_store, saved["pool"][0]).table()
    pd.testing.assert_frame_equal(saved[["target", "q0.05"]], expected[["target", "q0.05"]], check_dtype=False)

    with browser.new_context(java_script_enabled=False) as context:
        plain = context.new_page()
        plain.goto(page.url)
        words = plain.locator("main").inner_text()
    assert all(part in words for part in (verdict[1], leader, "This figure needs scripts"))
