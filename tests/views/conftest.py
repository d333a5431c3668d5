"""Small stores to look at, and a browser that records every fault and every request."""

import warnings

import numpy as np
import pytest

import backtest
from tests.views import browser as driver
from tests.views.made import SCRIPT, series_table, write_odd_study, write_wide_study


@pytest.fixture
def quick_layers():
    """HoloViews does not record how each layer was made, as in the app and the report."""
    from holoviews.core.data import disable_pipeline

    with disable_pipeline():
        yield


@pytest.fixture(scope="session")
def odd_store(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", backtest.BacktestWarning)
        backtest.run(write_odd_study(folder), out=folder / "odd.zarr", client=client)
    return folder / "odd.zarr"


@pytest.fixture(scope="session")
def wide_store(client, tmp_path_factory):
    """Partial results: the one target with a ninth time fails."""

    def fragile(problem):
        times, experts = problem.log_scores.shape
        if times > 8:
            raise OSError("no luck")
        return backtest.Choice(np.full((times, experts), -np.log(experts)))

    folder = tmp_path_factory.mktemp("wide")
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", backtest.BacktestWarning)
        patch.setattr("backtest.pools.registry._REGISTERED", {})
        backtest.register_method(backtest.Method("mine", fragile))
        with pytest.raises(backtest.PartialError) as caught:
            backtest.run(write_wide_study(folder), out=folder / "wide.zarr", client=client)
    return caught.value.store


@pytest.fixture(scope="session")
def series_store(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("series") / "series.zarr"
    study = backtest.Study(
        title=f"Sales {SCRIPT}",
        forecasts={"path": series_table()},
        pools={"methods": ["local_blend"]},
        evaluation={"scale": "natural"},
    )
    backtest.run(study, out=out, client=client)
    return out


@pytest.fixture(scope="module")
def browser():
    if driver.CHROMIUM is None:
        pytest.skip("Chromium is not on PATH: run scripts/install-chromium")
    with driver.chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def watched_page(browser):
    faults = []
    with browser.new_context(reduced_motion="reduce") as context:
        context.set_default_timeout(driver.PATIENCE)
        page = context.new_page()
        local = ("http://127.0.0.1:", "ws://127.0.0.1:", "file:", "data:", "blob:")
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(f"a script ran: {dialog.message}"), dialog.dismiss()))
        for event in ("request", "websocket"):
            page.on(event, lambda asked: asked.url.startswith(local) or faults.append(f"asked for {asked.url}"))
        yield page, faults


@pytest.fixture
def page(watched_page):
    """One tab for all tests. A test fails on a console error, a dialog, or a request for another machine."""
    page, faults = watched_page
    faults.clear()
    page.context.set_offline(False)
    page.set_viewport_size({"width": 1280, "height": 720})
    yield page
    assert faults == []
