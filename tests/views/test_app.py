"""The served app and the report, in a real browser."""

import socket
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pandas as pd
import pytest

import backtest
from tests.command import command
from tests.studies import write_study
from tests.views.browser import choose, click, figure, redrawn, serving, settle
from tests.views.made import SCRIPT, SPACE, TARGETS

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")

LOCAL = f"local_dm[{SPACE}]"


@pytest.fixture(scope="module")
def url(odd_store, browser):
    with serving(odd_store) as (url, _):
        yield url


def visit(page, url):
    page.goto(url)
    settle(page)


def query(page):
    return parse_qs(urlsplit(page.url).query)


def plotted_gains(page):
    """Where each line of the cumulative gain ends."""
    lines = [data for data in figure(page, "Cumulative gain")["data"] if "gain" in data]
    return {line["pool"][0].removesuffix(" (look-ahead)"): pd.Series(line["gain"]).dropna().iloc[-1] for line in lines}


def gains(store, **asked):
    return pytest.approx(backtest.leaderboard(store, **asked).set_index("pool")["gain"].to_dict())


def downloaded(page, button):
    with page.expect_download() as download:
        button.click()
    return pd.read_csv(download.value.path(), dtype={"target": str})


def test_the_target_and_the_period_change_what_is_plotted_and_survive_a_reload(page, url, odd_store):
    visit(page, url)
    assert page.locator(".verdict").inner_text() == " ".join(backtest.verdict(odd_store))
    assert plotted_gains(page) == gains(odd_store, by="all")
    choose(page, "target", TARGETS[1])
    assert plotted_gains(page) == gains(odd_store, target=TARGETS[1])
    choose(page, "target", "01")
    assert LOCAL in figure(page, "Cumulative gain")["legend"]
    choose(page, "start", "2005Q2")
    choose(page, "baseline", "global_opt")
    expected = gains(odd_store, target="01", start="2005Q2", against="global_opt")
    assert plotted_gains(page) == expected
    low, high = figure(page, "Cumulative gain: 01")["y"]
    assert low < min(plotted_gains(page).values()) < max(plotted_gains(page).values()) < high
    assert query(page) == {"target": ["01"], "start": ["2005Q2"], "baseline": ["global_opt"]}

    page.reload()
    settle(page)
    assert plotted_gains(page) == expected
    with redrawn(page):
        page.locator(".pick-pools .choices").click()
        page.locator(".pick-pools").get_by_role("option", name=LOCAL, exact=True).click()
    assert list(plotted_gains(page)) == query(page)["pools"] == [LOCAL]
    with page.expect_event("load"):
        page.evaluate("history.back()")
    settle(page)
    assert plotted_gains(page) == expected


def test_the_leaderboard_sorts_searches_and_downloads_and_a_click_opens_a_target(page, url, odd_store):
    visit(page, url)
    table, board = page.locator(".table-leaderboard"), backtest.leaderboard(odd_store, by="all", stats=True)
    names = table.locator("tbody tr:visible td:nth-child(2)")
    labels = [pool + " look-ahead" * ahead for pool, ahead in zip(board["pool"], board["lookahead"], strict=True)]
    assert names.all_inner_texts() == labels
    table.get_by_role("button", name="gain", exact=True).click()
    assert names.all_inner_texts() == labels[::-1]
    table.get_by_role("searchbox").fill("GLOBAL")
    assert names.all_inner_texts() == ["global_opt"]
    columns = ["pool", "score", "gain", "gain_low", "gain_high", "lookahead"]
    pd.testing.assert_frame_equal(downloaded(page, table.get_by_text("Download CSV"))[columns], board[columns])

    pool = board["pool"][~board["lookahead"]].iloc[0]
    click(page, "Gain on each target", 1, 0)
    assert query(page) == {"view": ["time"], "target": [TARGETS[1]], "focus": [pool]}
    assert plotted_gains(page) == gains(odd_store, target=TARGETS[1])
    assert SCRIPT in figure(page, f"Weights of {pool}")["legend"]
    weights = downloaded(page, page.get_by_text("Download its weights"))
    np.testing.assert_allclose(
        weights["weight"], backtest.export(odd_store, "weights", target=TARGETS[1], pool=pool)["weight"]
    )
    assert "'=1+1" in set(weights["expert"])


def test_every_view_draws_and_a_click_in_the_pooling_space_chooses_a_time(page, url):
    visit(page, f"{url}?view=space&target=01&start=nonsense")
    assert "The study's own period is shown" in page.locator(".warning").inner_text()
    assert SCRIPT in page.locator(".table-weights td").all_inner_texts()
    dots = figure(page, " at 2008Q4")["data"][0]
    assert len(dots["when"]) == 39
    click(page, " at 2008Q4", dots["x"][20], dots["y"][20])
    assert figure(page, f" at {dots['when'][20]}")["data"][0]["when"] == dots["when"][:20]
    assert page.locator(".verdict").inner_text().startswith(f"For {dots['when'][20]}")
    for view, title in {"Grid": "In hindsight", "Robustness": "Placebos of", "Forecasts": "Forecasts of"}.items():
        choose(page, "view", view)
        before = figure(page, title)["data"]
        choose(page, "target", TARGETS[query(page)["target"] == ["01"]])
        assert str(figure(page, title)["data"]) != str(before)
        assert page.locator(".empty").count() == page.get_by_text("This view failed").count() == 0


def test_a_nightly_folder_offers_its_snapshots_and_their_ranks(page, client, tmp_path):
    nights = []
    for times in (25, 40):
        study = write_study(tmp_path, times=times, targets=1, pools='methods = ["global_opt"]')
        nights.append(backtest.nightly(study, tmp_path / "nightly", client=client).snapshot)
    with serving(tmp_path / "nightly") as (url, _):
        visit(page, url)
        assert plotted_gains(page) == gains(nights[1])
        choose(page, "snapshot", page.locator(".pick-snapshot option").last.inner_text())
        assert plotted_gains(page) == gains(nights[0])
        choose(page, "view", "Night to night")
        dots = next(data for data in figure(page, "Rank from night")["data"] if "colour" in data and "rank" in data)
        boards = pd.concat(map(backtest.leaderboard, nights))
        assert (dots["pool"], dots["rank"]) == (list(boards["pool"]), list(boards["rank"]))
        choose(page, "view", "Forecasts")
        assert "only log scores" in page.locator(".empty").inner_text()


def test_the_report_works_offline_and_shows_names_as_text(page, odd_store, tmp_path):
    done = command("report", odd_store, "--out", tmp_path / "new" / "report.html")
    assert (done.returncode, done.stdout) == (0, f"{tmp_path / 'new' / 'report.html'}\n")
    page.context.set_offline(True)
    visit(page, (tmp_path / "new" / "report.html").as_uri())
    charts = page.locator("[class^=chart-]").count()
    page.wait_for_function(f"Bokeh.documents.length === {charts}")
    settle(page)
    assert page.locator(".bk-Figure").count() == charts > 10
    assert page.locator(".verdict").first.inner_text() == " ".join(backtest.verdict(odd_store))
    assert SCRIPT in page.locator(".table-weights td").all_inner_texts()
    assert f"spaces.{SPACE}" in page.locator("pre").inner_text()
    hashes = backtest.open_results(odd_store).attrs["input_hashes"].values()
    assert set(hashes) <= set(page.locator(".table-provenance td").all_inner_texts())
    assert len(downloaded(page, page.locator(".table-leaderboard").get_by_text("Download CSV"))) == 6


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
